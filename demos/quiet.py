"""Active noise control in the 3D room: how quiet can a corner get, and with how many microphones?

mpirun -n 2 python demos/quiet.py [--refine 1] [--steps 150] [-o results/quiet]
"""

import argparse
from dataclasses import replace
from pathlib import Path

import slq_fenicsx as slq

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refine", type=int, default=1)
parser.add_argument("--steps", type=int, default=150)
parser.add_argument("-o", "--output", type=Path, default=Path("results/quiet"))
options = parser.parse_args()

mesh, tags = slq.read_mesh(Path(__file__).parents[1] / "meshes/room.msh", refine=options.refine)
loudspeakers = [[2.0, 0.6, 0.2], [2.0, 2.4, 1.0], [1.0, 1.2, 1.8]]
microphones = [[0.8, 2.2, 1.0], [3.6, 1.0, 1.0], [2.4, 2.6, 0.4]]

# The field is the sound pressure. The walls are hard, and sound leaves through the opening.
problem = slq.Problem(
    mesh,
    tags=tags,
    fixed="none",
    absorbing=["opening"],
    final_time=0.2 * options.steps,
    steps=options.steps,
    alpha=1e-4,
    viscosity=0.002,
    sigma="0.5*exp(-2*((x-3)^2+(y-1)^2+(z-1)^2))",
    cost_region="x < 1.6 and y > 1.4",
    actuators=[slq.Actuator(point=point) for point in loudspeakers],
)

costs = {}
for count in (1, 2, 3):
    sensors = [slq.Sensor(point=point, noise=0.003) for point in microphones[:count]]
    solution = slq.solve(replace(problem, sensors=sensors))
    costs["no control"] = solution.uncontrolled_cost
    costs[f"{count} microphone(s)"] = solution.expected_cost
costs["state feedback"] = solution.full_state_cost

solution.controller().save(options.output / "controller.mat")
slq.write_paraview(
    options.output / "quiet.pvd",
    solution.path(seed=0),
    every=5,
    uncontrolled=solution.path(seed=0, controlled=False),
)
if mesh.comm.rank == 0:
    for name, cost in costs.items():
        print(f"{name}: {cost:.9f}")
    print(f"open {options.output / 'quiet.pvd'} in ParaView")
