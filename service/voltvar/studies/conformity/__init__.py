"""Voltage conformity: PRODIST, ANSI C84.1 and EN 50160. `standards` and `live` need no numpy."""
