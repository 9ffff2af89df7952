"""The syntax that all versions of the MSH format share: a header, and sections $Name … $EndName."""

import re
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.meshing.records import ElementBlock, MeshFileError
from slq_fenicsx.runtime.arrays import Array, Indices

#: The C types in which the MSH format is specified.
type CType = Literal["int", "size_t", "double"]

# How much of a file's start and end is searched for the marks that belong there.
_SEARCH_BYTES = 4096
_UTF8_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
# A binary file shows its byte order by the integer 1.
_LITTLE_ENDIAN_ONE = b"\1\0\0\0"


class MshHeader(NamedTuple):
    """The contents of $MeshFormat."""

    version: float
    is_binary: bool
    size_t_bytes: int


class PhysicalGroupKey(NamedTuple):
    """The identity of a physical group. Groups of different dimensions may share a number."""

    dimension: int
    number: int


class PhysicalBlock(NamedTuple):
    """Elements whose nodes are given by label, with the physical groups that they all are in."""

    block: ElementBlock
    groups: list[PhysicalGroupKey]


class MshContents(NamedTuple):
    """The node labels, shape (nodes,), their coordinates, shape (nodes, 3), and the elements."""

    node_labels: Indices
    points: Array
    blocks: list[PhysicalBlock]


class RecordField(NamedTuple):
    """A field of a record in a section: `width` consecutive numbers of one C type."""

    c_type: CType
    width: int


def read_header(content: bytes) -> MshHeader:
    """Parse $MeshFormat, after checking that the file is a complete one of a supported version."""
    start = content[:_SEARCH_BYTES].lstrip(_UTF8_BYTE_ORDER_MARK + b" \t\r\n")
    if start.startswith(b"("):
        raise MeshFileError(
            "it is a Fluent mesh, not a Gmsh one; write a .cas file from Fluent, open that in "
            "ParaView, and save it as .vtu"
        )
    if re.match(rb"\$NOD\s", start):
        raise MeshFileError("it has version 1 of the format; open it in Gmsh and save it again")
    if b"$MeshFormat" not in content:
        raise MeshFileError("it is not a Gmsh file, since it has no $MeshFormat")
    if not re.search(rb"\$End\w+\s*$", content[-_SEARCH_BYTES:]):
        raise MeshFileError("it is truncated: its last section has no end")
    if len(re.findall(rb"\$End(?:Nodes|Elements)\s", content + b"\n")) > 2:
        raise MeshFileError("it repeats $Nodes or $Elements; open it in Gmsh and save it again")

    first_line, _, binary_one = require_section(content, "MeshFormat").partition(b"\n")
    version, file_type, size_t_bytes = (float(word) for word in first_line.split()[:3])
    is_binary = file_type != 0
    if not (2 <= version < 3 or version in (4.0, 4.1)):
        raise MeshFileError(f"it has version {version:g} of the format; save it from Gmsh as 4.1")
    if is_binary and not binary_one.startswith(_LITTLE_ENDIAN_ONE):
        raise MeshFileError("it is big-endian; open it in Gmsh and save it again")
    return MshHeader(version, is_binary, int(size_t_bytes))


def find_section(content: bytes, name: str) -> bytes | None:
    """Return what stands between the lines $name and $Endname, or None if either is missing."""
    opening = re.search(rb"\$%s[ \t]*\r?\n" % name.encode(), content)
    if opening is None:
        return None
    end = content.find(b"$End" + name.encode(), opening.end())
    if end < 0:
        return None
    return content[opening.end() : end]


def require_section(content: bytes, name: str) -> bytes:
    """Return the body of a section, and raise `MeshFileError` if there is none."""
    body = find_section(content, name)
    if body is None:
        raise MeshFileError(f"it holds no mesh, or not all of one: there is no complete ${name}")
    return body


class SectionReader:
    """Reads the numbers of a text or binary section from front to back."""

    def __init__(self, body: bytes, is_binary: bool, size_t_bytes: int = 8) -> None:
        self._body = body
        self._text_numbers = None if is_binary else np.fromstring(body, sep=" ")
        # Counted in bytes if the section is binary, and otherwise in numbers.
        self._position = 0
        self._binary_dtypes = {"int": "<i4", "size_t": f"<u{size_t_bytes}", "double": "<f8"}

    def read_records(self, count: int, *fields: RecordField) -> list[NDArray]:
        """Read records, and return an int64 or float64 array (count, width) for each field."""
        record_dtype = np.dtype(
            [("", self._binary_dtypes[field.c_type], (field.width,)) for field in fields]
        )
        if self._text_numbers is None:
            start = self._advance(count, record_dtype.itemsize, end=len(self._body))
            records = np.frombuffer(self._body, record_dtype, count, start)
            columns = [records[name] for name in record_dtype.names or ()]
        else:
            widths = [field.width for field in fields]
            start = self._advance(count, sum(widths), end=len(self._text_numbers))
            table = self._text_numbers[start : self._position].reshape(count, sum(widths))
            columns = np.split(table, np.cumsum(widths)[:-1], axis=1)
        return [
            column.astype(np.float64 if field.c_type == "double" else np.int64)
            for column, field in zip(columns, fields, strict=True)
        ]

    def read_integers(self, c_type: CType, count: int) -> list[int]:
        """Read so many integers of one C type."""
        (values,) = self.read_records(count, RecordField(c_type, 1))
        return values.ravel().tolist()

    def read_integer(self, c_type: CType) -> int:
        """Read one integer."""
        (value,) = self.read_integers(c_type, 1)
        return value

    def read_counted_integers(self) -> list[int]:
        """Read a list of ints that is preceded by its length."""
        count = self.read_integer("size_t")
        return self.read_integers("int", count)

    def skip(self, c_type: CType, count: int) -> None:
        """Pass over so many numbers of one C type."""
        self.read_records(count, RecordField(c_type, 1))

    def _advance(self, count: int, record_size: int, end: int) -> int:
        """Move past so many records, and return the position of the first."""
        start = self._position
        self._position += count * record_size
        if count < 0 or self._position > end:
            raise MeshFileError("it is damaged: a section holds less than it announces")
        return start
