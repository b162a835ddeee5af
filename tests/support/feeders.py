"""Seeded random feeder cases, small enough for the exact model."""

import numpy as np


def write_case(folder, settings, lines, loads, levels=(100,)):
    """Write a case folder. `lines` and `loads` are rows in the order of the published cases' columns."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "case.yaml").write_text(settings)
    for name, header, rows in (
        ("lines", "from_bus,to_bus,r_ohm,x_ohm,max_a", lines),
        ("loads", "bus,p_a_kw,p_b_kw,p_c_kw,q_a_kvar,q_b_kvar,q_c_kvar", loads),
        ("day", "hour,percent_of_peak", enumerate(levels, start=1)),
    ):
        (folder / f"{name}.csv").write_text(
            "\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n"
        )
    return folder


def random_case(folder, seed, buses=7, periods=1):
    """A radial feeder with a regulator, two capacitors, a generator and, on odd seeds, a switched loop."""
    random = np.random.default_rng(seed)
    parent = {bus: int(random.integers(max(2, bus - 2), bus)) for bus in range(3, buses + 1)} | {2: 1}
    ends = [(start, end) for end, start in parent.items()]
    switches = ""
    if seed % 2:
        tie = next(bus for bus in range(2, buses) if bus != parent[buses])
        ends.append((tie, buses))
        switches = f"""switches:
  - {{id: feed, from_bus: {parent[buses]}, to_bus: {buses}, closed: true}}
  - {{id: tie, from_bus: {tie}, to_bus: {buses}, closed: false}}
"""
    lines = [(*pair, *random.uniform(0.3, 1.3, 2).round(3), 500) for pair in ends]
    loads = []
    for bus in range(2, buses + 1):
        kw = random.uniform(150, 350) * random.uniform(0.8, 1.2, 3) * 7 / buses
        loads.append((bus, *kw.round(1), *(kw * random.uniform(0.3, 0.6)).round(1)))
    regulated, (one, other, unit) = int(random.integers(2, 4)), random.integers(3, buses + 1, 3)
    settings = f"""nominal_kv: 13.8
source_bus: 1
voltage_limits_pu: [{random.choice([0.92, 0.93, 0.95])}, 1.05]
move_cost: {random.choice([0.01, 0.05, 0.2])}
regulators:
  - {{id: reg, from_bus: {parent[regulated]}, to_bus: {regulated}, min_tap: -8, max_tap: 8, step_pct: 1.25}}
capacitors:
  - {{id: c1, bus: {one}, module_kvar: 300, modules: 4}}
  - {{id: c2, bus: {other}, module_kvar: 150, modules: 3}}
generators:
  - {{id: dg, bus: {unit}, kva: {random.integers(500, 3000)}, min_power_factor: 0.92,
     absorbs_kvar: {seed % 3 == 0}}}
{switches}"""
    return write_case(folder, settings, lines, loads, random.integers(30, 105, periods))


def tight_case(folder, seed):
    """A long feeder with two regulators in series and two generators, whose limits bind."""
    random = np.random.default_rng(seed)
    parent = {bus: bus - 1 if bus < 7 else int(random.integers(2, bus)) for bus in range(2, 9)}
    lines = [
        (start, end, *random.uniform(0.4, 1.8, 2).round(2), int(random.choice([260, 500])))
        for end, start in parent.items()
    ]
    loads = []
    for bus in parent:
        kw = random.uniform(50, 300, 3)
        loads.append((bus, *kw.round(), *(kw * random.uniform(0.2, 0.7)).round()))
    settings = f"""nominal_kv: 13.8
source_bus: 1
voltage_limits_pu: [0.95, {random.choice([1.03, 1.05])}]
regulators:
  - {{id: a, from_bus: 1, to_bus: 2, min_tap: -4, max_tap: 4, step_pct: 1.5}}
  - {{id: b, from_bus: 4, to_bus: 5, min_tap: -16, max_tap: 16, step_pct: 0.625}}
capacitors:
  - {{id: c, bus: {random.integers(3, 9)}, module_kvar: 450, modules: 3}}
  - {{id: d, bus: {random.integers(3, 9)}, module_kvar: 200, modules: 6}}
generators:
  - {{id: g, bus: 6, kva: 2500, min_power_factor: 0.92, absorbs_kvar: {bool(seed % 2)}}}
  - {{id: h, bus: 8, kva: 1000, min_power_factor: 0.9, absorbs_kvar: false}}
"""
    return write_case(folder, settings, lines, loads)
