"""Conversion of a user's own matrices into the distributed plant that the methods work on."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from slq_fenicsx.linalg.matrix import Distribution, ReplicatedMatrix
from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.linalg.sparse import SparseMatrix, prepare_petsc
from slq_fenicsx.model.plant import CheckedPlant
from slq_fenicsx.runtime.memory import ElementMemoryModel
from slq_fenicsx.runtime.parallel import persistent_comm
from slq_fenicsx.system.body import Body
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY, Penalty
from slq_fenicsx.system.plant import SecondOrderPlant
from slq_fenicsx.system.sensors import Sensors

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Nothing is known of the sparsity pattern, so the factor is taken to be as large as a 3D solid's.
_ASSUMED_DIMENSION = 3
# D is Rayleigh damping if each entry Dᵢⱼ is matched within this fraction of √(DᵢᵢDⱼⱼ), which is a
# few dozen rounding errors.
_RAYLEIGH_TOLERANCE = 1e-14
# The normal equations lose digits, which one step of iterative refinement restores.
_LEAST_SQUARES_PASSES = 2


class _RayleighCoefficients(NamedTuple):
    """The coefficients of D = mass · M + stiffness · K."""

    mass: float
    stiffness: float


def plant_from_matrices(checked: CheckedPlant) -> SecondOrderPlant:
    """Distribute a user's matrices by rows over the ranks. This is collective."""
    owned = checked.owned
    space = Distribution(persistent_comm(checked.comm), owned.stop - owned.start)
    prepare_petsc(space.comm)
    body = _body(checked, space)

    penalties = []
    for name, variable in (("displacement_cost", DISPLACEMENT), ("velocity_cost", VELOCITY)):
        if name in checked.matrices:
            matrix = _distributed_matrix(checked, name, space)
            penalties.append(Penalty(matrix, state_variable=variable))

    blocks = {name: np.ascontiguousarray(rows[:, owned]) for name, rows in checked.rows.items()}
    channels = checked.channels
    sensors = Sensors.from_channels(
        blocks["sensors"], space, channels.sensors, blocks.get("velocity_rows")
    )
    goals = Sensors.from_channels(blocks["goals"], space, channels.goals)
    return SecondOrderPlant(
        body=body,
        control=ActuatorControl(ReplicatedMatrix(checked.effort), blocks["actuators"], space),
        penalties=tuple(penalties),
        alpha=checked.alpha,
        sensors=sensors if len(sensors) else None,
        noise=blocks["noise"],
        goals=goals if len(goals) else None,
        channels=channels,
    )


def _body(checked: CheckedPlant, space: Distribution) -> Body:
    """Distribute M, K and D. Rayleigh damping is recognised, since it does not couple the modes."""
    solvers = LinearSolverFactory(space, ElementMemoryModel(_ASSUMED_DIMENSION), {})
    matrices = checked.matrices
    rayleigh = _rayleigh_coefficients(matrices["mass"], matrices["stiffness"], matrices["damping"])
    mass = _distributed_matrix(checked, "mass", space)
    stiffness = _distributed_matrix(checked, "stiffness", space)
    if rayleigh is None:
        damping = _distributed_matrix(checked, "damping", space)
        return Body(mass, stiffness, nonproportional_damping=damping, solvers=solvers)
    return Body(
        mass,
        stiffness,
        rayleigh_mass=rayleigh.mass,
        rayleigh_stiffness=rayleigh.stiffness,
        solvers=solvers,
    )


def _distributed_matrix(checked: CheckedPlant, name: str, space: Distribution) -> SparseMatrix:
    rows = checked.matrices[name][checked.owned].sorted_indices()
    csr = (rows.indptr, rows.indices, rows.data)
    return SparseMatrix.from_csr(space, csr, np.arange(space.local_size))


def _rayleigh_coefficients(
    M: "csr_array", K: "csr_array", D: "csr_array"
) -> _RayleighCoefficients | None:
    """Find non-negative coefficients that reproduce every entry of D to round-off, if any do."""
    fit = _fit_rayleigh_damping(M, K, D)
    # A coefficient that should be 0 comes out as round-off. That fails the test in rows where the
    # other matrix is zero, such as those without mass, so each is also tried as exactly 0.
    candidates = (fit, fit._replace(stiffness=0.0), fit._replace(mass=0.0))
    root_diagonal = np.sqrt(D.diagonal())
    for candidate in candidates:
        residual = (D - candidate.mass * M - candidate.stiffness * K).tocoo()
        allowed = _RAYLEIGH_TOLERANCE * root_diagonal[residual.row] * root_diagonal[residual.col]
        if (np.abs(residual.data) <= allowed).all():
            return candidate
    return None


def _fit_rayleigh_damping(M: "csr_array", K: "csr_array", D: "csr_array") -> _RayleighCoefficients:
    """Fit D by M and K in the Frobenius norm, and clip negative coefficients to 0."""
    mass_scale = abs(M).max() or 1.0
    stiffness_scale = abs(K).max() or 1.0
    scaled_mass = M / mass_scale
    scaled_stiffness = K / stiffness_scale

    def inner_products(matrix: "csr_array") -> list[float]:
        return [scaled_mass.multiply(matrix).sum(), scaled_stiffness.multiply(matrix).sum()]

    gram = [inner_products(scaled_mass), inner_products(scaled_stiffness)]
    solution = np.zeros(2)
    for _ in range(_LEAST_SQUARES_PASSES):
        of_mass, of_stiffness = solution
        residual = D - of_mass * scaled_mass - of_stiffness * scaled_stiffness
        correction, *_ = np.linalg.lstsq(gram, inner_products(residual))
        solution += correction
    of_mass, of_stiffness = solution.clip(min=0.0)
    return _RayleighCoefficients(float(of_mass / mass_scale), float(of_stiffness / stiffness_scale))
