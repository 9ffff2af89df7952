"""What all Matplotlib figures share. None of them goes through pyplot, so none needs a backend."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from slq_fenicsx.runtime.arrays import Array

LABELS = {
    "displacement": "displacement X",
    "velocity": "velocity V",
    "control": "control U",
    "target": "target R",
    "uncontrolled_displacement": "displacement without control",
}
UNCONTROLLED = {"color": "0.45", "label": "without control"}
SIGNED_COLOURS = "RdBu_r"


def panels(rows: int, columns: int, title: str, **options: Any) -> tuple[Figure, Any]:
    """A figure with a two-dimensional array of axes."""
    width, height = options.pop("size", (4.2, 2.9))
    figure = Figure((max(columns * width, 6.0), rows * height + 0.5), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def save(figure: Figure, file: Path) -> None:
    figure.savefig(file, dpi=110)


def with_spread(axes: Any, times: Array, first: Array, moments: tuple[Array, Array] | None) -> None:
    """Path 0, over the mean and the standard deviation if they are known."""
    if moments is not None:
        mean, spread = moments
        axes.fill_between(
            times, mean - spread, mean + spread, alpha=0.25, label="± standard deviation"
        )
        axes.plot(times, mean, label="mean")
    axes.plot(times, first, "C3", linewidth=0.9, label="path 0")


def symmetric_limit(*fields: Array) -> float:
    """For a colour scale that is white at zero."""
    return max(float(np.abs(field).max(initial=0.0)) for field in fields) or 1.0


def surface(axes: Any, x: Array, times: Array, values: Array, label: str, *alike: Array) -> None:
    """A field with a row for each time, on 3D axes whose scale also fits the fields `alike`."""
    limit = symmetric_limit(values, *alike)
    axes.plot_surface(
        *np.meshgrid(x, times),
        values,
        cmap=SIGNED_COLOURS,
        vmin=-limit,
        vmax=limit,
        rcount=120,
        ccount=120,
        linewidth=0.1,
        edgecolor="0.3",
    )
    axes.set(xlabel="x", ylabel="t", title=label, zlim=(-limit, limit))
    axes.locator_params(nbins=4)
    axes.set_box_aspect(None, zoom=0.9)
