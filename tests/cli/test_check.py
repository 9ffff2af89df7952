"""`slq check` names a method for the cases that `slq solve` can run."""

import json

import pytest

import slq_fenicsx as slq
from support import SMALL_CASE, call_slq, overrides, read_summary, write_case

CASE = f"""{SMALL_CASE}
[[actuators]]
point = 0.3
"""


def method_named_by_check(case, settings, capsys):
    assert call_slq("check", case, "--json", *settings) == 0
    return json.loads(capsys.readouterr().out)["method"]


@pytest.mark.parametrize("identity", ["1", '"1"'])
def test_a_filter_of_one_counts_as_no_filter(tmp_path, capsys, identity):
    case = write_case(tmp_path, CASE)
    settings = overrides(f"actuators.filter={identity}")
    method = method_named_by_check(case, settings, capsys)
    assert call_slq("solve", case, "-o", tmp_path / "out", *settings) == 0
    assert method == read_summary(tmp_path / "out")["method"]


@pytest.mark.parametrize("setting", ["actuators.filter=1/(1+s)", "goals=[{point=0.5}]"])
def test_a_case_that_only_design_takes_has_no_method(tmp_path, capsys, setting):
    case = write_case(tmp_path, CASE)
    assert method_named_by_check(case, overrides(setting), capsys) is None
    assert call_slq("solve", case, "-o", tmp_path / "out", *overrides(setting)) == 2


def test_a_bad_probe_and_a_bad_device_are_reported_together(tmp_path, capsys):
    settings = overrides("output.probes=[[2]]", "actuators.point=3")
    assert call_slq("check", write_case(tmp_path, CASE), *settings) == 2
    stderr = capsys.readouterr().err
    assert "output.probes:" in stderr
    assert "actuators[0].point:" in stderr


def test_a_saved_controller_with_limited_actuators_needs_no_alpha(tmp_path, capsys):
    names = (["actuator 0"], ["sensor 0"], ["velocity"])
    slq.StationaryController([], [], [], [[-0.1]], 0.25, *names).save(tmp_path / "k.mat")
    devices = 'limit = 10\n[[sensors]]\npoint = 0.3\nquantity = "velocity"\nnoise = 0.01\n'
    case = write_case(tmp_path, CASE.replace("alpha = 0.01\n", "") + devices)
    assert method_named_by_check(case, [], capsys) is None
    settings = overrides(f"control.controller={tmp_path / 'k.mat'}")
    method = method_named_by_check(case, settings, capsys)
    assert call_slq("solve", case, "-o", tmp_path / "out", *settings) == 0
    assert method is not None
    assert method == read_summary(tmp_path / "out")["method"]


def test_the_data_that_are_finer_than_the_mesh_are_named(tmp_path, capsys):
    case = write_case(tmp_path, CASE)
    assert call_slq("check", case, "--json") == 0
    assert json.loads(capsys.readouterr().out)["finer_than_mesh"] == []

    settings = overrides(
        "mesh.cells=8",
        "initial.velocity=abs(x-0.52) < 0.01",
        "noise.sigma=sin(i*pi*x)",
        "noise.count=14",
    )
    assert call_slq("check", case, "--json", *settings) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["finer_than_mesh"] == ["initial.velocity", "noise.sigma"]
    assert report["warnings"] == []
    assert call_slq("check", case, *settings) == 0
    assert "initial.velocity, noise.sigma (4 components, from i = 11)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("setting", "warning"),
    [("noise.sigma=sin(i*pi*x)", "noise.count is not given"), ("forcing.source=-X", "noise.gamma")],
)
def test_a_doubtful_formula_in_a_case_gets_one_warning(tmp_path, capsys, setting, warning):
    case = write_case(tmp_path, '[mesh]\nshape = "interval"\ncells = 4\n')
    assert call_slq("check", case, "--json", *overrides(setting)) == 0
    (message,) = json.loads(capsys.readouterr().out)["warnings"]
    assert warning in message
