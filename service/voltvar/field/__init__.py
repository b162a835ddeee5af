"""MQTT in, Modbus out, and the point maps between them and the controller."""
