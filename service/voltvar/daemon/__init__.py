"""The running service: wiring, journal, alarms and metrics."""
