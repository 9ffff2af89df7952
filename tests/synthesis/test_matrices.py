"""`slq.Plant`: users' own matrices."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from wire import Wire

import slq_fenicsx as slq
from support import WORLD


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
    wire, kept = Wire(cells=12, damping=0.0, viscosity=0.02), slice(1, None, 2)
    wire.pushed, wire.read, wire.shaken = np.array([[1, 4], [2, 5], [1, 2]]) / 6
    lumped = np.diag(np.arange(11) % 2 / 6)
    design = slq.design(slq.Plant(**wire.matrices(mass=lumped, displacement_cost=lumped)), order=2)
    coarse = Wire(cells=6, damping=0.0, viscosity=0.02)
    coarse.pushed, coarse.read, coarse.shaken = wire.pushed, wire.read, wire.shaken
    coarse.M = lumped[kept, kept]
    assert design.optimal_cost == pytest.approx(coarse.bound(), rel=1e-6)
    assert design.cost == pytest.approx(coarse.cost(design.controller), rel=1e-6)
    with pytest.raises(slq.InputError, match="noise: acts where there is no mass"):
        slq.design(slq.Plant(**wire.matrices(mass=lumped, noise=np.eye(11)[0])))


def test_controls_whose_effort_is_coupled():
    wire, mix = Wire(2), np.array([[1.0, 0.4], [-0.3, 2.0]])
    B, R = wire.matrices()["actuators"], wire.alpha * np.diag(wire.weights)
    design = slq.design(
        slq.Plant(**wire.matrices(actuators=B @ mix, effort=mix.T @ R @ mix)), order=2
    )
    design.controller.C = mix @ design.controller.C
    assert design.optimal_cost == pytest.approx(wire.bound(), rel=1e-8)
    assert design.cost == pytest.approx(wire.cost(design.controller), rel=1e-6)


WIRE = Wire()
FREE = WIRE.K - np.diag(WIRE.K.sum(axis=1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stiffness": np.triu(WIRE.K)}, "stiffness: is not symmetric"),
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
