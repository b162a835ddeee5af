"""A closed loop with no sockets and no waiting: the daemon's station, driven step by step."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

from voltvar.control.signals import Command, Move, Outcome, Status
from voltvar.daemon.clock import Clock
from voltvar.daemon.journal import Journal
from voltvar.daemon.station import Station
from voltvar.field.mqtt.intake import Intake
from voltvar.site.schema import Site
from voltvar.supervisor.messages import Advice, Request

_STEPS_PER_REPORT = 20


class Plant(Protocol):
    """All that the loop can do to a plant: what the wire would carry, and no more."""

    def advance(self) -> float:
        """Take one step, and return the time in seconds since 1970."""

    def messages(self) -> Iterable[tuple[str, Any]]: ...
    def status(self, device: str) -> tuple[int, bool, bool]:
        """The position, whether it is busy, and whether it is in local."""

    def move(self, device: str, step: int) -> bool:
        """Returns whether the device took the command."""

    def set_output(self, device: str, q_kvar: float, p_pct: float) -> bool: ...


class Lockstep:
    """Simulated time waits for `advise`, so a run repeats exactly."""

    def __init__(self, site: Site, plant: Plant, advise: Callable[[Request], Advice] | None = None) -> None:
        self._plant = plant
        self._advise = advise
        self._clock = Clock()
        self._intake = Intake(site, simulated=True)
        self.station = Station(site, Journal(None), self._clock)

    def step(self) -> list[Command]:
        plant, station, clock = self._plant, self.station, self._clock
        clock.follow(plant.advance())
        now_s, wall_s = clock.now_s(), clock.wall_s()
        for topic, message in plant.messages():
            for name, reading in self._intake.accept_decoded(topic, message, False, now_s, wall_s):
                station.see(name, reading)
        for name in station.controller.devices:
            station.see_status(name, Status(now_s, *plant.status(name)))
        commands = self._sweep()
        if self._advise and (request := station.supervisor_request()):
            station.supervision.take(self._advise(request), now_s)
            commands += self._sweep()
        return commands

    def troubles(self) -> list[str]:
        """What kept the controller from doing its best, for a reader who sees only the day's totals."""
        supervision, devices = self.station.supervision, self.station.controller.devices
        found = [
            f"{name} ended the day {each.lockout.reason}" for name, each in devices.items() if each.lockout
        ]
        if refused := supervision.outcomes["disagreed"]:
            told = self.station.journal.reader.log(text="supervisor_disagrees raised", limit=1)
            why = told[0].text.partition(": ")[2] if told else "the model disagreed with the meters"
            found.append(
                f"the supervisor gave no plan {refused} times of {supervision.outcomes.total()}: {why}"
            )
        return found

    def _sweep(self) -> list[Command]:
        plant, station = self._plant, self.station
        commands = station.sweep()
        for command in commands:
            action = command.action
            if isinstance(action, Move):
                taken = plant.move(command.device, action.to_position - action.from_position)
            else:
                taken = plant.set_output(command.device, action.q_kvar, action.p_pct)
            station.report(command, Outcome.ACCEPTED if taken else Outcome.REFUSED)
        return commands

    def run(self, steps: int, progress: Callable[[float], None] = lambda _: None) -> None:
        for done in range(1, steps + 1):
            self.step()
            if done % _STEPS_PER_REPORT == 0:
                progress(done / steps)
