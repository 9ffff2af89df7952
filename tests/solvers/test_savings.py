"""What makes the modal solver cheap must change no result: each saving against all modes."""

import tracemalloc

import numpy as np
import pytest

import slq_fenicsx as slq
from slq_fenicsx.solvers.modal.additive import _Answer
from support import (
    QUANTITIES,
    ROOT,
    WORLD,
    assert_close,
    distance,
    overrides,
    read_summary,
    read_table,
    slq_here,
    small_problem,
    unit_mesh,
)

PROBES = [[0.3, 0.4], [0.8, 0.5]]


def assert_same_samples(ours, theirs, tolerance):
    for name in ("costs", *QUANTITIES):
        assert_close(getattr(ours, name), getattr(theirs, name), tolerance)


@pytest.mark.parametrize(("gamma", "alpha"), [(0.0, 1e-5), (1.0, 1e-2)])
def test_a_basis_that_has_lost_its_orthogonality_is_still_accurate(gamma, alpha):
    data = {"velocity": "x < 0.4", "target": 0, "sigma": "x*y", "final_time": 4, "steps": 100}
    problem = small_problem(unit_mesh(2, 28), gamma=gamma, alpha=alpha, **data)
    krylov, dense = (slq.solve(problem, modes=modes) for modes in ("krylov", "dense"))
    engine = krylov._engine if gamma else krylov._engine._engines[0]
    fields = engine._states.fields
    gram = krylov._system.body.mass.inner(fields, fields)
    assert np.abs(gram - np.eye(len(gram))).max() > 0.01
    assert distance(krylov.path(), dense.path()) <= 10 * krylov.error_estimate <= 1e-5
    assert krylov.expected_cost == pytest.approx(dense.expected_cost, rel=1e-9)
    assert_same_samples(*(s.sample(3, probes=PROBES) for s in (krylov, dense)), 1e-5)


@pytest.mark.parallel
def test_many_components_get_a_basis_for_each_group():
    sigma = "sin(i*x+t)*cos(i*y)/i"
    problem = small_problem(unit_mesh(2, 24), steps=4, sigma=sigma, noise_count=14, source="x")
    krylov, dense = (slq.solve(problem, modes=modes) for modes in ("krylov", "dense"))
    assert len(krylov._engine._groups) > 1
    assert distance(krylov.path(), dense.path()) <= 10 * krylov.error_estimate <= 1e-5
    assert krylov.expected_cost == pytest.approx(dense.expected_cost, rel=1e-9)
    assert krylov.uncontrolled_cost == pytest.approx(dense.uncontrolled_cost, rel=1e-9)
    assert_same_samples(*(s.sample(3, probes=PROBES) for s in (krylov, dense)), 1e-5)
    ours, theirs = (s.probe_statistics(PROBES) for s in (krylov, dense))
    assert_close(ours.control_std, theirs.control_std, 1e-5)
    assert_close(ours.velocity_mean, theirs.velocity_mean, 1e-5)


@pytest.mark.parametrize("sigma", [["x*(1-x)", "1-t*x"], ["W2*x", "1+W1*y"]])
def test_the_matrix_of_paths_gives_what_marching_gives(monkeypatch, sigma):
    solution = slq.solve(small_problem(sigma=sigma, damping=0.3, source="t", energy=1))
    samples = []
    for way in (lambda self, *_: self._by_matrix(), lambda self, *_: self._by_marching):
        monkeypatch.setattr(_Answer, "fastest", way)
        samples.append(solution.sample(4, seed=3, probes=PROBES))
    assert_same_samples(*samples, 1e-12)
    assert_close(samples[0].costs, [solution.path(3, k).cost for k in range(4)], 1e-12)


@pytest.mark.parallel
def test_without_fields_the_basis_is_not_kept(shared_path):
    case = ROOT / "benchmarks/cases/paper_2d.toml"
    peaks = {}
    small = overrides("mesh.cells=64", "time.steps=20", "noise.count=1", "sampling.paths=3")
    small += overrides("output.statistics=true", "output.every=20", "solver.projection=l2")
    for fields in ("true", "false"):
        tracemalloc.start()
        options = ["-qo", shared_path / fields, *overrides(f"output.fields={fields}")]
        assert slq_here("solve", case, *options, *small) == 0
        peaks[fields] = WORLD.allreduce(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    summary = read_summary(shared_path / "true")
    assert peaks["true"] - peaks["false"] > 8 * summary["modes"] * summary["dofs"]
    for table in ("costs.csv", "probes.csv", "statistics.csv"):
        kept, dropped = (read_table(shared_path / fields / table) for fields in peaks)
        for name, column in kept.items():
            np.testing.assert_allclose(dropped[name], column, rtol=1e-9, atol=1e-12)
