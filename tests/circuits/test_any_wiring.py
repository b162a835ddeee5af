"""Small random circuits, scored a second time from OpenDSS's own element voltages."""

import csv
import math
import random

import numpy as np
import opendssdirect
import pytest

STEP_S = 3600
SHAPE = "0.4 0.35 0.3 0.3 0.35 0.45 0.6 0.7 0.7 0.65 0.6 0.6 0.6 0.65 0.7 0.8 0.9 1 1 0.95 0.85 0.7 0.55 0.45"
WIRE = "r1=0.25 x1=0.4 r0=0.5 x0=1.1 units=km"


def write_circuit(path, seed):
    """Return each load's nominal volts: across a phase, or on each leg for one named `split`."""
    draw = random.Random(seed)
    feed = ("wye", "delta", "open delta")[seed % 3]
    lines = [
        f"New Circuit.c basekv=69 pu={draw.uniform(0.99, 1.03):.3f} mvasc3=900 mvasc1=900",
        f"New Loadshape.d npts=24 interval=1 mult=[{SHAPE}]",
        f"New Transformer.sub buses=[sourcebus {'s' if feed == 'open delta' else 'b0'}] kvs=[69 12.47] "
        f"conns=[delta {'wye' if feed == 'wye' else 'delta'}] kvas=[9000 9000] xhl=7",
    ]
    control = f"winding=2 vreg={draw.uniform(119, 125):.1f} band=2 ptratio={60 if feed == 'wye' else 104}"
    if feed == "open delta":
        for name, ends in (("ra", "1.2"), ("rc", "3.2")):
            lines += [
                f"New Transformer.{name} phases=1 buses=[s.{ends} b0.{ends}] kvs=[12.47 12.47] kvas=[5000 "
                "5000] xhl=0.1",
                f"New RegControl.{name} transformer={name} {control}",
            ]
        lines.append("New Line.common phases=1 bus1=s.2 bus2=b0.2 switch=yes")
    else:
        lines.append(f"New RegControl.sub transformer=sub {control}")
    nominal_v, before = {}, "b0.1.2.3"
    for number in range(1, 4):
        nodes = draw.choice([(1, 2, 3), (1, 2, 3), (11, 12, 13), (4, 5, 6)])
        bus, (a, b) = f"b{number}", draw.sample(nodes, 2)
        whole = ".".join(map(str, (bus, *nodes)))
        lines.append(f"New Line.l{number} bus1={before} bus2={whole} {WIRE} length={draw.uniform(2, 5):.1f}")
        choices = [
            (f"bus1={whole} conn=delta kv=12.47 kw=1200", 12470),
            (f"bus1={bus}.{a}.{b} phases=1 conn=delta kv=12.47 kw=400", 12470),
        ]
        if feed == "wye":
            choices += [
                (f"bus1={whole} kv=12.47 kw=1200", 12470 / 3**0.5),
                (f"bus1={bus}.{a} phases=1 kv=7.2 kw=400", 12470 / 3**0.5),
            ]
        for count, (wiring, volts) in enumerate(draw.sample(choices, 2)):
            lines.append(
                f"New Load.n{number}{count} {wiring} pf=0.92 model={draw.choice([1, 2, 4, 5])} vminpu=0.8 "
                "daily=d"
            )
            nominal_v[f"n{number}{count}"] = volts
        primary, kv = (f"{bus}.{a}.0", 7.2) if feed == "wye" else (f"{bus}.{a}.{b}", 12.47)
        extra = draw.choice(["split", "storage", "bank", "disabled"])
        lines += {
            "split": [
                f"New Transformer.t{number} phases=1 windings=3 buses=[{primary} x{number}.1.0 "
                f"x{number}.0.2] kvs=[{kv} 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2]",
                f"New Load.split{number} bus1=x{number}.1.2 phases=1 kv=0.24 kw=40 vminpu=0.8 daily=d",
            ],
            "storage": [
                f"New Storage.s{number} bus1={whole} conn=delta kv=12.47 kwrated=300 kva=300 kwhrated=900 "
                "state=discharging"
            ],
            "bank": [f"New Capacitor.c{number} bus1={whole} conn=delta kv=12.47 kvar=450"],
            "disabled": [
                f"New Load.off{number} bus1={whole} kv=12.47 kw=500 enabled=no",
                f"New Capacitor.off{number} bus1={whole} kv=12.47 kvar=300 enabled=no",
                f"New PVSystem.off{number} bus1={whole} kv=12.47 kva=300 pmpp=300 enabled=no",
                f"New Line.off{number} bus1={whole} bus2=nowhere{number} {WIRE} enabled=no",
            ],
        }[extra]
        nominal_v[f"split{number}"], before = 0.208e3 / 3**0.5, whole
    path.write_text("\n".join([*lines, "Set voltagebases=[69 12.47 0.208]", "CalcVoltageBases", ""]))
    return nominal_v


def element_score(path, nominal_v, actions=None):
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss(f"{path.read_text()}\nSet maxcontroliter=200 maxiterations=100")
    dss(f"Set mode=daily stepsize={STEP_S}s number=1 controlmode=static\nSolve")
    dss(f"Set hour=0 sec=0 controlmode={'time' if actions is None else 'off'}")
    rows = list(csv.DictReader(actions.read_text().splitlines())) if actions else []
    load_kwh = out_kwh = 0.0
    for now_s in range(STEP_S, 86401, STEP_S):
        for row in (row for row in rows if now_s - STEP_S <= float(row["time_s"]) < now_s):
            setting = f"wdg=2 tap={row['value']}" if row["property"] == "tap" else f"states=[{row['value']}]"
            dss(f"Edit {row['element']} {setting}")
        dss.Solution.Solve()
        for _ in dss.Loads:
            volts, name = np.array(dss.CktElement.Voltages()).view(complex), dss.Loads.Name()
            if not name.startswith("split"):
                volts = (volts - (np.roll(volts, -1) if dss.Loads.IsDelta() else volts[-1]))[
                    : dss.Loads.Phases()
                ]
            kw = dss.CktElement.TotalPowers()[0]
            load_kwh += kw
            out_kwh += kw * (abs(abs(volts) / nominal_v[name] - 1) > 0.05).any()
    assert math.isfinite(load_kwh)
    return {"load_kwh": load_kwh, "out_of_band_kwh": out_kwh}


@pytest.mark.parametrize("seed", range(12))
def test_init_check_and_simulate_take_it_and_the_score_is_opendsss_own(cli, tmp_path, seed):
    circuit, site, actions = tmp_path / "c.dss", tmp_path / "site.yaml", tmp_path / "actions.csv"
    nominal_v = write_circuit(circuit, seed)
    for arguments in (("init", circuit, "-o", site), ("check", site)):
        shown = cli(*arguments)
        assert shown.status == 0 and "disagrees" not in shown.err and "no path" not in shown.err, shown.err
    result = cli("simulate", site, "--step", STEP_S, "--actions", actions, "--json").json
    assert result["plan_pct"] == 100, result["warnings"]
    for side, replayed in (("stock", None), ("voltvar", actions)):
        expected = element_score(circuit, nominal_v, replayed)
        assert {key: result[side][key] for key in expected} == pytest.approx(expected, rel=2e-4, abs=0.1)
