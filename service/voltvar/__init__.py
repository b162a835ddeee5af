"""Voltage and reactive power control for a distribution substation."""

import logging

from voltvar._released._hook import install as _keep_released_names

__version__ = "0.1.0"

logging.getLogger(__name__).addHandler(logging.NullHandler())
_keep_released_names()
