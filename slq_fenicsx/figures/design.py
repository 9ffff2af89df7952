"""The figures of `slq design`: costs, spectra, sensitivity, Bode plots and RMS fields.

Hz stands for cycles per unit of the user's time.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from slq_fenicsx.figures.fields import GalleryPanel
from slq_fenicsx.figures.saved import SetupPart, read_case, read_table, reading
from slq_fenicsx.figures.stationary import (
    PsdCurves,
    draw_spectra,
    escape_math,
    fit_and_field_drawings,
    format_frequency_axes,
)
from slq_fenicsx.figures.style import (
    CONTROLLED,
    UNCONTROLLED,
    Drawing,
    legend_below,
    panel_grid,
    save,
    single_panel,
)
from slq_fenicsx.runtime.arrays import Array, Complex

# A Bode plot has a curve for each pair of an actuator and a sensor, of this many of each.
_MAX_CHANNELS = 3
# A gain is shown over at most this range, so that a deep notch does not flatten it.
_GAIN_RANGE_DB = 130
# Gains are clipped to this, to keep their logarithm finite.
_SMALLEST_GAIN = 1e-300
# A jump of the phase by more than this many degrees is taken as a wrap around ±180°.
_PHASE_WRAP_DEGREES = 270
# The height of the crosses for unstable loops, as a fraction of the panel's.
_UNSTABLE_MARKER_HEIGHT = 0.97
# The top of a legend that hangs below a panel and its axis label, in fractions of the panel.
_BELOW_AXIS_LABEL = (0.5, -0.25)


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

    panels = [
        GalleryPanel(frame=0, array="uncontrolled_rms", title="without control"),
        GalleryPanel(frame=0, array="rms", title="with control"),
    ]
    yield from fit_and_field_drawings(folder, summary, parts, panels)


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
    curves = [
        PsdCurves(spectra.uncontrolled, UNCONTROLLED),
        PsdCurves(spectra.controlled, CONTROLLED),
    ]
    # The oldest folders have no goals.
    pairs = zip(summary.get("uncontrolled_goal_rms", ()), summary.get("goal_rms", ()), strict=True)
    goal_rms = [f"{uncontrolled:.3g} → {controlled:.3g}" for uncontrolled, controlled in pairs]
    draw_spectra(spectra.frequencies, curves, probes, goal_rms, summary, folder)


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
    format_frequency_axes(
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
            label = escape_math(f" {input_name} → {output_name}")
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
    format_frequency_axes(
        phase_axes, frequencies, resolved_up_to, ylabel="Phase (°)", yticks=range(-180, 181, 90)
    )
    format_frequency_axes(gain_axes, frequencies, resolved_up_to, title=title, ylabel="Gain (dB)")


def _phase_with_gaps(channel: Complex) -> Array:
    """Return the phase in degrees, with NaN where it wraps: a line there would hide the others."""
    degrees = np.angle(channel, deg=True)
    after_wrap = np.flatnonzero(np.abs(np.diff(degrees)) > _PHASE_WRAP_DEGREES) + 1
    degrees[after_wrap] = np.nan
    return degrees
