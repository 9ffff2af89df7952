"""Reading and writing MAT-files of versions 5 to 7, which MATLAB, Octave and SciPy all open.

SciPy writes them. Its reader crashes the process on some damaged files, so this module has its own,
for little-endian files.

Such a file is a header followed by *data elements*. Each has a tag, with its data type and its size
in bytes, and then its data. A variable is an element of the type miMATRIX, which may be wrapped in
one of the type miCOMPRESSED. Its data are again elements: the array flags, the dimensions, the
name, and then the values.
"""

import uuid
import zlib
from collections.abc import Container, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, SlqError

#: The limit on the size of one variable. MATLAB itself reads no more from this kind of file.
MAX_VARIABLE_BYTES = 2**31

_HEADER_BYTES = 128
# The header ends with the version 0x0100 and the mark of little-endian byte order.
_HEADER_END = b"\0\1IM"
# A tag is two 32-bit words, and uncompressed elements are padded to a multiple of its size.
_TAG_BYTES = 8
_SMALL_TAG_BYTES = 4
# A generous bound on the size of the flags, the dimensions and the name of a variable.
_PREAMBLE_BYTES = 4096
# A generous bound on the compressed data that hold so many bytes.
_COMPRESSED_PREAMBLE_BYTES = 4 * _PREAMBLE_BYTES

# The codes of the data types of elements, as the format defines them.
_MI_MATRIX = 14
_MI_COMPRESSED = 15
_DTYPE_BY_DATA_TYPE = {
    1: "<i1",
    2: "<u1",
    3: "<i2",
    4: "<u2",
    5: "<i4",
    6: "<u4",
    7: "<f4",
    9: "<f8",
    12: "<i8",
    13: "<u8",
}
_ENCODING_BY_DATA_TYPE = {
    1: "latin-1",
    2: "utf-8",
    4: "utf-16-le",
    16: "utf-8",
    17: "utf-16-le",
    18: "utf-32-le",
}

# The array flags hold the class of an array in their lowest byte.
_CLASS_MASK = 0xFF
_COMPLEX_FLAG = 0x800
_CELL_CLASS = 1
_CHAR_CLASS = 4
_SPARSE_CLASS = 5
_NUMERIC_CLASSES = range(6, 16)
# An object of this class has no dimensions, so its name follows the flags directly.
_OPAQUE_CLASS = 17

# The exceptions to which arbitrary bytes can lead in the reader.
_DECODING_ERRORS = (ValueError, LookupError, TypeError, MemoryError, RecursionError, zlib.error)


class _DataElement(NamedTuple):
    """A data element of a MAT-file, without its tag and its padding."""

    data_type: int
    data: memoryview


class VariableTooLargeError(SlqError):
    """A variable exceeds the size that a MAT-file can hold."""


def cell_array(texts: Sequence[str]) -> NDArray[np.object_]:
    """Convert strings to the array that SciPy writes as a cell array of one column."""
    return np.array(texts, dtype=object).reshape(-1, 1)


def as_strings(key: str, value: Any) -> list[str]:
    """Return a variable from `read`, which must be a list of strings."""
    if not isinstance(value, list) or not all(isinstance(item, str) for item in value):
        raise InputError(f"{key}: must be a cell array of character vectors")
    return value


def matches_saved_name(saved: str, name: str) -> bool:
    """Tell whether a name from a file is the given name, or what Octave 7 makes of it.

    Octave 7 keeps only as many of a name's UTF-8 bytes as the name has characters.
    """
    if saved == name:
        return True
    if name.isascii():
        return False
    truncated = name.encode()[: len(name)].decode(errors="ignore")
    # A character that was cut in two is read back as one of these.
    return saved.rstrip("\ufffd?\0") == truncated


def write(file: Path, content: Mapping[str, Any]) -> None:
    """Write variables to a compressed MAT-file, which replaces an existing one atomically.

    Raises:
        VariableTooLargeError: If a variable exceeds the limit of the format.
        SlqError: If the file cannot be written.
    """
    from scipy.io import savemat
    from scipy.io.matlab import MatWriteError

    for name, value in content.items():
        if getattr(value, "nbytes", 0) >= MAX_VARIABLE_BYTES:
            raise VariableTooLargeError(
                f"cannot write {file.name}: its {name} takes {value.nbytes / 1e9:.3g} GB, and a "
                "MATLAB file holds at most 2 GiB in one variable"
            )
    temporary = file.with_name(f".{file.name}.{uuid.uuid4().hex[:8]}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("xb") as stream:
            # Compression adds a checksum, so that damage is detected and not read as other numbers.
            savemat(stream, content, oned_as="column", do_compression=True)
        temporary.replace(file)
    except (OSError, MatWriteError, OverflowError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SlqError(f"cannot write {file}: {reason}") from None
    finally:
        if temporary.exists():
            temporary.unlink()


def read(key: str, file: Path, wanted: Container[str]) -> dict[str, Any]:
    """Read the wanted variables of a MAT-file.

    The file may hold an entire workspace, so no other variable is decoded.

    Returns:
        The value of each wanted variable that is present: a dense array for a real matrix, a list
        of strings for a character or cell array, and None for anything else.

    Raises:
        InputError: If the file cannot be read, has another format, or is damaged.
    """
    try:
        content = memoryview(file.read_bytes())
    except OSError as error:
        raise InputError(f"{key}: cannot read {file}: {error.strerror}") from None
    header = bytes(content[:_HEADER_BYTES])
    if len(header) < _HEADER_BYTES or not header.endswith(_HEADER_END):
        raise InputError(
            f"{key}: {file} is not a MATLAB file of version 5 to 7; in MATLAB or Octave, save it "
            "with -v7"
        )

    variables = {}
    try:
        for element in _split_elements(content[_HEADER_BYTES:]):
            if _peek_name(element) not in wanted:
                continue
            name, value = _decode_variable(element)
            if name in variables:
                raise ValueError("a variable is there twice")
            variables[name] = value
    except VariableTooLargeError as error:
        raise InputError(f"{key}: {file}: {error} is above the limit of 2 GiB") from None
    except _DECODING_ERRORS as error:
        raise InputError(f"{key}: {file} is damaged ({error})") from None
    return variables


def _split_elements(data: memoryview) -> Iterator[_DataElement]:
    """Yield the consecutive data elements in some bytes, without copying them."""
    while data:
        first_word, second_word = np.frombuffer(data, "<u4", count=2).tolist()
        # In the small format, the type and the size are the two halves of the first word.
        small_size, small_type = divmod(first_word, 2**16)
        if small_size:
            data_type = small_type
            start = _SMALL_TAG_BYTES
            end = start + small_size
        else:
            data_type = first_word
            start = _TAG_BYTES
            end = start + second_word
        if end > len(data):
            raise ValueError("it ends too soon")
        yield _DataElement(data_type, data[start:end])
        padding = 0 if data_type == _MI_COMPRESSED else -end % _TAG_BYTES
        data = data[end + padding :]


def _peek_name(element: _DataElement) -> str:
    """Return the name of a variable, for which only its first bytes are decompressed."""
    if element.data_type == _MI_COMPRESSED:
        compressed = element.data[:_COMPRESSED_PREAMBLE_BYTES]
        preamble = zlib.decompressobj().decompress(compressed, _PREAMBLE_BYTES)
        data = memoryview(preamble)[_TAG_BYTES:]
    elif element.data_type == _MI_MATRIX:
        data = element.data
    else:
        raise ValueError("a variable is not a matrix")
    if not data:
        return ""
    parts = _split_elements(data)
    is_opaque = _array_flags(next(parts)) & _CLASS_MASK == _OPAQUE_CLASS
    parts_up_to_name = list(islice(parts, 1 if is_opaque else 2))
    return _decode_name(parts_up_to_name[-1])


def _decode_variable(element: _DataElement) -> tuple[str, Any]:
    """Return the name and the value of a variable, or of an entry of a cell array."""
    if element.data_type == _MI_COMPRESSED:
        element = _decompress(element)
    if element.data_type != _MI_MATRIX:
        raise ValueError("a variable is not a matrix")
    if not element.data:
        return "", None

    flags, *parts = _split_elements(element.data)
    # With its flag left in, a complex array matches none of the classes that are decoded.
    array_class = _array_flags(flags) & (_COMPLEX_FLAG | _CLASS_MASK)
    if array_class == _OPAQUE_CLASS:
        return _decode_name(parts[0]), None
    dimensions, name, *values = parts
    shape = _decode_numbers(dimensions).tolist()
    return _decode_name(name), _decode_array(array_class, shape, values)


def _decompress(element: _DataElement) -> _DataElement:
    stream = zlib.decompressobj()
    # The bound keeps a small file from expanding until it fills the memory.
    data = stream.decompress(element.data, MAX_VARIABLE_BYTES + _PREAMBLE_BYTES)
    if len(data) > MAX_VARIABLE_BYTES:
        raise VariableTooLargeError(_peek_name(element))
    (inner,) = _split_elements(memoryview(data))
    if not stream.eof:
        raise ValueError("a variable is cut short")
    return inner


def _decode_array(array_class: int, shape: list[int], parts: list[_DataElement]) -> Any:
    if array_class in _NUMERIC_CLASSES:
        return _decode_numbers(parts[0]).reshape(shape, order="F")
    if array_class == _SPARSE_CLASS:
        return _decode_sparse(shape, parts)
    if array_class == _CHAR_CLASS:
        return _decode_characters(shape, parts[0])
    if array_class == _CELL_CLASS:
        return [_decode_cell_entry(part) for part in parts]
    return None


def _decode_sparse(shape: list[int], parts: list[_DataElement]) -> Array:
    """Convert a matrix in compressed sparse column format to a dense one."""
    if np.dtype(np.float64).itemsize * shape[0] * shape[1] > MAX_VARIABLE_BYTES:
        raise VariableTooLargeError("a sparse matrix, as a full one,")
    rows, column_starts, values = map(_decode_numbers, parts)
    dense = np.zeros(shape)
    columns = np.repeat(np.arange(shape[1]), np.diff(column_starts))
    # The stored arrays may be longer than the number of nonzeros.
    nonzero_count = len(columns)
    dense[rows[:nonzero_count], columns] = values[:nonzero_count]
    return dense


def _decode_characters(shape: list[int], element: _DataElement) -> list[str]:
    """Return the rows of a character array."""
    text = str(element.data, _ENCODING_BY_DATA_TYPE[element.data_type], "replace")
    # A damaged file may claim more rows than it has bytes.
    row_count = min(shape[0], len(element.data))
    if row_count < 2:
        return [text]
    # Several rows are padded with spaces, and stored column by column.
    return [text[row::row_count].rstrip() for row in range(row_count)]


def _decode_cell_entry(element: _DataElement) -> str | None:
    """Return the text of an entry of a cell array, or None if it is not one row of text."""
    _, value = _decode_variable(element)
    if isinstance(value, list) and len(value) == 1:
        return value[0]
    return None


def _decode_numbers(element: _DataElement) -> NDArray[Any]:
    return np.frombuffer(element.data, _DTYPE_BY_DATA_TYPE[element.data_type])


def _decode_name(element: _DataElement) -> str:
    return str(element.data, "latin-1")


def _array_flags(element: _DataElement) -> int:
    return int(_decode_numbers(element)[0])
