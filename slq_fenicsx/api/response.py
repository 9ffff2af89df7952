"""`slq.response`: the stationary response to the noise without control, or random vibration."""

import math
from collections.abc import Callable
from functools import cached_property

from dolfinx import fem
from numpy.typing import ArrayLike

from slq_fenicsx.api.context import solver_context
from slq_fenicsx.api.reduced_model import STIFFNESS_ROUND_OFF, TOO_MANY_MODES, ModelOnMesh
from slq_fenicsx.api.stationary_plant import (
    CheckedModel,
    StationaryPlant,
    require_stationary_response_problem,
)
from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.model.plant import Plant
from slq_fenicsx.model.problem import Problem, check_problem_or_plant
from slq_fenicsx.runtime.errors import NotConverged, warn
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.solvers.settings import Progress, Settings
from slq_fenicsx.synthesis.analysis.open_loop import (
    OpenLoopAnalysis,
    analyse_open_loop,
    open_loop_covariance,
)
from slq_fenicsx.synthesis.analysis.spectra import Spectra, open_loop_spectra
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Timing


class Response:
    """The stationary response of a structure to its noise, without control.

    Attributes:
        cost: The cost per unit of time.
        goal_rms: The root mean square (RMS) of each goal, or performance output.
        checked_up_to: The frequency in Hz up to which the basis holds the plant's own modes.
        error_estimate: The largest estimated relative error of the cost and of a goal's RMS. It
            leaves out the error of the mesh, and that of a filter which was fitted to a table.

    Note:
        The methods are collective: under MPI, every rank must make the same calls.
    """

    def __init__(self, analysis: OpenLoopAnalysis, comm: Comm, space: FreeSpace | None) -> None:
        self._checked_omega = analysis.accuracy.checked_omega
        self._on_mesh = ModelOnMesh(analysis.model, comm, space)
        self._errors_by_cause = {
            STIFFNESS_ROUND_OFF: 2 * analysis.model.round_off,
            TOO_MANY_MODES: analysis.accuracy.truncation_error,
        }
        self.cost = analysis.response.cost
        self.goal_rms: list[float] = analysis.response.goal_rms.tolist()
        self.checked_up_to = self._checked_omega / (2 * math.pi)
        self.error_estimate = max(self._errors_by_cause.values())

    def __repr__(self) -> str:
        goal_rms = ", ".join(f"{rms:.4g}" for rms in self.goal_rms)
        convergence = "" if self.converged else ", not converged"
        return f"<Response: cost {self.cost:.6g}, goal RMS [{goal_rms}]{convergence}>"

    @property
    def converged(self) -> bool:
        """Whether the cost and the RMS of every goal are right to 0.1%."""
        return self.error_estimate <= ACCURACY

    @property
    def shortfall(self) -> str | None:
        """Why the cost or the RMS of a goal is not known to be right, or None if all are."""
        if self.converged:
            return None
        cause = max(self._errors_by_cause, key=self._errors_by_cause.__getitem__)
        error = min(self.error_estimate, 1.0)
        return f"the cost and the goals' RMS may be off by {error:.1%}: {cause}"

    def spectra(self, probes: ArrayLike = ()) -> Spectra:
        """Compute the one-sided power spectral densities (PSD).

        Args:
            probes: Points at which the displacement's PSD is wanted, shape (probes, gdim).

        Returns:
            The PSDs of the cost, shape (frequencies,), of the goals, shape (frequencies, goals),
            and of the probes, shape (frequencies, probes). Each equals its `uncontrolled_` twin.
            The sensitivity is 1, and the frequency responses have no rows or columns.

        Raises:
            InputError: A probe is outside the mesh, or there are probes but no mesh.
        """
        modes_at_probes = self._on_mesh.modes_at(probes)
        return self._on_mesh.compute_on_root(
            lambda: open_loop_spectra(self._system, modes_at_probes, self._checked_omega)
        )

    def rms(self) -> fem.Function:
        """Compute the root mean square of the displacement.

        Returns:
            The RMS at each node. If the base moves, the displacement is relative to it.

        Raises:
            InputError: The response is that of a `Plant`, which has no mesh.
        """
        return self._on_mesh.rms_field("rms", lambda: open_loop_covariance(self._system))

    @cached_property
    def _system(self) -> StateSpace:
        return StateSpace(self._on_mesh.model.plant, Timing())


def response(
    problem: Problem | Plant, *, callback: Callable[[Progress], object] | None = None
) -> Response:
    """Compute the stationary response to the noise without control: a random vibration analysis.

    It needs no actuator, sensor or α. Those that the problem has are idle, and their patches keep
    their mass and stiffness.

    Args:
        problem: A `Problem` with steady additive noise, or a `Plant` of matrices.
        callback: A function that is called with a `Progress` during long work.

    Returns:
        The cost and the RMS of the goals, with methods for the spectra and the RMS field.

    Raises:
        InputError: The input is bad, or the plant has no stationary state, since a mode is undamped
            or rigid.

    Note:
        Collective over the problem's communicator. If the result has a `shortfall`, it warns with
        `NotConverged`.

    Example:
        Under white noise of unit intensity, an oscillator has the variance 1/(2 d k):

        >>> plant = slq.Plant(
        ...     mass=[[1.0]],
        ...     stiffness=[[5.0]],
        ...     damping=[[0.4]],
        ...     noise=[slq.Disturbance(vector=[1.0])],
        ...     goals=[slq.Goal(vector=[1.0])],
        ... )
        >>> print(f"{slq.response(plant).goal_rms[0]:.3f}")
        0.500
    """
    checked = check_problem_or_plant(problem)
    with solver_context(Settings(checked.comm, callback=callback)) as settings:
        result, _ = run_response(checked, settings)
    return result


def run_response(problem: CheckedModel, settings: Settings) -> tuple[Response, Assembly | None]:
    """Do the work of `response` on checked input. Also return the assembly, if there is a mesh."""
    require_stationary_response_problem(problem)
    plant, assembly = StationaryPlant.for_response(problem, settings)
    analysis = analyse_open_loop(plant, settings)
    result = Response(analysis, settings.comm, None if assembly is None else assembly.space)

    if result.shortfall:
        warn(result.shortfall, NotConverged)
    floors = analysis.accuracy.round_off_rms
    for goal, rms, floor in zip(plant.channels.goals, result.goal_rms, floors, strict=True):
        if rms < floor:
            warn(
                f"the RMS of {goal.name!r} is under {floor:.1e}, where round-off cannot tell it "
                "from zero: it may sit on a nodal line of all modes that the noise excites"
            )
    return result, assembly
