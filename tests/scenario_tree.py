"""Brute force for a tiny problem on (0, 1), sharing no code and no formula with the package.

Each increment is ±√τ, which has the two moments that a linear-quadratic problem can see. Every
node of the resulting tree has a control of its own, and the cost is one dense quadratic form.
"""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import issparse

CELLS = 4
STEPS = 3
FINAL_TIME = 0.9
ALPHA = 0.03
BETA = 2.0
VERTICES = np.linspace(0, 1, CELLS + 1)
TAU = FINAL_TIME / STEPS
GAUSS = np.polynomial.legendre.leggauss(4)


# Cubics in x, so that no quadrature or interpolation error enters. All are projected in L².
def displacement(x):
    return x**2 * (1 - x)


def velocity(x):
    return 1 - 2 * x


def target(t, x):
    return np.cos(3 * t) * x + t * x**3


def fixed_sigma(t, x, wiener):
    return [1 + t * x, np.sin(2 + t) * x**2]


def random_sigma(t, x, wiener):
    return [1 + wiener[1] * x, (x + np.sin(wiener[0])) ** 2]


def _integrals(weight):
    """Quadrature points, and hat functions and their slopes there times √(weights)."""
    nodes, weights = GAUSS
    x = (VERTICES[:-1, None] + (nodes + 1) / (2 * CELLS)).ravel()
    roots = np.sqrt(np.tile(weights, CELLS) / (2 * CELLS) * weight(x))[:, None]
    offsets = (x[:, None] - VERTICES) * CELLS
    hats = np.maximum(1 - np.abs(offsets), 0)
    return x, roots, roots * hats, roots * np.where(hats > 0, -np.sign(offsets) * CELLS, 0)


def everywhere(x):
    return np.ones_like(x)


def nowhere(x):
    return np.zeros_like(x)


def source(t, x):
    return 4 * np.cos(5 * t) * x**2 - t


class ScenarioTree:
    """`absorbing` and `driven` say whether the right end absorbs, or carries the control.
    Actuators are pairs of a weight, and a point or a function of x.
    """

    def __init__(
        self,
        gamma=(0.0, 0.0),
        sigma=fixed_sigma,
        controlled=everywhere,
        tracked=everywhere,
        speed=everywhere,
        free=slice(1, -1),
        damping=nowhere,
        viscosity=0.0,
        absorbing=False,
        driven=False,
        source=lambda t, x: 0 * x,
        energy=0.0,
        actuators=(),
    ):
        def mass(weight):
            hats = _integrals(weight)[2][:, free]
            return hats.T @ hats

        def stiffness(weight):
            slopes = _integrals(lambda x: weight(x) * speed(x) ** 2)[3][:, free]
            return slopes.T @ slopes

        def load_of(values):
            return hats[:, free].T @ (roots[:, 0] * values)

        def project(values):
            return np.linalg.solve(M, load_of(values))

        def at(point):
            return np.maximum(1 - np.abs(point - VERTICES[free]) * CELLS, 0)

        x, roots, hats, _ = _integrals(everywhere)
        M = mass(everywhere)
        K = stiffness(everywhere)
        self._free = free
        identity = np.eye(len(M))
        end = np.outer(at(1), at(1))
        D = mass(damping) + viscosity * K + absorbing * speed(np.ones(1)) * end

        if actuators:
            B = np.array([load_of(a(x)) if callable(a) else at(a) for _, a in actuators]).T
            effort = np.diag([weight for weight, _ in actuators])
            self._as_field = B / (hats.T @ roots)[free]
        else:
            place = end if driven else mass(controlled)
            self._as_field = identity[:, np.diag(place) > 0]
            B = place @ self._as_field
            effort = self._as_field.T @ B
        self._grow(
            (M, D, K, B, effort),
            (mass(tracked), energy * block_diag(stiffness(tracked), mass(tracked))),
            [*project(displacement(x)), *project(velocity(x))],
            lambda n: project(target(n * TAU, x)),
            lambda n: load_of(source((n + 0.5) * TAU, x)),
            lambda n, wiener: [project(shape) for shape in sigma(n * TAU, x, wiener)],
            gamma,
        )

    @classmethod
    def of_plant(cls, plant):
        """For the matrices of `slq export`, with an energy."""
        tree = cls.__new__(cls)
        dense = {k: v.toarray() for k, v in plant.items() if issparse(v)}

        def at(name, step):
            return plant[f"{name}_shapes"] * plant[f"{name}_weights"][step]

        tree._grow(
            [dense[name] for name in "MDKBE"],
            (dense["Q"], plant["energy"] * block_diag(dense["K_Q"], dense["M_Q"])),
            np.append(plant["initial_displacement"], plant["initial_velocity"]),
            lambda n: at("target", n).sum(axis=1),
            lambda n: dense["M"] @ at("source", n).sum(axis=1),
            lambda n, wiener: (at("noise", n) @ plant["noise_components"]).T,
            plant["gamma"].ravel(),
        )
        return tree

    def _grow(self, matrices, costs, start, target, pushed, impulses, gamma):
        (M, D, K, B, effort) = matrices
        (tracking, energy) = costs
        size = len(M)
        identity = np.eye(len(M))
        self._B = B
        signs = list(itertools.product((-1, 1), repeat=len(gamma)))
        nodes = [node for n in range(STEPS) for node in itertools.product(signs, repeat=n)]
        chances = [len(signs) ** -len(node) for node in nodes]
        self._metric = TAU * block_diag(*(chance * effort for chance in chances))
        # Every quantity is a matrix that acts on (all controls, 1).
        count = len(self._metric)
        one = np.eye(count + 1)[-1]
        self._controls = {
            node: np.eye(count + 1)[k * len(effort) : (k + 1) * len(effort)]
            for k, node in enumerate(nodes)
        }
        self._states = {(): np.outer(start, one)}
        left = np.block([[identity, -TAU / 2 * identity], [TAU / 2 * K, M + TAU / 2 * D]])
        right = np.block([[identity, TAU / 2 * identity], [-TAU / 2 * K, M - TAU / 2 * D]])
        for node, sign in itertools.product(nodes, signs):
            wiener = np.sqrt(TAU) * np.sum([(0,) * len(gamma), *node], axis=0)
            state = self._states[node]
            shapes = impulses(len(node), wiener)
            load = TAU * (B @ self._controls[node] + np.outer(pushed(len(node)), one))
            for shape, factor, direction in zip(shapes, gamma, sign, strict=True):
                impulse = np.outer(shape, one) + factor * state[:size]
                load = load + M @ impulse * direction * np.sqrt(TAU)
            known = right @ state + np.vstack([0 * load, load])
            self._states[(*node, sign)] = np.linalg.solve(left, known)

        self._form = block_diag(ALPHA * self._metric, 0.0)
        for node, state in self._states.items():
            miss = state[:size] - np.outer(target(len(node)), one)
            weight = (BETA if len(node) == STEPS else TAU) * len(signs) ** -len(node)
            self._form += weight * miss.T @ tracking @ miss
            if len(node) < STEPS:
                self._form += weight * state.T @ energy @ state
        self.leaves = list(itertools.product(signs, repeat=STEPS))

    def cost(self, controls):
        return np.append(controls, 1) @ self._form @ np.append(controls, 1) / 2

    def optimum(self):
        return np.linalg.solve(self._form[:-1, :-1], -self._form[:-1, -1])

    def gradient(self, controls):
        return np.linalg.solve(self._metric, self._form[:-1] @ np.append(controls, 1))

    def iterates(self, count, kappa):
        iterates = [np.zeros(len(self._metric))]
        for _ in range(count):
            iterates.append(iterates[-1] - self.gradient(iterates[-1]) / kappa)
        return iterates

    def with_loads_of(self, other, controls):
        """Those of this tree's controls that have the same effect."""
        loads = other._B @ controls.reshape(-1, other._B.shape[1]).T
        return np.linalg.solve(self._B, loads).T.ravel()

    def lipschitz_constant(self):
        return np.linalg.eigvals(np.linalg.solve(self._metric, self._form[:-1, :-1])).real.max()

    def path(self, controls, leaf):
        """Displacement, velocity and control at all vertices."""
        unknowns = np.append(controls, 1)
        states = np.array([self._states[leaf[:n]] @ unknowns for n in range(STEPS + 1)])
        control = (
            np.array([self._controls[leaf[:n]] @ unknowns for n in range(STEPS)]) @ self._as_field.T
        )
        fields = []
        for values in (*np.split(states, 2, axis=1), control):
            fields.append(np.zeros((len(values), CELLS + 1)))
            fields[-1][:, self._free] = values
        return fields
