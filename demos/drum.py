"""A drum under multiplicative noise: exact costs and statistics, checked by Monte Carlo.

python demos/drum.py [--cells 48] [--steps 60] [-o results/drum]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square

import slq_fenicsx as slq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=48)
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("-o", "--output", type=Path, default=Path("results/drum"))
options = parser.parse_args()

# The target is a vibration in the (2, 1) mode. Through γ, the noise grows with the displacement.
problem = slq.Problem(
    create_unit_square(MPI.COMM_WORLD, options.cells, options.cells),
    final_time=2.0,
    steps=options.steps,
    alpha=1e-3,
    target=lambda t, x: np.sin(2 * np.pi * t) * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]),
    sigma=["sin(pi*x)*sin(pi*y)", 0.0],
    gamma=[0.0, 2.0],
)
solution = slq.solve(problem)

# One solve gives a feedback law, so moments need no sampling, and samples are cheap.
probe = [[0.25, 0.5]]
exact = solution.probe_statistics(probe)
samples = solution.sample(paths=4000, seed=1, probes=probe)

slq.write_paraview(options.output / "drum.pvd", solution.path(seed=1), solution.statistics())
if MPI.COMM_WORLD.rank == 0:
    print(f"uncontrolled cost: {solution.uncontrolled_cost:.9f}")
    print(f"optimal cost: {solution.expected_cost:.9f}")
    print(f"sampled cost: {samples.costs.mean():.9f}")
    exact_std = exact.displacement_std[-1, 0]
    sampled_std = samples.displacement[:, -1, 0].std(ddof=1)
    print(f"exact standard deviation at the probe: {exact_std:.9f}")
    print(f"sampled standard deviation at the probe: {sampled_std:.9f}")
    print(f"open {options.output / 'drum.pvd'} in ParaView")
