"""Every released name that has moved, and where it is now. A place is written `module:name`.

Where a signature had to change, the new place is an adapter in a module of this package.
"""

MODULES: dict[str, str | None] = {}
"""A module that is gone, and the one that has its names; None if they are all in NAMES."""

NAMES: dict[str, str] = {}
"""A function, class or constant, by its released place."""

MEMBERS: dict[str, str] = {}
"""A method or attribute, as `module:Class.old` by the class's present place. It leads to the member's new
name, or to the place of a function or a property that takes the instance."""

ARGUMENTS: dict[str, dict[str, str]] = {}
"""Renamed arguments, old to new, by the present place of their function, class or `Class.method`."""
