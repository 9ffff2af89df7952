"""The hypotheses under which Theorem 5.3 in arXiv:2510.24876 proves orders in τ and in h.

The theorem is about the undamped wave equation with a Dirichlet condition, finitely many noise
components, control and tracking everywhere, P1 elements and Ritz projections. A constant speed and
density only change the units. Its "smooth enough" boundary is taken to be that of a convex domain,
since the proof needs H² regularity, which a polyhedron with a re-entrant corner lacks. The data
must meet the paper's Assumption 1:

    X(0) ∈ H³ ∩ H₀¹ with ΔX(0) ∈ H₀¹,    V(0) ∈ H² ∩ H₀¹,    R, σ ∈ H² ∩ H₀¹ and ½-Hölder in time.

Each function here yields the hypotheses that fail, as clauses to follow "since".
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from dolfinx.mesh import compute_midpoints

from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.expressions.tree import evaluate
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.fields.formula import Formula, is_constant, is_zero
from slq_fenicsx.model.regions import PiecewiseField
from slq_fenicsx.runtime.arrays import Array, safe_divide
from slq_fenicsx.runtime.parallel import call_on_root
from slq_fenicsx.studies.convex_domain import ConvexDomain
from slq_fenicsx.studies.regularity import SampledFormula, SpaceTimeSamples

_SIMPLICES = ("interval", "triangle", "tetrahedron")

# The test for a truncated series is a heuristic, with the following constants.
# Up to this many components, as in the paper's example, are not yet a series.
_MAX_FEW_COMPONENTS = 10
# Fewer short waves than this are single features, and not the tail of a series.
_MIN_TAIL_COMPONENTS = 5
# A mesh resolves a wave if it has this many cells for each wavelength.
_CELLS_PER_WAVELENGTH = 4
# A discrete wave that is out of phase by this many radians has an error as large as itself.
_MAX_PHASE_ERROR = 1.0


class Resolution(NamedTuple):
    """How fine the levels of a study are.

    Attributes:
        axis: What the study refines: "time" or "space".
        coarsest_h: The mesh size of its first level.
        finest_h: The mesh size of its last level.
        finest_tau: The time step of its last level.
    """

    axis: str
    coarsest_h: float
    finest_h: float
    finest_tau: float


def unmet_hypothesis(
    problem: CheckedProblem, projection: str, resolution: Resolution
) -> str | None:
    """Name the first hypothesis of Theorem 5.3 that fails, or return None if all hold. Collective.

    Args:
        problem: The problem of a case file, whose data are formulas.
        projection: The case's `solver.projection`.
        resolution: The levels of the study.
    """
    reasons = chain(
        _of_noise(problem),
        _of_equation(problem),
        _of_control(problem),
        _of_cost(problem),
        _of_scheme(problem, projection),
    )
    reason = next(reasons, None)
    if reason is not None:
        return reason

    mesh = problem.mesh
    dimension = mesh.topology.dim
    fixed = problem.supports.fixed
    owned_facets = fixed[fixed < mesh.topology.index_map(dimension - 1).size_local]
    local_midpoints = compute_midpoints(mesh, dimension - 1, owned_facets.astype(np.int32))
    midpoints = _gathered(problem, local_midpoints.reshape(-1, 3))
    vertices = _gathered(problem, mesh.geometry.x)

    def check_domain_and_data() -> str | None:
        domain = ConvexDomain(vertices)
        if not domain.has_on_boundary(midpoints):
            return "the domain is not convex"
        samples = SpaceTimeSamples(domain, problem.final_time)
        return next(_of_data(problem, samples, resolution), None)

    return call_on_root(problem.comm, check_domain_and_data)


def _gathered(problem: CheckedProblem, points: Array) -> Array:
    """Return the distinct points of all ranks, in an order that no partition changes."""
    all_points = np.concatenate(problem.comm.allgather(points))
    return np.unique(all_points[:, : problem.mesh.topology.dim], axis=0)


def _of_noise(problem: CheckedProblem) -> Iterator[str]:
    if problem.covariance is not None:
        yield "noise.covariance gives the noise infinitely many components"
    if problem.has_random_sigma:
        yield "noise.sigma depends on W, whose paths are not ½-Hölder continuous"
    if problem.disturbances:
        yield "disturbances enter as loads, and not by Ritz projection"


def _of_equation(problem: CheckedProblem) -> Iterator[str]:
    """Check the operator and its boundary condition. This is collective."""
    medium = problem.medium
    supports = problem.supports
    boundary = problem.boundary
    if medium.structure is not None:
        yield "the equation is that of a plate or beam"
    if problem.mesh.topology.dim < problem.mesh.geometry.dim:
        yield "the mesh is a curve or surface in space"
    if _uniform_value(medium.speed) is None:
        yield "medium.speed is not constant"
    if _uniform_value(medium.density) is None:
        yield "medium.density is not constant"
    if medium.viscosity or not all(is_zero(field) for _, field in medium.damping):
        yield "the medium is damped"
    if not is_zero(problem.source):
        yield "the equation has a forcing.source"
    if problem.attachments:
        yield "the body has attachments"
    if not boundary.is_covered_by(supports.fixed):
        yield "not all of the boundary is fixed"
    has_fixed_vertices = problem.comm.allreduce(len(supports.vertices)) > 0
    has_inner_facets = boundary.count_facets(supports.fixed) > boundary.count_facets()
    if supports.point_supports or has_fixed_vertices or has_inner_facets:
        yield "the body has supports besides its boundary"


def _of_control(problem: CheckedProblem) -> Iterator[str]:
    if not problem.has_control:
        yield "there is no control"
    if problem.actuators or problem.control_cells is not None:
        yield "the control does not act everywhere"


def _of_cost(problem: CheckedProblem) -> Iterator[str]:
    if not problem.has_tracking_term or problem.cost_cells is not None:
        yield "cost.region is not the whole domain"
    if problem.energy:
        yield "the cost has the term cost.energy"
    if problem.beta_velocity:
        yield "the cost has the term cost.beta_velocity"


def _of_scheme(problem: CheckedProblem, projection: str) -> Iterator[str]:
    if problem.medium.degree != 1 or problem.mesh.topology.cell_name() not in _SIMPLICES:
        yield "the elements are not P1 on simplices"
    if projection == "l2":
        yield "the data enter by L² projection, and not by Ritz projection"


def _of_data(
    problem: CheckedProblem, samples: SpaceTimeSamples, resolution: Resolution
) -> Iterator[str]:
    """Check Assumption 1 of the paper."""

    def sampled(field: Field) -> SampledFormula:
        assert isinstance(field, Formula)
        return SampledFormula(field, samples)

    sigma = [sampled(component) for component in problem.sigma]
    if _is_truncated_rough_series(problem, sigma, resolution):
        yield "noise.sigma is a series that is rough on these levels, like white noise"

    displacement = sampled(problem.displacement)
    for field in (*sigma, sampled(problem.target), sampled(problem.velocity), displacement):
        if not field.vanishes_on_boundary():
            yield f"{field.key} is not 0 on the boundary"
        if not field.is_in_sobolev_space(2):
            yield f"{field.key} does not appear to be in H²"
        if not field.is_half_holder_in_time():
            yield f"{field.key} does not appear to be ½-Hölder continuous in time"
    if not displacement.is_in_sobolev_space(3):
        yield f"{displacement.key} does not appear to be in H³"
    if not displacement.laplacian_vanishes_on_boundary():
        yield f"the Laplacian of {displacement.key} is not 0 on the boundary"


def _is_truncated_rough_series(
    problem: CheckedProblem, sigma: list[SampledFormula], resolution: Resolution
) -> bool:
    """Tell whether the components of σ stand for a series that is not in H². This is a heuristic.

    Any finite sum of sines is smooth. But the theorem's bound is proportional to the norm of σ in
    H², and says nothing of a study if most of that norm lies in many waves that it cannot follow.
    """
    if len(sigma) <= _MAX_FEW_COMPONENTS:
        return False
    squared_norms = np.array([component.mean_square_laplacian for component in sigma])
    mean_squares = np.array([component.mean_square for component in sigma])
    wavenumbers = safe_divide(squared_norms, mean_squares) ** 0.25

    speed = _uniform_value(problem.medium.speed)
    assert speed is not None
    omega = speed * wavenumbers
    # These are the leading relative errors in frequency, of the midpoint rule and of P1 elements.
    if resolution.axis == "time":
        frequency_errors = (omega * resolution.finest_tau) ** 2 / 12
    else:
        frequency_errors = (wavenumbers * resolution.finest_h) ** 2 / 24
    is_out_of_phase = frequency_errors * omega * problem.final_time > _MAX_PHASE_ERROR
    is_unresolved = _CELLS_PER_WAVELENGTH * resolution.coarsest_h * wavenumbers > 2 * np.pi

    is_lost = is_out_of_phase | is_unresolved
    are_many = np.count_nonzero(is_lost) >= _MIN_TAIL_COMPONENTS
    return bool(are_many and squared_norms[is_lost].sum() > squared_norms[~is_lost].sum())


def _uniform_value(pieces: PiecewiseField) -> float | None:
    """Return the value of a material property if it is one number everywhere, and else None."""
    values = set()
    for _, field in pieces:
        if not is_constant(field):
            return None
        assert isinstance(field, Formula)
        values.add(float(evaluate(field.tree, {})))
    return values.pop() if len(values) == 1 else None
