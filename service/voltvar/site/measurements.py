"""Where a device's measurements are found in MQTT."""

import re
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field, model_validator

from voltvar.site.address import Address
from voltvar.site.base import Name, Section, Topic
from voltvar.site.point_names import MEASURED, PHASES, WRITTEN

BROKER = "mqtt"
"""The name of the link to the site's broker."""

_TO_OUR_UNIT = {
    "V": 1e-3, "kV": 1.0, "A": 1.0, "kA": 1e3,
    "W": 1e-3, "kW": 1.0, "MW": 1e3, "var": 1e-3, "kvar": 1.0, "Mvar": 1e3,
}  # fmt: skip

# A quantity's key in the site file, and its name in our units, which is also its default JSON path.
_QUANTITIES = {
    **MEASURED,
    "phase_voltages": "v_phases_kv",
    "phase_active_powers": "p_phases_kw",
    "phase_reactive_powers": "q_phases_kvar",
}


_STEP = re.compile(
    r"""\[\s*(?P<key>[^\]="']+?)\s*==?\s*(?:"(?P<a>[^"]*)"|'(?P<b>[^']*)'|(?P<c>[^\]]*?))\s*\]"""
    r"""|"(?P<double>[^"]*)"|'(?P<single>[^']*)'|(?P<plain>[^.\[\]]+)"""
)


class Match(str):
    """A step of a path, `[key=value]`, that chooses the item of a list whose `key` has that value."""

    @property
    def key(self) -> str:
        return self.partition("=")[0]

    @property
    def value(self) -> str:
        return self.partition("=")[2]


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("must be a time zone such as America/Sao_Paulo") from None
    return name


class Publisher(Section):
    """How the messages on a topic are written."""

    time_path: str | None = "time"
    time_zone: Annotated[str, AfterValidator(_known_zone)] = "UTC"
    quality_path: str | None = None
    good: Annotated[tuple[bool | int | str, ...], Field(min_length=1)] = (True, "good", "ok", "valid", 192)
    hold_s: Annotated[float, Field(ge=0, le=86_400)] = 0.0
    """For a publisher that sends only what has changed: the longest that it stays silent when all is well."""
    decimal_comma: bool = False


class Quantity(Section):
    """With a `topic` of its own and no `path`, the message is the bare number."""

    topic: Topic | None = None
    path: str | None = None
    scale: float = 1.0
    unit: str
    time_path: str | None = None
    quality_path: str | None = None

    @model_validator(mode="after")
    def _has_a_scale(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale must not be 0")
        return self


class Voltage(Quantity):
    unit: Literal["kV", "V"] = "kV"


class Current(Quantity):
    unit: Literal["A", "kA"] = "A"


class ActivePower(Quantity):
    unit: Literal["kW", "W", "MW"] = "kW"


class ReactivePower(Quantity):
    unit: Literal["kvar", "var", "Mvar"] = "kvar"


@dataclass(frozen=True)
class Source:
    """One quantity's place: the value at `path` in a message on `topic`, times `factor`, is `name`."""

    name: str
    topic: str
    path: tuple[str, ...]
    factor: float
    offset: float = 0.0
    required: bool = False
    """Whether the site file gave its place, so that a message without it is a bad one."""
    time_path: tuple[str, ...] = ()
    time_required: bool = False
    quality_path: tuple[str, ...] = ()
    publisher: Publisher = field(default_factory=Publisher)


def split_path(path: str | None) -> tuple[str, ...]:
    """Turn `a.b[0]`, `$.a.b.0`, `a["b.c"]` or `tags[name=bus1].value` into its steps."""
    steps: list[str] = []
    for found in _STEP.finditer((path or "").removeprefix("$")):
        text = found[found.lastgroup or 0]
        steps.append(Match(f"{found['key']}={text}") if found["key"] else text)
    return tuple(steps)


class MqttPoint(Address, Publisher):
    """With no `path`, the message is the bare value."""

    link: Name = BROKER
    topic: Topic
    path: str | None = None

    def mistake(self, name: str) -> str | None:
        return "is written, and no command is sent by MQTT" if name in WRITTEN else None

    def source(self, name: str, factor: float) -> Source:
        return Source(
            MEASURED.get(name, name),
            self.topic,
            split_path(self.path),
            self.scale * factor,
            self.offset * factor,
            True,
            split_path(self.time_path),
            "time_path" in self.model_fields_set,
            split_path(self.quality_path),
            self,
        )


class Measurements(Publisher):
    """A quantity set to null is not read."""

    topic: Topic | None = None
    voltage: Voltage = Voltage()
    current: Current | None = Current()
    active_power: ActivePower | None = ActivePower()
    reactive_power: ReactivePower | None = ReactivePower()
    phase_voltages: Voltage | None = Voltage()
    phase_active_powers: ActivePower | None = ActivePower()
    phase_reactive_powers: ReactivePower | None = ReactivePower()
    voltage_a: Voltage | None = None
    voltage_b: Voltage | None = None
    voltage_c: Voltage | None = None
    active_power_a: ActivePower | None = None
    active_power_b: ActivePower | None = None
    active_power_c: ActivePower | None = None
    reactive_power_a: ReactivePower | None = None
    reactive_power_b: ReactivePower | None = None
    reactive_power_c: ReactivePower | None = None

    @model_validator(mode="after")
    def _has_topics(self) -> Self:
        for key in _QUANTITIES:
            quantity = getattr(self, key)
            if quantity is not None and self._is_required(key) and not (self.topic or quantity.topic):
                raise ValueError(f"give a topic, here or under {key}")
        return self

    def _is_required(self, key: str) -> bool:
        by_phase = all(getattr(self, f"voltage_{phase}") for phase in PHASES)
        return key in self.model_fields_set or (key == "voltage" and not by_phase)

    def sources(self) -> tuple[Source, ...]:
        found = []
        for key, name in _QUANTITIES.items():
            quantity: Quantity | None = getattr(self, key)
            if quantity is None or (topic := quantity.topic or self.topic) is None:
                continue
            path = quantity.path if quantity.topic or quantity.path is not None else name
            own_time = "time_path" in quantity.model_fields_set
            # The section's own paths describe its own topic, or failing that the voltage's.
            described = topic == self.topic or key == "voltage"
            found.append(
                Source(
                    name,
                    topic,
                    split_path(path),
                    quantity.scale * _TO_OUR_UNIT[quantity.unit],
                    required=self._is_required(key),
                    time_path=split_path(quantity.time_path if own_time else self.time_path),
                    time_required=own_time or (described and "time_path" in self.model_fields_set),
                    quality_path=split_path(quantity.quality_path or self.quality_path),
                    publisher=self,
                )
            )
        return tuple(found)
