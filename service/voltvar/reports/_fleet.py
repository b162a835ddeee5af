"""A fleet's ranking in words and tables, for the terminal, the CSV file and the report."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

Feeders = Sequence[Mapping[str, Any]]

_SAVINGS = ("energy_saved_kwh", "energy_saved_pct", "money_saved")
_SCORES = ("energy_kwh", "loss_kwh", "out_of_band_kwh", "peak_kw", "tap_operations", "capacitor_operations")
_RUNS = ("stock", "voltvar")
CSV_COLUMNS = (
    "circuit",
    *_SAVINGS,
    *(f"{run}_{key}" for key in _SCORES for run in _RUNS),
    "warnings",
    "error",
)
_MOST_CAUTIONS = 20


def simulated(feeders: Feeders) -> Feeders:
    return [row for row in feeders if "error" not in row]


def names(feeders: Feeders) -> dict[str, str]:
    """Each circuit by the shortest end of its path that no other shares."""
    parts = {row["circuit"]: Path(row["circuit"]).parts for row in feeders}
    found: dict[str, str] = {}
    for length in range(max(map(len, parts.values())), 0, -1):
        counts = Counter(each[-length:] for each in parts.values())
        found |= {
            path: str(Path(*each[-length:])) for path, each in parts.items() if counts[each[-length:]] == 1
        }
    return {path: found.get(path, path) for path in parts}


def conclusion(feeders: Feeders) -> list[str]:
    ran, found = simulated(feeders), []
    if ran:
        saved_kwh, money = (sum(row[key] for row in ran) for key in ("energy_saved_kwh", "money_saved"))
        stock_kwh = sum(row["stock"]["energy_kwh"] for row in ran)
        stock, ours = (sum(_operations(row[run]) for row in ran) for run in _RUNS)
        found.append(
            f"On {len(ran):,} feeder{'s' * (len(ran) > 1)}, voltvar draws {abs(saved_kwh):,.0f} kWh "
            f"({100 * abs(saved_kwh) / (stock_kwh or 1):.2f}%) {'less' if saved_kwh >= 0 else 'more'} "
            f"than the stock controls, with {ours:,.0f} operations against {stock:,.0f}. Wear included, "
            f"that is a {'gain' if money >= 0 else 'loss'} of {abs(money):,.2f} in money."
        )
        best, losing = ran[0], sum(row["energy_saved_kwh"] < 0 for row in ran)
        if best["energy_saved_kwh"] > 0:
            found.append(
                f"It saves most on {names(feeders)[best['circuit']]}: {best['energy_saved_kwh']:,.0f} kWh "
                f"({best['energy_saved_pct']:.2f}%)." + f" It draws more on {losing:,}." * bool(losing)
            )
    if failed := len(feeders) - len(ran):
        found.append(f"{failed:,} of the {len(feeders):,} circuits could not be simulated.")
    return found


def cautions(feeders: Feeders) -> list[str]:
    """Each warning once, with the feeders that gave it. The CSV file and the JSON have every one."""
    short, given = names(feeders), dict[str, list[str]]()
    for row in feeders:
        for warning in row.get("warnings", ()):
            given.setdefault(warning, []).append(short[row["circuit"]])
    ranked = sorted(given.items(), key=lambda item: -len(item[1]))
    found = [f"{on[0] if len(on) == 1 else f'{len(on):,} feeders'}: {text}" for text, on in ranked]
    if len(found) > _MOST_CAUTIONS:
        found[_MOST_CAUTIONS:] = [
            f"{len(found) - _MOST_CAUTIONS:,} more warnings are in the CSV file and the JSON"
        ]
    return found


def tables(feeders: Feeders) -> Iterator[tuple[str, list[str], list[list[str]]]]:
    short = names(feeders)
    if ran := simulated(feeders):
        header = ["Circuit", "Saved, kWh", "Saved, %", "Money", "Operations", "Out of band, kWh"]
        rows = [
            [
                short[row["circuit"]],
                *(f"{row[key]:z,.{digits}f}" for key, digits in zip(_SAVINGS, (1, 2, 2), strict=True)),
                " → ".join(f"{_operations(row[run]):,.0f}" for run in _RUNS),
                " → ".join(f"{row[run]['out_of_band_kwh']:,.1f}" for run in _RUNS),
            ]
            for row in ran
        ]
        yield "Feeders, best saving first (stock controls → voltvar)", header, rows
    if failed := [[short[row["circuit"]], row["error"]] for row in feeders if "error" in row]:
        yield "Not simulated", ["Circuit", "Cause"], failed


def csv_rows(feeders: Feeders) -> Iterator[list[object]]:
    for row in feeders:
        scores = (row[run][key] if run in row else "" for key in _SCORES for run in _RUNS)
        notes = "; ".join(row.get("warnings", ())), row.get("error", "")
        yield [row["circuit"], *(row.get(key, "") for key in _SAVINGS), *scores, *notes]


def _operations(score: Mapping[str, float]) -> float:
    return score["tap_operations"] + score["capacitor_operations"]
