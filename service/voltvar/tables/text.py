"""Text files in, however they were saved."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from voltvar.errors import InputError

MAX_BYTES = 100_000_000
_PIECE_BYTES = 1 << 20
_MAX_LINE_CHARACTERS = 1_000_000

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_GARBLED = re.compile(f"[{''.join(_WINDOWS_1252.values())}]{{4}}".replace("\xa0", ""))
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x19]")


@contextmanager
def opened(path: Path, max_bytes: int) -> Iterator[BinaryIO]:
    """Open a file, or raise InputError if it is missing, unreadable or too large."""
    try:
        with path.open("rb") as file:
            _check_size(path.stat().st_size, max_bytes, path)
            yield file
    except FileNotFoundError:
        raise InputError("no such file", file=path) from None
    except IsADirectoryError:
        raise InputError("this is a folder, and a file is needed", file=path) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file=path) from None


def _check_size(size: int, max_bytes: int, path: Path) -> None:
    if size > max_bytes:
        raise InputError(f"the file is larger than the limit of {max_bytes / 1e6:g} MB", file=path)


def read_bytes(path: Path, *, max_bytes: int = MAX_BYTES) -> bytes:
    """Return a file's bytes, or raise InputError if it is missing, unreadable or too large."""
    with opened(path, max_bytes) as file:
        data = file.read(max_bytes + 1)
    # A pipe reports no size, so the limit is also applied to what is read.
    _check_size(len(data), max_bytes, path)
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:2000]
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le" if any(start) else None
    return "utf-16-be" if start[::2].count(0) > len(start) / 4 else None


def _decode_legacy(data: bytes) -> str:
    """Windows-1252, unless the file is mostly UTF-8, which a stray byte must not garble."""
    mixed = data.decode("utf-8", errors="surrogateescape")
    sound = data.decode("utf-8", errors="ignore")
    strays, accented = len(mixed) - len(sound), len(sound) - len(sound.encode("ascii", errors="ignore"))
    return (
        mixed.translate(_WINDOWS_1252) if accented > 3 * strays else data.decode("cp1252", errors="replace")
    )


def decode(data: bytes, path: Path) -> str:
    """Decode a file's bytes as `read_text` does. `path` only names the file in errors."""
    return _tidied(b"".join(_narrowed(io.BytesIO(data), path)), path, 1)


def decoded_lines(file: BinaryIO, path: Path) -> Iterator[list[str]]:
    """A file's lines, decoded as `read_text` does, about a megabyte at a time."""
    line, rest = 1, b""
    for piece in chain(_narrowed(file, path), [b""]):
        data = rest + piece
        # A carriage return at the very end may be the first half of a line end.
        end = (data.rfind(b"\n") + 1 or data.rstrip(b"\r").rfind(b"\r") + 1) if piece else len(data)
        end = end or (len(data) if len(data) > 4 * _MAX_LINE_CHARACTERS else 0)
        lines, rest = io.StringIO(_tidied(data[:end], path, line), newline="\n").readlines(), data[end:]
        if lines and (longest := max(map(len, lines))) > _MAX_LINE_CHARACTERS:
            place = f"line {line + list(map(len, lines)).index(longest)}"
            raise InputError(
                f"longer than the limit of {_MAX_LINE_CHARACTERS:,} characters", file=path, place=place
            )
        line += len(lines)
        yield lines


def _narrowed(file: BinaryIO, path: Path) -> Iterator[bytes]:
    """A file's bytes in pieces, with UTF-16 and UTF-32 turned into UTF-8."""
    first = file.read(_PIECE_BYTES)
    pieces = chain([first], iter(lambda: file.read(_PIECE_BYTES), b""))
    if (encoding := _marked_encoding(first)) in (None, "utf-8"):
        yield from pieces
        return
    try:
        yield from (text.encode() for text in codecs.iterdecode(pieces, str(encoding)))
    except UnicodeDecodeError as error:
        place = f"byte {file.tell() - len(error.object) + error.start}"
        raise InputError(f"the {encoding} text is damaged or cut short", file=path, place=place) from None


def _tidied(data: bytes, path: Path, first_line: int) -> str:
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = _decode_legacy(data.removeprefix(codecs.BOM_UTF8))
    # Files joined end to end keep their marks, and DOS tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + first_line
        raise InputError("this is not text: it holds binary data", file=path, place=f"line {line}")
    return text


def looks_garbled(text: str) -> bool:
    """Whether this is what another code page, such as a Cyrillic one, looks like as Windows-1252."""
    return _GARBLED.search(text) is not None


def read_text(path: Path, *, max_bytes: int = MAX_BYTES) -> str:
    """Return a file's text, with `\\n` line ends and no byte-order mark.

    Reads UTF-8, UTF-16 and UTF-32, and falls back on Windows-1252. Raises InputError for a file that is
    missing, binary or larger than `max_bytes`.
    """
    return decode(read_bytes(path, max_bytes=max_bytes), path)
