"""Patches that are thicker than their host, against laminates that are summed layer by layer."""

import numpy as np
import pytest

import slq_fenicsx as slq
from hermite import HermiteCantilever
from support import unit_mesh

from .structures import BEAM, PLATE, interval, lowest_omegas

CERAMIC = {"young": 66e9, "density": 7800, "d31": 190e-12}
LENGTH = 0.05
WIDTH = 0.03


def laminate(moduli, thicknesses):
    """Return the rigidity per width of a stack, and the layers' heights above its neutral axis."""
    heights = np.cumsum(thicknesses) - thicknesses / 2
    heights -= np.average(heights, weights=moduli * thicknesses)
    return moduli @ (thicknesses**3 / 12 + thicknesses * heights**2), heights


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("sides", "shim", "end"), [(2, 1.4e-4, LENGTH), (1, 1e-4, 0.031), (2, 1e-6, LENGTH)]
)
def test_a_bimorph_and_a_unimorph_against_a_laminated_beam(sides, shim, end):
    ceramic = 2.6e-4
    layers = slice(0, sides + 1)
    moduli = np.array([66e9, 105e9, 66e9])[layers]
    rigidity, heights = laminate(moduli, np.array([ceramic, shim, ceramic])[layers])
    moment = sides * WIDTH * 66e9 * CERAMIC["d31"] * abs(heights[0])
    reference = HermiteCantilever(
        np.union1d(np.linspace(0, end, 12), np.linspace(end, LENGTH, 12)),
        mass=lambda x: WIDTH * (9000 * shim + (x < end) * sides * 7800 * ceramic),
        rigidity=lambda x: WIDTH * np.where(x < end, rigidity, 105e9 * shim**3 / 12),
    )
    omegas, shapes = reference.modes(1)

    patch = slq.Patch(thickness=ceramic, width=WIDTH, sides=sides, **CERAMIC)
    problem = slq.Problem(
        interval(50, LENGTH),
        structure=slq.Beam(
            young=105e9, density=9000, area=WIDTH * shim, inertia=WIDTH * shim**3 / 12
        ),
        clamped="x < 1e-9",
        actuators=[slq.Actuator(kind="piezo", point=end / 2, size=end, patch=patch)],
    )
    modes = slq.modes(problem, 1)
    coupling = moment * reference.curvature_load(0, end) @ shapes
    assert 2 * np.pi * modes.frequencies == pytest.approx(omegas, rel=1e-4)
    assert abs(modes.actuators[0]) == pytest.approx(abs(coupling), rel=1e-4)


def patched(point, size, **patch):
    return slq.Actuator(point=point, size=size, patch={"young": 2e7, "density": 250} | patch)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("sides", "centres"), [(1, [0.5]), (2, [0.25, 0.75])])
def test_thick_layers_on_a_plate_make_a_laminate(sides, centres):
    size = [1 / len(centres), 1]
    patches = [patched([x, 0.5], size, thickness=0.03, poisson=0.3, sides=sides) for x in centres]
    omegas = lowest_omegas(unit_mesh(2, 6), 1, structure=PLATE, actuators=patches)
    layers = slice(0, sides + 1)
    moduli = np.array([2e7, PLATE.young, 2e7])[layers] / (1 - 0.3**2)
    rigidity, _ = laminate(moduli, np.array([0.03, 0.01, 0.03])[layers])
    mass = 1 + sides * 250 * 0.03
    assert omegas == pytest.approx(2 * np.pi**2 * np.sqrt(rigidity / mass), rel=2e-3)


@pytest.mark.parallel
def test_a_thick_patch_is_refused_where_the_theory_fails():
    one_sided = patched([0.5, 0.5], 0.4, thickness=0.03, poisson=0.3)
    with pytest.raises(slq.InputError, match="On one face of part of a plate"):
        lowest_omegas(unit_mesh(2, 6), 1, structure=PLATE, actuators=[one_sided])
    stacked = [patched(x, 0.4, thickness=0.01, width=0.1) for x in (0.3, 0.6)]
    with pytest.raises(slq.InputError, match=r"overlaps actuators\[1\].patch"):
        lowest_omegas(interval(4), 1, structure=BEAM, actuators=stacked)


@pytest.mark.parametrize(
    ("thickness", "width", "message"), [(0.2, 0.3, "makes the beam thick"), (0.02, 0.01, "width")]
)
def test_a_suspiciously_thick_patch_gets_a_warning(thickness, width, message):
    patch = patched(0.5, 1, thickness=thickness, width=width)
    with pytest.warns(slq.SlqWarning, match=message):
        lowest_omegas(interval(4), 1, structure=BEAM, actuators=[patch])
