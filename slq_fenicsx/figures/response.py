"""The figures of `slq response`: spectra, fitted PSD tables and the RMS field."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from slq_fenicsx.figures.fields import GalleryPanel
from slq_fenicsx.figures.saved import SetupPart, read_case, read_table, reading
from slq_fenicsx.figures.stationary import PsdCurves, draw_spectra, fit_and_field_drawings
from slq_fenicsx.figures.style import UNCONTROLLED, Drawing


def response_drawings(
    folder: Path, summary: dict[str, Any], parts: list[SetupPart]
) -> Iterator[Drawing]:
    """Read the output folder of `slq response`, and yield a drawing for each figure it allows."""
    probes = read_case(folder)["output"]["probes"]
    output_count = 1 + len(probes) + len(summary["goals"])
    with reading(folder / "spectra.csv") as file:
        table = read_table(file)
        frequencies = table[:, 0]
        # Unlike a slice, these indices fail for a damaged file that lacks columns.
        psds = table[:, 1 + np.arange(output_count)]
    curves = [PsdCurves(psds, UNCONTROLLED)]
    goal_rms = [f"{rms:.3g}" for rms in summary["goal_rms"]]
    yield partial(draw_spectra, frequencies, curves, probes, goal_rms, summary)

    panel = GalleryPanel(frame=0, array="rms", title="without control")
    yield from fit_and_field_drawings(folder, summary, parts, [panel])
