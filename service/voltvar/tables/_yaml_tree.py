"""YAML text to plain data that remembers its lines. Built from parser events, so that limits apply early."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, events
from ruamel.yaml.error import MarkedYAMLError, YAMLError

Location = tuple[str | int, ...]

_MAX_DEPTH = 30
_MAX_VALUES = 100_000

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,30}(?<!_)")
_BASED = re.compile(r"0x[0-9a-fA-F]{1,16}|0o[0-7]{1,22}")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.inf|\.nan", re.IGNORECASE)


class YamlSyntaxError(Exception):
    def __init__(self, line: int, cause: str) -> None:
        self.line = line
        self.cause = cause


@dataclass
class _Node:
    line: int
    value: "str | list[_Node] | dict[str, _Node]"
    plain: bool = False
    key_lines: dict[str, int] = field(default_factory=dict)
    repeats: list[tuple[str, int]] = field(default_factory=list)


def _typed(text: str) -> Any:
    """The YAML 1.2 core schema: `no` and `08:30` are text, and `010` is ten."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    if _BASED.fullmatch(text):
        return int(text, 0)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return float(text) if _FLOAT.fullmatch(text) else text


class Tree:
    """A document as plain data, and the line and the name of each place in it."""

    def __init__(self, root: _Node) -> None:
        self.duplicates: list[tuple[Location, str]] = []
        self._lines: dict[Location, int] = {}
        self._written: dict[Location, str] = {}
        self.data = self._expand(root, (), root.line)

    def _expand(self, node: _Node, at: Location, line: int) -> Any:
        self._lines[at] = line
        if len(self._lines) > _MAX_VALUES:
            raise YamlSyntaxError(line, f"more than {_MAX_VALUES:,} values once the aliases are expanded")
        _check_depth(len(at), line)
        if isinstance(node.value, list):
            return [self._expand(item, (*at, index), item.line) for index, item in enumerate(node.value)]
        if isinstance(node.value, dict):
            for key, first in node.repeats:
                self.duplicates.append(((*at, key), f"duplicate key: it is already given on line {first}"))
            return {k: self._expand(item, (*at, k), node.key_lines[k]) for k, item in node.value.items()}
        value = _typed(node.value) if node.plain else node.value
        if value is not None and not isinstance(value, str):
            self._written[at] = node.value
        return value

    def known_part(self, location: Location) -> Location:
        """Drop the parts that are not in the document, such as pydantic's labels for a union's members."""
        known: Location = ()
        for part in location:
            if (*known, part) in self._lines:
                known = (*known, part)
        return known

    def keep_as_text(self, location: Location) -> bool:
        """Put back the text of a scalar that was read as a number or a truth value, if there is one here."""
        at = self.known_part(location)
        if not at or at not in self._written:
            return False
        parent = self.data
        for part in at[:-1]:
            parent = parent[part]
        parent[at[-1]] = self._written.pop(at)
        return True

    def line(self, location: Location) -> int:
        while location not in self._lines:
            location = location[:-1]
        return self._lines[location]

    def place(self, location: Location) -> str:
        words, data = "", self.data
        for part in location:
            if isinstance(part, int):
                data = data[part] if isinstance(data, list) and part < len(data) else None
                name = data.get("id", data.get("name")) if isinstance(data, dict) else None
                words += f"[{part}] ({name})" if isinstance(name, str | int) else f"[{part}]"
            else:
                data = data.get(part) if isinstance(data, dict) else None
                words += f".{part}" if words else part
        return words


def _check_depth(depth: int, line: int) -> None:
    if depth > _MAX_DEPTH:
        raise YamlSyntaxError(line, f"nested more than {_MAX_DEPTH} levels deep")


class _Composer:
    def __init__(self, stream: Iterator[Any]) -> None:
        self._stream = stream
        self._anchors: dict[str, _Node] = {}
        self._count = 0

    def documents(self) -> Iterator[_Node]:
        for event in self._stream:
            if isinstance(event, events.DocumentStartEvent):
                node = self._node(next(self._stream), 0)
                if node.value != "":
                    yield node

    def _spend(self, values: int, line: int) -> None:
        self._count += values
        if self._count > _MAX_VALUES:
            raise YamlSyntaxError(line, f"more than {_MAX_VALUES:,} values")

    def _node(self, event: Any, depth: int) -> _Node:
        line = event.start_mark.line + 1
        _check_depth(depth, line)
        self._spend(1, line)
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise YamlSyntaxError(line, f"the alias *{event.anchor} has no finished anchor above it")
            return self._anchors[event.anchor]
        tag = str(event.tag or "").removeprefix("tag:yaml.org,2002:")
        if tag not in ("", "str", "int", "float", "bool", "null", "map", "seq"):
            raise YamlSyntaxError(
                line, f"the tag {tag} is not supported; put text that starts with ! in quotes"
            )
        if isinstance(event, events.ScalarEvent):
            node = _Node(line, event.value, plain=tag != "str" if tag else not event.style)
        elif isinstance(event, events.SequenceStartEvent):
            node = _Node(line, list(self._children(depth)))
        else:
            node = self._mapping(line, depth)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _children(self, depth: int) -> Iterator[_Node]:
        while not isinstance(event := next(self._stream), events.CollectionEndEvent):
            yield self._node(event, depth + 1)

    def _mapping(self, line: int, depth: int) -> _Node:
        entries: dict[str, _Node] = {}
        node = _Node(line, entries)
        merged: list[_Node] = []
        children = self._children(depth)
        for key, value in zip(children, children, strict=True):
            if not isinstance(key.value, str):
                raise YamlSyntaxError(key.line, "a key must be plain text")
            if key.plain and key.value == "<<":
                merged += value.value if isinstance(value.value, list) else [value]
                continue
            if key.value in entries:
                node.repeats.append((key.value, node.key_lines[key.value]))
            entries[key.value], node.key_lines[key.value] = value, key.line
        for source in merged:
            if not isinstance(source.value, dict):
                raise YamlSyntaxError(line, "`<<` can only merge `key: value` entries")
            self._spend(len(source.value) + 1, line)
            for name, value in source.value.items():
                entries.setdefault(name, value)
                node.key_lines.setdefault(name, source.key_lines[name])
        return node


def _syntax_error(error: MarkedYAMLError) -> YamlSyntaxError:
    mark = error.problem_mark or error.context_mark
    cause = f"not valid YAML: {error.problem}"
    if "'\\t'" in cause:
        cause = "not valid YAML: a tab; use spaces"
    elif error.context_mark is not None and error.context_mark.line != mark.line:
        cause += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    return YamlSyntaxError(mark.line + 1 if mark else 1, cause)


def parse(text: str) -> Tree:
    text = re.sub(r"(?m)^```\w*$", "", text)
    # Text pasted from a page or a word processor is indented with no-break spaces.
    text = re.sub(
        r"(?m)^[ \xa0]+|(?<=[:,-])\xa0|(?<![\t\xa0 ])[\t\xa0 ]+$", lambda found: " " * len(found[0]), text
    )
    try:
        documents = list(_Composer(YAML(typ="safe", pure=True).parse(text)).documents())
    except MarkedYAMLError as error:
        raise _syntax_error(error) from None
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise YamlSyntaxError(line, f"not valid YAML: {str(error).splitlines()[0]}") from None
    if not documents:
        raise YamlSyntaxError(1, "the file is empty")
    if len(documents) > 1:
        raise YamlSyntaxError(documents[1].line, "a second document; remove the `---` above it")
    return Tree(documents[0])
