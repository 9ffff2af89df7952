"""What `design` returns: a controller with its verdict."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from slq_fenicsx.commands.records import History
from slq_fenicsx.controllers.stationary import StationaryController
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, SolverError
from slq_fenicsx.runtime.machine import fair_threads
from slq_fenicsx.runtime.parallel import Comm, on_root
from slq_fenicsx.signals.linear import Linear
from slq_fenicsx.synthesis.attempts import Designed
from slq_fenicsx.synthesis.demands import Demands
from slq_fenicsx.synthesis.ladder import ACCURACY, Ladder
from slq_fenicsx.synthesis.loop import Loop
from slq_fenicsx.synthesis.modal import ModalRig
from slq_fenicsx.synthesis.spectra import Spectra
from slq_fenicsx.synthesis.statespace import StateSpace

_SHIFTS = 21


class Design:
    """Costs are for each unit of time. Those of an unstable loop are infinite.

    Under MPI, every rank must make the same method calls.

    Attributes:
        controller: The one that was tuned, or judged.
        stable: Whether the loop is stable throughout the uncertainty, as far as can be told.
        cost: On the plant as given.
        uncontrolled_cost: With no control.
        optimal_cost: The least of any controller with this sampling, delay and limits.
        worst_cost: The largest within the uncertainty.
        peak: The largest ‖S‖ within the uncertainty.
        actuator_rms: On the plant as given.
        order: The controller's number of states.
        cost_by_order: Of the controllers on the way, by their order.
        checked_up_to: The frequency up to which the loop was checked on the plant's own modes.
        error_estimate: Of the costs, relative to them.
    """

    def __init__(
        self,
        controller: StationaryController,
        designed: Designed,
        ladder: Ladder,
        demands: Demands,
        comm: Comm,
        space: FreeSpace | None,
    ) -> None:
        self.controller, (stages, verdict) = controller, designed
        self._verdict, self._demands, self._comm, self._space = verdict, demands, comm, space
        self._linear, self._rung = stages[-1], ladder[verdict.level]
        self._coarse = ladder[verdict.level - (not self._rung.exact)].model
        level, error = ladder.settled()
        self.uncontrolled_cost, (self.optimal_cost, _) = ladder.costs(level)
        self.stable = verdict.certain and not verdict.unstable
        self.cost, self.worst_cost, self.peak = verdict.cost, verdict.worst_cost, verdict.peak
        self.actuator_rms: list[float] = verdict.efforts.tolist()
        self.order = len(controller.A)
        on_the_way = self._led(
            lambda: {len(k.A): self._cost(self._coarse, k) for k in stages[1:-1]}
        )
        self.cost_by_order = {0: self.uncontrolled_cost} | on_the_way | {self.order: self.cost}
        self.checked_up_to = verdict.checked_rate / (2 * np.pi)
        self.error_estimate = max(error, verdict.error, 2 * self._rung.rounding)

    @property
    def converged(self) -> bool:
        """Whether the costs are right to 0.1%."""
        return self.error_estimate <= ACCURACY

    @property
    def shortfall(self) -> str | None:
        """Why the controller is not known to be stable, or its costs to be right."""
        if not self._verdict.certain:
            return (
                "the loop cannot be shown to be stable: its gain is still high above the frequency "
                f"{self.checked_up_to:.4g}, where the basis has not found the plant's modes"
            )
        if unstable := self._verdict.unstable:
            where = (
                f"with the frequencies times {unstable[0]:.4g}"
                if unstable[0] != 1
                else "on this plant"
            )
            return f"the loop is unstable {where}"
        if self.converged:
            return None
        cause = (
            "rounding in the stiffness matrix is too large; use a coarser mesh"
            if 2 * self._rung.rounding > ACCURACY
            else "they depend on more modes than a basis may hold. Add medium.viscosity, or give "
            "point devices and disturbances a size"
        )
        return f"the costs may be off by {min(self.error_estimate, 1.0):.1%}: {cause}"

    def spectra(self, probes: ArrayLike = ()) -> Spectra:
        """With and without control, of the whole cost and at some points."""
        rows = np.zeros((0, len(self._rung.modes)))
        if np.size(probes):
            points = Probes(self._mesh_space("probes"), probes)
            checks.whole("output.probes (length)", len(points), 0, limits.DESIGN_PROBES)
            rows = self._rung.modes.viewed(points).members().T
        highest = max(1.5 * self._verdict.checked_rate, 10 * self._rung.model.rates[0])
        self._require_stable()
        return self._led(lambda: Spectra.of(self._loop, rows, highest))

    def rms(self, controlled: bool = True) -> fem.Function:
        """The root mean square of the displacement, at the moments of any samples."""
        space, rates = self._mesh_space("rms"), self._rung.model.rates
        if controlled:
            self._require_stable()

        def covariance() -> Array:
            loop = (
                self._loop
                if controlled
                else Loop(self._loop.process, Linear.nothing(*self._linear.D.shape))
            )
            assert loop.steady is not None
            return loop.steady.covariance[: len(rates), : len(rates)]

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

    def _cost(self, model: ModalRig, controller: Linear, factor: float = 1.0) -> float:
        steady = Loop(StateSpace(model, self._demands.timing, factor), controller).steady
        return np.inf if steady is None else steady.cost

    def _led[T](self, work: Callable[[], T]) -> T:
        with fair_threads(self._comm):
            return on_root(self._comm, work)

    def _require_stable(self) -> None:
        if np.isinf(self.cost):
            raise SolverError("the loop is unstable on this plant, and so has no steady state")

    def _mesh_space(self, key: str) -> FreeSpace:
        if self._space is None:
            raise InputError(f"{key}: needs a mesh, which a Plant of matrices does not have")
        return self._space
