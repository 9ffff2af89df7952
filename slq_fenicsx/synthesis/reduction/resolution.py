"""The frequency up to which a reduced plant has the modes of the whole one."""

import numpy as np

from slq_fenicsx.synthesis.reduction.hierarchy import LevelPair

# A mode is the same on two bases if its pole agrees to this fraction of its size, plus this
# fraction of its decay rate.
_SAME_MODE = 1e-3
_SAME_MODE_DECAY = 0.1


def resolved_omega(plants: LevelPair) -> float:
    """The ω below which every pole on the smaller basis is one on the larger too."""
    if plants.fine is plants.coarse:
        return float(plants.fine.omegas[-1])
    fine_poles = plants.fine.modes.eigendecomposition(1.0).poles
    poles = plants.coarse.modes.eigendecomposition(1.0).poles
    poles = poles[np.argsort(np.abs(poles))]
    distances = np.abs(poles[:, None] - fine_poles).min(axis=1)
    tolerances = _SAME_MODE * np.abs(poles) + _SAME_MODE_DECAY * np.abs(poles.real)
    all_agree_so_far = np.logical_and.accumulate(distances <= tolerances)
    return float(min(np.abs(poles[all_agree_so_far]).max(initial=0.0), plants.coarse.omegas[-1]))
