"""A problem's data in separated form: a few fields in space, the *shapes*, with weights in time.

Everything here is linear in the shapes, so the same classes hold nodal and modal coordinates.
The source and σ are accelerations, which is M⁻¹ times their loads.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices


@dataclass(frozen=True)
class FieldSeries:
    """A sequence of fields of low rank: fₙ = Σⱼ weights[n, j] shapes[j].

    Attributes:
        weights: Shape (length of the sequence, r).
        shapes: A block of r fields.
    """

    weights: Array
    shapes: Array

    def __getitem__(self, steps: int | slice) -> Array:
        """Return the field at one step, or the block of fields at a range of steps."""
        return self.weights[steps] @ self.shapes


@dataclass(frozen=True)
class Noise:
    """The additive noise σᵢ(tₙ) = Σⱼ weights[n, j] shapes[j], summed over the j of component i.

    In step n it changes the velocity by the *impulse* Σᵢ σᵢ(tₙ) ΔWₙ,ᵢ.

    Attributes:
        weights: Shape (N, r).
        shapes: A block of r fields.
        component: The component i to which each shape belongs, shape (r,).
        count: The number m of components.
        random_weights: For a σ that depends on the Wiener process, a function from increments of
            shape (..., N, m) to the weights of shape (..., N, r) that replace `weights`.
        unseparated_impulses: For random components that have no separated form, a function from one
            path's increments to the block of their impulses in all N steps.
    """

    weights: Array
    shapes: Array
    component: Indices
    count: int
    random_weights: Callable[[Array], Array] | None = None
    unseparated_impulses: Callable[[Array], Array] | None = None

    @classmethod
    def from_impulses(cls, impulses: FieldSeries) -> "Noise":
        """Return the noise of one component that gives these impulses if every increment is 1."""
        component = np.zeros(len(impulses.shapes), dtype=int)
        return cls(impulses.weights, impulses.shapes, component, count=1)

    @property
    def is_random(self) -> bool:
        """Whether σ depends on the Wiener process."""
        return self.random_weights is not None

    @property
    def is_separated(self) -> bool:
        """Whether all of σ is in separated form, so that the shapes span every impulse."""
        return self.unseparated_impulses is None

    @cached_property
    def _shapes_by_component(self) -> list[Indices]:
        """Tables with a row for each component, which lists the indices of its shapes.

        Components with equally many shapes share a table. Working table by table avoids both a
        loop over the components and arrays over all pairs of shapes.
        """
        by_component = np.argsort(self.component, kind="stable")
        sizes = np.bincount(self.component)[self.component[by_component]]
        return [by_component[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    def restricted_to_shapes(self, shapes: Indices) -> "Noise":
        """Return the part of the noise that consists of the shapes with these indices."""
        subset = Noise(
            weights=self.weights[:, shapes],
            shapes=self.shapes[shapes],
            component=self.component[shapes],
            count=self.count,
        )
        all_weights = self.random_weights
        if all_weights is None:
            return subset
        return replace(
            subset, random_weights=lambda increments: all_weights(increments)[..., shapes]
        )

    def with_added_impulses(self, impulses: Array) -> "Noise":
        """Return the noise that also gives this block of N impulses, whatever the increments."""
        own_impulses = self.unseparated_impulses
        if own_impulses is None:
            return replace(self, unseparated_impulses=lambda increments: impulses)
        return replace(
            self, unseparated_impulses=lambda increments: own_impulses(increments) + impulses
        )

    def with_added_components(self, shapes: Array) -> "Noise":
        """Return the noise with one more component for each shape, whose σ is that at all steps.

        All of σ must be in separated form.
        """
        assert self.is_separated

        def with_unit_weights(weights: Array) -> Array:
            return np.concatenate([weights, np.ones((*weights.shape[:-1], len(shapes)))], axis=-1)

        extended = Noise(
            weights=with_unit_weights(self.weights),
            shapes=np.concatenate([self.shapes, shapes]),
            component=np.append(self.component, self.count + np.arange(len(shapes))),
            count=self.count + len(shapes),
        )
        own_weights = self.random_weights
        if own_weights is None:
            return extended

        def random_weights(increments: Array) -> Array:
            return with_unit_weights(own_weights(increments[..., : self.count]))

        return replace(extended, random_weights=random_weights)

    def sigma(self, step: int) -> Array:
        """Return σᵢ(tₙ) at one step, as a block with a row for each of the m components."""
        sigma = np.zeros((self.count, self.shapes.shape[1]))
        for table in self._shapes_by_component:
            components = self.component[table[:, 0]]
            weights = self.weights[step, table]
            sigma[components] = np.einsum("is,isk->ik", weights, self.shapes[table])
        return sigma

    def summed_squares(self) -> Array:
        """Return Σᵢ σᵢ(tₙ)² for each step and each unknown, shape (N, unknowns)."""
        total = np.zeros((len(self.weights), self.shapes.shape[1]))
        for table in self._shapes_by_component:
            if table.shape[1] == 1:
                total += self.weights[:, table[:, 0]] ** 2 @ self.shapes[table[:, 0]] ** 2
                continue
            for indices in table:
                total += (self.weights[:, indices] @ self.shapes[indices]) ** 2
        return total

    def summed_products(self, left: Array, right: Array, steps: slice = slice(None)) -> Array:
        """Return Σᵢ Lσᵢ(tₙ) · Rσᵢ(tₙ) at some steps, for linear maps L and R.

        `left` and `right` are the blocks of L and of R times the shapes. Nothing is summed over
        the ranks.
        """
        weights = self.weights[steps]
        total = np.zeros(len(weights))
        for table in self._shapes_by_component:
            grams = left[table] @ right[table].swapaxes(1, 2)
            weights_by_component = weights[:, table].swapaxes(0, 1)
            total += np.einsum("ins,ins->n", weights_by_component @ grams, weights_by_component)
        return total

    def summed_squared_responses(self, responses: Array) -> Array:
        """Return the sum of the squared responses to σᵢ(tⱼ), over all i and the first steps j.

        `responses` has shape (steps, r, outputs), and holds the response to each shape at each of
        those steps. The result has shape (outputs,).
        """
        weighted = self.weights[: len(responses), :, None] * responses
        total = np.zeros(responses.shape[2])
        for table in self._shapes_by_component:
            by_component = weighted[:, table].sum(axis=2)
            total += np.einsum("jio,jio->o", by_component, by_component)
        return total

    def squared_norm(self, step: int, gram: Array) -> float:
        """Return Σᵢ ‖σᵢ(tₙ)‖² at one step, in the norm that gives the shapes this Gram matrix."""
        total = 0.0
        for table in self._shapes_by_component:
            weights = self.weights[step, table]
            grams = gram[table[:, :, None], table[:, None, :]]
            total += float(np.einsum("is,ist,it->", weights, grams, weights))
        return total

    def impulse_weights(self, increments: Array) -> Array:
        """Return the shapes' weights (..., N, r) in the impulses, for increments (..., N, m)."""
        weights = self.weights if self.random_weights is None else self.random_weights(increments)
        return weights * increments[..., self.component]

    def impulses(self, increments: Array) -> FieldSeries:
        """Return the impulses of steps 0 … N−1 on one path, whose increments have shape (N, m)."""
        separated = FieldSeries(self.impulse_weights(increments), self.shapes)
        if self.unseparated_impulses is None:
            return separated
        # Each step's impulse becomes a shape of its own.
        shapes = separated[:] + self.unseparated_impulses(increments)
        return FieldSeries(np.eye(len(increments)), shapes)

    def impulses_by_step(self, increments: Array) -> Callable[[int], Array]:
        """Return a function from a step to its impulses, as a block with a row for each path.

        The increments have shape (paths, N, m).
        """
        if self.unseparated_impulses is not None:
            impulses_by_path = [self.impulses(path).shapes for path in increments]
            return lambda step: np.array([impulses[step] for impulses in impulses_by_path])
        weights_by_step = np.ascontiguousarray(self.impulse_weights(increments).swapaxes(0, 1))
        return lambda step: weights_by_step[step] @ self.shapes


@dataclass(frozen=True)
class ProblemData:
    """The initial state, the target, the source and the additive noise of a problem.

    Attributes:
        initial: Two fields: the displacement and the velocity at time 0.
        target: The displacement to be tracked, at steps 0 … N.
        source: The forcing f, at the middle of each of the N steps.
        noise: σ, at the start of each of the N steps.
    """

    initial: FieldSeries
    target: FieldSeries
    source: FieldSeries
    noise: Noise

    @property
    def _parts(self) -> tuple[FieldSeries, FieldSeries, FieldSeries, Noise]:
        return self.initial, self.target, self.source, self.noise

    @property
    def shapes(self) -> Array:
        """The shapes of the initial state, the target, the source and the noise, in one block."""
        return np.concatenate([part.shapes for part in self._parts])

    @property
    def shape_count(self) -> int:
        """The number of shapes in all. They need not be independent."""
        return sum(len(part.shapes) for part in self._parts)

    def with_shapes(self, shapes: Array) -> "ProblemData":
        """Return the data in other coordinates, given all of `self.shapes` in those coordinates."""
        ends = np.cumsum([len(part.shapes) for part in self._parts])
        initial, target, source, noise, _ = np.split(shapes, ends)
        return ProblemData(
            initial=replace(self.initial, shapes=initial),
            target=replace(self.target, shapes=target),
            source=replace(self.source, shapes=source),
            noise=replace(self.noise, shapes=noise),
        )

    def starting_at(self, step: int, state: Array) -> "ProblemData":
        """Return the data from a step onwards. σ must not be random.

        The new initial `state` is a block of two rows: the displacement and the velocity.
        """
        return ProblemData(
            initial=FieldSeries(np.eye(2), state),
            target=replace(self.target, weights=self.target.weights[step:]),
            source=replace(self.source, weights=self.source.weights[step:]),
            noise=replace(self.noise, weights=self.noise.weights[step:]),
        )

    def noise_only(self) -> "ProblemData":
        """Return the data with a zero initial state, target and source."""
        return ProblemData(
            initial=_zero_series(self.initial),
            target=_zero_series(self.target),
            source=_zero_series(self.source),
            noise=self.noise,
        )

    def with_added_impulses(self, impulses: Array) -> "ProblemData":
        """Return the data whose noise also gives this block of N impulses."""
        return replace(self, noise=self.noise.with_added_impulses(impulses))

    def without_noise(self) -> "ProblemData":
        """Return the data with σ = 0, but with the same number of noise components."""
        no_impulses = _zero_series(FieldSeries(self.noise.weights, self.noise.shapes))
        zero_noise = replace(Noise.from_impulses(no_impulses), count=self.noise.count)
        return replace(self, noise=zero_noise)


def _zero_series(series: FieldSeries) -> FieldSeries:
    """Return a series of the same length and space that has no shapes, and so is zero."""
    return FieldSeries(series.weights[:, :0], series.shapes[:0])
