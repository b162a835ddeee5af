"""The site's present state as JSON-ready data in brief, for MQTT."""

from typing import Any

from voltvar.control.capacitor import CapacitorControl
from voltvar.control.device import Device, Point
from voltvar.control.stepped import SteppedDevice
from voltvar.control.tap_changer import TapControl
from voltvar.daemon.station import Station
from voltvar.supervisor.messages import plan_lifetime_s

STATE_FORMAT = 1


def site_status(station: Station) -> dict[str, Any]:
    controller, now_s = station.controller, station.clock.now_s()
    return {
        "format": STATE_FORMAT,
        "name": station.site.name,
        "time_s": station.clock.wall_s(),
        "mode": controller.context.mode,
        "reduction_pct": controller.context.reduction_pct,
        "plan_in_force": controller.plan is not None,
        "alarms": [
            {"device": alarm.device, "code": alarm.code, "text": alarm.text, "state": alarm.state}
            for alarm in station.alarms
        ],
        "devices": {name: point_status(point, now_s) for name, point in controller.points.items()},
    }


def advice_is_fresh(station: Station) -> bool:
    """Whether the supervisor's last estimate may still be shown as the present state."""
    settings, age_s = station.site.supervisor, station.clock.now_s() - station.supervision.latest_s
    return settings is not None and age_s <= plan_lifetime_s(settings.period_s)


def point_status(point: Point, now_s: float) -> dict[str, Any]:
    reading = point.reading
    status: dict[str, Any] = {
        "kind": point.kind,
        "reason": point.reason,
        "v_pct": reading and round(reading.v_pct, 3),
        "stale": point.spec.measurements is not None and point.fresh_reading(now_s) is None,
    }
    if isinstance(point, Device):
        status["mode"] = point.mode
    if isinstance(point, SteppedDevice):
        status |= {"position": point.position, "moving": point.moving, "operations": point.operations}
    if isinstance(point, TapControl | CapacitorControl):
        status["planned_position"] = point.goal
    return status
