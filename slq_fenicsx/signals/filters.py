"""Rational functions of s, kept as their roots, since polynomials lose the digits of sharp ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.signals.triangular import Triangular

# Roots this close are one, and a coefficient this small beside its terms has cancelled.
_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Filter:
    """gain · Π(s − zeros) / Π(s − poles)"""

    zeros: Complex
    poles: Complex
    gain: float

    @classmethod
    def constant(cls, gain: float) -> "Filter":
        return cls(np.zeros(0, dtype=complex), np.zeros(0, dtype=complex), gain)

    @property
    def order(self) -> int:
        return len(self.poles)

    @property
    def relative_degree(self) -> int:
        """At high frequencies it falls as this power of 1/s."""
        return len(self.poles) - len(self.zeros)

    @property
    def is_one(self) -> bool:
        return not (self.order or len(self.zeros)) and self.gain == 1

    @property
    def corners(self) -> list[float]:
        """The frequencies of its poles, in cycles per unit of time."""
        return sorted({float(f"{rate / (2 * np.pi):.4g}") for rate in np.abs(self.poles)})

    def __mul__(self, other: "Filter") -> "Filter":
        zeros = np.append(self.zeros, other.zeros)
        poles = np.append(self.poles, other.poles)
        return Filter(_without(zeros, poles), _without(poles, zeros), self.gain * other.gain)

    def __add__(self, other: "Filter") -> "Filter":
        ours = _without(self.poles, other.poles)
        theirs = _without(other.poles, self.poles)
        roots = np.append(self.zeros, theirs), np.append(other.zeros, ours)
        unit = _typical(np.concatenate(roots))
        degree = max(map(len, roots))
        terms = np.zeros((2, degree + 1))
        for term, gain, some in zip(terms, (self.gain, other.gain), roots, strict=True):
            term[degree - len(some) :] = (
                gain * unit ** (len(some) - degree) * np.poly(some / unit).real
            )
        total = terms.sum(axis=0)
        total = np.trim_zeros(total * (np.abs(total) > _ROUNDING * np.abs(terms).sum(axis=0)), "f")
        if not len(total):
            return Filter.constant(0.0)
        gain = total[0] * unit ** (degree + 1 - len(total))
        return Filter(unit * np.roots(total) + 0j, np.append(self.poles, theirs), gain) * ONE

    def reciprocal(self) -> "Filter":
        return Filter(self.poles, self.zeros, 1 / self.gain)

    def times(self, factor: float) -> "Filter":
        return Filter(self.zeros, self.poles, factor * self.gain)

    def density(self, frequencies: Array) -> Array:
        """One-sided, of what it makes of white noise."""
        s = 2j * np.pi * frequencies[:, None]
        logs = np.log(np.abs(s - self.zeros)).sum(axis=1) - np.log(np.abs(s - self.poles)).sum(
            axis=1
        )
        return np.asarray(2 * np.exp(2 * (logs + np.log(abs(self.gain)))))

    def rms(self) -> float:
        """Of what it makes of white noise. It must fall."""
        upper, right, left = (system := self.realised).schur
        B = left @ system.B
        C = system.C @ right
        spread = Triangular(np.zeros(0), upper).lyapunov(-B @ B.conj().T)
        return float(np.sqrt((C @ spread @ C.conj().T).real.item()))

    @cached_property
    def realised(self) -> LTISystem:
        """As a chain of sections, each with states of the size of its input."""
        chain = LTISystem.static(np.eye(1))
        unit = _typical(self.poles)
        gain = self.gain / unit**self.relative_degree
        for zeros, poles in _sections(self.zeros / unit, self.poles / unit):
            section, size = _section(zeros, poles, unit)
            chain = chain.then(section)
            gain = gain * size
        return chain.scaled(np.array([[gain]]), np.eye(1))


ONE = Filter.constant(1.0)
S = Filter(np.zeros(1, dtype=complex), np.zeros(0, dtype=complex), 1.0)


def lowpass(frequency: float, order: int) -> Filter:
    """Butterworth's."""
    rate = np.float64(2 * np.pi * frequency)
    poles = -rate * np.exp(1j * np.pi * np.arange(1 - order, order, 2) / (2 * order))
    return Filter(poles[:0], poles, rate**order)


def highpass(frequency: float, order: int) -> Filter:
    return Filter(np.zeros(order, dtype=complex), lowpass(frequency, order).poles, 1.0)


def bandpass(frequency: float, damping: float) -> Filter:
    rate = 2 * np.pi * frequency
    return Filter(
        S.zeros, quadratic_roots(np.array([rate]), np.array([damping])), 2 * damping * rate
    )


def quadratic_roots(rates: Array, dampings: Array) -> Complex:
    """Of each s² + 2ζωs + ω²."""
    far = -dampings - np.sqrt(dampings**2 - 1 + 0j)
    return np.append(rates * far, rates * np.where(dampings < 1, far.conj(), 1 / far))


def _sections(zeros: Complex, poles: Complex) -> Iterator[tuple[Complex, Complex]]:
    """One or two poles at a time, with the nearest zeros. SciPy's zpk2sos fails on some."""
    free = _in_pairs(poles)
    for some in _in_pairs(zeros):
        rate = np.abs(some).mean().clip(min=np.abs(poles).min())
        misses = [abs(np.log(_typical(p) / rate)) if len(p) >= len(some) else np.inf for p in free]
        yield some, free.pop(int(np.argmin(misses)))
    yield from ((zeros[:0], some) for some in free)


def _in_pairs(roots: Complex) -> list[Complex]:
    """Conjugates, then real neighbours, and perhaps a last one alone."""
    is_real = np.abs(roots.imag) <= _ROUNDING * np.abs(roots)
    real = np.sort(roots.real[is_real])[::-1]
    pairs = [np.array([root, root.conjugate()]) for root in roots[~is_real & (roots.imag > 0)]]
    return pairs + [real[k : k + 2] for k in range(0, len(real), 2)]


def _section(zeros: Complex, poles: Complex, unit: float) -> tuple[LTISystem, float]:
    """Of roots in s/unit, and the factor that has been taken out of it."""
    top, bottom = (
        np.append(np.zeros(2 - len(r)), np.poly(r).real if len(r) else 1.0) for r in (zeros, poles)
    )
    if bottom[0]:
        rate = np.sqrt(bottom[2])
        direct = top[0]
        A = np.array([[-bottom[1], -rate], [rate, 0.0]])
        B = np.array([[rate], [0.0]])
        C = (top[1:] - direct * bottom[1:]) / [rate, rate**2]
    else:
        rate = bottom[2]
        direct = top[1]
        A = np.array([[-rate]])
        B = np.array([[rate]])
        C = top[2:] / rate - direct
    size = float(np.linalg.norm([*C, direct]))
    return LTISystem(unit * A, unit * B, C[None] / size, np.array([[direct / size]])), size


def _typical(roots: Complex) -> np.float64:
    sizes = np.abs(roots[roots != 0])
    return np.exp(np.log(sizes).mean()) if len(sizes) else np.float64(1.0)


def _without(roots: Complex, others: Complex) -> Complex:
    """Each of the others takes away one that equals it."""
    for other in others:
        roots = np.delete(
            roots, np.flatnonzero(np.abs(roots - other) <= _ROUNDING * abs(other))[:1]
        )
    return roots
