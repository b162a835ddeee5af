"""Reactive allocation, protection placement and voltage conformity."""
