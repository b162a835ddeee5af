"""Compile an OpenDSS circuit as its user has it, without touching the user's files.

The engine parses every element. This module only feeds it the script a line at a time, so that it can
find files as Windows would, name the line of an error, and hold back the commands that write or show.
"""

import codecs
import math
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import opendssdirect
from dss import DSSException

from voltvar.errors import InputError
from voltvar.grid._foreign import refuse_foreign

_MAX_SCRIPT_BYTES = 200_000_000
_MAX_NESTING = 40
_CONTROLS_DID_NOT_SETTLE = 485

# These show results, write files or leave the process. None of them changes the circuit.
_HELD_BACK_COMMANDS = """
    show export plot save dump visualize fileedit formedit panel help about doscmd alignfile di_plot
    comparecases yearlycurves closedi top vdiff rephase cvrtloadshapes exportoverloads exportvviolations
    addbusmarker clearbusmarkers comhelp connect disconnect distribute estimate quit
"""
_HELD_BACK = frozenset(_HELD_BACK_COMMANDS.split())
_OBSERVER = re.compile(r"""(?:object\s*=\s*)?["']?((?:monitor|energymeter|sensor)\.[^\s"'.=,]+)""", re.I)
_VALUE = r""""[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}!]+"""
_ARGUMENT = re.compile(rf"[\s,]*(?:\w+\s*=\s*)?({_VALUE})")
_DATA_FILE = re.compile(rf"(?<![@\w])((?:csv|sng|dbl|pqcsv)?file)\s*=\s*({_VALUE})", re.I)
_DATA_PATH = re.compile(rf"\bdatap\w*\s*=\s*({_VALUE})", re.I)
_OUTPUT_NAME = re.compile(rf"\b(?:casen\w*|editor|recorder|demand\w*)\s*=\s*(?:{_VALUE})", re.I)
_FIRST_WORD = re.compile(r"(~|[^\s,=!]+)(\s*=)?")
_COMMENT = re.compile(r""""[^"]*"|'[^']*'|(!|//)""")


@dataclass(frozen=True)
class CompiledCircuit:
    """A circuit in an OpenDSSDirect context of its own, in the state in which its script left it."""

    dss: Any
    path: Path
    warnings: tuple[str, ...]


def compile_circuit(path: Path) -> CompiledCircuit:
    """Run a circuit's script in a new context, and raise InputError with the file and line where it fails.

    File names may be in the wrong letter case or have backslashes, and files may be in any Windows
    encoding. A broken monitor or meter is disabled with a warning. Buses that have no voltage base get
    the one that their transformer implies. Nothing is solved beyond what the script itself solves.
    """
    if not path.is_file():
        raise InputError("is a folder, not a circuit file" if path.is_dir() else "no such file", file=path)
    refuse_foreign(path)
    dss = _new_context()
    # Whatever the engine still writes, such as a meter's registers, lands here and is thrown away.
    with tempfile.TemporaryDirectory(prefix="voltvar-") as scratch:
        dss.Basic.DataPath(scratch)
        script = _Script(dss, Path(scratch), path.parent)
        script.run(path)
        if not dss.Basic.NumCircuits():
            raise InputError("defines no circuit: give the master file, which has 'New Circuit'", file=path)
        try:
            dss.Text.Command("MakeBusList")
            warnings = script.warnings() + _infer_bases(dss)
        except DSSException as error:
            raise InputError(engine_message(error), file=path) from None
    return CompiledCircuit(dss, path, tuple(warnings))


def property_of(dss: Any, element: str, name: str) -> str:
    """Return a property of any element as text, in lower case."""
    dss.Text.Command(f'? "{element}.{name}"')
    return str(dss.Text.Result()).lower()


def inverters_under(dss: Any, control: str) -> list[str]:
    """The elements that an InvControl or an ExpControl acts on. One that names none acts on all."""
    of_any_kind = control.startswith("invcontrol.")
    listed = property_of(dss, control, "DERList" if of_any_kind else "PVSystemList")
    if names := re.findall(r"[^\s,\[\]()\"']+", listed):
        return [name if "." in name else f"pvsystem.{name}" for name in names]
    kinds = ("pvsystem.", "storage.") if of_any_kind else ("pvsystem.",)
    return [name.lower() for name in dss.Circuit.AllElementNames() if name.lower().startswith(kinds)]


def _new_context() -> Any:
    # Making a context changes the process's directory unless the first context already forbids it.
    opendssdirect.dss.Basic.AllowChangeDir(False)
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowDOScmd(False)
    dss.Basic.AllowForms(False)
    return dss


def settles(dss: Any, solve: Callable[[], object]) -> bool:
    """Run a solution, and say whether the circuit's controls came to rest. Any other error is raised."""
    try:
        solve()
    except DSSException as error:
        if error.args[0] != _CONTROLS_DID_NOT_SETTLE:
            raise
        dss.Text.Command("get mode")  # any command clears the engine's abort flag
        return False
    return True


def engine_message(error: Exception) -> str:
    return "OpenDSS says: " + " ".join(str(error.args[-1]).split())[:400]


def _decode(path: Path) -> str:
    if path.stat().st_size > _MAX_SCRIPT_BYTES:
        raise InputError(f"is larger than {_MAX_SCRIPT_BYTES // 10**6} MB", file=path)
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", errors="replace")
    elif raw[1:200:2].count(0) > 0.9 * len(raw[1:200:2]) > 0 == raw[0:200:2].count(0):
        text = raw.decode("utf-16-le", errors="replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
    # A stray NUL, or padding at the end, is harmless to OpenDSS. A binary file has them throughout.
    has_lines = "\n" in text or "\r" in text
    if "\0" in text and (not has_lines or text.rstrip("\0").count("\0") > 2 + len(text) // 1000):
        raise InputError("is not a text file", file=path)
    text = text.replace("\0", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").replace("\x1a", "")


def _statements(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not comments. As in OpenDSS, a block comment takes whole lines."""
    in_comment = False
    for number, raw in enumerate(_decode(path).split("\n"), start=1):
        line = raw.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
            continue
        if "!" in line or "//" in line:
            line = line[: next((m.start() for m in _COMMENT.finditer(line) if m[1]), len(line))].rstrip()
        if line:
            yield number, line


def _unquoted(value: str) -> str:
    return value[1:-1].strip() if value[0] in "\"'([{" else value


def _find(folder: Path, name: str) -> Path | None:
    """Find a file or a folder as Windows would: in any letter case, with either kind of slash."""
    found = folder
    for part in Path(name.replace("\\", "/")).parts:
        if (found / part).exists():
            found = found / part
            continue
        siblings = sorted(found.iterdir()) if found.is_dir() else []
        matches = [entry for entry in siblings if entry.name.lower() == part.lower()]
        if len(matches) > 1:
            raise InputError(f"'{name}' could be {' or '.join(entry.name for entry in matches)}")
        if not matches:
            return None
        found = matches[0]
    return found


class _Script:
    """Feeds a script, and those that it redirects to, to the engine."""

    def __init__(self, dss: Any, scratch: Path, folder: Path) -> None:
        self._dss = dss
        self._scratch = scratch
        self._folder = folder
        executive = dss.Executive
        self._commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self._open: list[Path] = []
        self._copies: dict[Path, str] = {}
        self._notes: list[str] = []
        self._skipped: dict[str, str] = {}
        self._observer: str | None = None

    def warnings(self) -> list[str]:
        skipped = list(self._skipped.values())
        if len(skipped) > 3:
            skipped[2:] = [f"{len(skipped) - 2} more broken monitors or meters were skipped"]
        return self._notes + skipped

    def run(self, path: Path) -> None:
        if path.resolve() in self._open or len(self._open) >= _MAX_NESTING:
            raise InputError(f"'{path.name}' redirects to itself, or the files nest too deeply")
        self._open.append(path.resolve())
        self._folder = path.parent
        for number, line in _statements(path):
            try:
                self._execute(line, f"{path}, line {number}")
            except DSSException as error:
                raise InputError(engine_message(error), file=path, place=f"line {number}") from None
            except InputError as error:
                if error.file is not None:
                    raise
                raise InputError(error.cause, file=path, place=f"line {number}") from None
        self._open.pop()

    def _split(self, line: str) -> tuple[str, str]:
        """Return the full name of a line's command, which may be abbreviated, and the rest of the line."""
        match = _FIRST_WORD.match(line)
        if match is None or (match[2] and match[1] != "~"):
            return "", line
        word = _unquoted(match[1]).lower()
        if word not in self._commands:
            word = next((command for command in self._commands if command.startswith(word)), word)
        return word, line[match.end(1) :].strip()

    def _execute(self, line: str, where: str) -> None:
        command, rest = self._split(line)
        if command not in ("~", "more", "m"):
            observer = _OBSERVER.match(rest) if command in ("new", "edit", "") else None
            self._observer = observer[1].lower() if observer else None
        if command in _HELD_BACK:
            return
        if command in ("redirect", "compile"):
            folder, target = self._folder, self._locate(self._argument(rest), ("", ".dss"))
            self.run(target)
            self._folder = target.parent if command == "compile" else folder
        elif command in ("buscoords", "latlongcoords", "giscoords", "uuids"):
            try:
                self._dss.Text.Command(f"{command} {self._copy(self._argument(rest))}")
            except (InputError, DSSException) as error:
                cause = error.cause if isinstance(error, InputError) else engine_message(error)
                self._notes.append(f"{where}: {command} was skipped: {cause}")
        elif command == "cd":
            self._change_folder(self._argument(rest), where)
        elif command in ("set", "solve"):
            if data_path := _DATA_PATH.search(rest):
                self._change_folder(_unquoted(data_path[1]), where)
            self._send(f"{command} {_OUTPUT_NAME.sub('', _DATA_PATH.sub('', rest))}", where)
        elif self._observer not in self._skipped:
            self._send("clear" if command == "clearall" else line, where)

    def _send(self, line: str, where: str) -> None:
        if "file" in line.lower():
            line = _DATA_FILE.sub(lambda m: f"{m[1]}={self._copy(_unquoted(m[2]), m[1].lower())}", line)
        try:
            if not settles(self._dss, lambda: self._dss.Text.Command(line)):
                self._notes.append(f"{where}: the circuit's own controls did not settle")
        except DSSException as error:
            if self._observer is not None and self._dss.Basic.NumCircuits():
                self._skipped[self._observer] = (
                    f"{where}: {self._observer} was skipped. {engine_message(error)}"
                )
                if self._dss.Circuit.SetActiveElement(self._observer) >= 0:
                    self._dss.CktElement.Enabled(False)
            else:
                raise

    def _argument(self, rest: str) -> str:
        match = _ARGUMENT.match(rest)
        if match is None:
            raise InputError("a file name is missing")
        return _unquoted(match[1])

    def _change_folder(self, name: str, where: str) -> None:
        found = _find(self._folder, name)
        if found is not None and found.is_dir():
            self._folder = found
        else:
            self._notes.append(f"{where}: there is no folder '{name}', so files are sought beside the script")

    def _locate(self, name: str, suffixes: tuple[str, ...] = ("",)) -> Path:
        if name.startswith("@"):
            self._dss.Text.Command(f"var {name}")
            name = self._dss.Text.Result().strip("{}") or name
        names = [name]
        if re.match(r"[A-Za-z]:[\\/]", name):
            # A full path from another computer: the folder was moved, so its tail is what still holds.
            parts = re.split(r"[\\/]+", name)
            names += ["/".join(parts[start:]) for start in range(1, len(parts))]
        for candidate in (each + suffix for each in names for suffix in suffixes):
            found = _find(self._folder, candidate)
            if found is not None and found.is_file():
                return found
        raise InputError(f"there is no file '{name}' in {self._folder}")

    def _copy(self, name: str, kind: str = "file") -> str:
        """Give the engine a plain copy of a data file, under a name that its parser cannot trip on."""
        source = self._locate(name)
        if source not in self._copies:
            copy = self._scratch / f"data{len(self._copies)}"
            if kind in ("sngfile", "dblfile"):
                shutil.copyfile(source, copy)
            else:
                copy.write_text(_decode(source), encoding="utf-8")
            self._copies[source] = copy.name
        return self._copies[source]


def _bus(terminal: str) -> str:
    return terminal.split(".")[0].lower()


def _winding_bases(dss: Any) -> Iterator[tuple[int, str, float]]:
    """Yield (rank, bus, kV to ground) for every winding. The lower the rank, the surer the base."""
    for _ in dss.Transformers:
        phases, terminals = dss.CktElement.NumPhases(), dss.CktElement.BusNames()
        for winding, terminal in enumerate(terminals):
            dss.Transformers.Wdg(winding + 1)
            ends = terminal.split(".")[1:3]
            across_phases = phases == 1 and len(ends) == 2 and set(ends) <= {"1", "2", "3"}
            kv = dss.Transformers.kV() / (math.sqrt(3) if phases > 1 or across_phases else 1)
            yield 2 + (winding == 0) * 3 + (phases == 1) + across_phases, _bus(terminal), kv


def _infer_bases(dss: Any) -> list[str]:
    """Give each bus that has no base that of the source or the winding to which lines join it."""
    known = {}
    for index, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        known[name] = dss.Bus.kVBase()
    if all(known.values()):
        return []
    neighbours: dict[str, list[str]] = {name: [] for name in known}
    more = dss.PDElements.First()
    while more:
        buses = [_bus(terminal) for terminal in dss.CktElement.BusNames()]
        if len(buses) == 2 and not dss.CktElement.Name().lower().startswith(("transformer.", "autotrans.")):
            neighbours[buses[0]].append(buses[1])
            neighbours[buses[1]].append(buses[0])
        more = dss.PDElements.Next()
    seeds = [(0, name, kv) for name, kv in known.items() if kv]
    for _ in dss.Vsources:
        kv = dss.Vsources.BasekV() / (math.sqrt(3) if dss.Vsources.Phases() > 1 else 1)
        seeds.append((1, _bus(dss.CktElement.BusNames()[0]), kv))
    bases: dict[str, float] = {}
    for _, seed, kv in sorted([*seeds, *_winding_bases(dss)], key=lambda item: item[0]):
        waiting = [seed]
        while waiting:
            if (bus := waiting.pop()) not in bases:
                bases[bus] = kv
                waiting += neighbours[bus]
    # A bus that nothing feeds is dead, and any base shows that.
    inferred = {name: bases.get(name, seeds[0][2] if seeds else 1.0) for name, kv in known.items() if not kv}
    for name, kv in inferred.items():
        dss.Text.Command(f'SetkVBase bus="{name}" kVLN={kv!r}')
    levels = ", ".join(f"{kv:g}" for kv in sorted({round(kv, 3) for kv in inferred.values()}, reverse=True))
    return [f"{len(inferred)} buses have no voltage base; inferred {levels} kV to ground"]
