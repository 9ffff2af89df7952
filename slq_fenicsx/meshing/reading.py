"""Reading a mesh file into a distributed DOLFINx mesh with its tags."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.chords import attach_chord_vertices, find_chords
from slq_fenicsx.meshing.distributing import distribute
from slq_fenicsx.meshing.elements import DIMENSION
from slq_fenicsx.meshing.records import CleanMesh, EntityGroup, MeshFileError
from slq_fenicsx.meshing.refining import refine_uniformly
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.memory import MemoryDemand, total_available_memory
from slq_fenicsx.runtime.parallel import Comm, shared_errors

#: The name of a file, as text or as a path.
type FileName = str | os.PathLike[str]

# The ratio of cells to vertices in a large structured mesh. It is 1 for the other kinds of cell.
_CELLS_PER_VERTEX = {"triangle": 2, "tetra": 6}


def read_mesh(
    path: FileName,
    comm: Comm = MPI.COMM_WORLD,
    *,
    refine: int = 0,
    tags: FileName | Sequence[FileName] = (),
) -> tuple[Mesh, list[Tag]]:
    """Read a mesh and its tags from a file, for `Problem(mesh, tags=tags, ...)`.

    The formats are those of Gmsh, XDMF, VTK, Abaqus, MED, Medit, DOLFIN XML, STL, Nastran and
    Netgen. Whatever is ignored or changed on reading, such as higher-order cells that are
    straightened, is reported by an `SlqWarning`.

    Args:
        path: The mesh file, which may be gzipped. Its suffix selects the format.
        comm: The communicator over which the mesh is distributed, by default `MPI.COMM_WORLD`.
        refine: Number of uniform refinements, each of which halves every edge. Tags are kept.
            New vertices are not moved onto a curved boundary.
        tags: One or more further files with tags of the same mesh, such as an XDMF file of facets.

    Returns:
        The DOLFINx mesh, with first-order geometry in the file's unit of length, and its tags.
        Each is a `Tag`. They are sorted by descending dimension, then by number and name.

    Raises:
        InputError: If a file is missing, unsupported or malformed, if a cell is degenerate, if
            `refine` is out of range, or if the mesh would not fit in memory.

    Note:
        Collective over `comm`. Only rank 0 opens the files.

    Example:
        >>> from importlib.resources import files
        >>> mesh, tags = slq.read_mesh(files("slq_fenicsx") / "examples/panel.msh")
        >>> [(tag.name, tag.dimension) for tag in tags]
        [('panel', 2), ('root', 1)]
    """
    tag_files = [tags] if isinstance(tags, str | os.PathLike) else list(tags)
    refine = checks.integer("mesh.refine", refine, 0, limits.REFINEMENTS)
    files = [Path(file) for file in (path, *tag_files)]
    return load_mesh(files, comm, refine, MemoryDemand(), ghosts=True)


def load_mesh(
    files: list[Path], comm: Comm, refine: int, demand: MemoryDemand, ghosts: bool
) -> tuple[Mesh, list[Tag]]:
    """Read, check and refine a mesh on rank 0, and distribute it. Collective over `comm`.

    Args:
        files: The mesh file, followed by any files of further tags.
        comm: The communicator over which the mesh is distributed, by default `MPI.COMM_WORLD`.
        refine: Number of uniform refinements.
        demand: The run's memory model, by which too large a mesh is refused before it is refined.
        ghosts: Whether to add a layer of ghost cells if the mesh could be that of a plate or beam.
    """
    mesh_file, *tag_files = files
    available_memory = total_available_memory(comm)
    serial_mesh = None
    chord_vertices = None
    warnings: list[str] = []
    with shared_errors(comm):
        if comm.rank == 0:
            serial_mesh, warnings = _read_and_clean(mesh_file, tag_files)
            key = "mesh.refine" if refine else "mesh.file"
            vertex_count = _estimate_vertex_count(serial_mesh, refine)
            # This raises if the refined mesh would not fit in memory.
            demand.checked_estimate(
                key, available_memory, vertex_count, DIMENSION[serial_mesh.kind]
            )
            serial_mesh, chord_vertices = _refine_tracking_chords(serial_mesh, refine)

    for warning in comm.bcast(warnings):
        warn(f"mesh.file: {mesh_file.name}: {warning}")
    mesh, tags = distribute(comm, serial_mesh, ghosts)
    chord_vertices = comm.bcast(chord_vertices)
    if chord_vertices is not None:
        attach_chord_vertices(mesh, chord_vertices)
    return mesh, tags


def _read_and_clean(mesh_file: Path, tag_files: list[Path]) -> tuple[CleanMesh, list[str]]:
    """Return the checked mesh with the groups of all files, and the warnings about it."""
    # SciPy takes long to import, and built-in shapes do not need it.
    from slq_fenicsx.meshing.cleaning import clean_mesh
    from slq_fenicsx.meshing.files import read_file
    from slq_fenicsx.meshing.tag_files import add_groups_from_tag_file

    with _as_input_error("mesh.file", mesh_file):
        contents = read_file(mesh_file)
    for tag_file in tag_files:
        with _as_input_error("mesh.tags", tag_file):
            add_groups_from_tag_file(contents, read_file(tag_file), tag_file.stem)
    with _as_input_error("mesh.file", mesh_file):
        return clean_mesh(contents)


@contextmanager
def _as_input_error(key: str, path: Path) -> Iterator[None]:
    """Turn a fault in a file into an `InputError` that names the case key and the file."""
    try:
        yield
    except (MeshFileError, OSError) as error:
        raise InputError(f"{key}: cannot use {path}: {error}") from None


def _estimate_vertex_count(mesh: CleanMesh, refinements: int) -> float:
    """Estimate the number of vertices after refinement from the number of cells."""
    cells_per_vertex = _CELLS_PER_VERTEX.get(mesh.kind, 1)
    children_per_cell = 2 ** (DIMENSION[mesh.kind] * refinements)
    return max(len(mesh.points), len(mesh.cells) / cells_per_vertex * children_per_cell)


def _refine_tracking_chords(mesh: CleanMesh, refinements: int) -> tuple[CleanMesh, Indices | None]:
    """Refine a mesh, and find the new vertices that lie on chords of curves (see `chords`).

    Returns:
        The refined mesh, and the indices of those vertices, or None if there are none.
    """
    if refinements == 0:
        return mesh, None
    coarse_vertex_count = len(mesh.points)
    has_chords = False
    if DIMENSION[mesh.kind] == 2:
        chords = find_chords(mesh)
        has_chords = len(chords) > 0
        if has_chords:
            # Refinement carries groups along, so the chords travel as a temporary one.
            chord_group = EntityGroup(number=None, name=None, kind="line", vertices=chords)
            mesh = replace(mesh, groups=[chord_group, *mesh.groups])

    for _ in range(refinements):
        mesh = refine_uniformly(mesh)
    if not has_chords:
        return mesh, None

    chord_group, *other_groups = mesh.groups
    vertices = np.unique(chord_group.vertices)
    # Refinement appends its new vertices to the old ones.
    new_vertices = vertices[vertices >= coarse_vertex_count]
    return replace(mesh, groups=other_groups), new_vertices
