"""All figures of an output folder."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from slq_fenicsx.figures.convergence import draw_convergence
from slq_fenicsx.figures.design import design_drawings
from slq_fenicsx.figures.fields import render_motion, require_pyvista
from slq_fenicsx.figures.modes import mode_drawings
from slq_fenicsx.figures.place import placement_drawings
from slq_fenicsx.figures.saved import SavedRun, read_json, read_setup, reading
from slq_fenicsx.figures.series import draw_series
from slq_fenicsx.figures.setup import draw_setup
from slq_fenicsx.figures.signals import draw_signals
from slq_fenicsx.output.folder import additions, recover
from slq_fenicsx.runtime.errors import InputError

_MOST_LINE_FRAMES = 241
_OTHERS = {"modes": mode_drawings, "place": placement_drawings, "design": design_drawings}


def draw_folder(folder: Path) -> Iterator[Path]:
    """Yields the files as they are finished. A later failure does not take them back."""
    for draw in _drawings(folder):
        with additions(folder) as staging:
            draw(staging)
            names = sorted(file.name for file in staging.iterdir())
        yield from (folder / name for name in names)


def _drawings(folder: Path) -> Iterator[Callable[[Path], None]]:
    recover(folder)
    if (study := folder / "convergence.json").is_file():
        yield partial(draw_convergence, read_json(study))
        return
    if not (folder / "summary.json").is_file():
        raise InputError(f"{folder}: is not the folder of a finished run: it has no summary.json")
    summary = read_json(folder / "summary.json")
    if (command := summary.get("command", "solve")) != "solve":
        if command not in _OTHERS:
            raise InputError(f"{folder}: is from slq {command}, which needs a newer slq")
        parts = read_setup(folder / "setup.npz")
        yield partial(draw_setup, parts, summary["geometric_dimension"])
        with reading(folder / "summary.json"):
            drawings = list(_OTHERS[command](folder, summary, parts))
        yield from drawings
        return
    run = SavedRun.read(folder)
    yield partial(draw_series, run)
    yield partial(draw_signals, run)
    dimension = run.summary["geometric_dimension"]
    parts = []
    if (setup := folder / "setup.npz").is_file():
        parts = read_setup(setup)
        yield partial(draw_setup, parts, dimension)
    if (fields := folder / "solution.pvd").is_file():
        require_pyvista()
        yield (
            partial(_draw_line, fields) if dimension == 1 else partial(render_motion, fields, parts)
        )


def _draw_line(fields: Path, folder: Path) -> None:
    from slq_fenicsx.figures.frames import read_frames
    from slq_fenicsx.figures.line import draw_line

    with reading(fields):
        draw_line(*read_frames(fields, _MOST_LINE_FRAMES), folder)
