"""The plot of a convergence study."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import NullLocator

from slq_fenicsx.figures.style import panels, save

_AXES = {"time": ("tau", "τ"), "space": ("h", "h"), "iterations": ("iterations", "iterations ℓ")}
_NORMS = {
    "control": "U in L²(0,T; L²)",
    "displacement_gradient": "∇X in L², worst time",
    "velocity": "V in L², worst time",
}


def draw_convergence(study: dict[str, Any], folder: Path) -> None:
    (key, symbol) = _AXES[study["axis"]]
    levels = study["levels"]
    measure = "rate" if key == "iterations" else "order"
    title = f"Convergence in {study['axis']}: {study['paths']} coupled paths"
    figure, [[axes]] = panels(1, 1, title, size=(6.5, 4.6))
    x = np.array([level[key] for level in levels])
    highest = 0.0
    for name, label in _NORMS.items():
        if (order := study["orders"][name]) is not None:
            errors, bars = (
                [lv[kind][name] for lv in levels] for kind in ("errors", "standard_errors")
            )
            label = f"{label}: {measure} {order:.3g}"
            axes.errorbar(x, errors, bars, marker="o", markersize=4, capsize=4, label=label)
            highest = max(highest, errors[0])
    axes.set(xscale="log", xlabel=symbol, ylabel="root-mean-square error ± standard error")
    if highest > 0:
        if (proved := study["proved_order"]) is not None:
            shape = np.exp(-proved * (x - x[0])) if key == "iterations" else (x / x[0]) ** proved
            axes.plot(x, 1.4 * highest * shape, "k--", label=f"Theorem 5.3: {measure} {proved:.3g}")
        axes.set_yscale("log")
        figure.legend(loc="outside lower center", ncols=2)
    axes.set_xticks(x, [f"{value:.3g}" for value in x])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.grid(alpha=0.3, which="both")
    save(figure, folder / "convergence.png")
