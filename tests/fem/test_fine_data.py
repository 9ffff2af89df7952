"""What the mesh does not resolve enters by its true integrals, or gets a warning."""

from math import erf, pi, sqrt

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    CellType,
    create_interval,
    create_mesh,
    create_unit_cube,
    create_unit_square,
)

import slq_fenicsx as slq
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import check_problem
from support import WORLD, assert_close, unit_mesh

# A point that is no node of any mesh here.
CENTRE = np.array([0.54, 0.43, 0.62])
# A bell is exp(−r²/WIDTH²), and a box has the sides 2·WIDTH.
WIDTH = 0.004


def distorted_quadrilaterals():
    mesh = create_unit_square(WORLD, 4, 4, CellType.quadrilateral)
    x = mesh.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1])
    return mesh


MESHES = {
    # On three ranks, one has no cell of this mesh.
    "line": lambda: unit_mesh(1, 2),
    "triangles": lambda: unit_mesh(2, 4),
    "quadrilaterals": distorted_quadrilaterals,
    "tetrahedra": lambda: create_unit_cube(WORLD, 2, 2, 2),
    "hexahedra": lambda: create_unit_cube(WORLD, 2, 2, 2, CellType.hexahedron),
}


def problem_on(mesh, **data):
    return slq.Problem(mesh, **{"final_time": 1.0, "steps": 2, "alpha": 1.0} | data)


def discretise(mesh, projection="auto", **data):
    return Discretisation(check_problem(problem_on(mesh, **data)), {}, projection, 1e-8)


def moments(assembly, loads):
    """Return ∫f and ∫xf for each load ∫fφ on a free mesh, as 1 and x are in the space."""
    space = assembly.space
    x = space.restrict_to_unknowns(space.coordinates[:, 0])
    return space.sum_over_ranks(loads @ np.column_stack([np.ones_like(x), x]))


def moments_of_fields(discrete, fields):
    return moments(discrete, discrete.operators.l2_mass(fields))


def bell(mesh, form, centre=CENTRE):
    """Return a narrow bell of integral 1."""
    dimension = mesh.geometry.dim
    centre = centre[:dimension]
    height = (WIDTH * sqrt(pi)) ** -dimension
    if form == "formula":
        squares = "+".join(f"({x}-{c})^2" for x, c in zip("xyz", centre, strict=False))
        return f"{height}*exp(-({squares})/{WIDTH**2})"
    if form == "callable":
        return lambda x: height * np.exp(-((x[:dimension].T - centre) ** 2).sum(axis=1) / WIDTH**2)
    offset = ufl.SpatialCoordinate(mesh) - ufl.as_vector(centre)
    return fem.Constant(mesh, height) * ufl.exp(-ufl.dot(offset, offset) / WIDTH**2)


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["formula", "callable", "UFL"])
@pytest.mark.parametrize("cells", MESHES)
def test_a_narrow_bell_has_its_true_integrals(cells, form):
    mesh = MESHES[cells]()
    discrete = discretise(mesh, fixed="none", velocity=bell(mesh, form))
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen == pytest.approx([1, CENTRE[0]], rel=2e-4)
    assert discrete.operators.resolution.finer_than_mesh == {"initial.velocity": []}


@pytest.mark.parallel
@pytest.mark.parametrize("cells", MESHES)
def test_a_box_inside_a_cell_is_found_beside_a_smooth_part(cells):
    """Only distorted quadrilaterals cannot be cut along the sides of the box."""
    tolerance = 2e-3 if cells == "quadrilaterals" else 1e-7
    mesh = MESHES[cells]()
    dimension = mesh.geometry.dim
    sides = [f"abs({x}-{c}) < {WIDTH}" for x, c in zip("xyz", CENTRE[:dimension], strict=False)]
    box = f"({' and '.join(sides)})/{(2 * WIDTH) ** dimension}"
    discrete = discretise(mesh, fixed="none", source=f"0.2*x + {box}")
    (seen,) = moments_of_fields(discrete, discrete.system.data.source[:1])
    assert seen == pytest.approx([1.1, CENTRE[0] + 0.2 / 3], rel=tolerance)


@pytest.mark.parametrize("cells", ["tetrahedra", "hexahedra"])
def test_a_thin_layer_that_moves_is_exact(cells):
    discrete = discretise(MESHES[cells](), fixed="none", target="500*(0.2 < x-t/2 < 0.202)")
    seen = moments_of_fields(discrete, discrete.system.data.target[:])
    assert_close(seen, [[1, 0.201], [1, 0.451], [1, 0.701]], 1e-7)


def test_a_ball_inside_a_cell_has_its_volume():
    ball = "(x-0.54)^2 + (y-0.43)^2 + (z-0.62)^2 < 1e-4"
    discrete = discretise(MESHES["tetrahedra"](), fixed="none", velocity=ball)
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen == pytest.approx(4e-6 / 3 * pi * np.array([1, 0.54]), rel=2e-3)


@pytest.mark.parallel
def test_a_callable_on_a_large_mesh_is_screened_for_waves_with_the_period_of_the_cells():
    def target(t, x):
        return np.cos(2 * pi * 3000 * x[0]) * (t > 0.99)

    discrete = discretise(unit_mesh(1, 3000), fixed="none", steps=64, target=target)
    assert np.abs(discrete.system.data.target[-1]).max(initial=0.0) < 1e-5


def test_a_callable_box_is_followed_into_the_neighbouring_cells():
    def strip(x):
        return (np.abs(x[0] - 0.3 * x[1] - 0.37) < 0.002) / 0.004

    discrete = discretise(unit_mesh(2, 4), fixed="none", velocity=strip)
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen == pytest.approx([1, 0.52], rel=2e-3)


def test_a_function_may_be_a_factor_of_a_narrow_ufl_expression():
    mesh = unit_mesh(2, 4)
    f = fem.Function(fem.functionspace(mesh, ("P", 2)))
    f.interpolate(lambda x: x[0] * x[1])
    discrete = discretise(mesh, fixed="none", velocity=(f + f.dx(0)) * bell(mesh, "UFL"))
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen[0] == pytest.approx((1 + CENTRE[0]) * CENTRE[1], rel=2e-4)


def hats(points, cells):
    """Return the values of the inner hat functions of the unit interval, shape (points, hats)."""
    return np.clip(1 - np.abs(cells * np.reshape(points, (-1, 1)) - np.arange(1, cells)), 0, None)


def loads_on_a_string(discrete, fields):
    """Return the loads of some fields on a serial mesh, ordered from left to right."""
    space = discrete.space
    order = np.argsort(space.restrict_to_unknowns(space.coordinates[:, 0]))
    return discrete.operators.l2_mass(fields)[:, order]


@pytest.mark.parametrize("length", [1e-6, 1.0, 1e3])
def test_fine_sines_get_their_true_loads_and_resolved_ones_their_nodal_values(length):
    mesh = create_interval(MPI.COMM_SELF, 8, [0, length])
    discrete = discretise(mesh, sigma=f"sin(i*pi*x/{length})", noise_count=60)
    sigma = discrete.system.data.noise.sigma(0)
    angles = np.arange(1, 61)[:, None] * pi / 8
    nodal = np.sin(angles * np.arange(1, 8))
    true_loads = nodal * np.sinc(angles / (2 * pi)) ** 2 / 8
    assert np.abs(loads_on_a_string(discrete, sigma)[10:] / length - true_loads[10:]).max() < 1e-7
    x = discrete.space.restrict_to_unknowns(discrete.space.coordinates[:, 0]) / length
    assert_close(sigma[:9], np.sin(8 * angles[:9] * x), 1e-10)


def test_white_noise_as_sines_has_the_variance_of_walsh():
    """In the middle of a string, it is t²/4 until the waves come back from the ends."""
    noise = {"sigma": "sqrt(2)*sin(i*pi*x)", "noise_count": 150}
    problem = problem_on(unit_mesh(1, 32), final_time=0.4, steps=40, alpha=1e12, **noise)
    deviation = slq.solve(problem).probe_statistics([[0.5]]).displacement_std[-1, 0]
    assert deviation**2 == pytest.approx(0.04, rel=0.04)


@pytest.mark.parametrize("fine_part", ["0.1*sin(63*pi*x)", "2*exp(-(x-0.5)^2/1e-7)"])
def test_a_fine_part_is_not_aliased_beside_a_larger_smooth_one(fine_part):
    velocity = f"sin(pi*x) + {fine_part}"
    automatic = discretise(unit_mesh(1, 32), velocity=velocity)
    in_l2 = discretise(unit_mesh(1, 32), "l2", velocity=velocity)
    np.testing.assert_array_equal(automatic.system.data.initial[1], in_l2.system.data.initial[1])


def test_a_coarsely_resolved_sine_keeps_its_ritz_projection_on_long_cells():
    mesh = create_unit_square(WORLD, 64, 4)
    discrete = discretise(mesh, "ritz", velocity="sin(pi*x)*sin(3*pi*y)")
    assert discrete.operators.resolution.finer_than_mesh == {}


@pytest.mark.slow
def test_a_narrow_bell_on_curved_cells_of_a_surface_has_its_true_integral():
    """The one quadratic triangle is a part of the cylinder z = x²."""
    x = np.array([[0, 0], [1, 0], [0, 1], [0.5, 0.5], [0, 0.5], [0.5, 0]])
    element = basix.ufl.element("P", "triangle", 2, shape=(3,))
    nodes = np.column_stack([x, x[:, 0] ** 2])
    mesh = create_mesh(MPI.COMM_SELF, np.arange(6)[None], element, nodes)
    velocity = bell(mesh, "formula", centre=np.array([0.3, 0.2, 0.09]))
    discrete = discretise(mesh, fixed="none", degree=2, velocity=velocity)
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen == pytest.approx(np.array([1, 0.3]) / (WIDTH * sqrt(pi)), rel=2e-4)


@pytest.mark.parametrize("form", ["formula", "callable"])
def test_a_narrow_bell_that_moves_or_is_random_acts_as_a_point(form):
    def profile(offset):
        return np.exp(-(offset**2) / 1e-6) / sqrt(1e-6 * pi)

    if form == "formula":
        moving = "exp(-(x-0.3-0.4*t)^2/1e-6)/sqrt(1e-6*pi)"
        data = {"target": moving, "source": moving, "sigma": moving.replace("*t", "*tanh(W1)/2")}
    else:
        data = dict.fromkeys(("target", "source"), lambda t, x: profile(x[0] - 0.3 - 0.4 * t))
        data["sigma"] = lambda t, x, W: profile(x[0] - 0.3 - 0.2 * np.tanh(W[0]))
    discrete = discretise(unit_mesh(1, 8, MPI.COMM_SELF), **data)
    projected = discrete.system.data
    impulses = projected.noise.impulses(np.array([[0.7], [1.0]]))[:] / [[0.7], [1.0]]
    for fields, centres in [
        (projected.target[1:], [0.5, 0.7]),
        (projected.source[:], [0.4, 0.6]),
        (impulses, [0.3, 0.3 + 0.2 * np.tanh(0.7)]),
    ]:
        # On a vertex, the bell feels the kink of the hat.
        assert_close(loads_on_a_string(discrete, fields), hats(centres, 8), 5e-3)


def test_a_callable_box_of_a_thousandth_of_a_string_is_found_beside_a_smooth_part():
    for centre in np.random.default_rng(0).uniform(0.1, 0.9, 2):

        def target(t, x, centre=centre):
            return 1 + 1000 * (np.abs(x[0] - centre) < 0.0005) * (t == 1)

        discrete = discretise(unit_mesh(1, 8), fixed="none", steps=64, target=target)
        (seen,) = moments_of_fields(discrete, discrete.system.data.target[-1:])
        assert seen == pytest.approx([2, 0.5 + centre], rel=1e-4)


def test_the_noise_of_an_infinite_horizon_has_its_true_load():
    mesh = unit_mesh(1, 4)
    sigma = "exp(-(x-0.54-t)^2/1e-6)/sqrt(1e-6*pi)"
    assembly = Assembly(check_problem(problem_on(mesh, fixed="none", sigma=sigma)), {})
    (seen,) = moments(assembly, assembly.plant_with_steady_noise("auto").noise)
    assert seen == pytest.approx([1, 0.54], rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["formula", "callable", "UFL"])
@pytest.mark.parametrize("cells", ["triangles", "quadrilaterals"])
def test_the_shapes_of_devices_have_their_true_integrals(cells, form):
    mesh = MESHES[cells]()
    shape = bell(mesh, form)
    # The edge of the footprint cuts off a part of the bell.
    in_footprint = {"point": [CENTRE[0], CENTRE[1] + 0.1 - WIDTH], "size": 0.2}
    on_edge = bell(mesh, form, centre=np.array([CENTRE[0], 0.0]))
    actuators = [
        slq.Actuator(region="x > 0.25", shape=shape),
        slq.Actuator(**in_footprint, shape=shape),
    ]
    disturbances = [slq.Disturbance(boundary="y < 1e-9", shape=on_edge)]
    problem = problem_on(mesh, fixed="none", actuators=actuators, disturbances=disturbances)
    assembly = Assembly(check_problem(problem), {})
    loads = np.vstack([assembly.actuator_loads.block, assembly.disturbance_loads.block])
    integrals = [1, (1 + erf(1)) / 2, 1 / (WIDTH * sqrt(pi))]
    assert moments(assembly, loads) == pytest.approx(np.outer(integrals, [1, CENTRE[0]]), rel=1e-3)
    assert len(assembly.operators.resolution.finer_than_mesh) == 3


@pytest.mark.parametrize("cells", ["line", "tetrahedra", "hexahedra"])
def test_a_narrow_shape_on_the_boundary_has_its_true_integral(cells):
    mesh = MESHES[cells]()
    shape = bell(mesh, "formula", centre=np.array([1.0, 0.43, 0.62]))
    problem = problem_on(
        mesh, fixed="none", actuators=[slq.Actuator(boundary="x > 0.999", shape=shape)]
    )
    loads = Assembly(check_problem(problem), {}).actuator_loads
    assert loads.shape_integrals[0] == pytest.approx(1 / (WIDTH * sqrt(pi)), rel=1e-3)


def test_a_narrow_moment_on_a_beam_acts_as_a_small_patch():
    beam = slq.Beam(young=1, density=1, area=1e6, inertia=1)
    narrow = {"point": 0.5, "size": 0.4, "shape": "exp(-(x-0.54)^2/1e-8)/sqrt(1e-8*pi)"}
    small = {"point": 0.54, "size": 1e-4, "shape": 1e4}
    actuators = [slq.Actuator(kind="piezo", **place) for place in (narrow, small)]
    problem = problem_on(unit_mesh(1, 4), structure=beam, actuators=actuators)
    loads = Assembly(check_problem(problem), {}).actuator_loads.block
    assert_close(loads[0], loads[1], 1e-4)


def test_a_disturbance_without_a_shape_is_called_a_disturbance():
    disturbance = slq.Disturbance(region="x < 0.5", shape="x > 0.7")
    with pytest.raises(slq.InputError, match="is zero wherever the disturbance is"):
        discretise(unit_mesh(1, 4), disturbances=[disturbance])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("projection", "velocity", "warning"),
    [
        ("ritz", "sin(15*pi*x)", "finer than the mesh, so its Ritz projection is wrong"),
        ("auto", "x == 0.3", "zero wherever it was sampled"),
        ("auto", "exp(-(x-30)^2)", "zero wherever it was sampled"),
        ("auto", lambda x: np.abs(x[0] - 0.3) < 1e-9, "zero wherever it was sampled"),
        ("auto", "1/abs(x-0.3)", "too fine or too singular"),
        pytest.param("auto", "sin(1e10*x^2)", "too fine or too singular", marks=pytest.mark.slow),
    ],
)
def test_data_whose_integrals_are_not_assured_get_a_warning(projection, velocity, warning):
    with pytest.warns(slq.SlqWarning, match=f"initial.velocity: .*{warning}"):
        discretise(unit_mesh(1, 8), projection, velocity=velocity)


def test_data_that_are_zero_by_their_form_or_only_at_times_get_no_warning():
    mesh = unit_mesh(1, 8)
    discrete = discretise(
        mesh,
        displacement=fem.Function(fem.functionspace(mesh, ("P", 1))),
        velocity=lambda x: 0,
        target="sin(pi*x)*exp(-100*(x-0.5-2*t)^2/4)",
        source="abs(x-0.3) <= t-0.25",
        sigma="(i == 1)*sin(pi*x)",
        noise_count=2,
    )
    assert discrete.operators.resolution.finer_than_mesh == {}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "coefficient"),
    [
        ("density", "1 + 100*exp(-(x-0.52)^2/1e-6)"),
        ("density", lambda x: 1 + 100 * (np.abs(x[0] - 0.52) < 0.001)),
        ("speed", "where(abs(x-0.52) < 0.001, 0.01, 1)"),
        ("speed", "1 + 0.5*sin(400*x)"),
        ("damping", "1000*(abs(x-0.52) < 0.001)"),
    ],
)
def test_a_coefficient_with_a_narrow_feature_gets_a_warning(name, coefficient):
    with pytest.warns(slq.SlqWarning, match=f"medium.{name}: varies too quickly"):
        discretise(unit_mesh(1, 8), **{name: coefficient})


def test_a_notch_inside_a_cell_of_a_beam_gets_a_warning():
    beam = slq.Beam(young=1, density=1, area=1e6, inertia="where(abs(x-0.52) < 0.001, 0.01, 1)")
    with pytest.warns(slq.SlqWarning, match="beam.inertia: varies too quickly"):
        discretise(unit_mesh(1, 8), structure=beam)


@pytest.mark.parallel
@pytest.mark.parametrize(("dimension", "cells"), [(1, 32), (2, 16)])
@pytest.mark.parametrize("width_in_cells", [0.15, 0.3, 0.5])
@pytest.mark.parametrize("offset_in_cells", [0.0, 0.5])
def test_a_bell_a_little_narrower_than_a_cell_keeps_its_integral(
    dimension, cells, width_in_cells, offset_in_cells
):
    """Its two projections look alike, although that of Ritz has up to 2.75 times the integral."""
    width = width_in_cells / cells
    squares = "+".join(f"({x}-{0.5 + offset_in_cells / cells})^2" for x in "xy"[:dimension])
    discrete = discretise(unit_mesh(dimension, cells), velocity=f"exp(-({squares})/{width**2})")
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen[0] == pytest.approx((width * sqrt(pi)) ** dimension, rel=1e-3)


@pytest.mark.parametrize("velocity", ["exp(-(x-0.5)^2*32^2)", "sin(31*pi*x)", "sin(38*pi*x)"])
def test_data_that_are_barely_resolved_keep_their_ritz_projection(velocity):
    discrete = discretise(unit_mesh(1, 32), "ritz", velocity=velocity)
    assert discrete.operators.resolution.finer_than_mesh == {}


@pytest.mark.parametrize(
    ("square", "determinant"),
    [
        ("x*x + y*y - 1.08*x - 0.86*y + 0.4765", 1.0),
        ("x^2 + x*y + y^2 - 1.51*x - 1.4*y + 0.7087", 0.75),
    ],
)
def test_a_bell_whose_square_is_multiplied_out_needs_no_warning(square, determinant):
    discrete = discretise(unit_mesh(2, 4), fixed="none", velocity=f"exp(-({square})/1e-5)")
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen == pytest.approx(1e-5 * pi / sqrt(determinant) * np.array([1, 0.54]), rel=2e-4)


@pytest.mark.parametrize(
    "pulse", ["exp(-(t-0.33)^2/1e-5)", "exp(-(t-0.325)^2/1e-5)", "(t < 0.001)", "cos(40*pi*t)"]
)
def test_a_source_that_the_steps_do_not_resolve_gets_a_warning(pulse):
    with pytest.warns(slq.SlqWarning, match="forcing.source: varies too quickly in time"):
        discretise(unit_mesh(1, 4), steps=20, source=f"{pulse}*sin(pi*x)")


@pytest.mark.parametrize("pulse", ["exp(-(t-0.33)^2/3e-3)", "(t < 0.33)", "sin(10*pi*t)"])
def test_a_source_that_the_steps_resolve_gets_no_warning(pulse):
    discrete = discretise(unit_mesh(1, 4), steps=20, source=f"{pulse}*sin(pi*x)")
    assert len(discrete.system.data.source.shapes) == 1


def test_a_function_of_high_degree_has_its_true_integral_as_a_shape_and_may_be_zero_as_data():
    mesh = unit_mesh(1, 4)
    space = fem.functionspace(mesh, ("P", 8))
    shape = fem.Function(space)
    shape.interpolate(lambda x: (8 * (x[0] % 0.25) - 1) ** 8)
    actuators = [slq.Actuator(region="x > -1", shape=shape)]
    discrete = discretise(mesh, fixed="none", actuators=actuators, velocity=fem.Function(space))
    assert discrete.actuator_loads.shape_integrals[0] == pytest.approx(1 / 9, rel=1e-4)


def test_the_refusal_of_a_shape_whose_loads_cancel_names_that_cause():
    actuator = slq.Actuator(region="x > -1", shape="sin(16*pi*x)")
    with pytest.raises(slq.InputError, match="its loads cancel"):
        discretise(unit_mesh(1, 8), actuators=[actuator])


def test_a_singularity_on_a_node_is_refused_and_beside_it_is_integrated():
    with pytest.raises(slq.InputError, match=r"initial\.velocity: is infinite"):
        discretise(unit_mesh(1, 4), fixed="none", velocity="x^-0.3")
    discrete = discretise(unit_mesh(1, 4), fixed="none", velocity="(x + 1e-12)^-0.3")
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen == pytest.approx([1 / 0.7, 1 / 1.7], rel=1e-4)


@pytest.mark.parametrize(("dimension", "cells", "width"), [(2, 40, 1e-3), (3, 4, 1e-2)])
def test_a_callable_bell_is_found_beside_a_smooth_part(dimension, cells, width):
    def velocity(x):
        squares = ((x[:dimension].T - CENTRE[:dimension]) ** 2).sum(axis=1)
        return x[0] ** 2 + np.exp(-squares / width**2) / (width * sqrt(pi)) ** dimension

    mesh = unit_mesh(2, cells) if dimension == 2 else create_unit_cube(WORLD, cells, cells, cells)
    discrete = discretise(mesh, fixed="none", velocity=velocity)
    (seen,) = moments_of_fields(discrete, discrete.system.data.initial[1:])
    assert seen[0] == pytest.approx(4 / 3, rel=1e-3)
