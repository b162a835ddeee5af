"""What is in a message: paths, numbers, states and time stamps, as publishers write them."""

import json
import math
import re
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from voltvar.site.measurements import Match, Publisher

MAX_PAYLOAD_BYTES = 65_536
ABSENT = object()

# No stamp in seconds reaches this before the year 5000, and every one in a finer unit has passed it.
_LARGEST_EPOCH_S = 1e11
_COMMA = re.compile(r"\s*[-+]?(\d+),(\d+)\s*")
_STATES = {"true": 1.0, "on": 1.0, "closed": 1.0, "false": 0.0, "off": 0.0, "open": 0.0}
_NAMING_KEYS = ("name", "tag", "tagName", "id")


class Rejected(Exception):
    def __init__(self, cause: str, reason: str) -> None:
        self.cause, self.reason = cause, reason


def decode(payload: bytes) -> Any:
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise Rejected("oversized", f"it is over {MAX_PAYLOAD_BYTES} bytes")
    try:
        return json.loads(payload)
    except (ValueError, RecursionError):
        text = payload.strip(b"\0").decode("ascii", "replace").strip()
    if _COMMA.fullmatch(text) or text.lower() in _STATES:
        return text
    try:
        return float(text)
    except ValueError:
        raise Rejected("malformed", "it is neither JSON nor a number") from None


def find(message: Any, path: tuple[str, ...]) -> Any:
    """What is at `path`, or ABSENT."""
    for key in path:
        if isinstance(key, Match):
            items = message if isinstance(message, list) else ()
            found = [each for each in items if isinstance(each, dict) and str(each.get(key.key)) == key.value]
            if len(found) > 1:
                raise Rejected("invalid", f"it has {len(found)} items with {key}")
            message = found[0] if found else ABSENT
        elif isinstance(message, dict) and key in message:
            message = message[key]
        elif isinstance(message, list) and key.isdecimal() and len(key) < 10 and int(key) < len(message):
            message = message[int(key)]
        else:
            return ABSENT
    return message


def shown(path: tuple[str, ...]) -> str:
    return "".join(f"[{key}]" if isinstance(key, Match) else f".{key}" for key in path).removeprefix(".")


def label_by_index(message: Any, path: tuple[str, ...]) -> str | None:
    """If `path` takes an item of a list by its place, and that item has a name: `name=bus1`."""
    for depth, key in enumerate(path):
        if key.isdecimal() and isinstance(find(message, path[:depth]), list):
            item = find(message, path[: depth + 1])
            for naming in _NAMING_KEYS if isinstance(item, dict) else ():
                if isinstance(item.get(naming), str):
                    return f"{naming}={item[naming]}"
    return None


def number(value: Any, publisher: Publisher) -> float:
    """NaN for what is no number. `1,200` could be either of two, unless the publisher's way is given."""
    if isinstance(value, str) and "," in value:
        found = _COMMA.fullmatch(value)
        if publisher.decimal_comma:
            value = value.replace(".", "").replace(",", ".")
        elif found and (len(found[2]) != 3 or len(found[1]) > 3 or found[1] == "0"):
            value = value.replace(",", ".")
        elif found:
            raise Rejected(
                "invalid", f"{value} can be read in two ways; set decimal_comma if it is a fraction"
            )
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def state(value: Any, publisher: Publisher) -> float:
    """A position or a bit, which may also be a word."""
    if isinstance(value, bool):
        return float(value)
    if isinstance(value, str) and value.lower() in _STATES:
        return _STATES[value.lower()]
    return number(value, publisher)


def is_good(quality: Any, publisher: Publisher) -> bool:
    return str(quality).lower() in [str(good).lower() for good in publisher.good]


def epoch_s(stamp: Any, publisher: Publisher, near_s: float) -> float:
    """Read ISO 8601, or seconds since 1970 or their thousandths, millionths or billionths."""
    try:
        if isinstance(stamp, str) and stamp.replace(".", "", 1).isdecimal():
            stamp = float(stamp)
        if isinstance(stamp, str):
            time = datetime.fromisoformat(stamp)
            if time.tzinfo:
                return time.timestamp()
            # When the clocks go back an hour comes twice, and the nearer one is meant.
            both = [time.replace(tzinfo=ZoneInfo(publisher.time_zone), fold=fold) for fold in (0, 1)]
            return min((each.timestamp() for each in both), key=lambda each: abs(each - near_s))
        if not isinstance(stamp, bool) and math.isfinite(stamp):
            units = (unit for unit in (1, 1e3, 1e6) if stamp / unit <= _LARGEST_EPOCH_S)
            return float(stamp / next(units, 1e9))
    except (TypeError, ValueError, OverflowError):
        pass
    raise Rejected("invalid", "its time stamp cannot be read")
