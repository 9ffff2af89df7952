"""Projection of a problem's data: the initial state, the target, the source and the noise σ.

Each field becomes a sum Σⱼ aⱼ(t) fⱼ of a few discrete shapes fⱼ with weights in time. There are
three cases:

- The field is *separable*, that is, known as such a sum. Only its shapes are projected.
- It is deterministic but not separable. Every snapshot is projected, and the results are compressed
  to low rank.
- It depends on the Wiener process and is not separable. It is projected anew on each path.

`projection.py` chooses how, and takes the true integrals of data that the mesh does not resolve.
The source and σ are forces. They are stored as accelerations, which is M⁻¹ times their loads.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.fem.projection import Datum, Projection, Projector, Scheme
from slq_fenicsx.fem.short_pulses import is_finer_than_steps
from slq_fenicsx.fem.snapshots import Snapshot, snapshots_along
from slq_fenicsx.fem.space import DIRICHLET_TOLERANCE
from slq_fenicsx.linalg.basis import compress_snapshots
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.base import (
    EvaluationPoints,
    Field,
    FieldAtTimeZero,
    TimeFactor,
    describe_non_finite,
)
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, warn
from slq_fenicsx.runtime.memory import require_memory, total_available_memory
from slq_fenicsx.runtime.parallel import global_max_abs, shared_errors
from slq_fenicsx.system.data import FieldSeries, Noise, ProblemData
from slq_fenicsx.system.wiener import WienerIncrements, wiener_process

# A random σ gets one kind of projection for all paths, or the choice would depend on future noise.
# It is made on one fixed path, scaled by these factors to reach values that real paths seldom do.
_TRIAL_PATH_SCALES = (1.0, -1.0, 4.0, -4.0)

# A random field with jumps has its scheme already, and so is tried at about this many times only.
_TRIALS_WITH_JUMPS = 3

# Snapshots are compressed to this fraction of the solver's tolerance, so that it adds little error.
_COMPRESSION_FRACTION = 1e-3
# A tighter compression would keep shapes that are only round-off.
_TIGHTEST_COMPRESSION = 1e-13
# A loose tolerance of the solver still leaves the data this accurate.
_LOOSEST_COMPRESSION = 1e-9

# How many copies of each shape are allowed for in the estimate of memory. Empirical.
_COPIES_OF_A_SHAPE = 3
_BYTES_PER_FLOAT = 8


@dataclass(frozen=True)
class _ProjectedField:
    """A field as Σⱼ weights[n, j] shapes[j] at its n-th time.

    Attributes:
        shapes: A block of discrete fields.
        weights: Maps Wiener paths of shape (..., times, m) to weights (..., times, shapes).
    """

    shapes: Array
    weights: Callable[[Array], Array]


class _FieldAtTimes(NamedTuple):
    """A field to project, the times at which it is needed, and its index if it is part of σ."""

    field: Field
    times: Array
    noise_component: int | None = None


class DataAssembler:
    """Projects the data of one problem. All methods are collective."""

    def __init__(
        self, problem: CheckedProblem, operators: Operators, projection: str, tolerance: float
    ) -> None:
        """Prepare for the user's `solver.projection` and `solver.tolerance`."""
        self._problem = problem
        self._operators = operators
        self._comm = operators.space.comm
        self._projector = Projector(operators, projection)
        self._available_memory = total_available_memory(self._comm)
        self._compression_tolerance = float(
            np.clip(_COMPRESSION_FRACTION * tolerance, _TIGHTEST_COMPRESSION, _LOOSEST_COMPRESSION)
        )
        self._compression_error = 0.0
        self._mass_solver_error = 0.0
        #: The projections of the components of σ that each path must project anew, by their index.
        self._pathwise_projections: dict[int, Projection] = {}

    @property
    def error(self) -> float:
        """The relative error of the data so far, from linear solves and from compression."""
        return max(self._projector.error, self._mass_solver_error, self._compression_error)

    def sigma_at_start(self) -> Array:
        """Return a block with each component of σ at t = 0 and W = 0, as an acceleration."""
        noise_count = len(self._problem.gamma)
        times = np.zeros(1)
        wiener = np.zeros((1, noise_count))
        rows = []
        for index, component in enumerate(self._problem.sigma):
            if component.is_time_independent:
                at_start = component
            else:
                at_start = FieldAtTimeZero(component.key, component, noise_count)
            projected = self._project(_FieldAtTimes(at_start, times, noise_component=index))
            rows.append(projected.weights(wiener) @ projected.shapes)
        return np.concatenate(rows)

    def assemble(self, disturbance_loads: Array) -> ProblemData:
        """Project all data. Each of the disturbances' loads becomes a further component of σ."""
        problem = self._problem
        displacement, velocity, target, source, *sigma = self._project_all_fields()
        constant_weights = partial(_deterministic_weights, np.ones((problem.steps, 1)))
        for acceleration in self._accelerations(disturbance_loads):
            sigma.append(_ProjectedField(acceleration[None], constant_weights))

        # The weights of deterministic fields are the same on any path, such as this one.
        zero_path = np.zeros((problem.steps + 1, len(problem.gamma)))
        return ProblemData(
            initial=self._initial_state(displacement, velocity),
            target=FieldSeries(target.weights(zero_path), target.shapes),
            source=FieldSeries(source.weights(zero_path[:-1]), source.shapes),
            noise=self._noise(sigma, zero_path[:-1]),
        )

    def _project_all_fields(self) -> list[_ProjectedField]:
        """Project the displacement, the velocity, the target, the source, and then each σᵢ.

        The errors in all of them are reported together.
        """
        problem = self._problem
        times = problem.times
        step_starts = times[:-1]
        requests = [
            _FieldAtTimes(problem.displacement, times[:1]),
            _FieldAtTimes(problem.velocity, times[:1]),
            _FieldAtTimes(problem.target, times),
            _FieldAtTimes(problem.source, step_starts + problem.tau / 2),
        ]
        for index, component in enumerate(problem.sigma):
            requests.append(_FieldAtTimes(component, step_starts, noise_component=index))

        errors = InputErrorCollector()
        projected = []
        for request in requests:
            with errors.collect():
                projected.append(self._project(request))
            self._require_memory(sum(len(field.shapes) for field in projected))
        errors.raise_if_any()
        return projected

    def _initial_state(
        self, displacement: _ProjectedField, velocity: _ProjectedField
    ) -> FieldSeries:
        """Join the initial fields, each of which has one shape, or none if it is zero."""
        is_nonzero = np.array([len(displacement.shapes) > 0, len(velocity.shapes) > 0])
        weights = np.eye(2)[:, is_nonzero]
        shapes = np.concatenate([displacement.shapes, velocity.shapes])
        return FieldSeries(weights, self._operators.attachments.with_relaxed_absorbers(shapes))

    def _noise(self, sigma: list[_ProjectedField], zero_path: Array) -> Noise:
        """Join the components of σ."""
        shapes = np.concatenate([component.shapes for component in sigma])
        shape_counts = [len(component.shapes) for component in sigma]
        component_of_shape = np.repeat(np.arange(len(sigma)), shape_counts)
        weight_functions = [component.weights for component in sigma]

        def weights_on_path(increments: Array) -> Array:
            wiener = wiener_process(increments)
            return np.concatenate([weights(wiener) for weights in weight_functions], axis=-1)

        if not self._problem.has_random_sigma:
            return Noise(weights_on_path(zero_path), shapes, component_of_shape, len(sigma))

        undefined_weights = np.full((len(zero_path), len(shapes)), np.nan)
        # The P3 space is large, so nothing refers to this object unless the paths need it.
        pathwise = self._pathwise_impulses if self._pathwise_projections else None
        return Noise(
            undefined_weights, shapes, component_of_shape, len(sigma), weights_on_path, pathwise
        )

    def _pathwise_impulses(self, increments: Array) -> Array:
        """Return Σᵢ σᵢ(tₙ, W) ΔWₙ,ᵢ over the pathwise components, with a row for each step n."""
        times = self._problem.times[:-1]
        wiener = wiener_process(increments)
        impulses = self._operators.space.zeros(len(times))
        for index, projection in self._pathwise_projections.items():
            snapshots = snapshots_along(self._problem.sigma[index], times, wiener)
            impulses += increments[:, index, None] * projection(snapshots)
        return impulses

    def _require_memory(self, shape_count: int) -> None:
        """Check that so many shapes fit. Data that do not separate can need one for every step."""
        # Every rank also holds the shapes' Gram matrix and their weights in time.
        distributed_floats = _COPIES_OF_A_SHAPE * self._operators.space.size
        replicated_floats = self._comm.size * (shape_count + self._problem.steps)
        needed = _BYTES_PER_FLOAT * shape_count * (distributed_floats + replicated_floats)
        advice = "use fewer components or steps, or write them as short sums of a(t)*f(x)"
        require_memory(needed, self._available_memory, "noise.sigma, cost.target", advice)

    # The three ways to project a field.

    def _project(self, request: _FieldAtTimes) -> _ProjectedField:
        field = request.field
        times = request.times
        trial_paths = self._trial_paths(field, len(times))
        terms = field.separated_terms()
        if terms is not None:
            return self._project_separable(request, terms, trial_paths)
        if not field.is_random:
            return self._project_snapshots(request, trial_paths)

        assert request.noise_component is not None, "only σ may depend on the Wiener process"
        projection = self._choose_pathwise_projection(request, trial_paths)
        self._pathwise_projections[request.noise_component] = projection
        no_weights = partial(_deterministic_weights, np.zeros((len(times), 0)))
        return _ProjectedField(self._operators.space.zeros(0), no_weights)

    def _trial_paths(self, field: Field, time_count: int) -> Array:
        """Return the Wiener paths on which a field's projection is chosen, (paths, times, m).

        A deterministic field gets one path without any components.
        """
        if not field.is_random:
            return np.zeros((1, time_count, 0))
        problem = self._problem
        wiener = WienerIncrements(problem.steps, problem.tau, len(problem.gamma))
        path = wiener_process(wiener.draw(seed=0, paths=[0]))
        return np.concatenate([scale * path for scale in _TRIAL_PATH_SCALES])

    def _project_separable(
        self, request: _FieldAtTimes, terms: list[tuple[TimeFactor, Field]], trial_paths: Array
    ) -> _ProjectedField:
        """Project the shapes of a field Σⱼ aⱼ(t, W) fⱼ(x), without the terms that are zero."""
        field = request.field
        times = request.times
        projector = self._projector
        factors = [factor for factor, _ in terms]
        if field is self._problem.source and not field.is_time_independent:
            self._warn_of_short_pulses(request, factors)
        shapes = [Snapshot(shape) for _, shape in terms]
        with shared_errors(self._comm):
            nodal = [shape(projector.nodes) for shape in shapes]
        shape_norms = np.array([global_max_abs(self._comm, values) for values in nodal])

        if field.is_random:
            # The trial paths may leave a factor's domain, and a factor that is zero on them need
            # not be on others.
            weights = _time_weights(factors, times, trial_paths)
            weights = np.nan_to_num(weights, posinf=0, neginf=0).reshape(-1, len(terms))
            scales = np.where(weights.any(axis=0), np.abs(weights).max(axis=0), 1.0)
        else:
            weights = _finite_time_weights(field.key, factors, times, trial_paths)
            weights = weights.reshape(-1, len(terms))
            scales = np.abs(weights).max(axis=0)
        # A shape that is zero at all nodes may still hold a feature between them.
        used = [
            j
            for j in np.flatnonzero(scales)
            if shape_norms[j] > 0 or not projector.is_constant_by_form(shapes[j])
        ]

        largest_term = (np.abs(weights) * shape_norms).max()
        boundary_norm = self._boundary_norm(weights, nodal)
        vanishes = boundary_norm <= DIRICHLET_TOLERANCE * largest_term
        if field is self._problem.displacement and not vanishes:
            warn(
                f"{field.key}: reaches {boundary_norm:.3g} on the fixed boundary, where the "
                "displacement is held at 0; expect slow convergence near there"
            )

        projected = self._operators.space.zeros(0)
        if used:
            has_jump = any(projector.has_jump([shapes[j]], nodal[j]) for j in used)
            scheme = self._scheme(field, has_jump, lambda: vanishes)
            datum = self._datum(request, [shapes[j] for j in used])
            datum = datum._replace(scales=scales[used], nodal=[nodal[j] for j in used])
            projected = self._divide_force_by_density(field, projector.project(datum, scheme))
            is_nonzero = np.array([global_max_abs(self._comm, row) > 0 for row in projected])
            projected = projected[is_nonzero]
            used = list(compress(used, is_nonzero))
        used_factors = [factors[j] for j in used]
        return _ProjectedField(
            projected, partial(_finite_time_weights, field.key, used_factors, times)
        )

    def _warn_of_short_pulses(self, request: _FieldAtTimes, factors: list[TimeFactor]) -> None:
        """Warn if the middles of the steps misrepresent any of the source's factors in time."""
        if any(is_finer_than_steps(factor, request.times, self._problem.tau) for factor in factors):
            warn(
                f"{request.field.key}: varies too quickly in time for the steps, and is read only "
                "in the middle of each, so the result may be wrong; use more steps, or give a "
                "blow at the start as an initial velocity"
            )

    def _boundary_norm(self, weights: Array, nodal: list[Array]) -> float:
        """Return the largest |Σⱼ weights[n, j] nodal[j]| over all n and all fixed vertices."""
        on_boundary = np.array([values[self._projector.fixed_vertices] for values in nodal])
        if len(nodal) == 1:
            weights = np.abs(weights).max(axis=0, keepdims=True)
        local_norms = [np.abs(row @ on_boundary).max(initial=0.0) for row in weights]
        return global_max_abs(self._comm, np.array(local_norms))

    def _project_snapshots(self, request: _FieldAtTimes, trial_paths: Array) -> _ProjectedField:
        """Project a deterministic field at every time, and compress the results to few shapes."""
        field = request.field
        (path,) = trial_paths
        snapshots = snapshots_along(field, request.times, path)
        vanishes = partial(self._vanishes_on_boundary, field, request.times, trial_paths)
        scheme = self._scheme(field, self._projector.has_jump(snapshots), vanishes)
        projected = self._projector.project(self._datum(request, snapshots), scheme)
        projected = self._divide_force_by_density(field, projected)

        weights, shapes = compress_snapshots(
            self._operators.l2_mass, projected, self._compression_tolerance
        )
        if len(shapes) < len(projected):
            self._compression_error = self._compression_tolerance
        return _ProjectedField(shapes, partial(_deterministic_weights, weights))

    def _choose_pathwise_projection(self, request: _FieldAtTimes, trial_paths: Array) -> Projection:
        """Choose the projection of a random field for all paths, from its values on trial paths."""
        field = request.field
        times = request.times
        trials = [
            snapshot
            for path in trial_paths
            for snapshot in snapshots_along(field, times, path, is_strict=False)
        ]
        self._require_memory(len(times))
        has_jump = self._projector.has_jump(trials)
        vanishes = partial(self._vanishes_on_boundary, field, times, trial_paths)
        scheme = self._scheme(field, has_jump, vanishes)
        if has_jump:
            trials = trials[: len(times) : max(len(times) // _TRIALS_WITH_JUMPS, 1)]
        projection = self._projector.projection_from_trials(self._datum(request, trials), scheme)
        return lambda snapshots: self._divide_force_by_density(field, projection(snapshots))

    def _datum(self, request: _FieldAtTimes, snapshots: Sequence[Snapshot]) -> Datum:
        """Describe some snapshots of a field to the projector."""
        if request.noise_component is None:
            return Datum(request.field.key, snapshots)
        component = request.noise_component + 1
        return Datum(request.field.key, snapshots, component, siblings=len(self._problem.sigma))

    def _vanishes_on_boundary(self, field: Field, times: Array, trial_paths: Array) -> bool:
        """Tell whether a field is always zero on the fixed vertices, relative to its maximum."""
        nodes = self._projector.nodes
        boundary_nodes = EvaluationPoints(nodes.x[:, self._projector.fixed_vertices])
        boundary_norm = max(self._snapshot_norms(field, times, trial_paths, boundary_nodes))
        # One large snapshot settles it, so usually few are evaluated on the whole mesh.
        return boundary_norm == 0 or any(
            norm > 0 and boundary_norm <= DIRICHLET_TOLERANCE * norm
            for norm in self._snapshot_norms(field, times, trial_paths, nodes)
        )

    def _snapshot_norms(
        self, field: Field, times: Array, paths: Array, nodes: EvaluationPoints
    ) -> Iterator[float]:
        """Yield the maximum norm of the finite values at some nodes, for each path and time."""
        for wiener in paths:
            for time, wiener_now in zip(times, wiener, strict=True):
                with shared_errors(self._comm):
                    values = field.unchecked_values(nodes, float(time), wiener_now)
                # A constant gives one number even on a rank that has none of the nodes.
                if nodes.x.size == 0:
                    values = np.zeros(0)
                yield global_max_abs(self._comm, values[np.isfinite(values)])

    # The choice of the projection, by the role of the field.

    def _scheme(
        self, field: Field, has_jump: bool, vanishes_on_boundary: Callable[[], bool]
    ) -> Scheme:
        if self._must_preserve_load(field):
            return Scheme.L2_WITH_JUMPS if has_jump else Scheme.L2
        if has_jump:
            return self._projector.for_discontinuous_field(field.key)
        return self._projector.for_continuous_field(field.key, vanishes_on_boundary)

    def _is_force(self, field: Field) -> bool:
        """Tell whether a field is the source or a component of σ."""
        problem = self._problem
        return field not in (problem.displacement, problem.velocity, problem.target)

    def _must_preserve_load(self, field: Field) -> bool:
        """Tell whether a field enters by its load ∫fφ, which only the L² projection preserves."""
        if field is self._problem.source:
            return True
        return self._operators.uniform_density is None and self._is_force(field)

    def _divide_force_by_density(self, field: Field, projected: Array) -> Array:
        """Turn the projections of a force into accelerations. Those of other fields stay."""
        density = self._operators.uniform_density
        if density == 1 or not self._is_force(field):
            return projected
        if density is not None:
            return projected / density
        return self._accelerations(self._operators.l2_mass(projected))

    def _accelerations(self, loads: Array) -> Array:
        """Return M⁻¹ times a block of loads. For an empty block, M is not factored."""
        if len(loads) == 0:
            return loads
        solver = self._operators.mass_solver
        self._mass_solver_error = max(self._mass_solver_error, solver.error)
        return solver(loads)


def _deterministic_weights(weights: Array, wiener: Array) -> Array:
    """Repeat weights of shape (times, shapes) for each of the paths (..., times, m)."""
    path_shape = wiener.shape[:-2]
    return np.broadcast_to(weights, (*path_shape, *weights.shape))


def _time_weights(factors: list[TimeFactor], times: Array, wiener: Array) -> Array:
    """Evaluate the factors aⱼ(t, W) on paths (..., times, m), shape (..., times, factors)."""
    weights = np.empty((*wiener.shape[:-1], len(factors)))
    for j, factor in enumerate(factors):
        weights[..., j] = factor(times, wiener)
    return weights


def _finite_time_weights(key: str, factors: list[TimeFactor], times: Array, wiener: Array) -> Array:
    """Compute `_time_weights`, and raise an `InputError` for `key` if one is not finite."""
    weights = _time_weights(factors, times, wiener)
    if not np.isfinite(weights).all():
        first_bad = tuple(np.argwhere(~np.isfinite(weights))[0])
        *_, step, _ = first_bad
        raise InputError(
            f"{key}: is {describe_non_finite(weights[first_bad])} at t = {times[step]:.6g}"
        )
    return weights
