"""What every device that takes commands has, whatever it does in the circuit."""

from abc import ABC, abstractmethod
from typing import Any

from voltvar.errors import InputError
from voltvar.site.places import element_of
from voltvar_sim.engine import Engine


class Equipment(ABC):
    def __init__(self, spec: Any, engine: Engine, kinds: tuple[str, ...]) -> None:
        self.element = element_of(spec) or ""
        if not self.element:
            raise InputError(f"the site file gives {spec.id} no element of this circuit", file=engine.path)
        engine.select(self.element, spec.id, kinds)
        self.name = self.element.partition(".")[2]
        self.local = False
        self.overloaded = False
        """It answers every request by saying that it is busy."""
        self.round_trip_s = 0.0
        """How long it takes, in real time, over each request."""
        self._engine = engine

    @abstractmethod
    def shown(self, point: str) -> float | None:
        """The value of one of its points that no meter gives."""

    @abstractmethod
    def take(self, point: str, value: float) -> bool:
        """Write one of its points. Returns whether the write was taken."""
