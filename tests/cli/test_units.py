"""The terminal prints an SI unit only where the case implies it."""

import pytest

from slq_fenicsx.case.building import read_case
from slq_fenicsx.cli.units import Units
from slq_fenicsx.signals.channels import Channel
from slq_fenicsx.signals.filters import Filter
from support import WORLD, write_case

BEAM = """
mesh = { shape = "interval", cells = 4 }
beam = { young = 70e9, density = 2700, area = 6e-5, inertia = 2e-11 }
[[actuators]]
kind = "piezo"
point = 0.5
size = 0.1
patch = { thickness = 2e-4, young = 6e10, density = 7800, d31 = -2e-10, width = 0.02 }
"""


def units_of(folder, text, *settings):
    return Units(read_case(WORLD, write_case(folder, text), list(settings), timed=False))


@pytest.mark.parametrize(
    ("young", "density", "expected"),
    [
        pytest.param(210e9, 7850, " kg", id="SI"),
        pytest.param(210e3, 7.85e-9, "", id="mm-t-s"),
        pytest.param(210, 7.85e-6, "", id="mm-kg-ms"),
        pytest.param(210e6, 7.85e-6, "", id="mm-kg-s"),
        pytest.param(210e6, 7.85, "", id="m-t-s"),
        pytest.param(4.4e9, 15.2, "", id="ft-slug-s"),
        pytest.param(1.1e12, 8.9, "", id="cgs"),
        pytest.param(30e6, 7.3e-4, "", id="inch"),
        pytest.param(1, 1, "", id="dimensionless"),
        pytest.param("210e9*(1+x)", 7850, "", id="formula"),
    ],
)
def test_only_materials_in_si_imply_si(tmp_path, young, density, expected):
    units = units_of(tmp_path, BEAM, f"beam.young={young}", f"beam.density={density}")
    assert units.si("kg") == expected


def test_a_wave_equation_implies_no_units(tmp_path):
    assert units_of(tmp_path, 'mesh = { shape = "interval", cells = 4 }').si("m") == ""


def test_a_gain_or_another_unit_of_voltage_removes_the_unit(tmp_path):
    units = units_of(tmp_path, BEAM)
    direct = Channel("direct", quantity="velocity")
    amplified = Channel("amplified", filter=Filter.constant(20))
    assert units.of_control(0, direct) == " V"
    assert units.of_control(0, amplified) == ""
    assert units.of_goal(direct) == " m/s"
    assert units.of_goal(amplified) == ""
    in_kilovolts = units_of(tmp_path, BEAM.replace("-2e-10", "-2e-7"))
    assert in_kilovolts.of_control(0, direct) == ""
