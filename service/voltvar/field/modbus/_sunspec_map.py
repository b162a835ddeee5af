"""Finding a device's SunSpec models, and reading and writing their points by name."""

from voltvar.control.signals import Outcome
from voltvar.field._turns import Rank
from voltvar.field.links import Allowed, LinkError
from voltvar.field.modbus._channel import Rejection
from voltvar.field.modbus._client import UnitClient
from voltvar.field.modbus.sunspec_models import (
    CONTROL_MODEL,
    END_OF_MODELS,
    MARKER,
    MEASUREMENT_MODEL,
    layout,
)

_MOST_MODELS = 64
_LARGEST_EXPONENT = 10
_REGISTERS = 0x10000
_HEADER = 2


class Block:
    """The start of one model, as it was read. A value that the device does not implement is None."""

    def __init__(self, model: int, start: int, words: list[int]) -> None:
        self.model = model
        self.start = start
        self._fields = {name: f for name, f in layout(model).items() if f.offset + f.size <= len(words)}
        self._raw = {name: f.decode(words[f.offset : f.offset + f.size]) for name, f in self._fields.items()}
        self.values = {name: self._scaled(name, raw) for name, raw in self._raw.items()}

    def has(self, name: str) -> bool:
        """A scaled point is there if its scale factor is: its own value may be unset until it is written."""
        return self._raw[self._fields[name].scale_factor or name] is not None

    def symbol(self, name: str, symbol: str) -> float:
        return self._fields[name].symbols[symbol]

    def state(self, name: str) -> str | None:
        return next(
            (key for key, value in self._fields[name].symbols.items() if value == self._raw[name]), None
        )

    def as_stored(self, name: str, value: float) -> float:
        stored = self._scaled(name, self._fields[name].decode(self.words(name, value)))
        return value if stored is None else stored

    def words(self, name: str, value: float) -> list[int]:
        field = self._fields[name]
        if not self.has(name):
            raise LinkError(f"it does not implement the SunSpec point {name}", Outcome.REFUSED)
        if (exponent := self._exponent(name)) is None:
            raise LinkError(f"its {field.scale_factor} is no scale factor", Outcome.REFUSED)
        try:
            return field.encode(round(value / 10.0**exponent))
        except OverflowError:
            raise LinkError(f"{value:g} does not fit its SunSpec point {name}", Outcome.REFUSED) from None

    def _exponent(self, name: str) -> int | None:
        scale_factor = self._fields[name].scale_factor
        exponent = self._raw.get(scale_factor) if scale_factor else 0
        return exponent if exponent is not None and abs(exponent) <= _LARGEST_EXPONENT else None

    def _scaled(self, name: str, raw: int | None) -> float | None:
        exponent = self._exponent(name)
        return None if raw is None or exponent is None else round(raw * 10.0**exponent, 6)


class SunSpecMap:
    """It looks for the models again after any failure: the device may have come back with another map."""

    def __init__(self, client: UnitClient, base: int) -> None:
        self.client = client
        self._base = base
        self._starts: dict[int, int] = {}

    def has(self, model: int) -> bool:
        return model in self._starts

    async def first_of(self, models: tuple[int, ...], rank: Rank = Rank.POLL) -> int:
        starts = self._starts = self._starts or await self._discover(rank)
        for model in models:
            if model in starts:
                return model
        self._starts = {}
        raise LinkError(f"it has no SunSpec model {' or '.join(map(str, models))}", Outcome.NOT_SENT)

    async def read(self, model: int, last: str, rank: Rank = Rank.POLL) -> Block:
        """From the model's id, which shows that it is still there, up to the point `last`."""
        field, start = layout(model)[last], self._starts.get(model, _REGISTERS)
        count = field.offset + field.size
        try:
            if start + count > _REGISTERS:
                raise LinkError(f"its SunSpec model {model} cannot be reached", Outcome.NOT_SENT)
            words = await self.client.read("holding", start, count, rank)
            if words[0] != model or words[1] + _HEADER < count:
                raise LinkError(f"its SunSpec model {model} has moved, or is too short", Outcome.NOT_SENT)
        except LinkError:
            self._starts = {}
            raise
        return Block(model, start, words)

    async def write(self, block: Block, name: str, value: float, allowed: Allowed) -> None:
        address = block.start + layout(block.model)[name].offset
        await self.client.write("holding", address, block.words(name, value), allowed)
        block.values[name] = value

    async def _discover(self, rank: Rank) -> dict[int, int]:
        address, starts = self._base, dict[int, int]()
        if await self.client.read("holding", address, len(MARKER), rank) != MARKER:
            raise LinkError(f"there is no SunSpec marker at register {address}", Outcome.NOT_SENT)
        address += len(MARKER)
        for _ in range(_MOST_MODELS):
            try:
                model, length = await self.client.read("holding", address, _HEADER, rank)
            except Rejection as error:
                # Some devices end their map with no end marker.
                if error.lasting and starts:
                    break
                raise
            starts.setdefault(model, address)
            address += _HEADER + length
            found_both = {MEASUREMENT_MODEL, CONTROL_MODEL} <= starts.keys()
            if model in (0, END_OF_MODELS) or found_both or address + _HEADER > _REGISTERS:
                break
        return starts
