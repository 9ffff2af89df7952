"""The artificial iterates of Algorithm 5.2, as independent deterministic control problems.

For each k = 0 … N, the algorithm keeps a copy of the state that is driven by the noise of the
steps n < k only. The adjoint of copy k is then the conditional expectation, given Fₖ, of the true
adjoint. Since the equations are linear, the copies split into:

- the *mean problem*, which is copy 0: the initial state, the source and the target, but no noise;
- an *impulse problem* for each step j, which is copy j + 1 minus copy j. It is at rest until it
  receives the noise impulse Σᵢ σᵢ(tⱼ) ΔWⱼ,ᵢ in step j. Its target is zero, and it is controlled
  from step j + 1 on, when that increment is known.

A path is the mean problem plus all impulse problems. A conditional expectation given Fₙ is the
mean problem plus the impulse problems with j < n.
"""

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices, row_dots
from slq_fenicsx.solvers.artificial.layout import MEAN_START, SubproblemLayout
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY
from slq_fenicsx.system.system import System


class Subproblems:
    """The mean problem, or several impulse problems that are advanced together.

    Controls, adjoints and gradients are blocks whose rows are ordered by `layout`. Costs and inner
    products have one entry for each subproblem, and computing them is collective.

    Args:
        system: The discrete stochastic problem.
        starts: The step at which each subproblem starts, in ascending order.
        impulses: The impulse that starts each, shape (subproblems, unknowns). None for the mean.
    """

    def __init__(self, system: System, starts: Indices, impulses: Array | None) -> None:
        self.system = system
        self.layout = SubproblemLayout(starts, system.steps)
        self._impulses = impulses
        #: The system with zero initial state, source and target.
        self._homogeneous = system.with_data(system.data.noise_only())
        self._subproblem_of_row = self.layout.subproblem_of_each_row()
        self._steps = range(self.layout.first_step, system.steps)

    @classmethod
    def mean_problem(cls, system: System) -> "Subproblems":
        """Return the mean problem of a system."""
        return cls(system, np.array([MEAN_START]), None)

    def zeros(self) -> Array:
        """Return a new block with the zero control of every subproblem."""
        return self.system.control.effort.space.zeros(self.layout.row_count)

    def expand_to_rows(self, numbers: Array) -> Array:
        """Turn one number for each subproblem into a column that scales a block of controls."""
        return numbers[self._subproblem_of_row, None]

    def inner(self, left: Array, right: Array) -> Array:
        """Return the inner product τ Σₙ leftₙᵀ E rightₙ of two controls of each subproblem."""
        effort = self.system.control.effort
        local_sums = np.zeros(self.layout.count)
        # Step by step, since a product of the whole block would not stay in the cache.
        for n in self._steps:
            rows = self.layout.rows(n)
            controlled = self.layout.started[n]
            local_sums[:controlled] += row_dots(left[rows], effort(right[rows]))
        return self.system.tau * effort.space.sum_over_ranks(local_sums)

    def gradient(self, controls: Array, adjoints: Array) -> Array:
        """Return the gradient αUₙ − E⁻¹BᵀY2ₙ₊₁ of the cost with respect to `inner`.

        In the paper, the control acts everywhere, and E⁻¹Bᵀ is the identity.
        """
        gradient = self.system.alpha * controls
        gradient -= self.system.control.load_adjoint(adjoints)
        return gradient

    def descend(self, controls: Array, adjoints: Array, step_sizes: Array) -> None:
        """Update U ← U − step size · gradient in place, with a step size for each subproblem."""
        # Step by step, so that the gradient never takes the memory of a whole block.
        for n in self._steps:
            rows = self.layout.rows(n)
            gradient = self.gradient(controls[rows], adjoints[rows])
            gradient *= step_sizes[: len(gradient), None]
            controls[rows] -= gradient

    def evaluate(self, controls: Array, workspace: Array | None = None) -> tuple[Array, Array]:
        """Solve the state equation forwards and the adjoint equation backwards.

        Args:
            controls: The controls of all subproblems.
            workspace: The adjoints of an earlier call, to be overwritten by the new ones.

        Returns:
            The cost of each subproblem, and the block of adjoints Y2ₙ₊₁.
        """
        is_mean = self._impulses is None
        system = self.system if is_mean else self._homogeneous
        costs, cost_derivatives = self._sweep_state(system, controls, self._impulses, workspace)
        return costs, self._sweep_adjoint(cost_derivatives)

    def hessian(self, directions: Array) -> Array:
        """Apply the Hessian of the cost to a block of controls.

        The cost is quadratic, so this is the gradient of the same problems with all data zero.
        """
        _, cost_derivatives = self._sweep_state(self._homogeneous, directions, impulses=None)
        return self.gradient(directions, self._sweep_adjoint(cost_derivatives))

    def _sweep_state(
        self,
        system: System,
        controls: Array,
        impulses: Array | None,
        workspace: Array | None = None,
    ) -> tuple[Array, dict[int, Array]]:
        """Solve the state equation (4.3), and keep of the states only what the adjoint needs.

        Returns:
            The cost of each subproblem, and the derivatives of the stage costs with respect to
            the DISPLACEMENT and, if the cost depends on it, the VELOCITY. Each is a block whose
            rows of step n hold the derivative at step n + 1.
        """
        layout = self.layout
        cost_derivatives = self._allocate_cost_derivatives(workspace)
        # Both hold this rank's part only, until the end.
        state_costs = np.zeros(layout.count)
        squared_controls = np.zeros(layout.count)

        # Only the mean problem exists at time 0. Impulse problems begin with empty blocks.
        X, V = initial_state(system)
        X = X[: layout.started[0]]
        V = V[: layout.started[0]]
        state_costs[: len(X)] = system.stage_cost(0, X, V).values()

        for n in self._steps:
            rows = layout.rows(n)
            controlled = layout.started[n]
            started = layout.started[n + 1]
            if impulses is None:
                new_impulses = system.space.zeros(started - controlled)
            else:
                new_impulses = impulses[controlled:started]

            loads = system.control.load(controls[rows])
            squared_norms = system.control.local_squared_norms(controls[rows], loads)
            squared_controls[:controlled] += squared_norms
            X, V = advance(system, n, X, V, loads, new_impulses)

            stage_cost = system.stage_cost(n + 1, X, V)
            state_costs[:started] += stage_cost.values()
            stage_cost.write_gradients(
                {variable: block[rows] for variable, block in cost_derivatives.items()}
            )

        squared_controls = system.control.effort.space.sum_over_ranks(squared_controls)
        control_costs = system.alpha * system.tau / 2 * squared_controls
        return system.space.sum_over_ranks(state_costs) + control_costs, cost_derivatives

    def _allocate_cost_derivatives(self, workspace: Array | None) -> dict[int, Array]:
        """Return a block for each of DISPLACEMENT and VELOCITY that the cost depends on."""
        blocks = {}
        if workspace is not None:
            blocks[DISPLACEMENT] = workspace
        for term in self.system.terms:
            if term.state_variable not in blocks:
                blocks[term.state_variable] = self.system.space.zeros(self.layout.row_count)
        return blocks

    def _sweep_adjoint(self, cost_derivatives: dict[int, Array]) -> Array:
        """Solve the adjoint equation of Proposition 5.1, and return the block of Y2ₙ₊₁.

        To save a block, the result overwrites the derivatives with respect to the displacement.
        """
        layout = self.layout
        adjoint_step = self.system.dynamics.adjoint_step
        adjoints = cost_derivatives[DISPLACEMENT]
        # Minus the derivatives of the remaining cost with respect to X and V: the paper's sign.
        costate_X = self.system.space.zeros(layout.count)
        costate_V = self.system.space.zeros(layout.count)
        for n in reversed(self._steps):
            rows = layout.rows(n)
            # Going backwards, a subproblem drops out once it has no control left.
            controlled = layout.started[n]
            costate_X = costate_X[:controlled]
            costate_V = costate_V[:controlled]
            costate_X -= cost_derivatives[DISPLACEMENT][rows]
            if VELOCITY in cost_derivatives:
                costate_V -= cost_derivatives[VELOCITY][rows]
            costate_X, costate_V, adjoints[rows] = adjoint_step(costate_X, costate_V)
        return adjoints


def initial_state(system: System) -> tuple[Array, Array]:
    """Return the initial displacement and velocity, each as a block with one row."""
    both_fields = system.data.initial[:]
    X, V = both_fields[:, np.newaxis]
    return X, V


def advance(
    system: System, step: int, X: Array, V: Array, loads: Array, impulses: Array
) -> tuple[Array, Array]:
    """Advance the running subproblems by one time step, and start new ones from rest.

    Args:
        system: The system. If it has a source, the first row must be the mean problem.
        step: The index n of the step.
        X: The displacements of the running subproblems.
        V: Their velocities.
        loads: Their control loads BUₙ, which may be overwritten.
        impulses: One row for each subproblem that starts in this step.

    Returns:
        The displacements and velocities at step n + 1, with the new subproblems last.
    """
    if len(system.data.source.shapes):
        source = system.data.source[step]
        loads[:1] += system.body.mass(source[np.newaxis])
    if len(impulses):
        at_rest = np.zeros_like(impulses)
        X = np.concatenate([X, at_rest])
        V = np.concatenate([V, at_rest])
        # An impulse η acts as the load Mη/τ over one step.
        loads = np.concatenate([loads, system.body.mass(impulses / system.tau)])
    return system.dynamics.step(X, V, load=loads)
