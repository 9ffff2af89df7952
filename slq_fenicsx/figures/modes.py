"""The figure of `slq modes`: a gallery of the mode shapes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from slq_fenicsx.figures.fields import GalleryPanel, draw_gallery
from slq_fenicsx.figures.saved import SetupPart
from slq_fenicsx.figures.style import Drawing

# More panels than this would not fit on a page.
_MAX_MODES = 24


def mode_drawings(
    folder: Path, summary: dict[str, Any], parts: list[SetupPart]
) -> Iterator[Drawing]:
    """Yield the drawing of modes.png, if `slq modes` wrote the shapes to this folder."""
    panels = []
    for index, frequency in enumerate(summary["frequencies"][:_MAX_MODES]):
        description = f"{frequency:.4g} Hz" if frequency else "rigid body"
        title = f"mode {index + 1}: {description}"
        panels.append(GalleryPanel(frame=index, array="shape", title=title))

    pvd_file = folder / "modes.pvd"
    if not pvd_file.is_file():
        return
    dimension = summary["geometric_dimension"]

    def draw(destination: Path) -> None:
        draw_gallery(pvd_file, panels, parts, dimension, destination / "modes.png")

    yield draw
