"""Other days made from a given one: its PV moved, its weather changed, or a model of it that is wrong."""

from pathlib import Path

import numpy as np

from voltvar.grid.opendss import compile_circuit
from voltvar.grid.read import read_network
from voltvar_sim.weather import cloudy_day


def _write(path: Path, day: Path, lines: list[str]) -> Path:
    path.write_text("\n".join([f'Redirect "{day.resolve()}"', *lines, ""]), encoding="utf-8")
    return path


def moved_pv(day: Path, path: Path, seed: int) -> Path:
    """Every three-phase PV system goes to a three-phase bus of the primary network, drawn at random."""
    network = read_network(day)
    wide = {bus: network.base_v[nodes[0]] for bus, nodes in network.bus_nodes.items() if len(nodes) >= 3}
    primary_v = np.median(list(wide.values()))
    buses = [bus for bus, base_v in wide.items() if abs(base_v / primary_v - 1) < 0.01]
    units = [unit for unit in network.generators if len(unit.pairs) == 3]
    drawn = np.random.default_rng(seed).choice(buses[len(buses) // 10 :], len(units), replace=False)
    kv = primary_v * np.sqrt(3) / 1000
    return _write(
        path, day, [f"Edit {u.element} bus1={bus} kv={kv:.4g}" for u, bus in zip(units, drawn, strict=True)]
    )


def other_weather(day: Path, path: Path, seed: int, cover: float) -> Path:
    """Each PV system gets clouds of its own."""
    lines = []
    for number, unit in enumerate(read_network(day).generators):
        shape = path.with_name(f"{path.stem}_{number}.csv")
        np.savetxt(shape, cloudy_day(100 * seed + number, 10, cover), fmt="%.4f")
        lines.append(f"New Loadshape.sky{number} npts=8640 sinterval=10 mult=(file={shape.name})")
        lines.append(f"Edit {unit.element} daily=sky{number}")
    return _write(path, day, lines)


def wrong_model(day: Path, path: Path, seed: int, impedance: float) -> Path:
    """Every line and transformer has its impedance multiplied, and each load is 20% too high or too low."""
    dss, random = compile_circuit(day).dss, np.random.default_rng(seed)
    lines = [f"Edit Line.{dss.Lines.Name()} length={dss.Lines.Length() * impedance}" for _ in dss.Lines]
    for _ in dss.Transformers:
        lines.append(f"Edit Transformer.{dss.Transformers.Name()} xhl={dss.Transformers.Xhl() * impedance}")
    for _ in dss.Loads:
        scale = random.choice([0.8, 1.2])
        lines.append(
            f"Edit Load.{dss.Loads.Name()} kw={dss.Loads.kW() * scale} kvar={dss.Loads.kvar() * scale}"
        )
    return _write(path, day, lines)
