"""Sound in a 3D room, on as many ranks as you like.

mpirun -n 2 python demos/room.py [--refine 2] [--steps 40] [-o results/room]
"""

import argparse
from pathlib import Path

import slq_fenicsx as slq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refine", type=int, default=2)
parser.add_argument("--steps", type=int, default=40)
parser.add_argument("-o", "--output", type=Path, default=Path("results/room"))
options = parser.parse_args()

# Every rank runs every line. The mesh, the matrices and the fields are distributed.
mesh, tags = slq.read_mesh(Path(__file__).parents[1] / "meshes/room.msh", refine=options.refine)

# The walls are hard, which is the Neumann condition. A machine makes noise near (3, 1, 1).
problem = slq.Problem(
    mesh,
    tags=tags,
    fixed=["opening"],
    final_time=4.0,
    steps=options.steps,
    alpha=0.01,
    target="sin(3*pi*x/8)*cos(pi*y/3)*sin(pi*t/2)",
    sigma="0.5*exp(-2*((x-3)^2+(y-1)^2+(z-1)^2))",
)
solution = slq.solve(problem)
sampled = solution.sampled_cost(paths=1000)

# Each rank writes its own pieces. The numbers are the same on all ranks.
slq.write_paraview(options.output / "room.pvd", solution.path(seed=0), every=2)
if mesh.comm.rank == 0:
    print(f"{solution.dofs} unknowns on {mesh.comm.size} rank(s), by {solution.method}")
    print(f"uncontrolled cost: {solution.uncontrolled_cost:.9f}")
    print(f"optimal cost: {solution.expected_cost:.9f}")
    print(f"sampled cost: {sampled.mean:.9f}")
    print(f"standard error: {sampled.standard_error:.9f}")
    print(f"open {options.output / 'room.pvd'} in ParaView")
