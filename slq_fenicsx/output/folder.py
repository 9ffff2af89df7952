"""Output folders that are complete or absent, and in which only slq's own files are replaced.

Files are written to a hidden staging folder. A new output folder then appears by one rename. An
existing one may hold other files, or be a mount point, so there the staged files are moved in. If
a kill interrupts those few renames, the next command to open the folder completes them.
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
from slq_fenicsx.runtime.ownership import owned_folder, owner_is_dead
from slq_fenicsx.runtime.parallel import Comm, shared_errors

#: Lists the files in a folder that slq wrote.
MANIFEST = ".slq-files.json"
_STAGING = ".slq-partial-"
_READY = "ready.json"
# No living run takes this long over its last few renames.
_SECONDS_TO_MOVE_IN = 60
# A folder counts as finished when one of these is there, so they leave first and arrive last.
_SEALS = ("summary.json", "convergence.json")


@contextmanager
def output_folder(
    comm: Comm, folder: Path, names: Iterable[str], overwrite: bool
) -> Iterator[Path]:
    """Yield a place to write, whose files go to `folder` if all goes well.

    `names` are the files that will be written, so that a clash is found before the work.
    """
    with ExitStack() as stack:
        with shared_errors(comm):
            staging = None
            if comm.rank == 0:
                staging = stack.enter_context(_staging(folder, list(names), overwrite))
        files = comm.bcast(staging and staging / "files")
        try:
            yield files
        except OSError as error:
            raise _unwritten(folder, error) from None
        comm.barrier()
        with shared_errors(comm):
            if staging is not None:
                _commit_or_keep(staging, folder, overwrite)


@contextmanager
def additions(folder: Path) -> Iterator[Path]:
    """Yield a place for files that join a finished run. Not for use under MPI."""
    with _staging(folder, [], overwrite=True) as staging:
        try:
            yield staging / "files"
            _commit(staging, folder, overwrite=True, keep_others=True)
        except OSError as error:
            raise _unwritten(folder, error) from None


def _unwritten(folder: Path, error: OSError) -> SlqError:
    return SlqError(
        f"cannot write the results: {error.strerror or error}. Nothing in {folder} was changed"
    )


@contextmanager
def _staging(folder: Path, names: list[str], overwrite: bool) -> Iterator[Path]:
    try:
        recover(folder)
        _check_free(folder, names, overwrite)
        staging = owned_folder(folder if folder.is_dir() else folder.parent, _STAGING)
        (staging / "files").mkdir()
    except OSError as error:
        raise InputError(f"--output: cannot write to {folder}: {error.strerror}") from None
    try:
        yield staging
    finally:
        if not (staging / _READY).exists():
            shutil.rmtree(staging, ignore_errors=True)


def recover(folder: Path) -> None:
    """Finish or clear away what killed runs left in and beside a folder."""
    for staging in [*folder.glob(f"{_STAGING}*"), *folder.parent.glob(f"{_STAGING}*")]:
        with suppress(OSError):
            dead = owner_is_dead(staging)
            ready = staging / _READY
            if ready.exists():
                if dead or time.time() - ready.stat().st_mtime > _SECONDS_TO_MOVE_IN:
                    _move_in(staging, staging.parent)
                    shutil.rmtree(staging)
            elif dead:
                shutil.rmtree(staging)


def _own_files(folder: Path) -> set[str]:
    try:
        names = json.loads((folder / MANIFEST).read_text())
    except (OSError, ValueError):
        return set()
    return _inside(folder, names)


def _inside(folder: Path, names: object) -> set[str]:
    """Whatever a list says, nothing outside the folder is ours."""
    listed = [name for name in names if isinstance(name, str)] if isinstance(names, list) else []
    root = folder.resolve()
    return {name for name in listed if (root / name).parent.resolve().is_relative_to(root)}


def _check_free(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    if os.path.lexists(folder) and not folder.is_dir():
        raise InputError(f"--output: {folder} exists and is not a folder")
    own = _own_files(folder)
    if not overwrite and any((folder / name).exists() for name in own):
        raise InputError(f"--output: {folder} holds an earlier run; --overwrite replaces it")
    for name in names:
        path = folder / name
        blocked = os.path.lexists(path.parent) and not path.parent.is_dir()
        if blocked or path.is_dir() or (os.path.lexists(path) and name not in own):
            raise InputError(
                f"--output: {path.parent if blocked else path} was not written by slq, as far as "
                f"{MANIFEST} shows. Not even --overwrite replaces it; choose another folder"
            )


def _listing(files: Path) -> list[str]:
    return sorted(str(path.relative_to(files)) for path in files.rglob("*") if path.is_file())


def _commit_or_keep(staging: Path, folder: Path, overwrite: bool) -> None:
    """A finished run that cannot go to its folder is kept under another name."""
    with _uninterrupted():
        try:
            _commit(staging, folder, overwrite)
        except (InputError, OSError) as error:
            home = staging.parent if staging.parent == folder else folder.parent
            kept = home / f"{folder.absolute().name}-kept-{staging.name[-8:]}"
            try:
                (staging / "files").rename(kept)
            except OSError:
                # Under a name that nothing clears away.
                kept = staging.rename(staging.with_name(kept.name)) / "files"
            cause = str(error).removeprefix("--output: ")
            raise SlqError(
                f"the run is finished, but cannot go to {folder}: {cause}. It is kept in {kept}"
            ) from None


def _commit(staging: Path, folder: Path, overwrite: bool, keep_others: bool = False) -> None:
    files = staging / "files"
    names = _listing(staging / "files")
    own = _own_files(folder)
    kept = own if keep_others else set()
    (files / MANIFEST).write_text(json.dumps(sorted({*names, *kept})))
    with _uninterrupted():
        if not os.path.lexists(folder):
            files.rename(folder)
            return
        _check_free(folder, names, overwrite)
        (staging / "plan").write_text(json.dumps(sorted(own - kept - {*names})))
        # If the folder has appeared during the run, the staging folder moves into it first.
        inside = staging.rename(folder / staging.name)
        try:
            (inside / "plan").rename(inside / _READY)
            _move_in(inside, folder)
        except OSError as error:
            raise SlqError(
                f"cannot move the results into {folder}: {error.strerror}. They are safe in "
                f"{inside}, and the next slq command on the folder moves them"
            ) from None
        shutil.rmtree(inside, ignore_errors=True)


def _move_in(staging: Path, folder: Path) -> None:
    """Safe to repeat, however far an earlier attempt came."""
    files = staging / "files"
    obsolete = _inside(folder, json.loads((staging / _READY).read_text()))
    names = sorted(_listing(files), key=lambda name: name in _SEALS)
    for name in [name for name in names if name in _SEALS] + sorted(obsolete):
        (folder / name).unlink(missing_ok=True)
    for parent in {(folder / name).parent for name in obsolete} - {folder}:
        with suppress(OSError):
            parent.rmdir()
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        (files / name).replace(folder / name)
    (staging / _READY).unlink()


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the end. Masking them would affect this thread only."""
    received: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    previous = [signal.signal(n, lambda number, _: received.append(number)) for n in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)
    if received:
        signal.raise_signal(received[0])
