"""Points on a line that resolve a function's poles beside it, and close in on its maxima."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex, Indices

# After this many bisections a panel is 10⁻¹² of its first width, near round-off.
_MAX_BISECTIONS = 40
# Rounding points to a lattice moves them apart, so they start closer than asked by this factor.
_LATTICE_MARGIN = 0.7
# The most local maxima that are refined in one round, to bound its work.
_MAX_CANDIDATES = 6
# A maximum is settled once the function cannot rise by more than half the accuracy of the costs.
_MAXIMUM_TOLERANCE = 5e-4
# A maximum may hide between an end and its neighbour. A point at this fraction of that interval
# shows whether the function rises from the end, as a parabola through distant points does not.
_END_PROBE = 1 / 16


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


def gauss_quadrature(edges: Array, points_per_panel: int = 3) -> tuple[Array, Array]:
    """Gauss points in each panel, and their weights for ∫ · dω/2π."""
    nodes, weights = np.polynomial.legendre.leggauss(points_per_panel)
    half_widths = np.diff(edges)[:, None] / 2
    omegas = edges[:-1, None] + half_widths * (1 + nodes)
    return omegas.ravel(), (half_widths * weights).ravel() / (2 * np.pi)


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


def upper_estimates(values: Array) -> Array:
    """How high a resolved function may rise beside each local maximum, and 0 at other points."""
    padded = np.pad(values, 1, "edge")
    left = padded[:-2]
    right = padded[2:]
    # Between its neighbours, a parabola exceeds the middle value by at most an eighth of the drop
    # to the lower one. A third also covers a resonance that the points resolve.
    drops = values - np.minimum(left, right)
    return np.where(values >= np.maximum(left, right), values + drops / 3, 0.0)


def points_towards_maximum(points: Array, values: Array) -> set[float]:
    """New points in the intervals in which a function may exceed all of its values so far."""
    if len(points) < 3 or not np.isfinite(values).all():
        return set()
    threshold = (1 + _MAXIMUM_TOLERANCE) * values.max()
    estimates = upper_estimates(values)
    new_points = set()
    for end, neighbour, next_neighbour in ((0, 1, 2), (-1, -2, -3)):
        interval = points[neighbour] - points[end]
        next_interval = points[next_neighbour] - points[neighbour]
        is_probed = abs(interval) < 2 * _END_PROBE * abs(next_interval)
        # With no point beyond it, a small drop to its neighbour may straddle a maximum.
        may_rise = values[end] + (values[end] - values[next_neighbour]) / 3 > threshold
        if estimates[end] and may_rise and not is_probed:
            new_points.add(float(points[end] + _END_PROBE * interval))
        estimates[end] = 0.0

    promising = np.count_nonzero(estimates > threshold)
    midpoints = (points[1:] + points[:-1]) / 2
    for k in np.argsort(-estimates)[: min(_MAX_CANDIDATES, promising)]:
        new_points.update(midpoints[k - 1 : k + 1].tolist())
    return new_points
