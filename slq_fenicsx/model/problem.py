"""The public statement of a stochastic linear-quadratic control problem on a mesh."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass

from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import TagsLike
from slq_fenicsx.model.boundary import DEFAULT_FIXED
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.covariance import CovarianceLike
from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor
from slq_fenicsx.model.fields.wrapping import FieldLike
from slq_fenicsx.model.mounts import Attachment, Support
from slq_fenicsx.model.plant import CheckedPlant, Plant
from slq_fenicsx.model.regions import RegionLike
from slq_fenicsx.model.structures import Beam, Plate, Property
from slq_fenicsx.runtime.checks import NumberLike
from slq_fenicsx.runtime.errors import InputError, SlqWarning


@dataclass(frozen=True, eq=False)
class Problem:
    """A stochastic linear-quadratic control problem for the wave equation, a plate or a beam.

    The displacement X and the velocity V obey

        dX = V dt,
        ρ dV = (∇·(ρc²∇(X + νV)) − ρ d V + f + U) dt + Σᵢ (σᵢ + ργᵢX) dWᵢ,

    with independent Wiener processes W₁ … Wₘ. For a plate or beam, the bending operator replaces
    ∇·(ρc²∇). Among the adapted controls U, which use no future noise, the optimal one minimises

        ½ E[∫₀ᵀ (‖X − R‖² + e (‖√ρ V‖² + ‖√ρ c∇X‖²) + α‖U‖²) dt
            + β‖X(T) − R(T)‖² + β_V‖V(T)‖²].

    Only `solve` needs the final time and the steps, and `modes` needs no cost.

    A *field* is a number, a formula such as "sin(pi*x)", a UFL expression, a DOLFINx Function, or a
    callable f(x) that maps points of shape (3, n) to values of shape (n,). The target, the source
    and σ may also be f(t, x), and σ may be f(t, x, W). A *region* is a condition such as "x < 0.5"
    or a callable, which is tested at midpoints; a tag or a list of tags; or MeshTags of one value.

    Numbers may be DOLFINx Constants. Constants and Functions are read anew by each `solve`. The
    problem itself is immutable, and keeps each argument as an attribute: `dataclasses.replace`
    makes a variant. Any consistent units do, and Hz stands for cycles per unit of time.

    Args:
        mesh: A DOLFINx mesh of dimension 1 to 3, on any communicator.
        final_time: The time horizon T.
        steps: The number N of time steps.
        alpha: The control weight α > 0. A simulation without control needs none.
        beta: The weight β ≥ 0 of the final tracking error.
        displacement: The initial displacement X(0), a field.
        velocity: The initial velocity V(0), a field.
        target: The reference R that the displacement is to track, a field.
        sigma: The coefficients σᵢ of the additive noise: a list of fields, or one field for all
            components. Formulas may use the index i = 1 … m, and W1 … Wm. A callable gets the index
            through a further argument named i, as in f(i, x) or f(i, t, x).
        noise_count: The number m of noise components, if no list gives it. The default is 1.
        gamma: The coefficients γᵢ of the multiplicative noise: a list of numbers, or one number
            for all components.
        control_region: The region of cells in which the distributed control U acts, or "none" for a
            simulation without control. The default is the entire mesh.
        cost_region: The region of cells over which the tracking error and the energy are
            integrated, or "none". The default is the entire mesh, or "none" if a goal has a weight.
        fixed: The facets with the homogeneous Dirichlet condition X = 0, which is a simple support
            on a plate or beam: a region, "all" or "none". "all" leaves out the facets that absorb,
            are guided, or carry a control or a load. The default is "all", or "none" if `clamped`,
            `guided` or `supports` is given. Facets without any condition are free (Neumann).
        speed: The wave speed c > 0: a field, or a mapping from cell tags to fields.
        tags: The tags to which names and numbers in regions refer: MeshTags, a list of them, or
            the tags from `read_mesh`.
        damping: The mass-proportional coefficient d ≥ 0 of the Rayleigh damping D = dM + νK, in
            1/s. It is given like `speed`, and is 0 on cells that a mapping leaves out.
        viscosity: The stiffness-proportional Rayleigh coefficient ν ≥ 0 (Kelvin-Voigt damping), a
            number in s. A mode of angular frequency ω has the damping ratio (d/ω + νω)/2.
        absorbing: The region of boundary facets with a first-order absorbing condition, where the
            flux is −ρcV. It is not available for a plate or beam.
        source: The deterministic load f, a field.
        energy: The weight e ≥ 0 of the kinetic and potential energy in the cost region.
        control_boundary: The region of boundary facets on which the control is the flux (Neumann
            boundary control), instead of `control_region`.
        actuators: Scalar control inputs, each an `Actuator`. They replace the distributed control.
        sensors: Noisy measured outputs, each a `Sensor`. With any of them, the control is output
            feedback instead of full state feedback.
        degree: The degree of the Lagrange elements, 1 to 3. The default is 1. A plate or beam needs
            at least 2, and its default is 3.
        density: The density ρ > 0, given like `speed`.
        structure: A `Plate` or a `Beam`, which replaces `speed` and `density`.
        clamped: The boundary facets of a plate or beam with zero displacement and zero slope, given
            like `fixed`.
        disturbances: Process noise inputs, each a `Disturbance`. They are further components of W,
            after those of σ.
        damping_ratio: The modal damping ratio ζ to which both Rayleigh coefficients are fitted,
            instead of `damping` and `viscosity`.
        damping_frequencies: The two frequencies, in Hz, at which `damping_ratio` holds exactly.
        supports: Homogeneous Dirichlet conditions at points, on facets or in regions, also inside
            the mesh. Each is a `Support`.
        guided: The region of boundary facets with zero slope that are free to move, as on a line of
            symmetry.
        attachments: Lumped masses, springs, dashpots and tuned mass dampers, each an `Attachment`.
        goals: Performance outputs for a time-invariant controller, each a `Goal`.
        beta_velocity: The weight β_V ≥ 0 of the final velocity, in L² over the cost region.
        covariance: Adds to dV a Q-Wiener process, which is independent of W and has the variance
            Q(λ) per unit of time in the mode with the eigenvalue λ = ω². Q is a number, a formula
            in `lambda`, or a callable that maps an array of eigenvalues to an array. 1 gives
            space-time white noise. Q must be finite and not negative on the spectrum.

    Raises:
        InputError: If arguments are invalid. The message has a line for each, which starts with its
            key in a case file.

    Note:
        Construction is collective over the mesh's communicator.

    Example:
        A string with two components of additive noise, and a variant with a dearer control:

        >>> from dataclasses import replace
        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_interval
        >>> mesh = create_unit_interval(MPI.COMM_WORLD, 16)
        >>> problem = slq.Problem(
        ...     mesh,
        ...     final_time=1.0,
        ...     steps=10,
        ...     alpha=0.01,
        ...     target=lambda t, x: t * x[0] * (1 - x[0]),
        ...     sigma=["sin(pi*x)", "sin(2*pi*x)"],
        ... )
        >>> variant = replace(problem, alpha=1.0)
        >>> slq.solve(variant).expected_cost > slq.solve(problem).expected_cost
        True
    """

    mesh: Mesh
    _: KW_ONLY
    final_time: NumberLike | None = None
    steps: NumberLike | None = None
    alpha: NumberLike | None = None
    beta: NumberLike = 0.0
    displacement: FieldLike = 0.0
    velocity: FieldLike = 0.0
    target: FieldLike = 0.0
    sigma: FieldLike | Sequence[FieldLike] = 0.0
    noise_count: int | None = None
    gamma: NumberLike | Sequence[NumberLike] = 0.0
    control_region: RegionLike | None = None
    cost_region: RegionLike | None = None
    fixed: RegionLike = DEFAULT_FIXED
    speed: Property = 1.0
    tags: TagsLike = ()
    damping: Property = 0.0
    viscosity: NumberLike = 0.0
    absorbing: RegionLike | None = None
    source: FieldLike = 0.0
    energy: NumberLike = 0.0
    control_boundary: RegionLike | None = None
    actuators: Sequence[Actuator] = ()
    sensors: Sequence[Sensor] = ()
    degree: int | None = None
    density: Property = 1.0
    structure: Plate | Beam | None = None
    clamped: RegionLike | None = None
    disturbances: Sequence[Disturbance] = ()
    damping_ratio: NumberLike | None = None
    damping_frequencies: Sequence[NumberLike] | None = None
    supports: Sequence[Support] = ()
    guided: RegionLike | None = None
    attachments: Sequence[Attachment] = ()
    goals: Sequence[Goal] = ()
    beta_velocity: NumberLike = 0.0
    covariance: CovarianceLike | None = None

    def __post_init__(self) -> None:
        # The result is discarded, since Constants and Functions may change before it is needed.
        CheckedProblem(self)


def check_problem(problem: Problem) -> CheckedProblem:
    """Validate a problem anew, with the present values of its Constants and Functions."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be a Problem, not {type(problem).__name__}")
    with without_repeated_warnings():
        return CheckedProblem(problem)


def check_problem_or_plant(given: Problem | Plant) -> CheckedProblem | CheckedPlant:
    """Validate a `Problem` or a `Plant` anew, with the present values of its data."""
    if isinstance(given, Plant):
        with without_repeated_warnings():
            return CheckedPlant(given)
    return check_problem(given)


def without_repeated_warnings() -> AbstractContextManager[object]:
    """Suppress the package's warnings, while input that has already given them is checked again."""
    return warnings.catch_warnings(action="ignore", category=SlqWarning)
