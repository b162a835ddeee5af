"""What the results of all the functions have in common."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Progress = Callable[[float], None]
Table = tuple[str, Sequence[str], Iterable[Sequence[object]]]


def unwatched(_fraction: float) -> None:
    """The progress of a caller who wants none."""


@dataclass(frozen=True)
class Result:
    """The headline figures are attributes, and `to_dict` has them all."""

    warnings: tuple[str, ...]
    _figures: Mapping[str, Any] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with `--json`, as plain numbers, text, lists and dicts."""
        whole = {**self._figures, "warnings": self.warnings}
        plain: dict[str, Any] = json.loads(json.dumps(whole, default=plain_value))
        return plain

    def describe(self) -> Iterator[str | Table]:
        """What the command prints for a person: sentences, and tables as (title, header, rows)."""
        raise NotImplementedError


def plain_value(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
