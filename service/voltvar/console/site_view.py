"""The whole site at one instant, as the API shows it. It shares nothing that the controller changes."""

from dataclasses import dataclass

from voltvar.console.device_views import DeviceView, device_view
from voltvar.control.guidance import Proposal, Switching
from voltvar.control.trial import TrialStatus
from voltvar.daemon.alarm_kinds import ALARM_KINDS, Priority
from voltvar.daemon.alarms import Alarm
from voltvar.daemon.service import Daemon
from voltvar.daemon.station import Station
from voltvar.daemon.status import STATE_FORMAT, advice_is_fresh
from voltvar.site.schema import Mode
from voltvar.supervisor.messages import Estimate, Outlook


@dataclass(frozen=True)
class AlarmView:
    """`resettable` if it stands for a lock-out, which the order `reset` lifts.

    `is_state` marks an operator's own tag or reduction, which asks for no acknowledgement.
    """

    device: str | None
    code: str
    text: str
    advice: str
    priority: Priority
    state: str
    since_s: float
    shelved_until_s: float | None
    resettable: bool
    is_state: bool = False
    shelved_reason: str | None = None
    shelved_by: str | None = None


@dataclass(frozen=True)
class SwitchingStep:
    device: str
    close: bool


@dataclass(frozen=True)
class ProposalView:
    id: str
    kind: str
    summary: str
    benefit: str
    steps: tuple[SwitchingStep, ...] = ()


@dataclass(frozen=True)
class SupervisorView:
    """`advised_s` changes with each estimate, and `diagram_id` only with the diagram."""

    fresh: bool
    advised_s: float | None
    plan_reason: str | None
    disagreement: str | None
    estimate: Estimate | None
    outlook: tuple[Outlook, ...]
    diagram_id: str | None
    period_s: float = 60.0


@dataclass(frozen=True)
class SiteView:
    """Times are seconds since 1970. `switching` is the switching order under way."""

    format: int
    name: str
    time_s: float
    simulated: bool
    mode: Mode
    not_ready: list[str]
    voltage_limits_pct: tuple[float, float]
    reduction_pct: float
    reduction_stage: int
    reduction_stages_pct: tuple[float, ...]
    plan_in_force: bool
    switching: str | None
    supervisor: SupervisorView | None
    proposals: list[ProposalView]
    alarms: list[AlarmView]
    devices: dict[str, DeviceView]
    switching_steps: tuple[SwitchingStep, ...] = ()
    speed: float = 1.0
    """Of a simulated plant, in times real time."""
    trial: TrialStatus | None = None


def site_view(daemon: Daemon) -> SiteView:
    station, site, controller = daemon.station, daemon.site, daemon.station.controller
    now_s = daemon.clock.now_s()
    return SiteView(
        format=STATE_FORMAT,
        name=site.name,
        time_s=daemon.clock.wall_s(),
        simulated=site.plant is not None,
        mode=controller.context.mode,
        not_ready=daemon.not_ready(),
        voltage_limits_pct=site.voltage_limits_pct,
        reduction_pct=controller.context.reduction_pct,
        reduction_stage=controller.context.reduction_stage,
        reduction_stages_pct=site.voltage_reduction_pct,
        plan_in_force=controller.plan is not None,
        switching=controller.sequence.summary if controller.sequence else None,
        supervisor=_supervisor_view(station, site.supervisor.period_s) if site.supervisor else None,
        proposals=[_proposal_view(proposal) for proposal in controller.proposals.values()],
        alarms=[_alarm_view(station, alarm) for alarm in station.alarms],
        devices={name: device_view(point, now_s) for name, point in controller.points.items()},
        switching_steps=_steps(controller.sequence.steps if controller.sequence else ()),
        trial=controller.trial.status,
        speed=site.plant.speed if site.plant else 1.0,
    )


def _steps(steps: tuple[tuple[str, bool], ...]) -> tuple[SwitchingStep, ...]:
    return tuple(SwitchingStep(*step) for step in steps)


def _proposal_view(proposal: Proposal) -> ProposalView:
    switching = proposal.change if isinstance(proposal.change, Switching) else None
    steps = _steps(switching.steps if switching else ())
    kind = "switching" if switching else "retuning"
    return ProposalView(proposal.id, kind, proposal.summary, proposal.benefit, steps)


def _alarm_view(station: Station, alarm: Alarm) -> AlarmView:
    kind, device = ALARM_KINDS[alarm.code], station.controller.devices.get(alarm.device or "")
    return AlarmView(
        alarm.device,
        alarm.code,
        alarm.text,
        kind.advice,
        kind.priority,
        alarm.state,
        alarm.since_wall_s,
        alarm.shelved_until_wall_s,
        resettable=bool(device and device.lockout and device.lockout.code == alarm.code),
        is_state=alarm.is_state,
        shelved_reason=alarm.shelved_reason,
        shelved_by=alarm.shelved_by,
    )


def _supervisor_view(station: Station, period_s: float) -> SupervisorView:
    advice, plan, clock = station.supervision.latest, station.controller.plan, station.clock
    if advice is None:
        return SupervisorView(False, None, None, None, None, (), None, period_s)
    return SupervisorView(
        advice_is_fresh(station),
        round(station.supervision.latest_s + clock.wall_s() - clock.now_s(), 1),
        plan.reason if plan else None,
        advice.disagreement,
        advice.estimate,
        advice.outlook,
        advice.picture["diagram_id"] if advice.picture else None,
        period_s,
    )
