"""What the model has and the site does not hear from: devices under their own controls, storage, generators.

Each becomes one more unknown of the state estimate, with a prior and with bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from voltvar.grid.flow import PowerFlow, Variables
from voltvar.grid.network import GROUND, Floats, OperatingPoint
from voltvar.supervisor._measurements import Voltmeters
from voltvar.supervisor.messages import Request
from voltvar.supervisor.site_model import SiteModel

# Past this many, the smaller generators keep their last output.
_MOST_GENERATORS = 20
_USUAL_SUN = 0.25


@dataclass(frozen=True, eq=False)
class Unobserved:
    """Arrays run over the unknowns. `directions` turns them into the controls of `Variables`."""

    directions: Floats
    usual: Floats
    sigma: Floats
    least: Floats
    most: Floats
    held: Voltmeters
    """The voltages that regulators outside the site hold, each per unit of what it is in the model."""

    def placed(self, known: OperatingPoint, unknowns: Floats) -> OperatingPoint:
        if not len(unknowns):
            return known
        values = np.where(self.directions.any(axis=1), self.directions @ unknowns, controls_of(known))
        ends = np.cumsum([len(known.taps), len(known.steps), len(known.generator_kw)])
        taps, steps, kw, kvar = np.split(values, ends)
        return replace(known, taps=taps, steps=steps, generator_kw=kw, generator_kvar=kvar)


def controls_of(point: OperatingPoint) -> Floats:
    return np.concatenate([point.taps, point.steps, point.generator_kw, point.generator_kvar])


class Observer:
    """Reads positions and outputs from a request."""

    def __init__(self, model: SiteModel, flow: PowerFlow) -> None:
        self._flow = flow
        self._model, network = model, model.network
        self._solar = np.array([each.kind == "pvsystem" for each in network.generators], dtype=bool)
        self._rated_kw = np.array([each.rated_kw for each in network.generators])
        self._silent: tuple[object, Unobserved] | None = None

    def read(self, request: Request, last: OperatingPoint) -> tuple[OperatingPoint, Unobserved]:
        """A switch that is not heard from stays where it was. A tap changer or a bank is estimated."""
        model, site = self._model, self._model.site
        taps, steps, closed = last.taps.copy(), last.steps.copy(), np.array(last.closed)
        placed: list[str] = []
        for specs, values in ((site.tap_changers, taps), (site.capacitors, steps), (site.switches, closed)):
            for spec in specs:
                if (position := request.standings[spec.id].position) is not None:
                    values[model.index[spec.id]] = model.model_position(spec, position)
                    placed.append(spec.id)
        kw, kvar = last.generator_kw.copy(), last.generator_kvar.copy()
        heard = np.zeros(len(kw), dtype=bool)
        for unit in site.generators:
            reading, index = request.readings.get(unit.id), model.index[unit.id]
            if reading and reading.p_kw is not None:
                kw[index], kvar[index], heard[index] = reading.p_kw, reading.q_kvar or 0.0, True
        if not heard.all() and (rated_kw := self._rated_kw[self._solar & heard].sum()):
            # PV that is not heard from is taken to have the same sun as the rest.
            others = self._solar & ~heard
            kw[others] = self._rated_kw[others] * kw[self._solar & heard].sum() / rated_kw
            heard |= others
        if self._silent is None or self._silent[0] != (heard.tobytes(), placed):
            unobserved = self._unobserved(np.flatnonzero(~heard).tolist(), placed, last)
            self._silent = ((heard.tobytes(), placed), unobserved)
        layout = tuple(bool(each) for each in closed)
        known = replace(last, taps=taps, steps=steps, closed=layout, generator_kw=kw, generator_kvar=kvar)
        return known, self._silent[1]

    def _unobserved(self, silent: list[int], placed: list[str], last: OperatingPoint) -> Unobserved:
        model, network = self._model, self._model.network
        variables, start = Variables.of(network), network.start
        columns: list[tuple[dict[int, float], float, float, float]] = []
        ours = {model.index[spec.id]: spec.id for spec in model.site.tap_changers}
        regulators = [n for n, each in enumerate(network.regulators) if n not in ours and not each.locked]
        for number in (*regulators, *(n for n, name in ours.items() if name not in placed)):
            each = network.regulators[number]
            columns.append(
                ({variables.taps.start + number: 1.0}, last.taps[number], each.min_tap, each.max_tap)
            )
        ours = {model.index[spec.id]: spec.id for spec in model.site.capacitors}
        for number, bank in enumerate(network.capacitors):
            if ours.get(number) not in placed:
                columns.append(({variables.steps.start + number: 1.0}, last.steps[number], 0, bank.steps))
        first = variables.generator_kw.start
        if solar := {
            first + n: float(self._rated_kw[n]) for n in silent if self._solar[n] and self._rated_kw[n]
        }:
            columns.append((solar, _USUAL_SUN, 0.0, 1.0))
        others = sorted(
            (n for n in silent if not self._solar[n] and self._rated_kw[n] > 0),
            key=lambda n: -self._rated_kw[n],
        )
        for number in others[:_MOST_GENERATORS]:
            stores, rated_kw = network.generators[number].kind == "storage", float(self._rated_kw[number])
            usual = 0.0 if stores else start.generator_kw[number] / rated_kw
            columns.append(({first + number: rated_kw}, usual, -1.0 * stores, max(usual, 1.0)))
        directions = np.zeros((variables.controls.stop, len(columns)))
        for column, (entries, *_) in enumerate(columns):
            directions[list(entries), column] = list(entries.values())
        usual, least, most = np.array([each[1:] for each in columns], dtype=float).reshape(-1, 3).T
        return Unobserved(directions, usual, (most - least) / 2, least, most, self._held(regulators))

    def _held(self, regulators: list[int]) -> Voltmeters:
        network = self._model.network
        ends = np.zeros((2, len(regulators)), dtype=np.intp)
        for column, number in enumerate(regulators):
            branch = network.branches[network.regulators[number].branch]
            nodes = branch.nodes[-1]
            ends[:, column] = nodes[0], nodes[1] if branch.phases == 1 else GROUND
        volts = Voltmeters(ends[0], ends[1], np.ones(len(regulators)))
        if not regulators:
            return volts
        return Voltmeters(
            ends[0], ends[1], np.maximum(volts.modelled_pu(self._flow.solve(network.start)), 1.0)
        )
