"""`slq.Plant`: users' own matrices."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

import slq_fenicsx as slq
from support import WORLD, assert_close
from wire import Wire


def to_petsc(dense):
    matrix = PETSc.Mat().createAIJ(dense.shape, comm=WORLD)
    matrix.setUp()
    for row in range(*matrix.getOwnershipRange()):
        columns = np.flatnonzero(dense[row]).astype(PETSc.IntType)
        matrix.setValues(row, columns, dense[row, columns])
    matrix.assemble()
    return matrix


@pytest.mark.parallel
@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_matrix, to_petsc])
@pytest.mark.parametrize("dashpot", [0.0, 0.5])
def test_any_kind_of_matrix_and_of_damping(convert, dashpot):
    wire = Wire(1, cells=70)
    wire.D[20, 20] += dashpot
    given = {k: convert(v) if np.ndim(v) == 2 else v for k, v in wire.matrices().items()}
    design = slq.design(slq.Plant(**given), order=2)
    assert design.optimal_cost == pytest.approx(wire.bound(), rel=1e-3)
    assert design.cost == pytest.approx(wire.cost(design.controller), rel=1e-3)
    assert design.cost < 0.7 * design.uncontrolled_cost


def test_a_singular_mass():
    """Masses at every other node, and stiffness-proportional damping, which condenses exactly."""
    wire = Wire(cells=12, damping=0.0, viscosity=0.02)
    kept = slice(1, None, 2)
    wire.pushed, wire.read, wire.shaken = np.array([[1, 4], [2, 5], [1, 2]]) / 6
    lumped = np.diag(np.arange(11) % 2 / 6)
    design = slq.design(slq.Plant(**wire.matrices(mass=lumped, displacement_cost=lumped)), order=2)
    coarse = Wire(cells=6, damping=0.0, viscosity=0.02)
    coarse.pushed = wire.pushed
    coarse.read = wire.read
    coarse.shaken = wire.shaken
    coarse.M = lumped[kept, kept]
    assert design.optimal_cost == pytest.approx(coarse.bound(), rel=1e-6)
    assert design.cost == pytest.approx(coarse.cost(design.controller), rel=1e-6)
    with pytest.raises(slq.InputError, match="noise: acts where there is no mass"):
        slq.design(slq.Plant(**wire.matrices(mass=lumped, noise=np.eye(11)[0])))


def test_controls_whose_effort_is_coupled():
    wire = Wire(2)
    mix = np.array([[1.0, 0.4], [-0.3, 2.0]])
    B = wire.matrices()["actuators"]
    R = wire.alpha * np.diag(wire.weights)
    design = slq.design(
        slq.Plant(**wire.matrices(actuators=B @ mix, effort=mix.T @ R @ mix)), order=2
    )
    design.controller.C = mix @ design.controller.C
    assert design.optimal_cost == pytest.approx(wire.bound(), rel=1e-8)
    assert design.cost == pytest.approx(wire.cost(design.controller), rel=1e-6)


def lumped(cells=6):
    """A free beam of Hermite elements with no inertia in its rotations: K and M."""
    h = 0.5 / cells
    K = np.zeros((2 * cells + 2,) * 2)
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    for first in range(0, 2 * cells, 2):
        K[first : first + 4, first : first + 4] += (
            1.4 / h**3 * element * np.outer(*[[1, h] * 2] * 2)
        )
    return K, np.diag(np.kron([0.5, *np.ones(cells - 1), 0.5], [0.162 * h, 0]))


@pytest.mark.parametrize(("viscosity", "dashpot"), [(0, 0), (0, 0.02), (1e-4, 0), (1e-4, 0.02)])
def test_rotations_without_mass_condense(viscosity, dashpot):
    """A moment acts on a rotation, and the energy counts. Condensed, its static part is a price."""
    K, M = (matrix[2:, 2:] for matrix in lumped())
    eye = np.eye(len(K))
    moves = np.diag(M) > 0
    D = 0.4 * M + viscosity * K + dashpot * np.diag(eye[4])
    devices = {"noise": eye[-2], "displacement_sensors": eye[-2], "sensor_noise": 1e-4}
    follow = eye[:, moves] - eye[:, ~moves] @ np.linalg.solve(
        K[~moves][:, ~moves], K[~moves][:, moves]
    )
    push = eye[2] if viscosity else eye[3]
    static = push[~moves] @ np.linalg.solve(K[~moves][:, ~moves], push[~moves])
    ours = slq.Plant(
        mass=M,
        stiffness=K,
        damping=D,
        displacement_cost=K,
        velocity_cost=M,
        actuators=push,
        effort=0.1,
        **devices,
    )
    M, D, K = (follow.T @ matrix @ follow for matrix in (M, D, K))
    devices |= {name: devices[name] @ follow for name in ("noise", "displacement_sensors")}
    theirs = slq.Plant(
        mass=M,
        stiffness=K,
        damping=D,
        displacement_cost=K,
        velocity_cost=M,
        actuators=push @ follow,
        effort=0.1 + static,
        **devices,
    )
    design = slq.design(theirs, order=2)
    judged = slq.design(ours, controller=design.controller)
    assert (judged.optimal_cost, judged.cost) == pytest.approx(
        (design.optimal_cost, design.cost), rel=1e-5
    )
    assert_close(*(slq.modes(plant, 20).frequencies for plant in (ours, theirs)), 1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("penalty", [1e20, 1e36])
def test_a_clamp_by_a_penalty(penalty):
    def plant(K, M):
        eye = np.eye(len(K))
        return slq.Plant(
            **{"mass": M, "stiffness": to_petsc(K), "damping": 0.4 * M, "alpha": 1e-4},
            actuators=[slq.Actuator(vector=eye[-4])],
            noise=[slq.Disturbance(kind="base", vector=eye[::2].sum(axis=0), filter="lowpass(50)")],
            sensors=[slq.Sensor(vector=eye[-2], noise=1e-5)],
            goals=[slq.Goal(vector=eye[-2])],
        )

    K, M = lumped(4)
    held = plant(K + np.diag(penalty * (np.arange(10) < 2)), M)
    right = plant(K[2:, 2:], M[2:, 2:])
    ours = slq.modes(held, 3)
    theirs = slq.modes(right, 3)
    assert_close(abs(ours.shapes), abs(np.pad(theirs.shapes, ((0, 0), (2, 0)))), 1e-7)
    assert_close(ours.shapes @ M @ ours.shapes.T, np.eye(3), 1e-9)
    design = slq.design(right, order=1)
    assert slq.design(held, controller=design.controller).cost == pytest.approx(
        design.cost, rel=1e-8
    )


WIRE = Wire()
FREE = WIRE.K - np.diag(WIRE.K.sum(axis=1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stiffness": np.triu(WIRE.K)}, "stiffness: is not symmetric: it holds only one triangle"),
        ({"damping": WIRE.D + np.eye(11, k=1) - np.eye(11, k=-1)}, "damping: is not symmetric"),
        ({"mass": WIRE.M[:5, :5]}, "mass: must be square, of the size 11"),
        ({"mass": -WIRE.M}, "mass: has a negative entry"),
        ({"mass": WIRE.M * np.nan}, "mass: must hold finite real numbers"),
        ({"mass": WIRE.M * 1j}, "mass: must hold finite real numbers"),
        ({"mass": "M"}, "mass: must"),
        ({"mass": WIRE.M - 0.04 * np.eye(11)}, "mass"),
        ({"mass": 0 * WIRE.M}, "mass"),
        ({"actuators": np.ones((2, 11))}, "actuators: must have a column.*transposed"),
        ({"velocity_sensors": np.ones((3, 11))}, "must have as many rows"),
        ({"displacement_cost": None}, "give at least one"),
        ({"displacement_cost": WIRE.M - 0.04 * np.eye(11)}, "cost"),
        ({"effort": [[1, 2], [2, 1]]}, "effort: must be positive definite"),
        ({"sensor_noise": [1, 0]}, "sensor_noise: must be one positive number, or 2"),
        ({"stiffness": FREE}, "rigid"),
        ({"stiffness": WIRE.K - 30 * WIRE.M}, "stiffness"),
        ({"damping": 0 * WIRE.D}, "damp"),
        ({"damping": np.diag(np.arange(11) == 5) * 1.0}, "damp"),
        ({"noise": np.zeros(11)}, "noise: is zero"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(slq.InputError, match=message):
        slq.design(slq.Plant(**WIRE.matrices(**changes)), order=1)
