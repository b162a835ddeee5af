"""The words of a header or a tag, and the unit that it ends in."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from voltvar.tables._header import fold


class Unit(NamedTuple):
    quantity: str
    size: float = 1.0
    zero: float = 0.0


_UNITS = {
    prefix + symbol: Unit(quantity, size)
    for symbol, quantity in (
        ("w", "active power"), ("var", "reactive power"), ("vars", "reactive power"),
        ("va", "apparent power"), ("wh", "energy"), ("varh", "energy"), ("vah", "energy"),
    )
    for prefix, size in (("", 1.0), ("k", 1e3), ("m", 1e6))
} | {
    **dict.fromkeys(("v", "volt", "volts"), Unit("voltage")), "kv": Unit("voltage", 1e3),
    **dict.fromkeys(("a", "amp", "amps"), Unit("current")), "ka": Unit("current", 1e3),
    **dict.fromkeys(("pct", "percent"), Unit("a share")), "pu": Unit("a share", 100),
    "watts": Unit("active power"), "hz": Unit("frequency"),
    "degc": Unit("temperature"), "degf": Unit("temperature", 5 / 9, -160 / 9),
}  # fmt: skip
_SPELLED_OUT = (
    (re.compile("%"), " pct "),
    (re.compile(r"\bp\.u\b", re.IGNORECASE), " pu "),
    (re.compile(r"(?:[°º]|(?<![a-z])deg)[\s_]*([cf])\b", re.IGNORECASE), r" deg\1 "),
    (re.compile(r"(temp[a-z]*)[\W_]+([cf])\b", re.IGNORECASE), r"\1 deg\2 "),
    (re.compile(r"(?<=[a-z\d])(kW|MW|kV[Aa][Rr]|MV[Aa][Rr]|kV|Avg|Mean)\b"), r" \1"),
)
_MEANS = frozenset(("avg", "mean", "average", "media"))
_FILLERS = _MEANS | {"rms", "inst", "value", "val", "pv", "mag", "magnitude", "meas", "in"}


@dataclass(frozen=True)
class Label:
    text: str
    words: tuple[str, ...]
    """Folded, and without words such as `rms` that name no quantity. The last may be the unit."""
    unit: str | None
    bracketed: bool
    """Whether the unit stands in brackets, so that it cannot be the quantity's own name."""
    means: bool
    _starts: tuple[int, ...]
    _spelled: str

    def before(self, word: int) -> str:
        """The text in front of one of the words, which names the meter."""
        return self._spelled[: self._starts[word]].strip(" ._-:/\\|([") if word else ""


def parse_label(text: str) -> Label:
    spelled = text = text.strip()
    for pattern, replacement in _SPELLED_OUT:
        spelled = pattern.sub(replacement, spelled)
    found = [(fold(word[0]), word.start()) for word in re.finditer(r"(?:[^\W_]|[\u0300-\u036f])+", spelled)]
    # K V and MV Ar are units that have been spaced out as words.
    if len(found) == 2 and found[0][0] in ("k", "m", "kv", "mv") and found[0][0] + found[1][0] in _UNITS:
        found = [(found[0][0] + found[1][0], found[0][1])]
    kept = [(word, start) for word, start in found if word not in _FILLERS]
    words, starts = tuple(word for word, _ in kept), tuple(start for _, start in kept)
    unit = words[-1] if words and words[-1] in _UNITS else None
    bracketed = unit is not None and spelled[: starts[-1]].rstrip().endswith(("(", "["))
    return Label(text, words, unit, bracketed, any(word in _MEANS for word, _ in found), starts, spelled)


def quantity(unit: str | None) -> str | None:
    return None if unit is None else _UNITS[unit].quantity


def conversion(given: str | None, wanted: str | None) -> tuple[float, float]:
    """The factor and the offset from one unit to another of its quantity."""
    if given is None or wanted is None or quantity(given) != quantity(wanted):
        return 1.0, 0.0
    source, target = _UNITS[given], _UNITS[wanted]
    return source.size / target.size, (source.zero - target.zero) / target.size
