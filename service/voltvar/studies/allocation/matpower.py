"""MATPOWER case files, version 2.

A case is a MATLAB function. Its tables are read, and so is the arithmetic on whole columns with which
distribution cases turn ohms and kW into per unit. Any other statement is refused: none is ever run.
"""

import ast
import operator
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from voltvar.errors import InputError
from voltvar.studies.allocation.meshed import MAX_BUSES, Branches, Floats, Integers, MeshedNetwork
from voltvar.tables.text import read_text

_MAX_BYTES = 20_000_000
_LEAST_COLUMNS = {"bus": 9, "gen": 8, "branch": 11}
_PV, _SLACK, _ISOLATED = 2, 3, 4
# What MATPOWER's idx_bus, idx_brch and idx_gen return, in order, as far as a power flow needs it.
_INDEXES = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "abs": np.abs}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TEXT_OR_COMMENT = re.compile(r"""(?<![\w\])}])'[^'\n]*'|"[^"\n]*"|([%#].*)|(\.\.\..*)""")
_FAULTS = (ArithmeticError, LookupError, RecursionError, SyntaxError, TypeError, ValueError)


def read_matpower(path: Path) -> MeshedNetwork:
    script = _Script()
    for line, statement in _statements(read_text(path, max_bytes=_MAX_BYTES)):
        try:
            with np.errstate(all="raise"):
                script.run(statement)
        except InputError as error:
            raise InputError(error.cause, file=path, place=f"line {line}") from None
        except _FAULTS:
            shown = " ".join(statement.split())[:80]
            cause = (
                f"cannot follow `{shown}`, which may change the case. Save it again with MATPOWER's savecase"
            )
            raise InputError(cause, file=path, place=f"line {line}") from None
    try:
        return _network(script.fields)
    except InputError as error:
        raise InputError(error.cause, file=path) from None


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement with its first line. Comments go, and text literals are emptied."""
    parts: list[str] = []
    depth = first = in_comment = 0
    for number, raw in enumerate(text.split("\n"), start=1):
        in_comment += (raw.strip() == "%{") - bool(in_comment and raw.strip() == "%}")
        if in_comment:
            continue
        line = _TEXT_OR_COMMENT.sub(lambda m: "" if m[1] else "\0" if m[2] else "''", raw)
        for piece in re.split(r"([][(){};\n])", line.replace("\0", " ") if "\0" in line else line + "\n"):
            depth += (piece in ("[", "(", "{")) - (piece in ("]", ")", "}"))
            if piece in (";", "\n") and depth <= 0:
                if parts:
                    yield first, "".join(parts).strip()
                parts = []
            elif parts or piece.strip():
                first = first if parts else number
                parts.append(piece)
    if parts:
        yield first, "".join(parts).strip()


class _Script:
    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}
        self._case = "mpc"
        self._names: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf}
        for names in _INDEXES.values():
            self._bind(names.split(), names)

    def _bind(self, names: list[str], usual: str) -> None:
        kinds = [1, 2, 3, 4] if usual.startswith("PQ") else []
        values = [*kinds, *range(1, len(usual.split()) - len(kinds) + 1)]
        self._names.update(zip(names, map(np.float64, values), strict=False))

    def run(self, statement: str) -> None:
        target, _, value = (part.strip() for part in statement.partition("="))
        field = re.fullmatch(rf"{self._case}\.(\w+)(.*)", target, re.DOTALL)
        if target.startswith("function"):
            if "[" in target:
                raise InputError("this is a case of version 1; save it again with MATPOWER's savecase")
            self._case = re.escape(target.split()[-1])
        elif value in _INDEXES:
            self._bind(re.findall(r"\w+|~", target), _INDEXES[value])
        elif field and field[1] == "dcline":
            raise InputError("DC lines are not supported")
        elif field and field[1] in (*_LEAST_COLUMNS, "baseMVA"):
            self._assign(field[1], target if field[2] else None, value)
        elif target.isidentifier() and value and target != self._case:
            self._names[target] = self._value(_parse(value))
        elif not (field and value) and statement not in ("end", "return", "define_constants"):
            raise SyntaxError

    def _assign(self, field: str, part: str | None, value: str) -> None:
        if part is not None:
            table, place = self._place(_parse(part))
            table[place] = self._value(_parse(value))
        elif field in _LEAST_COLUMNS and value.startswith("[") and value.endswith("]"):
            self.fields[field] = self._table(field, value[1:-1])
        else:
            self.fields[field] = self._value(_parse(value))

    def _table(self, field: str, text: str) -> Floats:
        rows = [cells for row in re.split(r"[;\n]", text) if (cells := row.replace(",", " ").split())]
        for number, row in enumerate(rows, start=1):
            if len(row) != len(rows[0]):
                raise InputError(
                    f"row {number} of {field} has {len(row)} values, and the first has {len(rows[0])}"
                )
        return np.array([[self._cell(field, cell) for cell in row] for row in rows])

    def _cell(self, field: str, cell: str) -> float:
        try:
            return float(cell)
        except ValueError:
            try:
                return float(self._value(_parse(cell)))
            except _FAULTS:
                raise InputError(f"{cell[:40]!r} in {field} is not a number") from None

    def _place(self, node: ast.expr) -> tuple[Floats, tuple[Any, ...]]:
        if not isinstance(node, ast.Call) or len(node.args) != 2:
            raise SyntaxError
        table = self._value(node.func)
        indexes = []
        for argument, size in zip(node.args, np.shape(table), strict=True):
            every = isinstance(argument, ast.Constant) and argument.value is ...
            wanted = np.arange(1, size + 1) if every else np.ravel(self._value(argument))
            if (wanted < 1).any() or (wanted % 1).any():
                raise IndexError
            indexes.append(wanted.astype(np.intp) - 1)
        return table, np.ix_(*indexes)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name):
                return self._names[name]
            case ast.Attribute(value=ast.Name(id=owner), attr=field) if owner == self._case:
                return self.fields[field]
            case ast.List(elts=items):
                return np.array([[self._value(item) for item in items]], dtype=np.float64)
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](self._value(operand))  # type: ignore[operator]
            case ast.BinOp(left=left, op=sign, right=right):
                sides = self._value(left), self._value(right)
                if min(map(np.size, sides)) > 1 and not isinstance(sign, ast.Add | ast.Sub):
                    raise TypeError  # it could be a product of matrices
                return _OPERATORS[type(sign)](*sides)  # type: ignore[operator]
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return _FUNCTIONS[name](self._value(argument))
        table, place = self._place(node)
        return table[place].item() if table[place].size == 1 else table[place]


def _parse(expression: str) -> ast.expr:
    if len(expression) > 2000 or re.search(r"\^[^*/]*\^", expression):  # MATLAB groups a^b^c from the left
        raise SyntaxError
    text = re.sub(r"\[([\w\s,]*)\]", lambda m: f"[{','.join(m[1].replace(',', ' ').split())}]", expression)
    text = re.sub(r"\.(?=[*/^])", "", text).replace("^", "**").replace(":", "...")
    return ast.parse(text, mode="eval").body


def _checked(fields: dict[str, Any]) -> tuple[float, Floats, Floats, Floats]:
    for name in ("baseMVA", *_LEAST_COLUMNS):
        if name not in fields:
            raise InputError(f"is not a MATPOWER case: it does not set mpc.{name}")
    for name, least in _LEAST_COLUMNS.items():
        if np.ndim(fields[name]) != 2 or fields[name].shape[1] < least:
            raise InputError(f"{name} must have rows of at least {least} values")
        needed = np.delete(
            fields[name][:, :least], {"bus": [6], "gen": [3, 4, 6], "branch": [5, 6, 7]}[name], axis=1
        )
        _refuse(~np.isfinite(needed).all(axis=1), name, "has a value that is not finite")
    if np.size(fields["baseMVA"]) != 1 or not 0 < fields["baseMVA"] < np.inf:
        raise InputError("baseMVA must be a positive number")
    if len(fields["bus"]) > MAX_BUSES:
        raise InputError(f"more than the limit of {MAX_BUSES:,} buses")
    return float(fields["baseMVA"]), fields["bus"], fields["gen"], fields["branch"]


def _refuse(wrong: Any, table: str, cause: str) -> None:
    for row in np.flatnonzero(wrong):
        raise InputError(f"row {row + 1} of {table} {cause}")


def _network(fields: dict[str, Any]) -> MeshedNetwork:
    base_mva, every_bus, gen, branch = _checked(fields)
    _refuse(~np.isin(every_bus[:, 1], (1, _PV, _SLACK, _ISOLATED)), "bus", "has a type other than 1 to 4")
    firsts = np.unique(every_bus[:, 0], return_index=True)[1]
    _refuse(~np.isin(np.arange(len(every_bus)), firsts), "bus", "repeats a bus number")
    _refuse(~np.isin(gen[:, 0], every_bus[:, 0]), "gen", "names a bus that is not in bus")
    _refuse(~np.isin(branch[:, :2], every_bus[:, 0]).all(axis=1), "branch", "names a bus that is not in bus")
    _refuse((branch[:, 10] > 0) & ~branch[:, 2:4].any(axis=1), "branch", "has no impedance")
    bus = every_bus[every_bus[:, 1] != _ISOLATED]
    gen = gen[(gen[:, 7] > 0) & np.isin(gen[:, 0], bus[:, 0])]
    branch = branch[(branch[:, 10] > 0) & np.isin(branch[:, :2], bus[:, 0]).all(axis=1)]

    def rows(numbers: Floats) -> Integers:
        order = np.argsort(bus[:, 0])
        return order[np.searchsorted(bus[order, 0], numbers)]

    def summed(column: int) -> Floats:
        return np.bincount(rows(gen[:, 0]), gen[:, column], len(bus)) / base_mva

    regulated = (bus[:, 1] > 1) & np.isin(bus[:, 0], gen[:, 0])
    if not (slack := regulated & (bus[:, 1] == _SLACK)).any():
        raise InputError("has no reference bus (type 3) with a generator in service")
    setpoint = np.ones(len(bus))
    setpoint[rows(gen[:, 0])] = gen[:, 5]
    magnitude = np.where(regulated, setpoint, np.where(bus[:, 7] > 0.5, bus[:, 7], 1.0))
    network = MeshedNetwork(
        buses=tuple(f"{number:.0f}" for number in bus[:, 0]),
        slack=slack,
        regulated=regulated,
        start_pu=magnitude * np.exp(1j * np.radians(bus[:, 8])),
        generation_pu=summed(1) + 1j * summed(2),
        load_pu=(bus[:, 2] + 1j * bus[:, 3]) / base_mva,
        shunt_pu=(bus[:, 4] + 1j * bus[:, 5]) / base_mva,
        q_min_pu=summed(4),
        q_max_pu=summed(3),
        branches=Branches(
            ends=rows(branch[:, :2]),
            impedance_pu=branch[:, 2] + 1j * branch[:, 3],
            charging_pu=branch[:, 4],
            ratio=np.where(branch[:, 8] == 0, 1, branch[:, 8]) * np.exp(1j * np.radians(branch[:, 9])),
        ),
        base_mva=base_mva,
    )
    if lost := network.unsupplied():
        raise InputError(f"no branch in service joins bus {lost[0]} to a reference bus")
    return network
