"""The control law and the off-load taps. Import the modules: `line` is light, the others are not."""
