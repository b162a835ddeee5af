"""Time stamps as historians and spreadsheets write them."""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from voltvar.tables._numbers import CellError

Floats = NDArray[np.float64]

_DAY_S = 86_400
_EPOCH_DAY = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH_DAYS = 25_569
_MONTH_NAMES = (
    "jan ene", "feb fev fév", "mar mär mrz", "apr abr avr", "may mai", "jun juin",
    "jul juil", "aug ago aoû", "sep set", "oct out okt", "nov", "dec dez dic déc",
)  # fmt: skip
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, start=1) for name in names.split()}
_CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,]))(\d{1,2})[:h](\d{2})(?::(\d{2}(?:[.,]\d+)?))?\s*(?:([ap])\.? ?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([-+])(\d{1,2}):?(\d{2})?)?$",
    re.IGNORECASE,
)
_COUNT = re.compile(r"\d+(?:[.,]\d+)?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = _EPOCH.replace(tzinfo=None)
_UNREADABLE = (math.nan, math.nan, math.nan)


def _midnight_s(year: str, month: str | int, day: str) -> float:
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
    try:
        return (date(full_year, int(month), int(day)).toordinal() - _EPOCH_DAY) * float(_DAY_S)
    except ValueError:
        return math.nan


@lru_cache(maxsize=4096)
def _date_s(text: str) -> tuple[float, float]:
    """Midnight of a date, read day first and read month first."""
    numbers = re.findall(r"\d{1,4}", text)
    words = re.findall(r"[^\W\d_]{3,}", text.lower())
    months = [month for word in words if (month := _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]))]
    if months and len(numbers) == 2:
        year, day = numbers if len(numbers[0]) == 4 else numbers[::-1]
        return (_midnight_s(year, months[-1], day),) * 2
    if len(numbers) != 3:
        return math.nan, math.nan
    first, second, third = numbers
    if len(first) == 4:
        return (_midnight_s(first, second, third),) * 2
    day_first = _midnight_s(third, second, first)
    # No locale writes the month first with dots.
    return day_first, day_first if f"{first}.{second}." in text else _midnight_s(third, first, second)


def _counted(text: str) -> tuple[float, float, float]:
    """A spreadsheet's serial day, or seconds or milliseconds since 1970."""
    count = float(text.replace(",", "."))
    if 25_569 <= count < 80_000:
        wall_s = float(round((count - _EXCEL_EPOCH_DAYS) * _DAY_S))
        return wall_s, wall_s, math.nan
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 <= count / per_second < 5e9:
            return count / per_second, count / per_second, 0.0
    return _UNREADABLE


def _stamp(cell: str) -> tuple[float, float, float]:
    """The wall clock read day first and month first, and the offset from UTC (NaN if none is given)."""
    text = cell.strip().removeprefix("'")
    if len(text) > 60:
        return _UNREADABLE
    if _COUNT.fullmatch(text) and not math.isnan((counted := _counted(text))[0]):
        return counted
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return _spelled(text)
    if (offset := moment.utcoffset()) is None:
        wall_s = (moment - _NAIVE_EPOCH).total_seconds()
        return wall_s, wall_s, math.nan
    wall_s = (moment - _EPOCH + offset).total_seconds()
    return wall_s, wall_s, offset.total_seconds()


def _spelled(text: str) -> tuple[float, float, float]:
    clock = _CLOCK.search(text)
    if clock is None:
        # A spreadsheet leaves the clock off at midnight.
        return _UNREADABLE if ":" in text else (*_date_s(text), math.nan)
    hours, minutes, seconds, half, utc, sign, offset_h, offset_min = clock.groups()
    hour = int(hours) % 12 + 12 * (half.lower() == "p") if half else int(hours)
    second = float((seconds or "0").replace(",", "."))
    clock_s = hour * 3600 + int(minutes) * 60 + second
    if clock_s > _DAY_S or int(minutes) > 59 or second >= 61:
        return _UNREADABLE
    offset_s = 0.0 if utc else math.nan
    if sign:
        offset_s = float(f"{sign}1") * (int(offset_h) * 3600 + int(offset_min or 0) * 60)
    day_first_s, month_first_s = _date_s(text[: clock.start()])
    return day_first_s + clock_s, month_first_s + clock_s, offset_s


def join_date_and_clock(day: str, clock: str) -> str:
    """One stamp from separate date and time columns. A workbook gives its dates a clock of midnight."""
    if not _CLOCK.match(clock.strip()):
        return clock
    return f"{day.strip().removesuffix('T00:00:00')} {clock.strip()}"


def _longest_gap_s(wall_s: Floats) -> float:
    return float(np.diff(np.sort(wall_s[~np.isnan(wall_s)])).max(initial=0))


def _infer_day_first(day_s: Floats, month_s: Floats, cells: Sequence[str], notes: list[str]) -> bool:
    only_day, only_month = np.isnan(month_s) & ~np.isnan(day_s), np.isnan(day_s) & ~np.isnan(month_s)
    if only_day.any() and only_month.any():
        one, other = sorted((int(only_day.argmax()), int(only_month.argmax())))
        raise CellError(
            other, f"{cells[other]!r} and {cells[one]!r} put the day and the month in different orders"
        )
    if only_day.any() or only_month.any():
        return bool(only_day.any())
    differing = np.abs(day_s - month_s) > 0
    if not differing.any():
        return True
    # Readings that run on through midnight in one order jump by a month in the other.
    shorter, longer = sorted(gaps := (_longest_gap_s(day_s), _longest_gap_s(month_s)))
    if shorter < _DAY_S / 2 and longer > 20 * _DAY_S:
        day_first = gaps[0] == shorter
        notes.append(f"dates read {'day' if day_first else 'month'} first: only then do the days follow on")
        return day_first
    row = int(differing.argmax())
    one_way, other_way = (f"{datetime.fromtimestamp(s[row], UTC):%d %B %Y}" for s in (day_s, month_s))
    cause = f"the date in {cells[row]!r} is ambiguous: {one_way} or {other_way}"
    raise CellError(row, f"{cause}; say which with --day-first or --month-first")


def parse_times(cells: Sequence[str], day_first: bool | None, notes: list[str]) -> tuple[Floats, Floats]:
    """Return the wall clock in seconds since 1970 and its offset from UTC, NaN where there is none."""
    stamps = np.fromiter(map(_stamp, cells), np.dtype((np.float64, 3)), len(cells))
    day_s, month_s, offset_s = stamps.T
    if day_first is None:
        day_first = _infer_day_first(day_s, month_s, cells, notes)
    wall_s, other_s = (day_s, month_s) if day_first else (month_s, day_s)
    if (contrary := np.isnan(wall_s) & ~np.isnan(other_s)).any():
        row = int(contrary.argmax())
        raise CellError(row, f"{cells[row]!r} is not a date with the {'day' if day_first else 'month'} first")
    return np.where((wall_s >= 0) & (wall_s < 5e9), wall_s, np.nan), offset_s.copy()
