"""The site's present state as JSON-ready data in brief, for MQTT."""

from dataclasses import asdict
from typing import Any

from voltvar.control.device import Point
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
        "trial": controller.trial.status and asdict(controller.trial.status),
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
    return point.summary(now_s)
