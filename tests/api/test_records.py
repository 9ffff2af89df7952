"""The shapes and the `repr` of the records that a `Solution` returns."""

import numpy as np
import pytest

import slq_fenicsx as slq
from support import WORLD, unit_mesh

STEPS = 4
PROBES = [0.25, 0.5]


def solve(method="auto", **options):
    problem = slq.Problem(
        unit_mesh(1, 8),
        final_time=2,
        steps=STEPS,
        alpha=0.01,
        displacement="sin(pi*x)",
        sigma="x*(1-x)",
        **options,
    )
    return slq.solve(problem, method=method)


@pytest.fixture(scope="module")
def solution():
    return solve()


def test_samples_have_one_more_state_than_controls(solution):
    samples = solution.sample(3, probes=PROBES)
    assert samples.costs.shape == (3,)
    assert samples.displacement.shape == (3, STEPS + 1, 2)
    assert samples.velocity.shape == (3, STEPS + 1, 2)
    assert samples.control.shape == (3, STEPS, 2)


def test_repr_of_a_history_gives_its_name_and_shape(solution):
    velocity = solution.path().velocity
    _, nodes = velocity.values.shape
    assert repr(velocity) == f"<History of velocity: values of shape (5, {nodes})>"


def test_repr_of_a_path_gives_its_horizon_and_cost(solution):
    path = solution.path()
    assert repr(path) == f"<Path: steps=4, final_time=2, cost={path.cost:.6g}>"


def test_repr_of_samples_gives_their_sizes_and_mean_cost(solution):
    samples = solution.sample(3, probes=PROBES)
    mean_cost = np.mean(samples.costs)
    assert repr(samples) == f"<Samples: paths=3, steps=4, probes=2, mean_cost={mean_cost:.6g}>"


def test_repr_of_a_sampled_cost_gives_all_its_fields(solution):
    cost = solution.sampled_cost(1)
    assert repr(cost) == f"SampledCost(paths=1, mean={cost.mean}, standard_error=None)"


def test_repr_of_statistics_tells_fields_from_probes(solution):
    fields = solution.statistics(every=2)
    at_probes = solution.probe_statistics(PROBES)
    assert repr(fields) == "<Statistics: exact, fields, at 3 of the steps 0 to 4>"
    assert repr(at_probes) == "<Statistics: exact, probes=2, at 5 of the steps 0 to 4>"


def test_repr_of_statistics_says_when_they_are_sampled():
    arrays = [np.zeros((2, 1))] * 6
    statistics = slq.Statistics(False, [0, 1], *arrays)
    assert repr(statistics) == "<Statistics: sampled, probes=1, at 2 of the steps 0 to 1>"


def test_repr_counts_the_kinds_of_device_that_there_are():
    solution = solve(
        actuators=[slq.Actuator(point=[0.3]), slq.Actuator(point=[0.6])],
        sensors=[slq.Sensor(point=[0.4], noise=0.1)],
    )
    assert repr(solution.path()).endswith(", actuators=2, sensors=1>")
    assert "probes=0, actuators=2, sensors=1, mean_cost=" in repr(solution.sample(2))


def test_repr_does_not_compute_a_deferred_adjoint():
    path = solve(method="feedback", control_region="x < 0.5").path()
    repr(path)
    for _ in range(2):
        assert repr(path.adjoint) == "<History of adjoint: not yet computed>"
    assert len(path.adjoint) == STEPS
    assert repr(path.adjoint).startswith("<History of adjoint: values of shape (4, ")


@pytest.mark.parallel
def test_one_rank_can_take_a_repr_without_the_others():
    solution = solve()
    path = solution.path()
    records = [path, path.displacement, solution.sample(2), solution.statistics()]
    if WORLD.rank == 0:
        assert all(len(repr(record)) < 100 for record in records)
    WORLD.barrier()
