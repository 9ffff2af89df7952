"""The figures of `slq design`: costs, spectra, sensitivity, Bode plots and RMS fields.

Hz stands for cycles per unit of the user's time.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from slq_fenicsx.figures.fields import GalleryPanel, draw_gallery
from slq_fenicsx.figures.saved import SetupPart, read_case, read_table, reading
from slq_fenicsx.figures.style import (
    CONTROLLED,
    UNCONTROLLED,
    Drawing,
    format_point,
    legend_below,
    panel_grid,
    save,
    single_panel,
)
from slq_fenicsx.runtime.arrays import Array, Complex

# Each probe takes a row of the figure of spectra, so only the first few are shown.
_MAX_PROBES = 5
# A Bode plot has a curve for each pair of an actuator and a sensor, of this many of each.
_MAX_CHANNELS = 3
# A PSD is shown down to this many decades below its maximum, so that its tail does not flatten it.
_PSD_DECADES = 8
# A gain is shown over at most this range, so that a deep notch does not flatten it.
_GAIN_RANGE_DB = 130
# Gains are clipped to this, to keep their logarithm finite.
_SMALLEST_GAIN = 1e-300
# A jump of the phase by more than this many degrees is taken as a wrap around ±180°.
_PHASE_WRAP_DEGREES = 270
# With this many rows, the markers of a PSD table would hide its curve.
_CROWDED_TABLE_ROWS = 50
# The height of the crosses for unstable loops, as a fraction of the panel's.
_UNSTABLE_MARKER_HEIGHT = 0.97
# The top of a legend that hangs below a panel and its axis label, in fractions of the panel.
_BELOW_AXIS_LABEL = (0.5, -0.25)
_PSD_LABEL = "PSD (per Hz)"


class _SavedSpectra(NamedTuple):
    """The columns of spectra.csv.

    Attributes:
        frequencies: The frequencies in Hz.
        sensitivity: The largest singular value of the sensitivity at each.
        controlled: The one-sided PSDs with control, shape (frequencies, outputs). The outputs are
            the cost, then the probes, and then the goals.
        uncontrolled: The PSDs of the same outputs without control.
    """

    frequencies: Array
    sensitivity: Array
    controlled: Array
    uncontrolled: Array

    @classmethod
    def read(cls, file: Path) -> "_SavedSpectra":
        with reading(file):
            table = read_table(file)
            # After the first two columns, each output has one with control and one without.
            return cls(
                frequencies=table[:, 0],
                sensitivity=table[:, 1],
                controlled=table[:, 2::2],
                uncontrolled=table[:, 3::2],
            )


class _SavedResponses(NamedTuple):
    """The frequency responses in responses.npz, each of shape (frequencies, outputs, inputs)."""

    frequencies: Array
    plant: Complex
    controller: Complex

    @classmethod
    def read(cls, file: Path) -> "_SavedResponses":
        with reading(file), np.load(file) as content:
            return cls(content["frequencies"], content["plant"], content["controller"])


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


def design_drawings(
    folder: Path, summary: dict[str, Any], parts: list[SetupPart]
) -> Iterator[Drawing]:
    """Read the output folder of `slq design`, and yield a drawing for each figure it allows."""
    case = read_case(folder)
    yield partial(_draw_costs, summary)

    if (folder / "spectra.csv").is_file():
        spectra = _SavedSpectra.read(folder / "spectra.csv")
        yield partial(_draw_spectra, spectra, case["output"]["probes"], summary)
        yield partial(_draw_sensitivity, spectra, summary, case["design"]["peak"])
        yield partial(_draw_bode, _SavedResponses.read(folder / "responses.npz"), summary)

    if summary.get("spectra"):
        with reading(folder / "disturbances.npz") as file, np.load(file) as content:
            fits = [
                _SavedFit(entry, content[f"table_{k}"], content[f"fit_{k}"])
                for k, entry in enumerate(summary["spectra"])
            ]
        yield partial(_draw_fits, fits)

    if (folder / "rms.pvd").is_file():
        yield partial(_draw_rms_fields, folder / "rms.pvd", parts, summary["geometric_dimension"])


def _draw_costs(summary: dict[str, Any], folder: Path) -> None:
    """Write costs.png: the cost by controller order, and by shift of the natural frequencies."""
    title = "Cost against controller order and frequency error"
    figure, grid = panel_grid(1, 2, title, (5.0, 3.4), sharey=True)
    by_order, by_shift = grid[0]
    _plot_costs(by_order, summary["cost_by_order"], summary, x_scale=1)
    _plot_costs(by_shift, summary["cost_by_shift"], summary, x_scale=100)

    uncertainty_percent = 100 * summary["uncertainty"]
    by_shift.axvspan(-uncertainty_percent, uncertainty_percent, alpha=0.1, label="uncertainty")
    by_order.set(xlabel="Controller order", ylabel="Cost per unit of time", yscale="log")
    by_order.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_shift.set_xlabel("Shift of all natural frequencies (%)")
    legend_below(figure, by_shift, columns=5)
    save(figure, folder / "costs.png")


def _plot_costs(
    axes: Any, cost_by_x: dict[str, float | None], summary: dict[str, Any], x_scale: float
) -> None:
    """Plot costs between the uncontrolled cost and the LQG bound. None is an unstable loop."""
    x = x_scale * np.array([float(key) for key in cost_by_x])
    costs = np.array([np.nan if cost is None else cost for cost in cost_by_x.values()])
    axes.plot(x, costs, "o-", markersize=4, label="this design")

    unstable_x = x[np.isnan(costs)]
    if len(unstable_x):
        heights = np.full(len(unstable_x), _UNSTABLE_MARKER_HEIGHT)
        transform = axes.get_xaxis_transform()
        axes.plot(unstable_x, heights, "C3x", transform=transform, label="unstable")

    axes.axhline(summary["uncontrolled_cost"], **UNCONTROLLED)
    if summary["optimal_cost"] is not None:
        axes.axhline(summary["optimal_cost"], color="k", linestyle="--", label="LQG lower bound")
    axes.grid(alpha=0.3, which="both")


def _draw_spectra(
    spectra: _SavedSpectra, probes: list[list[float]], summary: dict[str, Any], folder: Path
) -> None:
    """Write spectra.png: the PSDs of the cost, probes and goals, with and without control."""
    titles = _titles_by_output(probes, summary)
    frequencies = spectra.frequencies
    figure, grid = panel_grid(
        len(titles), 1, "One-sided power spectral densities", (7.5, 2.7), sharex=True
    )
    for axes, (output, title) in zip(grid.flat, titles.items(), strict=True):
        controlled = spectra.controlled[:, output]
        uncontrolled = spectra.uncontrolled[:, output]
        largest = max(uncontrolled.max(), controlled.max())
        if largest > 0:
            axes.loglog(frequencies, uncontrolled, **UNCONTROLLED)
            axes.loglog(frequencies, controlled, **CONTROLLED)
            bottom, _ = axes.get_ylim()
            axes.set_ylim(max(bottom, largest / 10**_PSD_DECADES), 3 * largest)
        _format_frequency_axes(
            axes, frequencies, summary["checked_up_to"], title=title, ylabel=_PSD_LABEL
        )
    legend_below(figure, grid[0, 0], columns=3)
    save(figure, folder / "spectra.png")


def _titles_by_output(probes: list[list[float]], summary: dict[str, Any]) -> dict[int, str]:
    """Return the title of each output that is shown, by its index in `_SavedSpectra`."""
    titles = {0: "total cost"}
    for output, point in enumerate(probes[:_MAX_PROBES], start=1):
        titles[output] = f"displacement at {format_point(point)}"
    first_goal = 1 + len(probes)
    for goal, name in enumerate(summary.get("goals", ())):
        uncontrolled_rms = summary["uncontrolled_goal_rms"][goal]
        controlled_rms = summary["goal_rms"][goal]
        title = f"{name}: RMS {uncontrolled_rms:.3g} → {controlled_rms:.3g}"
        titles[first_goal + goal] = _escape_math(title)
    return titles


def _draw_sensitivity(
    spectra: _SavedSpectra, summary: dict[str, Any], peak_limit: float, folder: Path
) -> None:
    """Write sensitivity.png: the nominal sensitivity, its worst-case peak, and the limit on it."""
    figure, axes = single_panel("The sensitivity (I − KG)⁻¹", (7.5, 3.2))
    axes.plot(spectra.frequencies, spectra.sensitivity, label="nominal plant")
    axes.axhline(peak_limit, color="C3", linestyle="--", label="limit (design.peak)")
    if summary["peak"] is not None:
        label = "worst-case peak"
        axes.axhline(summary["peak"], color="C0", linestyle=":", label=label)
    axes.set_ylim(bottom=0)
    _format_frequency_axes(
        axes, spectra.frequencies, summary["checked_up_to"], ylabel="Largest singular value"
    )
    figure.legend(loc="outside lower center", ncols=4)
    save(figure, folder / "sensitivity.png")


def _draw_bode(responses: _SavedResponses, summary: dict[str, Any], folder: Path) -> None:
    """Write bode.png: gain above phase, with the plant on the left and the controller right."""
    figure, grid = panel_grid(2, 2, "Bode plots, in your units", (5.6, 3.3), sharex=True)
    plant_column, controller_column = grid.T
    actuators = summary["actuators"][:_MAX_CHANNELS]
    sensors = summary["sensors"][:_MAX_CHANNELS]
    plot = partial(
        _plot_bode, frequencies=responses.frequencies, resolved_up_to=summary["checked_up_to"]
    )
    plot(plant_column, "plant, with any delay", responses.plant, actuators, sensors)
    plot(controller_column, "controller", responses.controller, sensors, actuators)
    save(figure, folder / "bode.png")


def _plot_bode(
    column: Any,
    title: str,
    response: Complex,
    inputs: list[str],
    outputs: list[str],
    frequencies: Array,
    resolved_up_to: float,
) -> None:
    """Plot the gain and the phase of each nonzero channel, on a column of two axes."""
    gain_axes, phase_axes = column
    for output_index, output_name in enumerate(outputs):
        for input_index, input_name in enumerate(inputs):
            channel = response[:, output_index, input_index]
            if not channel.any():
                continue
            # The leading space keeps a name that starts with "_" in the legend.
            label = _escape_math(f" {input_name} → {output_name}")
            gain_db = 20 * np.log10(np.abs(channel).clip(min=_SMALLEST_GAIN))
            gain_axes.plot(frequencies, gain_db, linewidth=1, label=label)
            phase_axes.plot(frequencies, _phase_with_gaps(channel), linewidth=1)

    if gain_axes.lines:
        handles, labels = gain_axes.get_legend_handles_labels()
        phase_axes.legend(
            handles,
            labels,
            fontsize="small",
            loc="upper center",
            bbox_to_anchor=_BELOW_AXIS_LABEL,
            ncols=2,
        )
        bottom, top = gain_axes.get_ylim()
        gain_axes.set_ylim(bottom=max(bottom, top - _GAIN_RANGE_DB))
    _format_frequency_axes(
        phase_axes, frequencies, resolved_up_to, ylabel="Phase (°)", yticks=range(-180, 181, 90)
    )
    _format_frequency_axes(gain_axes, frequencies, resolved_up_to, title=title, ylabel="Gain (dB)")


def _phase_with_gaps(channel: Complex) -> Array:
    """Return the phase in degrees, with NaN where it wraps: a line there would hide the others."""
    degrees = np.angle(channel, deg=True)
    after_wrap = np.flatnonzero(np.abs(np.diff(degrees)) > _PHASE_WRAP_DEGREES) + 1
    degrees[after_wrap] = np.nan
    return degrees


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
        _format_frequency_axes(axes, frequencies, resolved_up_to=np.inf, ylabel=_PSD_LABEL)
        title = "{name}: order {order}, within {error_db:.2f} dB".format_map(fit.summary)
        axes.set_title(title, parse_math=False)
    legend_below(figure, grid[0, 0], columns=2)
    save(figure, folder / "disturbances.png")


def _draw_rms_fields(pvd_file: Path, parts: list[SetupPart], dimension: int, folder: Path) -> None:
    """Write rms.png: the RMS displacement over the mesh, without and with control."""
    panels = [
        GalleryPanel(frame=0, array="uncontrolled_rms", title="without control"),
        GalleryPanel(frame=0, array="rms", title="with control"),
    ]
    scale_label = "RMS of the displacement"
    draw_gallery(pvd_file, panels, parts, dimension, folder / "rms.png", scale_label)


def _format_frequency_axes(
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


def _escape_math(text: str) -> str:
    """Keep Matplotlib from reading dollar signs in a user's name as a formula."""
    return text.replace("$", r"\$")
