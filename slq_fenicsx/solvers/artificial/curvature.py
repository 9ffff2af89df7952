"""How much a control can change the cost."""

from functools import cached_property

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from slq_fenicsx.system.system import System

_LANCZOS_STEPS = 30
# A control that cannot save this share of the cost is too small to measure errors against.
_SLIGHT_SAVING = 1e-4


class ReferenceNorm:
    """What the error of a control is relative to: its own size, unless that is next to nothing.

    A control U saves at most ½ L‖U‖², where L is the Lipschitz constant.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        self.alpha = system.alpha

    @cached_property
    def lipschitz(self) -> float:
        return lipschitz_constant(self._system)

    def __call__(self, squared_norms: Array, costs: Array) -> Array:
        """Squared sizes, for controls with these squared norms and costs."""
        slight = 2 * _SLIGHT_SAVING * costs
        # L is at least α, and takes sweeps to find.
        if (self.alpha * squared_norms >= slight).all():
            return squared_norms
        return np.maximum(squared_norms, slight / self.lipschitz)


def lipschitz_constant(system: System) -> float:
    """The Hessian's largest eigenvalue, by Lanczos steps. No kick problem has a larger one."""
    mean = Subproblems.mean(system)
    fading = np.linspace(1.0, 0.1, system.steps)[:, None]
    vector = fading * system.control.active
    if system.control.effort.space is not system.space:
        # Equal controls could cancel, as they do for two opposite actuators.
        vector *= np.random.default_rng(0).uniform(0.5, 1.5, vector.shape)
    previous = mean.zeros()
    diagonal: list[float] = []
    couplings: list[float] = []
    length = float(np.sqrt(mean.inner(vector, vector)[0]))
    for _ in range(_LANCZOS_STEPS):
        vector /= length
        image = mean.hessian(vector)
        diagonal.append(float(mean.inner(vector, image)[0]))
        values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(couplings, -1))
        previous, vector = vector, image - diagonal[-1] * vector - length * previous
        length = float(np.sqrt(mean.inner(vector, vector)[0]))
        couplings.append(length)
        uncertainty = length * abs(vectors[-1, -1])
        if length < 1e-10 * values[-1] or (len(values) > 4 and uncertainty < 1e-4 * values[-1]):
            break
    return float(values[-1] + uncertainty)
