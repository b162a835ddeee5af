"""An allocation as JSON, and as the text that the terminal and the report both show."""

from typing import Any

from voltvar.studies.allocation.methods import Allocation
from voltvar.studies.allocation.problem import AllocatedFlow, AllocationProblem

_NOTHING_PU = 1e-7


def added_pu(problem: AllocationProblem, allocation: Allocation) -> dict[str, float]:
    """Return the candidates that get anything. A reactor is negative."""
    pairs = zip(problem.candidates, allocation.after.q_pu.tolist(), strict=True)
    return {bus: q_pu for bus, q_pu in pairs if abs(q_pu) > _NOTHING_PU}


def as_json(problem: AllocationProblem, allocation: Allocation, bank_pu: float | None) -> dict[str, Any]:
    to_ground = len(problem.nodes) - problem.across
    across_pu = allocation.after.voltages_pu[to_ground:].tolist()

    def by_node(point: AllocatedFlow) -> dict[str, float]:
        return dict(zip(problem.nodes[:to_ground], point.voltages_pu.tolist(), strict=False))

    added, base_kvar = added_pu(problem, allocation), problem.base_kvar
    return {
        "total_pu": allocation.total_pu,
        "q_pu": dict.fromkeys(problem.candidates, 0.0) | added,
        "voltages_pu": by_node(allocation.after),
        "across_pu": dict(zip(problem.nodes[to_ground:], across_pu, strict=True)),
        "voltages_before_pu": allocation.before and by_node(allocation.before),
        "limits_pu": problem.limits_pu,
        "rounds": len(allocation.totals_pu),
        "q_kvar": base_kvar and {bus: q_pu * base_kvar for bus, q_pu in added.items()},
        "banks": bank_pu and {bus: round(q_pu / bank_pu) for bus, q_pu in added.items()},
    }


def headline(problem: AllocationProblem, allocation: Allocation) -> str:
    def span(point: AllocatedFlow) -> str:
        voltages = point.voltages_pu[problem.watched]
        return f"{voltages.min():.4f} to {voltages.max():.4f} pu"

    (low, high), count = problem.limits_pu, len(added_pu(problem, allocation))
    if not count:
        return f"Nothing needs to be added: every voltage is within {low:g} to {high:g} pu."
    kvar = f" ({allocation.total_pu * problem.base_kvar:,.0f} kvar)" if problem.base_kvar else ""
    before = f"are {span(allocation.before)}" if allocation.before else "have no power flow solution"
    return (
        f"Add {allocation.total_pu:.4f} pu{kvar} at {count} {'bus' if count == 1 else 'buses'}. "
        f"The voltages {before} without it, and a power flow gives {span(allocation.after)} with it."
    )


def table(
    problem: AllocationProblem, allocation: Allocation, bank_pu: float | None
) -> tuple[list[str], list[list[str]]]:
    columns = [
        ("Added, pu", 1.0, ".4f"),
        ("Added, kvar", problem.base_kvar, ",.0f"),
        ("Banks", bank_pu and 1 / bank_pu, ".0f"),
    ]
    shown = [(name, scale, style) for name, scale, style in columns if scale]
    rows = [
        [
            bus,
            "capacitor" if q_pu > 0 else "reactor",
            *(format(abs(q_pu) * scale, style) for _, scale, style in shown),
        ]
        for bus, q_pu in added_pu(problem, allocation).items()
    ]
    return ["Bus", "Kind", *(name for name, _, _ in shown)], rows
