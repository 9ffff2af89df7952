"""`slq.Plant`: designs for matrices that the user has assembled."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse

import slq_fenicsx as slq
from support import WORLD, assert_close
from wire import Wire


def to_petsc(dense):
    """Return a dense array as a sparse PETSc matrix that is distributed over all ranks."""
    matrix = PETSc.Mat().createAIJ(dense.shape, comm=WORLD)
    matrix.setUp()
    for row in range(*matrix.getOwnershipRange()):
        columns = np.flatnonzero(dense[row]).astype(PETSc.IntType)
        matrix.setValues(row, columns, dense[row, columns])
    matrix.assemble()
    return matrix


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_matrix, to_petsc])
@pytest.mark.parametrize("dashpot", [0.0, 0.5])
def test_any_kind_of_matrix_and_of_damping(convert, dashpot):
    wire = Wire(1, cells=70)
    wire.D[20, 20] += dashpot
    arguments = {
        name: convert(value) if np.ndim(value) == 2 else value
        for name, value in wire.plant_arguments().items()
    }
    design = slq.design(slq.Plant(**arguments), order=2)
    assert design.optimal_cost == pytest.approx(wire.lqg_cost(), rel=1e-3)
    assert design.cost == pytest.approx(wire.cost(design.controller), rel=1e-3)
    assert design.cost < 0.7 * design.uncontrolled_cost


def test_a_singular_mass():
    """With mass at every other node and D ∝ K, static condensation to a coarser wire is exact."""
    wire = Wire(cells=12, damping=0.0, viscosity=0.02)
    wire.actuator_points = np.array([1, 4]) / 6
    wire.sensor_points = np.array([2, 5]) / 6
    wire.disturbance_points = np.array([1, 2]) / 6
    kept = slice(1, None, 2)
    nodal_masses = np.zeros(11)
    nodal_masses[kept] = 1 / 6
    lumped = np.diag(nodal_masses)
    design = slq.design(
        slq.Plant(**wire.plant_arguments(mass=lumped, displacement_cost=lumped)), order=2
    )

    coarse = Wire(cells=6, damping=0.0, viscosity=0.02)
    coarse.actuator_points = wire.actuator_points
    coarse.sensor_points = wire.sensor_points
    coarse.disturbance_points = wire.disturbance_points
    coarse.M = lumped[kept, kept]
    assert design.optimal_cost == pytest.approx(coarse.lqg_cost(), rel=1e-6)
    assert design.cost == pytest.approx(coarse.cost(design.controller), rel=1e-6)
    with pytest.raises(slq.InputError, match="noise: acts where there is no mass"):
        slq.design(slq.Plant(**wire.plant_arguments(mass=lumped, noise=np.eye(11)[0])))


def test_a_full_control_weight_matrix():
    """A change of the controls' coordinates, u = mix · v, must not change any cost."""
    wire = Wire(2)
    mix = np.array([[1.0, 0.4], [-0.3, 2.0]])
    B = wire.plant_arguments()["actuators"]
    R = wire.alpha * np.diag(wire.weights)
    design = slq.design(
        slq.Plant(**wire.plant_arguments(actuators=B @ mix, effort=mix.T @ R @ mix)), order=2
    )
    design.controller.C = mix @ design.controller.C
    assert design.optimal_cost == pytest.approx(wire.lqg_cost(), rel=1e-8)
    assert design.cost == pytest.approx(wire.cost(design.controller), rel=1e-6)


def lumped_beam(cells=6):
    """Return K and M of an unsupported beam of Hermite elements, without rotary inertia.

    The unknowns are the deflection and the rotation of each node in turn.
    """
    h = 0.5 / cells
    rigidity = 1.4
    mass_per_length = 0.162
    pattern = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    lengths = [1, h, 1, h]
    element_stiffness = rigidity / h**3 * pattern * np.outer(lengths, lengths)
    size = 2 * (cells + 1)
    K = np.zeros((size, size))
    for cell in range(cells):
        unknowns = slice(2 * cell, 2 * cell + 4)
        K[unknowns, unknowns] += element_stiffness
    cells_per_node = [0.5, *np.ones(cells - 1), 0.5]
    return K, np.diag(np.kron(cells_per_node, [mass_per_length * h, 0]))


def clamp(matrix):
    """Remove the deflection and the rotation of a beam's first node from a matrix."""
    return matrix[2:, 2:]


@pytest.mark.parametrize(("viscosity", "dashpot"), [(0, 0), (0, 0.02), (1e-4, 0), (1e-4, 0.02)])
def test_massless_rotations_agree_with_static_condensation(viscosity, dashpot):
    """The cost is the energy. Without viscosity, the control is a moment on a massless rotation.

    The strain energy of its static response is lost in the condensation, and is added to the
    weight of the control instead.
    """
    K, M = map(clamp, lumped_beam())
    unit_loads = np.eye(len(K))
    tip = unit_loads[-2]
    force = unit_loads[2]
    moment = unit_loads[3]
    actuator = force if viscosity else moment
    D = 0.4 * M + viscosity * K + dashpot * np.diag(unit_loads[4])

    def plant(basis, effort):
        """Return the beam, projected on the columns of a basis."""
        mass = basis.T @ M @ basis
        stiffness = basis.T @ K @ basis
        return slq.Plant(
            mass=mass,
            stiffness=stiffness,
            damping=basis.T @ D @ basis,
            displacement_cost=stiffness,
            velocity_cost=mass,
            actuators=actuator @ basis,
            effort=effort,
            noise=tip @ basis,
            displacement_sensors=tip @ basis,
            sensor_noise=1e-4,
        )

    has_mass = np.diag(M) > 0
    massless = ~has_mass
    rotation_stiffness = K[np.ix_(massless, massless)]
    static_rotations = -np.linalg.solve(rotation_stiffness, K[np.ix_(massless, has_mass)])
    guyan_basis = unit_loads[:, has_mass] + unit_loads[:, massless] @ static_rotations
    compliance = actuator[massless] @ np.linalg.solve(rotation_stiffness, actuator[massless])
    full = plant(np.eye(len(K)), effort=0.1)
    condensed = plant(guyan_basis, effort=0.1 + compliance)

    expected = slq.design(condensed, order=2)
    design = slq.design(full, controller=expected.controller)
    assert design.optimal_cost == pytest.approx(expected.optimal_cost, rel=1e-5)
    assert design.cost == pytest.approx(expected.cost, rel=1e-5)
    assert_close(slq.modes(full, 20).frequencies, slq.modes(condensed, 20).frequencies, 1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("penalty", [1e20, 1e36])
def test_a_clamp_by_a_penalty_equals_one_by_elimination(penalty):
    def plant(K, M):
        unit_loads = np.eye(len(K))
        tip = unit_loads[-2]
        translation = unit_loads[::2].sum(axis=0)
        return slq.Plant(
            mass=M,
            stiffness=to_petsc(K),
            damping=0.4 * M,
            alpha=1e-4,
            actuators=[slq.Actuator(vector=unit_loads[-4])],
            noise=[slq.Disturbance(kind="base", vector=translation, filter="lowpass(50)")],
            sensors=[slq.Sensor(vector=tip, noise=1e-5)],
            goals=[slq.Goal(vector=tip)],
        )

    K, M = lumped_beam(4)
    springs = np.zeros(len(K))
    springs[:2] = penalty
    penalised = plant(K + np.diag(springs), M)
    eliminated = plant(clamp(K), clamp(M))

    shapes = slq.modes(penalised, 3).shapes
    expected_shapes = np.pad(slq.modes(eliminated, 3).shapes, ((0, 0), (2, 0)))
    assert_close(abs(shapes), abs(expected_shapes), 1e-7)
    assert_close(shapes @ M @ shapes.T, np.eye(3), 1e-9)

    expected = slq.design(eliminated, order=1)
    design = slq.design(penalised, controller=expected.controller)
    assert design.cost == pytest.approx(expected.cost, rel=1e-8)


WIRE = Wire()
UNSUPPORTED_STIFFNESS = WIRE.K - np.diag(WIRE.K.sum(axis=1))
DASHPOT_AT_THE_CENTRE = np.diag(np.eye(11)[5])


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
        ({"stiffness": UNSUPPORTED_STIFFNESS}, "rigid"),
        ({"stiffness": WIRE.K - 30 * WIRE.M}, "stiffness"),
        ({"damping": 0 * WIRE.D}, "damp"),
        ({"damping": DASHPOT_AT_THE_CENTRE}, "damp"),
        ({"noise": np.zeros(11)}, "noise: is zero"),
    ],
)
def test_bad_matrices_are_refused_with_their_key(changes, message):
    with pytest.raises(slq.InputError, match=message):
        slq.design(slq.Plant(**WIRE.plant_arguments(**changes)), order=1)
