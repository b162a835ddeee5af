"""The master's side of DNP3, over TCP."""

from voltvar.errors import needs_extra

with needs_extra("dnp3", "DNP3"):
    from voltvar.field.dnp3._master import Dnp3Master

__all__ = ["Dnp3Master"]
