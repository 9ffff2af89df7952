"""The figures of `slq design`."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from slq_fenicsx.figures.fields import Panel, draw_gallery
from slq_fenicsx.figures.saved import Part, read_case, read_table, reading
from slq_fenicsx.figures.style import UNCONTROLLED, panels, save
from slq_fenicsx.runtime.arrays import Array, Complex

_MOST_PROBES = 5
_MOST_CHANNELS = 3
_FREQUENCY = "frequency (cycles per unit of time)"
_CONTROLLED = {"color": "C0", "label": "with control"}
_DECADES = 8


def design_drawings(
    folder: Path, summary: dict[str, Any], parts: list[Part]
) -> Iterator[Callable[[Path], None]]:
    case = read_case(folder)
    yield partial(_costs, summary)
    if (file := folder / "spectra.csv").is_file():
        with reading(file):
            table = read_table(file)
        yield partial(_spectra, table, case["output"]["probes"], summary)
        yield partial(_sensitivity, table, summary, case["design"]["peak"])
        with reading(folder / "responses.npz") as file, np.load(file) as content:
            responses = {name: content[name] for name in ("frequencies", "plant", "controller")}
        yield partial(_bode, summary, **responses)
    if fits := summary.get("spectra"):
        with reading(folder / "disturbances.npz") as file, np.load(file) as content:
            curves = [(content[f"table_{k}"], content[f"fit_{k}"]) for k in range(len(fits))]
        yield partial(_fits, fits, curves)
    if (fields := folder / "rms.pvd").is_file():
        shown = [Panel(0, "uncontrolled_rms", "without control"), Panel(0, "rms", "with control")]
        dimension = summary["geometric_dimension"]
        label = "RMS of the displacement"
        yield lambda to: draw_gallery(fields, shown, label, parts, dimension, to / "rms.png")


def _spectra(
    table: Array, points: list[list[float]], summary: dict[str, Any], folder: Path
) -> None:
    probes = [f"displacement at ({', '.join(f'{x:g}' for x in point)})" for point in points]
    names = dict(enumerate(["the whole cost", *probes[:_MOST_PROBES]]))
    for k, name in enumerate(summary.get("goals", ())):
        before = summary["uncontrolled_goal_rms"][k]
        after = summary["goal_rms"][k]
        names[1 + len(points) + k] = f"{name}: RMS {before:.3g} → {after:.3g}".replace("$", r"\$")
    figure, grid = panels(len(names), 1, "One-sided spectra", size=(7.5, 2.7), sharex=True)
    for axes, (k, name) in zip(grid[:, 0], names.items(), strict=True):
        controlled, free = table[:, 2 + 2 * k : 4 + 2 * k].T
        if (top := max(free.max(), controlled.max())) > 0:
            axes.loglog(table[:, 0], free, **UNCONTROLLED)
            axes.loglog(table[:, 0], controlled, **_CONTROLLED)
            axes.set_ylim(max(axes.get_ylim()[0], top / 10**_DECADES), 3 * top)
        _finish(
            axes,
            table[:, 0],
            summary["checked_up_to"],
            title=name,
            ylabel="for each unit of frequency",
        )
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    save(figure, folder / "spectra.png")


def _fits(fits: list[dict[str, Any]], curves: list[tuple[Array, Array]], folder: Path) -> None:
    figure, grid = panels(
        len(fits), 1, "Tables of spectral density, and their filters", size=(7.5, 3.2)
    )
    for axes, fit, (table, curve) in zip(grid[:, 0], fits, curves, strict=True):
        axes.loglog(*curve[:, :2].T, color="0.6", linewidth=4, label="table")
        axes.loglog(*table.T, "k.", markersize=7 if len(table) < 50 else 0)
        axes.loglog(*curve[:, ::2].T, label="filter")
        _finish(axes, curve[:, 0], np.inf, ylabel="for each unit of frequency")
        title = f"{fit['name']}: order {fit['order']}, within {fit['error_db']:.2f} dB"
        axes.set_title(title, parse_math=False)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save(figure, folder / "disturbances.png")


def _sensitivity(table: Array, summary: dict[str, Any], limit: float, folder: Path) -> None:
    figure, [[axes]] = panels(1, 1, "The sensitivity (I − KG)⁻¹", size=(7.5, 3.2))
    axes.plot(table[:, 0], table[:, 1], label="on the plant as given")
    axes.axhline(limit, color="C3", linestyle="--", label="design.peak")
    if summary["peak"] is not None:
        axes.axhline(
            summary["peak"], color="C0", linestyle=":", label="peak within the uncertainty"
        )
    axes.set_ylim(bottom=0)
    _finish(axes, table[:, 0], summary["checked_up_to"], ylabel="largest singular value")
    figure.legend(loc="outside lower center", ncols=4)
    save(figure, folder / "sensitivity.png")


def _bode(
    summary: dict[str, Any], folder: Path, frequencies: Array, plant: Complex, controller: Complex
) -> None:
    figure, grid = panels(2, 2, "Bode plots, in your units", size=(5.6, 3.3), sharex=True)
    actuators, sensors = (summary[kind][:_MOST_CHANNELS] for kind in ("actuators", "sensors"))
    sides = (
        ("plant, with any delay", plant, sensors, actuators),
        ("controller", controller, actuators, sensors),
    )
    for (gain, phase), (title, response, outputs, inputs) in zip(grid.T, sides, strict=True):
        for row, column in np.ndindex(len(outputs), len(inputs)):
            if (values := response[:, row, column]).any():
                label = f" {inputs[column]} → {outputs[row]}".replace("$", r"\$")
                gain.plot(
                    frequencies,
                    20 * np.log10(np.abs(values).clip(min=1e-300)),
                    linewidth=1,
                    label=label,
                )
                # A gap where the phase wraps, since a line there would hide the others.
                degrees = np.angle(values, deg=True)
                degrees[1:][np.abs(np.diff(degrees)) > 270] = np.nan
                phase.plot(frequencies, degrees, linewidth=1)
        if gain.lines:
            gain.legend(fontsize="small", loc="lower left")
            gain.set_ylim(bottom=max(gain.get_ylim()[0], gain.get_ylim()[1] - 130))
        checked = summary["checked_up_to"]
        _finish(phase, frequencies, checked, ylabel="phase (°)", yticks=range(-180, 181, 90))
        _finish(gain, frequencies, checked, title=title, ylabel="gain (dB)")
    save(figure, folder / "bode.png")


def _finish(axes: Any, frequencies: Array, checked: float, **labels: Any) -> None:
    if checked < frequencies[-1]:
        axes.axvspan(checked, frequencies[-1], color="0.93", zorder=0, label="modes not resolved")
    axes.set(xscale="log", xlim=frequencies[[0, -1]], xlabel=_FREQUENCY, **labels)
    if not axes.get_subplotspec().is_last_row():
        axes.set_xlabel("")
    axes.grid(alpha=0.3)


def _costs(summary: dict[str, Any], folder: Path) -> None:
    figure, [[by_order, by_shift]] = panels(
        1, 2, "What order and robustness cost", size=(5.0, 3.4), sharey=True
    )
    for axes, key, scale in ((by_order, "cost_by_order", 1), (by_shift, "cost_by_shift", 100)):
        x, costs = np.array(
            [(float(k), np.nan if v is None else v) for k, v in summary[key].items()]
        ).T
        axes.plot(scale * x, costs, "o-", markersize=4, label="this design")
        if np.isnan(costs).any():
            top = {"transform": axes.get_xaxis_transform(), "label": "unstable"}
            axes.plot(
                scale * x[np.isnan(costs)], np.full(np.isnan(costs).sum(), 0.97), "C3x", **top
            )
        axes.axhline(summary["uncontrolled_cost"], **UNCONTROLLED)
        if (best := summary["optimal_cost"]) is not None:
            axes.axhline(best, color="k", linestyle="--", label="best of any order")
        axes.grid(alpha=0.3, which="both")
    by_shift.axvspan(
        *100 * summary["uncertainty"] * np.array([-1, 1]), alpha=0.1, label="uncertainty"
    )
    by_order.set(xlabel="order", ylabel="cost for each unit of time", yscale="log")
    by_order.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_shift.set_xlabel("shift of all natural frequencies (%)")
    figure.legend(*by_shift.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save(figure, folder / "costs.png")
