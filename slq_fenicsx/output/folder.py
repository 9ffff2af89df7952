"""Output folders that are complete or absent, and in which only slq's own files are replaced.

A run writes into a hidden staging folder:

    .slq-partial-<owner>/
        files/        the results
        ready.json    the journal: it exists only while the results are being moved into an
                      existing output folder, and lists the earlier run's files to delete

A new output folder then appears by one atomic rename of `files/`. An existing one may hold other
files, or be a mount point, so there the staged files are moved in one by one. If a kill interrupts
those few renames, the next command to open the folder finds the journal, and completes them.
"""

import json
import os
import shutil
import signal
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from slq_fenicsx.runtime.errors import InputError, SlqError
from slq_fenicsx.runtime.ownership import create_owned_folder, owner_is_dead
from slq_fenicsx.runtime.parallel import Comm, shared_errors

#: The file that lists what slq wrote in an output folder, and so may replace.
MANIFEST = ".slq-files.json"

_STAGING_PREFIX = ".slq-partial-"
_STAGED_FILES = "files"
_JOURNAL = "ready.json"
# The journal is written under this name and then renamed, so that it is never seen half-written.
_JOURNAL_DRAFT = "plan"
# A journal of this age is taken to be abandoned: no live run takes so long over a few renames.
_JOURNAL_TIMEOUT_SECONDS = 60
# A folder counts as finished when it has one of these, so they are deleted first and moved in last.
_COMPLETION_MARKERS = ("summary.json", "convergence.json")
# The name of a staging folder ends in this many random characters.
_RANDOM_SUFFIX_LENGTH = 8


@contextmanager
def output_folder(
    comm: Comm, folder: Path, names: Iterable[str], overwrite: bool
) -> Iterator[Path]:
    """Yield a directory to write in, whose files go to `folder` if the body succeeds. Collective.

    Args:
        comm: The ranks that write.
        folder: The final place of the files.
        names: The files that will be written, so that a clash is found before the work.
        overwrite: Whether an earlier run in `folder` may be replaced.
    """
    with ExitStack() as stack:
        staging = None
        staged_files = None
        with shared_errors(comm):
            if comm.rank == 0:
                staging = stack.enter_context(_staging_folder(folder, list(names), overwrite))
                staged_files = staging / _STAGED_FILES
        directory = comm.bcast(staged_files)
        try:
            yield directory
        except OSError as error:
            raise _write_error(folder, error) from None
        comm.barrier()
        with shared_errors(comm):
            if staging is not None:
                _commit_or_keep(staging, folder, overwrite)


@contextmanager
def staged_additions(folder: Path) -> Iterator[Path]:
    """Yield a directory to write in, whose files join the finished run in `folder`.

    Only one rank may call this.
    """
    with _staging_folder(folder, [], overwrite=True) as staging:
        try:
            yield staging / _STAGED_FILES
            _commit(staging, folder, overwrite=True, keep_earlier_files=True)
        except OSError as error:
            raise _write_error(folder, error) from None


def recover_interrupted_runs(folder: Path) -> None:
    """Complete or delete the staging folders that killed runs left in and beside a folder."""
    pattern = f"{_STAGING_PREFIX}*"
    for staging in [*folder.glob(pattern), *folder.parent.glob(pattern)]:
        # Another process may be recovering the same one.
        with suppress(OSError):
            _recover_staging_folder(staging)


def _recover_staging_folder(staging: Path) -> None:
    is_abandoned = owner_is_dead(staging)
    journal = staging / _JOURNAL
    if journal.exists():
        # The age also covers an owner on another host, which cannot be asked.
        if is_abandoned or time.time() - journal.stat().st_mtime > _JOURNAL_TIMEOUT_SECONDS:
            _move_files_in(staging, staging.parent)
            shutil.rmtree(staging)
    elif is_abandoned:
        shutil.rmtree(staging)


def _write_error(folder: Path, error: OSError) -> SlqError:
    return SlqError(
        f"cannot write the results: {error.strerror or error}. Nothing in {folder} was changed"
    )


@contextmanager
def _staging_folder(folder: Path, names: list[str], overwrite: bool) -> Iterator[Path]:
    """Yield a new staging folder, and delete it afterwards unless its journal is still pending."""
    try:
        recover_interrupted_runs(folder)
        _require_no_clash(folder, names, overwrite)
        # A rename works only within one file system.
        parent = folder if folder.is_dir() else folder.parent
        staging = create_owned_folder(parent, _STAGING_PREFIX)
        (staging / _STAGED_FILES).mkdir()
    except OSError as error:
        raise InputError(f"--output: cannot write to {folder}: {error.strerror}") from None
    try:
        yield staging
    finally:
        if not (staging / _JOURNAL).exists():
            shutil.rmtree(staging, ignore_errors=True)


def _read_manifest(folder: Path) -> set[str]:
    """Return the names of the files that slq wrote in a folder."""
    try:
        names = json.loads((folder / MANIFEST).read_text())
    except (OSError, ValueError):
        return set()
    return _names_inside(folder, names)


def _names_inside(folder: Path, names: object) -> set[str]:
    """Return those names from an untrusted JSON list that lie inside the folder."""
    if not isinstance(names, list):
        return set()
    root = folder.resolve()
    return {
        name
        for name in names
        if isinstance(name, str) and (root / name).parent.resolve().is_relative_to(root)
    }


def _require_no_clash(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse to replace a file of the user's, or an earlier run without `overwrite`."""
    if _exists_as_non_directory(folder):
        raise InputError(f"--output: {folder} exists and is not a folder")
    own_files = _read_manifest(folder)
    if not overwrite and any((folder / name).exists() for name in own_files):
        raise InputError(f"--output: {folder} holds an earlier run; --overwrite replaces it")
    for name in names:
        path = folder / name
        if _exists_as_non_directory(path.parent):
            raise _foreign_file_error(path.parent)
        if path.is_dir() or (os.path.lexists(path) and name not in own_files):
            raise _foreign_file_error(path)


def _exists_as_non_directory(path: Path) -> bool:
    return os.path.lexists(path) and not path.is_dir()


def _foreign_file_error(path: Path) -> InputError:
    return InputError(
        f"--output: {path} was not written by slq, as far as {MANIFEST} shows. "
        "Not even --overwrite replaces it; choose another folder"
    )


def _list_files(directory: Path) -> list[str]:
    """Return the sorted relative names of all files below a directory."""
    files = (path for path in directory.rglob("*") if path.is_file())
    return sorted(str(file.relative_to(directory)) for file in files)


def _commit_or_keep(staging: Path, folder: Path, overwrite: bool) -> None:
    """Commit a finished run. If that fails, keep it under another name, and raise."""
    with _interrupts_deferred():
        try:
            _commit(staging, folder, overwrite)
        except (InputError, OSError) as error:
            kept = _keep_under_another_name(staging, folder)
            cause = str(error).removeprefix("--output: ")
            raise SlqError(
                f"the run is finished, but cannot go to {folder}: {cause}. It is kept in {kept}"
            ) from None


def _keep_under_another_name(staging: Path, folder: Path) -> Path:
    """Move the staged files to `<folder>-kept-<random>`, and return where they are."""
    name = f"{folder.absolute().name}-kept-{staging.name[-_RANDOM_SUFFIX_LENGTH:]}"
    parent = folder if staging.parent == folder else folder.parent
    kept = parent / name
    try:
        (staging / _STAGED_FILES).rename(kept)
    except OSError:
        # At least give the staging folder a name that `recover_interrupted_runs` does not delete.
        kept = staging.rename(staging.with_name(name)) / _STAGED_FILES
    return kept


def _commit(staging: Path, folder: Path, overwrite: bool, keep_earlier_files: bool = False) -> None:
    """Move the staged files to the output folder, with a manifest that lists them.

    The other files of an earlier run are deleted, unless `keep_earlier_files` is true.
    """
    staged_files = staging / _STAGED_FILES
    new_names = _list_files(staged_files)
    earlier_names = _read_manifest(folder)
    manifest = set(new_names)
    if keep_earlier_files:
        manifest |= earlier_names
    (staged_files / MANIFEST).write_text(json.dumps(sorted(manifest)))

    with _interrupts_deferred():
        if not os.path.lexists(folder):
            staged_files.rename(folder)
            return
        _require_no_clash(folder, new_names, overwrite)
        obsolete_names = earlier_names - manifest
        (staging / _JOURNAL_DRAFT).write_text(json.dumps(sorted(obsolete_names)))
        # If the folder has appeared during the run, the staging folder is still beside it.
        staging = staging.rename(folder / staging.name)
        try:
            (staging / _JOURNAL_DRAFT).rename(staging / _JOURNAL)
            _move_files_in(staging, folder)
        except OSError as error:
            raise SlqError(
                f"cannot move the results into {folder}: {error.strerror}. They are safe in "
                f"{staging}, and the next slq command on the folder moves them"
            ) from None
        shutil.rmtree(staging, ignore_errors=True)


def _move_files_in(staging: Path, folder: Path) -> None:
    """Carry out the journal: delete obsolete files, move the staged ones in, delete the journal.

    This is idempotent, so it may be repeated however far an earlier attempt came.
    """
    staged_files = staging / _STAGED_FILES
    journal = staging / _JOURNAL
    obsolete_names = _names_inside(folder, json.loads(journal.read_text()))
    new_names = _list_files(staged_files)
    markers = [name for name in new_names if name in _COMPLETION_MARKERS]
    results = [name for name in new_names if name not in _COMPLETION_MARKERS]

    for name in markers + sorted(obsolete_names):
        (folder / name).unlink(missing_ok=True)
    subfolders = {(folder / name).parent for name in obsolete_names} - {folder}
    for subfolder in subfolders:
        # One that still holds other files stays.
        with suppress(OSError):
            subfolder.rmdir()

    for name in results + markers:
        (folder / name).parent.mkdir(exist_ok=True)
        (staged_files / name).replace(folder / name)
    journal.unlink()


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the body has ended.

    This replaces their handlers, since a signal mask would protect the calling thread only.
    """
    received: list[int] = []

    def record(signal_number: int, _frame: object) -> None:
        received.append(signal_number)

    previous_sigint = signal.signal(signal.SIGINT, record)
    previous_sigterm = signal.signal(signal.SIGTERM, record)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_sigint)
        signal.signal(signal.SIGTERM, previous_sigterm)
    if received:
        signal.raise_signal(received[0])
