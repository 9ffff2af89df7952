"""A string under Q-Wiener noise: the trace formula and the strong orders, without and with control.

The covariance is Q = Λ⁻ˢ for s = 0, ½ and 1, where Λ = −Δ, and s = 0 is space-time white noise.
Without control the expected energy grows at the rate ½ tr Q, and the error of the displacement in
L² falls with the mesh size h like h^⅓, h^⅔ and h.

python demos/white_noise.py [--cells 8] [--levels 4] [--steps 256] [--paths 32] [-o DIR]
"""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_interval
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

import slq_fenicsx as slq
from slq_fenicsx.cli.main import main as slq_command

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=8, help="of the coarsest level")
parser.add_argument("--levels", type=int, default=4)
parser.add_argument("--steps", type=int, default=256)
parser.add_argument("--paths", type=int, default=32)
parser.add_argument("-o", "--output", type=Path, default=Path("results/white_noise"))
options = parser.parse_args()

EXPONENTS = {"I": 0.0, "Λ^−½": 0.5, "Λ⁻¹": 1.0}
TITLES = {"I": "$Q = I$", "Λ^−½": "$Q = Λ^{-1/2}$", "Λ⁻¹": "$Q = Λ^{-1}$"}
CONTROL_REGIONS = {"without control": "none", "with control": "all"}
ALPHA = 0.01
finest_cells = options.cells * 2 ** (options.levels - 1)


def trace_formula(exponent: float) -> float:
    """Return the rate ½ Σₖ Q(λₖ)/(1 + τ²λₖ/4) at which the midpoint rule gains energy."""
    cosines = np.cos(np.pi * np.arange(1, finest_cells) / finest_cells)
    eigenvalues = 6 * finest_cells**2 * (1 - cosines) / (2 + cosines)
    tau = 1 / options.steps
    return float(np.sum(eigenvalues**-exponent / (1 + tau**2 * eigenvalues / 4)) / 2)


def run(*arguments: object) -> None:
    """Run the `slq` command on the ranks of this script, and stop if it fails."""
    status = slq_command([str(argument) for argument in arguments])
    if status != 0:
        raise SystemExit(status)


def study_in_space(exponent: float, region: str) -> dict[str, Any]:
    """Run `slq convergence` on a string at rest, and return the content of convergence.json."""
    folder = options.output / f"exponent-{exponent:g}-control-{region}"
    run(
        *("convergence", options.output / "string.toml", "--in", "space"),
        *("--levels", options.levels, "--paths", options.paths),
        *("--set", f"noise.covariance=lambda^-{exponent}", "--set", f"control.region={region}"),
        *("-o", folder, "--overwrite", "--quiet"),
    )
    return dict(json.loads((folder / "convergence.json").read_text()))


# The expected energy is exact, and takes no paths.
string = slq.Problem(
    create_unit_interval(MPI.COMM_WORLD, finest_cells),
    final_time=1.0,
    steps=options.steps,
    alpha=ALPHA,
)
moments = {}
for name, exponent in EXPONENTS.items():
    for control, region in CONTROL_REGIONS.items():
        problem = replace(string, covariance=f"lambda^-{exponent}", control_region=region)
        moments[name, control] = slq.solve(problem).moments()

# A convergence study takes a case file. All of its levels see the same white noise.
if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "string.toml").write_text(
        f'mesh = {{ shape = "interval", cells = {options.cells} }}\n'
        f"time = {{ final = 1.0, steps = {options.steps} }}\n"
        f"cost = {{ alpha = {ALPHA} }}\n"
    )
studies = {
    (name, control): study_in_space(exponent, region)
    for name, exponent in EXPONENTS.items()
    for control, region in CONTROL_REGIONS.items()
}


def draw_energy() -> None:
    """Draw the expected energy over time, beside the discrete trace formula."""
    figure = Figure((11, 4), layout="constrained")
    figure.suptitle(f"Expected energy on {finest_cells} cells, with {options.steps} steps")
    for axes, (name, exponent) in zip(figure.subplots(1, 3), EXPONENTS.items(), strict=True):
        for control in CONTROL_REGIONS:
            axes.plot(moments[name, control].times, moments[name, control].energy, label=control)
        times = np.linspace(0, 1, 9)
        axes.plot(times, trace_formula(exponent) * times, "ko", ms=4, label="trace formula")
        axes.set(xlabel="t", ylabel="expected energy", title=TITLES[name])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(options.output / "trace_formula.png", dpi=110)


def draw_orders() -> None:
    """Draw the strong errors of the displacement, beside the orders without control."""
    figure = Figure((11, 4), layout="constrained")
    figure.suptitle(f"Strong error of X in L², on {options.paths} coupled paths")
    for axes, (name, exponent) in zip(figure.subplots(1, 3), EXPONENTS.items(), strict=True):
        for control in CONTROL_REGIONS:
            study = studies[name, control]
            h = np.array([level["h"] for level in study["levels"]])
            errors = [level["errors"]["displacement"] for level in study["levels"]]
            bars = [level["standard_errors"]["displacement"] for level in study["levels"]]
            label = f"{control}: order {study['orders']['displacement']:.2f}"
            axes.errorbar(h, errors, bars, marker="o", markersize=4, capsize=3, label=label)
        # The noise has the regularity ½ + s, of which P1 elements turn two thirds into an order.
        order = 2 / 3 * (0.5 + exponent)
        first_error = studies[name, "without control"]["levels"][0]["errors"]["displacement"]
        axes.plot(h, 1.3 * first_error * (h / h[0]) ** order, "k--", label=f"order {order:.2f}")
        axes.set(xscale="log", yscale="log", xlabel="h", title=TITLES[name])
        axes.set_ylabel("root-mean-square error")
        axes.set_xticks(h, [f"1/{1 / size:.0f}" for size in h])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2))
    figure.savefig(options.output / "strong_orders.png", dpi=110)


if MPI.COMM_WORLD.rank == 0:
    draw_energy()
    draw_orders()
    for name, exponent in EXPONENTS.items():
        print(f"Q = {name}, final energy by the trace formula: {trace_formula(exponent):.9f}")
        for control in CONTROL_REGIONS:
            order = studies[name, control]["orders"]["displacement"]
            print(f"Q = {name}, final energy {control}: {moments[name, control].energy[-1]:.9f}")
            print(f"Q = {name}, order of X {control}: {order:.2f}")
    print(f"figures are in {options.output}")
