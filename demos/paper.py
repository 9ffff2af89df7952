"""Every figure of section 1.4 of the paper, and its tenth iterate beside the optimum.

The paper is A. Chaudhary's, arXiv:2510.24876.

python demos/paper.py [--cells 100] [--steps 60] [--paths 1000] [-o results/paper-figures]
"""

import argparse
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_interval
from matplotlib.figure import Figure

import slq_fenicsx as slq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=100)
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--paths", type=int, default=1000)
parser.add_argument("-o", "--output", type=Path, default=Path("results/paper-figures"))
options = parser.parse_args()

# The problem, and the paper's algorithm: ten gradient steps with κ = 2.8.
problem = slq.Problem(
    create_unit_interval(MPI.COMM_WORLD, options.cells),
    final_time=1.0,
    steps=options.steps,
    alpha=0.01,
    beta=9.0,
    displacement="x^2*(1-x)",
    target="sin(3*pi*x)*(0.5+cos(2*pi*t))",
    sigma="2*sin((i+1)*pi*x)*cos(0.5*(i+1)*pi*t)*(1+x)",
    noise_count=10,
)
tenth = slq.solve(problem, method="gradient", iterations=10, kappa=2.8)
optimum = slq.solve(problem)

# Example 1. With a probe at every vertex, each rank gets the fields on the entire mesh.
x = np.linspace(0, 1, options.cells + 1)
t = tenth.times
increments = tenth.path(seed=0).increments
tenth_path = tenth.sample(increments=increments, probes=x)
optimal_path = optimum.sample(increments=increments, probes=x)
last_controls = tenth.sample(options.paths, probes=[0.5]).control[:, -1, 0]
without_beta = slq.solve(replace(problem, beta=0.0), method="gradient", iterations=10, kappa=2.8)
sampled = without_beta.sampled_cost(options.paths)

# Example 2. The noise is additive, so scaling σ is the same as scaling ΔW.
paths_by_noise_scale = {
    scale: tenth.sample(increments=scale * increments, probes=x) for scale in (0.0, 0.1, 1.0)
}


def save(figure: Figure, name: str, title: str) -> None:
    """Give a figure its title, and write it to the output folder."""
    figure.suptitle(title)
    figure.savefig(options.output / f"{name}.png", dpi=110)


def draw_surfaces() -> None:
    """Draw figure 1: the control and the displacement of one path, over x and t."""
    figure = Figure((11, 4.6), layout="constrained")
    fields = {"control U": tenth_path.control[0], "displacement X": tenth_path.displacement[0]}
    panels = figure.subplots(1, 2, subplot_kw={"projection": "3d"})
    for axes, (label, values) in zip(panels, fields.items(), strict=True):
        grid = np.meshgrid(x, t[: len(values)])
        limit = np.abs(values).max()
        surface = axes.plot_surface(
            *grid, values, cmap="RdBu_r", vmin=-limit, vmax=limit, rstride=1, cstride=1
        )
        axes.set(xlabel="x", ylabel="t", title=label)
        axes.set_box_aspect(None, zoom=0.9)
        figure.colorbar(surface, shrink=0.6, pad=0.08, label=label)
    save(figure, "figure1_surfaces", "Example 1: one path of the tenth iterate")


def draw_histogram_and_cost() -> None:
    """Draw figure 2: the distribution of the last control, and the cost of each iterate."""
    figure = Figure((11, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.hist(last_controls, bins=30, density=True, edgecolor="white")
    left.set(xlabel="$U(t_{N-1}, 0.5)$", ylabel="density", title=f"{options.paths} paths")
    right.plot(without_beta.cost_history, "o-", label="exact expected cost")
    right.set(xlabel="iteration ℓ", ylabel="cost", title="β = 0")
    estimate = f"{sampled.mean:.4f} ± {sampled.standard_error:.4f}"
    right.legend(title=f"mean of {options.paths} paths at ℓ = 10:\n{estimate}")
    save(figure, "figure2_histogram_and_cost", "Example 1: the last control, and the cost decay")


def draw_profiles(name: str, along: str) -> None:
    """Draw figure 3 or 4: sections of one path along "x" or "t", for three levels of noise."""
    figure = Figure((12, 6), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True)
    for column, (scale, sample) in zip(grid.T, paths_by_noise_scale.items(), strict=True):
        column[0].set_title(f"noise {scale:g} σ")
        fields = {"displacement X": sample.displacement[0], "velocity V": sample.velocity[0]}
        for axes, (label, values) in zip(column, fields.items(), strict=True):
            for section in (0.25, 0.5, 0.75):
                if along == "x":
                    step = np.abs(t - section).argmin()
                    axes.plot(x, values[step], label=f"t = {section}")
                else:
                    vertex = np.abs(x - section).argmin()
                    axes.plot(t, values[:, vertex], label=f"x = {section}")
            axes.set(xlabel=along, ylabel=label)
    grid[0, 0].legend()
    save(figure, name, f"Example 2: the tenth iterate along {along}, on one Brownian path")


def draw_comparison() -> None:
    """Draw one path of the tenth iterate beside the optimal path for the same noise."""
    figure = Figure((11, 6), layout="constrained")
    grid = figure.subplots(2, 3, sharex=True, sharey=True)
    target = np.sin(3 * np.pi * x) * (0.5 + np.cos(2 * np.pi * t[:, None]))
    tenth_title = f"tenth iterate, cost {tenth.expected_cost:.3f}"
    optimal_title = f"optimum, cost {optimum.expected_cost:.3f}"
    rows = {
        "displacement X": {
            tenth_title: tenth_path.displacement[0],
            optimal_title: optimal_path.displacement[0],
            "target": target,
        },
        "control U": {
            tenth_title: tenth_path.control[0],
            optimal_title: optimal_path.control[0],
            "difference": optimal_path.control[0] - tenth_path.control[0],
        },
    }
    for row, (label, fields) in zip(grid, rows.items(), strict=True):
        limit = max(np.abs(field).max() for field in fields.values())
        for axes, (title, field) in zip(row, fields.items(), strict=True):
            image = axes.pcolormesh(
                x, t[: len(field)], field, cmap="RdBu_r", vmin=-limit, vmax=limit
            )
            axes.set(xlabel="x", ylabel="t", title=title)
            axes.label_outer()
        figure.colorbar(image, ax=row, label=label)
    save(figure, "tenth_iterate_and_optimum", "Ten gradient steps stop far from the optimum")


if MPI.COMM_WORLD.rank == 0:
    options.output.mkdir(parents=True, exist_ok=True)
    draw_surfaces()
    draw_histogram_and_cost()
    draw_profiles("figure3_profiles_in_x", "x")
    draw_profiles("figure4_profiles_in_t", "t")
    draw_comparison()
    print(f"uncontrolled cost: {tenth.uncontrolled_cost:.9f}")
    print(f"cost of the tenth iterate: {tenth.expected_cost:.9f}")
    print(f"optimal cost: {optimum.expected_cost:.9f}")
    print(f"figures are in {options.output}")
