"""A substation simulator: OpenDSS behind Modbus devices and MQTT meters."""
