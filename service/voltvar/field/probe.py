"""Reading every point of a site once, and writing none."""

import asyncio
import math
import time
from dataclasses import dataclass

from voltvar.control.signals import Fault, Reading, Status
from voltvar.field._position import position_of
from voltvar.field.device import FieldDevice
from voltvar.field.driver import Leave
from voltvar.field.links import LinkContext, LinkError, Sample
from voltvar.field.modbus.pulses import held_pulses, is_set
from voltvar.field.modbus.sunspec import SunSpecInverter
from voltvar.field.mqtt.intake import Intake
from voltvar.field.mqtt.trial import listen, remarks_on
from voltvar.field.readings import why_unusable
from voltvar.field.site_links import SiteLinks
from voltvar.site.devices import Generator, Metered, Stepped
from voltvar.site.measurements import BROKER
from voltvar.site.point_names import BITS, MEASURED, PULSES, WRITTEN, units_of
from voltvar.site.schema import Site
from voltvar.site.wiring import DevicePoint

_PLAUSIBLE_PCT = (50.0, 150.0)
# It ends short of 110 and 120, which are volts.
_PLAUSIBLE_CENTRE_PCT = (85.0, 109.0)
_OVERLOAD = 3.0
_LARGEST_A = 50_000.0
# A float whose bytes are in the wrong order is mostly a number this close to zero.
_SWAPPED_BELOW = 1e-6
_TIMEOUTS_TO_CONNECT = 3
_RETRY_S = 0.1
_UNITS = {
    "voltage": "kV",
    "current": "A",
    "active": "kW",
    "reactive": "kvar",
    "q": "kvar",
    "p": "%",
    "band": "%",
}


@dataclass(frozen=True)
class Finding:
    device: str
    point: str
    ok: bool
    found: str
    raw: float | None = None
    value: float | None = None
    """In kV, A, kW, kvar, percent or steps."""


async def probe(site: Site) -> list[Finding]:
    intake = Intake(site)
    wired = SiteLinks().following(site, LinkContext(time.monotonic, time.time), intake, None)
    wired.start(site)
    running = [asyncio.create_task(link.run()) for link in wired.links.values()]
    try:
        async with listen(site, intake) as (trouble, heard):
            groups = await asyncio.gather(*(_probe_device(device) for device in wired.devices.values()))
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)
        for link in wired.links.values():
            link.close()
    findings = [Finding(BROKER, "broker", False, trouble)] if trouble else []
    findings += [_judge(name, result, remarks_on(intake, name)) for name, result in heard.items()]
    return findings + [finding for group in groups for finding in group]


async def _probe_device(device: FieldDevice) -> list[Finding]:
    points, spec = device.points, device.spec
    # In the other protocols a pulse is a message, and leaves nothing to read.
    names = [
        n for n, p in points.items() if n != "sunspec" and (n not in PULSES or p.link.protocol == "modbus")
    ]
    connecting_s = [p.link.timeout_s for p in points.values() if p.link.protocol not in ("modbus", "mqtt")]
    until_s = time.monotonic() + _TIMEOUTS_TO_CONNECT * max(connecting_s, default=0.0)
    while True:
        samples = await points.read(names)
        if time.monotonic() >= until_s or not any(
            s.bad and _must_read(device, n) for n, s in samples.items()
        ):
            break
        await asyncio.sleep(_RETRY_S)
    findings = [_judge_point(device, points[name], samples[name]) for name in names]
    findings += [
        Finding(spec.id, name, True, "not tried: it would move the device")
        for name in PULSES
        if name in points and name not in names
    ]
    if isinstance(device.driver, SunSpecInverter):
        try:
            findings.append(Finding(spec.id, "sunspec", True, await device.driver.describe()))
        except LinkError as error:
            findings.append(Finding(spec.id, "sunspec", False, str(error)))
    if all(finding.ok for finding in findings):
        polled = await device.poll(Leave())
        if polled.reading:
            findings.append(_judge(spec.id, polled.reading, []))
        if isinstance(polled.status, Fault):
            findings.append(Finding(spec.id, "status", False, polled.status.reason))
        elif isinstance(spec, Generator) and isinstance(status := polled.status, Status):
            told = status.fault or ("connected" if status.position else "disconnected")
            findings.append(Finding(spec.id, "status", not status.fault, told))
    return findings


def _must_read(device: FieldDevice, name: str) -> bool:
    polled = device.driver is not None and name in device.driver.polled
    return polled or name not in WRITTEN or device.points[name].link.protocol == "modbus"


def _judge_point(device: FieldDevice, point: DevicePoint, sample: Sample) -> Finding:
    spec, name = device.spec, point.name
    if sample.bad is not None:
        if not _must_read(device, name) or (name in PULSES and "illegal function" in sample.bad):
            return Finding(spec.id, name, True, "it can only be written")
        return Finding(spec.id, name, False, sample.bad + _hints(device, point, sample.raw))
    value = point.from_raw(sample.raw)
    told = f"{value:g} {_UNITS.get(name.partition('_')[0], '')}".strip()
    if name in PULSES and point in held_pulses(device.points) and is_set(point, sample.raw):
        told += ": it is set, and may be holding the drive on"
        return Finding(spec.id, name, False, told, sample.raw, value)
    if not (plausible := _is_plausible(spec, name, value)):
        limits = f" ({spec.positions[0]} to {spec.positions[1]})" if isinstance(spec, Stepped) else ""
        told += f" is implausible{limits if name == 'position' else ''}{_hints(device, point, sample.raw)}"
    return Finding(spec.id, name, plausible, told, sample.raw, value)


def _hints(device: FieldDevice, point: DevicePoint, raw: float) -> str:
    """The settings with which the same bytes would make sense."""
    spec, name = device.spec, point.name
    others = {told: point.from_raw(each) for told, each in device.points.link(name).hints(point, raw).items()}
    if name.startswith(("voltage", "band_centre")):
        nominal_kv = spec.phase_nominal_kv if name.startswith("voltage_") else spec.nominal_kv
        others |= {
            f"unit: {unit}": point.address.scaled(raw) * f for unit, f in units_of(name, nominal_kv).items()
        }
    hints = [f"{value:g} with {told}" for told, value in others.items() if _is_plausible(spec, name, value)]
    return f"; it would be {', or '.join(hints)}" if hints else ""


def _is_plausible(spec: Metered, name: str, value: float) -> bool:
    if name == "position" and isinstance(spec, Stepped):
        position = position_of(value)
        return position is not None and spec.positions[0] <= position <= spec.positions[1]
    if name.startswith("band_centre"):
        return _PLAUSIBLE_CENTRE_PCT[0] <= value <= _PLAUSIBLE_CENTRE_PCT[1]
    if name not in MEASURED:
        return math.isfinite(value) and (name not in BITS or value == round(value))
    if why_unusable(MEASURED[name], value) or 0 < abs(value) < _SWAPPED_BELOW:
        return False
    if name.startswith("voltage"):
        nominal_kv = spec.nominal_kv if name == "voltage" else spec.phase_nominal_kv
        return _PLAUSIBLE_PCT[0] <= 100 * value / nominal_kv <= _PLAUSIBLE_PCT[1]
    kva_per_a = math.sqrt(spec.phases) * spec.nominal_kv
    most_a = _OVERLOAD * spec.full_load_a if spec.full_load_a else _LARGEST_A
    return abs(value) <= most_a * (1 if name == "current" else kva_per_a)


def _judge(name: str, result: Reading | Fault | str, remarks: list[str]) -> Finding:
    if not isinstance(result, Reading):
        told = result.reason if isinstance(result, Fault) else result
        return Finding(name, "measurements", isinstance(result, str), "; ".join([told, *remarks]))
    plausible = all(
        _PLAUSIBLE_PCT[0] <= pct <= _PLAUSIBLE_PCT[1] for pct in (result.v_pct, *result.phases_pct)
    )
    parts = [f"{result.v_pct:.2f}% of nominal" + ("" if plausible else " (check the unit and nominal_kv)")]
    if result.phases_pct:
        parts.append("phases " + " ".join(f"{pct:.1f}%" for pct in result.phases_pct))
    others = ((result.i_a, "A"), (result.p_kw, "kW"), (result.q_kvar, "kvar"))
    parts += [f"{value:.1f} {unit}" for value, unit in others if value is not None]
    return Finding(name, "measurements", plausible, "; ".join([", ".join(parts), *remarks]))
