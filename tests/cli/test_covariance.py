"""What the commands do with `noise.covariance`."""

import numpy as np
import pytest

from slq_fenicsx.solvers.q_wiener import spectrum
from support import call_slq, overrides, read_summary, read_table, write_case

CASE = """
mesh = { shape = "interval", cells = 60 }
time = { final = 1.0, steps = 4 }
noise.covariance = "1/λ"
cost.alpha = 0.01
output = { probes = [[0.5]], statistics = true, uncontrolled = true }
"""
DEVICES = """
medium.damping = 0.1
actuators = [{ point = [0.3] }]
sensors = [{ point = [0.3], noise = 0.1 }]
"""
LARGE = "solver.modes=krylov"


@pytest.fixture(autouse=True)
def few_deflated_modes(monkeypatch):
    monkeypatch.setattr(spectrum, "_DEFLATED_MODES", 16)


def test_what_is_estimated_on_a_large_mesh_is_marked_and_the_saved_case_repeats(tmp_path, capsys):
    case = write_case(tmp_path, CASE)
    large = tmp_path / "large"
    assert call_slq("solve", case, "-o", large, *overrides(LARGE, "sampling.paths=2")) == 0
    printed = capsys.readouterr().out
    assert "standard error of a stochastic trace estimate" in printed
    assert "exact at the probes, sampled in the fields" in printed
    small = tmp_path / "small"
    assert call_slq("solve", large / "case.toml", "-o", small, "--set", "solver.modes=auto") == 0
    assert "trace" not in capsys.readouterr().out.replace(str(tmp_path), "")

    kinds = ("statistics", "field_statistics", "moments")
    assert [read_summary(large)[kind] for kind in kinds] == ["exact", "sampled", "sampled"]
    assert [read_summary(small)[kind] for kind in kinds] == ["exact"] * 3
    assert read_summary(large)["expected_cost_error"] > 0
    assert read_summary(small)["expected_cost_error"] == 0
    costs = [read_table(folder / "running_costs.csv") for folder in (large, small)]
    for column in ("cost", "uncontrolled_cost"):
        np.testing.assert_allclose(costs[0][column], costs[1][column], rtol=1e-5)


def test_probes_alone_need_no_second_path_and_no_fields(tmp_path):
    only_probes = ["output.fields=false", "output.uncontrolled=false", "noise.sigma='x'"]
    options = overrides(LARGE, *only_probes)
    assert call_slq("solve", write_case(tmp_path, CASE), "-qo", tmp_path / "out", *options) == 0
    summary = read_summary(tmp_path / "out")
    assert summary["statistics"] == "exact"
    assert summary["field_statistics"] is None


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("solve", CASE + DEVICES, "noise.covariance: a problem with sensors"),
        ("design", CASE + DEVICES, "noise.covariance: an infinite horizon"),
        ("export", CASE, "noise.covariance: the exported plant"),
        ("place", CASE + DEVICES, "noise.covariance: an infinite horizon"),
        ("response", CASE + DEVICES, "noise.covariance: an infinite horizon"),
        ("solve --increments table.txt", CASE, "sampling.increments: a table cannot hold"),
        (f"solve --set {LARGE}", CASE, "those of the fields are sampled"),
        ("solve --set solver.method=cg", CASE, "output.statistics: with noise.covariance"),
        ("check --set boundary.fixed=none", CASE, "noise.covariance: is infinite at lambda = 0"),
        ("check --set noise.covariance=1000-lambda", CASE, "noise.covariance: is negative"),
        ("check --set noise.covariance=-1", CASE, "noise.covariance: must be 0 or more"),
        ("check --set noise.covariance=x", CASE, "x is not a variable here; there are lambda"),
    ],
    ids=lambda value: value[:30].strip(),
)
def test_refusals(tmp_path, monkeypatch, capsys, command, text, message):
    monkeypatch.chdir(tmp_path)
    np.savetxt("table.txt", np.zeros(4))
    name, *options = command.split()
    assert call_slq(name, write_case(tmp_path, text), *options) == 2
    assert message in capsys.readouterr().err


def test_check_accepts_a_covariance_that_is_invalid_only_between_eigenvalues(tmp_path):
    between_the_lowest_two = "noise.covariance=abs(lambda - 25) - 5"
    assert call_slq("check", write_case(tmp_path, CASE), "--set", between_the_lowest_two) == 0


def test_modes_say_that_they_leave_it_out(tmp_path):
    assert call_slq("modes", write_case(tmp_path, CASE), "-qo", tmp_path / "out") == 0
    (warning,) = read_summary(tmp_path / "out")["warnings"]
    assert warning.startswith("noise.covariance: does not change the modes")


@pytest.mark.slow
def test_the_pictures_call_no_estimate_exact(tmp_path, monkeypatch):
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    texts = []

    def record_texts(figure, *_, **__):
        texts.extend(text.get_text() for text in figure.findobj(Text))

    monkeypatch.setattr(Figure, "savefig", record_texts)
    options = overrides(LARGE, "sampling.paths=30", "output.fields=false")
    assert call_slq("solve", write_case(tmp_path, CASE), "-qo", tmp_path / "out", *options) == 0
    assert call_slq("plot", tmp_path / "out") == 0
    assert "estimated expected cost" in texts
    assert "Moments, Monte Carlo estimates" in texts
