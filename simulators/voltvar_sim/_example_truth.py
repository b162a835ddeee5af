"""The example feeder as it really is. All of it is made up, from one seed.

It differs from its planning model as a real feeder does: each load goes its own way, with the weather and the
day of the week, and draws less at a lower voltage; the lines are not quite as long as drawn; the supply
wanders; and some roofs have PV that nobody was told of.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from voltvar.grid.opendss import compile_circuit
from voltvar_sim.weather import cloudy_day

DAYS = 91
_SEED = 1
_STEP_MIN = 5
_STEPS_A_DAY = 1440 // _STEP_MIN
_HOURS = np.arange(1, DAYS * _STEPS_A_DAY + 1) * _STEP_MIN / 60
_ROOFTOP_SHARE = 0.3

_Series = NDArray[np.float64]

# For each kind of customer: its weekday at every third hour from midnight, its weekend as a share of that,
# how much more it draws for each degree above 22 C, and its CVR factor.
_CUSTOMERS = {
    "homes": ((0.40, 0.33, 0.46, 0.52, 0.53, 0.58, 0.78, 0.66), 1.05, 0.022, 0.85),
    "shops": ((0.33, 0.31, 0.40, 0.70, 0.78, 0.77, 0.66, 0.43), 0.85, 0.018, 0.70),
    "farms": ((0.45, 0.45, 0.78, 0.62, 0.58, 0.66, 0.78, 0.52), 1.00, 0.010, 0.60),
    "works": ((0.42, 0.42, 0.66, 0.88, 0.84, 0.86, 0.58, 0.46), 0.55, 0.004, 0.40),
}


def write_truth(model: Path, truth: Path) -> None:
    """Write a circuit that reads the model, which must be in the same folder, and a folder of shapes."""
    random, dss = np.random.default_rng(_SEED), compile_circuit(model).dss
    shapes = truth.with_name("shapes")
    shapes.mkdir(exist_ok=True)
    supply_pu = 1 - 0.008 * np.cos(2 * np.pi * (_HOURS - 17) / 24) + _noise(random, 0.006, lasts_h=5)
    lines = [
        f"! {model.name} as it really is, for {DAYS} days from a Monday. All of it is made up.",
        "! Only the simulator may read this file: the controller gets the planning model.",
        f"Redirect {model.name}",
        "\n! The supply wanders.",
        _shape(shapes, "supply", supply_pu),
        "Edit Vsource.source yearly=supply daily=supply",
        "\n! Each load goes its own way, and draws less at a lower voltage.",
        *_loads(dss, random, shapes),
        "\n! Rooftop PV that the model lacks.",
        _shape(shapes, "sun", _sun(random)),
        *_rooftops(dss, random),
        "\n! The lines are not quite as long as they were drawn.",
        *(
            f"Edit Line.{dss.Lines.Name()} length={dss.Lines.Length() * random.normal(1.05, 0.05):.3f}"
            for _ in dss.Lines
        ),
    ]
    truth.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _noise(random: np.random.Generator, spread: float, lasts_h: float) -> _Series:
    """x[t] = a x[t - 1] + e[t], with the standard deviation `spread`."""
    memory = np.exp(-_STEP_MIN / 60 / lasts_h)
    shocks = random.normal(0, spread * np.sqrt(1 - memory**2), len(_HOURS))
    return np.asarray(lfilter([1], [1, -memory], shocks))


def _sun(random: np.random.Generator) -> _Series:
    covers = random.choice([0.0, 0.0, 0.15, 0.4], DAYS)
    days = (cloudy_day(day, 60 * _STEP_MIN, cover, cloud_s=600) for day, cover in enumerate(covers))
    return np.asarray(0.9 * np.concatenate(list(days)))


def _shape(folder: Path, name: str, values: _Series) -> str:
    (folder / f"{name}.csv").write_text("".join(f"{value:.4f}\n" for value in values), encoding="utf-8")
    return (
        f"New Loadshape.{name} npts={len(values)} minterval={_STEP_MIN} mult=(file={folder.name}/{name}.csv)"
    )


def _loads(dss: Any, random: np.random.Generator, shapes: Path) -> Iterator[str]:
    temperature_c = 24 + 5 * np.cos(2 * np.pi * (_HOURS - 16) / 24) + _noise(random, 2.0, lasts_h=96)
    weekend = _HOURS // 24 % 7 >= 5
    for _ in dss.Loads:
        name = dss.Loads.Name()
        weekday, weekend_share, per_degree, cvr_factor = _CUSTOMERS[name.partition("_")[0]]
        habit = np.interp(_HOURS + random.normal(0, 0.5), range(0, 24, 3), weekday, period=24)
        cooling = 1 + per_degree * np.maximum(temperature_c - 22, 0)
        own_way = random.uniform(0.85, 1.15) * (1 + _noise(random, 0.06, lasts_h=0.5))
        yield _shape(shapes, name, habit * np.where(weekend, weekend_share, 1) * cooling * own_way)
        factor = cvr_factor * random.uniform(0.8, 1.2)
        yield (
            f"Edit Load.{name} yearly={name} daily={name} "
            f"model=4 cvrwatts={factor:.2f} cvrvars={4 * factor:.2f} vminpu=0.7 vmaxpu=1.3"
        )


def _rooftops(dss: Any, random: np.random.Generator) -> Iterator[str]:
    for _ in dss.Loads:
        if dss.Loads.Name().startswith(("homes", "farms")) and random.random() < _ROOFTOP_SHARE:
            where = f"bus1={dss.CktElement.BusNames()[0]} phases={dss.Loads.Phases()} kv={dss.Loads.kV():g}"
            size_kw = round(0.5 * dss.Loads.kW())
            yield (
                f"New PVSystem.roofs_{dss.Loads.Name()} {where} kva={size_kw} pmpp={size_kw} "
                "%cutin=0.1 %cutout=0.1 yearly=sun daily=sun"
            )
