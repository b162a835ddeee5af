"""Read a circuit's sources, loads and generators from the OpenDSS engine."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from voltvar.grid.network import (
    GROUND,
    Branch,
    Complexes,
    Floats,
    GeneratingUnit,
    Indices,
    Load,
    PowerCurve,
    Shape,
    VoltageResponse,
    VoltageSource,
)
from voltvar.grid.opendss import property_of
from voltvar.grid.shapes import ChosenDays, lasts_one_day, one_day_of, read_shape

_CURRENT = PowerCurve(current=1.0, power=0.0)
_IMPEDANCE = PowerCurve(impedance=1.0, power=0.0)
_STATUS_FIXED, _STATUS_VARIABLE = 1, 0
_ADMITTANCE_LOADS = 2


def bus_of(terminal: str) -> str:
    return terminal.partition(".")[0].lower()


def active_nodes(dss: Any, index: dict[str, int]) -> Indices:
    """Return the active element's nodes, terminals by conductors."""
    buses = [bus_of(terminal) for terminal in dss.CktElement.BusNames()]
    order = dss.CktElement.NodeOrder()
    conductors = len(order) // len(buses)
    nodes = [index[f"{buses[i // conductors]}.{node}"] if node else GROUND for i, node in enumerate(order)]
    return np.array(nodes, dtype=np.intp).reshape(len(buses), conductors)


def _complex(values: Any) -> Complexes:
    return np.array(values, dtype=float).view(np.complex128)


def active_yprim(dss: Any) -> Complexes:
    values = _complex(dss.CktElement.YPrim())
    order = math.isqrt(len(values))
    return values.reshape(order, order).T


def _numbers(text: str) -> Floats:
    return np.array(text.strip("[]() ").replace(",", " ").split(), dtype=float)


class Injections:
    """Reads the elements that draw or inject current, after a snapshot solution."""

    def __init__(self, dss: Any, index: dict[str, int], warnings: list[str], days: ChosenDays) -> None:
        self._dss = dss
        self._index = index
        self._warnings = warnings
        self._days = days
        self._shapes: dict[tuple[str, str], Shape | None] = {}

    def _text(self, element: str, name: str) -> str:
        return property_of(self._dss, element, name)

    def _number(self, element: str, name: str) -> float:
        return float(self._text(element, name))

    def _enabled(self, kind: str) -> list[str]:
        self._dss.Circuit.SetActiveClass(kind)
        names = self._dss.ActiveClass.AllNames() if self._dss.ActiveClass.Count() else []
        return [f"{kind}.{name}" for name in names if self._text(f"{kind}.{name}", "enabled") == "yes"]

    def _daily(self, daily: str, yearly: str) -> Shape | None:
        """The shape that an element follows through the chosen day."""
        if (key := (daily.lower(), yearly.lower())) not in self._shapes:
            if self._days.yearly:
                shape = read_shape(self._dss, yearly) or read_shape(self._dss, daily)
                shape = shape and one_day_of(shape, self._days.first_day)
            elif not (shape := read_shape(self._dss, daily)):
                shape = read_shape(self._dss, yearly)
                shape = shape if lasts_one_day(shape) else None
            self._shapes[key] = shape
        return self._shapes[key]

    def _connection(self, delta: bool, kv: float) -> tuple[str, Indices, Indices, float]:
        """Return the active element's bus, nodes, pairs of nodes, and nominal volts across a pair."""
        nodes, phases = active_nodes(self._dss, self._index)[0], self._dss.CktElement.NumPhases()
        pairs = [(nodes[i], nodes[(i + 1) % len(nodes) if delta else -1]) for i in range(phases)]
        phase_v = kv * 1e3 / (math.sqrt(3) if phases in (2, 3) and not delta else 1)
        return bus_of(self._dss.CktElement.BusNames()[0]), nodes, np.array(pairs, dtype=np.intp), phase_v

    def sources(self) -> tuple[tuple[VoltageSource, ...], float]:
        """Return the sources, and the per-unit voltage of the first."""
        dss, grid_pu = self._dss, 1.0
        sources: list[VoltageSource] = []
        for element in self._enabled("vsource"):
            daily = self._daily(self._text(element, "daily"), self._text(element, "yearly"))
            turn = {"positive": 1, "negative": -1, "zero": 0}[self._text(element, "sequence")]
            dss.Vsources.Name(element.partition(".")[2])
            phases, pu = dss.Vsources.Phases(), dss.Vsources.PU()
            volts = dss.Vsources.BasekV() * 1e3 / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
            angles = math.radians(dss.Vsources.AngleDeg()) - turn * 2 * np.pi * np.arange(phases) / phases
            admittance = active_yprim(dss)
            current = admittance[:, :phases] @ (volts * np.exp(1j * angles))
            if sources:
                current, daily = current * pu, None
            else:
                grid_pu = pu
                if daily and pu:
                    # In OpenDSS a source's shape takes the place of its `pu`, and does not multiply it.
                    scale = (1e3 / volts if daily.actual else 1.0) / pu
                    daily = Shape(daily.hours, daily.p * scale, daily.p * scale)
            bus = bus_of(dss.CktElement.BusNames()[0])
            sources.append(
                VoltageSource(element, bus, active_nodes(dss, self._index), admittance, current, daily)
            )
        for element in self._enabled("isource"):
            dss.Circuit.SetActiveElement(element)
            nodes, bus = active_nodes(dss, self._index), bus_of(dss.CktElement.BusNames()[0])
            nothing = np.zeros((nodes.size, nodes.size), dtype=complex)
            sources.append(VoltageSource(element, bus, nodes, nothing, -_complex(dss.CktElement.Currents())))
        return tuple(sources), grid_pu

    def equivalent(self, element: str) -> tuple[VoltageSource, Branch]:
        """Any element as its own admittance, and the currents that it injects beyond that in the snapshot."""
        dss = self._dss
        dss.Circuit.SetActiveElement(element)
        nodes, buses = active_nodes(dss, self._index), tuple(map(bus_of, dss.CktElement.BusNames()))
        admittance = active_yprim(dss)
        current_a = admittance @ _complex(dss.CktElement.Voltages()) - _complex(dss.CktElement.Currents())
        self._warnings.append(f"voltvar's own power flow holds {element} as it is in the snapshot")
        source = VoltageSource(f"injection.{element}", buses[0], nodes, np.zeros_like(admittance), current_a)
        return source, Branch(
            element, (buses * 2)[:2], nodes, admittance, dss.CktElement.NumPhases(), in_series=False
        )

    def loads(self) -> tuple[tuple[Load, ...], list[Branch]]:
        """Return the loads, and a branch for each neutral that is grounded through an impedance."""
        dss, loads, groundings = self._dss, [], []
        year, level = dss.Solution.Year(), dss.Solution.LoadMult()
        growth = (1 + dss.Solution.PctGrowth() / 100) ** (year - 1) if year else 1.0
        as_impedances = dss.Solution.LoadModel() == _ADMITTANCE_LOADS
        for number in range(dss.Loads.Count()):
            dss.Loads.Idx(number + 1)
            if not dss.CktElement.Enabled():
                continue
            each = dss.Loads
            name, delta, status, model = each.Name(), each.IsDelta(), each.Status(), each.Model()
            bus, nodes, pairs, phase_v = self._connection(delta, each.kV())
            if year and each.Growth():
                self._warnings.append(
                    f"load.{name} grows at the circuit's default rate, not by its own shape"
                )
            if not delta and nodes[-1] != GROUND and each.Rneut() >= 0:
                admittance = np.array([[1 / (complex(each.Rneut(), each.Xneut()) or 1e-6)]])
                neutral = nodes[None, -1:]
                groundings.append(
                    Branch(f"grounding.{name}", (bus, bus), neutral, admittance, 0, in_series=False)
                )
            scale = growth * (level if status == _STATUS_VARIABLE else 1.0)
            loads.append(
                Load(
                    *(name, f"load.{name}", bus, nodes, pairs, phase_v),
                    kw=each.kW() * scale,
                    kvar=each.kvar() * (1.0 if model in (6, 7) else scale),
                    response=self._load_response(2 if as_impedances else model),
                    fixed=status == _STATUS_FIXED,
                    fixed_kvar=model in (6, 7),
                    customers=each.NumCust(),
                    delta=bool(delta),
                    daily=self._daily(each.Daily(), each.Yearly()),
                )
            )
        return tuple(loads), groundings

    def _load_response(self, model: int) -> VoltageResponse:
        each = self._dss.Loads
        if model == 2:
            return VoltageResponse(_IMPEDANCE, _IMPEDANCE)
        low_pu = 0.0 if model in (6, 7) else float(self._dss.Properties.Value("vlowpu"))
        response = VoltageResponse(low_pu=low_pu, min_pu=each.Vminpu(), max_pu=each.Vmaxpu() or math.inf)
        match model:
            case 3:
                return replace(response, q=PowerCurve(exponent=2.0))
            case 4:
                return replace(
                    response, p=PowerCurve(exponent=each.CVRwatts()), q=PowerCurve(exponent=each.CVRvars())
                )
            case 5:
                return replace(response, p=_CURRENT, q=_CURRENT)
            case 6:
                return replace(response, q=PowerCurve(nominal_outside=True))
            case 7:
                return replace(response, q=_IMPEDANCE)
            case 8:
                zipv = each.ZipV()
                return replace(response, p=PowerCurve(*zipv[:3]), q=PowerCurve(*zipv[3:6]), cutoff_pu=zipv[6])
        return response

    def generators(self) -> tuple[tuple[GeneratingUnit, ...], Complexes]:
        """Return the generators, and the kVA that each gives in the snapshot."""
        kinds: tuple[Literal["generator", "pvsystem", "storage"], ...] = ("generator", "pvsystem", "storage")
        found = [self._generator(element, kind) for kind in kinds for element in self._enabled(kind)]
        uses = Counter(generator.name for generator, _ in found)
        generators = tuple(replace(g, name=g.element) if uses[g.name] > 1 else g for g, _ in found)
        return generators, np.array([output for _, output in found], dtype=complex)

    def _generator(
        self, element: str, kind: Literal["generator", "pvsystem", "storage"]
    ) -> tuple[GeneratingUnit, complex]:
        dss, name = self._dss, element.partition(".")[2]
        delta, kv = self._text(element, "conn") == "delta", self._number(element, "kv")
        kva, response = self._number(element, "kva"), self._generator_response(element, kind)
        daily = self._daily(self._text(element, "daily"), self._text(element, "yearly"))
        if kind == "pvsystem":
            rated_kw = self._number(element, "pmpp")
            limits = -self._number(element, "kvarmaxabs"), self._number(element, "kvarmax")
            available_kw = float(self._pv_kw(element, np.ones(1), None)[0])
            if daily:
                kw = self._pv_kw(element, daily.p, daily.hours)
                daily = Shape(daily.hours, kw, np.zeros_like(kw), actual=True)
            dss.PVsystems.Name(name)
            output = complex(dss.PVsystems.kW(), dss.PVsystems.kvar())
        elif kind == "generator":
            rated_kw, fixed = self._number(element, "kw"), self._text(element, "status") == "fixed"
            low, high = sorted((self._number(element, "minkvar"), self._number(element, "maxkvar")))
            level = 1.0 if fixed else dss.Solution.GenMult()
            output = complex(rated_kw, self._number(element, "kvar")) * level
            if self._number(element, "model") in (3, 6) or self._number(element, "dispvalue") > 0:
                output = self._solved_kva(element)
            limits, available_kw = (min(low, output.imag), max(high, output.imag)), rated_kw * level
            kva = max(kva, abs(output))
            if daily:
                kw = daily.p * (1.0 if daily.actual else available_kw)
                daily = None if fixed else Shape(daily.hours, kw, np.zeros_like(kw), actual=True)
        else:
            rated_kw, output, daily = self._number(element, "kwrated"), self._solved_kva(element), None
            limits, available_kw = (output.imag, output.imag), output.real
            self._warnings.append(
                f"{element} is never commanded; a study holds it at its snapshot output of "
                f"{output.real:z.1f} kW"
            )
        dss.Circuit.SetActiveElement(element)
        connection = self._connection(delta, kv)
        generator = GeneratingUnit(
            name,
            element,
            kind,
            *connection,
            kva,
            rated_kw,
            available_kw,
            *limits,
            response=response,
            daily=daily,
        )
        return generator, output

    def _solved_kva(self, element: str) -> complex:
        self._dss.Circuit.SetActiveElement(element)
        return -complex(_complex(self._dss.CktElement.Powers()).sum())

    def _generator_response(self, element: str, kind: str) -> VoltageResponse:
        model = int(self._number(element, "model"))
        if self._text(element, "balanced") == "yes":
            self._warnings.append(f"{element} is modelled with equal power, not balanced current, per phase")
        if model == 2:
            return VoltageResponse(_IMPEDANCE, _IMPEDANCE)
        if model in (3, 6):
            self._warnings.append(f"{element} (model {model}) is held at the power of the snapshot solution")
            return VoltageResponse(min_pu=0.5)
        min_pu = self._number(element, "vminpu")
        if model == 7 or (kind != "generator" and self._text(element, "limitcurrent") == "yes"):
            return VoltageResponse(low_pu=min_pu / 10, min_pu=min_pu, limits_current=True)
        q = _IMPEDANCE if model == 5 else PowerCurve(nominal_outside=model == 4)
        return VoltageResponse(q=q, min_pu=min_pu, max_pu=self._number(element, "vmaxpu") or math.inf)

    def _curve(self, name: str, x: Floats) -> Floats:
        if not name:
            return np.ones_like(x)
        self._dss.XYCurves.Name(name)
        return np.asarray(np.interp(x, self._dss.XYCurves.XArray(), self._dss.XYCurves.YArray()))

    def _pv_kw(self, element: str, shape: Floats, hours: Floats | None) -> Floats:
        """Return what an inverter can give, after temperature, efficiency, cut-in and its limits."""
        pmpp, kva = self._number(element, "pmpp"), self._number(element, "kva")
        temperature = np.full(len(shape), self._number(element, "temperature"))
        if hours is not None and (name := self._text(element, "tdaily")):
            values = _numbers(self._text(f"tshape.{name}", "temp"))
            step = self._number(f"tshape.{name}", "interval")
            at = (
                step * np.arange(1, len(values) + 1)
                if step
                else _numbers(self._text(f"tshape.{name}", "hour"))
            )
            temperature = np.interp(hours, at, values, period=at[-1])
        derating = self._curve(self._text(element, "p-tcurve"), temperature)
        panel = pmpp * self._number(element, "irradiance") * shape * derating
        kw = panel * self._curve(self._text(element, "effcurve"), panel / kva)
        kw[panel < kva * self._number(element, "%cutin") / 100] = 0.0
        return np.asarray(np.minimum(kw, min(kva, pmpp * self._number(element, "%pmpp") / 100)))
