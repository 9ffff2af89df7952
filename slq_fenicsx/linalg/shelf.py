"""Blocks kept for later: in memory while there is room, and in a temporary file after that."""

import tempfile
import weakref
from typing import IO

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import SolverError
from slq_fenicsx.runtime.parallel import Comm, shared_errors


class FiledBlock:
    """A block on disk, whose rows are read on demand. The file has no name, so it cannot linger."""

    def __init__(self, file: IO[bytes], block: Array) -> None:
        self._file, self._width = file, block.shape[1]
        self._start = file.seek(0, 2)
        file.write(block.reshape(-1).data)
        file.flush()

    def __getitem__(self, rows: slice) -> Array:
        self._file.seek(self._start + 8 * self._width * rows.start)
        shape = (rows.stop - rows.start, self._width)
        return np.frombuffer(self._file.read(8 * shape[0] * shape[1])).reshape(shape)


type KeptBlock = Array | FiledBlock


class Shelf:
    def __init__(self, comm: Comm, room: float) -> None:
        self._comm, self._room = comm, room
        self._file: IO[bytes] | None = None

    def keep(self, block: Array) -> KeptBlock:
        self._room -= self._comm.allreduce(block.nbytes)
        if self._room >= 0:
            return block
        with shared_errors(self._comm):
            try:
                if self._file is None:
                    self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives with the shelf
                    weakref.finalize(self, self._file.close)
                return FiledBlock(self._file, block)
            except OSError as error:
                raise SolverError(
                    f"cannot keep the controls in {tempfile.gettempdir()}: {error.strerror}. "
                    "Point TMPDIR at a larger disk, or ask for fewer paths than noise components"
                ) from None
