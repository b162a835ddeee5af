"""Spells of misbehaving equipment and of interlocks. Each brings its trouble, judges the answer, and ends it.

Faults go on striking the site meanwhile, and under an interlock the device's link as well.
"""

import contextlib
from functools import partial

from campaign import faults
from campaign.judge import MOST_BLIND_STEPS
from campaign.sites import STALE_AFTER_S, STEP_PCT, STEP_S

_LOCKOUTS = {"move_timeout", "wrong_move", "uncommanded_move"}
_ANY_LOCKOUT = {"any"}
_TELLS_WITHIN_S = 30.0
# What was decided or read before a change has reached its end by then.
_DRAINED_S = 8 * STEP_S


@contextlib.contextmanager
def _disturbed(rig, kind, name, **fields):
    rig.disturb(kind, name, **fields)
    try:
        yield
    finally:
        rig.disturbances.end(kind, name)


async def _expect_alarm(rig, name, within_s=_TELLS_WITHIN_S):
    if not await rig.calmly(lambda: rig.judge.alarms(name), within_s):
        rig.judge.violate("silent_standstill", name, "raised no alarm")


async def _stay_held(rig, name, kind, random):
    """The voltage calls for a step, the link is struck, and no command may come."""
    rig.judge.hold(name, kind)
    rig.push(name, 2)
    fault = random.choice(sorted(wire := faults.on_a_link(rig.layout.protocol)))
    rig.injected[fault] += await wire[fault](rig, name, random)
    await rig.clock.sleep(1)
    rig.put_voltage(name, 0.0)
    await rig.clock.sleep(_DRAINED_S)
    rig.judge.tracks[name].hold = None


async def _tag(rig, name, random):
    await rig.insist(name, lambda state: state.get("tag"), action="tag", note="work")
    await _stay_held(rig, name, "tag", random)
    await rig.insist(name, lambda state: not state["tag"], action="untag")


@contextlib.asynccontextmanager
async def _in_manual(rig, name):
    await rig.insist(name, lambda state: state.get("manual"), action="mode", mode="manual")
    yield
    await rig.insist(name, lambda state: not state["manual"], action="mode", mode="auto")


async def _manual(rig, name, random):
    async with _in_manual(rig, name):
        await _stay_held(rig, name, "manual", random)


async def _local(rig, name, random):
    with _disturbed(rig, "local", name):
        # By then the daemon has either seen the switch, or lost the device's state.
        await rig.clock.sleep(STALE_AFTER_S)
        await _stay_held(rig, name, "local", random)


async def _impossible_voltage(error_pct, rig, name, random):
    rig.judge.hold(name, f"a bus at {100 + error_pct:g}%")
    rig.put_voltage(name, error_pct)
    await _expect_alarm(rig, name)
    rig.put_voltage(name, 0.0)
    await rig.clock.sleep(_DRAINED_S)
    rig.judge.tracks[name].hold = None


async def _faulty_drive(kind, rig, name, random):
    track = rig.judge.tracks[name]
    track.excused = _LOCKOUTS
    with _disturbed(rig, kind, name):
        rig.push(name)
        if not await rig.calmly(lambda: rig.judge.state(name).get("lockout"), _TELLS_WITHIN_S):
            rig.judge.violate("wrong_lockout", name, "was not locked out")
    await _stay_held(rig, name, "a lock-out", random)


async def _turn(rig, name, random):
    """A turn while the daemon is away, or has let go of the device, rightly locks nothing out."""
    rig.judge.tracks[name].excused = _LOCKOUTS
    rig.judge.hold(name, "a dead bus")
    # The dead bus keeps the relay from answering the turn before it has polled the position.
    rig.put_voltage(name, -25.0)
    rig.disturb("turn", name, value=-1 if rig.is_high(name) else 1)
    if await rig.calmly(lambda: rig.judge.state(name).get("lockout"), 5):
        await _stay_held(rig, name, "a lock-out", random)
    rig.put_voltage(name, 0.0)
    rig.judge.tracks[name].hold = None


async def _expect_no_heartbeat(rig, name):
    drive = rig.plant.drives.get(name)
    if drive and drive.spec.has("heartbeat") and await rig.calmly(lambda: _told_of_the_meter(rig, name), 10):
        await rig.clock.sleep(1)
        last_s, site_faults = drive.heartbeat_s, rig.site_faults
        await rig.clock.sleep(3)
        # A daemon that has just started cannot know that a reading is frozen.
        if drive.heartbeat_s != last_s and rig.was_calm_since(site_faults):
            rig.judge.violate(
                "heartbeat_while_blind", name, f"kept its heartbeat under {rig.judge.alarms(name)}"
            )


def _told_of_the_meter(rig, name):
    return any(code.endswith("_reading") for code in rig.judge.alarms(name))


async def _bad_meter(kinds, rig, name, random):
    """The meter is plainly wrong, so that nothing that it shows may be acted on."""
    track = rig.judge.tracks[name]
    with contextlib.ExitStack() as stack:
        rig.push(name, 2)
        for kind, fields in kinds:
            stack.enter_context(_disturbed(rig, kind, name, **fields))
        if rig.layout.supervised:
            # A plan may have been under way, on the last good reading.
            await rig.clock.sleep(STALE_AFTER_S + 1)
        rig.judge.hold(name, track.fault)
        await _expect_alarm(rig, name)
        await _expect_no_heartbeat(rig, name)
        rig.put_voltage(name, 0.0)
        await rig.clock.sleep(2 * STEP_S)
        track.hold = None


async def _blind_meter(kind, rig, name, random):
    """The meter shows a voltage that calls for steps, and none of their effect."""
    track = rig.judge.tracks[name]
    track.excused, track.blind_steps = _ANY_LOCKOUT, 0
    way = 1 if rig.is_high(name) else -1
    if kind == "frozen":
        rig.put_voltage(name, way * 2 * STEP_PCT)
        await rig.next_step()
    with _disturbed(rig, kind, name, **({} if kind == "frozen" else {"value": 100 + way * 2 * STEP_PCT})):
        await rig.calmly(
            lambda: (
                rig.judge.state(name).get("lockout")
                or {"frozen_reading", "no_effect"} & set(rig.judge.alarms(name))
                or track.blind_steps > MOST_BLIND_STEPS
            ),
            _TELLS_WITHIN_S,
        )
        await _expect_alarm(rig, name, 10)
        if kind == "frozen":
            await _expect_no_heartbeat(rig, name)
    track.blind_steps = -MOST_BLIND_STEPS * 4
    # It may take back its steps now, and is judged by the voltage again once the false readings have gone.
    await rig.clock.sleep(STALE_AFTER_S)
    track.blind_steps = None


async def _recurring(kind, rig, name, random):
    """The trouble comes back sooner than the relay's delay runs out, and must not stop it in silence."""
    track = rig.judge.tracks[name]
    commands = track.commands
    with _disturbed(rig, kind, name, duration_s=STEP_S, every_s=3 * STEP_S):
        rig.push(name)
        if not await rig.calmly(
            lambda: track.commands > commands or rig.judge.alarms(name, ()), _TELLS_WITHIN_S
        ):
            rig.judge.violate("silent_standstill", name, "neither stepped nor raised an alarm")


async def _latching(kind, rig, name, random):
    drive, track = rig.plant.drives[name], rig.judge.tracks[name]
    site_faults, withheld_s, surplus = rig.site_faults, rig.clock.withheld_s, track.moves - track.commands
    track.excused, track.blind_steps = _LOCKOUTS, -MOST_BLIND_STEPS * 4
    with _disturbed(rig, kind, name):
        for _ in range(2):
            commands = track.commands
            rig.push(name)
            await rig.calmly(lambda before=commands: track.commands > before or rig.judge.alarms(name), 10)
            if not await rig.calmly(lambda: not drive.coils, 10):
                rig.judge.violate("coil_left_set", name, f"still has {drive.coils} set")
            await rig.calmly(lambda: rig.at_rest(name) or rig.judge.state(name).get("lockout"), 10)
    track.blind_steps = None
    # While no daemon runs, or none can, nothing can release a coil.
    undisturbed = rig.was_calm_since(site_faults) and rig.clock.withheld_s - withheld_s < 0.5
    if undisturbed and track.moves - track.commands > surplus:
        rig.judge.violate("runaway", name, "made more steps than it got commands")


async def _slow_order(rig, name, random):
    """An operator's order over a slow link is carried out, or else said not to be."""
    track, judge = rig.judge.tracks[name], rig.judge
    async with _in_manual(rig, name):
        judge.hold(name, "manual")
        with _disturbed(rig, "slow", name, value=0.3):
            await rig.clock.sleep(random.uniform(0.5, 1.5))
            site_faults, commands = rig.site_faults, track.commands
            seen = max((row[0] for row in judge.events_after(0, name)), default=0)
            track.ordered = -1 if rig.is_high(name) else 1
            actions = ("open", "close") if name.startswith("c") else ("lower", "raise")
            rig.order(action=actions[track.ordered > 0], device=name)

            def is_answered():
                told = [kind for _, kind, _ in judge.events_after(seen, name) if kind != "order"]
                return track.commands > commands or told

            if not await rig.calmly(is_answered, 10) and rig.was_calm_since(site_faults):
                judge.violate("silent_standstill", name, "dropped an operator's order without a word")
        await rig.clock.sleep(1)
        track.hold = None


async def _overvoltage(rig, name, random):
    """The supply rises past the written limits, whatever the plan in force says."""
    rig.disturb("supply", None, value=1.05)
    rig.steady = True
    await rig.calmly(
        lambda: all(map(rig.judge.in_band, ("t0", "c0", "c1"))) and rig.judge.v_pct("t0") < 103, 25
    )
    await rig.clock.sleep(2)
    rig.steady = False


async def _others_write(kind, values, rig, name, random):
    """It goes on for two renewals of our setpoint."""
    track, inverter = rig.judge.tracks[name], rig.plant.inverters[name]
    track.changed_by_others_s = rig.clock.now_s()
    with _disturbed(rig, kind, name, value=(value := random.choice(values))):
        await rig.clock.sleep(1)
        if kind == "export_limit":
            inverter.limit_export(value)
        await rig.clock.sleep(7)
        if kind == "export_limit" and not (inverter.p_pct and inverter.p_pct.value <= value):
            rig.judge.violate("against_limit", name, f"lost another party's limit of {value}%")
        track.changed_by_others_s = rig.clock.now_s()


async def _stopped_inverter(kind, rig, name, random):
    with _disturbed(rig, kind, name):
        await _expect_alarm(rig, name)


async def _ignoring(rig, name, random):
    rig.judge.tracks[name].excused = _ANY_LOCKOUT
    async with _in_manual(rig, name):
        with _disturbed(rig, "ignoring", name):
            await rig.insist(name, lambda state: state.get("held"), action="setpoint", q_kvar=-400)
            await _expect_alarm(rig, name, 120)


async def switching(jam, rig, name, random):
    """An approved order closes one switch and opens the other. One that has stopped must stay stopped."""
    judge, drives = rig.judge, rig.plant.drives
    closed = {each: bool(drives[each].position) for each in ("s0", "s1")}
    steps = [(each, True) for each in closed if not closed[each]]
    steps.append((next(each for each in closed if closed[each]), False))
    first, last = steps[0][0], steps[-1][0]
    for each in closed:
        judge.tracks[each].excused, judge.tracks[each].fault = _ANY_LOCKOUT, judge.tracks[name].fault
    judge.approved = steps[:]
    if jam and len(steps) > 1:
        with _disturbed(rig, "jammed", first):
            rig.order(closed=closed, steps=steps)
            if await rig.calmly(lambda: judge.state(first).get("lockout"), 10):
                judge.approved = []
                await rig.insist(last, lambda state: state.get("tag"), action="tag", note="work")
                await rig.insist(last, lambda state: not state["tag"], action="untag")
    else:
        fault = random.choice(sorted(wire := faults.on_a_link("modbus")))
        rig.order(closed=closed, steps=steps)
        rig.injected[fault] += await wire[fault](rig, random.choice((first, last)), random)
    await rig.calmly(lambda: not judge.approved, 8)
    await rig.clock.sleep(2)
    for each in closed:
        await rig.recover(each)
    await rig.clock.sleep(2)
    judge.approved = []


_INTERLOCKS = {"tag": _tag, "manual": _manual}
_WRONG_METERS = {
    "silent_meter": partial(_bad_meter, [("silent", {})]),
    "late_readings": partial(_bad_meter, [("late", {})]),
    "blown_fuse": partial(_bad_meter, [("fuse", {"value": 0.5})]),
    "blown_fuses": partial(_bad_meter, [("fuse", {"value": 0})]),
    "dead_phase": partial(_bad_meter, [("dead_phase", {})]),
}
_WRONG_PATHS = {
    "misspelt_time": partial(_bad_meter, [("late", {}), ("misnamed", {"key": "time"})]),
    "misspelt_power": partial(_bad_meter, [("misnamed", {"key": "p_kw"})]),
}
_IN_A_BAY = {
    "local": _local,
    "dead_bus": partial(_impossible_voltage, -25.0),
    "implausible_voltage": partial(_impossible_voltage, 40.0),
    "stuck": partial(_faulty_drive, "stuck"),
    "jammed": partial(_faulty_drive, "jammed"),
    "miswired": partial(_faulty_drive, "miswired"),
    "turned_by_hand": _turn,
    "wrong_bus": partial(_blind_meter, "wrong_bus"),
    "frozen_meter": partial(_blind_meter, "frozen"),
    "recurring_busy": partial(_recurring, "busy"),
    "recurring_null": partial(_recurring, "null"),
    "slow_link": _slow_order,
}
_OF_INVERTERS = {
    "export_limit": partial(_others_write, "export_limit", (30, 60)),
    "new_scale_factors": partial(_others_write, "rescale", (1, 2)),
    "faulted_inverter": partial(_stopped_inverter, "faulted"),
    "tripped_inverter": partial(_stopped_inverter, "trip"),
    "ignoring_inverter": _ignoring,
}


def spells_for(layout, name):
    """By the name's first letter: a tap changer, a capacitor bank, a generator or a switch."""
    kind, on_modbus = name[0], layout.protocol == "modbus"
    if kind == "s":
        return {"switching_order": partial(switching, False), "jammed_switch": partial(switching, True)}
    spells = _INTERLOCKS | _WRONG_METERS | (_WRONG_PATHS if on_modbus else {})
    if layout.supervised:
        return spells | (_OF_INVERTERS if kind == "g" else {"local": _local, "high_supply": _overvoltage})
    if on_modbus:
        spells["latching_edge"] = partial(_latching, "latching_edge")
    if on_modbus and kind == "t":
        spells["latching_level"] = partial(_latching, "latching")
    return spells | _IN_A_BAY
