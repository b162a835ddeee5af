"""Modbus TCP, RTU over TCP and serial RTU, and the SunSpec maps on them."""

from voltvar.field.modbus._master import ModbusMaster

__all__ = ["ModbusMaster"]
