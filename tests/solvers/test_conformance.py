"""Every method against brute force."""

from functools import cache

import numpy as np
import pytest
from scipy.io import loadmat

import scenario_tree as st
import slq_fenicsx as slq
from mesh_files import saved
from slq_fenicsx.case.building import build_mesh, build_problem, read_case
from support import QUANTITIES, WORLD, assert_close, slq_here, unit_mesh

pytestmark = pytest.mark.parallel

GAMMA = (1.5, -0.7)
SOURCE = "4*cos(5*t)*x^2 - t"
ACTUATORS = [slq.Actuator(point=0.3), slq.Actuator(region="x > 0.5", shape="x", weight=2)]
# For each variant: the tree's arguments, and the package's.
VARIANTS = {
    "additive": ({}, {}),
    "multiplicative": ({"gamma": GAMMA}, {"gamma": GAMMA}),
    "random": ({"sigma": st.random_sigma}, {"sigma": ["1+W2*x", "(x+sin(W1))*(x+sin(W1))"]}),
    "random, not separable": ({"sigma": st.random_sigma}, {"sigma": ["1+W2*x", "(x+sin(W1))^2"]}),
    "regions": (
        {"controlled": lambda x: x < 0.5, "tracked": lambda x: x > 0.25},
        {"control_region": "x < 0.5", "cost_region": lambda x: x[0] > 0.25},
    ),
    "layers and a free end": (
        {"speed": lambda x: np.where(x < 0.5, 1 + x, 3), "free": slice(1, None), "gamma": (0, 0)},
        {"speed": "where(x < 0.5, 1 + x, 3)", "fixed": "x < 0.1"},
    ),
    "nothing fixed": ({"free": slice(None), "gamma": GAMMA}, {"fixed": "none", "gamma": GAMMA}),
    "uniform terms": (
        {"damping": lambda x: 0.7 + 0 * x, "viscosity": 0.02, "source": st.source, "energy": 0.3},
        {"damping": 0.7, "viscosity": 0.02, "source": SOURCE, "energy": 0.3},
    ),
    "varying damping": ({"damping": lambda x: 5 * x**2}, {"damping": "5*x^2"}),
    "absorbing end": (
        {"absorbing": True, "free": slice(1, None), "speed": lambda x: 1 + x, "source": st.source},
        {"absorbing": "x > 0.9", "speed": "1+x", "source": SOURCE},
    ),
    "driven end": (
        {"driven": True, "free": slice(1, None), "tracked": lambda x: x < 0.5, "energy": 0.3},
        {"control_boundary": "x > 0.9", "cost_region": "x < 0.5", "energy": 0.3},
    ),
    "actuators": (
        {
            "actuators": [(1.0, 0.3), (2.0, lambda x: (x > 0.5) * x)],
            "source": st.source,
            "energy": 0.3,
        },
        {"actuators": ACTUATORS, "source": SOURCE, "energy": 0.3},
    ),
    "random, with actuators": (
        {"actuators": [(1.0, 0.3), (2.0, lambda x: (x > 0.5) * x)], "sigma": st.random_sigma},
        {"actuators": ACTUATORS, "sigma": ["1+W2*x", "(x+sin(W1))*(x+sin(W1))"]},
    ),
    "random, with a region": (
        {"sigma": st.random_sigma, "controlled": lambda x: x < 0.5},
        {"sigma": ["1+W2*x", "(x+sin(W1))*(x+sin(W1))"], "control_region": "x < 0.5"},
    ),
}
COUPLED = ["regions", "varying damping", "absorbing end", "driven end", "actuators"]
VARIANTS |= {
    f"{name}, γ": tuple(arguments | {"gamma": GAMMA} for arguments in VARIANTS[name])
    for name in ["uniform terms", *COUPLED]
}
WITHOUT_GRADIENT = [f"{name}, γ" for name in COUPLED]


@cache
def tree_of(variant):
    return st.ScenarioTree(**VARIANTS[variant][0])


def set_up(variant):
    data = {
        "final_time": st.FINAL_TIME,
        "steps": st.STEPS,
        "alpha": st.ALPHA,
        "beta": st.BETA,
        "displacement": lambda x: st.displacement(x[0]),
        "velocity": "1-2*x",
        "target": lambda t, x: st.target(t, x[0]),
        "sigma": ["1+t*x", "sin(2+t)*x^2"],
    }
    return tree_of(variant), slq.Problem(unit_mesh(1, st.CELLS), **data | VARIANTS[variant][1])


def assert_same_paths(solution, tree, controls):
    for leaf in tree.leaves[5::37]:
        increments = np.sqrt(st.TAU) * np.array(leaf)
        sample = solution.sample(increments=increments, probes=st.VERTICES)
        path = solution.path(increments=increments)
        at = np.rint(solution.space.tabulate_dof_coordinates()[:, 0] * st.CELLS).astype(int)
        for name, expected in zip(QUANTITIES, tree.path(controls, leaf), strict=True):
            assert_close(getattr(sample, name)[0], expected, 1e-9)
            values = [function.x.array for function in getattr(path, name)]
            np.testing.assert_allclose(values, expected[:, at], atol=1e-9)
        assert sample.costs[0] == pytest.approx(path.cost, rel=1e-10)


WAYS = {
    "dense": {"method": "feedback", "modes": "dense"},
    "krylov": {"method": "feedback", "modes": "krylov"},
    "responses": {"method": "feedback"},
    "cg": {"method": "cg"},
    "cg by path": {"method": "cg", "paths": 1},
}


@pytest.mark.parametrize(
    ("variant", "way"),
    [
        (variant, way)
        for variant, (arguments, _) in VARIANTS.items()
        for way in WAYS
        if (way != "responses" or variant.endswith("actuators"))
        and not (any(arguments.get("gamma", ())) and "cg" in way)
    ],
)
def test_optimum(variant, way):
    tree, problem = set_up(variant)
    solution = slq.solve(problem, projection="l2", tolerance=1e-11, **WAYS[way])
    assert_same_paths(solution, tree, tree.optimum())
    assert solution.converged
    if "random" in variant:
        assert (solution.expected_cost, solution.uncontrolled_cost) == (None, None)
        return
    assert solution.uncontrolled_cost == pytest.approx(tree.cost(0 * tree.optimum()), rel=1e-11)
    expected = None if way == "cg by path" else pytest.approx(tree.cost(tree.optimum()), rel=1e-11)
    assert solution.expected_cost == expected


@pytest.mark.parametrize("variant", [name for name in VARIANTS if name not in WITHOUT_GRADIENT])
def test_gradient_iterates(variant):
    tree, problem = set_up(variant)
    kappa = 1.3 * tree.lipschitz_constant()
    iterates = tree.iterates(4, kappa)
    solution = slq.solve(problem, projection="l2", method="gradient", iterations=4, kappa=kappa)
    assert_same_paths(solution, tree, iterates[-1])
    assert (solution.iterations, solution.converged, solution.shortfall) == (4, False, None)
    if "random" not in variant:
        assert solution.cost_history == pytest.approx(list(map(tree.cost, iterates)), rel=1e-11)


@pytest.mark.parametrize(
    ("variant", "options"),
    [("additive", {}), ("additive", {"paths": 1}), ("multiplicative", {"modes": "krylov"})],
)
def test_adjoint_is_the_conditional_expectation_in_the_gradient(variant, options):
    tree, problem = set_up(variant)
    controls = tree.iterates(2, 3.0)[-1]
    leaf = tree.leaves[27]
    solution = slq.solve(
        problem, projection="l2", method="gradient", iterations=2, kappa=3, **options
    )
    path = solution.path(increments=np.sqrt(st.TAU) * np.array(leaf))
    expected = tree.path(st.ALPHA * controls - tree.gradient(controls), leaf)[2]
    at = np.rint(solution.space.tabulate_dof_coordinates()[:, 0] * st.CELLS).astype(int)
    np.testing.assert_allclose(path.adjoint.values, expected[:, at], atol=1e-11)


@pytest.mark.parametrize("way", ["dense", "krylov"])
@pytest.mark.parametrize(
    "variant", ["uniform terms, γ", "regions", "absorbing end, γ", "driven end, γ"]
)
def test_adjoint_of_the_optimum_is_the_slope_of_the_cost_in_a_force_anywhere(variant, way):
    tree, problem = set_up(variant)
    leaf = tree.leaves[27]
    arguments = VARIANTS[variant][0]
    free = st.ScenarioTree(**arguments | {"controlled": st.everywhere, "driven": False})
    controls = free.with_loads_of(tree, tree.optimum())
    expected = free.path(st.ALPHA * controls - free.gradient(controls), leaf)[2]
    solution = slq.solve(problem, projection="l2", tolerance=1e-11, **WAYS[way])
    path = solution.path(increments=np.sqrt(st.TAU) * np.array(leaf))
    at = np.rint(solution.space.tabulate_dof_coordinates()[:, 0] * st.CELLS).astype(int)
    if WORLD.rank == WORLD.size - 1:  # Reading it must not need the other ranks.
        np.testing.assert_allclose(path.adjoint.values, expected[:, at], atol=1e-10)


@pytest.mark.parametrize(
    "variant",
    [
        "additive",
        "multiplicative",
        "regions",
        "nothing fixed",
        "uniform terms, γ",
        "driven end",
        "actuators",
    ],
)
def test_estimated_kappa_is_the_lipschitz_constant(variant):
    tree, problem = set_up(variant)
    kappa = slq.solve(problem, method="gradient", iterations=0).kappa
    assert kappa == pytest.approx(tree.lipschitz_constant(), rel=2e-3)


@pytest.mark.parametrize(
    ("variant", "way"),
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
        ("driven end, γ", "krylov"),
    ],
)
def test_exact_statistics(variant, way):
    tree, problem = set_up(variant)
    solution = slq.solve(problem, projection="l2", tolerance=1e-11, **WAYS[way])
    at_probes = solution.probe_statistics(st.VERTICES)
    fields = solution.statistics()
    at = np.rint(solution.space.tabulate_dof_coordinates()[:, 0] * st.CELLS).astype(int)
    assert at_probes.exact and fields.exact
    paths = [tree.path(tree.optimum(), leaf) for leaf in tree.leaves]
    for name, values in zip(QUANTITIES, zip(*paths, strict=True), strict=True):
        for kind, expected in {"mean": np.mean(values, 0), "std": np.std(values, 0)}.items():
            assert_close(getattr(at_probes, f"{name}_{kind}"), expected, 1e-9)
            field = getattr(fields, f"{name}_{kind}").values
            np.testing.assert_allclose(field, expected[:, at], atol=1e-9)


STRUCTURE = f"""
time = {{ final = {st.FINAL_TIME}, steps = {st.STEPS} }}
initial.velocity = "1-2*x"
forcing.source = "{SOURCE}"
cost = {{ alpha = {st.ALPHA}, beta = {st.BETA}, target = "x*cos(3*t)", energy = 0.3 }}
noise.sigma = ["1+t*x"]
disturbances = [{{ point = [0.7, 0.4], size = 0.2, shape = 3 }}]
solver.tolerance = 1e-10
"""
BEAM = "mesh = { shape = 'interval', cells = 3 }\nboundary.clamped = 'x < 0.1'\n"
BEAM += "beam = { young = 1e4, density = 2e2, area = 0.01, inertia = 1e-6, tension = 0.1 }\n"
PLATE = "mesh = { shape = 'rectangle', cells = 2, degree = 2 }\nmedium.viscosity = 0.01\n"
PLATE += "plate = { young = 1e5, poisson = 0.3, density = 50, thickness = 0.01 }\n"
PIEZO = "actuators = [{ point = [0.4, 0.5], size = 0.3, kind = 'piezo', shape = 0.1 }]\n"
BODIES = {
    "beam": BEAM,
    "beam, piezo": BEAM + PIEZO,
    "free plate": PLATE + "boundary.fixed = 'x < 1e-9'\n",
    "plate of two densities, piezo": PLATE.replace("50", "'50+50*(x<0.5)'") + PIEZO,
    "heavy string": "mesh = { shape = 'interval', cells = 2, degree = 3 }\nmedium.density = 3\n",
}


@pytest.mark.parametrize("gamma", [0, 1.5])
@pytest.mark.parametrize("body", BODIES)
def test_plates_beams_and_densities(shared_path, body, gamma):
    """Every method against the tree of the exported matrices, which other tests vouch for."""
    text = STRUCTURE + BODIES[body] + f"noise.gamma = {gamma}\n"
    text = text if "plate" in body else text.replace(", 0.4]", "]").replace(", 0.5]", "]")
    file = saved(shared_path / "case.toml", text)
    assert slq_here("export", file, "-o", shared_path / "plant.mat") == 0
    tree = st.ScenarioTree.of_plant(loadmat(shared_path / "plant.mat"))
    case = read_case(WORLD, file)
    problem = build_problem(case, *build_mesh(WORLD, case))
    for way in ["dense", "krylov", "responses", "cg"][: 3 if gamma else 4]:
        solution = slq.solve(problem, tolerance=1e-9, **WAYS[way])
        assert solution.expected_cost == pytest.approx(tree.cost(tree.optimum()), rel=1e-10)
        assert solution.uncontrolled_cost == pytest.approx(tree.cost(0 * tree.optimum()), rel=1e-10)
        assert solution.sample(1).costs[0] == pytest.approx(solution.path().cost, rel=1e-9)
    if not (gamma and "piezo" in body):
        solution = slq.solve(problem, method="gradient", iterations=3)
        assert solution.kappa == pytest.approx(tree.lipschitz_constant(), rel=2e-3)
        costs = list(map(tree.cost, tree.iterates(3, solution.kappa)))
        assert solution.cost_history == pytest.approx(costs, rel=1e-10)
