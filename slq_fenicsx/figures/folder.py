"""The entry point of `slq plot`, which decides what figures an output folder allows."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from slq_fenicsx.figures.convergence import draw_convergence
from slq_fenicsx.figures.design import design_drawings
from slq_fenicsx.figures.fields import render_motion, require_pyvista
from slq_fenicsx.figures.modes import mode_drawings
from slq_fenicsx.figures.moments import draw_moments
from slq_fenicsx.figures.place import placement_drawings
from slq_fenicsx.figures.response import response_drawings
from slq_fenicsx.figures.saved import SavedRun, read_json, read_setup, reading
from slq_fenicsx.figures.series import draw_series
from slq_fenicsx.figures.setup import draw_setup
from slq_fenicsx.figures.signals import draw_signals
from slq_fenicsx.figures.style import Drawing
from slq_fenicsx.output.folder import recover_interrupted_runs, staged_additions
from slq_fenicsx.runtime.errors import InputError

# A space-time surface is drawn with 120 rows, so more frames than twice that would add nothing.
_MAX_LINE_FRAMES = 241
# The commands that have no time horizon, each with the function that lists its figures.
_STATIONARY_DRAWINGS = {
    "modes": mode_drawings,
    "response": response_drawings,
    "place": placement_drawings,
    "design": design_drawings,
}


def draw_folder(folder: Path) -> Iterator[Path]:
    """Add all figures to an output folder, and yield each file once it is finished.

    A figure appears whole or not at all, and a later failure does not remove earlier ones.

    Raises:
        InputError: If the folder is not that of a finished run, or a file in it is damaged.
        SlqError: If fields cannot be rendered.
    """
    recover_interrupted_runs(folder)
    for draw in _drawings(folder):
        with staged_additions(folder) as staging:
            draw(staging)
            names = sorted(file.name for file in staging.iterdir())
        for name in names:
            yield folder / name


def _drawings(folder: Path) -> Iterator[Drawing]:
    """Yield the drawings for whichever command wrote the folder."""
    if (folder / "convergence.json").is_file():
        yield partial(draw_convergence, read_json(folder / "convergence.json"))
        return
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder}: is not the folder of a finished run: it has no summary.json")

    summary = read_json(folder / "summary.json")
    # The oldest folders do not name their command.
    command = summary.get("command", "solve")
    if command == "solve":
        yield from _solve_drawings(folder)
    elif command in _STATIONARY_DRAWINGS:
        yield from _stationary_drawings(folder, command, summary)
    else:
        raise InputError(f"{folder}: is from slq {command}, which needs a newer slq")


def _stationary_drawings(folder: Path, command: str, summary: dict[str, Any]) -> Iterator[Drawing]:
    """Yield the set-up, and then the drawings of a command that has no time horizon."""
    parts = read_setup(folder / "setup.npz")
    yield partial(draw_setup, parts, summary["geometric_dimension"])
    with reading(folder / "summary.json"):
        drawings = list(_STATIONARY_DRAWINGS[command](folder, summary, parts))
    yield from drawings


def _solve_drawings(folder: Path) -> Iterator[Drawing]:
    """Yield the drawings of `slq solve`. Fields come last, since they need optional libraries."""
    run = SavedRun.read(folder)
    yield partial(draw_series, run)
    yield partial(draw_signals, run)
    if run.summary.get("moments"):
        yield partial(draw_moments, run, folder / "moments.csv")

    dimension = run.summary["geometric_dimension"]
    parts = []
    if (folder / "setup.npz").is_file():
        parts = read_setup(folder / "setup.npz")
        yield partial(draw_setup, parts, dimension)

    pvd_file = folder / "solution.pvd"
    if pvd_file.is_file():
        require_pyvista()
        if dimension == 1:
            yield partial(_draw_fields_on_line, pvd_file)
        else:
            yield partial(render_motion, pvd_file, parts)


def _draw_fields_on_line(pvd_file: Path, folder: Path) -> None:
    # These import pyvista, which is optional and slow to load.
    from slq_fenicsx.figures.frames import read_spread_frames
    from slq_fenicsx.figures.line import draw_line

    with reading(pvd_file):
        times, grids = read_spread_frames(pvd_file, _MAX_LINE_FRAMES)
        draw_line(times, grids, folder)
