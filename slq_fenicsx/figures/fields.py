"""Pictures of fields on a mesh, with the devices on them."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.figures.saved import Part, reading
from slq_fenicsx.figures.setup import SIZES, STYLES
from slq_fenicsx.figures.style import panels, save
from slq_fenicsx.runtime.errors import SlqError

_DEVICES = ("attachment", "absorber", "actuator", "sensor")
_HOLDS = ("held region", "fixed", "clamped", "guided", "support")


class Panel(NamedTuple):
    """An array of one frame of a .pvd file."""

    frame: int
    array: str
    title: str


def require_pyvista() -> None:
    if importlib.util.find_spec("pyvista") is None:
        raise SlqError("pictures of fields need pyvista: pip install pyvista")


def render_motion(fields: Path, parts: list[Part], folder: Path) -> None:
    # The force density of a few actuators shows less than their signals do.
    with_control = all(part.kind != "actuator" for part in parts)
    _render("motion", fields, folder, parts, with_control=with_control)


def draw_gallery(
    fields: Path,
    shown: list[Panel],
    label: str | None,
    parts: list[Part],
    dimension: int,
    file: Path,
) -> None:
    """With a label, the panels are sizes that share one scale. Without, each is a signed shape."""
    require_pyvista()
    if dimension > 1:
        _render("gallery", fields, file, parts, shown=shown, label=label)
        return
    from slq_fenicsx.figures.frames import read_frames

    with reading(fields):
        grids = read_frames(fields, 1 + max(panel.frame for panel in shown), spread=False)[1]
    x, order = np.unique(grids[0].points[:, 0], return_index=True)
    columns = min(len(shown), 3)
    shared = {"sharex": True, "sharey": label is not None}
    figure, grid = panels(
        -(-len(shown) // columns), columns, label or "Shapes", size=(4.2, 2.2), **shared
    )
    for axes, (frame, array, title) in zip(grid.flat, shown, strict=False):
        axes.axhline(0, color="0.8", linewidth=1)
        axes.plot(x, grids[frame][array][order])
        axes.set(title=title, xlabel="x")
        keys = {
            p.kind: _on_line(axes, p)
            for p in parts
            if p.kind in _HOLDS + _DEVICES and len(p.corners)
        }
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    if keys:
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=5, frameon=False)
    save(figure, file)


def _on_line(axes: Any, part: Part) -> Any:
    (colour, marker) = STYLES[part.kind]
    x = part.corners[:, :, 0]
    if x.shape[1] > 1:
        axes.axvspan(x.min(), x.max(), color=colour, alpha=0.15, linewidth=0)
    style = {
        "color": colour,
        "markersize": 0.7 * SIZES.get(part.kind, 10),
        "markeredgecolor": "white",
    }
    return axes.plot(at := x[:, 0] if x.shape[1] == 1 else x.mean(), 0 * at, marker, **style)[0]


def _render(what: str, fields: Path, target: Path, parts: list[Part], **options: Any) -> None:
    marks = {}
    for part in (
        p
        for p in parts
        if what == "gallery" and p.kind in _HOLDS and len(p.corners) > 0 and p.corners.shape[1] < 3
    ):
        are_points = part.corners.shape[1] == 1
        (colour, marker) = STYLES[part.kind]
        points = part.corners[:, 0].tolist() * are_points
        lines = part.corners.tolist() * (not are_points)
        marks[part.kind] = (marker, colour, SIZES["support"], points, lines)
    for kind in _DEVICES:
        if own := [part for part in parts if part.kind == kind]:
            # A footprint is one piece, where a region has many.
            outlines = [p.corners[0].tolist() for p in own if p.corners.shape[:2] == (1, 4)]
            centres = [part.centre.tolist() for part in own]
            marks[kind] = (*STYLES[kind][::-1], SIZES[kind], centres, outlines)
    # -P keeps the script's own folder off the import path.
    script = Path(__file__).with_name("render.py")
    command = [sys.executable, "-P", str(script), what, str(fields), str(target)]
    options = {"input": json.dumps(options | {"marks": marks}), "errors": "replace"}
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    if done.returncode == 0:
        return
    said = done.stderr.strip().splitlines()
    cause = said[-1] if said and done.returncode > 0 else "VTK crashed, as it does without OpenGL"
    if done.returncode < 0 or "lib" in cause:
        cause += ". Install libosmesa6 or libegl1, as in `apt-get install libosmesa6`"
    raise SlqError(f"cannot render {fields}: {cause}. The results and other figures are untouched")
