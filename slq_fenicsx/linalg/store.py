"""Blocks kept for later: in memory while there is room, and in a temporary file after that."""

import tempfile
import weakref

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import Comm, shared_errors


class _Spill:
    """A file that is closed with the last block in it. It has no name, so it cannot linger."""

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)


class BlockOnDisk:
    """A block on disk, whose rows are read on demand."""

    def __init__(self, spill: _Spill, block: Array) -> None:
        self._spill = spill
        self._width = block.shape[1]
        file = spill.file
        self._start = file.seek(0, 2)
        file.write(block.reshape(-1).data)
        file.flush()

    def __getitem__(self, rows: slice) -> Array:
        self._spill.file.seek(self._start + 8 * self._width * rows.start)
        shape = (rows.stop - rows.start, self._width)
        return np.frombuffer(self._spill.file.read(8 * shape[0] * shape[1])).reshape(shape)


type KeptBlock = Array | BlockOnDisk


class OutOfCoreStore:
    def __init__(self, comm: Comm, room: float) -> None:
        self._comm = comm
        self._room = room
        self._spill: _Spill | None = None

    def keep(self, block: Array) -> KeptBlock:
        self._room -= self._comm.allreduce(block.nbytes)
        if self._room >= 0:
            return block
        with shared_errors(self._comm):
            try:
                self._spill = self._spill or _Spill()
                return BlockOnDisk(self._spill, block)
            except OSError as error:
                raise SolverError(
                    f"cannot keep what exceeds solver.memory in {tempfile.gettempdir()}: "
                    f"{error.strerror}. Point TMPDIR at a larger disk, or raise solver.memory"
                ) from None
