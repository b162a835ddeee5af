"""Relays, interlocks and dispatch. Pure: no I/O, and time is passed in."""
