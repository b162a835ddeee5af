"""A transformer under the daemon's own relay, on a 10 s series: the truth that the tuner is held to."""

import math
from datetime import UTC, datetime, timedelta

import numpy as np

from voltvar.control import relay
from voltvar.control.law import flow_direction
from voltvar.tables.write import write_csv


def cloudy_day(days_folder, pv_kw, peak_kw=18_000):
    """Rows of primary kV, kW and kvar, 10 s apart, for the transformer of config/sites/north.yaml."""
    load, pv, source = (np.loadtxt(days_folder / f"{name}.csv") for name in ("load", "pv", "source_voltage"))
    return np.column_stack([138 * source, peak_kw * load - pv_kw * pv, 0.33 * peak_kw * load])


def write_history(path, rows, period_s=60):
    start = datetime(2026, 1, 15, tzinfo=UTC)
    stamps = (f"{start + timedelta(seconds=period_s * row):%Y-%m-%d %H:%M:%S}" for row in range(len(rows)))
    lines = ([stamp, *row] for stamp, row in zip(stamps, np.round(rows, 3).tolist(), strict=True))
    write_csv(path, ["time", "primary_kv", "p_kw", "q_kvar"], lines)
    return path


def true_operations(tap_changer, settings, rows):
    """Count the steps that the relay takes, in ohms and kV, with nothing of the tuner's."""
    unit, taps = tap_changer.transformer, tap_changer.taps
    base_ohm = unit.primary_kv**2 / unit.mva

    def measure(position, primary_kv, p_kw, q_kvar):
        tapped_kv = unit.primary_kv * (1 - taps.boost_pct(position) / 100)
        drop_kv = (p_kw * unit.r_pct + q_kvar * unit.x_pct) / 100 * base_ohm / tapped_kv / 1000
        bus_kv = (primary_kv - drop_kv) * tap_changer.nominal_kv / tapped_kv
        current_a = (kva := math.hypot(p_kw, q_kvar)) * flow_direction(p_kw, kva) / (math.sqrt(3) * bus_kv)
        return 100 * bus_kv / tap_changer.nominal_kv, current_a / tap_changer.rated_a

    def opening_error(position):
        voltage_pct, load_pu = measure(position, *rows[0])
        return abs(voltage_pct - settings.law.wanted_pct(load_pu))

    position = min(range(taps.min, taps.max + 1), key=opening_error)
    state, operations = relay.RelayState(), 0
    for number, row in enumerate(rows.tolist()):
        seen = relay.RelayInput(
            *measure(position, *row),
            10.0 * number,
            raise_block="at the top" if position == taps.max else None,
            lower_block="at the bottom" if position == taps.min else None,
        )
        state, decision = relay.step(settings, state, seen, 10.0 * number)
        position += decision.direction
        operations += abs(decision.direction)
    return operations
