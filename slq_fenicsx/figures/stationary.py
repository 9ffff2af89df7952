"""The figures that `slq response` and `slq design` share: spectra, PSD tables and RMS fields.

Hz stands for cycles per unit of the user's time.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from slq_fenicsx.figures.fields import GalleryPanel, draw_gallery
from slq_fenicsx.figures.saved import SetupPart, reading
from slq_fenicsx.figures.style import Drawing, format_point, legend_below, panel_grid, save
from slq_fenicsx.runtime.arrays import Array

# Each probe takes a row of the figure of spectra, so only the first few are shown.
_MAX_PROBES = 5
# A PSD is shown down to this many decades below its maximum, so that its tail does not flatten it.
_PSD_DECADES = 8
# With this many rows, the markers of a PSD table would hide its curve.
_CROWDED_TABLE_ROWS = 50
_PSD_LABEL = "PSD (per Hz)"


class PsdCurves(NamedTuple):
    """The one-sided PSDs of all outputs, which are drawn alike.

    Attributes:
        psds: Shape (frequencies, outputs). The outputs are the cost, the probes and the goals.
        style: The keyword arguments for Matplotlib.
    """

    psds: Array
    style: dict[str, Any]


class _SavedFit(NamedTuple):
    """A tabulated disturbance PSD and the filter that was fitted to it.

    Attributes:
        summary: The fit's entry in summary.json, with its name, order and error.
        table: The user's rows of frequency and PSD.
        curves: Rows of frequency, interpolated PSD and the filter's PSD, on a finer grid.
    """

    summary: dict[str, Any]
    table: Array
    curves: Array


def fit_and_field_drawings(
    folder: Path, summary: dict[str, Any], parts: list[SetupPart], rms_panels: list[GalleryPanel]
) -> Iterator[Drawing]:
    """Yield the drawings of disturbances.png and rms.png, as far as the folder has their data."""
    if summary.get("spectra"):
        with reading(folder / "disturbances.npz") as file, np.load(file) as content:
            fits = [
                _SavedFit(entry, content[f"table_{k}"], content[f"fit_{k}"])
                for k, entry in enumerate(summary["spectra"])
            ]
        yield partial(_draw_fits, fits)

    if (folder / "rms.pvd").is_file():
        dimension = summary["geometric_dimension"]
        yield partial(_draw_rms_fields, folder / "rms.pvd", rms_panels, parts, dimension)


def draw_spectra(
    frequencies: Array,
    curves: list[PsdCurves],
    probes: list[list[float]],
    goal_rms: list[str],
    summary: dict[str, Any],
    folder: Path,
) -> None:
    """Write spectra.png: the PSDs of the cost, the probes and the goals.

    `goal_rms` has the text of each goal's RMS, for its title.
    """
    titles = _titles_by_output(probes, summary.get("goals", []), goal_rms)
    figure, grid = panel_grid(
        len(titles), 1, "One-sided power spectral densities", (7.5, 2.7), sharex=True
    )
    for axes, (output, title) in zip(grid.flat, titles.items(), strict=True):
        largest = max(psds[:, output].max() for psds, _ in curves)
        if largest > 0:
            for psds, style in curves:
                axes.loglog(frequencies, psds[:, output], **style)
            bottom, _ = axes.get_ylim()
            axes.set_ylim(max(bottom, largest / 10**_PSD_DECADES), 3 * largest)
        format_frequency_axes(
            axes, frequencies, summary["checked_up_to"], title=title, ylabel=_PSD_LABEL
        )
    legend_below(figure, grid[0, 0], columns=3)
    save(figure, folder / "spectra.png")


def _titles_by_output(
    probes: list[list[float]], goals: list[str], goal_rms: list[str]
) -> dict[int, str]:
    """Return the title of each output that is shown, by its column in `PsdCurves`."""
    titles = {0: "total cost"}
    for output, point in enumerate(probes[:_MAX_PROBES], start=1):
        titles[output] = f"displacement at {format_point(point)}"
    for output, (name, rms) in enumerate(zip(goals, goal_rms, strict=True), start=1 + len(probes)):
        titles[output] = escape_math(f"{name}: RMS {rms}")
    return titles


def _draw_fits(fits: list[_SavedFit], folder: Path) -> None:
    """Write disturbances.png: each tabulated PSD beside that of its fitted filter."""
    figure, grid = panel_grid(len(fits), 1, "PSD tables and their fitted filters", (7.5, 3.2))
    for axes, fit in zip(grid.flat, fits, strict=True):
        frequencies, interpolated_psd, filter_psd = fit.curves.T
        table_frequencies, table_psd = fit.table.T
        marker_size = 7 if len(fit.table) < _CROWDED_TABLE_ROWS else 0
        axes.loglog(frequencies, interpolated_psd, color="0.6", linewidth=4, label="table")
        axes.loglog(table_frequencies, table_psd, "k.", markersize=marker_size)
        axes.loglog(frequencies, filter_psd, label="filter")
        format_frequency_axes(axes, frequencies, resolved_up_to=np.inf, ylabel=_PSD_LABEL)
        title = "{name}: order {order}, within {error_db:.2f} dB".format_map(fit.summary)
        axes.set_title(title, parse_math=False)
    legend_below(figure, grid[0, 0], columns=2)
    save(figure, folder / "disturbances.png")


def _draw_rms_fields(
    pvd_file: Path, panels: list[GalleryPanel], parts: list[SetupPart], dimension: int, folder: Path
) -> None:
    """Write rms.png: the RMS displacement over the mesh."""
    draw_gallery(pvd_file, panels, parts, dimension, folder / "rms.png", "RMS of the displacement")


def format_frequency_axes(
    axes: Any, frequencies: Array, resolved_up_to: float, **properties: Any
) -> None:
    """Set a logarithmic frequency axis, and shade where the model's modes are not resolved."""
    lowest = frequencies[0]
    highest = frequencies[-1]
    if resolved_up_to < highest:
        axes.axvspan(resolved_up_to, highest, color="0.93", zorder=0, label="modes not resolved")
    xlabel = "Frequency (Hz)" if axes.get_subplotspec().is_last_row() else ""
    axes.set(xscale="log", xlim=(lowest, highest), xlabel=xlabel, **properties)
    axes.grid(alpha=0.3)


def escape_math(text: str) -> str:
    """Keep Matplotlib from reading dollar signs in a user's name as a formula."""
    return text.replace("$", r"\$")
