"""Points and links: each device as named points, and one folder for each protocol."""
