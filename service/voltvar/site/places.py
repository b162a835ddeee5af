"""Where each meter stands in the OpenDSS circuit. The simulator and the supervisor must agree on this.

A meter of one phase reads across its element's two conductors, or to ground where there is only one. A meter
of more phases reads each to ground; its one voltage is their mean, times the root of 3 if there are three.
"""

from dataclasses import dataclass

from voltvar.site.devices import Capacitor, Generator, Meter, Metered, Switch, TapChanger


@dataclass(frozen=True)
class Place:
    """A terminal of an element, or else some nodes of a bus (by default all of its phases)."""

    element: str | None = None
    terminal: int = 1
    sign: int = 1
    """1 if power counts as positive into the element, -1 if out of it."""
    bus: str | None = None
    nodes: tuple[int, ...] = ()


def element_of(spec: Metered) -> str | None:
    """The full lower-case name of a device's element. Its class may be left out of the site file."""
    name: str | None = getattr(spec, "element", None)
    if name is None or "." in name:
        return name and name.lower()
    if isinstance(spec, Generator):
        return f"{'pvsystem' if spec.kind == 'pv' else 'generator'}.{name.lower()}"
    kind = {TapChanger: "transformer", Capacitor: "capacitor", Switch: "line"}.get(type(spec), "line")
    return f"{kind}.{name.lower()}"


def place_of(spec: Metered) -> Place | None:
    if isinstance(spec, Meter) and spec.bus:
        return Place(bus=spec.bus.lower(), nodes=spec.nodes)
    if (element := element_of(spec)) is None:
        return None
    if isinstance(spec, TapChanger):
        return Place(element, spec.metered_winding, -1)
    gives = element.startswith(("vsource.", "generator.", "pvsystem.", "storage."))
    return Place(element, spec.terminal if isinstance(spec, Meter) else 1, -1 if gives else 1)
