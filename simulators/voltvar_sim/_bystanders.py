"""The taps and banks that the site leaves to the circuit's own controls."""

from collections.abc import Collection, Iterator

from voltvar_sim.engine import Engine
from voltvar_sim.stepped import Action


class Bystanders:
    """Notes their moves, so that a record of the actions replays with every control off."""

    def __init__(self, engine: Engine, commanded: Collection[str]) -> None:
        self._engine = engine
        dss = engine.dss
        self._windings = [
            each for each in engine.regulated_windings() if f"transformer.{each[0]}" not in commanded
        ]
        banks = [dss.Capacitors.Name() for _ in dss.Capacitors]
        self._banks = [name for name in banks if f"capacitor.{name}" not in commanded]
        self._settings = list(self._read())

    def moves(self) -> list[Action]:
        """What changed in the step that was just solved."""
        before, self._settings = self._settings, list(self._read())
        time_s = self._engine.elapsed_s - self._engine.step_s / 2
        return [Action(time_s, *now) for now, then in zip(self._settings, before, strict=True) if now != then]

    def _read(self) -> Iterator[tuple[str, str, float]]:
        dss = self._engine.dss
        for name, winding in self._windings:
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            yield f"Transformer.{name}", "tap", round(dss.Transformers.Tap(), 9)
        for name in self._banks:
            dss.Capacitors.Name(name)
            yield f"Capacitor.{name}", "steps", sum(dss.Capacitors.States())
