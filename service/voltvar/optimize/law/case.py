"""Case folders as law studies: a whole day by transformer, or its peak and light load."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from voltvar.errors import InputError
from voltvar.optimize.law.secondary import Secondary, secondary_model
from voltvar.optimize.law.settings import LawSettings
from voltvar.optimize.law.study import (
    MAX_CONSUMER_PERIODS,
    DistributionTransformer,
    Floats,
    LawStudy,
    Response,
    spread_over,
)
from voltvar.tables.checks import filled, names_in, refuse, rows_by_name
from voltvar.tables.read import Column, Table, find_optional_table, find_table, read_table

_EXTREMES = ("peak", "light")
_DROPS = ("primary", "transformer", "secondary")
_ONE_FEEDER = "1"
_NAME = Column("transformer", "text")
_DETAILS = [
    Column("feeder", "text", required=False),
    *(
        Column(name, required=False, blank_ok=True)
        for name in ("tap_pct", "kva", "transformer_ohm", "end_drop_pct")
    ),
    *(Column(name, "integer", required=False, blank_ok=True) for name in ("model", "consumers")),
]


@dataclass(frozen=True)
class _Loading:
    """A case's tables as [transformer, period], with every tap at 0."""

    periods: tuple[str, ...]
    bus_pct: Floats
    terminal_drop_pct: Floats
    end_drop_pct: Floats
    energy_kwh: Floats
    bus_kva: Floats
    load_angle_rad: float


def read_case(folder: Path, settings: LawSettings, load_scale: float = 1.0) -> LawStudy:
    """Read either kind of case. `load_scale` multiplies every load, and with it every drop."""
    if find_optional_table(folder, "p_kw"):
        names, details, loading = _read_day(folder, settings)
    elif find_optional_table(folder, "transformers"):
        names, details, loading = _read_extremes(folder, settings)
    else:
        raise InputError(
            "is not a case for `law`, which has p_kw.csv (a day) or transformers.csv (peak and light load)",
            file=folder,
        )
    secondaries = [details.secondary(row, settings) for row in range(len(names))]
    if sum(len(each.shares) for each in secondaries) * len(loading.periods) > MAX_CONSUMER_PERIODS:
        raise InputError(f"more than the limit of {MAX_CONSUMER_PERIODS:,} consumers x periods", file=folder)
    # A consumer of nothing at the terminals lets the peak-and-light method see their voltage.
    watched = [Secondary(np.append(0.0, each.shares), np.append(0.0, each.drops)) for each in secondaries]
    owners, offset_pct, energy_kwh = spread_over(
        watched,
        *(load_scale * x for x in (-loading.terminal_drop_pct, loading.end_drop_pct, loading.energy_kwh)),
    )
    levels_pct = np.array(settings.bus_limits_pct)
    voltage_pct = levels_pct[:, None, None] + offset_pct
    taps = zip(names, details.feeders(), details.values("tap_pct", 0.0).tolist(), strict=True)
    kv = settings.nominal_kv
    return LawStudy(
        nominal_kv=kv,
        limits_pct=settings.limits_pct,
        bus_limits_pct=settings.bus_limits_pct,
        periods=loading.periods,
        bus_pct=loading.bus_pct,
        current_a=load_scale * loading.bus_kva / (math.sqrt(3) * kv if kv else 1.0),
        load_angle_rad=loading.load_angle_rad,
        transformers=tuple(DistributionTransformer(*each, settings.positions_pct) for each in taps),
        owners=owners,
        energy_kwh=energy_kwh,
        response=Response(levels_pct, voltage_pct, voltage_pct),
    )


class _Details:
    """The optional columns of transformers.csv. `rows` gives each transformer's row, if it has one."""

    def __init__(self, table: Table | None, rows: Sequence[int | None]) -> None:
        self._table, self._rows = table, rows
        if table is not None:
            _require(table, "tap_pct", -20, 20)
            _require(table, "kva", 1e-3, math.inf)
            _require(table, "transformer_ohm", 0, math.inf)
            _require(table, "end_drop_pct", 0, 50)

    def _value(self, index: int, column: str, default: float) -> float:
        if self._table is None or column not in self._table or (row := self._rows[index]) is None:
            return default
        value = float(self._table.numbers(column)[row])
        return default if math.isnan(value) else value

    def values(self, column: str, default: float) -> Floats:
        return np.array([self._value(index, column, default) for index in range(len(self._rows))])

    def feeders(self) -> list[str]:
        given = self._table.texts("feeder") if self._table is not None and "feeder" in self._table else []
        return [given[row] if given and row is not None else _ONE_FEEDER for row in self._rows]

    def secondary(self, index: int, settings: LawSettings) -> Secondary:
        usual = settings.secondary
        model, count = self._value(index, "model", usual.model), self._value(index, "consumers", math.nan)
        consumers = usual.consumers if math.isnan(count) else int(count)
        try:
            return secondary_model(int(model), consumers, usual.lumped_pct, usual.lumped_at)
        except ValueError as error:
            assert self._table is not None
            raise self._table.error(self._rows[index] or 0, "model", str(error)) from None


def _require(table: Table, column: str, least: float, most: float) -> None:
    values = filled(table, column, least)
    wanted = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
    refuse(table, (values < least) | (values > most), column, f"must be {wanted}")


def _rows_of(table: Table, names: Sequence[str]) -> list[int | None]:
    """Return the row of each named transformer, and refuse a row for any other."""
    rows = rows_by_name(table, "transformer")
    for name in rows.keys() - {name.casefold() for name in names}:
        raise table.error(rows[name], "transformer", f"{name} is not in p_kw.csv")
    return [rows.get(name.casefold()) for name in names]


def _read_hourly(path: Path) -> Table:
    """Read the columns that are named as hours, in their order, and pass over any other."""
    header = read_table(path, [_NAME], others="text", tolerant=True).names
    hours = sorted(
        (int(found[1]), name) for name in header if (found := re.fullmatch(r"(?:h|hour)?(\d+)h?", name))
    )
    if not hours or (np.diff([hour for hour, _ in hours]) != 1).any():
        raise InputError("needs a column for each hour, without a gap: h1, h2 and so on", file=path)
    return read_table(path, [_NAME, *(Column(f"h{hour}", aliases=(name,)) for hour, name in hours)])


def _by_period(table: Table, names: Sequence[str], columns: Sequence[str]) -> Floats:
    if table.names[1:] != columns:
        raise InputError("has other hours than p_kw.csv", file=table.path)
    rows = _rows_of(table, names)
    if None in rows:
        raise InputError(f"has no row for transformer {names[rows.index(None)]}", file=table.path)
    return np.asarray(np.column_stack([table.numbers(column) for column in columns])[np.array(rows)])


def _read_day(folder: Path, settings: LawSettings) -> tuple[list[str], _Details, _Loading]:
    if (kv := settings.nominal_kv) is None:
        raise InputError("a day's case needs nominal_kv in its case.yaml", file=folder)
    stems = ("p_kw", "q_kvar", "primary_kv")
    tables = [_read_hourly(find_table(folder, stem)) for stem in stems]
    names, columns = names_in(tables[0], "transformer"), tables[0].names[1:]
    if not names:
        raise InputError("has no transformers", file=tables[0].path)
    p_kw, q_kvar, primary_kv = (_by_period(table, names, columns) for table in tables)
    for column in columns:
        _require(tables[2], column, kv / 2, kv * 1.5)
    path = find_optional_table(folder, "transformers")
    extra = None if path is None else read_table(path, [_NAME, *_DETAILS])
    details = _Details(extra, [None] * len(names) if extra is None else _rows_of(extra, names))

    kva = np.hypot(p_kw, q_kvar) * np.where(p_kw < 0, -1, 1)
    peak_kva = np.maximum(np.abs(kva).max(axis=1), 1e-12)
    ohm = details.values(
        "transformer_ohm", math.nan if settings.transformer_ohm is None else settings.transformer_ohm
    )
    rating_kva = details.values("kva", math.nan)
    by_impedance = kva / (math.sqrt(3) * primary_kv) * ohm[:, None] / (10 * kv)
    by_loading = (
        settings.full_load_drop_pct * kva / np.where(np.isnan(rating_kva), peak_kva, rating_kva)[:, None]
    )
    own_pct = np.where(np.isnan(by_impedance), by_loading, by_impedance)
    bus_pct = _present_bus_pct(folder, settings, len(columns))
    end_pct = details.values("end_drop_pct", settings.secondary.end_drop_pct) / peak_kva
    bus_kva = np.hypot(p_kw.sum(axis=0), q_kvar.sum(axis=0)) * np.where(p_kw.sum(axis=0) < 0, -1, 1)
    loading = _Loading(
        periods=tuple(column[1:] for column in columns),
        bus_pct=bus_pct,
        terminal_drop_pct=bus_pct - 100 * primary_kv / kv + own_pct,
        end_drop_pct=end_pct[:, None] * kva,
        energy_kwh=np.maximum(p_kw, 0),
        bus_kva=bus_kva,
        load_angle_rad=math.atan2(q_kvar.sum(), abs(p_kw.sum())),
    )
    return names, details, loading


def _present_bus_pct(folder: Path, settings: LawSettings, periods: int) -> Floats:
    if settings.bus_kv is None:
        return np.full(periods, 100.0)
    if settings.nominal_kv is None or np.size(settings.bus_kv) not in (1, periods):
        raise InputError(f"bus_kv needs nominal_kv, and is one voltage or a list of {periods}", file=folder)
    return np.asarray(np.full(periods, 100 / settings.nominal_kv) * np.array(settings.bus_kv))


def _read_extremes(folder: Path, settings: LawSettings) -> tuple[list[str], _Details, _Loading]:
    loads = [f"s_{period}_kva" for period in _EXTREMES]
    drops = [[f"{part}_drop_{period}_pct" for period in _EXTREMES] for part in _DROPS]
    numbers = [Column(name) for pair in (loads, *drops) for name in pair]
    used = [column for column in _DETAILS if column.name in ("feeder", "tap_pct", "model", "consumers")]
    table = read_table(find_table(folder, "transformers"), [_NAME, *numbers, *used])
    for column in numbers:
        _require(table, column.name, *((0, math.inf) if column.name in loads else (-50, 50)))
    details = _Details(table, range(len(table)))
    names = names_in(table, "transformer")
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{feeder}/{name}" for feeder, name in zip(details.feeders(), names, strict=True)]
    rows_by_name(table, "transformer", names)
    kva, primary, own, secondary = (
        np.column_stack(list(map(table.numbers, pair))) for pair in (loads, *drops)
    )
    if kva[:, 0].sum() <= kva[:, 1].sum():
        raise InputError("the peak loads must add up to more than the light loads", file=table.path)
    # No power factor and no hours are given: a kVA counts as a kW, and each period as an hour.
    bus_pct = _present_bus_pct(folder, settings, len(_EXTREMES))
    return names, details, _Loading(_EXTREMES, bus_pct, primary + own, secondary, kva, kva.sum(axis=0), 0.0)
