"""What `design` returns: a controller with its verdict."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from slq_fenicsx.api.records import History
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, SolverError
from slq_fenicsx.runtime.machine import fair_threads
from slq_fenicsx.runtime.parallel import Comm, on_root
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.synthesis.analysis.closed_loop import Loop
from slq_fenicsx.synthesis.analysis.robustness import CROWDED
from slq_fenicsx.synthesis.analysis.spectra import Spectra
from slq_fenicsx.synthesis.driver import Designed
from slq_fenicsx.synthesis.reduction.hierarchy import ACCURACY, ModelHierarchy
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.reduction.statespace import StateSpace
from slq_fenicsx.synthesis.specification import Specification

_SHIFTS = 21
_MORE_MODES = (
    "they depend on more modes than a basis may hold. Add medium.viscosity, or give point devices "
    "and disturbances a size"
)


class Design:
    """Costs are for each unit of time. Those of an unstable loop are infinite.

    Under MPI, every rank must make the same method calls.

    Attributes:
        controller: The one that was tuned, or judged.
        stable: Whether the loop was found stable throughout the uncertainty.
        stability: "stable", "unstable", "marginal" for a pole on the axis, or "unknown".
        cost: On the plant as given.
        uncontrolled_cost: With no control.
        optimal_cost: The least of any controller with this sampling, delay and limits. It is
            None where it cannot be computed.
        worst_cost: The largest within the uncertainty.
        peak: The largest ‖S‖ within the uncertainty.
        actuator_rms, goal_rms, uncontrolled_goal_rms: On the plant as given.
        clipped_share: Of the samples, in which a Gaussian control would pass its saturation.
        order: The controller's number of states.
        cost_by_order: Of the controllers on the way, by their order.
        checked_up_to: The frequency up to which the loop was checked on the plant's own modes.
        error_estimate: Of the costs, relative to them.
    """

    def __init__(
        self,
        controller: StationaryController,
        designed: Designed,
        hierarchy: ModelHierarchy,
        specification: Specification,
        comm: Comm,
        space: FreeSpace | None,
    ) -> None:
        self.controller = controller
        (stages, verdict) = designed
        self._verdict = verdict
        self._demands = specification
        self._comm = comm
        self._space = space
        self._linear = stages[-1]
        self._rung = hierarchy[verdict.level]
        self._coarse = hierarchy.pair(verdict.level)[1]
        self.optimal_cost, uncontrolled, error = hierarchy.optimum()
        self.uncontrolled_cost, *self.uncontrolled_goal_rms = map(float, uncontrolled)
        self.stability, self.stable = verdict.stability, verdict.stability == "stable"
        self.cost = float(verdict.figures[0])
        self.worst_cost = float(verdict.worst[0])
        efforts, goals = np.split(verdict.figures[1:], [len(controller.C)])
        self.actuator_rms: list[float] = efforts.tolist()
        self.goal_rms: list[float] = goals.tolist()
        self.clipped_share = [
            math.erfc(size / rms / math.sqrt(2)) if rms and size < np.inf else 0.0
            for size, rms in zip(controller.saturation, self.actuator_rms, strict=True)
        ]
        self.peak = verdict.peak
        self.order = len(controller.A)
        on_the_way = self._led(
            lambda: {len(k.A): self._cost(self._coarse, k) for k in stages[1:-1]}
        )
        self.cost_by_order = {0: self.uncontrolled_cost} | on_the_way | {self.order: self.cost}
        self.checked_up_to = verdict.checked_rate / (2 * np.pi)
        self._errors = {
            _MORE_MODES: max(error, verdict.error),
            "rounding in the stiffness matrix is too large; use a coarser mesh": 2
            * self._rung.rounding,
            "rounding spoils the equations of so sharp a loop": verdict.rounding,
            CROWDED: 0.0 if verdict.worst_is_whole else np.inf,
        }
        self.error_estimate = max(self._errors.values())

    @property
    def converged(self) -> bool:
        """Whether the costs are right to 0.1%."""
        return self.error_estimate <= ACCURACY

    @property
    def shortfall(self) -> str | None:
        """Why the controller is not known to be stable, or its costs to be right."""
        if self._verdict.fault or self.converged:
            return self._verdict.fault
        cause = max(reversed(self._errors), key=self._errors.__getitem__)
        return f"the costs may be off by {min(self.error_estimate, 1.0):.1%}: {cause}"

    def spectra(self, probes: ArrayLike = ()) -> Spectra:
        """With and without control, of the whole cost, of the goals, and at some points."""
        rows = np.zeros((0, len(self._rung.modes)))
        if np.size(probes):
            points = Probes(self._mesh_space("probes"), probes)
            checks.integer("output.probes (length)", len(points), 0, limits.DESIGN_PROBES)
            rows = self._rung.modes.viewed(points).members().T
        highest = max(1.5 * self._verdict.checked_rate, 10 * self._rung.model.rates[0])
        self._require_stable()
        return self._led(lambda: Spectra.of(self._loop, rows, highest))

    def rms(self, controlled: bool = True) -> fem.Function:
        """The root mean square of the displacement, at the moments of any samples."""
        space = self._mesh_space("rms")
        rates = self._rung.model.rates
        if controlled:
            self._require_stable()

        def covariance() -> Array:
            loop = (
                self._loop
                if controlled
                else Loop(self._loop.process, LTISystem.static(0 * self._linear.D))
            )
            assert loop.covariance is not None
            return loop.covariance[: len(rates), : len(rates)]

        # The modes of unit stiffness have coordinates of like size.
        modes = replace(self._rung.modes, rotation=self._rung.modes.rotation / rates[:, None])
        sizes = np.sqrt(modes.variance(self._led(covariance)))
        return History(space, "rms" if controlled else "uncontrolled_rms", sizes[None])[0]

    def cost_by_shift(self) -> dict[float, float]:
        """The cost with all frequencies off by a share, to twice the uncertainty or 5%."""
        widest = min(max(2 * self._demands.uncertainty, 0.05), 0.8)
        shifts = np.linspace(-widest, widest, _SHIFTS).round(12).tolist()
        return self._led(lambda: {s: self._cost(self._coarse, self._linear, 1 + s) for s in shifts})

    @cached_property
    def _loop(self) -> Loop:
        return Loop(StateSpace(self._rung.model, self._demands.timing), self._linear)

    def _cost(self, model: ReducedPlant, controller: LTISystem, factor: float = 1.0) -> float:
        loop = Loop(StateSpace(model, self._demands.timing, factor), controller)
        return (
            float(loop.figures(goals=False)[0]) if np.isfinite(self.cost) or loop.stable else np.inf
        )

    def _led[T](self, work: Callable[[], T]) -> T:
        with fair_threads(self._comm):
            return on_root(self._comm, work)

    def _require_stable(self) -> None:
        if np.isinf(self.cost):
            raise SolverError(f"there is no steady state: {self.shortfall}")

    def _mesh_space(self, key: str) -> FreeSpace:
        if self._space is None:
            raise InputError(f"{key}: needs a mesh, which a Plant of matrices does not have")
        return self._space
