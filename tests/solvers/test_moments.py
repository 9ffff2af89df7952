"""The expected energy and the mean squares, against closed forms and sums over paths."""

import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.solvers.norms import MOMENTS
from support import (
    WORLD,
    assert_close,
    call_slq,
    overrides,
    read_summary,
    read_table,
    small_problem,
    unit_mesh,
    write_case,
)

ACTUATORS = [slq.Actuator(point=0.3, weight=2), slq.Actuator(region="x > 0.5")]


def assert_same_moments(actual, expected, tolerance):
    for name in MOMENTS:
        assert_close(getattr(actual, name), getattr(expected, name), tolerance)


def squares_on_string(path, density, point_mass=0.0):
    """Integrate a P1 path on a uniform mesh of (0, 1) cell by cell, with unit tension.

    `density` is a function of the midpoints of the cells, and a point mass sits at x = ½.
    """
    x = path.displacement.space.tabulate_dof_coordinates()[:, 0]
    X = path.displacement.values[:, np.argsort(x)]
    V = path.velocity.values[:, np.argsort(x)]
    cells = len(x) - 1
    midpoints = (np.arange(cells) + 0.5) / cells

    def cell_integrals(field):
        left = field[:, :-1]
        right = field[:, 1:]
        return (left**2 + left * right + right**2) / (3 * cells)

    kinetic = cell_integrals(V) @ density(midpoints) + point_mass * V[:, cells // 2] ** 2
    strain = cells * np.sum(np.diff(X) ** 2, axis=1)
    control = np.append(path.actuators**2 @ [2, 1], 0)
    squares = [cell_integrals(X).sum(axis=1), cell_integrals(V).sum(axis=1)]
    return np.array([*squares, (kinetic + strain) / 2, control])


@pytest.mark.parametrize("uniform", [True, False])
@pytest.mark.parametrize(
    "options",
    [{"modes": "dense"}, {"method": "cg"}, {"method": "feedback"}, {"sensors": True}],
    ids=["coupled", "cg", "responses", "sensors"],
)
def test_the_norms_are_those_of_l2_and_of_the_energy_whatever_the_density(options, uniform):
    """A path is affine in the increments, so the paths of single increments give its moments."""
    options = dict(options)
    density = "3" if uniform else "where(x < 0.5, 3, 1)"
    problem = small_problem(
        unit_mesh(1, 6),
        steps=4,
        density=density,
        speed=f"1/sqrt({density})",
        attachments=[] if uniform else [slq.Attachment(point=0.5, mass=0.4)],
        cost_region="x > 0.3",
        actuators=ACTUATORS,
        sensors=[slq.Sensor(point=0.6, noise=0.1)] if options.pop("sensors", False) else [],
    )
    solution = slq.solve(problem, tolerance=1e-10, **options)

    def squares(increments):
        path = solution.path(increments=increments)
        if uniform:
            return squares_on_string(path, lambda x: np.full_like(x, 3))
        return squares_on_string(path, lambda x: np.where(x < 0.5, 3, 1), point_mass=0.4)

    shape = solution.path().increments.shape
    of_mean = squares(np.zeros(shape))
    expected = of_mean.copy()
    for unit in np.eye(np.prod(shape)).reshape(-1, *shape) * np.sqrt(1 / 4):
        expected += (squares(unit) + squares(-unit)) / 2 - of_mean
    moments = solution.moments()
    assert moments.exact
    for name, values in zip(MOMENTS, expected, strict=True):
        assert_close(getattr(moments, name), values[:-1] if name == "control" else values, 1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("modes", ["dense", "krylov"])
def test_damping_leads_to_equipartition(modes):
    """An oscillator with the damping d tends to E V² = λ E X² = σ²/(2d), and so do its steps."""
    damping = 2.0
    problem = slq.Problem(
        unit_mesh(1, 16),
        final_time=16,
        steps=320,
        density=3,
        damping=damping,
        # σ is a force, so this is the acceleration sin(πx).
        sigma="3*sin(pi*x)",
        control_region="none",
    )
    moments = slq.solve(problem, modes=modes).moments()
    # The nodal values of the sine are an eigenvector.
    squared_norm = (2 + np.cos(np.pi / 16)) / 6
    eigenvalue = 6 * 16**2 * (1 - np.cos(np.pi / 16)) / (2 + np.cos(np.pi / 16))
    assert moments.velocity[-1] == pytest.approx(squared_norm / (2 * damping), rel=1e-9)
    assert eigenvalue * moments.displacement[-1] == pytest.approx(moments.velocity[-1], rel=1e-9)
    assert moments.energy[-1] == pytest.approx(3 * moments.velocity[-1], rel=1e-9)
    assert not moments.control.any()


@pytest.mark.parallel
def test_groups_and_a_full_order_mean_add_up():
    problem = small_problem(
        unit_mesh(2, 26),
        steps=10,
        sigma="sin(i*x+t)*cos(i*y)/i",
        noise_count=12,
        target="exp(-30*(x-t)^2)",
    )
    krylov = slq.solve(problem, modes="krylov")
    assert krylov._engine._mean is not None
    assert len(krylov._engine._groups) > 1
    assert_same_moments(krylov.moments(), slq.solve(problem, modes="dense").moments(), 1e-6)


@pytest.mark.parametrize(("gamma", "viscosity"), [(0, 0), (1, 0.3)])
def test_a_krylov_basis_keeps_the_strain_energy_of_a_jump(gamma, viscosity):
    problem = small_problem(
        unit_mesh(1, 400), displacement="abs(x-0.4)<0.2", gamma=gamma, viscosity=viscosity
    )
    krylov = slq.solve(problem, modes="krylov")
    assert krylov.modes < 200
    assert_same_moments(krylov.moments(), slq.solve(problem, modes="dense").moments(), 1e-6)


@pytest.mark.parallel
def test_pathwise_moments_average_the_paths_of_the_seed_without_solving_again(monkeypatch):
    solution = slq.solve(small_problem(unit_mesh(1, 6), target=0), method="cg", paths=1)
    costs = solution.sample(3, seed=5).costs
    monkeypatch.setattr(solution._engine, "trajectory", None)
    moments = solution.moments(paths=3, seed=5)
    assert repr(moments) == "<Moments: sampled, at the steps 0 to 5>"
    running = (moments.displacement[:-1].sum() + 0.05 * moments.control.sum()) / 5
    cost = (running + moments.displacement[-1]) / 2
    assert cost == pytest.approx(costs.mean(), rel=1e-12)


@pytest.mark.parametrize("argument", [{"paths": 0}, {"paths": 1.5}, {"seed": -1}])
def test_bad_arguments_are_refused(argument):
    solution = slq.solve(small_problem(unit_mesh(1, 4)))
    with pytest.raises(slq.InputError, match=f"^sampling.{next(iter(argument))}"):
        solution.moments(**argument)


@pytest.mark.parallel
@pytest.mark.parametrize(("sigma", "kind"), [("x", "exact"), ("x*W1", "sampled")])
def test_the_command_writes_the_moments_of_its_cost(shared_path, sigma, kind):
    if WORLD.rank == 0:
        write_case(shared_path)
    WORLD.barrier()
    out = shared_path / "out"
    settings = overrides(
        f'noise.sigma=["{sigma}"]',
        "cost.target=0",
        "sampling.paths=5",
        "solver.modes=krylov",
        "mesh.cells=200",
        "output.statistics=true",
        "output.fields=false",
    )
    assert call_slq("solve", shared_path / "small.toml", "-qo", out, *settings) == 0
    table = read_table(out / "moments.csv")
    summary = read_summary(out)
    assert list(table) == ["step", "time", "displacement", "velocity", "energy", "control"]
    assert summary["moments"] == kind
    assert np.isnan(table["control"][-1])
    cost = np.sum(table["displacement"][:-1] + 0.01 * table["control"][:-1]) / 8
    assert cost == pytest.approx(summary["expected_cost"] or summary["sampled_cost"]["mean"])
