"""Figures of fields on a mesh, with its supports and devices marked on them."""

import importlib.util
import json
import re
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

from slq_fenicsx.figures.saved import SetupPart, reading
from slq_fenicsx.figures.setup import PART_STYLES, marker_size
from slq_fenicsx.figures.style import save, wrapped_panels
from slq_fenicsx.runtime.errors import SlqError

# The kinds of part that are marked, in the order of drawing.
_DEVICE_KINDS = ("attachment", "absorber", "actuator", "sensor")
# The kinds of part that constrain the displacement. Only galleries mark them.
_CONSTRAINT_KINDS = ("held region", "fixed", "clamped", "guided", "support")
# The file name of a shared library that provides OpenGL.
_OPENGL_LIBRARY = re.compile(r"\blib(OSMesa|EGL|GLX?|OpenGL)\.")
_OPENGL_ADVICE = "Install libosmesa6 or libegl1, as in `apt-get install libosmesa6`"


class GalleryPanel(NamedTuple):
    """One panel of a gallery: the array of this name, in one frame of a .pvd file."""

    frame: int
    array: str
    title: str


def require_pyvista() -> None:
    """Raise an error that says how to install pyvista, if it is missing."""
    if importlib.util.find_spec("pyvista") is None:
        raise SlqError("pictures of fields need pyvista: pip install pyvista")


def render_motion(pvd_file: Path, parts: list[SetupPart], folder: Path) -> None:
    """Write fields.png and fields.gif, which show path 0 on a 2D or 3D mesh."""
    # The force density of a few actuators shows less than their signals do.
    has_actuators = any(part.kind == "actuator" for part in parts)
    options = {"markers": _device_markers(parts), "with_control": not has_actuators}
    _run_renderer("motion", pvd_file, folder, options)


def draw_gallery(
    pvd_file: Path,
    panels: list[GalleryPanel],
    parts: list[SetupPart],
    dimension: int,
    image_file: Path,
    scale_label: str | None = None,
) -> None:
    """Draw several fields side by side.

    Args:
        pvd_file: The ParaView collection that holds the fields.
        panels: The fields to show.
        parts: The parts of the set-up, of which constraints and devices are marked.
        dimension: The geometric dimension of the mesh.
        image_file: The file to write.
        scale_label: If given, the fields are magnitudes on one common scale with this label.
            Otherwise each is a signed shape on a scale of its own.
    """
    require_pyvista()
    if dimension == 1:
        _draw_gallery_on_line(pvd_file, panels, parts, image_file, scale_label)
        return
    options = {
        "markers": _constraint_markers(parts) | _device_markers(parts),
        "panels": [panel._asdict() for panel in panels],
        "scale_label": scale_label,
    }
    _run_renderer("gallery", pvd_file, image_file, options)


def _draw_gallery_on_line(
    pvd_file: Path,
    panels: list[GalleryPanel],
    parts: list[SetupPart],
    image_file: Path,
    scale_label: str | None,
) -> None:
    """Draw a gallery on a 1D mesh as curves, which needs no renderer."""
    # This imports pyvista, which is optional and slow to load.
    from slq_fenicsx.figures.frames import nodes_along_x, read_first_frames

    with reading(pvd_file):
        grids = read_first_frames(pvd_file, 1 + max(panel.frame for panel in panels))
    x, nodes = nodes_along_x(grids[0])
    marked_kinds = _CONSTRAINT_KINDS + _DEVICE_KINDS
    marked_parts = [part for part in parts if part.kind in marked_kinds and part.piece_count]

    figure, all_axes = wrapped_panels(
        count=len(panels),
        max_columns=3,
        title=scale_label or "Shapes",
        panel_size=(4.2, 2.2),
        sharex=True,
        sharey=scale_label is not None,
    )
    legend_handles = {}
    for axes, panel in zip(all_axes, panels, strict=True):
        values = grids[panel.frame][panel.array]
        axes.axhline(0, color="0.8", linewidth=1)
        axes.plot(x, values[nodes])
        axes.set(title=panel.title, xlabel="x")
        for part in marked_parts:
            legend_handles[part.kind] = _mark_on_line(axes, part)
    if legend_handles:
        figure.legend(
            legend_handles.values(),
            legend_handles.keys(),
            loc="outside lower center",
            ncols=5,
            frameon=False,
        )
    save(figure, image_file)


def _mark_on_line(axes: Any, part: SetupPart) -> Any:
    """Mark a part on the x axis, shade its extent if it has one, and return the legend's handle."""
    style = PART_STYLES[part.kind]
    x = part.corners[:, :, 0]
    if part.is_points:
        positions = list(x.ravel())
    else:
        axes.axvspan(x.min(), x.max(), color=style.colour, alpha=0.15, linewidth=0)
        positions = [x.mean()]
    (handle,) = axes.plot(
        positions,
        [0.0] * len(positions),
        style.marker,
        color=style.colour,
        markersize=0.7 * marker_size(part.kind),
        markeredgecolor="white",
    )
    return handle


def _constraint_markers(parts: list[SetupPart]) -> dict[str, dict[str, Any]]:
    """Describe the constraints at points and along edges. Faces would hide the field."""
    markers = {}
    size = marker_size("support")
    for part in parts:
        if part.kind not in _CONSTRAINT_KINDS or not part.piece_count:
            continue
        if part.is_points:
            points = part.corners[:, 0].tolist()
            markers[part.kind] = _marker_set(part.kind, size, points=points, outlines=[])
        elif part.is_segments:
            edges = part.corners.tolist()
            markers[part.kind] = _marker_set(part.kind, size, points=[], outlines=edges)
    return markers


def _device_markers(parts: list[SetupPart]) -> dict[str, dict[str, Any]]:
    """Describe the devices by their centres, and by the outlines of rectangular footprints."""
    markers = {}
    for kind in _DEVICE_KINDS:
        devices = [part for part in parts if part.kind == kind]
        if devices:
            centres = [device.centre.tolist() for device in devices]
            outlines = [device.corners[0].tolist() for device in devices if device.is_rectangle]
            markers[kind] = _marker_set(kind, marker_size(kind), centres, outlines)
    return markers


def _marker_set(kind: str, size: float, points: list[Any], outlines: list[Any]) -> dict[str, Any]:
    """Return the fields of the renderer's `MarkerSet`, in a form that JSON can carry."""
    return {
        "marker": PART_STYLES[kind].marker,
        "colour": PART_STYLES[kind].colour,
        "size": size,
        "points": points,
        "outlines": outlines,
    }


def _run_renderer(task: str, pvd_file: Path, target: Path, options: dict[str, Any]) -> None:
    """Run render.py in a process of its own, and turn its failure into an error with advice."""
    script = Path(__file__).with_name("render.py")
    # -P keeps the script's own folder off the import path.
    command = [sys.executable, "-P", str(script), task, str(pvd_file), str(target)]
    process = subprocess.run(
        command,
        input=json.dumps(options),
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
    )
    if process.returncode == 0:
        return

    cause = _explain_failure(process.returncode, process.stderr)
    raise SlqError(
        f"cannot render {pvd_file}: {cause}. The results and other figures are untouched"
    )


def _explain_failure(exit_status: int, error_output: str) -> str:
    """Name the cause of the renderer's failure, with advice if it seems to lack OpenGL."""
    if exit_status == -signal.SIGKILL:
        return "the renderer was killed, as happens when the memory runs out"
    error_lines = error_output.strip().splitlines()
    killed_by_signal = exit_status < 0
    if killed_by_signal or not error_lines:
        return f"VTK crashed, as it does without OpenGL. {_OPENGL_ADVICE}"
    cause = error_lines[-1]
    if _OPENGL_LIBRARY.search(cause):
        return f"{cause}. {_OPENGL_ADVICE}"
    return cause
