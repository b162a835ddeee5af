"""Reading every point of a site once, and writing none."""

import asyncio
import contextlib
import time
from dataclasses import dataclass

from voltvar.control.signals import Fault, Reading
from voltvar.field.connection import Connection, LinkError
from voltvar.field.drivers import read_points
from voltvar.field.intake import Intake
from voltvar.field.link import driver_for
from voltvar.field.mqtt import Session
from voltvar.site.devices import Generator, Stepped
from voltvar.site.schema import Site

_PLAUSIBLE_PCT = (50.0, 150.0)
_BROKER_WAIT_S = 3.0


@dataclass(frozen=True)
class Finding:
    device: str
    point: str
    ok: bool
    found: str


async def probe(site: Site) -> list[Finding]:
    devices: list[Stepped | Generator] = [*site.stepped(), *site.generators]
    groups = await asyncio.gather(_listen(site), *(_read(spec) for spec in devices if spec.modbus))
    return [finding for group in groups for finding in group]


async def _read(spec: Stepped | Generator) -> list[Finding]:
    assert spec.modbus is not None
    connection, findings = Connection(spec.modbus), []
    try:
        await connection.open()
        for name, point in spec.modbus.points().items():
            try:
                value = (await read_points(connection, {name: point}))[name]
                findings.append(Finding(spec.id, name, True, f"{value:g}"))
            except LinkError as error:
                findings.append(Finding(spec.id, name, False, str(error)))
                if not connection.is_open:
                    await connection.open()
        status = await driver_for(spec).status(connection, 0.0)
        low, high = spec.positions if isinstance(spec, Stepped) else (0, 1)
        if not low <= status.position <= high:
            findings.append(
                Finding(spec.id, "status", False, f"{status.position} is outside {low} to {high}")
            )
        elif isinstance(spec, Generator):
            findings.append(
                Finding(spec.id, "status", True, "connected" if status.position else "disconnected")
            )
    except LinkError as error:
        findings.append(Finding(spec.id, "modbus", False, str(error)))
    finally:
        connection.close()
    return findings


async def _listen(site: Site) -> list[Finding]:
    intake = Intake(site)
    specs = [spec for spec in site.metered() if spec.measurements]
    heard: dict[str, Reading | Fault] = {}

    def hear(topic: str, payload: bytes, retained: bool) -> None:
        for name, result in intake.accept(topic, payload, retained, time.monotonic(), time.time()):
            if not isinstance(heard.get(name), Reading):
                heard[name] = result

    session = Session(site.mqtt, hear)
    task = asyncio.create_task(session.run(intake.topics))
    started_s, longest_s = time.monotonic(), max((spec.stale_after_s for spec in specs), default=0.0)
    while not all(isinstance(heard.get(spec.id), Reading) for spec in specs):
        if time.monotonic() - started_s > (_BROKER_WAIT_S if session.fault else longest_s):
            break
        await asyncio.sleep(0.05)
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
    silence = Fault(session.fault or f"nothing came within {longest_s:g} s")
    return [_judge(spec.id, heard.get(spec.id, silence)) for spec in specs]


def _judge(name: str, result: Reading | Fault) -> Finding:
    if isinstance(result, Fault):
        return Finding(name, "measurements", False, result.reason)
    plausible = _PLAUSIBLE_PCT[0] <= result.v_pct <= _PLAUSIBLE_PCT[1]
    parts = [f"{result.v_pct:.2f}% of nominal" + ("" if plausible else " (check the unit and nominal_kv)")]
    others = ((result.i_a, "A"), (result.p_kw, "kW"), (result.q_kvar, "kvar"))
    parts += [f"{value:.1f} {unit}" for value, unit in others if value is not None]
    return Finding(name, "measurements", plausible, ", ".join(parts))
