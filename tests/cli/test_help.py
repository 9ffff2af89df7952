"""The help of each command names real case keys, and its first commands work."""

import re

import pytest

from slq_fenicsx.case.schema import TABLE_MODELS, Case
from support import call_slq


def help_text(capsys, *command):
    assert call_slq(*command, "--help") == 0
    return capsys.readouterr().out


def test_each_command_that_reads_a_case_names_real_keys(capsys):
    known = set()
    for table, model in TABLE_MODELS.items():
        is_repeated = Case.model_fields[table].annotation == list[model]
        known.add(f"[[{table}]]" if is_repeated else f"[{table}]")
        known |= {f"{table}.{key}" for key in model.model_fields}

    commands = re.findall(r"^    (\w+)\s", help_text(capsys), re.MULTILINE)
    assert {"solve", "design", "convergence"} <= set(commands)
    for command in commands:
        text = help_text(capsys, command)
        _, _, section = text.partition("main case keys")
        named = set(re.findall(r"\[+\w+\]+|\w+\.\w+", section))
        assert bool(named) == ("--set" in text), command
        assert named <= known, command


def test_design_names_its_whole_specification(capsys):
    text = help_text(capsys, "design")
    assert [key for key in TABLE_MODELS["design"].model_fields if f"design.{key}" not in text] == []


@pytest.mark.slow
def test_the_first_commands_work(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    example, solve, plot = re.findall(r"^  slq (.*)", help_text(capsys), re.MULTILINE)
    assert call_slq(*example.split()) == 0
    assert call_slq(*solve.split()) == 0
    # Drawing is slow, and the README's quickstart draws this very case.
    folder = plot.removeprefix("plot ")
    assert (tmp_path / folder / "summary.json").exists()
