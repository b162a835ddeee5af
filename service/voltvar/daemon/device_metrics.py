"""The metrics of each device. Their labels come from the site file and from fixed lists, never from data."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from voltvar.control.device import Device, Point
from voltvar.control.stepped import SteppedDevice
from voltvar.control.tap_changer import TapControl

_DAY_S = 86400.0

_Values = Iterable[tuple[str, float]]

_GAUGES = {
    "voltage_ratio": "Voltage over nominal. Absent while the reading is stale.",
    "voltage_wanted_ratio": "The voltage that the relay wants, over nominal.",
    "voltage_error_ratio": "The voltage less the one wanted, over nominal.",
    "inner_band_width_ratio": "The whole width of the relay's inner band, over nominal.",
    "active_power_watts": "Measured active power.",
    "reactive_power_vars": "Measured reactive power.",
    "reading_age_seconds": "The age of the last good reading.",
    "reading_stale": "1 while there is no fresh reading.",
    "link_up": "1 while the device answers on its link.",
    "manual": "1 while the device is in manual.",
    "locked_out": "1 until an operator resets the device.",
    "blocked": "1 while an interlock bars a move in one direction or both.",
    "position": "Tap, modules closed or switch.",
    "operations_last_day": "Steps made in the last 24 hours.",
    "operations_budget": "The steps that a tap changer is meant to make in a day.",
}
_COUNTERS = {
    "operations": "Steps made.",
    "wear": "Steps, each weighted by the square of its current over the rated one.",
}


def device_metrics(points: Iterable[Point], now_s: float) -> Iterator[Metric]:
    families: dict[str, GaugeMetricFamily | CounterMetricFamily] = {
        name: family(f"voltvar_{name}", text, labels=["device"])
        for family, texts in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS))
        for name, text in texts.items()
    }
    info = GaugeMetricFamily("voltvar_device_info", "Each device and meter.", labels=["device", "kind"])
    blocks = GaugeMetricFamily("voltvar_block", "1 for each interlock in force.", labels=["device", "code"])
    for point in points:
        info.add_metric([point.spec.id, point.kind], 1)
        for name, value in (*_measured(point, now_s), *_BY_KIND[point.kind](point, now_s)):
            families[name].add_metric([point.spec.id], value)
        for code in sorted({block.code for block in point.blocks if block.code}):
            blocks.add_metric([point.spec.id, code], 1)
    yield from (info, blocks, *families.values())


def _measured(point: Point, now_s: float) -> _Values:
    if not point.spec.is_metered:
        return
    reading = point.fresh_reading(now_s)
    yield "reading_stale", reading is None
    if point.reading:
        yield "reading_age_seconds", max(now_s - point.reading.at_s, 0.0)
    if reading is None:
        return
    yield "voltage_ratio", reading.v_pct / 100
    if reading.p_kw is not None:
        yield "active_power_watts", 1000 * reading.p_kw
    if reading.q_kvar is not None:
        yield "reactive_power_vars", 1000 * reading.q_kvar
    if (wanted_pct := point.wanted_pct(reading)) is not None:
        yield "voltage_wanted_ratio", wanted_pct / 100
        yield "voltage_error_ratio", (reading.v_pct - wanted_pct) / 100


def _commanded(device: Device, now_s: float) -> _Values:
    yield "link_up", device.fresh_status(now_s) is not None
    yield "manual", device.mode == "manual"
    yield "locked_out", device.lockout is not None
    yield "blocked", any(block.code for block in device.blocks)


def _stepped(device: SteppedDevice, now_s: float) -> _Values:
    yield from _commanded(device, now_s)
    if device.position is not None:
        yield "position", device.position
        yield "operations", device.operations
        yield "operations_last_day", device.operations_within(_DAY_S, now_s)


def _tap_changer(tap: TapControl, now_s: float) -> _Values:
    yield from _stepped(tap, now_s)
    yield from (("operations_budget", tap.spec.budget_per_day), ("wear", tap.wear))
    if tap.fresh_reading(now_s):
        yield "inner_band_width_ratio", tap.in_force.inner_width_pct / 100


_BY_KIND: dict[str, Callable[[Any, float], _Values]] = {
    "meter": lambda point, now_s: (),
    "tap_changer": _tap_changer,
    "capacitor": _stepped,
    "switch": _stepped,
    "generator": _commanded,
}
