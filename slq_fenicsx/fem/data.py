"""From users' fields to `Data`: project shapes where a field separates, else every snapshot."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.fem.projection import Projection, Projector
from slq_fenicsx.fem.quadrature import Snapshot
from slq_fenicsx.fem.space import VANISHING
from slq_fenicsx.linalg.basis import compress
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.base import AtStart, Field, Nodes, TimeFactor, name_of
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError, warn
from slq_fenicsx.runtime.memory import machine_memory, require_memory
from slq_fenicsx.runtime.parallel import global_peak, shared_errors
from slq_fenicsx.system.data import Data, Noise, Series
from slq_fenicsx.system.wiener import Wiener, wiener_process

# A random σ gets one projection for all paths, or the choice would depend on future noise. It is
# judged on one fixed path, stretched by these factors to reach values that real paths seldom do.
_TRIAL_SCALES = (1.0, -1.0, 4.0, -4.0)


@dataclass(frozen=True)
class _Shapes:
    """A projected field. Its weights in time depend on the Wiener process if it is random."""

    shapes: Array
    weights: Callable[[Array], Array]


class Loader:
    def __init__(
        self, problem: CheckedProblem, operators: Operators, rule: str, tolerance: float
    ) -> None:
        self._problem = problem
        self._operators = operators
        self._comm = operators.space.comm
        self._compression = float(np.clip(1e-3 * tolerance, 1e-13, 1e-9))
        self.projector = Projector(operators, rule)
        self._truncation = 0.0
        self._memory = machine_memory(self._comm)
        #: The random components of σ that do not separate, which each path must project anew.
        self._pathwise: list[tuple[int, Projection]] = []

    @property
    def error(self) -> float:
        """The relative error of the data, from linear solves and dropped shapes."""
        return max(self.projector.error, self._truncation)

    def first_impulses(self) -> Array:
        """A row for each component of σ, as it is at time 0."""
        impulses = []
        start = np.zeros(1)
        components = len(self._problem.gamma)
        for field in self._problem.sigma:
            part = self._project(
                field if field.steady else AtStart(field.key, field, components), start, 0
            )
            impulses.append(part.weights(np.zeros((1, components))) @ part.shapes)
        return np.concatenate(impulses)

    def data(self, disturbances: Array) -> Data:
        """`disturbances` are their loads."""
        problem = self._problem
        complaints = Complaints()
        times = problem.times
        fields = [(problem.displacement, times[:1]), (problem.velocity, times[:1])]
        fields += [(problem.target, times), (problem.source, times[:-1] + problem.tau / 2)]
        fields += [(component, times[:-1]) for component in problem.sigma]
        projected = []
        for index, (field, when) in enumerate(fields):
            with complaints.gather():
                projected.append(self._project(field, when, component=index - 4))
            self._require_room(sum(len(part.shapes) for part in projected))
        complaints.raise_any()

        at_rest = np.zeros((problem.steps + 1, len(problem.gamma)))
        displacement, velocity, target, source, *sigma = projected
        steady = partial(_for_every_path, np.ones((problem.steps, 1)))
        sigma += [_Shapes(impulse[None], steady) for impulse in self._kicks_of(disturbances)]
        present = np.array([len(displacement.shapes), len(velocity.shapes)], dtype=bool)
        return Data(
            Series(
                np.eye(2)[:, present],
                self._operators.attachments.riding(
                    np.concatenate([displacement.shapes, velocity.shapes])
                ),
            ),
            Series(target.weights(at_rest), target.shapes),
            Series(source.weights(at_rest[:-1]), source.shapes),
            self._noise(sigma, at_rest[:-1]),
        )

    def _kicks_of(self, loads: Array) -> Array:
        if not len(loads):
            return loads
        solver = self._operators.mass_solver
        self.projector.error = max(self.projector.error, solver.error)
        return solver(loads)

    def _require_room(self, shapes: int) -> None:
        """Data that do not separate can have a shape for every step, which no one knows before."""
        per_shape = 3 * self._operators.space.size + self._comm.size * (
            shapes + self._problem.steps
        )
        advice = "use fewer components or steps, or write them as short sums of a(t)*f(x)"
        require_memory(8 * shapes * per_shape, self._memory, "noise.sigma, cost.target", advice)

    def _pathwise_kicks(self, increments: Array) -> Array:
        """Σᵢ σᵢ(tₙ, W) ΔWₙ,ᵢ over the pathwise components, one row for each step."""
        times = self._problem.times[:-1]
        wiener = wiener_process(increments)
        impulses = self._operators.space.zeros(len(times))
        for i, projection in self._pathwise:
            snapshots = _snapshots(self._problem.sigma[i], times, wiener)
            impulses += increments[:, i, None] * projection(snapshots)
        return impulses

    def _noise(self, sigma: list[_Shapes], at_rest: Array) -> Noise:
        shapes = np.concatenate([part.shapes for part in sigma])
        component = np.repeat(np.arange(len(sigma)), [len(part.shapes) for part in sigma])
        factors = [part.weights for part in sigma]

        def weights(increments: Array) -> Array:
            wiener = wiener_process(increments)
            return np.concatenate([factor(wiener) for factor in factors], axis=-1)

        if self._problem.random_sigma:
            unknown = np.full((len(at_rest), len(shapes)), np.nan)
            # The P3 space is large, so nothing refers to this loader unless paths need it.
            others = self._pathwise_kicks if self._pathwise else None
            return Noise(unknown, shapes, component, len(sigma), weights, others)
        return Noise(weights(at_rest), shapes, component, len(sigma))

    def _project(self, field: Field, times: Array, component: int) -> _Shapes:
        trials = self._trial_paths(field, len(times))
        if (terms := field.terms()) is not None:
            return self._project_terms(field, terms, times, trials)
        vanishes = partial(self._snapshots_vanish, field, times, trials)
        projection = self._for_continuous(field, vanishes)
        blend = _Blend(field, times)
        if field.random:
            self._require_room(len(times))
            if not field.surely_continuous:
                with shared_errors(self._comm):
                    values = blend.evaluate(trials, self.projector.nodes)
                if self.projector.has_jump(field, values, partial(blend.evaluate, trials)):
                    projection = self._for_jumps(field)
            self._pathwise.append((component, projection))
            weights = np.zeros((len(times), 0))
            shapes = self._operators.space.zeros(0)
        else:
            # Jumps are looked for afterwards, so that a continuous field is evaluated only once.
            snapshots = projection(blend.recording(trials[0]))
            if self.projector.has_jump(field, blend.total, partial(blend.evaluate, trials)):
                snapshots = self._for_jumps(field)(_snapshots(field, times, trials[0]))
            weights, shapes = compress(self._operators.plain_mass, snapshots, self._compression)
            if len(shapes) < len(snapshots):
                self._truncation = self._compression
        return _Shapes(shapes, partial(_for_every_path, weights))

    def _for_continuous(self, field: Field, vanishes: Callable[[], bool]) -> Projection:
        if self._enters_as_load(field):
            return self._scaled(field, self.projector.l2)
        return self._scaled(field, self.projector.for_continuous(field.key, vanishes))

    def _for_jumps(self, field: Field) -> Projection:
        if self._enters_as_load(field):
            return self._scaled(field, self.projector.interior)
        return self._scaled(field, self.projector.for_jumps(field.key))

    def _is_force(self, field: Field) -> bool:
        problem = self._problem
        return field not in (problem.displacement, problem.velocity, problem.target)

    def _enters_as_load(self, field: Field) -> bool:
        """As ∫fφ, which is what its L² projection keeps."""
        varies = self._operators.density is None
        return field is self._problem.source or (varies and self._is_force(field))

    def _scaled(self, field: Field, projection: Projection) -> Projection:
        """From a force to what it does to the velocity."""
        density = self._operators.density
        plain_mass = self._operators.plain_mass
        if density == 1 or not self._is_force(field):
            return projection
        if density is not None:
            return lambda fields: projection(fields) / density
        return lambda fields: self._kicks_of(plain_mass(projection(fields)))

    def _trial_paths(self, field: Field, steps: int) -> Array:
        if not field.random:
            return np.zeros((1, steps, 0))
        wiener = Wiener(self._problem.steps, self._problem.tau, len(self._problem.gamma))
        path = wiener_process(wiener.draw(seed=0, paths=[0]))
        return np.concatenate([scale * path for scale in _TRIAL_SCALES])

    def _project_terms(
        self, field: Field, terms: list[tuple[TimeFactor, Field]], times: Array, trials: Array
    ) -> _Shapes:
        with shared_errors(self._comm):
            values = [shape.values(self.projector.nodes) for _, shape in terms]
        sizes = np.array([global_peak(self._comm, shape) for shape in values])
        factors = [factor for factor, _ in terms]
        weights = _weights(None if field.random else field.key, factors, times, trials)
        weights = np.nan_to_num(weights, posinf=0, neginf=0).reshape(-1, len(terms))
        size = (np.abs(weights) * sizes).max()
        used = np.flatnonzero((sizes > 0) & (field.random | weights.any(axis=0)))

        on_boundary = np.array([shape[self.projector.fixed] for shape in values])
        peak = global_peak(self._comm, np.array([_peak(row @ on_boundary) for row in weights]))
        vanishes = size > 0 and peak <= VANISHING * size
        if field is self._problem.displacement and size > 0 and not vanishes:
            warn(
                f"{field.key}: reaches {peak:.3g} on the fixed boundary, where the displacement "
                "is held at 0; expect slow convergence near there"
            )
        shapes = self._operators.space.zeros(0)
        if any(self.projector.has_jump(terms[j][1], values[j]) for j in used):
            shapes = self._for_jumps(field)(terms[j][1].values for j in used)
        elif len(used):
            projection = self._for_continuous(field, lambda: vanishes)
            shapes = projection(_known(values[j]) for j in used)
        return _Shapes(shapes, partial(_weights, field.key, [factors[j] for j in used], times))

    def _snapshots_vanish(self, field: Field, times: Array, trials: Array) -> bool:
        def peaks(nodes: Nodes) -> Iterator[float]:
            for wiener in trials:
                for time, now in zip(times, wiener, strict=True):
                    with shared_errors(self._comm):
                        values = field.unchecked(nodes, float(time), now)
                    present = values if nodes.x.size else np.zeros(0)
                    yield global_peak(self._comm, present[np.isfinite(present)])

        nodes = self.projector.nodes
        on_boundary = max(peaks(Nodes(nodes.x[:, self.projector.fixed])))
        return any(size > 0 and on_boundary <= VANISHING * size for size in peaks(nodes))


class _Blend:
    """A sum of a field's snapshots that has the jumps of them all: uneven weights cancel none."""

    def __init__(self, field: Field, times: Array) -> None:
        self._field = field
        self._times = times
        self._weights = 1 + np.random.default_rng(0).random(len(times))
        self.total: Array = np.zeros(())

    def recording(self, wiener: Array) -> Iterator[Snapshot]:
        """The snapshots, which add their values to `total` when they are evaluated."""

        def record(snapshot: Snapshot, weight: float, nodes: Nodes) -> Array:
            values = snapshot(nodes)
            if not self._field.surely_continuous:
                self.total = self.total + weight * values
            return values

        snapshots = _snapshots(self._field, self._times, wiener)
        return (partial(record, *pair) for pair in zip(snapshots, self._weights, strict=True))

    def evaluate(self, trials: Array, nodes: Nodes) -> Array:
        total = np.zeros(nodes.x.shape[1])
        for wiener in trials:
            for weight, time, now in zip(self._weights, self._times, wiener, strict=True):
                values = self._field.unchecked(nodes, float(time), now)
                total += weight * np.where(np.isfinite(values), values, 0.0)
        return total


def _snapshots(field: Field, times: Array, wiener: Array) -> Iterator[Snapshot]:
    moments = zip(times, wiener, strict=True)
    return (partial(field.values, time=float(time), wiener=now) for time, now in moments)


def _known(values: Array) -> Snapshot:
    return lambda nodes: values


def _peak(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))


def _for_every_path(weights: Array, wiener: Array) -> Array:
    return np.broadcast_to(weights, (*wiener.shape[:-2], *weights.shape))


def _weights(key: str | None, factors: list[TimeFactor], times: Array, wiener: Array) -> Array:
    """The factors in time, shaped (..., steps, terms). With a key, they must be finite."""
    weights = np.empty((*wiener.shape[:-1], len(factors)))
    for j, factor in enumerate(factors):
        weights[..., j] = factor(times, wiener)
    if key is not None and not np.isfinite(weights).all():
        at = tuple(np.argwhere(~np.isfinite(weights))[0])
        raise InputError(f"{key}: is {name_of(weights[at])} at t = {times[at[-2]]:.6g}")
    return weights
