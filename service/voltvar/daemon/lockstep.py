"""A closed loop with no sockets and no waiting: the daemon's station, driven step by step."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol

from voltvar.control.signals import AutoMode, BandCentre, Command, Move, Outcome, Setpoint, Status
from voltvar.daemon.clock import Clock
from voltvar.daemon.journal import FILE_NAME, Journal
from voltvar.daemon.station import Station
from voltvar.errors import InputError
from voltvar.field.mqtt.intake import Intake
from voltvar.site.schema import Site
from voltvar.supervisor.messages import Advice, Request

_STEPS_PER_REPORT = 20
_WRITE_EVERY_S = 1800.0


class PlantPort(Protocol):
    """All that the loop can do to a plant: what the wire would carry, and no more."""

    def advance(self) -> float:
        """Take one step, and return the time in seconds since 1970."""

    def messages(self) -> Iterable[tuple[str, Any]]: ...
    def status(self, device: str) -> tuple[Any, ...]:
        """The position, whether it is busy and whether it is in local; then any more fields of a Status."""

    def move(self, device: str, step: int) -> bool:
        """Returns whether the device took the command."""

    def set_output(self, device: str, q_kvar: float, p_pct: float) -> bool: ...
    def set_band_centre(self, device: str, centre_pct: float) -> bool: ...
    def set_auto(self, device: str, on: bool) -> bool: ...
    def heartbeat(self, device: str) -> None:
        """A plant whose devices never fall back to their own control may leave this out."""


def carry_out(plant: PlantPort, command: Command) -> bool:
    """Returns whether the device took it."""
    match command.action:
        case Move(from_position, to_position):
            return plant.move(command.device, to_position - from_position)
        case Setpoint(q_kvar, p_pct):
            return plant.set_output(command.device, q_kvar, p_pct)
        case BandCentre(centre_pct):
            return plant.set_band_centre(command.device, centre_pct)
        case AutoMode(on):
            return plant.set_auto(command.device, on)


class Lockstep:
    """Simulated time waits for `advise`, so a run repeats exactly. With a `folder`, its journal is kept."""

    def __init__(
        self,
        site: Site,
        plant: PlantPort,
        advise: Callable[[Request], Advice] | None = None,
        folder: Path | None = None,
    ) -> None:
        if folder and (folder / FILE_NAME).exists():
            raise InputError("already holds a journal; a simulation needs a new one", file=folder)
        self._plant = plant
        self._advise = advise
        self._clock = Clock()
        self._intake = Intake(site, simulated=True)
        self.station = Station(site, Journal(folder, durable=False), self._clock)
        self.station.write_every_s = _WRITE_EVERY_S
        if folder is None:
            # Only the review of a relay's settings will ever read these records.
            self.station.recorded = self.station.controller.tap_changers
        stepped = site.stepped() if hasattr(plant, "heartbeat") else ()
        self._with_heartbeats = [spec.id for spec in stepped if spec.has_heartbeat]

    def step(self) -> list[Command]:
        plant, station, clock = self._plant, self.station, self._clock
        clock.follow(plant.advance())
        now_s, wall_s = clock.now_s(), clock.wall_s()
        for topic, message in plant.messages():
            for name, reading in self._intake.accept_decoded(topic, message, False, now_s, wall_s):
                station.see(name, reading)
        devices = station.controller.devices
        for name in devices:
            station.see_status(name, Status(now_s, *plant.status(name)))
        commands = self._send(station.sweep())
        if self._advise and (request := station.supervisor_request()):
            station.supervision.take(self._advise(request), now_s)
            eager = [name for name, each in devices.items() if each.acts_on_a_plan_at_once]
            commands += self._send(station.step(eager))
        for name in self._with_heartbeats:
            if devices[name].wants_heartbeat(now_s):
                plant.heartbeat(name)
        return commands

    def troubles(self) -> list[str]:
        """What kept the controller from doing its best, for a reader who sees only the day's totals."""
        self.station.flush()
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

    def close(self) -> None:
        """Write what is waiting, and let go of the journal."""
        self.station.flush()
        self.station.journal.close()

    def _send(self, commands: list[Command]) -> list[Command]:
        for command in commands:
            self.station.report(
                command, Outcome.ACCEPTED if carry_out(self._plant, command) else Outcome.REFUSED
            )
        return commands

    def run(self, steps: int, progress: Callable[[float], None] = lambda _: None) -> None:
        for done in range(1, steps + 1):
            self.step()
            if done % _STEPS_PER_REPORT == 0:
                progress(done / steps)
        self.station.flush()
