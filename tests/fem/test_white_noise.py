"""White-noise loads have the covariance M, and do not depend on the partition."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import (
    CellType,
    GhostMode,
    create_submesh,
    create_unit_interval,
    create_unit_square,
)

import slq_fenicsx as slq
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.white_noise import WhiteNoise
from slq_fenicsx.model.problem import check_problem
from support import WORLD, assert_close, unit_mesh

pytestmark = pytest.mark.parallel


def beam_with_mounts(comm):
    return slq.Problem(
        create_unit_interval(comm, 5, ghost_mode=GhostMode.shared_facet),
        structure=slq.Beam(young=1e4, density=2e2, area=0.01, inertia=1e-6),
        clamped="x < 1e-9",
        supports=[slq.Support(point=0.55)],
        attachments=[
            slq.Attachment(point=0.3, mass=0.5),
            slq.Attachment(point=0.9, kind="absorber", mass=0.2, stiffness=3.0),
        ],
    )


PROBLEMS = {
    "fewer cells than ranks": lambda comm: slq.Problem(unit_mesh(1, 2, comm)),
    "cubic triangles": lambda comm: slq.Problem(unit_mesh(2, 2, comm), degree=3, density="1+x*y"),
    "quadrilaterals": lambda comm: slq.Problem(
        create_unit_square(comm, 3, 2, CellType.quadrilateral), fixed="none"
    ),
    "tetrahedra": lambda comm: slq.Problem(unit_mesh(3, 2, comm), fixed="x < 1e-9"),
    "beam with mounts": beam_with_mounts,
}


def operators_of(problem):
    return Operators(check_problem(problem), petsc={})


def assert_covariance_is_mass(operators):
    """A load is Lξ, so the loads of the unit vectors are the columns of L, and LLᵀ must be M."""
    white_noise = WhiteNoise(operators)
    local_columns = white_noise.from_normals(np.eye(white_noise.numbers_per_load))
    columns = np.hstack(WORLD.allgather(local_columns))
    assert_close(columns.T @ columns, WORLD.bcast(operators.mass.dense()), 1e-13)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_covariance_is_the_mass_matrix(name):
    assert_covariance_is_mass(operators_of(PROBLEMS[name](WORLD)))


def test_a_submesh_has_white_noise_too():
    mesh = unit_mesh(2, 4)
    every_other_cell = np.arange(0, mesh.topology.index_map(2).size_local, 2, dtype=np.int32)
    submesh, *_ = create_submesh(mesh, 2, every_other_cell)
    assert_covariance_is_mass(operators_of(slq.Problem(submesh, fixed="none")))


@pytest.mark.parametrize("name", PROBLEMS)
def test_loads_follow_from_the_seed_and_the_path_alone(name):
    def values(comm, seed, paths):
        operators = operators_of(PROBLEMS[name](comm))
        loads = WhiteNoise(operators)(seed, paths, 3)[-1]
        points = np.outer([0.2, 0.45, 0.8], [1.0, 0.7, 0.4])[:, : operators.space.mesh.geometry.dim]
        return Probes(operators.space, points)(operators.mass_solver(loads))

    on_one_rank = values(MPI.COMM_SELF, seed=7, paths=[2])
    assert_close(values(WORLD, seed=7, paths=[0, 1, 2]), on_one_rank, 1e-9)
    assert not np.allclose(values(WORLD, seed=8, paths=[2]), on_one_rank)
