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


def moving(problem, *which):
    """Frees the first device of each kind that is named."""
    freed = {k: getattr(problem, k) for k in which}
    return replace(problem, **{k: [replace(d[0], within="all"), *d[1:]] for k, d in freed.items()})


@pytest.mark.parallel
def test_a_wire_against_every_pair_of_places():
    wire = Wire(1, cells=6)
    placement = slq.place(moving(wire.problem(), "actuators", "sensors"))
    given = wire.bound()

    def bound(x, y):
        wire.pushed[0] = x
        wire.read[0] = y
        return wire.bound()

    best = min(bound(x, y) for x, y in product(np.arange(1, 18) / 18, repeat=2))
    new = placement.problem
    assert placement.given_cost == pytest.approx(given, rel=1e-8)
    assert placement.optimal_cost <= best * (1 + 1e-3) < 0.9 * given
    x = new.actuators[0].point[0]
    y = new.sensors[0].point[0]
    assert placement.optimal_cost == pytest.approx(bound(x, y), rel=1e-8)
    assert new.actuators[1].point == wire.pushed[1]
    points = placement.maps[0].points[1:-1:20, 0]
    costs = placement.maps[0].costs[1:-1:20]
    assert_close(costs, [bound(point, y) for point in points], 1e-8)


@pytest.mark.parallel
def test_a_membrane_without_sensors_against_a_lattice():
    actuator = slq.Actuator(point=[0.5, 0.5], within="all")
    data = {"sigma": "exp(3*x)*y", "actuators": [actuator], **MEDIUM}
    placement = slq.place(slq.Problem(unit_mesh(2, 6), **data))

    space = fem.functionspace(unit_mesh(2, 6, MPI.COMM_SELF), ("P", 1))
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(space.mesh)
    nodes = space.tabulate_dof_coordinates()[:, :2]
    free = np.flatnonzero((np.abs(nodes - 0.5) < 0.49).all(axis=1))
    M, K = (
        fem.assemble_matrix(fem.form(form * ufl.dx)).to_dense()[np.ix_(free, free)]
        for form in (u * v, ufl.dot(ufl.grad(u), ufl.grad(v)))
    )
    load = fem.assemble_vector(fem.form(ufl.exp(3 * x[0]) * x[1] * v * ufl.dx)).array[free]
    inverse = np.linalg.inv(M)
    zero = 0 * M
    A = np.block([[zero, inverse @ M], [-inverse @ K, -inverse @ (0.2 * M + 0.004 * K)]])
    Q = np.block([[M, zero], [zero, zero]])
    B = np.vstack([zero, inverse])

    def bound(point):
        dx, dy = (point - nodes[free]).T
        b = B @ np.maximum(1 - 6 * np.abs([dx, dy, dx - dy]).max(axis=0), 0)
        return load @ B.T @ solve_continuous_are(A, b[:, None], Q, 0.02) @ B @ load / 2

    assert placement.optimal_cost == pytest.approx(
        bound(placement.problem.actuators[0].point), 1e-4
    )
    assert placement.optimal_cost <= 1.001 * min(
        map(bound, product(np.arange(2, 11) / 12, repeat=2))
    )
    assert placement.optimal_cost < 0.95 * placement.given_cost


def holed_square():
    whole = unit_mesh(2, 8)
    cells = np.arange(whole.topology.index_map(2).size_local, dtype=np.int32)
    cells = cells[
        np.abs(meshes.compute_midpoints(whole, 2, cells)[:, :2] - 0.5).max(axis=1) > 1 / 8
    ]
    return meshes.create_submesh(whole, 2, cells)[0]


def test_footprints_keep_inside_and_apart_around_a_hole():
    """The rim of the hole is free, so that the best places are next to it."""
    patches = [slq.Actuator(point=[x, 0.15], size=[0.2, 0.2], within="x < 0.8") for x in (0.2, 0.6)]
    outer = "abs(x-0.5) > 0.49 or abs(y-0.5) > 0.49"
    problem = slq.Problem(holed_square(), sigma=1, fixed=outer, actuators=patches, **MEDIUM)
    placement = slq.place(problem)
    first, second = centres = np.array([a.point for a in placement.problem.actuators])
    from_hole = np.abs(centres - 0.5).max(axis=1)
    assert (from_hole > 0.225 - 1e-9).all() and (from_hole < 0.3).all()
    assert np.abs(first - second).max() > 0.2 - 1e-9 and centres[:, 0].max() < 0.65 + 1e-9
    assert placement.optimal_cost < placement.given_cost


@pytest.mark.parallel
def test_in_a_cube_it_is_repeatable_on_any_ranks_and_never_worse():
    def placed(comm, point):
        actuators = [slq.Actuator(point=point, within="all")]
        return slq.place(slq.Problem(unit_mesh(3, 2, comm), sigma=1, actuators=actuators, **MEDIUM))

    ours = placed(WORLD, [0.3, 0.2, 0.4])
    alone = placed(MPI.COMM_SELF, [0.3, 0.2, 0.4])
    assert ours.optimal_cost == pytest.approx(alone.optimal_cost, rel=1e-6)
    # There is one unknown, at the centre.
    assert_close(ours.problem.actuators[0].point, [0.5] * 3, 2e-3)
    best = placed(WORLD, [0.5] * 3)
    assert best.optimal_cost == best.given_cost and best.problem.actuators[0].point == [0.5] * 3


@pytest.mark.parametrize("length", [1e-6, 1e3])
def test_a_beam_with_limits_and_sampling_has_the_bound_of_design(length):
    beam = slq.Beam(young=7e10, density=2700, area=1e-3 * length**2, inertia=1e-8 * length**4)
    shift = {"point": 0.6 * length, "size": 0.1 * length, "within": "all"}
    problem = slq.Problem(
        meshes.create_interval(WORLD, 3, [0, length]),
        **{
            "structure": beam,
            "clamped": "x <= 0",
            "damping": 1 / length,
            "viscosity": 1e-5 * length,
        },
        actuators=[slq.Actuator(kind="piezo", limit=2 * length**3, **shift)],
        sensors=[slq.Sensor(quantity="curvature", noise=1e-5 / length**0.5, **shift)],
        disturbances=[slq.Disturbance(point=length, shape=length**2.5)],
    )
    timing = {"sample_time": 2e-3 * length, "delay": 1}
    placement = slq.place(problem, **timing)
    design = slq.design(placement.problem, order=2, **timing)
    assert placement.optimal_cost == pytest.approx(design.optimal_cost, rel=1e-6)
    # The first mode bends most at the root.
    assert placement.problem.actuators[0].point[0] == pytest.approx(0.05 * length, rel=0.01)
    assert placement.optimal_cost < 0.7 * placement.given_cost


@pytest.mark.parallel
def test_a_proof_mass_actuator_on_a_beam_against_every_place():
    """The bound at each place is that of `design`, which the whole plant has confirmed."""
    beam = slq.Beam(young=1e8, density=100, area=1e-2, inertia=1e-8)
    k = slq.StationaryController([], [], [], 0, 0, ["actuator 0"], ["sensor 0"], ["any"])

    def bridge(x):
        return slq.Problem(
            unit_mesh(1, 5),
            **{"structure": beam, "damping": 0.2, "viscosity": 1e-3, "alpha": 1e-4},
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
    points = placement.maps[0].points[4:-1:8, 0]
    mapped = placement.maps[0].costs[4:-1:8]
    costs = [slq.design(bridge(x), controller=k, uncertainty=0).optimal_cost for x in points]
    assert_close(mapped, costs, 1e-6)
    assert placement.optimal_cost <= min(costs) < 0.8 * placement.given_cost
    assert placement.problem.attachments[0].point[0] == pytest.approx(
        points[np.argmin(costs)], abs=0.05
    )


def test_a_moving_patch_is_confirmed_with_its_own_stiffness():
    patch = slq.Patch(thickness=3e-4, young=6e10, density=7700, d31=2e-10, width=0.02)
    problem = slq.Problem(
        meshes.create_interval(WORLD, 5, [0, 0.4]),
        structure=slq.Beam(young=7e10, density=2700, area=3e-5, inertia=3e-12),
        **{"clamped": "x <= 0", "damping": 1, "viscosity": 1e-4, "alpha": 1e-8},
        actuators=[slq.Actuator(kind="piezo", point=0.3, size=0.05, patch=patch, within="all")],
        sensors=[slq.Sensor(point=0.4, noise=1e-6)],
        disturbances=[slq.Disturbance(point=0.4, shape=1e-3)],
    )
    placement = slq.place(problem)
    assert placement.problem.actuators[0].point[0] == pytest.approx(0.025, rel=0.01)
    assert placement.optimal_cost == pytest.approx(
        slq.design(placement.problem, order=1).optimal_cost, rel=1e-8
    )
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
def test_refusals(actuators, message):
    with pytest.raises(slq.InputError, match=message):
        slq.place(Wire().problem(actuators=[slq.Actuator(**given) for given in actuators]))
