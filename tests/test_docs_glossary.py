"""Every key and argument in the glossary exists."""

import inspect
import json
import re
from operator import attrgetter

import pytest

import slq_fenicsx as slq
from slq_fenicsx.case.schema import TABLE_MODELS
from support import ROOT, call_slq, read_summary, write_case

PAGE = (ROOT / "docs/glossary.md").read_text()

# The smallest case that every command accepts.
STRING = """
mesh = { shape = "interval", cells = 3 }
time = { final = 1.0, steps = 2 }
medium.damping = 1.0
noise.sigma = "x"
cost.alpha = 1.0
design.order = 1
actuators = [{ point = [0.3], within = "all" }]
sensors = [{ point = [0.3], noise = 0.1 }]
output.fields = false
"""


def rows_of(heading):
    """Return the rows of the table under a heading, with each cell as the list of its names."""
    section = PAGE.split(f"## {heading}\n")[1].split("\n## ")[0]
    lines = re.findall(r"^\| (`.*)", section, re.MULTILINE)
    assert lines
    return [[re.findall(r"`([\w.]+)`", cell) for cell in line.split("|")] for line in lines]


def is_argument(name):
    """Tell whether `Owner.argument` is an argument of that public class, function or method."""
    owner, argument = name.rsplit(".", 1)
    return argument in inspect.signature(attrgetter(owner)(slq)).parameters


def test_case_keys_exist():
    keys = {f"{table}.{key}" for table, model in TABLE_MODELS.items() for key in model.model_fields}
    listed = {key for row in rows_of("Case keys and their arguments") for key in row[0]}
    assert listed - keys - set(TABLE_MODELS) == set()


def test_arguments_exist():
    listed = [name for row in rows_of("Case keys and their arguments") for name in row[1]]
    listed += [name for row in rows_of("Other arguments") for name in row[0]]
    assert [name for name in listed if not is_argument(name)] == []


@pytest.mark.slow
def test_results_exist(tmp_path, capsys):
    case = write_case(tmp_path, STRING)
    assert call_slq("check", case, "--json") == 0
    results = {"check": json.loads(capsys.readouterr().out)}
    for command in ("solve", "response", "design", "place"):
        assert call_slq(command, case, "-qo", tmp_path / command) == 0
        results[command] = read_summary(tmp_path / command)

    for keys, commands, *_ in rows_of("Results"):
        for command in commands:
            assert set(keys) <= set(results[command]), command
