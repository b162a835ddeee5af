"""Reading and commanding an inverter through SunSpec models 701 and 704."""

from voltvar.control.signals import Move, Outcome, Setpoint, Status
from voltvar.field.connection import Connection, LinkError
from voltvar.field.drivers import read_points
from voltvar.field.sunspec_models import CONTROL_MODEL, END_OF_MODELS, MARKER, MEASUREMENT_MODEL, layout
from voltvar.site.devices import Generator
from voltvar.site.modbus import GeneratorUnit

_MOST_MODELS = 64
_LARGEST_EXPONENT = 10


class SunSpecDriver:
    """Every setpoint carries a reversion timer, so the inverter goes back to its own settings without us."""

    def __init__(self, spec: Generator, unit: GeneratorUnit) -> None:
        self._spec = spec
        self._unit = unit
        self._starts: dict[int, int] = {}
        self._controls: dict[str, int | None] = {}
        self._discovered_on = 0

    async def status(self, connection: Connection, at_s: float) -> Status:
        try:
            await self._discover(connection)
            field = layout(MEASUREMENT_MODEL)["ConnSt"]
            words = await connection.read("holding", self._starts[MEASUREMENT_MODEL] + field.offset, 1)
            local = await read_points(connection, {"local": self._unit.local})
        except LinkError:
            self._controls = {}
            raise
        connected = field.decode(words) != field.symbols["DISCONNECTED"]
        return Status(at_s, int(connected), local=bool(local.get("local")))

    async def carry_out(self, connection: Connection, action: Move | Setpoint) -> None:
        assert isinstance(action, Setpoint)
        try:
            await self._discover(connection)
        except LinkError as error:
            raise LinkError(str(error), Outcome.NOT_SENT) from None
        # The timer is armed before the value and the value set before it is enabled, so that a write
        # which is cut short never leaves a setpoint in force without an end.
        groups = [self._active_power(action.p_pct), self._reactive_power(action.q_kvar)]
        writes = [(name, self._words(name, value)) for group in groups for name, value in group.items()]
        for name, words in writes:
            await connection.write("holding", self._starts[CONTROL_MODEL] + _offset(name), words)

    def _active_power(self, p_pct: float) -> dict[str, float | str]:
        if self._spec.kind == "dispatchable":
            return self._timer("WSet") | {"WSetMod": "W_MAX_PCT", "WSetPct": p_pct, "WSetEna": "ENABLED"}
        if p_pct >= 100:
            return {"WMaxLimPctEna": "DISABLED"} if self._has("WMaxLimPctEna") else {}
        return self._timer("WMaxLimPct") | {"WMaxLimPct": p_pct, "WMaxLimPctEna": "ENABLED"}

    def _reactive_power(self, q_kvar: float) -> dict[str, float | str]:
        value: dict[str, float | str]
        if self._has("VarSet"):
            value = {"VarSetMod": "VARS", "VarSet": 1000 * q_kvar}
        else:
            value = {"VarSetMod": "VA_MAX_PCT", "VarSetPct": 100 * q_kvar / self._spec.kva}
        if self._has("VarSetPri"):
            value["VarSetPri"] = "ACTIVE"
        return self._timer("VarSet") | value | {"VarSetEna": "ENABLED"}

    def _timer(self, prefix: str) -> dict[str, float | str]:
        after: dict[str, float | str] = (
            {f"{prefix}EnaRvrt": "DISABLED"} if self._has(f"{prefix}EnaRvrt") else {}
        )
        return after | {f"{prefix}RvrtTms": self._unit.reversion_s}

    def _has(self, name: str) -> bool:
        """A scaled point is there if its scale factor is: its own value may be unset until it is written."""
        return self._controls[layout(CONTROL_MODEL)[name].scale_factor or name] is not None

    def _words(self, name: str, value: float | str) -> list[int]:
        field = layout(CONTROL_MODEL)[name]
        if not self._has(name):
            raise LinkError(f"it does not implement the SunSpec point {name}", Outcome.REFUSED)
        if isinstance(value, str):
            return field.encode(field.symbols[value])
        exponent = (self._controls[field.scale_factor] if field.scale_factor else 0) or 0
        if abs(exponent) > _LARGEST_EXPONENT:
            raise LinkError(f"its {field.scale_factor} of {exponent} is no scale factor", Outcome.REFUSED)
        try:
            return field.encode(round(value / 10.0**exponent))
        except OverflowError:
            raise LinkError(f"{value:g} does not fit its SunSpec point {name}", Outcome.REFUSED) from None

    async def _discover(self, connection: Connection) -> None:
        """Once for each connection: it may have come back with other addresses or scale factors."""
        if self._controls and self._discovered_on == connection.openings:
            return
        self._controls, self._discovered_on = {}, connection.openings
        address = self._unit.sunspec_base
        if await connection.read("holding", address, 2) != MARKER:
            raise LinkError(f"there is no SunSpec marker at register {address}", Outcome.NOT_SENT)
        address += len(MARKER)
        self._starts = {}
        wanted = {MEASUREMENT_MODEL, CONTROL_MODEL}
        for _ in range(_MOST_MODELS):
            model, length = await connection.read("holding", address, 2)
            self._starts.setdefault(model, address)
            address += 2 + length
            if model == END_OF_MODELS or wanted <= self._starts.keys() or address > 0xFFFE:
                break
        if lacking := wanted - self._starts.keys():
            raise LinkError(f"it has no SunSpec model {min(lacking)}", Outcome.NOT_SENT)
        fields = {name: field for name, field in layout(CONTROL_MODEL).items() if "." not in name}
        count = sum(field.size for field in fields.values())
        if self._starts[CONTROL_MODEL] + count > 0x10000 or self._starts[MEASUREMENT_MODEL] > 0xFFF0:
            raise LinkError("its SunSpec models run past the last register", Outcome.NOT_SENT)
        words = await connection.read("holding", self._starts[CONTROL_MODEL], count)
        self._controls = {name: f.decode(words[f.offset : f.offset + f.size]) for name, f in fields.items()}


def _offset(name: str) -> int:
    return layout(CONTROL_MODEL)[name].offset
