"""An operator's orders. They pass the same interlocks as the controller's own commands."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from voltvar.control import reduction
from voltvar.control.capacitor import CapacitorControl
from voltvar.control.controller import Controller
from voltvar.control.device import Device
from voltvar.control.generator import GeneratorControl
from voltvar.control.signals import Refused, Setpoint
from voltvar.control.take_over import TakeOver
from voltvar.control.tap_changer import TapControl
from voltvar.site.schema import Mode

Action = Literal[
    "mode", "raise", "lower", "close", "open", "setpoint", "reduce",
    "tag", "untag", "reset", "roll_back", "approve", "reject",
    "take_over", "hand_back", "pause_trial", "resume_trial",
]  # fmt: skip

_Device = TypeVar("_Device", bound=Device)


@dataclass(frozen=True)
class Order:
    """Only the fields that the action needs are read. `mode` without a device is for the whole site."""

    action: Action
    user: str
    device: str | None = None
    mode: Mode | None = None
    q_kvar: float | None = None
    p_pct: float | None = None
    stage: int | None = None
    note: str | None = None
    proposal: str | None = None


@dataclass(frozen=True)
class Preview:
    """What an order would do. A voltage is at the device's own meter, in percent of nominal."""

    summary: str
    from_position: int | None = None
    to_position: int | None = None
    from_pct: float | None = None
    to_pct: float | None = None
    will_move: tuple[tuple[str, str], ...] = ()
    """On going to auto, each device that would start to move, and how."""
    released: tuple[str, ...] = ()
    """On going to auto, every device that would no longer be held still, whether or not it moves at once."""


@dataclass(frozen=True)
class _Prepared:
    summary: str
    apply: Callable[[], None]
    details: Mapping[str, Any] = field(default_factory=dict)


def preview(controller: Controller, order: Order, now_s: float) -> Preview:
    """Say in full what an order would do, changing nothing, or raise Refused."""
    prepared = _HANDLERS[order.action](controller, order, now_s)
    return Preview(prepared.summary, **prepared.details)


def check(controller: Controller, order: Order, now_s: float) -> str:
    """Say what an order would do, changing nothing, or raise Refused."""
    return _HANDLERS[order.action](controller, order, now_s).summary


def execute(controller: Controller, order: Order, now_s: float) -> str:
    """Carry out an order, or raise Refused. Either way it is recorded with who gave it."""
    context = controller.context
    try:
        prepared = _HANDLERS[order.action](controller, order, now_s)
    except Refused as refusal:
        device = order.device if order.device in controller.devices else None
        context.tell("refusal", device, f"{order.action} refused: {refusal}", order.user)
        raise
    context.tell("order", order.device, prepared.summary, order.user)
    prepared.apply()
    context.outbox.changed.add(order.device if order.device in controller.devices else None)
    return prepared.summary


def _find(controller: Controller, order: Order, kind: type[_Device]) -> _Device:
    device = controller.devices.get(order.device or "")
    if device is None:
        raise Refused(f"there is no device {order.device}" if order.device else "name a device")
    if not isinstance(device, kind):
        raise Refused(f"{order.device} is a {device.kind.replace('_', ' ')}, which takes no {order.action}")
    return device


def _for_the_site(order: Order) -> None:
    if order.device is not None:
        raise Refused(f"{order.action} is for the whole site, and takes no device")


def _in_manual(device: Device) -> None:
    if device.mode == "advisory":
        raise Refused("the site is in advisory mode, and writes nothing")
    if device.mode != "manual":
        raise Refused(f"{device.spec.id} is in auto; put it in manual first")


def _mode(controller: Controller, order: Order, now_s: float) -> _Prepared:
    if (mode := order.mode) is None:
        raise Refused("name a mode")
    if order.device is not None:
        device = _find(controller, order, Device)
        if mode == "advisory":
            raise Refused("only the whole site can be in advisory mode")
        if mode == "auto" and controller.context.mode != "auto":
            raise Refused(f"the whole site is in {controller.context.mode}; put it in auto first")
        return _Prepared(
            f"put {order.device} in {mode}",
            lambda: setattr(device, "manual", mode == "manual"),
            _on_release([device] if mode == "auto" else [], now_s),
        )
    if controller.site.mode == "advisory" and mode != "advisory":
        raise Refused("the site file says advisory; only a change to that file lets the daemon write")
    # A device that shows manual only because the site is in manual goes to auto with it.
    freed = [each for each in controller.devices.values() if mode == "auto" and not each.manual]
    return _Prepared(
        f"put the site in {mode}",
        lambda: setattr(controller.context, "mode", mode),
        _on_release(freed, now_s),
    )


def _on_release(devices: Iterable[Device], now_s: float) -> dict[str, Any]:
    released = [device for device in devices if device.mode != "auto"]
    moves = ((device.spec.id, device.next_move(now_s)) for device in released)
    return {
        "released": tuple(device.spec.id for device in released),
        "will_move": tuple((name, move) for name, move in moves if move),
    }


def _move(controller: Controller, order: Order, now_s: float) -> _Prepared:
    is_tap = order.action in ("raise", "lower")
    device = _find(controller, order, TapControl) if is_tap else _find(controller, order, CapacitorControl)
    direction = 1 if order.action in ("raise", "close") else -1
    _in_manual(device)
    if obstacle := device.obstacle(direction, now_s):
        raise Refused(f"{order.device} cannot {order.action}: {obstacle}")
    summary = f"{order.action} {order.device} by one {'step' if is_tap else 'module'}"
    assert device.position is not None
    details = {
        "from_position": device.position,
        "to_position": device.position + direction * device.sign,
        "from_pct": device.reading and device.reading.v_pct,
        "to_pct": device.expected_pct(direction),
    }
    return _Prepared(
        summary, lambda: device.start(direction, "an operator's order", now_s, order.user), details
    )


def _setpoint(controller: Controller, order: Order, now_s: float) -> _Prepared:
    device = _find(controller, order, GeneratorControl)
    _in_manual(device)
    if order.q_kvar is None or (order.p_pct is None and device.spec.kind != "pv"):
        raise Refused("give q_kvar, and for a dispatchable generator p_pct too")
    wanted = Setpoint(order.q_kvar, 100.0 if order.p_pct is None else order.p_pct)
    if obstacle := device.obstacle(wanted, now_s):
        raise Refused(f"{order.device} cannot take that setpoint: {obstacle}")

    def apply() -> None:
        device.held = wanted
        device.send(wanted, "an operator's order", now_s, order.user)

    return _Prepared(f"{wanted} on {order.device}", apply)


def _reduce(controller: Controller, order: Order, now_s: float) -> _Prepared:
    _for_the_site(order)
    stages_pct, stage = controller.site.voltage_reduction_pct, order.stage
    if stage is None or not 0 <= stage <= len(stages_pct):
        raise Refused(f"the stage must be from 0 (none) to {len(stages_pct)}")

    summary = "end the voltage reduction"
    if stage:
        by_pct = stages_pct[stage - 1]
        summary = f"reduce the voltage by {by_pct:g}%{reduction.forecast(controller, by_pct, now_s)}"
    return _Prepared(summary, lambda: controller.reduce(stage))


def _tag(controller: Controller, order: Order, now_s: float) -> _Prepared:
    device = _find(controller, order, Device)
    if device.tag is not None:
        raise Refused(f"{order.device} is already tagged out: {device.tag}")
    if not order.note:
        raise Refused("a tag needs a note that says why")
    tag = f"{order.note} ({order.user})"
    return _Prepared(f"tag out {order.device}: {order.note}", lambda: setattr(device, "tag", tag))


def _untag(controller: Controller, order: Order, now_s: float) -> _Prepared:
    device = _find(controller, order, Device)
    if device.tag is None:
        raise Refused(f"{order.device} has no tag")
    return _Prepared(
        f"remove the tag from {order.device}: {device.tag}", lambda: setattr(device, "tag", None)
    )


def _reset(controller: Controller, order: Order, now_s: float) -> _Prepared:
    device = _find(controller, order, Device)
    if device.lockout is None:
        raise Refused(f"{order.device} is not locked out")
    return _Prepared(f"reset {order.device}, {device.lockout.reason}", device.reset)


def _roll_back(controller: Controller, order: Order, now_s: float) -> _Prepared:
    device = _find(controller, order, TapControl)
    if device.adopted is None:
        raise Refused(f"{order.device} already runs on the site file's settings")
    summary = f"return {order.device} to the site file's settings"
    return _Prepared(summary, lambda: setattr(device, "adopted", None))


def _switch_regulator(controller: Controller, order: Order, now_s: float) -> _Prepared:
    device, take_over = _find(controller, order, Device), order.action == "take_over"
    if not isinstance(device, TakeOver):
        how = "put it in auto or manual instead" if device.spec.by_band_centre else "it has no auto point"
        raise Refused(f"{order.device} cannot be taken over or handed back: {how}")
    if obstacle := device.switching_obstacle(now_s, take_over=take_over):
        raise Refused(f"{order.device} cannot be {'taken over' if take_over else 'handed back'}: {obstacle}")
    summary = f"take {order.device} over from" if take_over else f"hand {order.device} back to"
    return _Prepared(
        f"{summary} its own regulator", lambda: device.order_switch(now_s, order.user, take_over=take_over)
    )


def _trial(controller: Controller, order: Order, now_s: float) -> _Prepared:
    _for_the_site(order)
    trial, pause = controller.trial, order.action == "pause_trial"
    if controller.site.trials is None:
        raise Refused("the site file schedules no trial")
    if pause == (trial.paused_by is not None):
        raise Refused(f"the trial is {'already' if pause else 'not'} paused")
    summary = "pause the trial, and run the optimiser meanwhile" if pause else "resume the trial"
    return _Prepared(summary, lambda: setattr(trial, "paused_by", order.user if pause else None))


def _decide(controller: Controller, order: Order, now_s: float) -> _Prepared:
    _for_the_site(order)
    proposal = controller.proposals.get(order.proposal or "")
    if proposal is None or now_s >= proposal.expires_s:
        raise Refused("that proposal has expired or was already decided")
    if order.action == "reject":
        return _Prepared(f"reject: {proposal.summary}", lambda: controller.reject(proposal.id, now_s))
    if obstacle := controller.obstacle(proposal, now_s):
        raise Refused(obstacle)
    return _Prepared(
        f"approve: {proposal.summary}", lambda: controller.carry_out(proposal, now_s, order.user)
    )


_HANDLERS: dict[Action, Callable[[Controller, Order, float], _Prepared]] = {
    "mode": _mode,
    "raise": _move,
    "lower": _move,
    "close": _move,
    "open": _move,
    "setpoint": _setpoint,
    "reduce": _reduce,
    "tag": _tag,
    "untag": _untag,
    "reset": _reset,
    "roll_back": _roll_back,
    "approve": _decide,
    "reject": _decide,
    "take_over": _switch_regulator,
    "hand_back": _switch_regulator,
    "pause_trial": _trial,
    "resume_trial": _trial,
}
