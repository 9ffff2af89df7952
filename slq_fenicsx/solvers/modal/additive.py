"""Optimal paths for γ = 0, which are sums: the mean, and the answers to groups of σ's shapes.

With the kick ηₙ, and gₙ from the Riccati recursion, a path costs exactly

    the optimum without noise + Σₙ [ −α (Uₙ, ηₙ) + ½ (ηₙ, gₙηₙ) ].

So its cost needs only the control's products with σ's shapes. They are linear in the kicks'
weights, as are the values at points, and for many paths it pays to form that matrix.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.solvers.engine import Engine, Moments, Report, Sampler, View
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.reduced import Basis, ReducedEngine
from slq_fenicsx.system.data import Series
from slq_fenicsx.system.paths import Trajectory
from slq_fenicsx.system.system import State, System

# One mode's step, by elementwise operations, takes as long as so many flops in a matrix product.
_FLOPS_PER_STEP = 400
_CHEAP_FLOPS = 2e9


@dataclass(frozen=True)
class ShapeGroup:
    """The optimum for a part of the data.

    Attributes:
        shapes: Which of σ's shapes it has.
        overlaps: The modes' products with all of σ's shapes.
    """

    policy: ModalRiccati
    basis: Basis
    shapes: Indices
    overlaps: Array


class AdditiveEngine(Engine):
    """A mean at full order stands for the data that no group has."""

    def __init__(
        self,
        system: System,
        report: Report,
        groups: list[ShapeGroup],
        mean: Trajectory | None,
        budget: float,
    ) -> None:
        super().__init__(system, report)
        self._groups = groups
        self._mean = mean
        self._room = min(budget / (4 * system.space.comm.size), 2**29) / len(groups)
        self._engines = [ReducedEngine(system, report, g.policy, g.basis, g.basis) for g in groups]
        self.noiseless_cost = sum(group.policy.noiseless_cost for group in groups)
        self.noiseless_cost += 0.0 if mean is None else mean.cost(system)

    def _other_paths(self, increments: Array) -> Iterator[Trajectory]:
        yield from (engine.trajectory(increments) for engine in self._engines[1:])
        yield from () if self._mean is None else (self._mean,)

    def trajectory(self, increments: Array) -> Trajectory:
        path = self._engines[0].trajectory(increments)
        for other in self._other_paths(increments):
            path.displacement += other.displacement
            path.velocity += other.velocity
            path.control += other.control
        return path

    def sampler(self, view: View, paths: int) -> Sampler:
        system = self.system
        noise = self.system.data.noise
        answers = [_Answer(group, view).fastest(paths, self._room) for group in self._groups]
        mean = np.zeros(())
        prices = np.zeros((system.steps, len(noise.shapes), len(noise.shapes)))
        for group in self._groups:
            shapes = group.policy.system.data.noise.shapes
            prices[:, group.shapes] = [
                g * shapes @ group.overlaps for g in group.policy.impulse_costs
            ]
        if self._mean is not None:
            products = system.body.mass.inner(noise.shapes, self._mean.control).T
            at_points = view.along(self._mean).reshape(system.steps + 1, -1)
            mean = np.hstack([at_points, np.pad(products, ((0, 1), (0, 0)))])

        def sample(increments: Array) -> tuple[Array, Array]:
            weights = noise.impulse_weights(increments)
            outputs = sum(
                (a(weights[..., g.shapes]) for a, g in zip(answers, self._groups, strict=True)),
                mean,
            )
            values, products = np.split(outputs, [outputs.shape[2] - len(noise.shapes)], axis=2)
            gradients = (weights.swapaxes(0, 1) @ prices).swapaxes(
                0, 1
            ) / 2 - system.alpha * products[:, :-1]
            costs = self.noiseless_cost + np.einsum("pns,pns->p", gradients, weights)
            return costs, values.reshape(*values.shape[:2], 3, values.shape[2] // 3)

        return sample

    def moments(self, view: View, steps: Container[int]) -> Moments | None:
        if self.system.data.noise.random:
            return None
        # Groups have different components, so their variances add up, as their means do.
        parts = [engine.moments(view, steps) or iter(()) for engine in self._engines]
        if self._mean is not None:
            parts.append((m, 0 * m) for n, m in enumerate(view.along(self._mean)) if n in steps)
        return (tuple(np.sum(pairs, axis=0)) for pairs in zip(*parts, strict=True))


class _Answer:
    """From a group's weights (paths, N, shapes) to its outputs (paths, N+1, outputs).

    These are X, V and U at the points, and then U's products with all of σ's shapes.
    """

    def __init__(self, group: ShapeGroup, view: View) -> None:
        self._policy = group.policy
        self._system = group.policy.system
        at_points = group.basis.viewed(view.state).members()
        self._readers = at_points, at_points, np.hstack([at_points, group.overlaps])
        self._outputs = sum(reader.shape[1] for reader in self._readers)

    def fastest(self, paths: int, room: float) -> Callable[[Array], Array]:
        steps = self._system.steps
        (shapes, modes) = self._system.data.noise.shapes.shape
        entries = steps**2 * shapes * self._outputs
        marching = steps * modes * (_FLOPS_PER_STEP + 2 * (shapes + self._outputs))
        forming = modes * (steps**2 * _FLOPS_PER_STEP / 2 + entries)
        pays = forming < max(paths * (marching - 2 * entries), _CHEAP_FLOPS)
        fits = 8 * (entries + modes * shapes * self._outputs) < room
        return self._by_matrix() if pays and fits else self._by_marching

    def _read(self, state: State) -> Array:
        return np.hstack([part @ reader for part, reader in zip(state, self._readers, strict=True)])

    def _by_marching(self, weights: Array) -> Array:
        system = self._system
        shapes = self._system.data.noise.shapes
        outputs = np.empty((len(weights), system.steps + 1, self._outputs))
        for first in range(0, len(weights), self._policy.group):
            some = weights[first : first + self._policy.group]
            impulses = system.with_source(Series(some.swapaxes(0, 1), shapes).__getitem__)
            for n, state in enumerate(
                system.march_with_impulses(self._policy.control, impulses, len(some))
            ):
                outputs[first : first + len(some), n] = self._read(state)
        return outputs

    def _by_matrix(self) -> Callable[[Array], Array]:
        system = self._system
        policy = self._policy
        shapes = self._system.data.noise.shapes
        steps = system.steps
        modes = system.space.size
        mean = self._by_marching(np.zeros((1, steps, len(shapes))))[0]
        pairs = [
            (shapes.T[:, :, None] * r[:, None]).reshape(modes, len(shapes) * r.shape[1])
            for r in self._readers
        ]
        matrix = np.zeros((steps, len(shapes), steps + 1, self._outputs))
        # Row j is each mode's answer to a kick of 1 at step j.
        X, V, U = np.zeros((3, steps, modes))
        for n in range(1, steps + 1):
            loads = system.control.load(U[:n])
            loads[n - 1] = 1 / system.tau
            X[:n], V[:n] = system.dynamics.step(X[:n], V[:n], load=loads)
            U[:n] = policy.gain(n, X[:n], V[:n]) if n < steps else 0.0
            answers = [
                (part[:n] @ pair).reshape(n, len(shapes), reader.shape[1])
                for part, pair, reader in zip((X, V, U), pairs, self._readers, strict=True)
            ]
            matrix[:n, :, n] = np.concatenate(answers, axis=2)
        matrix = matrix.reshape(steps * len(shapes), mean.size)

        def apply(weights: Array) -> Array:
            outputs = (weights.reshape(len(weights), len(matrix)) @ matrix).reshape(
                len(weights), *mean.shape
            )
            outputs += mean
            return outputs

        return apply
