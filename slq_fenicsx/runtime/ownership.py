"""Work folders that name their process, so that others can tell when it has died.

File locks cannot tell: on some cluster file systems they hold on one node only.
"""

import hashlib
import os
import secrets
import socket
from contextlib import suppress
from pathlib import Path


def owned_folder(home: Path, prefix: str) -> Path:
    """A new folder. Its owner is in its name, so there is no moment at which it has none."""
    pid = os.getpid()
    folder = home / f"{prefix}{_this_host()}-{pid}-{_start_time(pid)}-{secrets.token_hex(4)}"
    folder.mkdir(parents=True)
    return folder


def owner_is_dead(folder: Path) -> bool | None:
    """None where that cannot be known, as for a process on another host."""
    match folder.name.split("-"):
        case [*_, host, pid, started, _] if host == _this_host() and pid.isdecimal():
            try:
                os.kill(int(pid), 0)
            except ProcessLookupError:
                return True
            except (PermissionError, OverflowError):
                return None
            # A later process may have been given the same number.
            return _start_time(int(pid)) != started
    return None


def _this_host() -> str:
    """Process numbers mean something only within one boot and one container."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:12]


def _start_time(pid: int) -> str:
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return "0"
    return "ended" if fields[0] in "ZX" else fields[19]
