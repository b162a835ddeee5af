"""What the allocation methods know of a network: its voltages and sensitivities at a given allocation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from voltvar.errors import InputError
from voltvar.studies.allocation.meshed import Floats, Integers, MeshedNetwork, solve_meshed


@dataclass(frozen=True)
class AllocatedFlow:
    """A solved power flow with `q_pu` added at the candidates."""

    q_pu: Floats
    voltages_pu: Floats  # by node
    sensitivities: Callable[[bool], Floats]  # [node, candidate]; of the dQ/dV block alone if told so


@dataclass(frozen=True)
class AllocationProblem:
    nodes: tuple[str, ...]
    watched: Integers  # the nodes that must be within the limits
    candidates: tuple[str, ...]
    base_kvar: float | None
    solve: Callable[[Floats], AllocatedFlow | None]
    # The allocation that holds each candidate at the voltage given for its node, where that can be solved.
    holding: Callable[[Floats], Floats | None] = lambda voltages_pu: None
    limits_pu: tuple[float, float] = (0.95, 1.05)
    # [device, least and most]: further variables after the candidates, which cost next to nothing.
    device_ranges: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    across: int = 0  # how many of the last `nodes` are customers' voltages between two nodes

    @property
    def costs(self) -> Floats:
        return np.append(np.ones(len(self.candidates)), np.full(len(self.device_ranges), 1e-3))


def choose_candidates(wanted: Sequence[str], possible: Sequence[str], kind: str) -> list[int]:
    """Return the positions of the wanted buses among the possible ones, or all if none is named."""
    places = {name.casefold(): place for place, name in enumerate(possible)}
    for name in wanted:
        if name.casefold() not in places:
            raise InputError(f"the candidate {name} is not {kind}")
    return sorted({places[name.casefold()] for name in wanted} or places.values())


def meshed_problem(
    network: MeshedNetwork, candidates: Sequence[str] = (), *, q_limits: bool = False
) -> AllocationProblem:
    watched = np.flatnonzero(~network.regulated)
    chosen = watched[choose_candidates(candidates, [network.buses[bus] for bus in watched], "a PQ bus")]
    latest = [network.start_pu]

    def solve(q_pu: Floats) -> AllocatedFlow | None:
        added_pu = np.zeros(len(network.buses))
        added_pu[chosen] = q_pu
        for start_pu in latest[::-1]:
            if flow := solve_meshed(network, added_pu, q_limits=q_limits, start_pu=start_pu):
                break
        if flow is None:
            return None
        latest[1:] = [flow.voltage_pu]
        return AllocatedFlow(
            q_pu, np.abs(flow.voltage_pu), lambda block: flow.sensitivities(chosen, decoupled=block)
        )

    def holding(voltages_pu: Floats) -> Floats | None:
        held = np.isin(np.arange(len(network.buses)), chosen)
        holding_network = replace(
            network,
            regulated=network.regulated | held,
            start_pu=np.where(held, voltages_pu * np.exp(1j * np.angle(network.start_pu)), network.start_pu),
            q_min_pu=np.where(held, -np.inf, network.q_min_pu),
            q_max_pu=np.where(held, np.inf, network.q_max_pu),
        )
        flow = solve_meshed(holding_network, q_limits=q_limits)
        if flow is None:
            return None
        latest[1:] = [flow.voltage_pu]
        return (flow.injection_pu + network.load_pu - network.generation_pu).imag[chosen]

    names = tuple(network.buses[bus] for bus in chosen)
    base_kvar = None if network.base_mva is None else 1000 * network.base_mva
    return AllocationProblem(network.buses, watched, names, base_kvar, solve, holding)
