"""An inverter's settings are borrowed: what they were is stored before they change, and is put back."""

import hashlib
import json
import logging
import math
import os
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from voltvar.control.signals import Outcome
from voltvar.field.links import LinkError

FORMAT = 1

log = logging.getLogger("voltvar")

# Devices round what they are given, often to a whole percent.
_OURS_WITHIN = 0.5
_KEEP_ALIVES_PER_REVERSION = 4
# After a restart the controller has this long to take a setpoint up again before it is put back.
_GRACE_S = 3.0

Values = Mapping[str, float | None]
"""What a device shows now. None is a value that cannot be read."""
Writes = list[tuple[str, float]]


@dataclass(frozen=True)
class Function:
    """Some points of a device that act together, such as a power limit with its switch and its timer."""

    name: str
    value: str
    enable: str | None
    is_limit: bool = False
    apart: tuple[str, ...] = ()
    """Points that are put back even when someone else has taken the function over."""
    unsaved: tuple[str, ...] = ()
    """Points that change too often for each value to be stored. After a restart they count as ours."""


@dataclass
class _Loan:
    before: dict[str, float | None] = field(default_factory=dict)
    ours: dict[str, list[float]] = field(default_factory=dict)
    """The last two values that we wrote, since the latest may not have arrived."""
    renewed_s: float = -math.inf
    kept_alive_s: float = -math.inf

    def is_ours(self, name: str, now: Values) -> bool:
        value = now.get(name)
        if value is None or name not in self.ours:
            return name in self.before
        return any(abs(value - each) <= _OURS_WITHIN for each in self.ours[name])


class Loans:
    """One device's. They are stored in `folder`, if there is one, for the same `wiring` only."""

    def __init__(
        self, folder: Path | None, device: str, wiring: str, reversion_s: float, now_s: Callable[[], float]
    ) -> None:
        name = hashlib.sha256(f"{device}\n{wiring}".encode()).hexdigest()[:24]
        self._path = folder / f"{name}.json" if folder else None
        self._device = device
        self._reversion_s = reversion_s
        self._now_s = now_s
        self._loans: dict[str, _Loan] = {}
        self._functions: dict[str, Function] = {}
        self._saved = ""
        self._load()

    def __contains__(self, function: Function) -> bool:
        return function.name in self._loans

    def __len__(self) -> int:
        return len(self._loans)

    def any_lapsed(self) -> bool:
        return any(self._now_s() - loan.renewed_s >= self._reversion_s for loan in self._loans.values())

    def lapsed(self, function: Function) -> bool:
        loan = self._loans.get(function.name)
        return loan is not None and self._now_s() - loan.renewed_s >= self._reversion_s

    def taken_over(self, function: Function, now: Values) -> bool:
        """Whether someone else has put a value of their own in force since we did."""
        loan = self._loans.get(function.name)
        return loan is not None and not loan.is_ours(function.value, now) and _is_enabled(function, now)

    def their_limit(self, function: Function, now: Values) -> float | None:
        """The limit that would be in force without us."""
        loan, theirs = self._loans.get(function.name), dict(now)
        if loan and not self.taken_over(function, now):
            theirs |= {name: value for name, value in loan.before.items() if loan.is_ours(name, now)}
        limit = theirs.get(function.value)
        return limit if limit is not None and limit < 100 and _is_enabled(function, theirs) else None

    def take(self, function: Function, wanted: dict[str, float], now: Values, kept_alive: set[str]) -> Writes:
        """Store what is there, and return the writes that are needed, in the order given."""
        taken_over, now_s = self.taken_over(function, now), self._now_s()
        self._functions[function.name] = function
        loan = self._loans.setdefault(function.name, _Loan())
        due = now_s - loan.kept_alive_s >= self._reversion_s / _KEEP_ALIVES_PER_REVERSION
        writes = []
        for name, value in wanted.items():
            expired = name == function.enable and not function.is_limit and name in loan.before
            if (taken_over and name == function.enable) or not (loan.is_ours(name, now) or expired):
                loan.before[name] = now.get(name)
                loan.ours.pop(name, None)
            # What is read may lag behind our last write.
            last = loan.ours.get(name, [value])[-1]
            if now.get(name) != value or last != value or (due and name in kept_alive):
                writes.append((name, value))
            if loan.ours.get(name, [math.nan])[-1] != value:
                loan.ours[name] = [*loan.ours.get(name, [])[-1:], value]
        loan.renewed_s, loan.kept_alive_s = now_s, now_s if due else loan.kept_alive_s
        self._save()
        return writes

    def failed(self) -> None:
        """What was to be kept alive may not have been."""
        for loan in self._loans.values():
            loan.kept_alive_s = -math.inf

    def restoring(self, function: Function, now: Values, defaults: Values) -> Writes:
        """The writes that put back what is still as we left it. `settled` must follow them."""
        if (loan := self._loans.get(function.name)) is None:
            return []
        names = [name for name in loan.before if loan.is_ours(name, now)]
        if self.taken_over(function, now):
            names = [name for name in names if name in function.apart]
        elif function.enable in loan.before and not function.is_limit:
            names = [name for name in loan.before if name in (*names, function.enable, function.value)]
        before = {name: defaults.get(name) if was is None else was for name, was in loan.before.items()}
        writes = [(name, was) for name in names if (was := before[name]) is not None and was != now.get(name)]
        # It is switched off before its values change, and on only after.
        return sorted(writes, key=lambda write: 1 if write[0] != function.enable else 2 * bool(write[1]))

    def settled(self, function: Function) -> None:
        if self._loans.pop(function.name, None):
            self._save()

    def _save(self) -> None:
        if self._path is None:
            return
        stored = {}
        for name, loan in self._loans.items():
            unsaved = self._functions[name].unsaved if name in self._functions else ()
            ours = {point: values for point, values in loan.ours.items() if point not in unsaved}
            stored[name] = {"before": loan.before, "ours": ours}
        text = json.dumps({"format": FORMAT, "device": self._device, "functions": stored})
        try:
            if not stored:
                self._path.unlink(missing_ok=True)
            elif text != self._saved:
                self._path.parent.mkdir(exist_ok=True)
                with (draft := self._path.with_suffix(".new")).open("w") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(self._path)
        except OSError as error:
            reason = f"its present settings cannot be stored in {self._path.parent}: {error.strerror}"
            raise LinkError(reason, Outcome.NOT_SENT) from None
        self._saved = text

    def _load(self) -> None:
        if self._path is None or not self._path.exists():
            return
        renewed_s = self._now_s() - self._reversion_s + _GRACE_S
        try:
            stored = json.loads(self._path.read_text())
            if stored["format"] != FORMAT:
                raise ValueError(f"it has format {stored['format']}")
            self._loans = {
                name: _Loan(
                    {point: None if was is None else float(was) for point, was in loan["before"].items()},
                    {point: [float(v) for v in values] for point, values in loan["ours"].items() if values},
                    renewed_s,
                )
                for name, loan in stored["functions"].items()
            }
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            log.warning("%s: its earlier settings are lost with %s: %s", self._device, self._path, error)


async def write_in_order(writes: Writes, write: Callable[[str, float], Awaitable[None]]) -> None:
    for done, (name, value) in enumerate(writes):
        try:
            await write(name, value)
        except LinkError as error:
            cut_short = done and error.outcome is Outcome.NOT_SENT
            raise LinkError(str(error), Outcome.IN_DOUBT if cut_short else error.outcome) from None


def _is_enabled(function: Function, values: Values) -> bool:
    return function.enable is None or values.get(function.enable) == 1
