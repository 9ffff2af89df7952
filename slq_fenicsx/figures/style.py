"""Labels, colours and helpers that the Matplotlib figures share.

No figure goes through pyplot, so none needs a backend or a display. Sizes are in inches.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from slq_fenicsx.runtime.arrays import Array

#: A function that draws one or more figures into the folder that it is given.
type Drawing = Callable[[Path], None]

#: The axis label of each field.
LABELS = {
    "displacement": "displacement X",
    "velocity": "velocity V",
    "control": "control U",
    "target": "target R",
    "uncontrolled_displacement": "displacement without control",
}
#: The style of a curve with control.
CONTROLLED: dict[str, Any] = {"color": "C0", "label": "with control"}
#: The style of a curve without control.
UNCONTROLLED: dict[str, Any] = {"color": "0.45", "label": "without control"}

# A narrower figure would cut off its title and legend.
_MIN_FIGURE_WIDTH = 6.0
# The height that the figure's title takes.
_TITLE_HEIGHT = 0.5
# At this resolution, a figure of three panels about fills the width of a screen.
_DOTS_PER_INCH = 110


class MeanAndStd(NamedTuple):
    """The mean and the standard deviation of a quantity, in arrays of the same shape."""

    mean: Array
    std: Array

    @classmethod
    def from_paths(cls, values: Array) -> "MeanAndStd":
        """Estimate both from at least two paths, which lie along the first axis."""
        return cls(values.mean(axis=0), values.std(axis=0, ddof=1))


def panel_grid(
    rows: int,
    columns: int,
    title: str,
    panel_size: tuple[float, float] = (4.2, 2.9),
    **subplot_options: Any,
) -> tuple[Figure, Any]:
    """Create a titled figure, and return it with its array of axes, shape (rows, columns)."""
    panel_width, panel_height = panel_size
    width = max(columns * panel_width, _MIN_FIGURE_WIDTH)
    height = rows * panel_height + _TITLE_HEIGHT
    figure = Figure((width, height), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False, **subplot_options)


def single_panel(
    title: str, panel_size: tuple[float, float], **subplot_options: Any
) -> tuple[Figure, Any]:
    """Create a titled figure, and return it with its only axes."""
    figure, grid = panel_grid(1, 1, title, panel_size, **subplot_options)
    return figure, grid[0, 0]


def wrapped_panels(
    count: int, max_columns: int, title: str, panel_size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Any]]:
    """Create a figure with `count` panels that fill its rows in turn, and return their axes."""
    columns = min(count, max_columns)
    figure, grid = panel_grid(math.ceil(count / columns), columns, title, panel_size, **options)
    for unused in grid.flat[count:]:
        unused.remove()
    return figure, list(grid.flat[:count])


def legend_below(figure: Figure, axes: Any, columns: int) -> None:
    """Put the legend of one panel below the whole figure."""
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def save(figure: Figure, file: Path) -> None:
    """Write a figure at the common resolution."""
    figure.savefig(file, dpi=_DOTS_PER_INCH)


def format_point(point: list[float]) -> str:
    """Format coordinates as "(0.5, 1)"."""
    coordinates = ", ".join(f"{coordinate:g}" for coordinate in point)
    return f"({coordinates})"


def plot_path_with_statistics(
    axes: Any, times: Array, first_path: Array, statistics: MeanAndStd | None
) -> None:
    """Plot path 0 over time, on top of the mean ± one standard deviation if those are known."""
    if statistics is not None:
        mean, std = statistics
        axes.fill_between(times, mean - std, mean + std, alpha=0.25, label="± standard deviation")
        axes.plot(times, mean, label="mean")
    axes.plot(times, first_path, "C3", linewidth=0.9, label="path 0")
