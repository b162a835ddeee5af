"""One time stamp as historians and spreadsheets write it. `_times` settles what only its column can."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DAY_S = 86_400
Midnights = tuple[float, float, float]
"""A date in seconds since 1970, read day first, month first and year first; NaN where that is no date."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = _EPOCH.replace(tzinfo=None)
_EXCEL_EPOCH_DAYS = 25_569
_SERIAL_DAYS = (_EXCEL_EPOCH_DAYS, 80_000)
_MONTH_NAMES = (
    "jan ene", "feb fev fév", "mar mär mrz", "apr abr avr", "may mai", "jun juin",
    "jul juil", "aug ago aoû", "sep set", "oct out okt", "nov", "dec dez dic déc",
)  # fmt: skip
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, start=1) for name in names.split()}
# CST, BST and others name several zones. Only the step between a pair of them changes a result.
_ZONES_H = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2,
    "eet": 2, "eest": 3, "nst": -3.5, "ndt": -2.5, "ast": -4, "adt": -3, "est": -5, "edt": -4, "cst": -6,
    "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8, "hst": -10, "brt": -3,
    "brst": -2, "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5, "awst": 8, "nzst": 12, "nzdt": 13,
}  # fmt: skip
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,])|(?<=\d{4}[:-])|(?<=-\d\d-\d\d-))(\d{1,2})(?:[:h]|\.(?=\d\d\.\d\d))(\d{2})"
    r"(?:[:.](\d{2})(?:[.,:](\d+))?)?\s*(?:([ap])\.?\s?m\.?(\d+)?)?"
    r"\s*(z|mez|mesz|utc|[a-z]{1,4}t)?\s*(?:([-+])(\d{1,2}):?(\d{2})?)?(?:\s[a-z]{3,4})?$",
    re.IGNORECASE,
)
_ISO = r"[0-9]{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?"
_COUNT = re.compile(r"-?\d+(?:[.,]\d+)?")
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[ _-]?([0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_ABSOLUTE: Midnights = (0.0, 0.0, 0.0)
_NO_DATE: Midnights = (math.nan, math.nan, math.nan)


class Stamp(NamedTuple):
    midnights: Midnights
    clock_s: float
    offset_s: float = math.nan
    """From UTC, or NaN if none is given. BARE if `clock_s` is a bare number, such as 030000."""


BARE = math.inf
UNREADABLE = Stamp(_NO_DATE, math.nan)


def _midnight_s(year: str, month: str | int, day: str) -> float:
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
    try:
        return float((date(full_year, int(month), int(day)) - _EPOCH.date()).days * DAY_S)
    except ValueError:
        return math.nan


@lru_cache(maxsize=4096)
def _midnights(text: str) -> Midnights:
    numbers = re.findall(r"\d{1,4}", text)
    words = re.findall(r"[^\W\d_]{3,}", text.lower())
    months = [month for word in words if (month := _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]))]
    if compact := re.fullmatch(r"\s*(\d{4}|\d\d)(\d\d)(\d\d)[\sT_]*", text):
        numbers = list(compact.groups())
    if months and len(numbers) == 2:
        first, middle, last = numbers[0], str(months[-1]), numbers[1]
    elif len(numbers) == 3:
        first, middle, last = numbers
    else:
        return _NO_DATE
    if len(first) == 4:
        return (_midnight_s(first, middle, last),) * 3
    day_s = _midnight_s(last, middle, first)
    # No locale writes the month first with dots.
    month_s = day_s if months or f"{first}.{middle}." in text else _midnight_s(last, first, middle)
    return day_s, month_s, _midnight_s(first, middle, last) if len(first) == len(last) == 2 else math.nan


def _counted(count: float) -> Stamp:
    """A spreadsheet's serial day, or else seconds since 1970, or a thousandth part of them."""
    if _SERIAL_DAYS[0] <= count < _SERIAL_DAYS[1]:
        return Stamp(_ABSOLUTE, float(round((count - _EXCEL_EPOCH_DAYS) * DAY_S)))
    per_second = next((each for each in (1, 1e3, 1e6) if count / each < 5e9), 1e9)
    return Stamp(_ABSOLUTE, count / per_second, 0.0)


def read_plain_stamps(cells: Sequence[str]) -> tuple[NDArray[np.float64], float] | None:
    """The quick way for a block that is all ISO 8601: its wall clocks and their one offset, or None."""
    text, utc = "\n".join(cells) + "\n", cells[0].endswith("Z")
    if not re.fullmatch(rf"(?:{_ISO}{'Z' if utc else ''}\n)++", text):
        return None
    try:
        moments = np.array([cell[:-1] for cell in cells] if utc else cells, "datetime64[us]")
    except ValueError:
        return None
    return moments.astype(np.int64) / 1e6, 0.0 if utc else math.nan


def is_count(cell: str) -> bool:
    return _COUNT.fullmatch(cell.strip()) is not None


def clock_s(text: str) -> float:
    """The seconds since midnight of a clock that stands alone, or NaN."""
    clock = _CLOCK.match(text.strip())
    return math.nan if clock is None else _clock(clock)[0]


def _clock(clock: re.Match[str]) -> tuple[float, float]:
    hours, minutes, seconds, fraction, half, late_fraction, zone, sign, offset_h, offset_min = clock.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    second = float(f"{seconds or 0}.{fraction or late_fraction or 0}")
    since_midnight_s = hour * 3600 + int(minutes) * 60 + second
    if since_midnight_s > DAY_S or int(minutes) > 59 or second >= 61:
        return math.nan, math.nan
    if sign:
        return since_midnight_s, float(f"{sign}1") * (int(offset_h) * 3600 + int(offset_min or 0) * 60)
    return since_midnight_s, 3600 * _ZONES_H.get((zone or "").lower(), math.nan)


def read_stamp(cell: str) -> Stamp:
    text = cell.strip().removeprefix("'")
    if len(text) > 60:
        return UNREADABLE
    if compact := _COMPACT.fullmatch(text):
        text = "T".join(filter(None, compact.groups()))
    elif _COUNT.fullmatch(text):
        return _counted(float(text.replace(",", ".")))
    # The standard library would take the minutes of 18.30 for a fraction of a second.
    if re.search(r"[ T]\d\d[.,]\d", text):
        return _spelled(text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return _spelled(text)
    if (offset := moment.utcoffset()) is None:
        return Stamp(_ABSOLUTE, (moment - _NAIVE_EPOCH).total_seconds())
    return Stamp(_ABSOLUTE, (moment - _EPOCH + offset).total_seconds(), offset.total_seconds())


def _spelled(text: str) -> Stamp:
    text = re.sub(r"(?<=\d\s)(\d{1,2})\.(\d\d)(?=\s*([ap]m)?$)", r"\1:\2", text, flags=re.IGNORECASE)
    if (clock := _CLOCK.search(text)) is None or (clock.start() == 0 and "." in text):
        # A spreadsheet leaves the clock off at midnight.
        return UNREADABLE if ":" in text else Stamp(_midnights(text), 0.0)
    return Stamp(_midnights(text[: clock.start()]), *_clock(clock))


def read_date_and_clock(cells: tuple[str, str]) -> Stamp:
    """One stamp from separate columns. A workbook gives its dates a clock of midnight."""
    day, clock = read_stamp(cells[0]), cells[1].strip().removeprefix("'")
    if len(clock) > 60:
        return UNREADABLE
    if re.fullmatch(r"\s*\d{6}\s*", cells[0]):
        day = Stamp(_midnights(cells[0]), 0.0)
    if day.clock_s % DAY_S > 0:
        return day
    midnights = (day.clock_s,) * 3 if day.midnights is _ABSOLUTE else day.midnights
    if found := _CLOCK.match(clock):
        return Stamp(midnights, *_clock(found))
    if re.fullmatch(r"\d{1,6}|[01][.,]\d+(e-\d+)?|\d[.,]\d+e-\d+", clock, re.IGNORECASE):
        return Stamp(midnights, float(clock.replace(",", ".")), BARE)
    return read_stamp(clock)
