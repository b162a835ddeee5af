"""The site file: its schema, its validation and its generation from a circuit."""
