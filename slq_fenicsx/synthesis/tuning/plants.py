"""The plants that tuning starts with, by their frequency factors."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.specification import Specification
from slq_fenicsx.synthesis.tuning.sections import MIN_DAMPING_RATIO

# Each plant adds as much work as the first. Any other that matters is found by the analysis.
_MAX_RESONANT_PLANTS = 6


def first_tuning_factors(plant: ReducedPlant, specification: Specification) -> Array:
    """Evenly spaced factors and, if an RMS has a limit, those at which a mode meets a tone."""
    factors = specification.frequency_factors(MIN_DAMPING_RATIO)
    if not plant.is_limited.any():
        return factors
    poles = np.concatenate([channel.filter.poles for channel in plant.channels.noise])
    tones = poles[-poles.real < MIN_DAMPING_RATIO * poles.imag]
    # Low modes come first, since they move the most.
    resonant = (tones.imag / plant.omegas[:, None]).ravel()
    widths = np.tile(-tones.real / tones.imag, len(plant.omegas))
    is_inside = np.abs(resonant - 1) < specification.uncertainty
    most = len(factors) + _MAX_RESONANT_PLANTS
    for factor, width in zip(resonant[is_inside], widths[is_inside], strict=True):
        if len(factors) < most and np.abs(factors - factor).min() > width / 2:
            factors = np.union1d(factors, [factor])
    return factors
