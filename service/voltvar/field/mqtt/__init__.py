"""Readings and positions that a broker brings."""

from voltvar.field.mqtt.session import Handler, Session

__all__ = ["Handler", "Session"]
