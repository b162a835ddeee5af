"""Released names that have since moved. `_table` lists them, and `_hook` keeps each one working."""
