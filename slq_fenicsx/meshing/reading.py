"""A mesh file as a distributed DOLFINx mesh with its tags."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    create_cell_partitioner,
    create_mesh,
    entities_to_geometry,
)

from slq_fenicsx.meshing.chords import ON_CHORDS, chords
from slq_fenicsx.meshing.elements import (
    DIMENSION,
    DOLFINX_NAME,
    TENSOR_ORDER,
    VERTICES,
    CleanMesh,
    EntityGroup,
    MeshFileError,
    facets_of,
    row_labels,
)
from slq_fenicsx.meshing.lookup import Numbering, Rows
from slq_fenicsx.meshing.refining import refined
from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Indices
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.runtime.memory import MemoryDemand, machine_memory
from slq_fenicsx.runtime.parallel import Comm, shared_errors

type FileName = str | os.PathLike[str]


def read_mesh(
    path: FileName,
    comm: Comm = MPI.COMM_WORLD,
    *,
    refine: int = 0,
    tags: FileName | Sequence[FileName] = (),
) -> tuple[Mesh, list[Tag]]:
    """Read a mesh and its tags, for `Problem(mesh, tags=tags, ...)`, and refine it uniformly.

    `tags` names further files with tags of the same mesh, such as an XDMF file of facets.
    """
    files = [path, tags] if isinstance(tags, str | os.PathLike) else [path, *tags]
    refine = checks.integer("mesh.refine", refine, 0, limits.REFINEMENTS)
    return load_mesh(list(map(Path, files)), comm, refine, MemoryDemand(), ghosts=True)


def load_mesh(
    files: list[Path], comm: Comm, refine: int, demand: MemoryDemand, ghosts: bool
) -> tuple[Mesh, list[Tag]]:
    """The first file holds the mesh, and any others its tags.

    `ghosts` adds the neighbours' cells wherever the mesh could be that of a plate or beam.
    """
    available = machine_memory(comm)
    whole = on_chords = None
    notes: list[str] = []
    with shared_errors(comm):
        if comm.rank == 0:
            whole, notes = _read(*files)
            dimension = DIMENSION[whole.kind]
            per_vertex = {"triangle": 2, "tetra": 6}.get(whole.kind, 1)
            vertices = max(
                len(whole.points), len(whole.cells) / per_vertex * 2 ** (dimension * refine)
            )
            key = "mesh.refine" if refine else "mesh.file"
            demand.require(key, available, vertices, dimension)
            whole, on_chords = _refined(whole, refine)
    for note in comm.bcast(notes):
        warn(f"mesh.file: {files[0].name}: {note}")
    mesh, tags = _distribute(comm, whole, ghosts)
    if (on_chords := comm.bcast(on_chords)) is not None:
        ON_CHORDS[mesh] = on_chords
    return mesh, tags


def _refined(whole: CleanMesh, times: int) -> tuple[CleanMesh, Indices | None]:
    """Also the new vertices that lie on chords, if there are any."""
    old = len(whole.points)
    marked = []
    if times and DIMENSION[whole.kind] == 2 and len(curved := chords(whole)):
        marked = [EntityGroup(None, None, "line", curved)]
    whole = replace(whole, groups=marked + whole.groups)
    for _ in range(times):
        whole = refined(whole)
    if not marked:
        return whole, None
    vertices = np.unique(whole.groups[0].vertices)
    return replace(whole, groups=whole.groups[1:]), vertices[vertices >= old]


def _read(path: Path, *with_tags: Path) -> tuple[CleanMesh, list[str]]:
    # SciPy takes long to import, and built-in shapes do not need it.
    from slq_fenicsx.meshing.cleaning import clean
    from slq_fenicsx.meshing.files import read_file
    from slq_fenicsx.meshing.groups import adopt_groups

    with _blamed("mesh.file", path):
        mesh = read_file(path)
    for other in with_tags:
        with _blamed("mesh.tags", other):
            adopt_groups(mesh, read_file(other), other.stem)
    with _blamed("mesh.file", path):
        return clean(mesh)


@contextmanager
def _blamed(key: str, path: Path) -> Iterator[None]:
    try:
        yield
    except (MeshFileError, OSError) as fault:
        raise InputError(f"{key}: cannot use {path}: {fault}") from None


def _distribute(comm: Comm, whole: CleanMesh | None, ghosts: bool) -> tuple[Mesh, list[Tag]]:
    """`whole` is on rank 0 only."""
    kind, axes, links, groups = comm.bcast(whole and _description(whole))
    points = np.zeros((0, axes)) if whole is None else whole.points
    cells = np.zeros((0, VERTICES[kind]), dtype=np.int64) if whole is None else whole.cells
    element = basix.ufl.element("Lagrange", DOLFINX_NAME[kind], 1, shape=(axes,))
    ghosts = ghosts and DIMENSION[kind] < 3 and links == 2
    mesh = create_mesh(
        comm,
        np.ascontiguousarray(cells[:, TENSOR_ORDER.get(kind, slice(None))], dtype=np.int64),
        ufl.Mesh(element),
        np.ascontiguousarray(points),
        create_cell_partitioner(
            graph.partitioner(), GhostMode.shared_facet if ghosts else GhostMode.none, links
        ),
        max_facet_to_cell_links=links,
    )
    dimension = mesh.topology.dim
    own_cells = Numbering(mesh.topology.original_cell_index)
    own = {
        d: Rows(_by_file_vertices(mesh, d))
        for d in sorted({group[0] for group in groups} - {dimension} | {dimension - 1})
    }
    tags = []
    for group_dimension, number, name, members in groups:
        is_cells = group_dimension == dimension
        entities = own_cells.found(members) if is_cells else own[group_dimension].among(members)
        tags.append(Tag(group_dimension, number, name, entities.astype(np.int32)))
    return mesh, sorted(tags, key=lambda tag: (-tag.dimension, tag.number or 0, tag.name or ""))


def _description(whole: CleanMesh) -> tuple[str, int, int, list[tuple]]:
    """What every rank must know. Groups of cells go by number, and groups of facets by vertices."""
    links = 2
    if whole.points.shape[1] > DIMENSION[whole.kind]:
        links = max(links, int(np.bincount(row_labels(facets_of(whole.kind, whole.cells))).max()))
    cells = Rows(whole.cells)
    groups = [
        (
            DIMENSION[group.kind],
            group.number,
            group.name,
            cells.among(group.vertices) if group.kind == whole.kind else group.vertices,
        )
        for group in whole.groups
    ]
    return whole.kind, whole.points.shape[1], links, groups


def _by_file_vertices(mesh: Mesh, dimension: int) -> Indices:
    """The facets, or the vertices."""
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    facets = mesh.topology.index_map(dimension)
    local = np.arange(facets.size_local + facets.num_ghosts, dtype=np.int32)
    return np.asarray(mesh.geometry.input_global_indices)[
        entities_to_geometry(mesh, dimension, local)
    ]
