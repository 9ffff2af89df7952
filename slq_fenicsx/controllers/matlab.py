"""MATLAB's files of versions 5 to 7, which Octave and SciPy read too.

SciPy writes them. Its reader crashes the process on some damaged files, so this has its own.
"""

import uuid
import zlib
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.runtime.errors import InputError, SlqError

_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_ENCODINGS = {
    1: "latin-1",
    2: "utf-8",
    4: "utf-16-le",
    16: "utf-8",
    17: "utf-16-le",
    18: "utf-32-le",
}
_MATRIX = 14
_COMPRESSED = 15
_CELL = 1
_CHARACTERS = 4
_SPARSE = 5
_NUMERIC = range(6, 16)
_OBJECT = 17
_COMPLEX = 0x800
_HEADER_BYTES = 128
_NAME_BYTES = 4096
#: Of one variable. MATLAB itself reads no more from this kind of file.
MOST_BYTES = 2**31

#: A type, and the bytes of that type.
type _Element = tuple[int, memoryview]


class TooLarge(SlqError):
    """A variable is beyond the limit of the format."""


def cells(texts: Sequence[str]) -> NDArray[np.object_]:
    return np.array(texts, dtype=object).reshape(-1, 1)


def texts(key: str, value: Any) -> list[str]:
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise InputError(f"{key}: must be a cell array of character vectors")
    return value


def may_be(saved: str, name: str) -> bool:
    """Octave 7 keeps only as many of a name's UTF-8 bytes as the name has characters."""
    cut = name.encode()[: len(name)].decode(errors="ignore")
    return saved == name or (not name.isascii() and saved.rstrip("\ufffd?\0") == cut)


def write(file: Path, content: Mapping[str, Any]) -> None:
    from scipy.io import savemat
    from scipy.io.matlab import MatWriteError

    for name, value in content.items():
        if getattr(value, "nbytes", 0) >= MOST_BYTES:
            raise TooLarge(
                f"cannot write {file.name}: its {name} takes {value.nbytes / 1e9:.3g} GB, and a "
                "MATLAB file holds at most 2 GiB in one variable"
            )
    partial = file.with_name(f".{file.name}.{uuid.uuid4().hex[:8]}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as stream:
            # Compression brings a checksum, so that a damaged file cannot pass for other numbers.
            savemat(stream, content, oned_as="column", do_compression=True)
        partial.replace(file)
    except (OSError, MatWriteError, OverflowError) as error:
        raise SlqError(
            f"cannot write {file}: {getattr(error, 'strerror', None) or error}"
        ) from None
    finally:
        if partial.exists():
            partial.unlink()


def read(key: str, file: Path, wanted: Container[str]) -> dict[str, Any]:
    """Real matrices as arrays, text as lists of strings, and None for anything else.

    The file may be a whole workspace, so no other variable is decoded.
    """
    try:
        content = memoryview(file.read_bytes())
    except OSError as error:
        raise InputError(f"{key}: cannot read {file}: {error.strerror}") from None
    if content[_HEADER_BYTES - 4 : _HEADER_BYTES] != b"\0\1IM":
        raise InputError(
            f"{key}: {file} is not a MATLAB file of version 5 to 7; in MATLAB or Octave, save it "
            "with -v7"
        )
    try:
        elements = _elements(content[_HEADER_BYTES:])
        variables = [_variable(element) for element in elements if _name(element) in wanted]
        if len(dict(variables)) < len(variables):
            raise ValueError("a variable is there twice")
    except TooLarge as error:
        raise InputError(f"{key}: {file}: {error} is above the limit of 2 GiB") from None
    except (ValueError, LookupError, TypeError, MemoryError, RecursionError, zlib.error) as error:
        raise InputError(f"{key}: {file} is damaged ({error})") from None
    return dict(variables)


def _elements(data: memoryview) -> Iterator[_Element]:
    while data:
        kind, size = np.frombuffer(data, "<u4", 2).tolist()
        # Up to four bytes of data can share the eight of their tag.
        start, kind, size = (4, kind & 0xFFFF, kind >> 16) if kind >> 16 else (8, kind, size)
        if start + size > len(data):
            raise ValueError("it ends too soon")
        yield kind, data[start : start + size]
        data = data[start + size + (0 if kind == _COMPRESSED else -(start + size) % 8) :]


def _name(element: _Element) -> str:
    """From the first bytes alone."""
    kind, data = element
    if kind == _COMPRESSED:
        data = memoryview(zlib.decompressobj().decompress(data[: 4 * _NAME_BYTES], _NAME_BYTES))[8:]
    elif kind != _MATRIX:
        raise ValueError("a variable is not a matrix")
    if not data:
        return ""
    parts = _elements(data)
    is_object = int(_numbers(next(parts))[0]) & 0xFF == _OBJECT
    return str([*islice(parts, 1 if is_object else 2)][-1][1], "latin-1")


def _variable(element: _Element) -> tuple[str, Any]:
    if element[0] == _COMPRESSED:
        stream = zlib.decompressobj()
        if len(data := stream.decompress(element[1], MOST_BYTES + _NAME_BYTES)) > MOST_BYTES:
            raise TooLarge(_name(element))
        (element,) = _elements(memoryview(data))
        if not stream.eof:
            raise ValueError("a variable is cut short")
    if element[0] != _MATRIX:
        raise ValueError("a variable is not a matrix")
    if not element[1]:
        return "", None
    flags, *parts = _elements(element[1])
    kind = int(_numbers(flags)[0]) & (_COMPLEX | 0xFF)
    if kind == _OBJECT:
        return str(parts[0][1], "latin-1"), None
    return str(parts[1][1], "latin-1"), _value(kind, _numbers(parts[0]).tolist(), parts[2:])


def _value(kind: int, shape: list[int], parts: list[_Element]) -> Any:
    if kind in _NUMERIC:
        return _numbers(parts[0]).reshape(shape, order="F")
    if kind == _SPARSE:
        if 8 * shape[0] * shape[1] > MOST_BYTES:
            raise TooLarge("a sparse matrix, as a full one,")
        rows, starts, values = map(_numbers, parts)
        dense = np.zeros(shape)
        columns = np.repeat(np.arange(shape[1]), np.diff(starts))
        dense[rows[: len(columns)], columns] = values[: len(columns)]
        return dense
    if kind == _CHARACTERS:
        text = str(parts[0][1], _ENCODINGS[parts[0][0]], "replace")
        count = min(shape[0], len(parts[0][1]))
        # Several rows are stored column by column, and padded.
        return [text] if count < 2 else [text[row::count].rstrip() for row in range(count)]
    if kind == _CELL:
        items = [_variable(part)[1] for part in parts]
        return [item[0] if isinstance(item, list) and len(item) == 1 else None for item in items]
    return None


def _numbers(element: _Element) -> NDArray[Any]:
    return np.frombuffer(element[1], "<" + _NUMBERS[element[0]])
