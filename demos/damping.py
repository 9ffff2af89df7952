"""Damping a membrane that is clamped on one edge, with an actuator on one patch.

python demos/damping.py [--refine 0] [--steps 60] [-o results/damping]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure

import slq_fenicsx as slq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refine", type=int, default=0)
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("-o", "--output", type=Path, default=Path("results/damping"))
options = parser.parse_args()

# The mesh names its parts, and the problem refers to them. The target is rest.
mesh, tags = slq.read_mesh(Path(__file__).parents[1] / "meshes/membrane.msh", refine=options.refine)
problem = slq.Problem(
    mesh,
    tags=tags,
    fixed=["clamp"],
    control_region=["actuator"],
    final_time=12.0,
    steps=options.steps,
    alpha=0.1,
    displacement="0.2*sin(pi*x/4)",
    sigma="0.01*x",
)
controlled = slq.solve(problem)
# Gradient descent starts from U = 0, so its iterate 0 is the uncontrolled membrane.
uncontrolled = slq.solve(problem, method="gradient", iterations=0)

figure = Figure((7, 3.8), layout="constrained")
axes = figure.subplots()
for name, solution in {"uncontrolled": uncontrolled, "controlled": controlled}.items():
    tip = solution.probe_statistics([[2.0, 0.5]])
    mean = tip.displacement_mean[:, 0]
    std = tip.displacement_std[:, 0]
    axes.plot(solution.times, mean, label=name)
    axes.fill_between(solution.times, mean - std, mean + std, alpha=0.25)
    slq.write_paraview(options.output / f"{name}.pvd", solution.path(seed=0))
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name} cost: {solution.expected_cost:.9f}")
        second_half = mean[len(mean) // 2 :]
        print(f"{name} late amplitude: {abs(second_half).max():.9f}")

if MPI.COMM_WORLD.rank == 0:
    axes.set(xlabel="t", ylabel="displacement X", title="The free tip: mean ± standard deviation")
    axes.legend()
    figure.savefig(options.output / "tip.png", dpi=110)
    print(f"results are in {options.output}")
