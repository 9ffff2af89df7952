"""Q-Wiener noise against closed forms, and its series on large meshes against all modes."""

import re
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import slq_fenicsx as slq
from slq_fenicsx.solvers.q_wiener import quadrature, routes, spectrum
from support import QUANTITIES, ROOT, WORLD, assert_close, relative_path_error, unit_mesh

PROBES = [[0.5, 0.5], [0.31, 0.2]]


@pytest.fixture
def few_deflated_modes(monkeypatch):
    """Make a mesh of a hundred unknowns behave as a large one does."""
    monkeypatch.setattr(spectrum, "_DEFLATED_MODES", 16)
    monkeypatch.setattr(spectrum, "_MAX_DEFLATED_MODES", 32)


def membrane(comm=WORLD, **changes):
    data = {"final_time": 1.0, "steps": 6, "alpha": 0.01, "beta": 2.0, "covariance": "1/lambda"}
    return slq.Problem(unit_mesh(2, 12, comm), **data | changes)


def string_eigenvalues(cells):
    """Return the eigenvalues of P1 elements on the unit interval with both ends fixed."""
    cosines = np.cos(np.pi * np.arange(1, cells) / cells)
    return 6 * cells**2 * (1 - cosines) / (2 + cosines)


@pytest.mark.parametrize("modes", ["dense", "krylov"])
def test_white_noise_gives_walshs_variance(modes):
    """Until the ends are felt, X is half the white noise in a cone of area t²: Var X = t²/4."""
    problem = slq.Problem(
        unit_mesh(1, 250), final_time=0.4, steps=100, covariance=1, control_region="none"
    )
    solution = slq.solve(problem, modes=modes)
    statistics = solution.probe_statistics([[0.5]])
    assert statistics.exact
    late = slice(50, None)
    variances = statistics.displacement_std[late, 0] ** 2
    assert variances == pytest.approx(solution.times[late] ** 2 / 4, rel=0.02)


@pytest.mark.parametrize(
    ("covariance", "function"),
    [
        (2.5, lambda eigenvalues: 2.5 + 0 * eigenvalues),
        ("Λ^-0.5", lambda eigenvalues: eigenvalues**-0.5),
        ("Λ^−½", lambda eigenvalues: eigenvalues**-0.5),
        ("(3² + λ)⁻²", lambda eigenvalues: (9 + eigenvalues) ** -2),
        ("lambda < 100", lambda eigenvalues: eigenvalues < 100),
        (np.reciprocal, np.reciprocal),
    ],
)
def test_the_energy_follows_the_trace_formula(covariance, function):
    problem = slq.Problem(
        unit_mesh(1, 20), final_time=2.0, steps=10, covariance=covariance, control_region="none"
    )
    moments = slq.solve(problem).moments()
    eigenvalues = string_eigenvalues(20)
    discrete_trace = np.sum(function(eigenvalues) / (1 + 0.2**2 * eigenvalues / 4))
    assert moments.exact
    assert_close(moments.energy, moments.times * discrete_trace / 2, 1e-11)


def test_sampled_paths_have_the_expected_cost():
    problem = slq.Problem(
        unit_mesh(1, 10), final_time=1.0, steps=5, alpha=0.01, covariance=1, gamma=1.0, sigma="x"
    )
    solution = slq.solve(problem)
    sampled = solution.sampled_cost(4000)
    assert sampled.standard_error < 0.02 * solution.expected_cost
    assert abs(sampled.mean - solution.expected_cost) < 3 * sampled.standard_error


UNCOUPLED = {
    "white": {"covariance": 1},
    "every term": {
        "sigma": ["x", "0.1"],
        "gamma": [1.5, 0.2],
        "velocity": "x*y",
        "density": 2.0,
        "damping": 0.3,
        "viscosity": 1e-3,
        "energy": 0.1,
        "beta_velocity": 0.3,
    },
    "Matérn on a free body": {"covariance": "(30 + lambda)^-2", "fixed": "none"},
    "kink above the deflated modes": {"covariance": "min(1, 500/lambda)"},
    "without control": {"control_region": "none", "gamma": 1.0},
}


@pytest.mark.parallel
@pytest.mark.usefixtures("few_deflated_modes")
@pytest.mark.parametrize("name", UNCOUPLED)
def test_a_large_mesh_agrees_with_all_modes(name):
    problem = membrane(**UNCOUPLED[name])
    exact = slq.solve(problem, modes="dense")
    solution = slq.solve(problem, modes="krylov")

    assert 0 < solution.expected_cost_error < 0.005 * solution.expected_cost
    assert abs(solution.expected_cost - exact.expected_cost) < 4 * solution.expected_cost_error
    assert solution.uncontrolled_cost == pytest.approx(exact.uncontrolled_cost, rel=0.015)
    statistics = solution.probe_statistics(PROBES)
    expected_statistics = exact.probe_statistics(PROBES)
    moments = solution.moments()
    expected_moments = exact.moments()
    assert statistics.exact
    assert not moments.exact
    assert_close(moments.energy, expected_moments.energy, 0.015)
    path = solution.path(3)
    expected_path = exact.path(3)
    for quantity in QUANTITIES:
        std = f"{quantity}_std"
        assert_close(getattr(statistics, std), getattr(expected_statistics, std), 1e-6)
        assert_close(getattr(moments, quantity), getattr(expected_moments, quantity), 0.015)
        assert_close(getattr(path, quantity).values, getattr(expected_path, quantity).values, 3e-6)
    assert solution.path(3, controlled=False).cost == pytest.approx(
        exact.path(3, controlled=False).cost, rel=1e-6
    )
    assert not solution.statistics(paths=2).exact
    assert solution.converged


@pytest.mark.usefixtures("few_deflated_modes")
def test_the_variance_at_more_probes_than_one_block_holds():
    probes = np.random.default_rng(0).random((quadrature.LOADS_PER_BLOCK + 3, 2))
    by_series = slq.solve(membrane(), modes="krylov").probe_statistics(probes)
    exact = slq.solve(membrane(), modes="dense").probe_statistics(probes)
    assert_close(by_series.displacement_std, exact.displacement_std, 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("few_deflated_modes")
def test_the_standard_error_is_that_of_the_estimates(monkeypatch):
    problem = membrane(covariance="lambda^-0.5", steps=3)
    exact_cost = slq.solve(problem, modes="dense").expected_cost
    scores = []
    for seed in range(24):
        monkeypatch.setattr(quadrature, "SOLVER_SEED", seed)
        solution = slq.solve(problem, modes="krylov")
        scores.append((solution.expected_cost - exact_cost) / solution.expected_cost_error)
    assert abs(np.mean(scores)) < 3 / np.sqrt(len(scores))
    assert 0.6 < np.std(scores) < 1.5


@pytest.mark.parallel
@pytest.mark.usefixtures("few_deflated_modes")
@pytest.mark.parametrize(
    ("changes", "options", "route"),
    [
        ({}, {"modes": "krylov"}, "for each mode"),
        ({"sigma": "sin(x*W1)"}, {"modes": "krylov"}, "for each mode"),
        ({"sigma": "x"}, {"method": "cg"}, "conjugate gradients"),
        ({"control_region": "x < 0.5"}, {"modes": "krylov"}, "conjugate gradients"),
        ({"control_region": "none", "damping": "x", "gamma": 1}, {"modes": "krylov"}, "stepping"),
    ],
)
def test_a_path_follows_from_its_seed_whatever_the_route_and_the_ranks(changes, options, route):
    changes = changes | {"steps": 3}
    on_one_rank = slq.solve(membrane(MPI.COMM_SELF, **changes), modes="dense")
    solution = slq.solve(membrane(**changes), tolerance=1e-8, **options)
    assert route in solution._plan.reason
    samples = solution.sample(2, seed=5, probes=PROBES)
    expected = on_one_rank.sample(2, seed=5, probes=PROBES)
    assert samples.costs == pytest.approx(expected.costs, rel=1e-7)
    for quantity in QUANTITIES:
        assert_close(getattr(samples, quantity), getattr(expected, quantity), 1e-7)


@pytest.mark.usefixtures("few_deflated_modes")
@pytest.mark.parametrize("length", [1e-6, 1e3])
def test_si_units_with_very_light_damping(length):
    mesh = unit_mesh(1, 80)
    mesh.geometry.x[:] *= length
    transit = length / 5000
    problem = slq.Problem(
        mesh,
        final_time=transit,
        steps=8,
        alpha=1e-10 * transit**4,
        speed=5000,
        density=7800,
        damping=1e-8 / transit,
        covariance="1e-3/lambda",
    )
    exact = slq.solve(problem, modes="dense")
    solution = slq.solve(problem, modes="krylov")
    assert abs(solution.expected_cost - exact.expected_cost) < 4 * solution.expected_cost_error
    assert relative_path_error(solution.path(), exact.path()) < 2e-6
    assert solution.converged


def test_the_process_changes_neither_the_feedback_law_nor_the_increments_of_sigma():
    problem = membrane(sigma="x", gamma=0.5, target="y")
    solution = slq.solve(problem)
    without = slq.solve(replace(problem, covariance=0))
    path = solution.path(4)
    np.testing.assert_array_equal(path.increments, without.path(4).increments)
    for law in (solution.feedback, without.feedback):
        control = law(2, path.displacement[2], path.velocity[2])
        assert_close(control.x.array, path.control[2].x.array, 1e-9)


def test_a_constant_is_read_anew_and_the_taylor_test_includes_the_noise():
    mesh = unit_mesh(1, 6)
    strength = fem.Constant(mesh, 1.0)
    problem = slq.Problem(mesh, final_time=1.0, steps=4, alpha=0.1, covariance=strength)
    cost = slq.solve(problem).expected_cost
    strength.value = 3.0
    assert slq.solve(problem).expected_cost == pytest.approx(3 * cost, rel=1e-12)
    # Without the noise there would be no gradient to test.
    assert slq.taylor_test(problem) == pytest.approx(2, abs=1e-6)


@pytest.mark.usefixtures("few_deflated_modes")
def test_a_trace_that_sampling_cannot_settle_is_warned_of(monkeypatch):
    monkeypatch.setattr(quadrature, "_MAX_RANDOM_LOADS", 32)
    with pytest.warns(slq.SlqWarning, match="noise.covariance: .* standard error above 0.5%"):
        solution = slq.solve(membrane(covariance="exp(-(lambda/200 - 8)^2)"), modes="krylov")
    assert solution.expected_cost_error > 0.005 * solution.expected_cost
    with pytest.warns(slq.SlqWarning, match="a moment has a standard error above 0.5%"):
        solution.moments()


@pytest.mark.parallel
@pytest.mark.usefixtures("few_deflated_modes")
@pytest.mark.parametrize("modes", ["dense", "krylov"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fixed": "none"}, "is infinite at lambda = 0, .* can move rigidly"),
        ({"covariance": "1 - lambda/1500"}, "is negative"),
        ({"covariance": "sqrt(lambda - 30)"}, "is undefined at lambda = 20"),
        ({"covariance": lambda eigenvalues: eigenvalues[1:]}, "for an array of n eigenvalues"),
        ({"covariance": lambda eigenvalues: 1j * eigenvalues}, "for an array of n eigenvalues"),
        ({"covariance": lambda t, x: x}, "the function raised TypeError"),
    ],
)
def test_a_covariance_that_is_invalid_on_the_spectrum_is_refused(changes, message, modes):
    with pytest.raises(slq.InputError, match=f"^noise.covariance: {message}"):
        slq.solve(membrane(**changes), modes=modes)


@pytest.mark.parametrize(
    "covariance", [-1, "-2", np.nan, True, [1, 2], "x", "2 lambda", "λ(2)", "1½"]
)
def test_what_is_no_covariance_is_refused(covariance):
    with pytest.raises(slq.InputError, match=r"^noise\.covariance: "):
        membrane(covariance=covariance)


@pytest.mark.usefixtures("few_deflated_modes")
@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"covariance": "lambda < 2000"}, {"modes": "krylov"}, "noise.covariance: has a jump"),
        ({"gamma": 1, "damping": "x"}, {"modes": "krylov"}, "solver.modes: .* noise.covariance"),
        ({"gamma": 1, "damping": "x"}, {"memory": 1e-3}, "noise.covariance: .* GB .* all modes"),
        (
            {"gamma": 1},
            {"method": "gradient", "iterations": 2, "modes": "krylov"},
            'solver.modes: .* noise.covariance, "gradient" needs all modes',
        ),
    ],
)
def test_what_needs_all_modes_is_refused_without_them(changes, options, message):
    with pytest.raises(slq.InputError, match=f"^{message}"):
        slq.solve(membrane(**changes), **options)


@pytest.mark.parallel
@pytest.mark.usefixtures("few_deflated_modes")
@pytest.mark.parametrize("formula", ["lambda < {}/2", "1 - lambda/(1.01*{})"])
def test_a_valid_covariance_that_no_series_follows_gets_all_modes(monkeypatch, formula):
    monkeypatch.setattr(routes, "_MAX_SMALL_UNKNOWNS", 0)
    monkeypatch.setattr(routes, "_SETUP_SOLVES", -np.inf)
    covariance = formula.format(string_eigenvalues(150)[-1])
    problem = slq.Problem(unit_mesh(1, 150), final_time=1, steps=4, alpha=1, covariance=covariance)
    solution = slq.solve(problem)
    assert not solution._plan.computation._uses_all_modes
    exact = slq.solve(problem, modes="dense")
    assert solution.expected_cost == pytest.approx(exact.expected_cost, rel=1e-12)
    assert relative_path_error(solution.path(), exact.path()) < 1e-10
    with pytest.raises(slq.InputError, match=r'^noise\.covariance: .* solver.modes = "dense"'):
        slq.solve(problem, modes="krylov")


@pytest.mark.parallel
@pytest.mark.parametrize(("covariance", "modes"), [(None, "dense"), (None, "krylov"), (1, "dense")])
def test_a_control_everywhere_does_not_act_on_an_absorber(covariance, modes):
    absorber = slq.Attachment(point=0.43, mass=0.1, stiffness=3, damping=0.1, kind="absorber")
    data = {"sigma": "x*(1-x)", "attachments": [absorber], "covariance": covariance}
    problem = slq.Problem(unit_mesh(1, 8), final_time=1, steps=4, alpha=0.1, **data)
    by_riccati = slq.solve(problem, modes=modes)
    by_cg = slq.solve(problem, method="cg", tolerance=1e-9)
    assert relative_path_error(by_riccati.path(), by_cg.path()) < 1e-6


def test_a_table_of_increments_is_refused():
    solution = slq.solve(membrane())
    increments = solution.path().increments
    for method in (solution.path, solution.sample):
        with pytest.raises(slq.InputError, match=r"^increments: .* noise\.covariance"):
            method(increments=increments)


def test_kappa_covers_the_modes_that_only_the_process_excites():
    """The dominant mode is antisymmetric. With a tiny γ, each mode's own recursion gives κ."""
    problem = slq.Problem(
        unit_mesh(1, 40), final_time=0.6, steps=5, alpha=0.01, beta_velocity=30, covariance=1
    )
    by_lanczos = slq.solve(problem, method="gradient", iterations=0)
    by_bisection = slq.solve(replace(problem, gamma=1e-9), method="gradient", iterations=0)
    assert by_lanczos.kappa == pytest.approx(by_bisection.kappa, rel=2e-3)


def test_the_example_in_the_manual(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/noise.md").read_text(), re.DOTALL)
    exec(code, {})
    assert float(capsys.readouterr().out) == pytest.approx(0.04, rel=0.01)


def test_white_forcing_of_a_uniform_body_is_the_covariance_f_squared_over_rho():
    """Walsh's variance for ρ dV = ρX″dt + F dW is (F/ρ)² t²/4."""
    problem = slq.Problem(
        unit_mesh(1, 100),
        final_time=0.4,
        steps=40,
        density=7.0,
        covariance=3.0**2 / 7.0,
        control_region="none",
    )
    std = slq.solve(problem).probe_statistics([[0.5]]).displacement_std[-1, 0]
    assert std == pytest.approx(3.0 / 7.0 * 0.4 / 2, rel=0.01)


def test_a_given_controller_is_refused():
    devices = {"actuators": [slq.Actuator(point=0.3)], "sensors": [slq.Sensor(point=0.3, noise=1)]}
    sensed = slq.Problem(unit_mesh(1, 4), final_time=1.0, steps=5, alpha=0.1, target=1, **devices)
    controller = slq.solve(sensed).controller()
    with pytest.raises(slq.InputError, match=r"^noise\.covariance: .* a given controller"):
        slq.solve(replace(sensed, sensors=[], covariance=1), controller=controller)
