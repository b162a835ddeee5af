"""A small circuit made up for a site that names none, so that any site file can be tried."""

import math
from pathlib import Path

from voltvar.site.devices import TapChanger
from voltvar.site.schema import Site

# Of the rated current, hour by hour: a light night and an evening peak.
_LOAD = """
    0.30 0.27 0.25 0.25 0.27 0.33 0.45 0.55 0.60 0.62 0.63 0.64
    0.63 0.62 0.62 0.64 0.70 0.78 0.85 0.83 0.75 0.62 0.48 0.36
"""
_POWER_FACTOR = 0.95
_PRIMARY_KV = 138.0
_POINTS_PER_HOUR = 60


def write_circuit(site: Site, path: Path) -> Site:
    """Give each tap changer or parallel group a loaded bus. Return the site with its elements named."""
    hourly = [float(value) for value in _LOAD.split()]
    shape = [
        value + (hourly[(hour + 1) % 24] - value) * point / _POINTS_PER_HOUR
        for hour, value in enumerate(hourly)
        for point in range(_POINTS_PER_HOUR)
    ]
    lines = [
        f"New Circuit.synthetic basekv={_PRIMARY_KV} bus1=grid mvasc3=1e6 mvasc1=1e6",
        f"New Loadshape.day npts={len(shape)} minterval=1 mult=[{' '.join(f'{v:.4f}' for v in shape)}]",
        "New Loadshape.steady npts=2 interval=12 mult=[1 1]",
    ]
    master = {member: group.members[0] for group in site.parallel for member in group.members}
    number = {spec.id: index for index, spec in enumerate(site.metered())}
    bases_kv = {_PRIMARY_KV}
    for spec in site.metered():
        name, bus = f"d{number[spec.id]}", f"b{number[master.get(spec.id, spec.id)]}"
        wiring = f"phases={spec.phases} kv={spec.nominal_kv}"
        bases_kv.add(spec.nominal_kv * math.sqrt(3 / spec.phases))
        if isinstance(spec, TapChanger):
            lines += _tap_changer(spec, name, bus)
            continue
        primary_kv = _PRIMARY_KV * math.sqrt(spec.phases / 3)
        lines.append(
            f"New Transformer.feed{name} phases={spec.phases} buses=[grid {bus}] "
            f"kvs=[{primary_kv} {spec.nominal_kv}] kvas=[20000 20000] xhl=10"
        )
        if spec in site.capacitors:
            modules = site.capacitors[site.capacitors.index(spec)].modules
            lines.append(f"New Capacitor.{name} bus1={bus} {wiring} kvar={300 * modules} numsteps={modules}")
        elif spec in site.generators:
            unit = site.generators[site.generators.index(spec)]
            kind, power = (
                ("PVSystem", "irradiance=0.7 daily=steady pmpp")
                if unit.kind == "pv"
                else ("Generator", "pf=1 kw")
            )
            lines.append(f"New {kind}.{name} bus1={bus} {wiring} kva={unit.kva} {power}={unit.rated_kw}")
        elif spec in site.switches:
            lines.append(f"New Line.{name} bus1={bus} bus2={bus}x phases={spec.phases} switch=yes")
    lines += [f"Set voltagebases={sorted(bases_kv)}", "CalcVoltageBases"]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return _with_elements(site, number)


def _tap_changer(spec: TapChanger, name: str, bus: str) -> list[str]:
    taps, unit, root = spec.taps, spec.transformer, math.sqrt(spec.phases)
    rated_kva = root * spec.nominal_kv * spec.rated_a
    kva, r_pct, x_pct = (1000 * unit.mva, unit.r_pct, unit.x_pct) if unit else (rated_kva, 0.5, 8.0)
    low, high = (1 + (end - taps.neutral_position) * taps.step_pct / 100 for end in spec.positions)
    winding = 1 if taps.inverted else 2
    volts = 1.2 * (spec.law.no_load_pct + spec.law.rated_load_pct) / 2
    return [
        f"New Transformer.{name} phases={spec.phases} buses=[grid {bus}] kvas=[{kva} {kva}] "
        f"kvs=[{_PRIMARY_KV * math.sqrt(spec.phases / 3)} {spec.nominal_kv}] xhl={max(x_pct, 0.01)} "
        f"%loadloss={r_pct} wdg={winding} mintap={low} maxtap={high} numtaps={taps.max - taps.min}",
        f"New RegControl.{name} transformer={name} winding=2 tapwinding={winding} vreg={volts} "
        f"band={1.2 * spec.inner_width_pct} ptratio={1000 * spec.nominal_kv / root / 120} maxtapchange=1",
        f"New Load.{name} bus1={bus} phases={spec.phases} kv={spec.nominal_kv} kva={rated_kva} "
        f"pf={_POWER_FACTOR} daily=day vminpu=0.8 vmaxpu=1.2",
    ]


def _with_elements(site: Site, number: dict[str, int]) -> Site:
    def placed(key: str) -> tuple[object, ...]:
        specs = []
        for spec in getattr(site, key):
            place: dict[str, object] = {"element": f"d{number[spec.id]}"}
            if key == "meters":
                place = {
                    "bus": f"b{number[spec.id]}",
                    "nodes": tuple(range(1, spec.phases + 1)),
                    "element": None,
                }
            elif key == "tap_changers":
                place |= {"winding": 1 if spec.taps.inverted else 2, "metered_winding": 2}
            specs.append(spec.model_copy(update=place))
        return tuple(specs)

    keys = ("tap_changers", "capacitors", "generators", "switches", "meters")
    return site.model_copy(update={key: placed(key) for key in keys})
