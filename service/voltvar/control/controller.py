"""The fast loop for a whole site. Deterministic: it does no I/O, and time is passed in."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from voltvar.control._trust import witnesses_of
from voltvar.control.band_centre import BandCentreControl
from voltvar.control.capacitor import CapacitorControl
from voltvar.control.context import Context
from voltvar.control.device import Device, Point
from voltvar.control.generator import GeneratorControl
from voltvar.control.guidance import Plan, Proposal, Retuning
from voltvar.control.parallel import Parallel
from voltvar.control.settings import relay_settings
from voltvar.control.signals import Outbox
from voltvar.control.switching import Sequence, SwitchControl
from voltvar.control.take_over import TakenBank, TakenSwitch, TakenTap
from voltvar.control.tap_changer import TapControl
from voltvar.control.trial import Trial
from voltvar.site.devices import TapChanger
from voltvar.site.metering import feeder_meters, substation_meters
from voltvar.site.schema import Site

_Point = TypeVar("_Point", bound=Point)

# The same proposal is not put to an operator again for this long after it was rejected.
_REJECTION_LASTS_S = 4 * 3600.0
_NO_PLAN = Plan(0.0, "")


class Controller:
    """Feed `points` their readings and statuses, call `step`, then act on what `drain` returns."""

    def __init__(self, site: Site, next_command_id: int = 1) -> None:
        self.context = Context(site, site.mode, next_command_id)
        self.points: dict[str, Point] = {}
        self.plan: Plan | None = None
        self.proposals: dict[str, Proposal] = {}
        self.sequence: Sequence | None = None
        self.estimated_lowest_pct: float | None = None
        """The lowest customer's voltage, while the supervisor has an estimate that can be trusted."""
        self.trial = Trial(self.context)
        self._rejected_s: dict[str, float] = {}
        self._stopped = False
        self._build(site)

    @property
    def site(self) -> Site:
        return self.context.site

    def step(self, now_s: float, only: Iterable[str] | None = None) -> None:
        """Evaluate every point, or only those named."""
        if self._stopped:
            return
        if self.plan and now_s >= self.plan.expires_s:
            self.adopt_plan(None)
            self.context.tell("plan", None, "the plan expired; the relays run on their own settings")
        for name in self.points if only is None else only:
            self.points[name].evaluate(now_s)
        if self.proposals:
            self.proposals = {key: item for key, item in self.proposals.items() if now_s < item.expires_s}
        if sequence := self.sequence:
            before = sequence.last_switch
            if not sequence.advance(self.switches, self.context, now_s):
                self.sequence = None
            if self.sequence is None or sequence.last_switch != before:
                self.context.outbox.changed.add(None)

    def keep_time(self, wall_s: float, now_s: float, unsafe: str | None = None) -> None:
        """Take the calendar's time, for trials and time switches. `unsafe` may end a trial's off block."""
        context = self.context
        context.wall_s = wall_s
        baseline = self.trial.update(wall_s, now_s, self.tap_changers.values(), unsafe)
        if baseline != context.baseline:
            context.baseline = baseline
            if baseline and self.plan:
                for device in self.devices.values():
                    device.begin_baseline()
            self.adopt_plan(self.plan)

    def hand_back(self, now_s: float) -> None:
        """Put back what would otherwise outlast us in the devices, and decide nothing more."""
        self._stopped = True
        for device in self.devices.values():
            device.hand_back(now_s)

    def reduce(self, stage: int) -> None:
        for tap_changer in self.tap_changers.values():
            tap_changer.begin_reduction()
        self.context.reduction_stage = stage
        self.adopt_plan(self.plan)

    def lowest_customer(self, now_s: float) -> tuple[float, str] | None:
        """The lowest voltage on the feeder that is metered or estimated, and where it is."""
        readings = ((point.believed_reading(now_s), point.spec.id) for point in self.on_the_feeder)
        found = [(reading.lowest_pct, name) for reading, name in readings if reading]
        if self.estimated_lowest_pct is not None:
            found.append((self.estimated_lowest_pct, "the lowest customer, as estimated,"))
        return min(found, default=None)

    def drain(self) -> Outbox:
        outbox, self.context.outbox = self.context.outbox, Outbox()
        return outbox

    def adopt_plan(self, plan: Plan | None) -> None:
        """A voltage reduction sets plans aside, as they aim at the normal limits. So does an off block."""
        self.plan = plan = None if self.context.reduction_stage or self.context.baseline else plan
        for device in self.devices.values():
            device.take_plan(plan or _NO_PLAN)

    def propose(self, proposal: Proposal, now_s: float) -> None:
        """Carry out a proposal, or put it to the operators, as the site file says."""
        supervisor = self.site.supervisor
        if supervisor is None or now_s < self._rejected_s.get(proposal.id, now_s):
            return
        retuning = isinstance(proposal.change, Retuning)
        policy = supervisor.retuning if retuning else supervisor.switching
        automatic = policy == "auto" and self.context.mode == "auto"
        if automatic and self.context.baseline and not retuning:
            return
        if automatic and not self.obstacle(proposal, now_s):
            self.carry_out(proposal, now_s, None)
        elif policy != "off":
            if proposal.id not in self.proposals:
                self.context.tell("proposal", None, f"{proposal.summary}. {proposal.benefit}")
            self.proposals[proposal.id] = proposal

    def obstacle(self, proposal: Proposal, now_s: float) -> str | None:
        change = proposal.change
        if isinstance(change, Retuning):
            return None if change.device in self.tap_changers else f"{change.device} is no longer in the site"
        if self.context.mode == "advisory":
            return "the site is in advisory mode, and writes nothing"
        if self.sequence:
            return "another switching order is under way"
        return Sequence(change, proposal.summary, None).obstacle(self.switches, now_s)

    def carry_out(self, proposal: Proposal, now_s: float, user: str | None) -> None:
        self.proposals.pop(proposal.id, None)
        change, told = proposal.change, f"{proposal.summary}. {proposal.benefit}"
        if isinstance(change, Retuning):
            self.tap_changers[change.device].take_settings(change.settings, now_s + change.lasts_s)
            self.context.tell("settings", change.device, f"adopted: {told}", user)
        else:
            self.sequence = Sequence(change, proposal.summary, user, now_s)
            self.context.tell("switching", None, f"started: {told}", user)

    def reject(self, proposal_id: str, now_s: float) -> None:
        self.proposals.pop(proposal_id, None)
        self._rejected_s = {key: until_s for key, until_s in self._rejected_s.items() if until_s > now_s}
        self._rejected_s[proposal_id] = now_s + _REJECTION_LASTS_S

    def reconfigure(self, site: Site) -> None:
        """Take a new site file. Devices that remain keep their timers, steps in flight and state."""
        context, old = self.context, self.site
        if site.mode != old.mode:
            context.mode = site.mode
        context.site = site
        context.reduction_stage = min(context.reduction_stage, len(site.voltage_reduction_pct))
        context.outbox.changed.add(None)
        self._build(site)
        if site.supervisor is None:
            self.adopt_plan(None)
            self.proposals = {}

    def save(self, name: str | None, now_s: float) -> dict[str, Any]:
        """The lasting state of a device, or for None of the site itself."""
        if name is not None:
            return {"kind": self.devices[name].kind} | self.devices[name].save(now_s)
        return {
            "mode": self.context.mode,
            "file_mode": self.site.mode,
            "reduction_stage": self.context.reduction_stage,
            "switching_at": self.sequence.last_switch if self.sequence else None,
            "trial": self.trial.save(),
        }

    def restore(self, states: Mapping[str | None, tuple[dict[str, Any], float]], now_s: float) -> None:
        """Take back what `save` gave, each with the time of its saving on the present clock."""
        for name, (saved, saved_s) in states.items():
            if name in self.devices and saved["kind"] == self.devices[name].kind:
                self.devices[name].restore(saved, saved_s)
                self.devices[name].resume(now_s)
        if None in states:
            saved = states[None][0]
            if saved["file_mode"] == self.site.mode != "advisory":
                self.context.mode = saved["mode"]
            self.context.reduction_stage = min(saved["reduction_stage"], len(self.site.voltage_reduction_pct))
            self.trial.restore(saved.get("trial", {}))
            if switch := self.switches.get(saved["switching_at"]):
                switch.lock_out("switching_stopped", "its switching order was cut short by a restart")
        self.context.outbox.changed.add(None)

    def _build(self, site: Site) -> None:
        def keep(kind_of: Callable[[Any], type[_Point]], specs: Iterable[Any]) -> dict[str, _Point]:
            kept = {}
            for spec in specs:
                old, kind = self.points.get(spec.id), kind_of(spec)
                kept[spec.id] = point = old if type(old) is kind else kind(spec, self.context)
                point.spec = spec
            return kept

        self.tap_changers = keep(_tap_control, site.tap_changers)
        self.capacitors = keep(
            lambda spec: TakenBank if spec.reports_auto else CapacitorControl, site.capacitors
        )
        self.switches = keep(lambda spec: TakenSwitch if spec.reports_auto else SwitchControl, site.switches)
        self.generators = keep(
            lambda _: GeneratorControl, (spec for spec in site.generators if spec.commandable)
        )
        watched = keep(
            lambda _: Point, (*(spec for spec in site.generators if not spec.commandable), *site.meters)
        )
        self.devices: dict[str, Device] = {
            **self.tap_changers,
            **self.capacitors,
            **self.switches,
            **self.generators,
        }
        self.points = {**self.devices, **watched}
        self.on_the_feeder = [self.points[spec.id] for spec in feeder_meters(site)]
        self.at_the_substation = [
            self.points[name] for name in substation_meters(site) if name in self.points
        ]
        witnesses = witnesses_of(site, self.points)
        for name, device in self.devices.items():
            device.witnesses = witnesses[name]
        for bank in self.capacitors.values():
            bank.line = self.points[control.meter] if (control := bank.spec.flow_control) else None
        for tap_changer in self.tap_changers.values():
            if (settings := relay_settings(site, tap_changer.spec)) != tap_changer.site_settings:
                tap_changer.site_settings, tap_changer.adopted = settings, None
                tap_changer.touch()
            tap_changer.upstream = [self.tap_changers[name] for name in tap_changer.spec.upstream]
            tap_changer.group = None
        for spec in site.parallel:
            members = [self.tap_changers[name] for name in spec.members]
            group = Parallel(spec, members)
            for member in members:
                member.group = group


def _tap_control(spec: TapChanger) -> type[TapControl]:
    return BandCentreControl if spec.by_band_centre else TakenTap if spec.reports_auto else TapControl
