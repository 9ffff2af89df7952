"""Discretisation of a finite-horizon problem in space and time."""

from dataclasses import replace

from slq_fenicsx.fem.assembly import Assembly
from slq_fenicsx.fem.data import DataAssembler
from slq_fenicsx.fem.white_noise import WhiteNoise
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.dynamics import Dynamics
from slq_fenicsx.system.q_wiener import QWienerProcess
from slq_fenicsx.system.system import System


class Discretisation(Assembly):
    """An `Assembly` with the time steps and the projected data of a finite horizon.

    Attributes:
        system: The fully discrete control problem, which is all that a solver sees.
    """

    def __init__(
        self,
        problem: CheckedProblem,
        petsc: PetscOptions,
        projection: str,
        tolerance: float,
        fields: bool = True,
    ) -> None:
        """Assemble the plant and project the data. This is collective.

        Args:
            problem: The checked problem.
            petsc: The user's options for the linear solvers.
            projection: How data are projected: "auto", "ritz" or "l2".
            tolerance: The relative tolerance of the solution, which limits the data's compression.
            fields: Whether the memory must also hold the fields of one path at all steps.
        """
        super().__init__(problem, petsc, fields)
        assembler = DataAssembler(problem, self.operators, projection, tolerance)
        plant = self.plant
        if isinstance(plant.control, ActuatorControl):
            control = replace(plant.control, densities=self._actuator_force_densities())
            plant = replace(plant, control=control)
        data = assembler.assemble(self.disturbance_loads.block)
        dynamics = Dynamics(plant.body, problem.tau)
        self.system = System(
            plant, dynamics, problem.beta, data, problem.gamma, problem.beta_velocity
        )
        if problem.covariance is not None:
            process = QWienerProcess(problem.covariance, WhiteNoise(self.operators))
            self.system = replace(self.system, q_wiener=process)
        self._data_error = assembler.error
        self.operators.release_mass_solvers()

    def _actuator_force_densities(self) -> Array:
        """Turn the actuators' loads into fields, which the output shows as the control."""
        space = self.space
        # Mass lumping needs ∫φ > 0 for every unknown, which only plain P1 elements guarantee.
        if space.degree == 1 and space.constraints is None and not space.absorber_count:
            return self.actuator_loads.block / self.device_loads.basis_integrals()
        return self.operators.l2_mass_solver(self.actuator_loads.block)

    @property
    def linear_solver_error(self) -> float:
        """An estimate of the relative error from inexact linear solves and compressed data."""
        return max(self._data_error, self.problem.steps * self.solvers.step_error)
