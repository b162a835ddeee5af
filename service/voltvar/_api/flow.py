"""One power flow of a case or a circuit."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from voltvar._api.result import Result, Table
from voltvar.errors import InputError
from voltvar.grid.day import at_load_levels
from voltvar.grid.flow import PowerFlow, Solution
from voltvar.grid.network import Network, OperatingPoint, index_of
from voltvar.grid.positions import parse_positions
from voltvar.grid.read import read_network
from voltvar.reports import plan_flow
from voltvar.tables.write import write_csv


@dataclass(frozen=True)
class FlowResult(Result):
    loss_kw: float
    voltages_pu: dict[str, float] = field(repr=False)
    """To ground, by OpenDSS's node names, such as `bus.1`."""
    _solution: Solution = field(repr=False)

    def describe(self) -> Iterator[Table]:
        yield from plan_flow.tables(self._solution, dict(self._figures))

    def write_csv(self, path: str | Path) -> None:
        """Write every node's voltage."""
        write_csv(Path(path), plan_flow.NODE_HEADER, plan_flow.node_rows(self._solution))


def flow(
    source: str | Path | Network,
    *,
    load_pct: float = 100.0,
    positions: Sequence[str] = (),
    generators: Sequence[str] = (),
    trip: bool = False,
) -> FlowResult:
    """Solve a three-phase power flow. A circuit's devices stand where its own snapshot leaves them.

    Args:
        source: A circuit's master file, a case folder, or what `load_circuit` returned.
        load_pct: The load, in percent of nominal.
        positions: Devices to move, such as `"reg1=4"` or `"sw2=open"`.
        generators: Outputs in kW and kvar, such as `"dg1=750,120"`.
        trip: Disconnect every generator.

    Returns:
        The losses and every node's voltage.

    Raises:
        InputError: The file or an argument is wrong.
        NoSolutionError: The power flow does not converge.
    """
    if not 0 <= load_pct <= 10_000:
        raise InputError(f"must be from 0 to 10000, not {load_pct:g}", place="--load")
    if trip and generators:
        raise InputError("--trip disconnects every generator, so --generator cannot go with it")
    network = source if isinstance(source, Network) else read_network(Path(source))
    point = at_load_levels(network, np.array([load_pct / 100])).take(0)
    point = _with_outputs(network, _with_positions(network, point, positions), generators, trip)
    as_found = load_pct == 100 and not (positions or generators or trip)
    solution = PowerFlow(network).solve(point, network.snapshot_v if as_found else None)
    figures = plan_flow.summary(solution)
    return FlowResult(
        tuple(figures["warnings"]), figures, figures["loss_kw"], figures["voltages_pu"], solution
    )


def _with_positions(network: Network, point: OperatingPoint, entries: Sequence[str]) -> OperatingPoint:
    positions = np.array([*point.taps, *point.steps, *point.closed], dtype=float)
    for place, position in parse_positions(network, "--set", entries).items():
        positions[place] = position
    taps, steps, closed = np.split(positions, np.cumsum([len(point.taps), len(point.steps)]))
    return replace(point, taps=taps, steps=steps, closed=tuple(map(bool, closed)))


def _with_outputs(
    network: Network, point: OperatingPoint, entries: Sequence[str], trip: bool
) -> OperatingPoint:
    outputs = np.array([point.generator_kw, point.generator_kvar]) * (not trip)
    for entry in entries:
        name, _, text = entry.partition("=")
        place = f"--generator {entry}"
        try:
            unit = index_of(network.generators, name.strip())
            kw, kvar = map(float, text.split(",") if "," in text else (text, "0"))
        except KeyError:
            known = ", ".join(each.name for each in network.generators[:40]) or "none"
            raise InputError(f"there is no such generator; the generators are {known}", place=place) from None
        except ValueError:
            raise InputError("give ID=KW or ID=KW,KVAR, such as dg1=750,120", place=place) from None
        if not math.hypot(kw, kvar) <= 1.001 * network.generators[unit].kva:
            raise InputError(f"that is past its {network.generators[unit].kva:g} kVA", place=place)
        outputs[:, unit] = kw, kvar
    return replace(point, generator_kw=outputs[0], generator_kvar=outputs[1])
