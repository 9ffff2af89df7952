"""Warnings point at the user's line, and the command line shows and records each of them."""

import dataclasses
import linecache
import warnings

import pytest

import slq_fenicsx as slq
from support import call_slq, overrides, read_summary, small_problem, unit_mesh, write_case

# On an interval, y and z are zero everywhere, and a formula that uses either causes a warning.
ONE_DIMENSIONAL = {"final_time": 1.0, "steps": 2, "alpha": 1.0}


def source_lines(caught):
    """Return the text of the line to which each warning is attributed."""
    assert {warning.filename for warning in caught} == {__file__}
    return [linecache.getline(__file__, warning.lineno).strip() for warning in caught]


def test_a_warning_from_a_constructor_points_at_the_call():
    mesh = unit_mesh(1, 4)
    with pytest.warns(slq.SlqWarning, match="uses y") as caught:
        slq.Problem(mesh, target="y", **ONE_DIMENSIONAL)
    assert source_lines(caught) == ['slq.Problem(mesh, target="y", **ONE_DIMENSIONAL)']


def test_a_warning_from_dataclasses_replace_points_at_the_call():
    problem = slq.Problem(unit_mesh(1, 4), **ONE_DIMENSIONAL)
    with pytest.warns(slq.SlqWarning, match="uses y") as caught:
        dataclasses.replace(problem, target="y")
    assert source_lines(caught) == ['dataclasses.replace(problem, target="y")']


def test_a_warning_from_a_users_subclass_points_at_the_call():
    @dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
    class NamedProblem(slq.Problem):
        label: str = ""

    mesh = unit_mesh(1, 4)
    with pytest.warns(slq.SlqWarning, match="uses y") as caught:
        NamedProblem(mesh, target="y", **ONE_DIMENSIONAL)
    assert source_lines(caught) == ['NamedProblem(mesh, target="y", **ONE_DIMENSIONAL)']


def test_a_warning_from_deep_inside_solve_points_at_the_call():
    """This one is issued below context managers and a cached property."""
    problem = small_problem(unit_mesh(1, 4))
    with pytest.warns(slq.SlqWarning, match="did not use the option") as caught:
        slq.solve(problem, method="cg", petsc={"no_such_option": 1})
    assert set(source_lines(caught)) == {
        'slq.solve(problem, method="cg", petsc={"no_such_option": 1})'
    }


def test_two_warnings_from_one_line_both_appear_under_the_default_filter():
    mesh = unit_mesh(1, 4)
    with warnings.catch_warnings(record=True, action="default") as caught:
        slq.Problem(mesh, target="y", velocity="z", **ONE_DIMENSIONAL)
    keys = sorted(str(warning.message).partition(":")[0] for warning in caught)
    assert keys == ["cost.target", "initial.velocity"]
    assert len(set(source_lines(caught))) == 1


def test_the_command_prints_and_records_each_warning_once(tmp_path, capsys):
    output = tmp_path / "out"
    settings = overrides("cost.target=y", "initial.velocity=z")
    assert call_slq("solve", write_case(tmp_path), "-o", output, *settings) == 0
    recorded = read_summary(output)["warnings"]
    keys = sorted(message.partition(":")[0] for message in recorded)
    assert keys == ["cost.target", "initial.velocity"]
    assert capsys.readouterr().err.splitlines() == [f"warning: {message}" for message in recorded]
