"""An independent judge of `voltvar law`: OpenDSS, driven by nothing but the command's JSON."""

import math

import numpy as np

from voltvar.grid.opendss import compile_circuit


def out_of_band_kwh(path, bus, answer=None):
    """Solve the day as the circuit has it or, given an answer, with its taps and with `bus` on its law."""
    dss = compile_circuit(path).dss
    dss("Set mode=daily stepsize=1h number=1 controlmode=static tolerance=0.0001 maxcontroliter=40")
    for change in answer["work_list"] if answer else ():
        dss(f"Edit Transformer.{change['transformer']} wdg=1 tap={1 - change['to_pct'] / 100}")
    index = {name: place for place, name in enumerate(dss.Circuit.AllNodeNames())}
    elements = {name.lower(): place for place, name in enumerate(dss.Circuit.AllElementNames())}
    rows = []
    for _ in dss.Loads:
        at, nodes = dss.CktElement.BusNames()[0].split(".")[0].lower(), set(dss.CktElement.NodeOrder())
        load = elements[dss.CktElement.Name().lower()]
        dss.Circuit.SetActiveBus(at)
        neutral = index.get(f"{at}.4", -1) if dss.Bus.kVBase() < 1 else -1
        phases, base_v = [index[f"{at}.{node}"] for node in sorted(nodes & {1, 2, 3})], 1e3 * dss.Bus.kVBase()
        if dss.Loads.IsDelta() and len(phases) > (2 if base_v <= 250 else 1):
            rows += [(load, high, phases[n - 1], math.sqrt(3) * base_v) for n, high in enumerate(phases)]
        else:
            rows += [(load, high, neutral, base_v) for high in phases]
    *places, base_v = map(np.array, zip(*rows, strict=True))
    loads, phases, neutrals = places

    total_kwh, gain = 0.0, 1.0
    dss.Vsources.First()
    for hour in range(1, 25):
        dss.Solution.DblHour(hour)
        wanted_pu = answer and _on_law(answer, answer["current_a"][str(hour)])
        for _ in range(10):
            if answer:
                dss.Vsources.PU(wanted_pu / gain)
            dss.Solution.SolveSnap()
            if not answer:
                break
            gain = _bus_pu(dss, bus) / dss.Vsources.PU()
            amperes = math.hypot(*dss.Circuit.TotalPower()) / (
                math.sqrt(3) * answer["nominal_kv"] * _bus_pu(dss, bus)
            )
            if abs((wanted_pu := _on_law(answer, amperes)) - _bus_pu(dss, bus)) < 5e-5:
                break
        volts = np.append(np.array(dss.Circuit.AllBusVolts()).view(complex), 0)
        outside = abs(abs(volts[phases] - volts[neutrals]) / base_v - 1) > 0.05
        total_kwh += np.array(dss.Circuit.AllElementLosses())[2 * np.unique(loads[outside])].sum()
    return total_kwh


def _on_law(answer, amperes):
    law = answer["law"]
    percent = law["no_load_pct"] + (law["rated_load_pct"] - law["no_load_pct"]) * amperes / answer["rated_a"]
    return min(max(percent, law["min_pct"]), law["max_pct"]) / 100


def _bus_pu(dss, bus):
    dss.Circuit.SetActiveBus(bus)
    return np.mean(dss.Bus.puVmagAngle()[:6:2])
