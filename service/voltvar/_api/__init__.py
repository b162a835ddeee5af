"""The body of each command, as a function. The root package exports them, and `cli` only prints."""
