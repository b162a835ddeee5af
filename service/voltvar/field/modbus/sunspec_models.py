"""Register layouts of SunSpec models, from the definitions that pysunspec2 ships."""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

MARKER = [0x5375, 0x6E53]
END_OF_MODELS = 0xFFFF
MEASUREMENT_MODEL = 701
CONTROL_MODEL = 704


@dataclass(frozen=True)
class Field:
    offset: int
    """In registers, from the model's id."""
    size: int
    type: str
    scale_factor: str | None
    symbols: dict[str, int]

    @property
    def not_implemented(self) -> list[int]:
        """The words with which a device says that it lacks this point."""
        if self.type.startswith(("int", "sunssf", "pad")):
            return [0x8000] + [0] * (self.size - 1)
        return [0 if self.type == "string" else 0xFFFF] * self.size

    def decode(self, words: list[int]) -> int | None:
        if words == self.not_implemented:
            return None
        raw = b"".join(word.to_bytes(2) for word in words)
        return int.from_bytes(raw, signed=self._signed)

    def encode(self, value: int) -> list[int]:
        """Raises OverflowError for a value that does not fit."""
        raw = value.to_bytes(2 * self.size, signed=self._signed)
        return [int.from_bytes(raw[at : at + 2]) for at in range(0, len(raw), 2)]

    @property
    def _signed(self) -> bool:
        return self.type.startswith(("int", "sunssf"))


@cache
def layout(model: int) -> dict[str, Field]:
    """A model's points by name. Those of a fixed group are named `Group.Point`."""
    text = (files("sunspec2") / "models" / "json" / f"model_{model}.json").read_text(encoding="utf-8")
    group = json.loads(text)["group"]
    points = [(point["name"], point) for point in group["points"]]
    points += [(f"{g['name']}.{p['name']}", p) for g in group.get("groups", ()) for p in g["points"]]
    fields, offset = {}, 0
    for name, point in points:
        symbols = {symbol["name"]: symbol["value"] for symbol in point.get("symbols", ())}
        fields[name] = Field(offset, point["size"], point["type"], point.get("sf"), symbols)
        offset += point["size"]
    return fields
