"""Piezo patches on beams and plates, against closed forms and Hermite elements."""

from typing import NamedTuple

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_rectangle

import slq_fenicsx as slq
from hermite import HermiteCantilever
from mesh_files import write_mesh_file
from support import WORLD, assert_close

from .structures import BEAM, PLATE, interval, lowest_omegas, quadrilateral_grid

PZT = {"young": 61e9, "density": 7700, "d31": 1.8e-10}

# An aluminium strip and its patch, in SI units.
YOUNG = 70e9
DENSITY = 2700
LENGTH = 0.4
WIDTH = 0.04
THICKNESS = 1e-3
AREA = WIDTH * THICKNESS
INERTIA = WIDTH * THICKNESS**3 / 12
PATCH_LENGTH = 0.062
PATCH_WIDTH = 0.03
PATCH_THICKNESS = 5e-4


class PatchOnStrip(NamedTuple):
    """What a patch adds to the strip's mass per length and rigidity, and its moment per volt."""

    mass: float
    rigidity: float
    moment: float


def patch_on_strip(sides):
    """Compute the effect of a patch on one or both faces from the theory of a composite beam."""
    patch_area = PATCH_WIDTH * PATCH_THICKNESS
    host_stiffness = YOUNG * AREA
    patch_stiffness = PZT["young"] * patch_area
    if sides == 1:
        effective_stiffness = 1 / (1 / host_stiffness + 1 / patch_stiffness)
    else:
        effective_stiffness = 2 * patch_stiffness
    lever_arm = (THICKNESS + PATCH_THICKNESS) / 2
    own_rigidity = sides * patch_stiffness * PATCH_THICKNESS**2 / 12
    return PatchOnStrip(
        mass=sides * PZT["density"] * patch_area,
        rigidity=own_rigidity + effective_stiffness * lever_arm**2,
        moment=effective_stiffness * lever_arm * PZT["d31"] / PATCH_THICKNESS,
    )


def hermite_strip(start, end, patch):
    """Return the reference model of the strip, which has nodes at both ends of the patch."""
    sections = [np.linspace(0, start, 5), np.linspace(start, end, 6), np.linspace(end, LENGTH, 20)]

    def under_patch(x, value):
        return np.where((start < x) & (x < end), value, 0.0)

    return HermiteCantilever(
        np.unique(np.concatenate(sections)),
        mass=lambda x: DENSITY * AREA + under_patch(x, patch.mass),
        rigidity=lambda x: YOUNG * INERTIA + under_patch(x, patch.rigidity),
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("start", "sides", "from_data_sheet"),
    [(0.05, 1, True), (0.053, 2, True), (0.0575, 1, True), (0.0599, 2, True), (0.053, 2, False)],
)
def test_a_patched_beam_against_hermite_elements(start, sides, from_data_sheet):
    """The case without a data sheet writes the patch's mass and rigidity into the beam's own."""
    end = start + PATCH_LENGTH
    patch = patch_on_strip(sides)
    reference = hermite_strip(start, end, patch)
    expected_omegas, shapes = reference.modes(3)
    expected_couplings = patch.moment * np.abs(reference.curvature_load(start, end) @ shapes)

    footprint = {"point": start + PATCH_LENGTH / 2, "size": PATCH_LENGTH}
    if from_data_sheet:
        indicator = "0"
        data_sheet = slq.Patch(thickness=PATCH_THICKNESS, width=PATCH_WIDTH, sides=sides, **PZT)
        actuator = slq.Actuator(kind="piezo", patch=data_sheet, **footprint)
    else:
        indicator = f"({start} < x < {end})"
        actuator = slq.Actuator(kind="piezo", shape=patch.moment, **footprint)
    beam = slq.Beam(
        young=YOUNG,
        density=DENSITY,
        area=f"{AREA} + {patch.mass / DENSITY}*{indicator}",
        inertia=f"{INERTIA} + {patch.rigidity / YOUNG}*{indicator}",
    )
    sensor = slq.Sensor(quantity="curvature", noise=1, **footprint)

    # The error falls as the square of the cells' length over the mode's wavelength.
    for cells, count in ((40, 1), (130, 3)):
        problem = slq.Problem(
            interval(cells, LENGTH),
            structure=beam,
            clamped="x < 1e-9",
            actuators=[actuator],
            sensors=[sensor],
        )
        modes = slq.modes(problem, count)
        omegas = 2 * np.pi * modes.frequencies
        np.testing.assert_allclose(omegas, expected_omegas[:count], rtol=1e-3)
        assert_close(np.abs(modes.actuators[:, 0]), expected_couplings[:count], 3e-3)
        assert_close(modes.sensors * patch.moment * PATCH_LENGTH, modes.actuators, 1e-9)


@pytest.mark.parametrize("cell_type", [CellType.triangle, CellType.quadrilateral])
def test_a_patch_that_covers_a_plate_makes_a_laminate(cell_type):
    """If both layers have one Poisson's ratio, the rigidity is that about the neutral plane."""
    mesh = create_rectangle(WORLD, [[0, 0], [1, 1]], [6, 6], cell_type)
    patch = slq.Patch(thickness=0.004, young=2e7, poisson=0.3, density=250)
    omegas = lowest_omegas(
        mesh,
        1,
        structure=PLATE,
        sensors=[slq.Sensor(point=[0.5, 0.5], size=1, patch=patch, noise=1)],
        actuators=[slq.Actuator(point=[0.5, 0.5])],
    )

    # Each array has an entry for the plate, and one for the patch.
    moduli = np.array([PLATE.young, patch.young]) / (1 - 0.3**2)
    thicknesses = np.array([0.01, 0.004])
    mid_planes = np.array([0.005, 0.012])
    neutral_plane = np.average(mid_planes, weights=moduli * thicknesses)
    rigidity = moduli @ (thicknesses**3 / 12 + thicknesses * (mid_planes - neutral_plane) ** 2)
    mass_per_area = 2
    assert omegas == pytest.approx(19.739 * (rigidity / mass_per_area) ** 0.5, rel=1e-3)


def test_a_patch_on_a_plate_in_the_xz_plane(shared_path):
    """The footprint's side across the plate may be left out or zero."""
    x, z, quadrilaterals = quadrilateral_grid(6)
    points = np.column_stack([x, np.zeros_like(x), z])
    file = write_mesh_file(shared_path / "a.vtu", points, {"quad": quadrilaterals})
    mesh, _ = slq.read_mesh(file, refine=1)
    patches = [
        slq.Actuator(kind="piezo", point=[0.3, 0, 0.4], size=size)
        for size in ([0.2, 0.1], [0.2, 0, 0.1])
    ]
    modes = slq.modes(slq.Problem(mesh, structure=PLATE, actuators=patches), 1)

    # The mode is φ = 2 sin(πx) sin(πz), and the coupling is ∫ −Δφ = 2π² ∫ φ over the patch.
    centre = np.array([0.3, 0.4])
    sides = np.array([0.2, 0.1])
    mode_integral = 2 * np.prod(sides * np.sin(np.pi * centre) * np.sinc(sides / 2))
    expected = 2 * np.pi**2 * mode_integral
    assert_close(abs(modes.actuators[0]), [expected, expected], 2e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"thickness": 0.25}, "patch.thickness: 0.25 is more than its host's"),
        ({"width": None}, "patch.width: is required on a beam"),
        ({"d31": None}, "patch.d31: is required for a piezo"),
        ({"sides": 3}, "patch.sides"),
    ],
)
def test_invalid_patches_are_refused(changes, message):
    patch = {"thickness": 1e-3, "width": 0.1, **PZT} | changes
    actuator = slq.Actuator(kind="piezo", point=0.5, size=0.2, patch=patch)
    with pytest.raises(slq.InputError, match=message):
        lowest_omegas(interval(4), 1, structure=BEAM, actuators=[actuator])
