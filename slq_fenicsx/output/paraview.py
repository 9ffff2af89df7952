"""Time series for ParaView: a .pvd index, and a binary piece from each rank for each step.

DOLFINx writes this format as text only, which is too slow and too large for big meshes.
"""

import os
import pathlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from slq_fenicsx.api.records import History, Path, Statistics
from slq_fenicsx.api.solve.sampling import kept_steps
from slq_fenicsx.meshing.elements import DOLFINX_NAME, TENSOR_ORDER
from slq_fenicsx.output.subcells import subcells
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.engine import QUANTITIES, STATISTICS

_VTK_TYPE = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12}
_VTK_NUMBER = {"float64": "Float64", "int32": "Int32", "uint8": "UInt8"}
_HEADER = '<?xml version="1.0"?>\n<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'  # noqa: E501


def write_paraview(
    file: str | os.PathLike[str],
    path: Path,
    statistics: Statistics[History] | None = None,
    *,
    every: int = 1,
    uncontrolled: Path | None = None,
    monitor: Callable[[int, int], None] | None = None,
) -> None:
    """Write a path to a .pvd file, with its pieces in a folder of the same stem.

    The control is constant on each step, so at the final time it repeats U_{N−1}.

    Args:
        file: The index to write. Existing files of the same names are replaced.
        path: Gives the arrays displacement, velocity, control and target.
        statistics: Adds means and standard deviations. It must be for the same `every`.
        every: Write every so many steps, and the last.
        uncontrolled: A path whose displacement is added as uncontrolled_displacement.
        monitor: Called with the number of steps written, and of all.
    """
    index = pathlib.Path(file)
    space = path.displacement.space
    steps = kept_steps(len(path.control), checks.integer("output.every", every, 1))
    if index.suffix != ".pvd":
        raise InputError(f"file: must end in .pvd, not {index.name!r}")
    if statistics is not None and statistics.steps != steps:
        raise InputError("statistics: are for other steps; give both calls the same `every`")
    if uncontrolled is not None and len(uncontrolled.times) != len(path.times):
        raise InputError("uncontrolled: has other steps than the path")

    def frames() -> Iterator[Frame]:
        for row, step in enumerate(steps):
            arrays = {name: _at(getattr(path, name), step) for name in (*QUANTITIES, "target")}
            if uncontrolled is not None:
                arrays["uncontrolled_displacement"] = _at(uncontrolled.displacement, step)
            if statistics is not None:
                arrays |= {name: _at(getattr(statistics, name), row) for name in STATISTICS}
            yield Frame(step, float(path.times[step]), arrays)
            if monitor is not None:
                monitor(row + 1, len(steps))

    write_frames(index, space, frames())


class Frame(NamedTuple):
    step: int
    time: float
    #: Nodal values, by name.
    arrays: dict[str, Array]


def write_frames(index: pathlib.Path, space: fem.FunctionSpace, frames: Iterable[Frame]) -> None:
    comm = space.mesh.comm
    folder = index.with_suffix("")
    piece = _Piece(space)
    ranks = np.flatnonzero(comm.allgather(piece.cells > 0)).tolist()
    with shared_errors(comm):
        folder.mkdir(parents=True, exist_ok=True)

    entries = []
    for step, time, arrays in frames:
        pieces = {rank: f"step{step:06}_rank{rank}.vtu" for rank in ranks}
        entry = pieces[0] if comm.size == 1 else f"step{step:06}.pvtu"
        with shared_errors(comm):
            if comm.rank in pieces:
                piece.write(folder / pieces[comm.rank], arrays)
            if comm.rank == 0 and comm.size > 1:
                (folder / entry).write_text(_parallel_index(list(arrays), list(pieces.values())))
        name = quoteattr(f"{folder.name}/{entry}")
        entries.append(f'<DataSet timestep="{time!r}" part="0" file={name}/>\n')
    with shared_errors(comm):
        if comm.rank == 0:
            body = f"<Collection>\n{''.join(entries)}</Collection>\n</VTKFile>\n"
            index.write_text(_HEADER.format("Collection") + body, encoding="utf-8")


def _at(history: History, row: int) -> Array:
    return history.values[min(row, len(history) - 1)]


class _Piece:
    """This rank's cells. Those of a higher degree are divided, so that every node is a vertex."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        topology = space.mesh.topology
        kind = {name: kind for kind, name in DOLFINX_NAME.items()}[topology.cell_name()]
        self._points = np.ascontiguousarray(space.tabulate_dof_coordinates())
        parts = subcells(space.mesh.basix_cell(), space.element.basix_element.degree)
        owned = space.dofmap.list[: topology.index_map(topology.dim).size_local]
        vertices = np.array(owned[:, parts], dtype=np.int32).reshape(-1, parts.shape[1])
        self.cells = len(vertices)
        if topology.dim == space.mesh.geometry.dim > 1:
            _orient(self._points[:, : topology.dim], vertices, kind in TENSOR_ORDER)
        self._cells: dict[str, NDArray] = {
            "connectivity": vertices[:, TENSOR_ORDER.get(kind, slice(None))].ravel(),
            "offsets": vertices.shape[1] * np.arange(1, self.cells + 1, dtype=np.int32),
            "types": np.full(self.cells, _VTK_TYPE[kind], dtype=np.uint8),
        }

    def write(self, file: pathlib.Path, fields: dict[str, Array]) -> None:
        sections: dict[str, dict[str, NDArray]] = {
            "Points": {"Points": self._points},
            "Cells": self._cells,
            "PointData": dict(fields),
        }
        text = _HEADER.format("UnstructuredGrid") + "<UnstructuredGrid>\n"
        text += f'<Piece NumberOfPoints="{len(self._points)}" NumberOfCells="{self.cells}">\n'
        offset = 0
        chunks = []
        for section, arrays in sections.items():
            text += f"<{section}>\n"
            for name, array in arrays.items():
                components = ' NumberOfComponents="3"' if array.ndim == 2 else ""
                text += f'<DataArray type="{_VTK_NUMBER[array.dtype.name]}" Name="{name}"'
                text += f'{components} format="appended" offset="{offset}"/>\n'
                chunks += [np.uint64(array.nbytes).data, array.data]
                offset += 8 + array.nbytes
            text += f"</{section}>\n"
        text += '</Piece>\n</UnstructuredGrid>\n<AppendedData encoding="raw">\n_'
        with file.open("wb") as stream:
            stream.writelines([text.encode(), *chunks, b"\n</AppendedData>\n</VTKFile>\n"])


def _orient(points: Array, vertices: NDArray, tensor: bool) -> None:
    """Mirror left-handed cells, to which ParaView would give negative volumes."""
    dimension = points.shape[1]
    count = vertices.shape[1]
    along_axes = [1, 2, 4][:dimension] if tensor else [1, 2, 3][:dimension]
    left_handed = np.linalg.det(points[vertices[:, along_axes]] - points[vertices[:, :1]]) < 0
    mirrored = np.arange(count) ^ 1 if tensor else [1, 0, *range(2, count)]
    vertices[left_handed] = vertices[left_handed][:, mirrored]


def _parallel_index(arrays: list[str], pieces: list[str]) -> str:
    lines = [
        '<PUnstructuredGrid GhostLevel="0">',
        '<PPoints><PDataArray type="Float64" Name="Points" NumberOfComponents="3"/></PPoints>',
        "<PPointData>",
        *(f'<PDataArray type="Float64" Name="{name}"/>' for name in arrays),
        "</PPointData>",
        *(f'<Piece Source="{piece}"/>' for piece in pieces),
        "</PUnstructuredGrid>\n</VTKFile>\n",
    ]
    return _HEADER.format("PUnstructuredGrid") + "\n".join(lines)
