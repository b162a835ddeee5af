"""Placing switches, fuses and reclosers on a radial feeder."""
