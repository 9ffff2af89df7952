"""Reading through meshio, without its prints and exits."""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import meshio
import numpy as np

from slq_fenicsx.arrays import Array
from slq_fenicsx.meshing.elements import Block, FileGroup, FileMesh, MeshFault, labelled_groups

_TAG_ARRAYS = ("gmsh:physical", "medit:ref", "MaterialIDs", "CellEntityIds", "mat_id")
_MOST_TAG_VALUES = 1000


def meshio_read(path: Path, file_format: str | None = None) -> Any:
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed):
            mesh = meshio.read(path, file_format)
    except SystemExit:
        said = printed.getvalue().split("Error:")[0].strip().splitlines()
        raise ValueError(said[0] if said else "unexpected content") from None
    if "cannot handle" in " ".join(printed.getvalue().split()):
        raise MeshFault("it holds cells of a type that cannot be read")
    return mesh


def blocks_of(mesh: Any) -> list[Block]:
    for cells in mesh.cells:
        if cells.type.startswith("poly"):
            raise MeshFault(f"cells of type {cells.type} are not supported")
    return [Block(cells.type, np.asarray(cells.data, dtype=np.int64)) for cells in mesh.cells]


def read_generic(path: Path) -> FileMesh:
    mesh = meshio_read(path)
    blocks = blocks_of(mesh)
    return FileMesh(mesh.points, blocks, groups_from_arrays(blocks, mesh.cell_data))


def groups_from_arrays(blocks: list[Block], arrays: dict[str, list[Array]]) -> list[FileGroup]:
    """Integer cell data as tags: the likeliest array by number, and any other as "array:value"."""
    usable = [
        name
        for name, parts in arrays.items()
        if name != "gmsh:geometrical"
        and all(np.asarray(part).dtype.kind in "iu" for part in parts)
        and [np.size(part) for part in parts] == [len(block.nodes) for block in blocks]
        and len(np.unique(np.concatenate([np.ravel(part) for part in parts]))) <= _MOST_TAG_VALUES
    ]
    preferred = [name for name in _TAG_ARRAYS if name in usable]
    numbered = preferred[:1] or (usable if len(usable) == 1 else [])
    groups = []
    for name in usable:
        labels = [np.ravel(part).astype(np.int64) for part in arrays[name]]
        for value, members in labelled_groups(blocks, labels).items():
            if name in numbered:
                groups.append(FileGroup(value, None, members))
            else:
                groups.append(FileGroup(None, f"{name}:{value}", members))
    return groups
