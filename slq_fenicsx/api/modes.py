"""`slq.modes`: the natural frequencies and mode shapes of a structure."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from slq_fenicsx.api.context import solver_context
from slq_fenicsx.api.modal_coupling import (
    coupling_remarks,
    modal_couplings,
    relative_to_antinode,
    relative_to_largest,
)
from slq_fenicsx.api.records import History
from slq_fenicsx.api.stationary_plant import CheckedModel, StationaryPlant
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.plant import CheckedPlant, Plant
from slq_fenicsx.model.problem import Problem, check_problem_or_plant
from slq_fenicsx.runtime import checks, defaults, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import NotConverged, warn
from slq_fenicsx.runtime.parallel import global_max_abs
from slq_fenicsx.solvers.eigenpairs import Eigenpairs
from slq_fenicsx.solvers.lanczos_eigensolver import FREQUENCY_TOLERANCE, lowest_modes
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.system.body import Body

# The Lanczos process needs memory for about this many fields for each mode, plus a fixed number.
_FIELDS_PER_MODE = 8
_EXTRA_FIELDS = 60
# A mode's sign is fixed by the weight 1/(pole − x·direction), for x scaled into [−1, 1]³. The
# numbers are arbitrary, but the direction is no axis of symmetry, and the pole exceeds the largest
# x·direction, which is 2.
_SIGN_DIRECTION = (1.0, 0.63, 0.37)
_SIGN_POLE = 2.2
# Up to this many frequencies are shown by `repr`, which then fits on a line.
_FREQUENCIES_IN_REPR = 4


@dataclass(frozen=True, eq=False, repr=False)
class Modes:
    """The lowest natural modes of the undamped structure, in ascending order of frequency.

    Attributes:
        frequencies: The natural frequencies in Hz, that is, in cycles per unit of the problem's
            time, of shape (modes,). Those of rigid-body modes are exactly 0.
        damping_ratios: The modal damping ratios φᵀDφ/2ω, of shape (modes,). That of a rigid-body
            mode is NaN.
        shapes: The mode shapes φ, normalised to φᵀMφ = 1. For a `Problem` this is a `History` with
            one Function for each mode, and for a `Plant` an array of shape (modes, unknowns).
        actuators: The modal forces φᵀB of the actuators, of shape (modes, actuators).
        sensors: Each sensor's reading of a unit modal displacement or velocity, of shape
            (modes, sensors).
        noise: The modal forces φᵀF of the noise, of shape (modes, len(noise_names)). The components
            of σ that are not zero at time 0 come first, and then the disturbances.
        noise_names: The name of each column of `noise`.
        remarks: A sentence on each mode that the noise excites, but that no actuator controls or
            no sensor observes.
        error_estimate: The largest relative error that round-off may have caused in a frequency.
    """

    frequencies: Array
    damping_ratios: Array
    shapes: Any
    actuators: Array
    sensors: Array
    noise: Array
    noise_names: list[str]
    remarks: list[str]
    error_estimate: float

    def __repr__(self) -> str:
        shown = [f"{frequency:.6g}" for frequency in self.frequencies]
        if len(shown) > _FREQUENCIES_IN_REPR:
            shown = [*shown[: _FREQUENCIES_IN_REPR - 1], "...", shown[-1]]
        return (
            f"Modes(count={len(self.frequencies)}, frequencies=[{', '.join(shown)}] Hz, "
            f"error_estimate={self.error_estimate:.1e})"
        )

    @property
    def shortfall(self) -> str | None:
        """A message on why the frequencies may be wrong in their fourth digit, or None."""
        if self.error_estimate <= FREQUENCY_TOLERANCE:
            return None
        return (
            f"rounding in the stiffness matrix may move a frequency by {self.error_estimate:.0e} "
            "of itself; use a coarser mesh, or support the part that is almost free to move"
        )


def modes(
    problem: Problem | Plant,
    count: int = defaults.MODE_COUNT,
    *,
    callback: Callable[[Progress], object] | None = None,
) -> Modes:
    """Compute the lowest natural modes, Kφ = ω²Mφ, and their coupling to devices and noise.

    Args:
        problem: The structure, on a mesh or as matrices. It needs no time grid and no cost.
        count: The number of modes, including rigid-body modes. If there are fewer, all are found.
        callback: Called with a `Progress` during long work.

    Returns:
        The frequencies in Hz, the damping ratios, the shapes and the couplings.

    Raises:
        InputError: The input is invalid, or so many modes would not fit into memory.

    Note:
        Collective over the problem's communicator. If round-off may have changed a frequency in
        its fourth digit, it warns with `NotConverged`.

    Example:
        A string of unit length and unit wave speed has the natural frequencies k/2:

        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_interval
        >>> mesh = create_unit_interval(MPI.COMM_WORLD, 16)
        >>> result = slq.modes(slq.Problem(mesh, degree=2), count=3)
        >>> print(result.frequencies.round(3))
        [0.5 1.  1.5]
    """
    checked_problem = check_problem_or_plant(problem)
    with solver_context(Settings(checked_problem.comm, callback=callback)) as settings:
        result, _ = find_modes(checked_problem, count, settings)
    return result


def find_modes(
    problem: CheckedModel, count: int, settings: Settings
) -> tuple[Modes, Assembly | None]:
    """Compute the modes of a checked problem. Also return its assembly, if it has a mesh."""
    count = checks.integer("count", count, 1, limits.MODES)
    if isinstance(problem, CheckedProblem) and problem.covariance is not None:
        warn(
            "noise.covariance: does not change the modes, and is not among their couplings to the "
            "noise; it excites each with the variance Q(ω²)"
        )
        problem = copy(problem)
        problem.covariance = None
    fields = _FIELDS_PER_MODE * count + _EXTRA_FIELDS
    plant, assembly = StationaryPlant.from_model(
        problem, settings, fields, "count", "ask for fewer modes"
    )
    body = plant.body
    space = body.space
    eigenpairs = lowest_modes(
        body,
        count,
        monitor=lambda size: settings.report_progress(Progress("modes", size)),
        # Only matrices that the user brings can have massless unknowns.
        singular_mass=assembly is None,
    )
    shapes = _with_reproducible_signs(eigenpairs.shapes, space, assembly)
    omegas = np.sqrt(eigenpairs.eigenvalues)

    assert plant.noise is not None
    is_nonzero = space.sum_over_ranks(np.abs(plant.noise).sum(axis=1)) > 0
    noise_loads = plant.noise[is_nonzero]
    couplings = modal_couplings(plant, shapes, noise_loads)
    public_shapes: Array | History
    if assembly is None:
        assert isinstance(problem, CheckedPlant)
        relative_couplings = relative_to_largest(couplings)
        public_shapes = np.zeros((len(shapes), len(problem.is_kept)))
        public_shapes[:, problem.is_kept] = np.hstack(space.comm.allgather(shapes))
    else:
        relative_couplings = relative_to_antinode(couplings, assembly, shapes, noise_loads)
        public_shapes = History(assembly.space, "shape", shapes)

    result = Modes(
        frequencies=omegas / (2 * np.pi),
        damping_ratios=_damping_ratios(body, eigenpairs),
        shapes=public_shapes,
        actuators=couplings.actuators,
        sensors=couplings.sensors,
        noise=couplings.noise,
        noise_names=[channel.name for channel in compress(plant.channels.noise, is_nonzero)],
        remarks=list(coupling_remarks(omegas, relative_couplings)),
        error_estimate=eigenpairs.frequency_error(body),
    )
    if result.shortfall:
        warn(result.shortfall, NotConverged)
    return result, assembly


def _with_reproducible_signs(
    shapes: Array, space: Distribution, assembly: Assembly | None
) -> Array:
    """Give each mode the same sign on any number of ranks.

    The sign makes its sum against a fixed weight positive. That weight has no symmetry, so the sum
    does not vanish for an antisymmetric mode.
    """
    if assembly is None:
        first_unknown = space.comm.exscan(space.local_size) or 0
        positions = (np.arange(space.local_size) + first_unknown) / space.size
    else:
        x = assembly.space.restrict_to_unknowns(assembly.space.coordinates.T).T
        centroid = space.sum_over_ranks(x.sum(axis=0)) / space.size
        x = x - centroid
        positions = x @ _SIGN_DIRECTION / (global_max_abs(space.comm, x) or 1.0)
    weights = 1 / (_SIGN_POLE - positions)
    signs = np.where(space.sum_over_ranks(shapes @ weights) < 0, -1.0, 1.0)
    return shapes * signs[:, None]


def _damping_ratios(body: Body, eigenpairs: Eigenpairs) -> Array:
    """Return φᵀDφ/2ω for each mode, and NaN for a rigid-body mode."""
    eigenvalues = eigenpairs.eigenvalues
    modal_damping = body.rayleigh_mass + body.rayleigh_stiffness * eigenvalues
    if body.nonproportional_damping is not None:
        modal_damping += body.nonproportional_damping.squared_norms(eigenpairs.shapes)
    critical_damping = np.where(eigenvalues > 0, 2 * np.sqrt(eigenvalues), np.nan)
    return modal_damping / critical_damping
