"""Work folders whose names identify the process that owns them.

Another process can then tell that the owner has died, and remove what it left behind. File locks
cannot tell this: on some cluster file systems they hold on one node only.
"""

import hashlib
import os
import secrets
import socket
from contextlib import suppress
from pathlib import Path

# The positions of two fields of /proc/<pid>/stat, counted from the one after the command's name.
_STAT_STATE = 0
_STAT_START_TIME = 19
# The states of a process that has ended but is still listed: zombie and dead.
_ENDED_STATES = "ZX"


def create_owned_folder(parent: Path, prefix: str) -> Path:
    """Create a new folder in `parent`, named <prefix><host>-<pid>-<start time>-<random>.

    As the owner is part of the name, there is no moment at which the folder has none.
    """
    pid = os.getpid()
    folder = parent / f"{prefix}{_host_id()}-{pid}-{_start_time(pid)}-{secrets.token_hex(4)}"
    folder.mkdir(parents=True)
    return folder


def owner_is_dead(folder: Path) -> bool | None:
    """Return whether the process that created a folder has ended.

    The answer is None where that cannot be known, as for a process on another host.
    """
    match folder.name.split("-"):
        case [*_, host, pid, start_time, _] if host == _host_id() and pid.isdecimal():
            return _has_ended(int(pid), start_time)
    return None


def _has_ended(pid: int, start_time: str) -> bool | None:
    try:
        # Signal 0 only tests that the process exists.
        os.kill(pid, 0)
    except ProcessLookupError:
        return True
    except (PermissionError, OverflowError):
        return None
    # A later process may have been given the same id.
    return _start_time(pid) != start_time


def _host_id() -> str:
    """Return a hash of the host, its boot and the container, within which process ids are valid."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


def _start_time(pid: int) -> str:
    """Return a process's start time in clock ticks, "ended" for a zombie, or "0" without /proc."""
    try:
        status = Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return "0"
    # The command's name is in parentheses, and may itself hold spaces and parentheses.
    _, _, after_name = status.rpartition(")")
    fields = after_name.split()
    if fields[_STAT_STATE] in _ENDED_STATES:
        return "ended"
    return fields[_STAT_START_TIME]
