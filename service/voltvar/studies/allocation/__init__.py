"""Where to add reactive power, and how little."""
