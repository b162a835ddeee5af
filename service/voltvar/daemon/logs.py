"""The daemon's log, on standard error, as lines of text or of JSON."""

import asyncio
import json
import logging
from datetime import UTC, datetime


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def _is_news(record: logging.LogRecord) -> bool:
    """Python 3.11 reports, with a traceback, each connection that is still opening when its server stops."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


def start_logging(*, as_json: bool = False, verbose: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if as_json else logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("voltvar").setLevel(logging.DEBUG if verbose else logging.INFO)
    logging.getLogger("asyncio").addFilter(_is_news)
    # These log every failed attempt to connect, which the alarms already tell once.
    for library in ("pymodbus", "mqtt", "amqtt", "transitions"):
        logging.getLogger(library).setLevel(logging.WARNING if verbose else logging.CRITICAL)
