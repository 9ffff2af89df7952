"""Tuning a controller directly: one section is added at a time, and then all are refined."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.solvers.settings import Progress
from slq_fenicsx.synthesis.tuning.objective import Objective, Point, flat
from slq_fenicsx.synthesis.tuning.sections import MOST_DAMPING, Sections

_OPEN_ORDER = 20
# A section must save this share of the cost: if the order is left open, and if it is given.
_WORTHWHILE = 5e-3
_NOTICEABLE = 2e-4
_RIVALS = 5
_FAR_FROM_THE_BOUND = 3.0
_STALLED = 0.02
_SHARES = np.array([0.3**k for k in range(16)])
_BRIEFLY = 7
_WELL = 30
_FULLY = 60


class _Manner(NamedTuple):
    """The ratio between rival sections' rates, their least ζ, and a factor on the iterations."""

    apart: float
    damping: float
    patience: int


_EAGER = _Manner(1.2, 0.0, 1)
_WARY = _Manner(2.0, 0.5, 3)


def tune(objective: Objective, order: int | None) -> Generator[Progress, None, list[Sections]]:
    """The controller at each order that was reached. Only the last keeps to the limits."""
    stages, best = yield from _grown(objective, order, _EAGER)
    # What promises the most may lie where the peak forbids it, so then it starts again.
    if best.peaks.max() > (0.0 if best.value > _FAR_FROM_THE_BOUND else _STALLED):
        objective.is_wary = True
        others, other = yield from _grown(objective, order, _WARY)
        stages = others if other.value < best.value else stages
    return stages


def _grown(
    objective: Objective, order: int | None, manner: _Manner
) -> Generator[Progress, None, tuple[list[Sections], Point]]:
    """Starting from no controller keeps the loop stable."""
    model = objective.model
    most = order or _OPEN_ORDER
    objective.stiffness = 0.1
    point = objective.nearest(Sections.none(len(model.to_controls), len(model.channels.sensors)))
    stages = [point.sections]
    while (room := most - point.sections.order) > 0:
        point = objective.resolved(point)
        rivals = []
        starts = partial(_starts, objective, point, float(room > 1), manner)
        # Where the peak is at its limit, only a far weaker section may be a step downhill.
        for start in [*starts(_SHARES[:6])] or [*starts(_SHARES[6:])]:
            yield Progress("tuning, order", point.sections.order, most)
            rivals.append(refine(objective, start, manner.patience * _BRIEFLY))
        if not rivals:
            break
        best = refine(
            objective, min(rivals, key=lambda rival: rival.value), manner.patience * _WELL
        )
        gain = abs(point.value) * (_NOTICEABLE if order else _WORTHWHILE)
        if best.value > point.value - gain and len(stages) > 1:
            break
        point = best
        stages.append(point.sections)
    yield Progress("tuning, order", point.sections.order, most)
    point = objective.nearest(polish(objective, stages[-1], (1.0, 10.0)))
    return [*stages[:-1], point.sections], point


def polish(objective: Objective, sections: Sections, stiffnesses: tuple[float, ...]) -> Sections:
    """With ever stiffer penalties, so that the limits hold."""
    for objective.stiffness in stiffnesses if sections.order else ():
        sections = refine(objective, objective.nearest(sections), _FULLY).sections
    return sections


def refine(objective: Objective, point: Point, iterations: int) -> Point:
    """By Levenberg-Marquardt. SciPy's cannot refuse a step that makes the loop unstable."""
    shape = point.sections.parameters.shape
    lowest = np.full(shape, -np.inf)
    highest = np.full(shape, np.inf)
    lowest[:, 0] = np.log(objective.grid.band[0])
    highest[:, :2] = np.log([objective.grid.band[1], MOST_DAMPING])
    caution = 1e-3
    values = [point.value]
    for _ in range(iterations):
        if (resolved := objective.resolved(point)) is not point:
            point = resolved
            caution = 1e-3
            values = [resolved.value]
        (gradient, H) = objective.linearised(point)
        now = point.sections.parameters
        lowest[:, 1] = np.log(objective.grid.least_damping(now[:, 0]))
        pinned = np.where(gradient.reshape(shape) > 0, now <= lowest, now >= highest)
        # A section of first order has no ζ of its own.
        pinned[:, 1] |= point.sections.kappa == 0
        free = np.flatnonzero(~pinned.ravel() & (np.diag(H) > 0))
        scales = np.sqrt(np.diag(H)[free])
        curvatures, axes = np.linalg.eigh(H[np.ix_(free, free)] / scales / scales[:, None])
        slopes = axes.T @ (gradient[free] / scales)
        while True:
            lengths = -slopes / (2 * (curvatures.clip(min=0.0) + caution))
            step = np.zeros(now.size)
            step[free] = axes @ lengths / scales
            foreseen = -(slopes @ lengths + curvatures @ lengths**2)
            if not foreseen > 1e-7 * abs(point.value):
                return point
            moved = (now + step.reshape(shape)).clip(lowest, highest)
            moved[:, 1] = moved[:, 1].clip(min=np.log(objective.grid.least_damping(moved[:, 0])))
            trial = objective(replace(point.sections, parameters=moved))
            if trial is not None and trial.value < point.value:
                break
            caution *= 4
        caution *= max(
            0.2, 1 - (2 * min((point.value - trial.value) / float(foreseen), 1.0) - 1) ** 3
        )
        point = trial
        caution = max(caution, 1e-9)
        values.append(point.value)
        if len(values) > 5 and values[-6] - values[-1] < 1e-4 * abs(values[-1]):
            break
    return point


def _starts(
    objective: Objective, point: Point, kappa: float, manner: _Manner, shares: Array
) -> Iterator[Point]:
    """With one more section: those that promise the most, at distinct frequencies."""
    sections = point.sections
    taken = list[float]()
    for _, rate, damping, c, b in sorted(_trials(objective, point, kappa), key=lambda t: t[0]):
        if damping < manner.damping or any(
            abs(np.log(rate / other)) < np.log(manner.apart) for other in taken
        ):
            continue
        taken.append(rate)
        longer = sections.plus(rate, damping, c, b, kappa)
        for share in shares:
            start = objective(longer.weakened(share, first=len(sections.kappa)))
            if start is not None and start.value < point.value:
                yield start
                break
        if len(taken) == _RIVALS:
            return


def _trials(
    objective: Objective, point: Point, kappa: float
) -> Iterator[tuple[float, float, float, Array, Array]]:
    """For many poles: the change of the linearised cost, ω, ζ, and the best c and b."""
    (pull, bend), _ = objective.slopes(point)
    pull = flat(pull)
    shape = (point.sections.actuators, point.sections.sensors)
    bend = bend.reshape(len(bend), -1)
    terms = 1 + int(kappa)
    for rate, damping in _poles(objective, kappa):

        def functions(rates: Array, rate: float = rate, damping: float = damping) -> Complex:
            """Those of the numerator's terms N₁ and N₀."""
            z = 1j * rates / rate
            return np.array([z, np.ones_like(z)][:terms]) / ((z + 2 * damping) * z + kappa)

        gradient = (functions(objective.grid.rates) @ pull).real.ravel()
        binned = functions(objective.grid.bins)
        H = ((binned.conj()[:, None] * binned) @ bend).real
        H = H.reshape(terms, terms, pull.shape[1], -1).swapaxes(1, 2).reshape(len(gradient), -1)
        H[np.diag_indices(len(H))] += 1e-9 * np.diag(H) + 1e-300
        c, b = _leading_rank(-np.linalg.solve(H, gradient).reshape(terms, *shape) / 2, damping)
        rest = np.array([[0, -kappa], [kappa, 2 * damping]])
        kept = np.array([c @ b, c @ rest @ b][:terms]).ravel()
        if (slope := gradient @ kept) < 0:
            root = np.sqrt(-slope / (2 * kept @ H @ kept))
            yield slope * root**2 / 2, rate, damping, root * c, root * b


def _poles(objective: Objective, kappa: float) -> list[tuple[float, float]]:
    (low, high) = objective.grid.band
    model = objective.model
    across = np.geomspace(3 * low, high, 30)
    if not kappa:
        return [(rate, 0.5) for rate in across]
    modes = np.abs(objective.grid.warped(model.rates[:30])).clip(low, high)
    poles = [(rate, damping) for rate in across for damping in (0.3, 0.8)]
    poles += [
        (rate, wider * damping) for rate, damping in objective.grid.tones for wider in (1, 3, 9)
    ]
    return poles + [(rate, damping) for rate in modes for damping in (0.06, 0.2)]


def _leading_rank(numerator: Array, damping: float) -> tuple[Array, Array]:
    """c and b, whose residue is the leading part of that of (zN₁ + N₀)/(z² + 2ζz + 1)."""
    pole = complex(-damping, np.sqrt(1 - damping**2))
    second_order = len(numerator) == 2
    residue = (
        (pole * numerator[0] + numerator[-1]) / (2j * pole.imag) if second_order else numerator[0]
    )
    left, sizes, right = np.linalg.svd(residue)
    # The phase of a singular vector is arbitrary, and would make the realisation so.
    phase = np.sign(left[np.abs(left[:, 0]).argmax(), 0])
    column = np.sqrt(sizes[0]) * left[:, 0] / phase
    row = np.sqrt(sizes[0]) * right[0] * phase
    if not second_order:
        return np.outer(column, [1, 0]), np.outer([1, 0], row)
    # The section's eigenvectors for that pole, from the right and from the left.
    v = np.array([pole, 1])
    w = np.array([pole, -1]) / (pole**2 - 1)
    return 2 * np.outer(column, w).real, 2 * np.outer(v, row).real
