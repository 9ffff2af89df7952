"""Bases of states and of controls, which grow by what trials have missed."""

import numpy as np

from slq_fenicsx.linalg.basis import OrthonormalBasis
from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.runtime.arrays import Array, quotient
from slq_fenicsx.runtime.parallel import on_root
from slq_fenicsx.solvers.coupled.bound import Miss, single
from slq_fenicsx.solvers.coupled.projection import Reduction, all_controls, control_count
from slq_fenicsx.solvers.modes import Modes
from slq_fenicsx.solvers.reduced import Basis
from slq_fenicsx.system.system import System

# With no more control unknowns than this, all are taken from the start.
_FEW_CONTROLS = 64
_NEGLIGIBLE = 1e-13
# Of a squared singular value beside the largest miss, in single precision.
_RESOLUTION = 1e-7


class Bases:
    def __init__(self, system: System) -> None:
        self._system = system
        shapes = system.data.shapes
        effort = system.control.effort
        self._states = OrthonormalBasis(system.body.mass)
        if system.body.rigid:
            self._states.extend(system.body.rigid.fields, _NEGLIGIBLE)
        self._rigid = self._states.size
        if (norms := np.sqrt(system.body.mass.squared_norms(shapes))).any():
            self._states.extend(quotient(shapes, norms[:, None]), _NEGLIGIBLE)
        self._unknown_controls = control_count(system.control)
        few = self._unknown_controls <= _FEW_CONTROLS or effort.space is not system.space
        self._all_controls = all_controls(system.control) if few else None
        self._controls = OrthonormalBasis(effort)

    @property
    def sizes(self) -> tuple[int, int]:
        return self._states.size, len(self._all_controls or self._controls.fields)

    def reduction(self) -> Reduction:
        body = self._system.body
        # The rigid motions come first and stay apart, or rounding would give them a frequency.
        elastic = slice(self._rigid, None)
        rotation = np.eye(self._states.size)
        stiffness = self._states.gram(body.stiffness)[elastic, elastic]
        values, vectors = on_root(body.space.comm, lambda: np.linalg.eigh(stiffness))
        rotation[elastic, elastic] = vectors.T
        values = np.pad(values.clip(min=0.0), (self._rigid, 0))
        modes = Modes(values, Basis(self._states.fields, rotation), body.mass)
        controls = self._all_controls or Basis(self._controls.fields, np.eye(self._controls.size))
        return Reduction.of(self._system, modes, controls, self._states.gram)

    def new_states(self, misses: list[Miss], most: int) -> Array:
        most = min(most, self._system.space.size - self._states.size)
        return _directions(self._system.body.mass, self._states.fields, misses, most, 0.0)

    def new_controls(self, misses: list[Miss], most: int, left_over: float) -> Array:
        effort = self._system.control.effort
        most = min(most, self._unknown_controls - self.sizes[1])
        return _directions(effort, self._controls.fields, misses, most, left_over)

    def extend(self, states: Array, controls: Array) -> None:
        for basis, block in ((self._states, states), (self._controls, controls)):
            if len(block):
                basis.extend(block, 1e-3)


def _directions(
    norm: Matrix, basis: Array, misses: list[Miss], most: int, left_over: float
) -> Array:
    """The leading singular vectors of what a basis lacks of the misses, but for a share of it."""
    sizes = np.array([min(miss.size, 1.0) for miss in misses])
    if most == 0 or not sizes.any():
        return norm.space.zeros(0)
    root = np.sqrt(norm.typical_entry)
    fields = single(basis, root)
    # More snapshots than these would cost more than they tell.
    every = max(1, round(sum(len(miss.rows) for miss in misses) / max(3 * most, 200)))
    rows = np.concatenate([miss.rows[::every] for miss in misses])
    weighed = np.concatenate([miss.weighed[::every] for miss in misses])
    inside, gram = (norm.space.sum((weighed @ f.T).astype(np.float64)) for f in (fields, rows))
    counts = np.array([len(miss.rows[::every]) for miss in misses])
    # A small miss can be the cause of a large one, so none is left out altogether.
    weights = np.repeat(
        (sizes / sizes.max()).clip(min=0.02) * np.sqrt(counts / counts.max()), counts
    )
    gram = weights[:, None] * (gram - inside @ inside.T) * weights
    squares, vectors = on_root(norm.space.comm, lambda: np.linalg.eigh(gram))
    left_out = np.cumsum(squares.clip(min=0.0))
    wanted = (left_out > left_over**2 * left_out[-1]) & (squares > _RESOLUTION)
    kept = np.flatnonzero(wanted)[::-1][:most]
    mixing = (vectors[:, kept] * weights[:, None] / np.sqrt(squares[kept])).T
    new = single(mixing) @ rows - single(mixing @ inside) @ fields
    return new.astype(np.float64) / root
