"""Damping, absorbing boundaries, sources and the energy cost, against physics and closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    CellType,
    GhostMode,
    create_interval,
    create_unit_square,
    locate_entities,
    meshtags,
)

import slq_fenicsx as slq
from support import (
    WORLD,
    assert_close,
    call_slq,
    overrides,
    read_summary,
    small_problem,
    unit_mesh,
    write_case,
)


def free_motion(problem):
    """Return a path without control: the gradient method starts from U = 0."""
    return slq.solve(problem, method="gradient", iterations=0, kappa=1).path()


def integrals(form, functions, histories):
    """Assemble a scalar form at each step, with each function set to its history's row."""
    compiled = fem.form(form)
    values = []
    for rows in zip(*histories, strict=True):
        for function, row in zip(functions, rows, strict=True):
            function.x.array[:] = row
        values.append(WORLD.allreduce(fem.assemble_scalar(compiled)))
    return np.array(values)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron"])
def test_the_energy_changes_by_the_work_of_the_source_minus_the_dissipation(shape):
    if shape == "tetrahedron":
        mesh = unit_mesh(3, 3)
    else:
        mesh = create_unit_square(WORLD, 5, 4, CellType[shape])
    steps = 8
    viscosity = 0.02
    x = ufl.SpatialCoordinate(mesh)
    speed = 1 + x[0] * x[1]
    damping = 3 * x[0]
    source = x[1] ** 2
    data = {"speed": speed, "damping": damping, "viscosity": viscosity, "source": source}
    path = free_motion(small_problem(mesh, sigma=0, steps=steps, absorbing="all", **data))
    X = fem.Function(path.velocity.space)
    V = fem.Function(path.velocity.space)
    energy = (V**2 + speed**2 * ufl.grad(X) ** 2) / 2 * ufl.dx
    power = (source * V - damping * V**2 - viscosity * speed**2 * ufl.grad(V) ** 2) * ufl.dx
    power -= speed * V**2 * ufl.ds
    energies = integrals(energy, (X, V), (path.displacement.values, path.velocity.values))
    midpoint_velocities = (path.velocity.values[1:] + path.velocity.values[:-1]) / 2
    work = integrals(power, [V], [midpoint_velocities]) / steps
    assert_close(np.diff(energies), work, 1e-10)
    assert energies[-1] < energies[0] / 2


@pytest.mark.parallel
@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
def test_a_pulse_leaves_through_an_absorbing_end(ghosts):
    mesh = create_interval(WORLD, 400, [0, 1], ghost_mode=ghosts)
    pulse = "exp(-200*(x-0.5)^2)"
    data = {"displacement": pulse, "velocity": f"2*400*(x-0.5)*{pulse}", "speed": 2}

    def final_amplitude(**boundary):
        problem = slq.Problem(mesh, final_time=0.5, steps=400, alpha=1, **data, **boundary)
        final_displacement = free_motion(problem).displacement.values[-1]
        return max(WORLD.allgather(np.abs(final_displacement).max()))

    assert final_amplitude(absorbing="x > 0.5") < 1e-3
    assert final_amplitude() > 0.99


def manufactured_solution_errors(cells, beta):
    """Return the largest errors of displacement and control at the centre of the unit square.

    The exact optimum is X = eᵗS and u = (t − 2)²S/α, with S = sin πx sin πy and T = 2.
    """
    S = "sin(pi*x)*sin(pi*y)"
    alpha = 0.1
    data = {
        "displacement": S,
        "velocity": S,
        "source": f"((1+2*pi^2)*exp(t) - (t-2)^2/{alpha})*{S}",
        "target": f"(exp(t) + 2 + 2*pi^2*(t-2)^2)*{S}",
    }
    problem = slq.Problem(
        unit_mesh(2, cells), final_time=2, steps=2 * cells, alpha=alpha, beta=beta, **data
    )
    solution = slq.solve(problem, tolerance=1e-8)
    samples = solution.sample(1, probes=[[0.5, 0.5]])
    t = solution.times
    midpoints = (t[1:] + t[:-1]) / 2
    exact_control = (midpoints - 2) ** 2 / alpha
    displacement_error = np.abs(samples.displacement[0, :, 0] - np.exp(t)).max()
    control_error = np.abs(samples.control[0, :, 0] - exact_control).max()
    return displacement_error, control_error


@pytest.mark.slow
@pytest.mark.parametrize(("trapezoidal", "order"), [(True, 2), (False, 1)])
def test_a_manufactured_solution_converges(trapezoidal, order):
    """The cost's sum is of first order, unless β = τ/2 makes it the trapezoidal rule."""
    errors = []
    for cells in (16, 32, 64):
        tau = 1 / cells
        beta = tau / 2 if trapezoidal else 0.0
        errors.append(manufactured_solution_errors(cells, beta))
    observed_orders = np.log2(np.divide(errors[:-1], errors[1:]))
    assert (observed_orders > 0.95 * order).all()


def tagged_square():
    """Return a square with tags for its left half (1), middle line (2) and right edge (3)."""
    mesh = unit_mesh(2, 4)
    left = locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    middle = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.5))
    right = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 1))
    return mesh, [
        meshtags(mesh, 2, left, 1),
        meshtags(mesh, 1, middle, 2),
        meshtags(mesh, 1, right, 3),
    ]


@pytest.mark.parallel
def test_tags_and_conditions_that_select_the_same_places_give_the_same_cost():
    mesh, tags = tagged_square()
    by_tags = small_problem(mesh, tags=tags, damping={1: 2.0}, absorbing=[3], control_boundary=3)
    edge = "x > 0.999"
    by_conditions = small_problem(
        mesh, damping="2*(x < 0.5)", absorbing=edge, control_boundary=edge, fixed="x < 0.999"
    )
    tag_solution = slq.solve(by_tags)
    condition_solution = slq.solve(by_conditions)
    assert tag_solution.dofs == condition_solution.dofs == 12
    assert tag_solution.expected_cost == pytest.approx(condition_solution.expected_cost, rel=1e-12)


@pytest.mark.parallel
def test_an_absorbing_edge_uses_the_speed_of_its_own_cells():
    def cost(speed):
        return slq.solve(
            small_problem(unit_mesh(2, 4), speed=speed, absorbing="x > 0.999")
        ).expected_cost

    assert cost("where(x < 1, 2, 50)") == pytest.approx(cost(2), rel=1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"damping": -1}, "medium.damping: must be 0 or more"),
        ({"damping": "0.9 - x"}, "medium.damping: must be 0 or more everywhere, but falls to"),
        ({"damping": {1: -2}}, "medium.damping.1: must be 0 or more"),
        ({"viscosity": -1}, "medium.viscosity: must be 0 or more"),
        ({"energy": -1}, "cost.energy: must be 0 or more"),
        ({"source": "W1"}, "forcing.source"),
        ({"source": "1/(t-0.1)"}, "forcing.source: is infinite at t = 0.1"),
        (
            {"absorbing": "x > 0.9", "fixed": "x > 0.5"},
            r"boundary.fixed, boundary.absorbing: 4 facet",
        ),
        ({"control_boundary": 3, "fixed": [3]}, "boundary.fixed, control.boundary: 4 facet"),
        ({"absorbing": "x > 2"}, "boundary.absorbing: selects no boundary facet"),
        ({"control_boundary": "x > 2"}, "control.boundary: selects no boundary facet"),
        ({"absorbing": [2]}, "boundary.absorbing: 4 of the facets lie inside"),
        ({"control_boundary": "x > 0.9 and y < 0.25"}, "control.boundary: every vertex"),
        ({"control_boundary": 3, "control_region": 1}, "control.boundary: replaces control.region"),
    ],
)
def test_the_error_for_an_invalid_term_names_its_key_and_cause(data, message):
    mesh, tags = tagged_square()
    with pytest.raises(slq.InputError, match=message):
        slq.solve(small_problem(mesh, tags=tags, **data))


@pytest.mark.parametrize(
    ("settings", "route"),
    [
        (
            ["medium.damping=1", "medium.viscosity=0.1", "forcing.source=x*t", "cost.energy=1"],
            "each mode",
        ),
        (["medium.damping=x"], "coupled"),
        (["boundary.absorbing=x>0.5", "noise.gamma=1"], "coupled"),
    ],
)
def test_only_terms_that_are_uniform_in_space_leave_the_modes_decoupled(tmp_path, settings, route):
    output = tmp_path / "out"
    status = call_slq("solve", write_case(tmp_path), "-o", output, *overrides(*settings))
    assert status == 0
    assert route in read_summary(output)["method_reason"]
