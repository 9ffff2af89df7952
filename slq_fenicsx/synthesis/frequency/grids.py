"""Points on a line that resolve a function's poles beside it, and close in on its summits."""

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex

_GAUSS = np.polynomial.legendre.leggauss(3)
_MOST_HALVINGS = 40
_MOST_SUMMITS = 6
# Of the highest value: how far a function may still rise between the points that were tried.
_SETTLED = 5e-4


def folded(poles: Complex, sample_time: float) -> Complex:
    """As frequency + i·decay, and for samples at the frequency under which they appear."""
    rates = np.abs(poles.imag)
    if sample_time:
        rates = np.abs(np.angle(np.exp(1j * sample_time * rates))) / sample_time
    return np.asarray(rates + 1j * np.abs(poles.real))


def refined(edges: Array, poles: Complex, share: float = 1.0) -> Array:
    """Halve each panel until it is narrower than a share of its distance to the folded poles."""
    from scipy.spatial import KDTree

    tree = KDTree(np.column_stack([poles.real, poles.imag]))
    for _ in range(_MOST_HALVINGS):
        middles = (edges[1:] + edges[:-1]) / 2
        wide = np.diff(edges) > share * tree.query(np.column_stack([middles, 0 * middles]))[0]
        if not wide.any():
            break
        edges = np.sort(np.append(edges, middles[wide]))
    return edges


def quadrature(edges: Array) -> tuple[Array, Array]:
    """Three Gauss points in each panel, and their weights with the 1/2π."""
    halves = np.diff(edges)[:, None] / 2
    rates = edges[:-1, None] + halves * (1 + _GAUSS[0])
    return rates.ravel(), (halves * _GAUSS[1]).ravel() / (2 * np.pi)


def around(centres: Array, widths: Array, reaches: Array, share: float) -> Array:
    """Points within reach of each centre, whose spacing is a share of their distance to its pole.

    They lie on lattices of powers of two, so that crowded poles share them.
    """
    counts = np.ceil(np.arcsinh(reaches / widths) / (0.7 * share)).astype(int)
    owners = np.repeat(np.arange(len(centres)), 2 * counts + 1)
    steps = (
        0.7 * share * (np.arange(len(owners)) - (np.cumsum(2 * counts + 1) - counts - 1)[owners])
    )
    cells = 2 ** np.floor(np.log2(share * widths[owners] * np.cosh(steps)))
    return np.unique(np.round((centres[owners] + widths[owners] * np.sinh(steps)) / cells) * cells)


def near_summits(points: Array, values: Array) -> set[float]:
    """The middles of the intervals in which a function may rise above all of its values so far."""
    if len(points) < 3 or not np.isfinite(values).all():
        return set()
    padded = np.pad(values, 1, "edge")
    rise = values - np.minimum(padded[:-2], padded[2:])
    # A parabola's summit is at most an eighth of that above the best point, a resonance's a third.
    hopes = (values + rise / 3) * (values >= np.maximum(padded[:-2], padded[2:]))
    for end, three in ((0, slice(3)), (-1, slice(None, -4, -1))):
        x = points[three]
        slopes = np.diff(values[three]) / np.abs(np.diff(points[three]))
        hopes[end] *= slopes[0] - (slopes[1] - slopes[0]) * (x[1] - x[0]) / (x[2] - x[0]) > 0
    summits = np.argsort(-hopes)[
        : min(_MOST_SUMMITS, np.sum(hopes > (1 + _SETTLED) * values.max()))
    ]
    middles = (points[1:] + points[:-1]) / 2
    return {float(middle) for k in summits for middle in middles[max(k - 1, 0) : k + 1]}
