"""An out-of-core store for blocks: in memory up to a budget, and in a temporary file beyond it."""

import os
import tempfile
import weakref

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import Comm, shared_errors

_FLOAT_BYTES = 8


class _ScratchFile:
    """A temporary file that is closed when nothing refers to it any more.

    It has no name in the file system, so even a killed run leaves nothing behind.
    """

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)


class BlockOnDisk:
    """A block that is appended to a scratch file, from which its rows are read on demand."""

    def __init__(self, scratch: _ScratchFile, block: Array) -> None:
        self._scratch = scratch
        self._width = block.shape[1]
        self._offset = scratch.file.seek(0, os.SEEK_END)
        scratch.file.write(block.reshape(-1).data)
        scratch.file.flush()

    def __getitem__(self, rows: slice) -> Array:
        """Read rows into a read-only array. The slice needs a start and a stop within the block."""
        row_count = rows.stop - rows.start
        row_bytes = _FLOAT_BYTES * self._width
        self._scratch.file.seek(self._offset + row_bytes * rows.start)
        content = self._scratch.file.read(row_bytes * row_count)
        return np.frombuffer(content).reshape(row_count, self._width)


#: A block in an `OutOfCoreStore`. Either kind gives its rows by `block[start:stop]`.
type StoredBlock = Array | BlockOnDisk


class OutOfCoreStore:
    """A store that holds blocks in memory up to a budget for all ranks, and the rest on disk."""

    def __init__(self, comm: Comm, budget_bytes: float) -> None:
        self._comm = comm
        self._free_bytes = budget_bytes
        self._scratch: _ScratchFile | None = None

    def keep(self, block: Array) -> StoredBlock:
        """Return the block itself while the budget lasts, and then a copy on disk. Collective.

        Raises:
            SolverError: If the file cannot be written.
        """
        self._free_bytes -= self._comm.allreduce(block.nbytes)
        if self._free_bytes >= 0:
            return block
        with shared_errors(self._comm):
            try:
                if self._scratch is None:
                    self._scratch = _ScratchFile()
                return BlockOnDisk(self._scratch, block)
            except OSError as error:
                raise SolverError(
                    f"cannot keep what exceeds solver.memory in {tempfile.gettempdir()}: "
                    f"{error.strerror}. Point TMPDIR at a larger disk, or raise solver.memory"
                ) from None
