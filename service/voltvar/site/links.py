"""The protocols that a site file can name: each one's link, and each one's points."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, TypeAdapter

from voltvar.site.address import Address, LinkSettings
from voltvar.site.dnp3 import Dnp3Link, Dnp3Point
from voltvar.site.iec104 import Iec104Link, Iec104Point
from voltvar.site.measurements import MqttPoint
from voltvar.site.modbus import ModbusLink, ModbusPoint, SunSpecPoint


@dataclass(frozen=True)
class Form:
    """How a protocol is written in the site file. A point is known by a key that only its protocol has."""

    link: type[LinkSettings] | None
    point: type[Address]
    point_keys: tuple[str, ...]


FORMS = {
    "modbus": Form(ModbusLink, ModbusPoint, ("table", "address")),
    "dnp3": Form(Dnp3Link, Dnp3Point, ("index",)),
    "iec104": Form(Iec104Link, Iec104Point, ("ioa",)),
    "mqtt": Form(None, MqttPoint, ("topic",)),
}
_SUNSPEC = TypeAdapter(dict[str, SunSpecPoint])


def protocol_of(address: Address) -> str:
    return next((name for name, form in FORMS.items() if isinstance(address, form.point)), "modbus")


def _link(data: Any) -> Any:
    if isinstance(data, LinkSettings):
        return data
    named = {name: form.link for name, form in FORMS.items() if form.link}
    protocol = data.get("protocol") if isinstance(data, dict) else None
    if not isinstance(protocol, str) or protocol not in named:
        raise ValueError(f"give a protocol: {', '.join(named)}. The broker is set under `mqtt`")
    return named[protocol].model_validate(data)


def _point(data: Any) -> Any:
    if isinstance(data, Address):
        return data
    for form in FORMS.values():
        if isinstance(data, dict) and any(key in data for key in form.point_keys):
            return form.point.model_validate(data)
    keys = "; ".join(f"{' and '.join(form.point_keys)} for {name}" for name, form in FORMS.items())
    raise ValueError(f"say where it is on its link: {keys}")


def with_sunspec(points: Any) -> Any:
    """The point `sunspec` stands for a whole map of registers, and so has no address."""
    if isinstance(points, dict) and "sunspec" in points:
        return points | _SUNSPEC.validate_python({"sunspec": points["sunspec"]})
    return points


AnyLink = Annotated[ModbusLink | Dnp3Link | Iec104Link, BeforeValidator(_link)]
AnyPoint = Annotated[
    ModbusPoint | SunSpecPoint | Dnp3Point | Iec104Point | MqttPoint, BeforeValidator(_point)
]
