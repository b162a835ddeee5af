"""Where each meter stands in the OpenDSS circuit. The simulator and the supervisor must agree on this.

A meter of one phase reads across its element's two conductors, or to ground where there is only one. A meter
of more phases reads each to ground; its one voltage is their mean, times the root of 3 if there are three.
With `line_to_line` it reads between them instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from voltvar.site.devices import Meter, Metered, TapChanger


@dataclass(frozen=True)
class Place:
    """A terminal of an element, or else some nodes of a bus (by default all of its phases)."""

    element: str | None = None
    terminal: int = 1
    sign: int = 1
    """1 if power counts as positive into the element, -1 if out of it."""
    bus: str | None = None
    nodes: tuple[int, ...] = ()
    line_to_line: bool = False

    def pairs(self, nodes: Sequence[int]) -> list[tuple[int, int]]:
        """The two nodes across which each voltage is read, from those of the phases. Ground is -1."""
        if not self.line_to_line or len(nodes) == 1:
            return [(node, -1) for node in nodes]
        return list(zip(nodes, (*nodes[1:], nodes[0]), strict=True))[: 1 if len(nodes) == 2 else None]


def element_of(spec: Metered) -> str | None:
    """The full lower-case name of a device's element. Its class may be left out of the site file."""
    name: str | None = getattr(spec, "element", None)
    if name is None or "." in name:
        return name and name.lower()
    return f"{spec.element_class}.{name.lower()}"


def place_of(spec: Metered) -> Place | None:
    if isinstance(spec, Meter) and spec.bus:
        return Place(bus=spec.bus.lower(), nodes=spec.nodes, line_to_line=spec.line_to_line)
    if (element := element_of(spec)) is None:
        return None
    if isinstance(spec, TapChanger):
        return Place(element, spec.metered_winding, -1, line_to_line=spec.line_to_line)
    gives = element.startswith(("vsource.", "generator.", "pvsystem.", "storage."))
    return Place(
        element,
        spec.terminal if isinstance(spec, Meter) else 1,
        -1 if gives else 1,
        line_to_line=spec.line_to_line,
    )
