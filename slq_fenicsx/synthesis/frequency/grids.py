"""Points on a line that resolve a function's poles beside it, and close in on its maxima."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Indices

_GAUSS_POINTS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
# After this many bisections a panel is 10⁻¹² of its first width, near round-off.
_MAX_BISECTIONS = 40
# Rounding points to a lattice moves them apart, so they start closer than asked by this factor.
_LATTICE_MARGIN = 0.7
# The most local maxima that are refined in one round, to bound its work.
_MAX_CANDIDATES = 6
# A maximum is settled once the function cannot rise by more than half the accuracy of the costs.
_MAXIMUM_TOLERANCE = 5e-4


def aliased_poles(poles: Complex, sample_time: float) -> Complex:
    """Poles as ω + i·decay rate, where ω ≥ 0 is aliased into [0, π/h] for a sample time h."""
    omegas = np.abs(poles.imag)
    if sample_time:
        omegas = np.abs(np.angle(np.exp(1j * sample_time * omegas))) / sample_time
    return np.asarray(omegas + 1j * np.abs(poles.real))


def refine_near_poles(edges: Array, poles: Complex, relative_width: float = 1.0) -> Array:
    """Bisect each panel until it is narrow beside its distance to the nearest aliased pole."""
    from scipy.spatial import KDTree

    tree = KDTree(np.column_stack([poles.real, poles.imag]))
    for _ in range(_MAX_BISECTIONS):
        midpoints = (edges[1:] + edges[:-1]) / 2
        distances, _ = tree.query(np.column_stack([midpoints, np.zeros_like(midpoints)]))
        is_too_wide = np.diff(edges) > relative_width * distances
        if not is_too_wide.any():
            break
        edges = np.sort(np.append(edges, midpoints[is_too_wide]))
    return edges


def gauss_quadrature(edges: Array) -> tuple[Array, Array]:
    """Points and weights for ∫ · dω/2π, with three Gauss points in each panel."""
    half_widths = np.diff(edges)[:, None] / 2
    omegas = edges[:-1, None] + half_widths * (1 + _GAUSS_POINTS)
    return omegas.ravel(), (half_widths * _GAUSS_WEIGHTS).ravel() / (2 * np.pi)


def graded_points(centres: Array, widths: Array, radii: Array, relative_spacing: float) -> Array:
    """Points within a radius of each centre, spaced by their distance to centre + i·width.

    The points centre + width·sinh(t), for even steps in t, have that spacing. Each is rounded to a
    lattice whose step is a power of two, so that crowded poles share their points.
    """
    step = _LATTICE_MARGIN * relative_spacing
    per_side = np.ceil(np.arcsinh(radii / widths) / step).astype(int)
    owners, positions = enumerate_groups(2 * per_side + 1)
    t = step * (positions - per_side[owners])
    points = centres[owners] + widths[owners] * np.sinh(t)
    lattice_steps = 2 ** np.floor(np.log2(relative_spacing * widths[owners] * np.cosh(t)))
    return np.unique(np.round(points / lattice_steps) * lattice_steps)


def enumerate_groups(sizes: Indices) -> tuple[Indices, Indices]:
    """The group of each member and its position in it, for consecutive groups of these sizes."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    starts = np.cumsum(sizes) - sizes
    return groups, np.arange(len(groups)) - starts[groups]


def points_towards_maximum(points: Array, values: Array) -> set[float]:
    """The midpoints of the intervals in which a function may exceed all of its values so far."""
    if len(points) < 3 or not np.isfinite(values).all():
        return set()
    padded = np.pad(values, 1, "edge")
    left = padded[:-2]
    right = padded[2:]
    # Between its neighbours, a parabola exceeds the middle value by at most an eighth of the drop
    # to the lower one. A third also covers a resonance that the points resolve.
    drops = values - np.minimum(left, right)
    is_local_maximum = values >= np.maximum(left, right)
    is_local_maximum[0] &= _rises_inwards(points[:3], values[:3])
    is_local_maximum[-1] &= _rises_inwards(points[:-4:-1], values[:-4:-1])
    upper_estimates = np.where(is_local_maximum, values + drops / 3, 0.0)

    promising = np.count_nonzero(upper_estimates > (1 + _MAXIMUM_TOLERANCE) * values.max())
    candidates = np.argsort(-upper_estimates)[: min(_MAX_CANDIDATES, promising)]
    midpoints = (points[1:] + points[:-1]) / 2
    return {float(midpoint) for k in candidates for midpoint in midpoints[max(k - 1, 0) : k + 1]}


def _rises_inwards(points: Array, values: Array) -> bool:
    """Whether the parabola through three points, listed from an end, rises at that end."""
    end, second, third = points
    outer_slope, inner_slope = np.diff(values) / np.abs(np.diff(points))
    return bool(outer_slope - (inner_slope - outer_slope) * (second - end) / (third - end) > 0)
