"""The master's side of IEC 60870-5-104, over TCP."""

from voltvar.errors import needs_extra

with needs_extra("iec104", "IEC 60870-5-104"):
    from voltvar.field.iec104._master import Iec104Master

__all__ = ["Iec104Master"]
