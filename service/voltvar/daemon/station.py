"""The controller with its journal, alarms and records. The daemon and `simulate` both drive one of these."""

import contextlib
import logging
import math
import sqlite3
from collections import Counter
from collections.abc import Container, Iterable, Mapping
from typing import Any

from voltvar.control import orders, reduction
from voltvar.control.controller import Controller
from voltvar.control.device import Device, Point
from voltvar.control.signals import Block, Command, Event, Fault, Move, Outcome, Reading, Refused, Status
from voltvar.daemon import _limit_alarms
from voltvar.daemon._trial_recorder import TrialRecorder
from voltvar.daemon.alarms import Alarms
from voltvar.daemon.clock import Clock
from voltvar.daemon.journal import Batch, Journal, JournalError
from voltvar.daemon.recorder import Recorder
from voltvar.daemon.supervision import Supervision
from voltvar.site.schema import Site
from voltvar.site.wiring import points_of
from voltvar.supervisor.messages import Request

log = logging.getLogger("voltvar")

_PRUNE_ROUND_S = 3600.0
_LONGEST_PRUNE_GAP_S = 60.0
# While the journal cannot be written, this many records of each kind wait in memory.
_BACKLOG = 10_000
_DEVICE_KEY = "device:"
_MOST_NAMED = 3


class Station:
    """Every command that its methods return is already in the journal, and must be sent or reported."""

    def __init__(self, site: Site, journal: Journal, clock: Clock) -> None:
        self.journal = journal
        self.clock = clock
        self.troubles: dict[str, str] = {}
        """Conditions of the site as a whole, by alarm code, that others set and remove."""
        self.command_outcomes: Counter[Outcome] = Counter()
        self.write_every_s = 0.0
        """How long records that are neither commands nor lock-outs may wait. A simulation can let them."""
        self.recorded: Container[str] | None = None
        """The meters whose voltages are recorded, where not all are."""
        self._written_s = clock.now_s()
        self._recorder = Recorder()
        self._trial_recorder = TrialRecorder()
        self._batch = Batch()
        self._changed: set[str | None] = set()
        self._pruned_s = clock.now_s()
        self._pruned_count = 0
        self._started_s, self._started_wall_s = clock.now_s(), clock.wall_s()
        self._absent: dict[str | None, tuple[dict[str, Any], float]] = {}
        """The state of devices that the site file has left out, for when it names them again."""
        try:
            self.controller, self.alarms = self._restore(site)
        except (LookupError, TypeError, ValueError, AttributeError):
            journal.start_afresh()
            self.controller, self.alarms = self._restore(site)
        self.supervision = Supervision(self.controller)
        if journal.set_aside:
            self._tell_of_damage()
            for device in self.controller.devices.values():
                device.lock_out("state_lost", "its tags and lock-outs were lost with a damaged journal")
        self.flush()

    @property
    def site(self) -> Site:
        return self.controller.site

    def see(self, name: str, reading: Reading | Fault) -> None:
        if (point := self.controller.points.get(name)) is None:
            self.supervision.memory.hear(name, reading)
            return
        point.observe_reading(reading)
        is_recorded = self.recorded is None or name in self.recorded
        if is_recorded and point.reading is reading and isinstance(reading, Reading):
            self._recorder.record(point, reading, self.clock.wall_s(), self._batch)

    def see_status(self, name: str, status: Status | Fault) -> None:
        self.controller.devices[name].observe_status(status, self.clock.now_s())

    def report(self, command: Command, outcome: Outcome, detail: str = "") -> None:
        if device := self.controller.devices.get(command.device):
            device.report(command, outcome, detail, self.clock.now_s())
        else:
            self.controller.context.outbox.outcomes.append((command.id, outcome))
        # Logged only now, so that a slow log never holds up a command.
        level = logging.INFO if isinstance(command.action, Move) else logging.DEBUG
        log.log(level, "%s: %s: %s", command.device, command.action, command.reason)
        if outcome is not Outcome.ACCEPTED:
            log.warning(
                "%s: command %d %s: %s", command.device, command.id, outcome.replace("_", " "), detail
            )

    def step(self, only: Iterable[str]) -> list[Command]:
        """Evaluate some points, as soon as there is news of them."""
        self.controller.step(self.clock.now_s(), [name for name in only if name in self.controller.points])
        return self._settle(always=False)

    def sweep(self) -> list[Command]:
        """Evaluate everything, bring the alarms up to date, and write what is waiting."""
        now_s, wall_s = self.clock.now_s(), self.clock.wall_s()
        controller = self.controller
        controller.keep_time(wall_s, now_s, self._unsafe_for_a_trial(now_s))
        controller.step(now_s)
        self._batch.trial_intervals += self._trial_recorder.record(controller, now_s, wall_s)
        self._recorder.record_estimate(self.supervision.latest, wall_s, self._batch)
        for name, point in self.controller.points.items():
            self.alarms.update(name, self._conditions(point, now_s), now_s, wall_s)
        self.alarms.update(None, self._site_conditions(now_s), now_s, wall_s)
        self.troubles.pop("journal_damaged", None)
        if now_s - self._written_s < self.write_every_s:
            return self._settle(always=False)
        commands, self._written_s = self._settle(always=True), now_s
        self._prune(now_s, wall_s)
        return commands

    def order(self, order: orders.Order) -> tuple[str, list[Command]]:
        """Carry out an operator's order, or raise Refused."""
        context = self.controller.context
        first_id = context.next_command_id
        try:
            summary = orders.execute(self.controller, order, self.clock.now_s())
        finally:
            commands = self._settle(always=True)
        if context.hold and context.next_command_id > first_id:
            raise Refused(context.hold.reason)
        if context.hold:
            summary += f" (a restart would undo this, since {context.hold.reason})"
        return summary, commands

    def hand_back(self) -> list[Command]:
        """Before stopping: the commands that restore each device's own settings. Nothing is decided after."""
        self.controller.hand_back(self.clock.now_s())
        return self._settle(always=True)

    def not_ready(self) -> list[str]:
        """Why it cannot regulate: no journal, or none of its tap changers, or of its devices, can act."""
        controller, now_s = self.controller, self.clock.now_s()
        reasons = [controller.context.hold.reason] if controller.context.hold else []
        devices: Mapping[str, Device] = controller.tap_changers or controller.devices
        idle = {name: device.why_idle(now_s) for name, device in devices.items()}
        if idle and all(idle.values()):
            causes = "; ".join(f"{name}: {why}" for name, why in list(idle.items())[:_MOST_NAMED])
            unseen = not any(d.fresh_status(now_s) and d.fresh_reading(now_s) for d in devices.values())
            what = "has both a fresh reading and a known position" if unseen else "can regulate"
            reasons.append(f"no device {what} ({causes})")
        return reasons

    def supervisor_request(self, *, picture: bool = False) -> Request | None:
        if self.controller.context.hold:
            return None
        clock = self.clock
        if self.write_every_s and self.supervision.will_read_records(clock.now_s()):
            self.flush()
        try:
            return self.supervision.request(
                clock.now_s(), clock.wall_s(), self.journal.reader, picture=picture
            )
        except sqlite3.Error as error:
            self._fail(self.journal.explain(error), [])
            return None

    def why_not_reconfigure(self, site: Site) -> str | None:
        """A new site file must not cut us off from a device whose own setting we have yet to put back."""
        specs = {spec.id: spec for spec in site.stepped()} if site.mode != "advisory" else {}
        for name, device in self.controller.devices.items():
            if not device.owes_a_hand_back:
                continue
            if name not in specs or points_of(site, specs[name]) != points_of(self.site, device.spec):
                return (
                    f"would leave {name} with a setting of ours in its own regulator; "
                    "first put the site in advisory from the console, which restores it"
                )
        return None

    def reconfigure(self, site: Site) -> None:
        self.flush()
        controller, now_s = self.controller, self.clock.now_s()
        self._absent |= {name: (controller.save(name, now_s), now_s) for name in controller.devices}
        before = dict(controller.devices)
        controller.reconfigure(site)
        staying = {name for name, device in controller.devices.items() if before.get(name) is device}
        present = {name: self._absent.pop(name) for name in controller.devices if name in self._absent}
        controller.restore({name: state for name, state in present.items() if name not in staying}, now_s)
        self.alarms.keep_only(set(self.controller.points))

    def note(self, event: Event) -> None:
        self._batch.events.append((self.clock.wall_s(), event))
        level = logging.WARNING if event.kind in ("alarm", "lockout") else logging.INFO
        log.log(level, "%s%s", f"{event.device}: " if event.device else "", event.text)

    def flush(self) -> None:
        """Write what is waiting. No command may be."""
        self._settle(always=True)

    def _conditions(self, point: Point, now_s: float) -> dict[str, str]:
        found = point.conditions()
        found.pop("journal_failed", None)
        if told := _limit_alarms.metered(point, now_s):
            found["voltage_out_of_limits"] = told
        if "broker_lost" in self.troubles:
            # One cause gives one alarm.
            found.pop("stale_reading", None)
        return found

    def _unsafe_for_a_trial(self, now_s: float) -> str | None:
        if not (self.controller.context.baseline and self.site.trials):
            return None
        (low_pct, high_pct), margin_pct = self.site.voltage_limits_pct, self.site.trials.give_way_beyond_pct
        estimate = self.supervision.trusted_estimate(now_s)
        points = self.controller.on_the_feeder
        return _limit_alarms.far_outside(
            points, estimate, (low_pct - margin_pct, high_pct + margin_pct), now_s
        )

    def _site_conditions(self, now_s: float) -> dict[str, str]:
        context = self.controller.context
        found = self.troubles | self.supervision.conditions(now_s)
        if context.hold:
            found["journal_failed"] = context.hold.reason
        estimate = self.supervision.trusted_estimate(now_s)
        self.controller.estimated_lowest_pct = estimate.lowest_pct if estimate else None
        if estimate and (told := _limit_alarms.estimated(estimate, self.site.voltage_limits_pct)):
            found["customers_out_of_limits"] = told
        return found | reduction.conditions(self.controller, now_s)

    def _collect(self) -> list[Command]:
        outbox = self.controller.drain()
        for event in outbox.events:
            self.note(event)
        self._batch.outcomes += outbox.outcomes
        self.command_outcomes.update(outcome for _, outcome in outbox.outcomes)
        self._changed |= outbox.changed
        return outbox.commands

    def _settle(self, *, always: bool) -> list[Command]:
        if not (always or self.controller.context.outbox):
            return []
        # A lock-out does not wait for the next sweep, where a crash could lose it.
        locks = any(event.kind == "lockout" for event in self.controller.context.outbox.events)
        commands = self._collect()
        if not (always or commands or locks):
            return []
        try:
            self._write(commands)
        except JournalError as error:
            self._fail(error, commands)
            return []
        self.controller.context.hold = None
        return commands

    def _write(self, commands: list[Command]) -> None:
        now_s, wall_s, batch = self.clock.now_s(), self.clock.wall_s(), self._batch
        batch.commands = [(wall_s, command) for command in commands]
        for name in self._changed:
            if name is None or name in self.controller.devices:
                key = "site" if name is None else _DEVICE_KEY + name
                batch.states[key] = (wall_s, self.controller.save(name, now_s))
        if self.alarms.changed:
            batch.states["alarms"] = (wall_s, self.alarms.save())
        self.supervision.memory.hand_over(batch, wall_s)
        if batch:
            self.journal.write(batch)
        self._batch, self._changed, self.alarms.changed = Batch(), set(), False

    def _fail(self, error: JournalError, commands: list[Command]) -> None:
        """With no record there is no command. The next sweep tries the journal again."""
        self.controller.context.hold = Block("journal_failed", f"the journal cannot be written: {error}")
        self._changed.add(None)
        for command in commands:
            self.report(command, Outcome.NOT_SENT, "it could not be journalled")
        batch = self._batch
        for records in (
            batch.outcomes,
            batch.events,
            batch.minutes,
            batch.ten_minutes,
            batch.extremes,
            batch.trial_intervals,
        ):
            del records[:-_BACKLOG]
        if error.damaged:
            self._changed.update(self.controller.devices)
            self.alarms.changed = True
            with contextlib.suppress(JournalError):
                self.journal.start_afresh()
            if self.journal.set_aside:
                self._tell_of_damage()

    def _tell_of_damage(self) -> None:
        self.troubles["journal_damaged"] = f"the journal was damaged, and is kept as {self.journal.set_aside}"

    def _prune(self, now_s: float, wall_s: float) -> None:
        names = self.controller.points
        if now_s - self._pruned_s < min(_PRUNE_ROUND_S / len(names), _LONGEST_PRUNE_GAP_S):
            return
        self._pruned_s, self._pruned_count = now_s, self._pruned_count + 1
        # A calendar that has jumped ahead must not empty the journal.
        trusted_wall_s = min(wall_s, self._started_wall_s + now_s - self._started_s)
        name = list(names)[self._pruned_count % len(names)]
        try:
            self.journal.prune(name, trusted_wall_s, self.site.journal.retention_days)
        except JournalError as error:
            self._fail(error, [])

    def _restore(self, site: Site) -> tuple[Controller, Alarms]:
        now_s, wall_s = self._started_s, self._started_wall_s
        states = {
            None if key == "site" else key.removeprefix(_DEVICE_KEY): (saved, now_s - max(wall_s - at_s, 0.0))
            for key, (at_s, saved) in self.journal.states.items()
            if key != "alarms"
        }
        controller, alarms = Controller(site, self.journal.next_command_id), Alarms(self.note)
        controller.restore(states, now_s)
        alarms.restore(self.journal.states.get("alarms", (-math.inf, []))[1])
        alarms.keep_only(set(controller.points))
        self._absent = {
            name: each for name, each in states.items() if name and name not in controller.devices
        }
        return controller, alarms
