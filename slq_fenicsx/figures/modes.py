"""The figures of `slq modes`."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from slq_fenicsx.figures.fields import Panel, draw_gallery
from slq_fenicsx.figures.saved import Part

_MOST_MODES = 24


def mode_drawings(
    folder: Path, summary: dict[str, Any], parts: list[Part]
) -> Iterator[Callable[[Path], None]]:
    shown = [
        Panel(k, "shape", f"mode {k + 1}: " + (f"f = {frequency:.4g}" if frequency else "rigid"))
        for k, frequency in enumerate(summary["frequencies"][:_MOST_MODES])
    ]
    if (fields := folder / "modes.pvd").is_file():
        dimension = summary["geometric_dimension"]
        yield lambda to: draw_gallery(fields, shown, None, parts, dimension, to / "modes.png")
