"""Where a device's measurements are found in MQTT."""

from dataclasses import dataclass
from typing import Literal, Self

from pydantic import model_validator

from voltvar.site.base import Section, Topic

_TO_OUR_UNIT = {
    "V": 1e-3, "kV": 1.0, "A": 1.0, "kA": 1e3,
    "W": 1e-3, "kW": 1.0, "MW": 1e3, "var": 1e-3, "kvar": 1.0, "Mvar": 1e3,
}  # fmt: skip

# A quantity's key in the site file, and its name in our units, which is also its default JSON path.
_QUANTITIES = {
    "voltage": "v_kv",
    "current": "i_a",
    "active_power": "p_kw",
    "reactive_power": "q_kvar",
    "phase_voltages": "v_phases_kv",
    "phase_active_powers": "p_phases_kw",
    "phase_reactive_powers": "q_phases_kvar",
}


class Quantity(Section):
    """With a `topic` of its own and no `path`, the message is the bare number."""

    topic: Topic | None = None
    path: str | None = None
    scale: float = 1.0
    unit: str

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


def split_path(path: str | None) -> tuple[str, ...]:
    """Turn `a.b[0]` or `$.a.b.0` into its keys."""
    plain = (path or "").removeprefix("$").replace("[", ".").replace("]", "")
    return tuple(key for key in plain.split(".") if key)


class Measurements(Section):
    """A quantity set to null is not read."""

    topic: Topic | None = None
    time_path: str | None = "time"
    voltage: Voltage = Voltage()
    current: Current | None = Current()
    active_power: ActivePower | None = ActivePower()
    reactive_power: ReactivePower | None = ReactivePower()
    phase_voltages: Voltage | None = Voltage()
    phase_active_powers: ActivePower | None = ActivePower()
    phase_reactive_powers: ReactivePower | None = ReactivePower()

    @model_validator(mode="after")
    def _has_topics(self) -> Self:
        for key in _QUANTITIES:
            quantity = getattr(self, key)
            wanted = quantity is not None and (key == "voltage" or key in self.model_fields_set)
            if wanted and not (self.topic or quantity.topic):
                raise ValueError(f"give a topic, here or under {key}")
        return self

    def sources(self) -> tuple[Source, ...]:
        found = []
        for key, name in _QUANTITIES.items():
            quantity: Quantity | None = getattr(self, key)
            if quantity is None or (topic := quantity.topic or self.topic) is None:
                continue
            path = quantity.path if quantity.topic or quantity.path is not None else name
            found.append(Source(name, topic, split_path(path), quantity.scale * _TO_OUR_UNIT[quantity.unit]))
        return tuple(found)
