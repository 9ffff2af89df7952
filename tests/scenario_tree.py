"""The stochastic optimum of a tiny problem, by brute force on a scenario tree.

The discrete problem is that of docs/method.md. With the m Wiener increments ΔWₙ,ᵢ,

       Xₙ₊₁ − Xₙ  = τ/2 (Vₙ₊₁ + Vₙ)
    M (Vₙ₊₁ − Vₙ) = −τ/2 K (Xₙ₊₁ + Xₙ) − τ/2 D (Vₙ₊₁ + Vₙ) + τBuₙ + τMfₙ + M Σᵢ (σᵢ + γᵢXₙ) ΔWₙ,ᵢ

    J = ½ E[ τ Σₙ₌₀…N₋₁ (‖Xₙ − Rₙ‖² + energy + α uₙᵀEuₙ) + β‖X_N − R_N‖² + β_V‖V_N‖² ].

Here each increment is ±√τ with equal probability. That has the mean and the variance of a Wiener
increment, which is all that a linear-quadratic problem depends on. The outcomes form a finite
tree, in which a node is the tuple of the signs drawn so far. Every node but the leaves has a
control of its own, so that no control can depend on future noise.

With all those controls in one vector u, every state is an affine function of u, and is stored as
a matrix that acts on (u, 1). The cost is one dense quadratic form, J = ½ (u, 1)ᵀ H (u, 1), and the
optimum is one linear solve. There is no adjoint equation and no Riccati recursion, and neither
code nor solution formula is shared with the package.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh, hadamard
from scipy.sparse import issparse

CELLS = 4
STEPS = 3
FINAL_TIME = 0.9
ALPHA = 0.03
BETA = 2.0
VERTICES = np.linspace(0, 1, CELLS + 1)
TAU = FINAL_TIME / STEPS


# The data are at most cubic in x, so that neither quadrature nor interpolation adds an error.
def displacement(x):
    return x**2 * (1 - x)


def velocity(x):
    return 1 - 2 * x


def target(t, x):
    return np.cos(3 * t) * x + t * x**3


def source(t, x):
    return 4 * np.cos(5 * t) * x**2 - t


def deterministic_sigma(t, x, wiener):
    return [1 + t * x, np.sin(2 + t) * x**2]


def random_sigma(t, x, wiener):
    return [1 + wiener[1] * x, (x + np.sin(wiener[0])) ** 2]


def everywhere(x):
    return np.ones_like(x)


def nowhere(x):
    return np.zeros_like(x)


class P1Elements:
    """Hat functions on the uniform mesh of (0, 1), integrated by Gauss's rule of four points.

    Attributes:
        free: The vertices that have no Dirichlet condition.
        points: The quadrature points of all cells.
    """

    def __init__(self, free):
        nodes, weights = np.polynomial.legendre.leggauss(4)
        self.free = free
        self.points = (VERTICES[:-1, None] + (nodes + 1) / (2 * CELLS)).ravel()
        self._weights = np.tile(weights, CELLS) / (2 * CELLS)
        self._hats = self.values_at(self.points[:, None])
        sides = np.sign(self.points[:, None] - VERTICES[free])
        self._derivatives = np.where(self._hats > 0, -sides * CELLS, 0)

    def values_at(self, point):
        """Return φᵢ(point) for every free vertex i."""
        return np.maximum(1 - np.abs(point - VERTICES[self.free]) * CELLS, 0)

    def mass(self, coefficient):
        """Return the matrix ∫ c φᵢφⱼ dx for a function c."""
        return self._hats.T * (self._weights * coefficient(self.points)) @ self._hats

    def stiffness(self, coefficient):
        """Return the matrix ∫ c φᵢ′φⱼ′ dx for a function c."""
        return self._derivatives.T * (self._weights * coefficient(self.points)) @ self._derivatives

    def load(self, values):
        """Return the vector ∫ f φᵢ dx, given f at the quadrature points."""
        return self._hats.T @ (self._weights * values)

    def project(self, values):
        """Return the L² projection of a function, given at the quadrature points."""
        return np.linalg.solve(self.mass(everywhere), self.load(values))


@dataclass(kw_only=True)
class DiscreteProblem:
    """The matrices and data of the equations in this module's docstring.

    Attributes:
        M: Mass matrix.
        D: Damping matrix.
        K: Stiffness matrix.
        B: The load of each control, as a column.
        E: Gram matrix of the controls' norm.
        tracking: Gram matrix of the norm of X − R.
        energy: Matrix of the energy term, which acts on (X, V).
        initial_state: (X₀, V₀).
        target: Gives Rₙ for a step n.
        source_load: Gives Mfₙ for a step n.
        sigma: Gives the m fields σᵢ for a step n and the Wiener process W(tₙ).
        gamma: The m factors γᵢ of the multiplicative noise.
        beta_velocity: The weight β_V of the final velocity.
        free: The vertices that the unknowns belong to, for a problem on `VERTICES`.
        control_to_field: The matrix that turns a control into a field on those vertices.
    """

    M: np.ndarray
    D: np.ndarray
    K: np.ndarray
    B: np.ndarray
    E: np.ndarray
    tracking: np.ndarray
    energy: np.ndarray
    initial_state: np.ndarray
    target: Callable
    source_load: Callable
    sigma: Callable
    gamma: tuple
    beta_velocity: float = 0.0
    free: slice | None = None
    control_to_field: np.ndarray | None = None


def interval_problem(
    gamma=(0.0, 0.0),
    sigma=deterministic_sigma,
    controlled=everywhere,
    tracked=everywhere,
    speed=everywhere,
    free=slice(1, -1),
    damping=nowhere,
    viscosity=0.0,
    absorbing=False,
    boundary_control=False,
    source=lambda t, x: 0 * x,
    energy=0.0,
    actuators=(),
    beta_velocity=0.0,
):
    """Assemble a `DiscreteProblem` on (0, 1), with all data projected in L².

    Args:
        gamma: The factors of the multiplicative noise.
        sigma: The additive noise, as a function of t, x and the Wiener process.
        controlled: Indicator function of the region where the control acts.
        tracked: Indicator function of the region where the cost counts.
        speed: The wave speed c(x).
        free: The vertices that have no Dirichlet condition.
        damping: The coefficient d(x) of the damping ∫ d φᵢφⱼ dx.
        viscosity: Rayleigh's coefficient of the stiffness.
        absorbing: Whether the right end absorbs.
        boundary_control: Whether the control is the flux at the right end.
        source: The source f(t, x).
        energy: Weight of the energy in the cost.
        actuators: Pairs of a weight, and either a point or a force density in x.
        beta_velocity: Weight of the final velocity in the cost.
    """
    elements = P1Elements(free)
    x = elements.points
    M = elements.mass(everywhere)
    K = elements.stiffness(lambda x: speed(x) ** 2)
    right_end = np.outer(elements.values_at(1), elements.values_at(1))
    D = elements.mass(damping) + viscosity * K
    if absorbing:
        D += speed(np.ones(1)) * right_end

    if actuators:
        loads = [
            elements.load(place(x)) if callable(place) else elements.values_at(place)
            for _, place in actuators
        ]
        B = np.array(loads).T
        E = np.diag([weight for weight, _ in actuators])
        # The field is the force density: the load at each vertex over ∫ φᵢ dx.
        control_to_field = B / elements.load(everywhere(x))[:, None]
    else:
        control_mass = right_end if boundary_control else elements.mass(controlled)
        control_to_field = np.eye(len(M))[:, np.diag(control_mass) > 0]
        B = control_mass @ control_to_field
        E = control_to_field.T @ B

    tracked_mass = elements.mass(tracked)
    tracked_stiffness = elements.stiffness(lambda x: tracked(x) * speed(x) ** 2)
    return DiscreteProblem(
        M=M,
        D=D,
        K=K,
        B=B,
        E=E,
        tracking=tracked_mass,
        energy=energy * block_diag(tracked_stiffness, tracked_mass),
        initial_state=np.append(elements.project(displacement(x)), elements.project(velocity(x))),
        target=lambda n: elements.project(target(n * TAU, x)),
        source_load=lambda n: elements.load(source((n + 0.5) * TAU, x)),
        sigma=lambda n, wiener: [elements.project(shape) for shape in sigma(n * TAU, x, wiener)],
        gamma=gamma,
        beta_velocity=beta_velocity,
        free=free,
        control_to_field=control_to_field,
    )


def exported_problem(plant):
    """Return the `DiscreteProblem` in a loaded file of `slq export`, whose cost has an energy."""
    dense = {name: value.toarray() for name, value in plant.items() if issparse(value)}

    def weighted_shapes(name, step):
        return plant[f"{name}_shapes"] * plant[f"{name}_weights"][step]

    return DiscreteProblem(
        M=dense["M"],
        D=dense["D"],
        K=dense["K"],
        B=dense["B"],
        E=dense["E"],
        tracking=dense["Q"],
        energy=plant["energy"] * block_diag(dense["K_Q"], dense["M_Q"]),
        initial_state=np.append(plant["initial_displacement"], plant["initial_velocity"]),
        target=lambda n: weighted_shapes("target", n).sum(axis=1),
        source_load=lambda n: dense["M"] @ weighted_shapes("source", n).sum(axis=1),
        sigma=lambda n, wiener: (weighted_shapes("noise", n) @ plant["noise_components"]).T,
        gamma=tuple(plant["gamma"].ravel()),
        beta_velocity=plant["beta_velocity"].item(),
    )


def with_q_wiener_process(problem, covariance):
    """Add to σ a component √Q(λ) φ for each mode. Return that problem, and the modes as rows."""
    eigenvalues, vectors = eigh(problem.K, problem.M)
    shapes = np.sqrt(covariance(eigenvalues))[:, None] * vectors.T
    extended = replace(
        problem,
        sigma=lambda n, wiener: [*problem.sigma(n, wiener), *shapes],
        gamma=(*problem.gamma, *np.zeros(len(shapes))),
    )
    return extended, vectors.T


def equally_likely_signs(components):
    """Return outcomes in which each sign has mean zero, and any two are uncorrelated.

    All combinations would be too many for more than three components. Seven columns of a Hadamard
    matrix have the same first and second moments in eight outcomes.
    """
    if components <= 3:
        return list(itertools.product((-1, 1), repeat=components))
    assert components < 8
    return [tuple(row[1 : components + 1]) for row in hadamard(8).tolist()]


class TreePath(NamedTuple):
    """The fields along one scenario, with a row for each time and a column for each vertex."""

    displacement: np.ndarray
    velocity: np.ndarray
    control: np.ndarray


class ScenarioTree:
    """The expected cost of a `DiscreteProblem`, as a quadratic form in the controls of all nodes.

    An argument called `controls` is the vector u that stacks them.

    Attributes:
        leaves: All scenarios. Each is a tuple of N tuples of m signs.
    """

    def __init__(self, problem):
        self._problem = problem
        self._outcomes = equally_likely_signs(len(problem.gamma))
        self.leaves = list(itertools.product(self._outcomes, repeat=STEPS))
        nodes = [
            node for step in range(STEPS) for node in itertools.product(self._outcomes, repeat=step)
        ]
        # The inner product of controls is E[τ Σₙ uₙᵀEvₙ].
        self._gram = TAU * block_diag(*(self._probability(node) * problem.E for node in nodes))
        identity = np.eye(len(self._gram) + 1)
        self._one = identity[-1]
        self._controls = dict(zip(nodes, np.split(identity[:-1], len(nodes)), strict=True))

        self._states = {(): np.outer(problem.initial_state, self._one)}
        for node, signs in itertools.product(nodes, self._outcomes):
            self._states[(*node, signs)] = self._next_state(node, signs)
        self._form = self._cost_form()
        self._hessian = self._form[:-1, :-1]

    def _probability(self, node):
        return len(self._outcomes) ** -len(node)

    def _next_state(self, node, signs):
        """Return the state one midpoint step after a node, for the increments √τ · signs."""
        problem = self._problem
        M = problem.M
        step = len(node)
        state = self._states[node]
        X, _ = np.split(state, 2)
        wiener = np.sqrt(TAU) * np.reshape(node, (step, len(signs))).sum(axis=0)

        load = problem.B @ self._controls[node] + np.outer(problem.source_load(step), self._one)
        impulse = TAU * load
        noises = zip(problem.sigma(step, wiener), problem.gamma, signs, strict=True)
        for sigma, gamma, sign in noises:
            impulse += M @ (np.outer(sigma, self._one) + gamma * X) * sign * np.sqrt(TAU)

        identity = np.eye(len(M))
        half = TAU / 2
        implicit = np.block(
            [[identity, -half * identity], [half * problem.K, M + half * problem.D]]
        )
        explicit = np.block(
            [[identity, half * identity], [-half * problem.K, M - half * problem.D]]
        )
        right_hand_side = explicit @ state + np.vstack([np.zeros_like(impulse), impulse])
        return np.linalg.solve(implicit, right_hand_side)

    def _cost_form(self):
        """Return the matrix H of J = ½ (u, 1)ᵀ H (u, 1)."""
        problem = self._problem
        form = block_diag(ALPHA * self._gram, 0.0)
        for node, state in self._states.items():
            X, V = np.split(state, 2)
            error = X - np.outer(problem.target(len(node)), self._one)
            tracking = error.T @ problem.tracking @ error
            if len(node) == STEPS:
                stage_cost = BETA * tracking + problem.beta_velocity * V.T @ problem.tracking @ V
            else:
                stage_cost = TAU * (tracking + state.T @ problem.energy @ state)
            form += self._probability(node) * stage_cost
        return form

    def cost(self, controls):
        """Return the expected cost J of some controls."""
        extended = np.append(controls, 1)
        return extended @ self._form @ extended / 2

    def uncontrolled_cost(self):
        """Return the expected cost of u = 0."""
        return self.cost(np.zeros(len(self._gram)))

    def optimum(self):
        """Return the controls of least expected cost."""
        return np.linalg.solve(self._hessian, -self._form[:-1, -1])

    def gradient(self, controls):
        """Return the gradient of J in the inner product of the controls."""
        return np.linalg.solve(self._gram, self._form[:-1] @ np.append(controls, 1))

    def adjoint(self, controls):
        """Return the conditional expectation of the adjoint state, which is αu − gradient."""
        return ALPHA * controls - self.gradient(controls)

    def gradient_iterates(self, count, kappa):
        """Return u = 0, and the `count` iterates of gradient descent with the step 1/κ from it."""
        iterates = [np.zeros(len(self._gram))]
        for _ in range(count):
            iterates.append(iterates[-1] - self.gradient(iterates[-1]) / kappa)
        return iterates

    def lipschitz_constant(self):
        """Return the Lipschitz constant of `gradient`: the largest eigenvalue of its derivative."""
        return np.linalg.eigvals(np.linalg.solve(self._gram, self._hessian)).real.max()

    def equivalent_controls(self, other, controls):
        """Return controls with the loads that `controls` have in another tree. B must be square."""
        other_B = other._problem.B
        loads = other_B @ controls.reshape(-1, other_B.shape[1]).T
        return np.linalg.solve(self._problem.B, loads).T.ravel()

    def path(self, controls, leaf):
        """Return the `TreePath` of one scenario of an `interval_problem`."""
        extended = np.append(controls, 1)
        states = np.array([self._states[leaf[:n]] @ extended for n in range(STEPS + 1)])
        u = np.array([self._controls[leaf[:n]] @ extended for n in range(STEPS)])
        X, V = np.hsplit(states, 2)
        return TreePath(
            displacement=self._on_all_vertices(X),
            velocity=self._on_all_vertices(V),
            control=self._on_all_vertices(u @ self._problem.control_to_field.T),
        )

    def moments(self, controls):
        """Return E‖X‖², E‖V‖², the expected energy and E uᵀEu at each step, for unit density."""
        problem = self._problem
        extended = np.append(controls, 1)
        moments = np.zeros((4, STEPS + 1))
        for node, state in self._states.items():
            X, V = np.split(state @ extended, 2)
            u = self._controls[node] @ extended if len(node) < STEPS else np.zeros(len(problem.E))
            energy = (V @ problem.M @ V + X @ problem.K @ X) / 2
            squares = np.array([X @ problem.M @ X, V @ problem.M @ V, energy, u @ problem.E @ u])
            moments[:, len(node)] += self._probability(node) * squares
        displacement, velocity, energy, control = moments
        return {
            "displacement": displacement,
            "velocity": velocity,
            "energy": energy,
            "control": control[:-1],
        }

    def _on_all_vertices(self, values):
        field = np.zeros((len(values), len(VERTICES)))
        field[:, self._problem.free] = values
        return field
