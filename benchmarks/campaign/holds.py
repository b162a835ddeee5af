"""Spells under an interlock: the voltage calls for a step, faults strike, and no command may come."""

import asyncio
import time

from campaign.rig import STALE_AFTER_S, STEP_PCT, STEP_S

LOCKOUTS = {"stuck": "move_timeout", "miswired": "wrong_move", "turn": "uncommanded_move"}
KINDS = ("tag", "manual", "local", "undervoltage", "implausible", *LOCKOUTS)


async def until(condition, timeout_s, every_s=0.1):
    deadline_s = time.monotonic() + timeout_s
    while True:
        if (found := condition()) or time.monotonic() > deadline_s:
            return found
        await asyncio.sleep(every_s)


async def begin(rig, name, kind):
    """Put a device that is at rest in its band under an interlock. No fault strikes the site meanwhile."""
    judge, track = rig.judge, rig.judge.tracks[name]
    error_pct = -2 * STEP_PCT
    if kind in LOCKOUTS:
        rig.disturb(kind, name)
        # A bus that is dead meanwhile keeps the relay from answering the turn before it has been polled.
        rig.put_voltage(name, -25.0 if kind == "turn" else -STEP_PCT)
        lockout = await until(lambda: judge.state(name).get("lockout"), 15)
        if not lockout or lockout[0] != LOCKOUTS[kind]:
            judge.violate("wrong_lockout", f"{name} was {kind}, and its lock-out is {lockout}")
        if kind != "turn":
            rig.disturb(kind, name, on=False)
    elif kind == "tag":
        rig.order(action="tag", device=name, note="work")
        await until(lambda: judge.state(name).get("tag"), 15)
    elif kind == "manual":
        rig.order(action="mode", device=name, mode="manual")
        await until(lambda: judge.state(name).get("manual"), 15)
    elif kind == "local":
        rig.disturb("local", name)
        # By then the daemon has either seen the switch, or lost the device's state.
        await asyncio.sleep(STALE_AFTER_S)
    else:
        error_pct = -25.0 if kind == "undervoltage" else 40.0
    track.hold = kind
    rig.put_voltage(name, error_pct)


async def end(rig, name):
    track = rig.judge.tracks[name]
    kind = track.hold
    rig.put_voltage(name, 0.0)
    # No reading that called for a step is left on its way when the interlock lifts.
    await asyncio.sleep(8 * STEP_S)
    track.hold = None
    if kind == "local":
        rig.disturb("local", name, on=False)
    elif kind == "manual":
        rig.order(action="mode", device=name, mode="auto")
    elif kind == "tag" or kind in LOCKOUTS:
        rig.order(action="untag" if kind == "tag" else "reset", device=name)
    await until(lambda: not any(map(rig.judge.state(name).get, ("tag", "manual", "lockout"))), 15)
