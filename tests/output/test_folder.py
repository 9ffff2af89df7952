"""Output folders that several jobs can see."""

import fcntl
import os
import socket

import pytest

import slq_fenicsx as slq
from slq_fenicsx.output.folder import output_folder, recover
from support import WORLD, contents, run_python

ABANDON = """
import pathlib, socket, sys
from slq_fenicsx.runtime.ownership import owned_folder
if sys.argv[2]:
    socket.gethostname = lambda: sys.argv[2]
print(owned_folder(pathlib.Path(sys.argv[1]), ".slq-partial-").name)
"""


def test_only_a_dead_run_on_this_host_is_cleared_away(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    hosts = ("", f"not-{socket.gethostname()}")
    dead, foreign = (run_python("-c", ABANDON, tmp_path, host).stdout.strip() for host in hosts)
    assert (tmp_path / dead).exists()
    with output_folder(WORLD, tmp_path / "out", [], False) as living:
        recover(tmp_path / "other")
        assert {file.name for file in tmp_path.iterdir()} == {foreign, living.parent.name}


def test_the_last_renames_of_a_run_from_anywhere_are_completed_in_time(tmp_path):
    staging = tmp_path / ".slq-partial-0123456789ab"
    (staging / "files").mkdir(parents=True)
    (staging / "files/summary.json").write_text("{}")
    (staging / "ready.json").write_text("[]")
    recover(tmp_path)
    assert staging.exists()
    os.utime(staging / "ready.json", (0, 0))
    recover(tmp_path)
    assert contents(tmp_path) == {"summary.json": b"{}"}


def run_while_the_folder_appears(folder, their_file):
    with output_folder(WORLD, folder, ["summary.json"], False) as files:
        (files / "summary.json").write_text("ours")
        folder.mkdir()
        (folder / their_file).write_text("theirs")


def test_a_folder_that_appears_during_the_run_takes_the_results(tmp_path):
    run_while_the_folder_appears(tmp_path / "out", "notes.txt")
    assert set(contents(tmp_path)) == {"out/summary.json", "out/notes.txt", "out/.slq-files.json"}


def test_a_finished_run_that_finds_its_place_taken_is_kept(tmp_path):
    with pytest.raises(slq.SlqError, match="It is kept in") as caught:
        run_while_the_folder_appears(tmp_path / "out", "summary.json")
    (kept,) = tmp_path.glob("out-kept-*")
    assert str(kept) in str(caught.value)
    assert [(f / "summary.json").read_text() for f in (kept, tmp_path / "out")] == [
        "ours",
        "theirs",
    ]
