"""The regularity and the boundary values of a formula, estimated by finite differences.

These are heuristics, since they see a formula only at sampled points. The samples are seeded, and
depend on the domain but not on its mesh.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from slq_fenicsx.fem.space import DIRICHLET_TOLERANCE
from slq_fenicsx.model.expressions.tree import Call, Node, Number, evaluate, variables
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.studies.convex_domain import ConvexDomain

# These operations are smooth everywhere, so a formula of nothing else needs no search.
_SMOOTH_OPERATIONS = {"sum", "product", "negative", "sin", "cos", "sinh", "cosh", "exp"}
# The number of points at which a formula is sampled at a time.
_SAMPLE_COUNT = 2048

# The weights of a fourth difference. It is of the size δ⁴ where a function is smooth, and δᵃ near a
# singularity with the Hölder exponent a < 4.
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
# The steps δ of the search for a singularity, as fractions of the domain and of the horizon.
_SEARCH_STEPS = 0.5 ** np.arange(4, 23)
# So many points with the largest differences are kept from one step of the search to the next.
_KEPT_POINTS = 32
# Each of them is replaced by so many near it.
_POINTS_PER_KEPT = 32
# The exponent is the slope over this many of the last halvings of δ.
_FITTED_HALVINGS = 3
# A fourth difference below this fraction of the largest value may be mostly round-off.
_NEGLIGIBLE_DIFFERENCE = 1e-10
# An estimated exponent may be off by this much (empirical).
_EXPONENT_MARGIN = 0.05

# The step of second differences, as a fraction of the domain's width. It balances the errors of
# truncation and of round-off for up to about a thousand waves.
_SECOND_DIFFERENCE_STEP = 2e-5
# A second difference below this fraction of the largest value may be mostly round-off.
_SECOND_DIFFERENCE_ROUND_OFF = 1e-13
# A second derivative on the boundary is estimated with that step, and with this multiple of it.
_STEP_RATIO = 4
# If the derivative is zero, the estimate from the shorter step is under this fraction of the other.
# The fraction is at most ½ for a function in H³, and tends to 1 if the derivative is not zero.
_VANISHING_RATIO = 0.7


class SpaceTimeSamples:
    """Random points in a domain and on its boundary, at random times, which formulas share.

    A point is a row of its d coordinates and its time.

    Attributes:
        domain: The domain.
        low: The lowest corner of the box that holds the domain at all times.
        high: The highest corner of that box.
        interior: Points in the domain, shape (n, d + 1).
        boundary: Points on its boundary.
        crossings: The inward normal at each of those, as long as the domain is wide, and no time.
    """

    def __init__(self, domain: ConvexDomain, final_time: float) -> None:
        self.domain = domain
        self.low = np.append(domain.low, 0.0)
        self.high = np.append(domain.high, final_time)
        random = np.random.default_rng(0)
        self.interior = self.draw_interior(_SAMPLE_COUNT, random)
        boundary = domain.sample_boundary(_SAMPLE_COUNT, random)
        self.boundary = self._at_random_times(boundary.points, random)
        self.crossings = np.pad(boundary.crossings, ((0, 0), (0, 1)))

    def draw_interior(self, count: int, random: np.random.Generator) -> Array:
        """Draw further points in the domain."""
        return self._at_random_times(self.domain.sample_interior(count, random), random)

    def _at_random_times(self, points: Array, random: np.random.Generator) -> Array:
        return np.column_stack([points, random.uniform(0, self.high[-1], len(points))])


class SampledFormula:
    """A formula without W, with the tests of its regularity on a domain and over a horizon."""

    def __init__(self, formula: Formula, samples: SpaceTimeSamples) -> None:
        self.key = formula.key
        self._formula = formula
        self._samples = samples
        self._dimension = samples.domain.dimension

    def vanishes_on_boundary(self) -> bool:
        """Tell whether the formula is zero on the boundary at all times."""
        on_boundary = _largest(self._values(self._samples.boundary))
        return on_boundary <= DIRICHLET_TOLERANCE * self._size

    def laplacian_vanishes_on_boundary(self) -> bool:
        """Tell whether the Laplacian is zero on the boundary, given that the formula is.

        On a flat facet, the Laplacian is then the second derivative along the normal.
        """
        samples = self._samples

        def largest_second_difference(fraction: float) -> float:
            step = fraction * samples.crossings
            return _largest(self._second_difference(samples.boundary + step, step))

        short = largest_second_difference(_SECOND_DIFFERENCE_STEP)
        long = largest_second_difference(_STEP_RATIO * _SECOND_DIFFERENCE_STEP)
        # Far from the origin, the coordinates themselves are rounded more coarsely.
        domain = samples.domain
        remoteness = (np.abs([domain.low, domain.high]) / (domain.high - domain.low)).max()
        round_off = _SECOND_DIFFERENCE_ROUND_OFF * max(remoteness, 1.0) * self._size
        return short <= max(round_off, _VANISHING_RATIO * long / _STEP_RATIO**2)

    def is_in_sobolev_space(self, order: int) -> bool:
        """Tell whether the formula is in H² or H³ at all times.

        With s as the distance from a surface, |s|ᵃ is in Hᵏ if and only if a > k − ½. A singularity
        at a point in 2D or 3D may be a little stronger than that, but is held to the same bound.
        """
        exponent = self._holder_exponent(range(self._dimension))
        return exponent > order - 0.5 + _EXPONENT_MARGIN

    def is_half_holder_in_time(self) -> bool:
        """Tell whether the formula is Hölder continuous in time with the exponent ½."""
        if self._formula.is_time_independent:
            return True
        return self._holder_exponent([self._dimension]) > 0.5 - _EXPONENT_MARGIN

    @cached_property
    def mean_square(self) -> float:
        """The mean of the formula's square over space and time."""
        return float(np.nanmean(self._interior_values**2))

    @cached_property
    def mean_square_laplacian(self) -> float:
        """The mean of its Laplacian's square, which stands for its squared norm in H²."""
        samples = self._samples
        lengths = _SECOND_DIFFERENCE_STEP * (samples.high - samples.low)
        laplacian = sum(
            self._second_difference(samples.interior, step) / step.sum() ** 2
            for step in np.diag(lengths)[: self._dimension]
        )
        return float(np.nanmean(np.square(laplacian)))

    @cached_property
    def _interior_values(self) -> Array:
        return self._values(self._samples.interior)

    @cached_property
    def _size(self) -> float:
        return _largest(self._interior_values)

    def _values(self, points: Array) -> Array:
        """Evaluate the formula at points whose last axis holds the coordinates and the time."""
        *coordinates, time = np.moveaxis(points, -1, 0)
        values: dict[str, Array | float] = dict.fromkeys("xyz", 0.0)
        values.update(zip("xyz", coordinates, strict=False))
        values["t"] = time
        values["i"] = float(self._formula.component)
        return np.broadcast_to(evaluate(self._formula.tree, values), time.shape)

    def _second_difference(self, points: Array, step: Array) -> Array:
        return self._values(points - step) - 2 * self._values(points) + self._values(points + step)

    def _holder_exponent(self, axes: Sequence[int]) -> float:
        """Estimate the Hölder exponent of the worst singularity along some axes.

        The search halves the step of a fourth difference, and each time samples more densely where
        the difference was largest. A smooth formula gets about 4, or infinity.
        """
        if _is_smooth_by_form(self._formula.tree):
            return np.inf
        samples = self._samples
        random = np.random.default_rng(0)
        points = samples.interior
        largest_differences = []
        for fraction in _SEARCH_STEPS:
            steps = fraction * (samples.high - samples.low)
            differences = np.max([self._fourth_differences(points, steps, a) for a in axes], axis=0)
            if np.isinf(differences).any():
                return -np.inf
            if differences.max() <= _NEGLIGIBLE_DIFFERENCE * self._size:
                break
            largest_differences.append(differences.max())

            kept = points[np.argsort(differences)[-_KEPT_POINTS:]]
            nearby = np.repeat(kept, _POINTS_PER_KEPT, axis=0)
            nearby += 2 * steps * random.uniform(-1, 1, nearby.shape)
            # New points everywhere find what a smooth part has hidden at the longer steps.
            points = np.vstack([nearby, samples.draw_interior(len(nearby), random)])

        if len(largest_differences) <= _FITTED_HALVINGS:
            return np.inf
        decrease = largest_differences[-1 - _FITTED_HALVINGS] / largest_differences[-1]
        return float(np.log2(decrease) / _FITTED_HALVINGS)

    def _fourth_differences(self, centres: Array, steps: Array, axis: int) -> Array:
        """Return the size of the difference along an axis at each point, or 0 if it is undefined.

        A stencil that leaves the bounding box is moved to touch it from within.
        """
        samples = self._samples
        reach = len(_FOURTH_DIFFERENCE) // 2
        step = np.diag(steps)[axis]
        centres = np.clip(centres, samples.low + reach * step, samples.high - reach * step)
        stencils = centres + np.arange(-reach, reach + 1)[:, None, None] * step
        with np.errstate(invalid="ignore"):
            differences = np.abs(_FOURTH_DIFFERENCE @ self._values(stencils))
        starts_inside = samples.domain.contains(stencils[0, :, :-1])
        ends_inside = samples.domain.contains(stencils[-1, :, :-1])
        return np.where(starts_inside & ends_inside & ~np.isnan(differences), differences, 0.0)


def _largest(values: Array) -> float:
    """Return the largest magnitude. NaN is skipped, since round-off can leave a root's domain."""
    return float(np.fmax.reduce(np.abs(values), initial=0.0))


def _is_smooth_by_form(node: Node) -> bool:
    """Tell whether the coordinates and the time enter only operations without any singularity."""
    if not isinstance(node, Call) or variables(node) <= {"i"}:
        return True
    match node:
        case Call("pow", (base, Number(exponent))) if exponent >= 0 and exponent % 1 == 0:
            return _is_smooth_by_form(base)
    return node.function in _SMOOTH_OPERATIONS and all(map(_is_smooth_by_form, node.arguments))
