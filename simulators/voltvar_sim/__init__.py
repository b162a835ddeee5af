"""A substation simulator: OpenDSS behind Modbus devices and MQTT meters."""

import voltvar  # noqa: F401  (its import hook serves this package's released names too)
