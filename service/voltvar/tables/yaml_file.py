"""YAML files in, checked against a pydantic model, with every mistake given its line."""

import difflib
import typing
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from voltvar.errors import InputError
from voltvar.tables._yaml_tree import Location, Tree, YamlSyntaxError, parse
from voltvar.tables.text import read_text

MAX_YAML_BYTES = 1_000_000
_MOST_SHOWN = 50

_Model = TypeVar("_Model", bound=BaseModel)


@dataclass(frozen=True)
class Mistake:
    line: int
    place: str
    """Such as `tap_changers[0] (t1).delay_s`. Empty for a mistake in the file as a whole."""
    cause: str


class YamlMistakes(InputError):
    """Everything that is wrong with a YAML file, in the order of its lines."""

    def __init__(self, file: Path, mistakes: Iterable[Mistake]) -> None:
        self.mistakes = tuple(sorted(dict.fromkeys(mistakes), key=lambda mistake: mistake.line))
        lines = [
            f"{file}, line {m.line}{', ' if m.place else ''}{m.place}: {m.cause}"
            for m in self.mistakes[:_MOST_SHOWN]
        ]
        if len(self.mistakes) > _MOST_SHOWN:
            lines.append(f"and {len(self.mistakes) - _MOST_SHOWN} more")
        if len(lines) > 1:
            lines.insert(0, f"{len(self.mistakes)} mistakes")
        super().__init__("\n  ".join(lines))
        self.file = file


def load_yaml(
    path: Path,
    model: type[_Model],
    *,
    check: Callable[[_Model], Iterable[tuple[Location, str]]] | None = None,
) -> _Model:
    """Read a YAML file into `model`, or raise YamlMistakes with all that is wrong.

    `check` runs once the model is valid, and yields further mistakes as (location, cause), where a location
    is a path of keys and indexes such as `("tap_changers", 0, "delay_s")`. A plain scalar such as `007` that
    stands where the model wants text is taken as it was written.
    """
    try:
        tree = parse(read_text(path, max_bytes=MAX_YAML_BYTES))
    except YamlSyntaxError as error:
        raise YamlMistakes(path, [Mistake(error.line, "", error.cause)]) from None
    found = list(tree.duplicates)
    loaded, errors = _validate(tree, model)
    found += _explain(errors, tree, model)
    if loaded is not None and check is not None:
        found += check(loaded)
    if found or loaded is None:
        raise YamlMistakes(path, (Mistake(tree.line(at), tree.place(at), cause) for at, cause in found))
    return loaded


def _validate(tree: Tree, model: type[_Model]) -> tuple[_Model | None, list[ErrorDetails]]:
    while True:
        try:
            return model.model_validate(tree.data), []
        except ValidationError as failure:
            errors = failure.errors()
        retyped = [tree.keep_as_text(error["loc"]) for error in errors if error["type"] == "string_type"]
        if not any(retyped):
            return None, errors


def _explain(
    errors: Sequence[ErrorDetails], tree: Tree, model: type[BaseModel]
) -> list[tuple[Location, str]]:
    explained = []
    misspelt: set[Location] = set()
    for error in sorted(errors, key=lambda error: error["type"] == "missing"):
        at = tree.known_part(error["loc"])
        if error["type"] == "extra_forbidden":
            keys = _keys_at(model, at[:-1])
            close = difflib.get_close_matches(str(at[-1]).lower(), keys, n=1)
            misspelt.update((*at[:-1], key) for key in close)
            hint = f"did you mean {close[0]}?" if close else f"the keys here are {', '.join(keys)}"
            explained.append((at, f"unknown key; {hint}" if keys else "unknown key"))
        elif error["type"] == "missing":
            if (at := (*at, error["loc"][-1])) not in misspelt:
                explained.append((at, "is missing"))
        else:
            explained.append((at, _in_plain_words(error)))
    return explained


def _in_plain_words(error: ErrorDetails) -> str:
    kind, given = error["type"], error["input"]
    if kind in ("value_error", "assertion_error"):
        return error["msg"].partition(", ")[2]
    if kind in ("model_type", "dict_type", "model_attributes_type"):
        wanted = "must be a set of `key: value` entries"
    elif kind in ("list_type", "tuple_type"):
        wanted = "must be a list"
    elif kind in ("float_type", "float_parsing"):
        wanted = "must be a number" + (", with a decimal point" if "," in str(given) else "")
    elif kind in ("int_type", "int_parsing", "int_from_float"):
        wanted = "must be a whole number"
    elif kind in ("bool_type", "bool_parsing"):
        wanted = "must be true or false"
    elif kind == "string_type":
        wanted = "must be text"
    else:
        wanted = error["msg"].replace("Input should", "must").replace(" after validation", "")
        wanted = wanted[:1].lower() + wanted[1:]
    if given is None:
        return f"{wanted}, but is empty"
    return wanted if isinstance(given, dict | list) else f"{wanted}, not {repr(given)[:60]}"


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type(BaseModel)):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    def fields(models: Iterable[type[BaseModel]]) -> list[tuple[str, Any]]:
        return [(f.alias or name, f.annotation) for m in models for name, f in m.model_fields.items()]

    here = fields([model])
    for part in location:
        # An index, or the key of a plain mapping, leaves us among the same models.
        if below := [annotation for name, annotation in here if name == part]:
            here = fields(m for annotation in below for m in _models_in(annotation))
    return list(dict.fromkeys(name for name, _ in here))
