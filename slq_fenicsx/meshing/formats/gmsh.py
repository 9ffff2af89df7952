"""Gmsh files of versions 2 and 4. meshio loses physical groups that overlap or are partial, and
fails on partitioned and parametric files.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type
from numpy.typing import NDArray

from slq_fenicsx.meshing.elements import (
    DIMENSION,
    VERTICES,
    Block,
    FileGroup,
    FileMesh,
    MeshFileError,
)
from slq_fenicsx.meshing.formats.labels import as_blocks, labelled
from slq_fenicsx.meshing.lookup import Numbering
from slq_fenicsx.runtime.arrays import Array, Indices

#: Elements, with the dimension and number of each physical group that they are in.
type Part = tuple[Block, list[tuple[int, int]]]


def read_gmsh(path: Path, original: Path) -> FileMesh:
    content = path.read_bytes()
    version, binary, size = _header(content)

    def numbers(name: str) -> "_Numbers":
        return _Numbers(_required(content, name), binary, size)

    if version < 3:
        labels, points = _nodes_2(content, binary)
        parts = list(_elements_2(_required(content, "Elements"), binary))
    else:
        physical: dict[tuple[int, int], list[int]] = {}
        for name in ("Entities", "PartitionedEntities"):
            if _section(content, name):
                physical |= _physical_tags(numbers(name), version, partitioned=name != "Entities")
        labels, points = _nodes_4(numbers("Nodes"), version)
        parts = list(_elements_4(numbers("Elements"), version, physical))

    index = Numbering(labels)
    mesh = FileMesh(points, [])
    members: dict[tuple[int, int], list[Block]] = {}
    for block, groups in parts:
        mesh.blocks.append(Block(block.kind, index(block.nodes)))
        for group in groups:
            members.setdefault(group, []).append(mesh.blocks[-1])
    names = _physical_names(_section(content, "PhysicalNames") or b"")
    for key in sorted({*members, *names}):
        mesh.groups += [FileGroup(key[1], names.get(key), members.get(key, []))] if key[1] else []
    if (_section(content, "Periodic") or b"").strip(b"0\0 \r\n"):
        mesh.notes.append("its periodicity is ignored")
    return mesh


def _header(content: bytes) -> tuple[float, bool, int]:
    start = content[:4096].lstrip(b"\xef\xbb\xbf \t\r\n")
    if start.startswith(b"("):
        raise MeshFileError(
            "it is a Fluent mesh, not a Gmsh one; write a .cas file from Fluent, open that in "
            "ParaView, and save it as .vtu"
        )
    if re.match(rb"\$NOD\s", start):
        raise MeshFileError("it has version 1 of the format; open it in Gmsh and save it again")
    if b"$MeshFormat" not in content:
        raise MeshFileError("it is not a Gmsh file, since it has no $MeshFormat")
    if not re.search(rb"\$End\w+\s*$", content[-4096:]):
        raise MeshFileError("it is truncated: its last section has no end")
    if len(re.findall(rb"\$End(?:Nodes|Elements)\s", content + b"\n")) > 2:
        raise MeshFileError("it repeats $Nodes or $Elements; open it in Gmsh and save it again")
    line, _, mark = _required(content, "MeshFormat").partition(b"\n")
    version, binary, size = (float(word) for word in line.split()[:3])
    if not (2 <= version < 3 or version in (4.0, 4.1)):
        raise MeshFileError(f"it has version {version:g} of the format; save it from Gmsh as 4.1")
    if binary and not mark.startswith(b"\1\0\0\0"):
        raise MeshFileError("it is big-endian; open it in Gmsh and save it again")
    return version, bool(binary), int(size)


def _section(content: bytes, name: str) -> bytes | None:
    start = re.search(rb"\$%s[ \t]*\r?\n" % name.encode(), content)
    end = content.find(b"$End" + name.encode(), start.end()) if start else -1
    return content[start.end() : end] if start and end >= 0 else None


def _required(content: bytes, name: str) -> bytes:
    if (body := _section(content, name)) is None:
        raise MeshFileError(f"it holds no mesh, or not all of one: there is no complete ${name}")
    return body


def _physical_names(section: bytes) -> dict[tuple[int, int], str]:
    lines = re.findall(r'(\d)\s+(\d+)\s+"(.*)"', section.decode(errors="replace"))
    return {(int(dimension), int(number)): name for dimension, number, name in lines}


class _Numbers:
    """A section, as text or binary, taken from front to back. Types are i, n and d: C's int,
    size_t and double.
    """

    def __init__(self, body: bytes, binary: bool, size: int = 8) -> None:
        self._body = body
        self._position = 0
        self._words = None if binary else np.fromstring(body, sep=" ")
        self._types = {"i": "<i4", "n": f"<u{size}", "d": "<f8"}

    def table(self, rows: int, *columns: tuple[str, int]) -> list[NDArray]:
        """For each (type, width) of a record, an array shaped (rows, width)."""
        layout = np.dtype([("", self._types[code], (width,)) for code, width in columns])
        widths = [width for _, width in columns]
        start = self._position
        self._position += rows * (layout.itemsize if self._words is None else sum(widths))
        if rows < 0 or self._position > len(self._body if self._words is None else self._words):
            raise MeshFileError("it is damaged: a section holds less than it announces")
        if self._words is None:
            records = np.frombuffer(self._body, layout, rows, start)
            parts = [records[name] for name in layout.names or ()]
        else:
            words = self._words[start : self._position].reshape(rows, sum(widths))
            parts = np.split(words, np.cumsum(widths)[:-1], axis=1)
        kinds = [np.float64 if code == "d" else np.int64 for code, _ in columns]
        return [part.astype(kind) for part, kind in zip(parts, kinds, strict=True)]

    def take(self, code: str, count: int = 1) -> list[int]:
        return list(self.table(count, (code, 1))[0].ravel().tolist())

    def counted(self) -> list[int]:
        return self.take("i", *self.take("n"))


@cache
def _kind(number: int) -> tuple[str, int]:
    """The family of a type of element, and its number of nodes. The corners come first."""
    if (match := re.fullmatch(r"(\D+)(\d*)", gmsh_to_meshio_type.get(number, ""))) is None:
        raise MeshFileError(
            f"elements of Gmsh's type {number} are not supported; save it at order 1"
        )
    return match[1], int(match[2] or VERTICES[match[1]])


def _nodes_2(content: bytes, binary: bool) -> tuple[Indices, Array]:
    if parametric := _section(content, "ParametricNodes"):
        if binary:
            raise MeshFileError("binary $ParametricNodes are not supported; save it as version 4.1")
        body = b"\n".join(b" ".join(line.split()[:4]) for line in parametric.splitlines())
    else:
        body = _required(content, "Nodes")
    count, _, body = body.partition(b"\n")
    labels, points = _Numbers(body, binary).table(int(count), ("i", 1), ("d", 3))
    return labels.ravel(), points


def _elements_2(section: bytes, binary: bool) -> Iterator[Part]:
    count, _, body = section.partition(b"\n")
    words = (
        np.frombuffer(body, "<i4", len(body) // 4) if binary else np.fromstring(body, int, sep=" ")
    )
    blocks, physical = as_blocks(_records_2(words.tolist(), int(count), binary))
    for number, members in labelled(blocks, physical).items():
        yield from ((block, [(DIMENSION[block.kind], number)]) for block in members)


def _records_2(words: list[int], count: int, binary: bool) -> Iterator[tuple[str, list[int], int]]:
    at = 0
    while count > 0 and at + 3 <= len(words):
        # Binary files give type and number of tags once for a run, and text files on each line.
        number, run, tags = words[at : at + 3] if binary else (words[at + 1], 1, words[at + 2])
        kind, width = _kind(number)
        at = at + 3
        length = binary + tags + width
        if run < 1 or tags < 0 or at + run * length > len(words):
            break
        for end in range(at + length, at + run * length + 1, length):
            yield kind, words[end - width : end], abs(words[end - width - tags]) if tags else 0
        at = at + run * length
        count = count - run
    if count or (at < len(words) and not binary):
        raise MeshFileError("it is damaged: $Elements does not hold what it announces")


def _physical_tags(
    numbers: _Numbers, version: float, partitioned: bool
) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each geometric entity, by its dimension and number."""
    if partitioned:
        numbers.take("i", 2 * numbers.take("n", 2)[1])
    physical = {}
    for dimension, count in enumerate(numbers.take("n", 4)):
        for _ in range(count):
            (entity,) = numbers.take("i")
            parent_dimension = dimension
            if partitioned:
                parent_dimension, _parent = numbers.take("i", 2)
                numbers.counted()
            numbers.take("d", 3 if dimension == 0 and version > 4 else 6)
            # The sign of a tag is an orientation. A cut between partitions is in no group.
            tags = [abs(tag) for tag in numbers.counted()]
            physical[dimension, entity] = tags if parent_dimension == dimension else []
            if dimension > 0:
                numbers.counted()
    return physical


def _entity_blocks(numbers: _Numbers, version: float) -> Iterator[tuple[int, int, int, int]]:
    """Each block's dimension, entity, type and length."""
    for _ in range(numbers.take("n", 4 if version > 4 else 2)[0]):
        first, second, kind = numbers.take("i", 3)
        dimension, entity = (first, second) if version > 4 else (second, first)
        yield dimension, entity, kind, numbers.take("n")[0]


def _nodes_4(numbers: _Numbers, version: float) -> tuple[Indices, Array]:
    labels = [np.zeros((0, 1), dtype=np.int64)]
    points = [np.zeros((0, 3))]
    for dimension, _, parametric, count in _entity_blocks(numbers, version):
        place = ("d", 3 + (dimension if parametric else 0))
        if version > 4:
            (label,) = numbers.table(count, ("n", 1))
            (point,) = numbers.table(count, place)
        else:
            label, point = numbers.table(count, ("i", 1), place)
        labels.append(label)
        points.append(point[:, :3])
    return np.concatenate(labels).ravel(), np.concatenate(points)


def _elements_4(
    numbers: _Numbers, version: float, physical: dict[tuple[int, int], list[int]]
) -> Iterator[Part]:
    for dimension, entity, number, count in _entity_blocks(numbers, version):
        kind, width = _kind(number)
        (rows,) = numbers.table(count, ("n" if version > 4 else "i", 1 + width))
        groups = [(dimension, tag) for tag in physical.get((dimension, entity), [])]
        yield Block(kind, rows[:, 1:]), groups
