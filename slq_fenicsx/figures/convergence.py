"""The figure of `slq convergence`: strong errors by level, beside any proved order."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from slq_fenicsx.figures.style import save, single_panel

# For each axis of a study, the entry of a level that is plotted along x.
_ABSCISSA_KEYS = {"time": "tau", "space": "h", "iterations": "iterations"}
_ABSCISSA_LABELS = {"time": "τ", "space": "h", "iterations": "iterations ℓ"}
_NORM_LABELS = {
    "control": "U in L²(0,T; L²)",
    "displacement": "X in L², worst time",
    "displacement_gradient": "∇X in L², worst time",
    "velocity": "V in L², worst time",
}
# Open markers of different shapes keep the norms apart where their errors coincide.
_MARKERS = "os^v"
# The proved order is that of Theorem 5.3 in arXiv:2510.24876. Its constant is unknown, so its line
# starts this factor above the largest error of the first level.
_THEOREM_OFFSET = 1.4
# So many characters of the note on the theorem fit on a line above the axes.
_NOTE_WIDTH = 80


def draw_convergence(study: dict[str, Any], folder: Path) -> None:
    """Write convergence.png into a folder, from the content of convergence.json."""
    axis = study["axis"]
    levels = study["levels"]
    x = np.array([level[_ABSCISSA_KEYS[axis]] for level in levels])
    # Errors fall as a power of τ or h, but exponentially in the iterations.
    measure = "rate" if axis == "iterations" else "order"
    title = f"Convergence in {axis}: {study['paths']} coupled paths"
    figure, axes = single_panel(title, (6.5, 4.6))
    # Folders of earlier releases lack this entry.
    if study.get("unmet_hypothesis"):
        note = f"Theorem 5.3 does not apply, since {study['unmet_hypothesis']}."
        axes.set_title(textwrap.fill(note, _NOTE_WIDTH), fontsize="small")

    largest_first_error = 0.0
    for index, (name, norm_label) in enumerate(_NORM_LABELS.items()):
        order = study["orders"].get(name)
        if order is None:
            continue
        errors = [level["errors"][name] for level in levels]
        standard_errors = [level["standard_errors"][name] for level in levels]
        label = f"{norm_label}: {measure} {order:.3g}"
        style = {"color": f"C{index}", "marker": _MARKERS[index], "fillstyle": "none", "capsize": 4}
        axes.errorbar(x, errors, standard_errors, label=label, **style)
        largest_first_error = max(largest_first_error, errors[0])
    axes.set(
        xscale="log",
        xlabel=_ABSCISSA_LABELS[axis],
        ylabel="root-mean-square error ± standard error",
    )

    if largest_first_error > 0:
        proved = study["proved_order"]
        if proved is not None:
            decay = np.exp(-proved * (x - x[0])) if axis == "iterations" else (x / x[0]) ** proved
            label = f"Theorem 5.3: {measure} {proved:.3g}"
            axes.plot(x, _THEOREM_OFFSET * largest_first_error * decay, "k--", label=label)
        axes.set_yscale("log")
        figure.legend(loc="outside lower center", ncols=2)
    axes.set_xticks(x, [f"{value:.3g}" for value in x])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3, which="both")
    save(figure, folder / "convergence.png")
