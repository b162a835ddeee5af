"""The bodies of the functions that `import voltvar` offers."""
