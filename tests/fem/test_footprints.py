"""Devices whose footprints do not follow the cells."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes

import slq_fenicsx as slq
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.problem import check_problem
from support import ROOT, WORLD, small_problem, unit_mesh

from .structures import PLATE

pytestmark = pytest.mark.parallel

CENTRE = np.array([0.41, 0.52, 0.33])
SIZE = np.array([0.37, 0.29, 0.5])


def distorted_mesh(cell_name, dimension):
    """Return a mesh of the unit box. Intervals and hexahedra, whose faces would warp, stay even."""
    cell_type = meshes.CellType[cell_name]
    if dimension == 1:
        return unit_mesh(1, 5)
    if dimension == 2:
        mesh = meshes.create_unit_square(WORLD, 3, 3, cell_type)
    else:
        mesh = meshes.create_unit_cube(WORLD, 3, 3, 3, cell_type)
    if cell_name != "hexahedron":
        x = mesh.geometry.x
        x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * x[:, 1]
    return mesh


@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize(
    ("cell_name", "dimension"),
    [("interval", 1), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3), ("hexahedron", 3)],
)
def test_a_footprint_integrates_polynomials_exactly(cell_name, dimension, scale):
    """Actuators of shape x applied to the field x, and a sensor of x², all give the mean of x²."""
    mesh = distorted_mesh(cell_name, dimension)
    mesh.geometry.x[:] *= scale
    centre = CENTRE[:dimension]
    size = SIZE[:dimension]
    footprint = {"point": scale * centre, "size": scale * size}
    shapes = [f"x/{scale}"]
    if scale > 1:
        shapes.append(ufl.SpatialCoordinate(mesh)[0] / scale)
    problem = slq.Problem(
        mesh,
        degree=2,
        fixed="none",
        actuators=[slq.Actuator(shape=shape, **footprint) for shape in shapes],
        sensors=[slq.Sensor(noise=1, **footprint)],
    )
    assembly = Assembly(check_problem(problem), {})

    space = assembly.space
    x = space.coordinates[space.free_nodes, 0] / scale
    mean_square = centre[0] ** 2 + size[0] ** 2 / 12
    integrals = space.sum_over_ranks(assembly.actuator_loads.block @ x)
    assert integrals == pytest.approx(np.prod(scale * size) * mean_square, rel=1e-7, abs=0)
    reading = assembly.plant.sensors.apply_rows(x[None] ** 2).item()
    assert reading == pytest.approx(mean_square, rel=1e-10)


def test_a_piezo_patch_couples_to_the_exact_modes_of_a_supported_plate():
    sides = np.array([1, 0.8])
    centre = CENTRE[:2] / 1.7
    size = SIZE[:2] / 2
    moment = 0.3
    problem = slq.Problem(
        meshes.create_rectangle(WORLD, [[0, 0], sides], [20, 16]),
        structure=PLATE,
        actuators=[slq.Actuator(kind="piezo", shape=moment, point=centre, size=size)],
        sensors=[
            slq.Sensor(quantity="curvature", noise=1, point=centre, size=size),
            slq.Sensor(quantity="velocity", noise=1, point=centre, size=size),
        ],
    )
    modes = slq.modes(problem, 3)

    # Each mode is a product of two sines, and its mean over the footprint has a closed form.
    wavenumbers = np.pi * np.array([[1, 1], [2, 1], [1, 2]]) / sides
    sine_means = np.sin(wavenumbers * centre) * np.sinc(wavenumbers * size / (2 * np.pi))
    means = 2 / np.sqrt(sides.prod()) * sine_means.prod(axis=1)
    curvatures = means * np.sum(wavenumbers**2, axis=1)
    expected = np.column_stack([moment * size.prod() * curvatures, curvatures, means])

    # The sign of a mode is arbitrary, so it is matched at the velocity sensor.
    _, velocity_readings = modes.sensors.T
    signs = np.sign(velocity_readings * means)
    couplings = np.hstack([modes.actuators, modes.sensors])
    np.testing.assert_allclose(signs[:, None] * couplings, expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("point", "size", "message"),
    [
        ([0.05, 0.5], 0.2, "leaves the mesh"),
        ([0.4, 0.5], [0.2, 0.1], "leaves the mesh"),
        ([0.6, 0.2], [0.4, 0.39], "leaves the mesh"),
        ([0.6, 0.5], 0.01, "outside the mesh"),
        ([1.0, 0.5], [1, 2, 3], "size: must be one number or 2"),
    ],
)
def test_a_footprint_over_an_edge_or_a_hole_is_refused(point, size, message):
    mesh, _ = slq.read_mesh(ROOT / "meshes/membrane.msh")
    with pytest.raises(slq.InputError, match=message):
        slq.modes(slq.Problem(mesh, disturbances=[slq.Disturbance(point=point, size=size)]))


def test_a_disturbance_equals_a_further_component_of_sigma():
    common = {"steps": 4, "density": "1+x"}
    disturbance = slq.Disturbance(point=[0.4, 0.5], size=[0.4, 1.0], shape="y")
    as_disturbance = slq.solve(small_problem(sigma=["1-t*x"], disturbances=[disturbance], **common))
    as_sigma = slq.solve(small_problem(sigma=["1-t*x", "y*(0.2 < x < 0.6)"], **common))
    assert as_disturbance.path().cost == pytest.approx(as_sigma.path().cost, rel=1e-12)
