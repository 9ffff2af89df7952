"""From a user's matrices to the `SecondOrderPlant` that the methods work on."""

from typing import Any

import numpy as np

from slq_fenicsx.linalg.choice import SolverChoice
from slq_fenicsx.linalg.matrix import Distribution, ReplicatedMatrix
from slq_fenicsx.linalg.sparse import SparseMatrix, prepare_petsc
from slq_fenicsx.model.plant import CheckedPlant
from slq_fenicsx.runtime.memory import Elements
from slq_fenicsx.runtime.parallel import lasting_comm
from slq_fenicsx.system.body import Body
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY, Penalty
from slq_fenicsx.system.plant import SecondOrderPlant
from slq_fenicsx.system.sensors import Sensors


def plant_of(given: CheckedPlant) -> SecondOrderPlant:
    matrices = given.matrices
    owned = given.owned
    space = Distribution(lasting_comm(given.comm), owned.stop - owned.start)
    prepare_petsc(space.comm)

    def shared_out(name: str) -> SparseMatrix:
        mine = matrices[name][owned].sorted_indices()
        return SparseMatrix.of_rows(
            space, (mine.indptr, mine.indices, mine.data), np.arange(space.local_size)
        )

    # Nothing is known of the pattern, so the factor is taken to be as large as that of a solid.
    solvers = SolverChoice(space, Elements(3), {})
    if (weights := _proportions(matrices)) is None:
        body = Body(
            shared_out("mass"), shared_out("stiffness"), drag=shared_out("damping"), solvers=solvers
        )
    else:
        body = Body(shared_out("mass"), shared_out("stiffness"), *weights, solvers=solvers)
    costs = {"displacement_cost": DISPLACEMENT, "velocity_cost": VELOCITY}
    penalties = tuple(Penalty(shared_out(n), of=of) for n, of in costs.items() if n in matrices)
    rows = {name: np.ascontiguousarray(block[:, owned]) for name, block in given.rows.items()}
    channels = given.channels
    sensors = Sensors.reading(rows["sensors"], space, channels.sensors, rows.get("on_velocity"))
    goals = Sensors.reading(rows["goals"], space, channels.goals)
    control = Actuators(ReplicatedMatrix(given.effort), rows["actuators"], space)
    return SecondOrderPlant(
        body,
        control,
        penalties,
        given.alpha,
        sensors or None,
        rows["noise"],
        goals or None,
        channels,
    )


def _proportions(matrices: dict[str, Any]) -> tuple[float, float] | None:
    """d and ν, if D = dM + νK to rounding in every entry. Then the modes do not couple."""
    M, K, D = (matrices[name] for name in ("mass", "stiffness", "damping"))
    parts = [part / (abs(part).max() or 1.0) for part in (M, K)]
    gram = [[a.multiply(b).sum() for a in parts] for b in parts]
    weights = np.zeros(2)
    for _ in range(2):
        rest = D - weights[0] * parts[0] - weights[1] * parts[1]
        weights += np.linalg.lstsq(gram, [part.multiply(rest).sum() for part in parts])[0]
    weights = weights.clip(min=0.0) / [abs(part).max() or 1.0 for part in (M, K)]
    # Where there is no mass, the rounding of a weight that should be 0 is all that there is.
    for friction, viscosity in weights * [[1, 1], [1, 0], [0, 1]]:
        rest = (D - friction * M - viscosity * K).tocoo()
        sizes = np.sqrt(D.diagonal())
        if (np.abs(rest.data) <= 1e-14 * sizes[rest.row] * sizes[rest.col]).all():
            return float(friction), float(viscosity)
    return None
