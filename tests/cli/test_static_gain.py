"""What `slq design` says of a controller's static gain."""

import json

import pytest

import slq_fenicsx as slq
from support import call_slq

CASE = """
[mesh]
shape = "interval"
cells = 8
[medium]
damping = 0.2
viscosity = 1e-3
[cost]
alpha = 1e-3
[[disturbances]]
point = [0.6]
[[actuators]]
name = "shaker"
point = [0.4]
{bound}
[[sensors]]
name = "geophone"
point = [0.4]
quantity = "velocity"
noise = 1e-2
"""


@pytest.mark.parametrize(
    ("bound", "remark"),
    [
        ("", ""),
        ("limit = 30", "; an offset of 60 in that reading uses up the limit"),
        ("saturation = 10", "; an offset of 20 in that reading uses up the saturation"),
    ],
)
def test_the_terminal_gives_the_offset_that_uses_up_a_limit(tmp_path, capsys, bound, remark):
    case = tmp_path / "case.toml"
    case.write_text(CASE.format(bound=bound))
    saved = tmp_path / "controller.mat"
    slq.StationaryController([], [], [], [[-0.5]], 0.02, ["shaker"], ["geophone"], ["any"]).save(
        saved
    )
    options = ["--controller", saved, "--set", "design.uncertainty=0", "-o", tmp_path / "out"]
    assert call_slq("design", case, *options) == 0
    assert f"-0.5 from geophone to shaker{remark}\n" in capsys.readouterr().out
    assert json.loads((tmp_path / "out/summary.json").read_text())["static_gain"] == [[-0.5]]
