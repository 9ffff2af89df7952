"""The page that leads from the paper to the code names real things, and its numbers are right."""

import ast
import inspect
import re
import shlex

import pytest

import slq_fenicsx as slq
from slq_fenicsx.case.schema import TABLE_MODELS
from support import ROOT, call_slq, paper_problem, read_summary

PAGE = (ROOT / "docs/paper.md").read_text()
# The name of a method, an instance attribute or a field, in the source of a class.
MEMBER = re.compile(r"(?:def |self\.|\n    (?!def ))(\w+)")


def table_column(heading):
    """Return the cells under this heading, from all tables of the page that have it."""
    cells = []
    for table in re.findall(r"(?:^\|.*\n)+", PAGE, re.MULTILINE):
        headings, _, *rows = [re.split(r" ?(?<!\\)\| ?", line) for line in table.splitlines()]
        if heading in headings:
            cells += [row[headings.index(heading)] for row in rows]
    assert cells
    return cells


def names_in_column(heading):
    """Return the names that are set as code under this heading."""
    return set(re.findall(r"`([\w.]+)`", " ".join(table_column(heading))))


def defined_names(files):
    """Return the functions of these modules, and the members of their classes as Class.member."""
    names = set()
    for file in files:
        for node in ast.parse(file.read_text()).body:
            if isinstance(node, ast.FunctionDef):
                names.add(node.name)
            elif isinstance(node, ast.ClassDef):
                members = MEMBER.findall(ast.unparse(node))
                names |= {f"{node.name}.{member}" for member in members}
    return names


def test_the_notation_has_real_keys_and_arguments():
    keys = {f"{table}.{key}" for table, model in TABLE_MODELS.items() for key in model.model_fields}
    assert names_in_column("case key") <= keys
    arguments = {
        *inspect.signature(slq.Problem).parameters,
        *inspect.signature(slq.solve).parameters,
    }
    assert {name for name in names_in_column("in Python") if "." not in name} <= arguments


def test_the_results_are_real_members():
    solution = slq.solve(paper_problem(4, steps=2))
    owners = {"Solution": solution, "Path": solution.path()}
    members = [name.split(".") for name in names_in_column("in Python") if "." in name]
    assert [member for owner, member in members if not hasattr(owners[owner], member)] == []


@pytest.mark.slow
def test_the_names_in_the_source_exist():
    defined = defined_names(ROOT.glob("slq_fenicsx/**/*.py"))
    assert names_in_column("in the source") - defined == set()
    (comparison,) = re.findall(r"`(test_\w+)`", PAGE)
    assert comparison in defined_names([ROOT / "tests/test_benchmarks.py"])


@pytest.mark.slow
def test_the_commands_give_the_tenth_iterate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in re.findall(r"^slq (.*)", PAGE, re.MULTILINE):
        assert call_slq(*shlex.split(arguments)) == 0
    cost = read_summary(tmp_path / "paper-results")["expected_cost"]
    assert f"that iterate is {cost:.9f}" in PAGE


@pytest.mark.parametrize(("projection", "label"), [("ritz", "Ritz"), ("l2", "L²")])
def test_the_table_of_projections(projection, label):
    costs = []
    noise_parts = []
    for cells in map(int, table_column("cells")):
        noisy = slq.solve(paper_problem(cells), projection=projection)
        quiet = slq.solve(paper_problem(cells, sigma=0), projection=projection)
        costs.append(noisy.expected_cost)
        noise_parts.append(noisy.expected_cost - quiet.expected_cost)
    assert [f"{cost:.5f}" for cost in costs] == table_column(f"cost, {label}")
    assert [f"{part:.5f}" for part in noise_parts] == table_column(f"noise's part, {label}")
    # Richardson extrapolation for an error of order h².
    limit = costs[-1] + (costs[-1] - costs[-2]) / 3
    assert f"tend to {limit:.5f}" in PAGE
