"""Voltage and reactive power control for a distribution substation."""

__version__ = "0.1.0"
