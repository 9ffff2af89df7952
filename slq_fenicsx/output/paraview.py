"""Time series for ParaView: a .pvd index, and a binary .vtu piece from each rank for each step.

DOLFINx writes this format as text only, which is too slow and too large for big meshes.
"""

import os
import pathlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from slq_fenicsx.api.records import History, Path, Statistics
from slq_fenicsx.api.solve.sampling import output_steps
from slq_fenicsx.output.vtk import VtuPiece, pvd_text, pvtu_text
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.solvers.engine import QUANTITIES, STATISTICS


class Frame(NamedTuple):
    """The fields at one time of a ParaView series.

    Attributes:
        step: The number in the names of the frame's files.
        time: The time that ParaView shows.
        arrays: Nodal values by name, each of shape (this rank's nodes with ghosts,).
    """

    step: int
    time: float
    arrays: dict[str, Array]


def write_paraview(
    file: str | os.PathLike[str],
    path: Path,
    statistics: Statistics[History] | None = None,
    *,
    every: int = 1,
    uncontrolled: Path | None = None,
    monitor: Callable[[int, int], None] | None = None,
) -> None:
    """Write a sample path as a ParaView time series: a .pvd file, and a folder of the same stem.

    The control is constant on each step, so at the final time it repeats U_{N−1}.

    Args:
        file: The .pvd file to write. Existing files of the same names are replaced.
        path: A result of `Solution.path`. It gives the point arrays `displacement`, `velocity`,
            `control` and `target`.
        statistics: A result of `Solution.statistics` for the same `every`. It adds the arrays
            `displacement_mean`, `displacement_std` and so on.
        every: Write the steps 0, every, 2·every, …, and the last step.
        uncontrolled: A path whose displacement is added as `uncontrolled_displacement`.
        monitor: Called after each step with the number of steps written so far, and their total.

    Raises:
        InputError: The file does not end in .pvd, `every` is not a positive integer, or
            `statistics` or `uncontrolled` has other steps than those to be written.
        OSError: A file cannot be written.

    Note:
        Collective over the mesh's communicator.

    Example:
        >>> import os
        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_interval
        >>> mesh = create_unit_interval(MPI.COMM_WORLD, 16)
        >>> solution = slq.solve(slq.Problem(mesh, final_time=1.0, steps=10, alpha=0.01, sigma=1.0))
        >>> path = solution.path(seed=0)
        >>> slq.write_paraview("results/string.pvd", path, solution.statistics(every=5), every=5)
        >>> sorted(os.listdir("results"))
        ['string', 'string.pvd']
    """
    pvd_file = pathlib.Path(file)
    space = path.displacement.space
    every = checks.integer("output.every", every, 1)
    steps = output_steps(len(path.control), every)
    if pvd_file.suffix != ".pvd":
        raise InputError(f"file: must end in .pvd, not {pvd_file.name!r}")
    if statistics is not None and statistics.steps != steps:
        raise InputError("statistics: are for other steps; give both calls the same `every`")
    if uncontrolled is not None and len(uncontrolled.times) != len(path.times):
        raise InputError("uncontrolled: has other steps than the path")

    def frames() -> Iterator[Frame]:
        for frame_index, step in enumerate(steps):
            arrays = {}
            for name in (*QUANTITIES, "target"):
                arrays[name] = _nodal_values(getattr(path, name), step)
            if uncontrolled is not None:
                arrays["uncontrolled_displacement"] = _nodal_values(uncontrolled.displacement, step)
            if statistics is not None:
                # Statistics are stored only for the steps that are written.
                for name in STATISTICS:
                    arrays[name] = _nodal_values(getattr(statistics, name), frame_index)
            yield Frame(step=step, time=float(path.times[step]), arrays=arrays)
            if monitor is not None:
                monitor(frame_index + 1, len(steps))

    write_frames(pvd_file, space, frames())


def _nodal_values(history: History, row: int) -> Array:
    """Return a row of a history, or its last one for a control, which ends one step early."""
    last_row = len(history) - 1
    return history.values[min(row, last_row)]


def write_frames(pvd_file: pathlib.Path, space: fem.FunctionSpace, frames: Iterable[Frame]) -> None:
    """Write fields of a Lagrange space to a .pvd file and a folder of the same stem. Collective."""
    comm = space.mesh.comm
    folder = pvd_file.with_suffix("")
    piece = VtuPiece(space)
    ranks_with_cells = np.flatnonzero(comm.allgather(piece.cell_count > 0)).tolist()
    with shared_errors(comm):
        folder.mkdir(parents=True, exist_ok=True)

    files_in_time = []
    for frame in frames:
        stem = f"step{frame.step:06}"
        piece_names = {rank: f"{stem}_rank{rank}.vtu" for rank in ranks_with_cells}
        # On several ranks, a .pvtu file joins the pieces of a frame.
        frame_name = piece_names[0] if comm.size == 1 else f"{stem}.pvtu"
        with shared_errors(comm):
            if comm.rank in piece_names:
                piece.write(folder / piece_names[comm.rank], frame.arrays)
            if comm.rank == 0 and comm.size > 1:
                (folder / frame_name).write_text(pvtu_text(frame.arrays, piece_names.values()))
        files_in_time.append((frame.time, f"{folder.name}/{frame_name}"))

    with shared_errors(comm):
        if comm.rank == 0:
            pvd_file.write_text(pvd_text(files_in_time), encoding="utf-8")
