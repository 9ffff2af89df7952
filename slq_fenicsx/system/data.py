"""The data of a problem as a few shapes in space, with weights in time.

Everything here is linear in the shapes, so the same classes hold nodal and modal coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices


@dataclass(frozen=True)
class Series:
    """Fields fₙ = Σⱼ weights[n, j] shapes[j]."""

    weights: Array
    shapes: Array

    def __getitem__(self, steps: int | slice) -> Array:
        return self.weights[steps] @ self.shapes


@dataclass(frozen=True)
class Noise:
    """σᵢ(tₙ) = Σⱼ weights[n, j] shapes[j], over the j with component[j] = i.

    For a random σ, `random_weights` gives each path's weights from its increments. Components that
    have no such form have `other_impulses`, which gives one path's Σᵢ σᵢ(tₙ) ΔWₙ,ᵢ for all n.
    """

    weights: Array
    shapes: Array
    component: Indices
    count: int
    random_weights: Callable[[Array], Array] | None = None
    other_impulses: Callable[[Array], Array] | None = None

    @classmethod
    def of_impulses(cls, impulses: Series) -> "Noise":
        """One component that gives these kicks when every increment is 1."""
        return cls(impulses.weights, impulses.shapes, np.zeros(len(impulses.shapes), dtype=int), 1)

    @property
    def random(self) -> bool:
        return self.random_weights is not None

    @property
    def has_shapes(self) -> bool:
        """Whether the shapes are all of σ."""
        return self.other_impulses is None

    def only(self, shapes: Indices) -> "Noise":
        """With some of its shapes."""
        every = self.random_weights
        some = every and (lambda increments: every(increments)[..., shapes])
        return Noise(
            self.weights[:, shapes], self.shapes[shapes], self.component[shapes], self.count, some
        )

    def sigma(self, step: int) -> Array:
        """All components at one step, shaped (m, unknowns)."""
        selector = np.arange(self.count)[:, None] == self.component
        return (selector * self.weights[step]) @ self.shapes

    def expected_square(self, step: int, gram: Array) -> float:
        """Σᵢ (σᵢ, σᵢ) at one step, in the inner product that gives the shapes this Gram matrix."""
        correlated = self.component[:, None] == self.component
        return float(self.weights[step] @ (correlated * gram) @ self.weights[step])

    def impulse_weights(self, increments: Array) -> Array:
        """The weights of the shapes in Σᵢ σᵢ(tₙ) ΔWₙ,ᵢ, for increments shaped (..., N, m)."""
        weights = self.weights if self.random_weights is None else self.random_weights(increments)
        return weights * increments[..., self.component]

    def impulses(self, increments: Array) -> Series:
        """Σᵢ σᵢ(tₙ) ΔWₙ,ᵢ for n = 0 … N−1 on one path."""
        impulses = Series(self.impulse_weights(increments), self.shapes)
        if self.other_impulses is None:
            return impulses
        return Series(np.eye(len(increments)), impulses[:] + self.other_impulses(increments))

    def along(self, increments: Array) -> Callable[[int], Array]:
        """The same on several paths: from a step to a block with a row for each path."""
        if self.other_impulses is not None:
            each = [self.impulses(path).shapes for path in increments]
            return lambda step: np.array([impulses[step] for impulses in each])
        weights = np.ascontiguousarray(self.impulse_weights(increments).swapaxes(0, 1))
        return lambda step: weights[step] @ self.shapes


@dataclass(frozen=True)
class Data:
    #: Two rows of weights: the displacement and the velocity at time 0.
    initial: Series
    target: Series
    #: At the middle of each step.
    source: Series
    noise: Noise

    @property
    def _parts(self) -> tuple[Series, Series, Series, Noise]:
        return self.initial, self.target, self.source, self.noise

    @property
    def shapes(self) -> Array:
        return np.concatenate([part.shapes for part in self._parts])

    @property
    def rank(self) -> int:
        return sum(len(part.shapes) for part in self._parts)

    def with_shapes(self, shapes: Array) -> "Data":
        """The same data in other coordinates."""
        ends = np.cumsum([len(part.shapes) for part in self._parts])
        initial, target, source, noise, _ = np.split(shapes, ends)
        return Data(
            replace(self.initial, shapes=initial),
            replace(self.target, shapes=target),
            replace(self.source, shapes=source),
            replace(self.noise, shapes=noise),
        )

    def since(self, step: int, state: Array) -> "Data":
        """For the rest of the time, from a displacement and a velocity. σ must not be random."""
        return Data(
            Series(np.eye(2), state),
            replace(self.target, weights=self.target.weights[step:]),
            replace(self.source, weights=self.source.weights[step:]),
            replace(self.noise, weights=self.noise.weights[step:]),
        )

    def noise_only(self) -> "Data":
        initial, target, source = map(_emptied, (self.initial, self.target, self.source))
        return Data(initial, target, source, self.noise)

    def without_noise(self) -> "Data":
        impulses = _emptied(Series(self.noise.weights, self.noise.shapes))
        return replace(self, noise=replace(Noise.of_impulses(impulses), count=self.noise.count))


def _emptied(series: Series) -> Series:
    return Series(series.weights[:, :0], series.shapes[:0])
