"""Fill the network model from the OpenDSS engine."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from dss import DSSException

from voltvar.errors import InputError
from voltvar.grid._injections import Injections, active_nodes, active_yprim, bus_of
from voltvar.grid.model_check import check_model
from voltvar.grid.network import (
    Branch,
    CapacitorBank,
    Complexes,
    LineSwitch,
    Network,
    OperatingPoint,
    Protection,
    Regulator,
    Winding,
)
from voltvar.grid.opendss import CompiledCircuit, engine_message, property_of, settles
from voltvar.grid.shapes import ChosenDays, DayChoice, choose_days

MAX_NODES = 200_000
_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
_LINEAR = frozenset({"line", "transformer", "autotrans", "reactor", "capacitor", "fault", "gictransformer"})
_INJECTING = frozenset({"vsource", "isource", "load", "generator", "pvsystem", "storage"})
_PROTECTING = ("fuse", "recloser", "relay")
_WATCHING = frozenset({"monitor", "energymeter", "sensor", "fmonitor", "gendispatcher", "storagecontroller"})
_PROBE_RATIO = 2.0
_DEFAULT_RATINGS_A = (400.0, 600.0)


def network_from_circuit(circuit: CompiledCircuit, choice: DayChoice | None = None) -> Network:
    """Solve the circuit's own snapshot, and read every element as that solution leaves it.

    This uses the context up: devices are moved to read their admittances. Compile again to simulate.
    With a `choice`, each element's `daily` shape is that of the chosen day.
    """
    try:
        network = _read(circuit, choice)
    except DSSException as error:
        raise InputError(engine_message(error), file=circuit.path) from None
    return replace(network, warnings=(*network.warnings, *check_model(network)))


def solve_snapshot(dss: Any) -> list[str]:
    """Let the circuit's own controls act in a snapshot, and return any warning."""
    if dss.Solution.Mode() != 0:
        dss.Text.Command("Set mode=snapshot")
    dss.Solution.MaxIterations(max(100, dss.Solution.MaxIterations()))
    dss.Solution.MaxControlIterations(max(200, dss.Solution.MaxControlIterations()))
    if not settles(dss, lambda: dss.Text.Command("Solve")):
        return ["the circuit's own controls do not settle; its devices stand where OpenDSS gave up"]
    return []


def _read(circuit: CompiledCircuit, choice: DayChoice | None) -> Network:
    dss = circuit.dss
    if dss.Circuit.NumNodes() > MAX_NODES:
        raise InputError(
            f"has {dss.Circuit.NumNodes():,} nodes; the limit is {MAX_NODES:,}", file=circuit.path
        )
    days = choose_days(dss, choice) if choice else ChosenDays()
    warnings = [*circuit.warnings, *days.notes, *solve_snapshot(dss)]
    names = tuple(dss.Circuit.AllNodeNames())
    index = {name: place for place, name in enumerate(names)}
    bases, coordinates = _buses(dss)
    converged = dss.Solution.Converged()
    if not converged:
        warnings.append("OpenDSS's own snapshot does not converge, so its controls may not have acted")
    snapshot_v = np.nan_to_num(np.array(dss.Circuit.AllBusVolts(), dtype=float)).view(np.complex128)
    injections = Injections(dss, index, warnings, days)
    sources, source_pu = injections.sources()
    if not sources or not sources[0].admittance.any():
        raise InputError("has no enabled voltage source", file=circuit.path)
    loads, groundings = injections.loads()
    for element in _unmodelled(dss):
        source, branch = injections.equivalent(element)
        sources, groundings = (*sources, source), [*groundings, branch]
    generators, output = injections.generators()
    protection = tuple(_protection(dss))

    windings = _regulated_windings(dss, warnings)
    moving = _moving_windings(dss)
    switch_states = _close_switches(dss, index)
    banks = _close_capacitors(dss)
    ratios = [_set_ratio(dss, *winding, 1.0) for winding in windings]
    _rebuild(dss)
    branches = [*_branches(dss, index, {f"capacitor.{name}" for name in banks}), *groundings]
    place = {branch.element: number for number, branch in enumerate(branches)}
    regulators = _regulators(dss, windings, ratios, branches, place)
    regulators = [
        replace(each, locked=key not in moving) for each, key in zip(regulators, windings, strict=True)
    ]
    for element, closed in switch_states.items():
        branches[place[element]] = replace(branches[place[element]], closed=closed)
    capacitors = _capacitors(dss, index, banks)
    taps = [(ratio - each.neutral_ratio) / each.step for each, ratio in zip(regulators, ratios, strict=True)]
    return Network(
        name=dss.Circuit.Name(),
        path=circuit.path,
        node_names=names,
        base_v=np.array([bases[name.rpartition(".")[0]] for name in names]),
        sources=sources,
        branches=tuple(branches),
        loads=loads,
        generators=generators,
        regulators=tuple(regulators),
        capacitors=capacitors,
        switches=tuple(LineSwitch(name.partition(".")[2], name, place[name]) for name in switch_states),
        start=OperatingPoint(
            taps=np.round(taps, 6) + 0.0,
            steps=np.array([float(sum(states)) for states in banks.values()]),
            closed=tuple(switch_states.values()),
            load_scale=np.ones(len(loads)),
            generator_kw=output.real.copy(),
            generator_kvar=output.imag.copy(),
            source_pu=source_pu,
        ),
        protection=protection,
        coordinates=coordinates,
        warnings=tuple(warnings),
        snapshot_v=snapshot_v if converged else None,
        reference_v=snapshot_v,
    )


def _unmodelled(dss: Any) -> list[str]:
    """The enabled elements that carry current, but of which voltvar has no model of its own."""
    known = _LINEAR | _INJECTING | _WATCHING | set(_PROTECTING)
    kinds = {name.lower(): name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames()}
    others = (name for name, kind in kinds.items() if kind not in known and not kind.endswith("control"))
    return [name for name in others if property_of(dss, name, "enabled") == "yes"]


def _buses(dss: Any) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    bases, coordinates = {}, {}
    for number, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(number)
        bases[name] = dss.Bus.kVBase() * 1e3
        if dss.Bus.Coorddefined():
            coordinates[name] = (dss.Bus.X(), dss.Bus.Y())
    return bases, coordinates


def _protection(dss: Any) -> Iterator[Protection]:
    for kind, devices in zip(_PROTECTING, (dss.Fuses, dss.Reclosers, dss.Relays), strict=True):
        for _ in devices:
            yield Protection(kind, devices.Name(), devices.SwitchedObj().lower(), devices.SwitchedTerm())


def _rebuild(dss: Any) -> None:
    dss.Solution.BuildYMatrix(2, True)


def _open_phases(dss: Any) -> list[bool]:
    """Say for each phase of the active element whether it is open at any terminal."""
    element = dss.CktElement
    terminals = [t + 1 for t in range(element.NumTerminals()) if element.IsOpen(t + 1, 0)]
    return [any(element.IsOpen(t, phase + 1) for t in terminals) for phase in range(element.NumPhases())]


def _close_terminals(dss: Any) -> None:
    for terminal in range(dss.CktElement.NumTerminals()):
        dss.CktElement.Close(terminal + 1, 0)


def _close_switches(dss: Any, index: dict[str, int]) -> dict[str, bool]:
    """Close and enable every switch, so that its admittance can be read, and return how each stood."""
    states = {}
    for number in range(dss.Lines.Count()):
        dss.Lines.Idx(number + 1)
        if not dss.Lines.IsSwitch():
            continue
        enabled, opened = dss.CktElement.Enabled(), _open_phases(dss)
        ends = [
            f"{bus_of(terminal)}.{node}"
            for terminal in dss.CktElement.BusNames()
            for node in (terminal.split(".")[1:] or "123")[: len(opened)]
        ]
        # One that is open on only some phases stays so, and a disabled one that leads nowhere stays out.
        if any(opened) != all(opened) or not (enabled or all(end in index for end in ends)):
            continue
        states[dss.CktElement.Name().lower()] = enabled and not any(opened)
        if not enabled:
            dss.CktElement.Enabled(True)
        _close_terminals(dss)
    return states


def _close_capacitors(dss: Any) -> dict[str, list[int]]:
    """Close the terminals of every shunt bank, and return the states in which its steps stood."""
    banks = {}
    for _ in dss.Capacitors:
        opened = _open_phases(dss)
        buses = {bus_of(terminal) for terminal in dss.CktElement.BusNames()}
        if len(buses) == 1 and any(opened) == all(opened):
            banks[dss.Capacitors.Name()] = [0 if all(opened) else int(s) for s in dss.Capacitors.States()]
            _close_terminals(dss)
    return banks


def _capacitors(dss: Any, index: dict[str, int], banks: dict[str, list[int]]) -> tuple[CapacitorBank, ...]:
    admittances: dict[str, list[Complexes]] = {name: [] for name in banks}
    for count in range(1, max(map(len, banks.values()), default=0) + 1):
        probed = [name for name, states in banks.items() if count <= len(states)]
        for name in probed:
            order = sorted(range(len(banks[name])), key=lambda step: -banks[name][step])
            states = " ".join(str(int(step in order[:count])) for step in range(len(order)))
            dss.Text.Command(f'Edit "Capacitor.{name}" states=[{states}]')
        _rebuild(dss)
        for name in probed:
            dss.Capacitors.Name(name)
            admittances[name].append(active_yprim(dss))
    capacitors = []
    for name, closed in admittances.items():
        dss.Capacitors.Name(name)
        # A trace of the first step keeps the neutral of an open, ungrounded bank at a defined voltage.
        stack = np.array([closed[0] * 1e-8, *closed])
        bus, step_kvar = bus_of(dss.CktElement.BusNames()[0]), dss.Capacitors.kvar() / len(closed)
        nodes = active_nodes(dss, index)
        capacitors.append(CapacitorBank(name, f"capacitor.{name}", bus, nodes, len(closed), step_kvar, stack))
    return tuple(capacitors)


def _regulated_windings(dss: Any, warnings: list[str]) -> list[tuple[str, int]]:
    transformers = {dss.Transformers.Name() for _ in dss.Transformers}
    windings: dict[tuple[str, int], None] = {}
    for number in range(dss.RegControls.Count()):
        dss.RegControls.Idx(number + 1)
        name = dss.RegControls.Transformer().lower()
        if name in transformers:
            windings[name, dss.RegControls.TapWinding()] = None
        else:
            warnings.append(
                f"regcontrol.{dss.RegControls.Name()} moves no enabled Transformer: its tap is held"
            )
    return list(windings)


def _moving_windings(dss: Any) -> set[tuple[str, int]]:
    """Those that an enabled control is allowed to move."""
    unit = dss.RegControls
    return {(unit.Transformer().lower(), unit.TapWinding()) for _ in unit if unit.MaxTapChange()}


def _set_ratio(dss: Any, name: str, winding: int, ratio: float) -> float:
    """Set a tap whatever its range, and return what it was."""
    dss.Transformers.Name(name)
    dss.Transformers.Wdg(winding)
    before = float(dss.Transformers.Tap())
    dss.Text.Command(f'Edit "Transformer.{name}" wdg={winding} tap={ratio}')
    return before


def _regulators(
    dss: Any,
    windings: list[tuple[str, int]],
    ratios: list[float],
    branches: list[Branch],
    place: dict[str, int],
) -> list[Regulator]:
    """Describe each tap changer, and move what does not scale with its tap into a branch of its own."""
    regulators: list[Regulator] = []
    for name, winding in windings:
        _set_ratio(dss, name, winding, _PROBE_RATIO)
    if windings:
        _rebuild(dss)
    for (name, winding), ratio in zip(windings, ratios, strict=True):
        element, terminal = f"transformer.{name}", winding - 1
        branch = branches[place[element]]
        dss.Transformers.Name(name)
        own = np.zeros(branch.nodes.shape, dtype=bool)
        own[terminal] = True
        # A neutral impedance and OpenDSS's anti-float shunt lie on the diagonal, and ignore the tap.
        probed = np.diag(active_yprim(dss))
        constant = (
            (probed * _PROBE_RATIO**2 - np.diag(branch.admittance)) / (_PROBE_RATIO**2 - 1) * own.ravel()
        )
        shunt = np.diag(constant)
        branches.append(
            Branch(f"grounding.{name}.{winding}", (branch.buses[terminal],) * 2, branch.nodes, shunt, 0)
        )
        taps = replace(branch.windings[terminal], ratio=ratio)
        branches[place[element]] = replace(
            branch,
            admittance=branch.admittance - shunt,
            windings=(*branch.windings[:terminal], taps, *branch.windings[winding:]),
        )
        steps = taps.steps if taps.max_ratio > taps.min_ratio else 0
        step = (taps.max_ratio - taps.min_ratio) / steps if steps > 0 else 0.00625
        neutral = min(max(math.floor((1 - taps.min_ratio) / step + 0.5), 0), steps)
        regulators.append(
            Regulator(
                name=f"{name}.{winding}" if any(each.element == element for each in regulators) else name,
                element=element,
                branch=place[element],
                terminal=terminal,
                min_tap=-neutral,
                max_tap=steps - neutral,
                step=round(step, 12),
                neutral_ratio=round(taps.min_ratio + neutral * step, 12),
            )
        )
    return regulators


def _branches(dss: Any, index: dict[str, int], banks: set[str]) -> list[Branch]:
    lengths = _line_lengths(dss)
    windings = {f"transformer.{dss.Transformers.Name()}": tuple(_windings(dss)) for _ in dss.Transformers}
    branches = []
    more = dss.PDElements.First()
    while more:
        if dss.CktElement.Name().lower() not in banks:
            branches.append(_branch(dss, index, not dss.PDElements.IsShunt(), lengths, windings))
        more = dss.PDElements.Next()
    # The engine keeps faults out of its list of delivery elements.
    for element in dss.Circuit.AllElementNames():
        if element.lower().startswith("fault."):
            dss.Circuit.SetActiveElement(element)
            if dss.CktElement.Enabled() and all(each.element != element.lower() for each in branches):
                branches.append(_branch(dss, index, False, lengths, windings))
    return branches


def _branch(
    dss: Any,
    index: dict[str, int],
    in_series: bool,
    lengths: dict[str, tuple[float, float | None]],
    windings: dict[str, tuple[Winding, ...]],
) -> Branch:
    active = dss.CktElement
    element, opened = active.Name().lower(), _open_phases(dss)
    length, length_km = lengths.get(element, (0.0, None))
    return Branch(
        element=element,
        buses=tuple(map(bus_of, active.BusNames())),
        nodes=active_nodes(dss, index),
        admittance=active_yprim(dss),
        phases=len(opened),
        closed=not all(opened),
        in_series=in_series,
        rating_a=active.NormalAmps() or None,
        length_km=length_km,
        length=length,
        windings=windings.get(element, ()),
        default_rating=(active.NormalAmps(), active.EmergAmps()) == _DEFAULT_RATINGS_A,
    )


def _line_lengths(dss: Any) -> dict[str, tuple[float, float | None]]:
    """Return each line's length as given, and in km. A length with no unit is in that of its line code."""
    code_units = {dss.LineCodes.Name(): int(dss.LineCodes.Units()) for _ in dss.LineCodes}
    lengths = {}
    for _ in dss.Lines:
        km = _KM_PER_UNIT.get(int(dss.Lines.Units()) or code_units.get(dss.Lines.LineCode().lower(), 0))
        length = dss.Lines.Length()
        lengths[f"line.{dss.Lines.Name()}"] = (length, None if km is None else length * km)
    return lengths


def _windings(dss: Any) -> Iterator[Winding]:
    unit = dss.Transformers
    for winding in range(unit.NumWindings()):
        unit.Wdg(winding + 1)
        yield Winding(
            unit.kV(),
            unit.kVA(),
            bool(unit.IsDelta()),
            unit.Tap(),
            unit.MinTap(),
            unit.MaxTap(),
            unit.NumTaps(),
        )
