"""Convergence studies under Q-Wiener noise: the coupling of the levels, and the strong orders."""

from mpi4py import MPI

import numpy as np
import pytest
from scipy.linalg import eigh

from mesh_files import CUBE, HEXES, QUADS, SQUARE, TRIANGLES, write_mesh_file
from slq_fenicsx.case.building import build_mesh, build_problem, read_case
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import check_problem
from slq_fenicsx.studies.convergence import convergence_study
from slq_fenicsx.studies.transfer import NestedSpaces
from slq_fenicsx.system.wiener import Realisation
from support import ROOT, WORLD, assert_close

EXAMPLE = ROOT / "slq_fenicsx/examples/white_noise.toml"
# The six tetrahedra around a hexahedron's diagonal from vertex 0 to vertex 6.
TETRAHEDRA_OF_HEX = [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]]
FILE_MESHES = {
    "triangle": (SQUARE, TRIANGLES),
    "quad": (SQUARE, QUADS),
    "tetra": (CUBE, HEXES[:, TETRAHEDRA_OF_HEX].reshape(-1, 4)),
    "hexahedron": (CUBE, HEXES),
}
ABSORBER = 'attachments=[{kind="absorber", point=0.3, mass=0.2, stiffness=3}, {point=0.6, mass=1}]'
SQUARE_MESH = ["mesh.shape=rectangle", "mesh.cells=[3, 2]"]
CUBE_MESH = ["mesh.shape=box", "mesh.cells=2"]


def example_case(*settings, comm=WORLD):
    """Return the shipped example with some settings, on a few cells and steps by default."""
    small = ["mesh.cells=4", "time.steps=4", "output.probes=[]"]
    return read_case(comm, EXAMPLE, [*small, *settings])


def run_study(axis, *settings, levels=2, paths=2, comm=WORLD):
    """Return the content of convergence.json for the example with some settings."""
    case = example_case(*settings, comm=comm)
    return convergence_study(comm, case, axis, levels, paths, lambda progress: None)


def assert_restriction_gives_white_noise(case):
    """Check that fine loads with the covariance M, restricted, have the coarse M as covariance."""

    def discretise(refine):
        case.mesh.refine = refine
        problem = check_problem(build_problem(case, *build_mesh(WORLD, case)))
        return Discretisation(problem, {}, "auto", 1e-8)

    coarse = discretise(0)
    fine = discretise(1)
    nested = NestedSpaces(coarse.space, fine.space)
    fields = np.random.default_rng(WORLD.rank).standard_normal((4, coarse.space.local_size))
    fine_loads = fine.system.body.mass(nested.prolong(fields))
    expected = coarse.system.body.mass(fields)

    # The two halves of the horizon each sum two of the four steps.
    increments = np.arange(4.0)[:, None]
    noise = nested.coarsen_noise(Realisation(increments, fine_loads), steps=2)
    assert noise.increments.tolist() == [[1], [5]]
    restricted = np.hstack(WORLD.allgather(noise.white_noise))
    assert_close(restricted, np.hstack(WORLD.allgather(expected[::2] + expected[1::2])), 1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "settings",
    [
        ["mesh.cells=2", "mesh.size=1e-6"],
        ["mesh.degree=2", "medium.density=1 + (x > 0.5)", "supports=[{point=0.45}]", ABSORBER],
        SQUARE_MESH,
        CUBE_MESH,
    ],
    ids=["line", "mounted", "square", "cube"],
)
def test_restricted_white_noise_is_white_on_built_in_meshes(settings):
    assert_restriction_gives_white_noise(example_case(*settings))


@pytest.mark.parallel
@pytest.mark.parametrize("kind", FILE_MESHES)
def test_restricted_white_noise_is_white_on_meshes_from_files(shared_path, kind):
    points, cells = FILE_MESHES[kind]
    graded = points + 0.3 * points**2
    case = example_case("boundary.fixed=x < 1e-9")
    case.mesh.shape = None
    case.mesh.file = str(write_mesh_file(shared_path / "mesh.vtu", graded, [(kind, cells)]))
    assert_restriction_gives_white_noise(case)


def string_responses(cells, steps, exponent):
    """Return the mass matrix, the modes, and each mode's X at every lag after a unit of noise.

    The midpoint rule turns a mode by the angle θ = 2 arctan(ωτ/2) in each step, and an impulse acts
    in the middle of its step. The covariance is λ^−exponent, and the length and the horizon are 1.
    """
    identity = np.eye(cells - 1)
    neighbours = np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1)
    mass = (4 * identity + neighbours) / (6 * cells)
    eigenvalues, modes = eigh(cells * (2 * identity - neighbours), mass)
    omega = np.sqrt(eigenvalues)
    theta = 2 * np.arctan(omega / (2 * steps))
    lags = np.arange(steps)[:, None] + 0.5
    return mass, modes, np.cos(theta / 2) * np.sin(lags * theta) / omega ** (1 + exponent)


def exact_final_error(level, reference, exponent):
    """Return the root-mean-square error of X(T) in L² without control, by Itô's isometry."""
    cells = level["dofs"] + 1
    fine_cells = reference["dofs"] + 1
    _, modes, responses = string_responses(cells, level["steps"], exponent)
    mass, fine_modes, fine_responses = string_responses(fine_cells, reference["steps"], exponent)
    responses = np.repeat(responses, reference["steps"] // level["steps"], axis=0)

    fine_nodes = np.arange(1, fine_cells)[:, None] * cells / fine_cells
    hat_functions = np.maximum(0, 1 - abs(fine_nodes - np.arange(1, cells)))
    overlaps = fine_modes.T @ mass @ hat_functions @ modes
    covariance = np.sum(fine_responses @ overlaps**2 * responses)
    squares = np.sum(fine_responses**2) + np.sum(responses**2) - 2 * covariance
    return np.sqrt(squares / reference["steps"])


@pytest.mark.slow
@pytest.mark.parametrize(("exponent", "order"), [(0, 1 / 3), (0.5, 2 / 3), (1, 1)])
def test_strong_orders_in_space(exponent, order):
    """The error is in the waves that are out of phase at T, and 128 steps still resolve those."""
    settings = ["control.region=none", f"noise.covariance=lambda^-{exponent}", "time.steps=128"]
    study = run_study("space", *settings, "mesh.cells=8", levels=3, paths=24)
    assert study["orders"]["displacement"] == pytest.approx(order, abs=0.1)
    for level in study["levels"]:
        exact = exact_final_error(level, study["reference"], exponent)
        deviation = level["errors"]["displacement"] - exact
        assert abs(deviation) < 4 * level["standard_errors"]["displacement"]
    assert study["proved_order"] is None
    if exponent == 0:
        assert study["orders"]["velocity"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "settings"),
    [
        ("time", ["mesh.cells=8", "cost.beta_velocity=1", "cost.beta=1", "time.steps=16"]),
        ("space", ["noise.gamma=0.5", "noise.sigma=x", "control.region=x < 0.5", ABSORBER]),
        ("space", [*SQUARE_MESH, "cost.beta_velocity=1"]),
        ("space", [*CUBE_MESH, "control.region=none"]),
        ("iterations", [*SQUARE_MESH, "cost.beta_velocity=1", "cost.alpha=0.1"]),
        ("iterations", ["noise.gamma=0.5"]),
    ],
)
@pytest.mark.parallel
def test_levels_converge_on_coupled_paths_whatever_the_ranks(axis, settings):
    """Under independent noise on each level, the errors would not fall at all."""
    settings = ["noise.covariance=lambda^-2", *settings]
    study = run_study(axis, *settings, paths=4)
    assert min(study["orders"].values()) > (study["proved_order"] or 0.4)
    if WORLD.size > 1:
        serial = run_study(axis, *settings, paths=4, comm=MPI.COMM_SELF)
        for level, expected in zip(study["levels"], serial["levels"], strict=True):
            assert level["errors"] == pytest.approx(expected["errors"], rel=1e-5)
