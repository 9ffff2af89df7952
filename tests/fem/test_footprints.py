"""Devices whose footprints do not follow the cells."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh as meshes

import slq_fenicsx as slq
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.model.problem import checked
from support import ROOT, WORLD, small_problem, unit_mesh

pytestmark = pytest.mark.parallel

CENTRE = np.array([0.41, 0.52, 0.33])
SIZE = np.array([0.37, 0.29, 0.5])


def distorted(kind, dimension):
    if dimension == 1:
        return unit_mesh(1, 5)
    create = (meshes.create_unit_square, meshes.create_unit_cube)[dimension - 2]
    mesh = create(WORLD, *[3] * dimension, meshes.CellType[kind])
    x = mesh.geometry.x
    x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * x[:, 1] * (dimension == 2 or kind == "tetrahedron")
    return mesh


@pytest.mark.parametrize("scale", [1e-6, 1e3])
@pytest.mark.parametrize(
    ("kind", "dimension"),
    [("interval", 1), ("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 3), ("hexahedron", 3)],
)
def test_a_footprint_integrates_polynomials_exactly(kind, dimension, scale):
    mesh = distorted(kind, dimension)
    centre = CENTRE[:dimension]
    size = SIZE[:dimension]
    mesh.geometry.x[:] *= scale
    place = {"point": scale * centre, "size": scale * size}
    shapes = [f"x/{scale}", ufl.SpatialCoordinate(mesh)[0] / scale] if scale > 1 else [f"x/{scale}"]
    actuators = [slq.Actuator(shape=shape, **place) for shape in shapes]
    data = {"actuators": actuators, "sensors": [slq.Sensor(noise=1, **place)], "fixed": "none"}
    assembly = Assembly(checked(slq.Problem(mesh, degree=2, **data)), {})
    x = assembly.space.coordinates[assembly.space.free, 0] / scale
    mean_square = centre[0] ** 2 + size[0] ** 2 / 12
    loads = assembly.space.sum(assembly.actuators.block @ x)
    assert loads == pytest.approx(np.prod(scale * size) * mean_square, rel=1e-7, abs=0)
    assert assembly.plant.sensors.on(x[None] ** 2).item() == pytest.approx(mean_square, rel=1e-10)


def test_a_piezo_patch_couples_to_the_exact_modes_of_a_supported_plate():
    plate = slq.Plate(young=10.92e6, poisson=0.3, density=100, thickness=0.01)
    mesh = meshes.create_rectangle(WORLD, [[0, 0], [1, 0.8]], [20, 16])
    place = {"point": CENTRE[:2] / 1.7, "size": SIZE[:2] / 2}
    patch = slq.Actuator(kind="piezo", shape=0.3, **place)
    sensors = [slq.Sensor(quantity=what, noise=1, **place) for what in ("curvature", "velocity")]
    modes = slq.modes(slq.Problem(mesh, structure=plate, actuators=[patch], sensors=sensors), 3)
    waves = np.pi * np.array([[1, 1], [2, 1], [1, 2]]) / [1, 0.8]
    along = np.sin(waves * place["point"]) * np.sinc(waves * place["size"] / (2 * np.pi))
    means = 2 / 0.8**0.5 * along.prod(axis=1)
    curvatures = means * np.sum(waves**2, axis=1)
    expected = np.column_stack([0.3 * place["size"].prod() * curvatures, curvatures, means])
    found = np.hstack([modes.actuators, modes.sensors])
    np.testing.assert_allclose(found * np.sign(found[:, 2] * means)[:, None], expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("point", "size", "cause"),
    [
        ([0.05, 0.5], 0.2, "leaves the mesh"),
        ([0.4, 0.5], [0.2, 0.1], "leaves the mesh"),
        ([0.6, 0.2], [0.4, 0.39], "leaves the mesh"),
        ([0.6, 0.5], 0.01, "outside the mesh"),
        ([1.0, 0.5], [1, 2, 3], "size: must be one number or 2"),
    ],
)
def test_a_footprint_over_an_edge_or_a_hole_is_refused(point, size, cause):
    mesh, _ = slq.read_mesh(ROOT / "meshes/membrane.msh")
    with pytest.raises(slq.InputError, match=cause):
        slq.modes(slq.Problem(mesh, disturbances=[slq.Disturbance(point=point, size=size)]))


def test_a_disturbance_is_a_further_component_of_the_noise():
    data = {"steps": 4, "density": "1+x", "sigma": ["1-t*x"]}
    patch = slq.Disturbance(point=[0.4, 0.5], size=[0.4, 1.0], shape="y")
    ours = slq.solve(small_problem(disturbances=[patch], **data))
    theirs = slq.solve(small_problem(**data | {"sigma": ["1-t*x", "y*(0.2 < x < 0.6)"]}))
    assert ours.path().cost == pytest.approx(theirs.path().cost, rel=1e-12)
