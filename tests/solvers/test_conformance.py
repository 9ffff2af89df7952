"""Every solver route against the brute-force optimum on a scenario tree."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from scipy.io import loadmat

import scenario_tree as st
import slq_fenicsx as slq
from mesh_files import write_file
from slq_fenicsx.case.building import build_mesh, build_problem, read_case
from slq_fenicsx.solvers.norms import MOMENTS
from slq_fenicsx.system.wiener import Realisation
from support import QUANTITIES, WORLD, assert_close, call_slq, unit_mesh

pytestmark = pytest.mark.parallel

# The options of `slq.solve` that select each route.
ROUTES = {
    "dense": {"method": "feedback", "modes": "dense"},
    "krylov": {"method": "feedback", "modes": "krylov"},
    "responses": {"method": "feedback"},
    "cg": {"method": "cg"},
    "cg by path": {"method": "cg", "paths": 1},
}


class Variant(NamedTuple):
    """One problem, stated twice: in arguments of `interval_problem`, and of `slq.Problem`."""

    tree: dict
    problem: dict


GAMMA = (1.5, -0.7)
SOURCE = "4*cos(5*t)*x^2 - t"
# Written as a product, this σ separates into terms a(t, W) f(x). Written as a power, it does not.
SEPARABLE_RANDOM_SIGMA = ["1+W2*x", "(x+sin(W1))*(x+sin(W1))"]
ACTUATORS = [slq.Actuator(point=0.3), slq.Actuator(region="x > 0.5", shape="x", weight=2)]
TREE_ACTUATORS = [(1.0, 0.3), (2.0, lambda x: (x > 0.5) * x)]
FREE_RIGHT_END = slice(1, None)

VARIANTS = {
    "additive": Variant(tree={}, problem={}),
    "multiplicative": Variant(tree={"gamma": GAMMA}, problem={"gamma": GAMMA}),
    "random": Variant(tree={"sigma": st.random_sigma}, problem={"sigma": SEPARABLE_RANDOM_SIGMA}),
    "random, not separable": Variant(
        tree={"sigma": st.random_sigma},
        problem={"sigma": ["1+W2*x", "(x+sin(W1))^2"]},
    ),
    "regions": Variant(
        tree={"controlled": lambda x: x < 0.5, "tracked": lambda x: x > 0.25},
        problem={"control_region": "x < 0.5", "cost_region": lambda x: x[0] > 0.25},
    ),
    "layers and a free end": Variant(
        tree={
            "speed": lambda x: np.where(x < 0.5, 1 + x, 3),
            "free": FREE_RIGHT_END,
            "gamma": (0, 0),
        },
        problem={"speed": "where(x < 0.5, 1 + x, 3)", "fixed": "x < 0.1"},
    ),
    "nothing fixed": Variant(
        tree={"free": slice(None), "gamma": GAMMA},
        problem={"fixed": "none", "gamma": GAMMA},
    ),
    "uniform terms": Variant(
        tree={
            "damping": lambda x: np.full_like(x, 0.7),
            "viscosity": 0.02,
            "source": st.source,
            "energy": 0.3,
        },
        problem={"damping": 0.7, "viscosity": 0.02, "source": SOURCE, "energy": 0.3},
    ),
    "varying damping": Variant(tree={"damping": lambda x: 5 * x**2}, problem={"damping": "5*x^2"}),
    "absorbing end": Variant(
        tree={
            "absorbing": True,
            "free": FREE_RIGHT_END,
            "speed": lambda x: 1 + x,
            "source": st.source,
        },
        problem={"absorbing": "x > 0.9", "speed": "1+x", "source": SOURCE},
    ),
    "boundary control": Variant(
        tree={
            "boundary_control": True,
            "free": FREE_RIGHT_END,
            "tracked": lambda x: x < 0.5,
            "energy": 0.3,
        },
        problem={"control_boundary": "x > 0.9", "cost_region": "x < 0.5", "energy": 0.3},
    ),
    "actuators": Variant(
        tree={"actuators": TREE_ACTUATORS, "source": st.source, "energy": 0.3},
        problem={"actuators": ACTUATORS, "source": SOURCE, "energy": 0.3},
    ),
    "random, with actuators": Variant(
        tree={"actuators": TREE_ACTUATORS, "sigma": st.random_sigma},
        problem={"actuators": ACTUATORS, "sigma": SEPARABLE_RANDOM_SIGMA},
    ),
    "random, with a region": Variant(
        tree={"sigma": st.random_sigma, "controlled": lambda x: x < 0.5},
        problem={"sigma": SEPARABLE_RANDOM_SIGMA, "control_region": "x < 0.5"},
    ),
}


def with_multiplicative_noise(variant):
    return Variant(tree=variant.tree | {"gamma": GAMMA}, problem=variant.problem | {"gamma": GAMMA})


COUPLED_MODES = ["regions", "varying damping", "absorbing end", "boundary control", "actuators"]
VARIANTS |= {
    f"{name}, γ": with_multiplicative_noise(VARIANTS[name])
    for name in ["uniform terms", *COUPLED_MODES]
}
# With γ ≠ 0, gradient descent needs modes that decouple.
WITHOUT_GRADIENT = [f"{name}, γ" for name in COUPLED_MODES]


def with_final_velocity(variant):
    weight = {"beta_velocity": 0.8}
    return Variant(tree=variant.tree | weight, problem=variant.problem | weight)


VARIANTS |= {
    f"to rest, {name}": with_final_velocity(VARIANTS[name])
    for name in ["additive", "uniform terms, γ", "regions", "actuators"]
}
# These variants are also run without their control.
SIMULATED = [
    "to rest, additive",
    "uniform terms, γ",
    "random",
    "random, not separable",
    "absorbing end",
    "regions, γ",
]


@cache
def make_tree(variant):
    """Return the scenario tree of the variant with this name."""
    return st.ScenarioTree(st.interval_problem(**VARIANTS[variant].tree))


def make_problem(variant):
    """Return the `slq.Problem` of the variant with this name."""
    defaults = {
        "final_time": st.FINAL_TIME,
        "steps": st.STEPS,
        "alpha": st.ALPHA,
        "beta": st.BETA,
        "displacement": lambda x: st.displacement(x[0]),
        "velocity": "1-2*x",
        "target": lambda t, x: st.target(t, x[0]),
        "sigma": ["1+t*x", "sin(2+t)*x^2"],
    }
    return slq.Problem(unit_mesh(1, st.CELLS), **defaults | VARIANTS[variant].problem)


def solve_accurately(variant, route):
    """Solve a variant almost to round-off, with the projection that the tree uses."""
    return slq.solve(make_problem(variant), projection="l2", tolerance=1e-11, **ROUTES[route])


def route_accepts(route, variant):
    """Tell whether a route applies. Impulse responses need actuators, and like CG need γ = 0."""
    if route == "responses":
        return variant.endswith("actuators")
    if route.startswith("cg"):
        return not any(VARIANTS[variant].tree.get("gamma", ()))
    return True


def increments_along(leaf):
    """Return the Wiener increments of a scenario, of shape (steps, components)."""
    return np.sqrt(st.TAU) * np.array(leaf)


def local_vertices(solution):
    """Return the tree's vertex number for each degree of freedom on this rank."""
    x = solution.space.tabulate_dof_coordinates()[:, 0]
    return np.rint(x * st.CELLS).astype(int)


def assert_same_paths(solution, tree, controls):
    """Compare samples at probes, and paths of fields, with the tree in two scenarios."""
    vertices = local_vertices(solution)
    for leaf in tree.leaves[5::37]:
        sample = solution.sample(increments=increments_along(leaf), probes=st.VERTICES)
        path = solution.path(increments=increments_along(leaf))
        tree_path = tree.path(controls, leaf)
        for name in QUANTITIES:
            expected = getattr(tree_path, name)
            assert_close(getattr(sample, name)[0], expected, 1e-9)
            values = [function.x.array for function in getattr(path, name)]
            np.testing.assert_allclose(values, expected[:, vertices], atol=1e-9)
        assert sample.costs[0] == pytest.approx(path.cost, rel=1e-10)


def assert_same_moments(solution, tree, controls, exact):
    """Compare exact moments with the tree's, or else the estimate from all its scenarios."""
    moments = solution.moments(paths=1)
    assert moments.exact == exact
    actual = vars(moments)
    if not exact:
        if not solution._engine.samples_locally:
            # Solving every scenario on its own would take too long.
            return
        increments = np.array([increments_along(leaf) for leaf in tree.leaves])
        table = solution._engine.sampled_mean_squares([increments[:10], increments[10:]])
        actual = dict(zip(MOMENTS, table.T, strict=True))
    for name, expected in tree.moments(controls).items():
        assert_close(actual[name][: len(expected)], expected, 1e-9)


@pytest.mark.parametrize(
    ("variant", "route"),
    [(variant, route) for variant in VARIANTS for route in ROUTES if route_accepts(route, variant)],
)
def test_optimum(variant, route):
    tree = make_tree(variant)
    solution = solve_accurately(variant, route)
    assert_same_paths(solution, tree, tree.optimum())
    is_exact = "random" not in variant and route != "cg by path"
    assert_same_moments(solution, tree, tree.optimum(), is_exact)
    assert solution.converged
    if "random" in variant:
        assert solution.expected_cost is None
        assert solution.uncontrolled_cost is None
        return
    assert solution.uncontrolled_cost == pytest.approx(tree.uncontrolled_cost(), rel=1e-11)
    if route == "cg by path":
        assert solution.expected_cost is None
    else:
        assert solution.expected_cost == pytest.approx(tree.cost(tree.optimum()), rel=1e-11)


@pytest.mark.parametrize(
    ("variant", "route"),
    [
        (variant, route)
        for variant in SIMULATED
        for route in ["dense", "krylov", "cg", "auto"]
        if route_accepts(route, variant)
    ],
)
def test_simulation_without_control(variant, route):
    tree = make_tree(variant)
    no_control = np.zeros_like(tree.optimum())
    problem = replace(make_problem(variant), alpha=None, control_region="none")
    solution = slq.solve(problem, projection="l2", tolerance=1e-11, **ROUTES.get(route, {}))
    assert_same_paths(solution, tree, no_control)
    assert_same_moments(solution, tree, no_control, exact="random" not in variant)
    assert solution.converged
    assert solution.expected_cost == solution.uncontrolled_cost
    if "random" in variant:
        assert solution.expected_cost is None
        return
    assert solution.expected_cost == pytest.approx(tree.uncontrolled_cost(), rel=1e-11)
    statistics = solution.probe_statistics(st.VERTICES)
    velocities = np.array([tree.path(no_control, leaf).velocity for leaf in tree.leaves])
    assert statistics.exact
    assert_close(statistics.velocity_mean, velocities.mean(axis=0), 1e-9)
    assert_close(statistics.velocity_std, velocities.std(axis=0), 1e-9)


@pytest.mark.parametrize("variant", ["random", "random, not separable"])
def test_simulation_without_control_takes_a_random_sigma_with_gamma(variant):
    tree = st.ScenarioTree(st.interval_problem(sigma=st.random_sigma, gamma=GAMMA))
    problem = replace(make_problem(variant), control_region="none", gamma=GAMMA)
    solution = slq.solve(problem, projection="l2")
    assert_same_paths(solution, tree, np.zeros_like(tree.optimum()))
    costs = [solution.path(index=index).cost for index in range(3)]
    assert solution.sample(3).costs == pytest.approx(costs, rel=1e-10)


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name not in WITHOUT_GRADIENT])
def test_gradient_iterates(variant):
    tree = make_tree(variant)
    kappa = 1.3 * tree.lipschitz_constant()
    iterates = tree.gradient_iterates(4, kappa)
    solution = slq.solve(
        make_problem(variant), projection="l2", method="gradient", iterations=4, kappa=kappa
    )
    assert_same_paths(solution, tree, iterates[-1])
    is_exact = "random" not in variant and route_accepts("cg", variant)
    assert_same_moments(solution, tree, iterates[-1], is_exact)
    assert solution.iterations == 4
    assert not solution.converged
    assert solution.shortfall is None
    if "random" not in variant:
        costs = [tree.cost(iterate) for iterate in iterates]
        assert solution.cost_history == pytest.approx(costs, rel=1e-11)


@pytest.mark.parametrize(
    ("variant", "options"),
    [("additive", {}), ("additive", {"paths": 1}), ("multiplicative", {"modes": "krylov"})],
)
def test_adjoint_is_the_conditional_expectation_in_the_gradient(variant, options):
    tree = make_tree(variant)
    leaf = tree.leaves[27]
    controls = tree.gradient_iterates(2, 3.0)[-1]
    expected = tree.path(tree.adjoint(controls), leaf).control

    solution = slq.solve(
        make_problem(variant), projection="l2", method="gradient", iterations=2, kappa=3, **options
    )
    path = solution.path(increments=increments_along(leaf))
    vertices = local_vertices(solution)
    np.testing.assert_allclose(path.adjoint.values, expected[:, vertices], atol=1e-11)


@pytest.mark.parametrize("route", ["dense", "krylov"])
@pytest.mark.parametrize(
    "variant", ["uniform terms, γ", "regions", "absorbing end, γ", "boundary control, γ"]
)
def test_adjoint_of_the_optimum_is_the_sensitivity_of_the_cost_to_a_force_anywhere(variant, route):
    """A second tree, whose control acts everywhere, gives the adjoint on the entire mesh."""
    tree = make_tree(variant)
    leaf = tree.leaves[27]
    arguments = VARIANTS[variant].tree | {"controlled": st.everywhere, "boundary_control": False}
    distributed = st.ScenarioTree(st.interval_problem(**arguments))
    controls = distributed.equivalent_controls(tree, tree.optimum())
    expected = distributed.path(distributed.adjoint(controls), leaf).control

    solution = solve_accurately(variant, route)
    path = solution.path(increments=increments_along(leaf))
    vertices = local_vertices(solution)
    if WORLD.rank == WORLD.size - 1:  # Reading the adjoint must not be collective.
        np.testing.assert_allclose(path.adjoint.values, expected[:, vertices], atol=1e-10)


@pytest.mark.parametrize(
    "variant",
    [
        "additive",
        "multiplicative",
        "regions",
        "nothing fixed",
        "uniform terms, γ",
        "boundary control",
        "actuators",
        "to rest, additive",
        "to rest, uniform terms, γ",
        "to rest, regions",
    ],
)
def test_estimated_kappa_is_the_lipschitz_constant(variant):
    kappa = slq.solve(make_problem(variant), method="gradient", iterations=0).kappa
    assert kappa == pytest.approx(make_tree(variant).lipschitz_constant(), rel=2e-3)


@pytest.mark.parametrize(
    ("variant", "route"),
    [
        ("to rest, additive", "krylov"),
        ("to rest, regions", "dense"),
        ("to rest, actuators", "responses"),
    ],
)
def test_feedback_law_weighs_the_final_velocity(variant, route):
    """Without that weight, the last control would differ most. `test_optimum` checks the path."""
    solution = solve_accurately(variant, route)
    path = solution.path()
    last = st.STEPS - 1
    control = solution.feedback(last, path.displacement[last], path.velocity[last])
    np.testing.assert_allclose(control.x.array, path.control[last].x.array, atol=1e-8)


def test_kappa_finds_an_antisymmetric_mode_that_the_final_velocity_weighs_most():
    """With a tiny γ, the constant comes from another method: bisection on each mode's recursion."""
    problem = slq.Problem(
        unit_mesh(1, 40),
        final_time=0.6,
        steps=5,
        alpha=0.01,
        beta_velocity=30,
        displacement="x*(1-x)^2",
    )
    by_lanczos = slq.solve(problem, method="gradient", iterations=0)
    by_bisection = slq.solve(replace(problem, gamma=1e-9), method="gradient", iterations=0)
    assert by_lanczos.kappa == pytest.approx(by_bisection.kappa, rel=2e-3)


@pytest.mark.parametrize(
    ("variant", "route"),
    [
        ("multiplicative", "dense"),
        ("uniform terms, γ", "krylov"),
        ("regions", "cg"),
        ("actuators", "responses"),
        ("actuators", "cg"),
        ("actuators, γ", "dense"),
        ("absorbing end", "cg"),
        ("regions, γ", "dense"),
        ("absorbing end, γ", "krylov"),
        ("boundary control, γ", "krylov"),
    ],
)
def test_exact_statistics(variant, route):
    """All leaves are equally likely, so their mean and standard deviation are the exact ones."""
    tree = make_tree(variant)
    optimum = tree.optimum()
    paths = [tree.path(optimum, leaf) for leaf in tree.leaves]

    solution = solve_accurately(variant, route)
    at_probes = solution.probe_statistics(st.VERTICES)
    fields = solution.statistics()
    vertices = local_vertices(solution)
    assert at_probes.exact
    assert fields.exact
    for name in QUANTITIES:
        values = np.array([getattr(path, name) for path in paths])
        moments = {f"{name}_mean": values.mean(axis=0), f"{name}_std": values.std(axis=0)}
        for moment, expected in moments.items():
            assert_close(getattr(at_probes, moment), expected, 1e-9)
            field = getattr(fields, moment).values
            np.testing.assert_allclose(field, expected[:, vertices], atol=1e-9)


class QWienerTree:
    """The tree of a variant with the covariance 40/(3 + λ), which is a component for each mode."""

    def __init__(self, variant):
        self._problem, self._modes = st.with_q_wiener_process(
            st.interval_problem(**VARIANTS[variant].tree), lambda eigenvalue: 40 / (3 + eigenvalue)
        )
        self.tree = st.ScenarioTree(self._problem)
        self.slq_problem = replace(make_problem(variant), covariance="40/(3 + lambda)")

    def assert_same_path(self, solution, controls, controlled=True):
        """Give the engine one scenario's white noise, whose load is M Σₖ φₖ Δβₖ, and compare."""
        leaf = self.tree.leaves[299]
        increments, modal_increments = np.hsplit(increments_along(leaf), [len(GAMMA)])
        loads = np.zeros((st.STEPS, len(st.VERTICES)))
        loads[:, self._problem.free] = modal_increments @ self._modes @ self._problem.M
        vertices = local_vertices(solution)[solution._discrete.space.free_nodes]

        engine = solution._engine
        table = engine.increments_of(Realisation(increments, loads[:, vertices]))
        path = engine.trajectory(table) if controlled else engine.uncontrolled_trajectory(table)
        expected = self.tree.path(controls, leaf)
        control = engine.system.control.field(path.control)
        np.testing.assert_allclose(control, expected.control[:, vertices], atol=1e-9)
        np.testing.assert_allclose(path.velocity, expected.velocity[:, vertices], atol=1e-9)
        np.testing.assert_allclose(path.displacement, expected.displacement[:, vertices], atol=1e-9)


make_q_wiener_tree = cache(QWienerTree)


@pytest.mark.parametrize(
    ("variant", "route"),
    [
        ("to rest, additive", "dense"),
        ("to rest, additive", "cg"),
        ("to rest, uniform terms, γ", "dense"),
        ("nothing fixed", "krylov"),
        ("random", "dense"),
        ("random, not separable", "dense"),
        ("random, with actuators", "dense"),
        ("actuators", "responses"),
        ("absorbing end", "cg"),
        ("regions, γ", "dense"),
    ],
)
def test_optimum_with_a_q_wiener_process(variant, route):
    reference = make_q_wiener_tree(variant)
    tree = reference.tree
    optimum = tree.optimum()
    solution = slq.solve(reference.slq_problem, projection="l2", tolerance=1e-11, **ROUTES[route])
    reference.assert_same_path(solution, optimum)
    reference.assert_same_path(solution, np.zeros_like(optimum), controlled=False)
    assert solution.converged
    assert solution.sample(2).costs[1] == pytest.approx(solution.path(index=1).cost, rel=1e-10)
    is_exact = "random" not in variant and route != "cg"
    assert_same_moments(solution, tree, optimum, is_exact)
    if not is_exact:
        assert solution.expected_cost is None
        assert solution.expected_cost_error is None
        assert solution.uncontrolled_cost is None
        return

    assert solution.expected_cost == pytest.approx(tree.cost(optimum), rel=1e-11)
    assert solution.expected_cost_error == 0
    assert solution.uncontrolled_cost == pytest.approx(tree.uncontrolled_cost(), rel=1e-11)
    paths = [tree.path(optimum, leaf) for leaf in tree.leaves]
    at_probes = solution.probe_statistics(st.VERTICES)
    fields = solution.statistics()
    assert at_probes.exact
    assert fields.exact
    for name in QUANTITIES:
        values = np.array([getattr(path, name) for path in paths])
        assert_close(getattr(at_probes, f"{name}_mean"), values.mean(axis=0), 1e-9)
        assert_close(getattr(at_probes, f"{name}_std"), values.std(axis=0), 1e-9)
        expected = values.std(axis=0)[:, local_vertices(solution)]
        np.testing.assert_allclose(getattr(fields, f"{name}_std").values, expected, atol=1e-9)


@pytest.mark.parametrize("variant", ["actuators", "to rest, uniform terms, γ"])
def test_gradient_iterates_with_a_q_wiener_process(variant):
    reference = make_q_wiener_tree(variant)
    kappa = 1.3 * make_tree(variant).lipschitz_constant()
    iterates = reference.tree.gradient_iterates(3, kappa)
    solution = slq.solve(
        reference.slq_problem, projection="l2", method="gradient", iterations=3, kappa=kappa
    )
    reference.assert_same_path(solution, iterates[-1])
    if "γ" in variant:
        costs = [reference.tree.cost(iterate) for iterate in iterates]
        assert solution.cost_history == pytest.approx(costs, rel=1e-11)


@pytest.mark.parametrize("variant", ["to rest, uniform terms, γ", "regions, γ", "random"])
def test_simulation_with_a_q_wiener_process(variant):
    reference = make_q_wiener_tree(variant)
    tree = reference.tree
    no_control = np.zeros_like(tree.optimum())
    problem = replace(reference.slq_problem, alpha=None, control_region="none")
    solution = slq.solve(problem, projection="l2")
    reference.assert_same_path(solution, no_control)
    assert_same_moments(solution, tree, no_control, exact=variant != "random")
    if variant != "random":
        assert solution.expected_cost == pytest.approx(tree.uncontrolled_cost(), rel=1e-11)


COMMON_CASE = f"""
time = {{ final = {st.FINAL_TIME}, steps = {st.STEPS} }}
initial.velocity = "1-2*x"
forcing.source = "{SOURCE}"
cost.alpha = {st.ALPHA}
cost.beta = {st.BETA}
cost.beta_velocity = 0.8
cost.target = "x*cos(3*t)"
cost.energy = 0.3
noise.sigma = ["1+t*x"]
disturbances = [{{ point = [0.7, 0.4], size = 0.2, shape = 3 }}]
solver.tolerance = 1e-10
"""
BEAM = """
mesh = { shape = 'interval', cells = 3 }
boundary.clamped = 'x < 0.1'
beam = { young = 1e4, density = 2e2, area = 0.01, inertia = 1e-6, tension = 0.1 }
"""
PLATE = """
mesh = { shape = 'rectangle', cells = 2, degree = 2 }
medium.viscosity = 0.01
plate = { young = 1e5, poisson = 0.3, density = 50, thickness = 0.01 }
"""
PIEZO = "actuators = [{ point = [0.4, 0.5], size = 0.3, kind = 'piezo', shape = 0.1 }]\n"
BODIES = {
    "beam": BEAM,
    "beam, piezo": BEAM + PIEZO,
    "free plate": PLATE + "boundary.fixed = 'x < 1e-9'\n",
    "plate of two densities, piezo": PLATE.replace("50", "'50+50*(x<0.5)'") + PIEZO,
    "heavy string": "mesh = { shape = 'interval', cells = 2, degree = 3 }\nmedium.density = 3\n",
}


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0, 1.5])
@pytest.mark.parametrize("body", BODIES)
def test_plates_beams_and_densities(shared_path, body, gamma):
    """Every route agrees with the tree of the exported matrices, which other tests verify."""
    text = COMMON_CASE + BODIES[body] + f"noise.gamma = {gamma}\n"
    if "plate" not in body:
        # In one dimension, the points lose their y.
        text = text.replace(", 0.4]", "]").replace(", 0.5]", "]")
    file = write_file(shared_path / "case.toml", text)
    assert call_slq("export", file, "-o", shared_path / "plant.mat") == 0
    tree = st.ScenarioTree(st.exported_problem(loadmat(shared_path / "plant.mat")))
    case = read_case(WORLD, file)
    problem = build_problem(case, *build_mesh(WORLD, case))

    routes = ["dense", "krylov", "responses"]
    if gamma == 0:
        routes.append("cg")
    for route in routes:
        solution = slq.solve(problem, tolerance=1e-9, **ROUTES[route])
        assert solution.expected_cost == pytest.approx(tree.cost(tree.optimum()), rel=1e-10)
        assert solution.uncontrolled_cost == pytest.approx(tree.uncontrolled_cost(), rel=1e-10)
        assert solution.sample(1).costs[0] == pytest.approx(solution.path().cost, rel=1e-9)

    # With γ ≠ 0, gradient descent needs modes that decouple, and an actuator couples them.
    if gamma == 0 or "piezo" not in body:
        solution = slq.solve(problem, method="gradient", iterations=3)
        assert solution.kappa == pytest.approx(tree.lipschitz_constant(), rel=2e-3)
        costs = [tree.cost(iterate) for iterate in tree.gradient_iterates(3, solution.kappa)]
        assert solution.cost_history == pytest.approx(costs, rel=1e-10)
