"""Output folders that several jobs, perhaps on several hosts, use at the same time."""

import fcntl
import os
import socket

import pytest

import slq_fenicsx as slq
from slq_fenicsx.output.folder import output_folder, recover_interrupted_runs
from support import WORLD, folder_contents, run_python

# Makes a staging folder, prints its name and exits. A second argument replaces the host's name.
ABANDON_SCRIPT = """
import pathlib, socket, sys
from slq_fenicsx.runtime.ownership import create_owned_folder
if sys.argv[2]:
    socket.gethostname = lambda: sys.argv[2]
print(create_owned_folder(pathlib.Path(sys.argv[1]), ".slq-partial-").name)
"""


def abandon_staging_folder(parent, host=""):
    """Return the name of a new staging folder whose process has ended."""
    return run_python("-c", ABANDON_SCRIPT, parent, host).stdout.strip()


@pytest.mark.slow
def test_only_the_staging_folder_of_a_dead_run_on_this_host_is_deleted(tmp_path, monkeypatch):
    # File locks do not hold across the nodes of some clusters, so nothing may rely on them.
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    on_this_host = abandon_staging_folder(tmp_path)
    on_another_host = abandon_staging_folder(tmp_path, host=f"not-{socket.gethostname()}")
    assert (tmp_path / on_this_host).exists()

    with output_folder(WORLD, tmp_path / "out", names=[], overwrite=False) as files:
        still_running = files.parent.name
        recover_interrupted_runs(tmp_path / "other")
        assert {file.name for file in tmp_path.iterdir()} == {on_another_host, still_running}


def test_the_last_renames_of_an_unknown_owner_are_completed_once_its_journal_is_old(tmp_path):
    staging = tmp_path / ".slq-partial-0123456789ab"
    (staging / "files").mkdir(parents=True)
    (staging / "files/summary.json").write_text("{}")
    (staging / "ready.json").write_text("[]")
    recover_interrupted_runs(tmp_path)
    assert staging.exists()
    os.utime(staging / "ready.json", (0, 0))
    recover_interrupted_runs(tmp_path)
    assert folder_contents(tmp_path) == {"summary.json": b"{}"}


def run_while_the_folder_appears(folder, their_file):
    """Write an output folder, while another job creates it with one file of its own."""
    with output_folder(WORLD, folder, names=["summary.json"], overwrite=False) as files:
        (files / "summary.json").write_text("ours")
        folder.mkdir()
        (folder / their_file).write_text("theirs")


def test_a_folder_that_appears_during_the_run_takes_the_results(tmp_path):
    run_while_the_folder_appears(tmp_path / "out", "notes.txt")
    assert set(folder_contents(tmp_path)) == {
        "out/summary.json",
        "out/notes.txt",
        "out/.slq-files.json",
    }


def test_a_finished_run_that_finds_its_place_taken_is_kept(tmp_path):
    with pytest.raises(slq.SlqError, match="It is kept in") as caught:
        run_while_the_folder_appears(tmp_path / "out", "summary.json")
    (kept,) = tmp_path.glob("out-kept-*")
    assert str(kept) in str(caught.value)
    assert (kept / "summary.json").read_text() == "ours"
    assert (tmp_path / "out/summary.json").read_text() == "theirs"
