"""All figures of an output folder."""

import importlib.util
import json
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from slq_fenicsx.figures.convergence import draw_convergence
from slq_fenicsx.figures.saved import Part, SavedRun, read_json, read_setup, reading
from slq_fenicsx.figures.series import draw_series
from slq_fenicsx.figures.setup import SIZES, STYLES, draw_setup
from slq_fenicsx.figures.signals import draw_signals
from slq_fenicsx.output.folder import additions, recover
from slq_fenicsx.runtime.errors import InputError, SlqError

_MOST_LINE_FRAMES = 241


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
    run = SavedRun.read(folder)
    yield partial(draw_series, run)
    yield partial(draw_signals, run)
    dimension, parts = run.summary["geometric_dimension"], []
    if (setup := folder / "setup.npz").is_file():
        parts = read_setup(setup)
        yield partial(draw_setup, parts, dimension)
    if (fields := folder / "solution.pvd").is_file():
        if importlib.util.find_spec("pyvista") is None:
            raise SlqError("pictures of fields need pyvista: pip install pyvista")
        yield partial(_draw_line, fields) if dimension == 1 else partial(_render, fields, parts)


def _draw_line(fields: Path, folder: Path) -> None:
    from slq_fenicsx.figures.frames import read_frames
    from slq_fenicsx.figures.line import draw_line

    with reading(fields):
        draw_line(*read_frames(fields, _MOST_LINE_FRAMES), folder)


def _render(fields: Path, parts: list[Part], folder: Path) -> None:
    marks = {
        kind: (*STYLES[kind][::-1], SIZES[kind], centres)
        for kind in ("actuator", "sensor")
        if (centres := [part.centre.tolist() for part in parts if part.kind == kind])
    }
    # The force density of a few actuators shows less than their signals do.
    options = json.dumps({"marks": marks, "with_control": "actuator" not in marks})
    # -P keeps the script's own folder off the import path.
    command = [
        sys.executable,
        "-P",
        *map(str, (Path(__file__).with_name("render.py"), fields, folder)),
    ]
    done = subprocess.run(
        command, input=options, capture_output=True, text=True, errors="replace", check=False
    )
    if done.returncode == 0:
        return
    said = done.stderr.strip().splitlines()
    cause = said[-1] if said and done.returncode > 0 else "VTK crashed, as it does without OpenGL"
    if done.returncode < 0 or "lib" in cause:
        cause += ". Install libosmesa6 or libegl1, as in `apt-get install libosmesa6`"
    raise SlqError(f"cannot render {fields}: {cause}. The results and other figures are untouched")
