"""Bodies on springs or on nothing, and supports at tagged nodes."""

import numpy as np
import pytest
from dolfinx.mesh import locate_entities, meshtags

import slq_fenicsx as slq
from support import unit_mesh

from .structures import BEAM, PLATE, interval, lowest_omegas

SPRINGS = [slq.Attachment(point=x, stiffness=0.01) for x in (0.1, 0.9)]


@pytest.mark.parallel
@pytest.mark.parametrize("structure", [BEAM, None])
def test_a_body_on_springs_is_warned_of_the_default_supports(structure):
    with pytest.warns(slq.SlqWarning, match='^boundary.fixed: .* fixed = "none"'):
        slq.Problem(interval(10), structure=structure, attachments=SPRINGS)
    # With the remedy, the unit mass bounces on both springs.
    omegas = lowest_omegas(interval(10), 1, structure=structure, attachments=SPRINGS, fixed="none")
    assert omegas == pytest.approx(np.sqrt(0.02), rel=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"fixed": "all"},
        {"supports": [slq.Support(point=0)]},
        {"absorbing": "all"},
        {"attachments": [slq.Attachment(point=0.5, mass=1, damping=1)]},
        {"attachments": [slq.Attachment(kind="absorber", point=0.5, mass=1, stiffness=1)]},
    ],
)
def test_chosen_supports_and_other_attachments_get_no_warning(arguments):
    slq.Problem(interval(10), **{"attachments": SPRINGS} | arguments)


@pytest.mark.parallel
@pytest.mark.parametrize("label", [np.int64(3), np.array([3]), {3}, " 3 "])
def test_every_form_of_a_tag_finds_a_set_of_nodes(label):
    mesh = unit_mesh(2, 6)
    corners = locate_entities(mesh, 0, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).all(axis=0))
    mesh.topology.create_connectivity(0, 2)
    plate = {"structure": PLATE, "tags": meshtags(mesh, 0, corners, 3)}
    omegas = lowest_omegas(mesh, 1, supports=[slq.Support(facets=label)], **plate)
    # The tabulated value for a square plate on its four corners.
    assert omegas == pytest.approx(7.111, rel=2e-3)


@pytest.mark.parametrize(
    "sensors", [[], [slq.Sensor(point=0.3, size=0.2, quantity="curvature", noise=1)]]
)
def test_a_rigid_body_mode_that_no_actuator_reaches_gets_its_remark(sensors):
    """A force in the middle of a free beam cannot turn it."""
    problem = slq.Problem(
        interval(10),
        structure=BEAM,
        fixed="none",
        actuators=[slq.Actuator(point=0.5)],
        disturbances=[slq.Disturbance(point=0.9)],
        sensors=sensors,
    )
    (remark,) = slq.modes(problem, 2).remarks
    assert "modes 1, 2, at 0, which no actuator reaches" in remark
    assert ("no sensor sees" in remark) == bool(sensors)
