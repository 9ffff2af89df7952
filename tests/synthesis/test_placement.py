"""`slq.place` against exhaustive search."""

from dataclasses import replace
from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.linalg import solve_continuous_are

import slq_fenicsx as slq
from support import WORLD, assert_close, unit_mesh
from wire import Wire

MEDIUM = {"alpha": 0.02, "damping": 0.2, "viscosity": 0.004}


def with_first_movable(devices):
    """Return the devices, of which the first may now be placed anywhere."""
    first, *others = devices
    return [replace(first, within="all"), *others]


@pytest.mark.slow
@pytest.mark.parallel
def test_a_wire_against_every_pair_of_places():
    wire = Wire(1, cells=6)
    problem = wire.problem()
    problem = replace(
        problem,
        actuators=with_first_movable(problem.actuators),
        sensors=with_first_movable(problem.sensors),
    )
    placement = slq.place(problem)
    initial_cost = wire.lqg_cost()

    def lqg_cost(actuator_x, sensor_x):
        wire.actuator_points[0] = actuator_x
        wire.sensor_points[0] = sensor_x
        return wire.lqg_cost()

    lattice = np.arange(1, 18) / 18
    best_on_lattice = min(lqg_cost(*pair) for pair in product(lattice, repeat=2))
    assert placement.given_cost == pytest.approx(initial_cost, rel=1e-8)
    assert placement.optimal_cost <= best_on_lattice * (1 + 1e-3) < 0.9 * initial_cost

    placed = placement.problem
    actuator_x = placed.actuators[0].point[0]
    sensor_x = placed.sensors[0].point[0]
    assert placement.optimal_cost == pytest.approx(lqg_cost(actuator_x, sensor_x), rel=1e-8)
    assert placed.actuators[1].point == wire.actuator_points[1]

    actuator_map = placement.maps[0]
    checked = slice(1, -1, 20)
    expected = [lqg_cost(x, sensor_x) for x in actuator_map.points[checked, 0]]
    assert_close(actuator_map.costs[checked], expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_membrane_without_sensors_against_a_lattice():
    actuator = slq.Actuator(point=[0.5, 0.5], within="all")
    problem = slq.Problem(unit_mesh(2, 6), sigma="exp(3*x)*y", actuators=[actuator], **MEDIUM)
    placement = slq.place(problem)

    space = fem.functionspace(unit_mesh(2, 6, MPI.COMM_SELF), ("P", 1))
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(space.mesh)
    nodes = space.tabulate_dof_coordinates()[:, :2]
    free = np.flatnonzero((np.abs(nodes - 0.5) < 0.49).all(axis=1))

    def assemble(integrand):
        return fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_dense()[np.ix_(free, free)]

    M = assemble(u * v)
    K = assemble(ufl.dot(ufl.grad(u), ufl.grad(v)))
    D = MEDIUM["damping"] * M + MEDIUM["viscosity"] * K
    noise_load = fem.assemble_vector(fem.form(ufl.exp(3 * x[0]) * x[1] * v * ufl.dx)).array[free]
    mass_inverse = np.linalg.inv(M)
    zero = np.zeros_like(M)
    A = np.block([[zero, np.eye(len(M))], [-mass_inverse @ K, -mass_inverse @ D]])
    Q = np.block([[M, zero], [zero, zero]])
    load_to_state = np.vstack([zero, mass_inverse])
    F = load_to_state @ noise_load

    def lqr_cost(point):
        """Return ½ FᵀPF, the cost of optimal state feedback through a force at this point."""
        dx, dy = (point - nodes[free]).T
        # The hat functions of squares that are cut along their rising diagonals.
        hat_values = np.maximum(1 - 6 * np.abs([dx, dy, dx - dy]).max(axis=0), 0)
        B = load_to_state @ hat_values[:, None]
        return F @ solve_continuous_are(A, B, Q, MEDIUM["alpha"]) @ F / 2

    placed_point = placement.problem.actuators[0].point
    best_on_lattice = min(lqr_cost(point) for point in product(np.arange(2, 11) / 12, repeat=2))
    assert placement.optimal_cost == pytest.approx(lqr_cost(placed_point), rel=1e-4)
    assert placement.optimal_cost <= 1.001 * best_on_lattice
    assert placement.optimal_cost < 0.95 * placement.given_cost


def holed_square():
    """Return a mesh of the unit square, with a square hole of side ¼ at its centre."""
    square = unit_mesh(2, 8)
    cells = np.arange(square.topology.index_map(2).size_local, dtype=np.int32)
    midpoints = meshes.compute_midpoints(square, 2, cells)[:, :2]
    is_outside_hole = np.abs(midpoints - 0.5).max(axis=1) > 1 / 8
    mesh, *_ = meshes.create_submesh(square, 2, cells[is_outside_hole])
    return mesh


@pytest.mark.slow
def test_footprints_keep_inside_and_apart_around_a_hole():
    """The rim of the hole is free, so that the best places are next to it."""
    patches = [slq.Actuator(point=[x, 0.15], size=[0.2, 0.2], within="x < 0.8") for x in (0.2, 0.6)]
    outer = "abs(x-0.5) > 0.49 or abs(y-0.5) > 0.49"
    problem = slq.Problem(holed_square(), sigma=1, fixed=outer, actuators=patches, **MEDIUM)
    placement = slq.place(problem)
    centres = np.array([actuator.point for actuator in placement.problem.actuators])
    from_centre_of_hole = np.abs(centres - 0.5).max(axis=1)
    # Half the hole and half a footprint add up to 0.225.
    assert (from_centre_of_hole > 0.225 - 1e-9).all()
    assert (from_centre_of_hole < 0.3).all()
    assert np.abs(centres[0] - centres[1]).max() > 0.2 - 1e-9
    # The cells that lie within x < 0.8 end at 0.75.
    assert centres[:, 0].max() < 0.65 + 1e-9
    assert placement.optimal_cost < placement.given_cost


@pytest.mark.slow
@pytest.mark.parallel
def test_placement_in_a_cube_is_independent_of_the_ranks_and_never_worse_than_the_start():
    def place_from(comm, point):
        actuators = [slq.Actuator(point=point, within="all")]
        return slq.place(slq.Problem(unit_mesh(3, 2, comm), sigma=1, actuators=actuators, **MEDIUM))

    parallel = place_from(WORLD, [0.3, 0.2, 0.4])
    serial = place_from(MPI.COMM_SELF, [0.3, 0.2, 0.4])
    assert parallel.optimal_cost == pytest.approx(serial.optimal_cost, rel=1e-6)
    # There is one unknown, at the centre.
    assert_close(parallel.problem.actuators[0].point, [0.5] * 3, 2e-3)
    best = place_from(WORLD, [0.5] * 3)
    assert best.optimal_cost == best.given_cost
    assert best.problem.actuators[0].point == [0.5] * 3


@pytest.mark.slow
@pytest.mark.parametrize("length", [1e-6, 1e3])
def test_a_beam_with_limits_and_sampling_has_the_lower_bound_of_design(length):
    beam = slq.Beam(young=7e10, density=2700, area=1e-3 * length**2, inertia=1e-8 * length**4)
    footprint = {"point": 0.6 * length, "size": 0.1 * length, "within": "all"}
    problem = slq.Problem(
        meshes.create_interval(WORLD, 3, [0, length]),
        structure=beam,
        clamped="x <= 0",
        damping=1 / length,
        viscosity=1e-5 * length,
        actuators=[slq.Actuator(kind="piezo", limit=2 * length**3, **footprint)],
        sensors=[slq.Sensor(quantity="curvature", noise=1e-5 / length**0.5, **footprint)],
        disturbances=[slq.Disturbance(point=length, shape=length**2.5)],
    )
    timing = {"sample_time": 2e-3 * length, "delay": 1}
    placement = slq.place(problem, **timing)
    design = slq.design(placement.problem, order=2, **timing)
    assert placement.optimal_cost == pytest.approx(design.optimal_cost, rel=1e-6)
    # The first mode bends most at the root.
    assert placement.problem.actuators[0].point[0] == pytest.approx(0.05 * length, rel=0.01)
    assert placement.optimal_cost < 0.7 * placement.given_cost


@pytest.mark.slow
@pytest.mark.parallel
def test_a_proof_mass_actuator_on_a_beam_against_every_place():
    """The LQG lower bound at each place comes from `slq.design`, which other tests verify."""
    beam = slq.Beam(young=1e8, density=100, area=1e-2, inertia=1e-8)
    zero = slq.StationaryController([], [], [], 0, 0, ["actuator 0"], ["sensor 0"], ["any"])

    def bridge(x):
        return slq.Problem(
            unit_mesh(1, 5),
            structure=beam,
            damping=0.2,
            viscosity=1e-3,
            alpha=1e-4,
            attachments=[
                slq.Attachment(
                    name="m",
                    kind="absorber",
                    point=x,
                    mass=0.03,
                    stiffness=2,
                    damping=0.1,
                    within="all",
                )
            ],
            actuators=[slq.Actuator(on="m", filter="lowpass(30, 1)")],
            sensors=[slq.Sensor(on="m", noise=1e-3)],
            disturbances=[slq.Disturbance(point=0.3, filter="lowpass(8)", rms=1)],
            goals=[slq.Goal(point=0.2, quantity="velocity"), slq.Goal(on="m", weight=10)],
        )

    placement = slq.place(bridge(0.9))
    absorber_map = placement.maps[0]
    checked = slice(4, -1, 8)
    points = absorber_map.points[checked, 0]
    costs = [slq.design(bridge(x), controller=zero, uncertainty=0).optimal_cost for x in points]
    assert_close(absorber_map.costs[checked], costs, 1e-6)
    assert placement.optimal_cost <= min(costs) < 0.8 * placement.given_cost
    best_point = points[np.argmin(costs)]
    assert placement.problem.attachments[0].point[0] == pytest.approx(best_point, abs=0.05)


def test_the_final_cost_includes_the_stiffness_of_a_moved_patch():
    patch = slq.Patch(thickness=3e-4, young=6e10, density=7700, d31=2e-10, width=0.02)
    problem = slq.Problem(
        meshes.create_interval(WORLD, 5, [0, 0.4]),
        structure=slq.Beam(young=7e10, density=2700, area=3e-5, inertia=3e-12),
        clamped="x <= 0",
        damping=1,
        viscosity=1e-4,
        alpha=1e-8,
        actuators=[slq.Actuator(kind="piezo", point=0.3, size=0.05, patch=patch, within="all")],
        sensors=[slq.Sensor(point=0.4, noise=1e-6)],
        disturbances=[slq.Disturbance(point=0.4, shape=1e-3)],
    )
    placement = slq.place(problem)
    assert placement.problem.actuators[0].point[0] == pytest.approx(0.025, rel=0.01)
    design = slq.design(placement.problem, order=1)
    assert placement.optimal_cost == pytest.approx(design.optimal_cost, rel=1e-8)
    assert np.nanmin(placement.maps[0].costs) == pytest.approx(placement.optimal_cost, rel=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("actuators", "message"),
    [
        ([{"point": 0.5}], "no device may move"),
        ([{"point": 0.5, "size": 0.5, "within": "x < 0.3"}], "within: has no room"),
        ([{"point": 0.5, "size": 0.6, "within": "all"}] * 2, "no room for all the footprints"),
        ([{"region": "x < 0.5", "within": "all"}], "within"),
    ],
)
def test_impossible_placements_are_refused(actuators, message):
    with pytest.raises(slq.InputError, match=message):
        slq.place(Wire().problem(actuators=[slq.Actuator(**arguments) for arguments in actuators]))
