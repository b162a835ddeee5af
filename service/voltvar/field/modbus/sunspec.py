"""An inverter through SunSpec: models 701 and 704, or else 101 to 103 with 120 to 123."""

from collections.abc import Mapping

from voltvar.control.signals import DeviceAction, Outcome, Setpoint, Status
from voltvar.field._loans import Function, Loans, Writes, write_in_order
from voltvar.field._turns import Rank
from voltvar.field.driver import Driver, Leave
from voltvar.field.links import Allowed, LinkError, PointSet, Sample
from voltvar.field.modbus._master import ModbusMaster
from voltvar.field.modbus._sunspec_map import Block, SunSpecMap
from voltvar.field.modbus.sunspec_models import CONTROL_MODEL, MEASUREMENT_MODEL
from voltvar.site.devices import Generator
from voltvar.site.modbus import SunSpecPoint

_INVERTER_MODELS = (MEASUREMENT_MODEL, 103, 102, 101)
_NAMEPLATE, _SETTINGS, _EXTENDED_STATUS, _IMMEDIATE_CONTROLS = 120, 121, 122, 123


def _of_704(name: str, value: str, *, is_limit: bool = False) -> Function:
    timer = (f"{name}Rvrt", f"{name}EnaRvrt", f"{name}RvrtTms")
    return Function(name, value, f"{name}Ena", is_limit, timer, () if is_limit else (value,))


_LIMITS = {
    CONTROL_MODEL: _of_704("WMaxLimPct", "WMaxLimPct", is_limit=True),
    _IMMEDIATE_CONTROLS: Function("WMaxLim", "WMaxLimPct", "WMaxLim_Ena", True, ("WMaxLimPct_RvrtTms",)),
}
_OUTPUT = _of_704("WSet", "WSetPct")


class SunSpecInverter(Driver):
    """Writes only what a setpoint needs, never loosens another's limit, and puts back what it changed.

    A setpoint carries a reversion timer, so that the inverter goes back to its own settings without us.
    """

    polled = ("local",)

    def __init__(self, points: PointSet, loans: Loans, spec: Generator, *, measures: bool) -> None:
        super().__init__(points)
        point, link = points["sunspec"], points.link("sunspec")
        assert isinstance(point.address, SunSpecPoint) and isinstance(link, ModbusMaster)
        self.map = SunSpecMap(link.client(point), point.address.base)
        self._loans = loans
        self._spec = spec
        self._measures = measures
        self._reversion_s = round(point.address.reversion_s)

    async def status(self, samples: Mapping[str, Sample], at_s: float, leave: Leave) -> Status:
        self.measured = None
        model = await self.map.first_of(_INVERTER_MODELS)
        await self.map.first_of(tuple(_LIMITS))
        modern = model == MEASUREMENT_MODEL
        last = ("Var_SF" if self._measures else "ConnSt") if modern else "St"
        block = await self.map.read(model, last)
        connected, fault = _state_of_701(block) if modern else await self._state_of_10x(block)
        if self._measures:
            self.measured = (self._measurements(block), at_s)
        return Status(at_s, int(connected), local=self.bit("local", samples), fault=fault)

    async def carry_out(self, action: DeviceAction, allowed: Allowed) -> None:
        assert isinstance(action, Setpoint)
        try:
            # Read for each setpoint, since a scale factor can change, and so can another party's limit.
            controls = await self._controls(Rank.SETPOINT)
            orders = [await self._reactive_power(controls, action.q_kvar)]
            limit = _LIMITS[controls.model]
            if self._loans.taken_over(limit, controls.values):
                await self._give_back(limit, controls, allowed)
        except LinkError as error:
            refused = error.outcome is Outcome.REFUSED
            raise LinkError(str(error), Outcome.REFUSED if refused else Outcome.NOT_SENT) from None
        if power := self._active_power(controls, action.p_pct):
            orders.insert(0, power)
        stored = [(f, {name: controls.as_stored(name, v) for name, v in want.items()}) for f, want in orders]
        try:
            if power is None:
                await self._give_back(limit, controls, allowed)
            writes: Writes = []
            for function, wanted in stored:
                timers = {name for name in wanted if name.endswith("RvrtTms")}
                writes += _latched(function, self._loans.take(function, wanted, controls.values, timers), 1)
            await write_in_order(writes, lambda name, value: self.map.write(controls, name, value, allowed))
        except LinkError:
            self._loans.failed()
            raise

    def may_need_restoring(self) -> bool:
        return self._loans.any_lapsed() or any(limit in self._loans for limit in _LIMITS.values())

    async def describe(self) -> str:
        """For the probe: its models, and whether a setpoint could be written."""
        controls = await self._controls(Rank.POLL)
        orders = [await self._reactive_power(controls, 0.0)]
        if self._spec.kind == "dispatchable" and (power := self._active_power(controls, 0.0)):
            orders.append(power)
        for name, value in (each for _, wanted in orders for each in wanted.items()):
            controls.as_stored(name, value)
        theirs = self._loans.their_limit(_LIMITS[controls.model], controls.values)
        told = f"models {await self.map.first_of(_INVERTER_MODELS)} and {controls.model}"
        return told if theirs is None else f"{told}; a limit of {theirs:g}% is in force"

    async def _controls(self, rank: Rank) -> Block:
        model = await self.map.first_of(tuple(_LIMITS), rank)
        return await self.map.read(model, "VarSetPct_SF" if model == CONTROL_MODEL else "VArPct_SF", rank)

    def _active_power(self, controls: Block, p_pct: float) -> tuple[Function, dict[str, float]] | None:
        """The timer is armed before the value, and the value set before it is enabled, so that a write
        which is cut short never leaves a setpoint in force without an end."""
        modern = controls.model == CONTROL_MODEL
        if self._spec.kind == "dispatchable":
            if not modern:
                raise LinkError("SunSpec model 123 can limit its power, but not set it", Outcome.REFUSED)
            mode = controls.symbol("WSetMod", "W_MAX_PCT")
            return _OUTPUT, self._timer(controls, "WSet") | {"WSetMod": mode, "WSetPct": p_pct, "WSetEna": 1}
        limit = _LIMITS[controls.model]
        theirs = self._loans.their_limit(limit, controls.values)
        if p_pct >= (100 if theirs is None else theirs):
            return None
        timer: dict[str, float] = {}
        if theirs is None:
            timer = self._timer(controls, "WMaxLimPct") if modern else {limit.apart[0]: self._reversion_s}
        elif modern and controls.has("WMaxLimPctEnaRvrt"):
            # Our timer must end in their limit. Where it cannot, there is none, and the tighter one stays.
            timer = {"WMaxLimPctRvrt": theirs, "WMaxLimPctEnaRvrt": 1, "WMaxLimPctRvrtTms": self._reversion_s}
        assert limit.enable
        return limit, timer | {limit.value: p_pct, limit.enable: 1}

    async def _reactive_power(self, controls: Block, q_kvar: float) -> tuple[Function, dict[str, float]]:
        function = _reactive_function(controls)
        if controls.model == CONTROL_MODEL:
            in_vars = function.value == "VarSet"
            mode = controls.symbol("VarSetMod", "VARS" if in_vars else "VA_MAX_PCT")
            value = 1000 * q_kvar if in_vars else 100 * q_kvar / self._spec.kva
            timer = self._timer(controls, "VarSet")
            return function, timer | {"VarSetMod": mode, function.value: value, "VarSetEna": 1}
        if function.value == "VArMaxPct":
            side = "Q1" if q_kvar >= 0 else "Q4"
            names = [(_SETTINGS, f"VArMax{side}"), (_NAMEPLATE, f"VArRtg{side}")]
            names += [(_SETTINGS, "VArMaxQ1"), (_NAMEPLATE, "VArRtgQ1")]
            mode, base_kilo = controls.symbol("VArPct_Mod", "VArMax"), await self._rating_kilo(names)
        else:
            base_kilo = await self._rating_kilo([(_SETTINGS, "WMax"), (_NAMEPLATE, "WRtg")])
            mode, base_kilo = controls.symbol("VArPct_Mod", "WMax"), base_kilo or self._spec.rated_kw
        if not base_kilo:
            raise LinkError("its SunSpec models 120 and 121 give no reactive rating", Outcome.REFUSED)
        share_pct = min(max(100 * q_kvar / base_kilo, -100), 100)
        timer = {"VArPct_RvrtTms": float(self._reversion_s)}
        return function, timer | {"VArPct_Mod": mode, function.value: share_pct, "VArPct_Ena": 1}

    async def _rating_kilo(self, names: list[tuple[int, str]]) -> float | None:
        """The first of these that it gives, in kW or kvar."""
        for model, name in names:
            if self.map.has(model):
                last = "VArMax_SF" if model == _SETTINGS else "VArRtg_SF"
                if rating := (await self.map.read(model, last, Rank.SETPOINT)).values[name]:
                    return abs(rating) / 1000
        return None

    def _timer(self, controls: Block, prefix: str) -> dict[str, float]:
        after: dict[str, float] = {f"{prefix}EnaRvrt": 0} if controls.has(f"{prefix}EnaRvrt") else {}
        return after | {f"{prefix}RvrtTms": self._reversion_s}

    async def restore(self, *, leaving: bool) -> None:
        """Our timer must not be left to end a limit that someone else sets, now or later."""
        if not self._loans:
            return
        controls = await self._controls(Rank.SETPOINT if leaving else Rank.POLL)
        limit = _LIMITS[controls.model]
        for function in (_reactive_function(controls), _OUTPUT, limit):
            taken_over = function is limit and self._loans.taken_over(limit, controls.values)
            if leaving or taken_over or self._loans.lapsed(function):
                await self._give_back(function, controls, lambda: True)

    async def _give_back(self, function: Function, controls: Block, allowed: Allowed) -> None:
        writes = self._loans.restoring(function, controls.values, {})
        enabled = dict(writes).get(function.enable or "", controls.values.get(function.enable or ""))
        await write_in_order(
            _latched(function, writes, enabled), lambda name, v: self.map.write(controls, name, v, allowed)
        )
        self._loans.settled(function)
        self.restored += [name for name, _ in writes]

    async def _state_of_10x(self, block: Block) -> tuple[bool, str | None]:
        state = block.state("St")
        if state not in ("MPPT", "THROTTLED", "SLEEPING", "FAULT") and self.map.has(_EXTENDED_STATUS):
            extended = await self.map.read(_EXTENDED_STATUS, "ECPConn")
            if extended.values["ECPConn"] == 0:
                return False, None
        return state not in ("OFF", "SHUTTING_DOWN"), "it reports a fault" if state == "FAULT" else None

    def _measurements(self, block: Block) -> dict[str, float]:
        values, three = block.values, self._spec.phases == 3
        if block.model == MEASUREMENT_MODEL:
            volts, amps, vars_ = values["LLV" if three else "LNV"], values["A"], values["Var"]
            to_neutral = values["LNV"]
        else:
            volts, amps, vars_ = (
                values["PPVphAB" if block.model > 101 else "PhVphA"],
                values["A"],
                values["VAr"],
            )
            to_neutral = values["PhVphA"]
        if volts is None and three and to_neutral is not None:
            volts = to_neutral * 3**0.5
        found = {"v_kv": volts, "p_kw": values["W"], "q_kvar": vars_}
        measured = {name: value / 1000 for name, value in found.items() if value is not None}
        # SunSpec gives the sum of the phases' currents.
        return measured if amps is None else measured | {"i_a": amps / self._spec.phases}


def _reactive_function(controls: Block) -> Function:
    if controls.model == CONTROL_MODEL:
        return _of_704("VarSet", "VarSet" if controls.has("VarSet") else "VarSetPct")
    of_watts = controls.values["VArMaxPct"] is None and controls.values["VArWMaxPct"] is not None
    value = "VArWMaxPct" if of_watts else "VArMaxPct"
    return Function("VArPct", value, "VArPct_Ena", False, ("VArPct_RvrtTms",), (value,))


def _latched(function: Function, writes: Writes, enabled: float | None) -> Writes:
    """Many inverters take new values, and restart their timer, only when the function is enabled again."""
    if writes and enabled == 1 and function.enable and writes[-1][0] != function.enable:
        return [*writes, (function.enable, 1)]
    return writes


def _state_of_701(block: Block) -> tuple[bool, str | None]:
    state = block.state("InvSt")
    off = block.state("St") == "OFF" and state not in ("RUNNING", "THROTTLED", "SLEEPING", "FAULT")
    return block.state(
        "ConnSt"
    ) != "DISCONNECTED" and not off, "it reports a fault" if state == "FAULT" else None
