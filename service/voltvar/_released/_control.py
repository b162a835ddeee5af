"""Members that the fast loop's classes had while they knew of Modbus."""

unit = property(lambda generator: generator.spec.modbus)
