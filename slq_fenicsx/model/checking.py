"""Validation of a `Problem`, which gives the normal form that the rest of the package reads."""

from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag, TagFinder, as_tags
from slq_fenicsx.model.accelerations import check_accelerations_on_mesh
from slq_fenicsx.model.boundary import Boundary
from slq_fenicsx.model.covariance import check_covariance
from slq_fenicsx.model.device_channels import check_total_filter_order
from slq_fenicsx.model.devices import Actuator, Disturbance, Goal, Sensor
from slq_fenicsx.model.expressions.tree import SPATIAL_VARIABLES
from slq_fenicsx.model.fields.base import EvaluationPoints
from slq_fenicsx.model.fields.formula import Formula, is_zero
from slq_fenicsx.model.fields.wrapping import as_field
from slq_fenicsx.model.locator import DeviceLocator
from slq_fenicsx.model.medium import Medium
from slq_fenicsx.model.mounts import Attachment
from slq_fenicsx.model.noise import check_noise, warn_of_state_in_formula
from slq_fenicsx.model.places import LocatedDevice
from slq_fenicsx.model.regions import is_everywhere, is_keyword, select_cells
from slq_fenicsx.model.supports import Supports
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector, warn
from slq_fenicsx.runtime.parallel import Comm
from slq_fenicsx.signals.channels import Channel, Channels

if TYPE_CHECKING:
    from slq_fenicsx.model.problem import Problem

_CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
# The time step is squared, so the final time must stay well inside the range of float64.
_MIN_FINAL_TIME = 1e-100
_MAX_FINAL_TIME = 1e100


class CheckedProblem:
    """A validated `Problem`: numbers are floats, data are fields, and regions are mesh entities.

    Construction is collective, and raises one `InputError` that lists all invalid arguments.

    Attributes:
        mesh: The mesh.
        final_time: The final time T, or 0 if it was not given.
        steps: The number N of time steps, or 0 if it was not given.
        alpha: The control weight α, or 0 if it was not given.
        beta: The weight β of the final tracking error.
        beta_velocity: The weight β_V of the final velocity.
        energy: The weight e of the energy in the running cost.
        displacement: The initial displacement.
        velocity: The initial velocity.
        target: The reference R that the displacement is to track.
        source: The deterministic load f.
        sigma: The field σᵢ of each component of the additive noise.
        gamma: The coefficients γᵢ of the multiplicative noise, followed by a 0 per disturbance.
        covariance: The covariance of a Q-Wiener process, or None if there is none.
        medium: The material properties and the element degree.
        boundary: The exterior facets of the mesh.
        supports: The essential boundary conditions.
        absorbing_facets: The facets with an absorbing boundary condition, or None.
        has_control: Whether there is a control of any kind, and not only a simulation.
        control_cells: The owned cells of a distributed control. None stands for the entire mesh,
            and is also the value without a control.
        control_facets: The facets of a Neumann boundary control, or None.
        has_tracking_term: Whether the cost has a tracking term, an integral over the cost region.
        cost_cells: The owned cells of the cost region. None stands for the entire mesh, and is
            also the value without a tracking term.
        attachments: The lumped masses, springs, dashpots and tuned mass dampers.
        actuators: The control inputs.
        sensors: The measured outputs.
        disturbances: The noise inputs other than σ.
        goals: The performance outputs.
        channels: The names, filters, weights and limits of all inputs and outputs.
    """

    def __init__(self, problem: "Problem") -> None:
        self.mesh = _check_mesh(problem.mesh)
        tags = as_tags(self.mesh, problem.tags)

        errors = InputErrorCollector()
        self._read_horizon_and_weights(problem, errors)
        self._read_data(problem, tags, errors)
        self.boundary = Boundary(self.mesh, tags)
        has_bending = problem.structure is not None
        locator = DeviceLocator(self.mesh, tags, self.boundary, has_bending)
        # The supports come last, since fixed = "all" leaves out the facets that these two release.
        self._read_natural_boundary_conditions(problem, errors)
        self._read_devices(problem, locator, errors)
        with errors.collect():
            self._read_cost_region(problem.cost_region, tags)
        with errors.collect():
            self.supports = Supports(problem, tags, self.boundary, locator)
        # The interior penalty method for bending integrates over both sides of interior facets.
        if has_bending and not self.boundary.has_ghost_cells():
            errors.add(
                "mesh: on several ranks, a plate or beam needs ghost cells. Make the mesh with "
                "ghost_mode=dolfinx.mesh.GhostMode.shared_facet, or read it with slq.read_mesh"
            )
        errors.raise_if_any()

        self.gamma: Array = np.pad(self.gamma, (0, len(self.disturbances)))
        if self.sensors and self.steps:
            self._require_linear_gaussian()
        self._warn_of_missing_axes()
        self.channels = self._collect_channels()
        check_accelerations_on_mesh(self)
        if not self.has_tracking_term and (self.energy or self.beta or not is_zero(self.target)):
            warn('cost.energy, cost.beta, cost.target: have no effect while cost.region is "none"')
        if not self.has_tracking_term and self.beta_velocity:
            warn('cost.beta_velocity: has no effect while cost.region is "none"')

    @property
    def comm(self) -> Comm:
        """The communicator of the mesh."""
        return self.mesh.comm

    @property
    def tau(self) -> float:
        """The time step τ = T/N."""
        return self.final_time / self.steps

    @property
    def times(self) -> Array:
        """The times t₀ = 0, …, t_N = T, shape (N + 1,)."""
        return self.final_time * np.arange(self.steps + 1, dtype=np.float64) / self.steps

    @property
    def has_random_sigma(self) -> bool:
        """Whether any σᵢ depends on the Wiener process."""
        return any(component.is_random for component in self.sigma)

    @property
    def absorber_indices(self) -> list[int]:
        """The indices of the tuned mass dampers among the attachments."""
        return [
            index
            for index, device in enumerate(self.attachments)
            if device.lumped_parameters.is_absorber
        ]

    @property
    def devices_with_patch(self) -> list[LocatedDevice]:
        """The actuators and sensors that have a piezoelectric patch."""
        return [device for device in (*self.actuators, *self.sensors) if device.patch is not None]

    def require_arguments(self, *, horizon: bool, alpha: bool) -> None:
        """Raise an `InputError` if optional arguments that the caller needs were not given.

        Args:
            horizon: Whether the final time and the number of steps are needed.
            alpha: Whether the control weight is needed, if there is a control.
        """
        errors = InputErrorCollector()
        if horizon and not self.final_time:
            errors.add("time.final: is required")
        if horizon and not self.steps:
            errors.add("time.steps: is required")
        if alpha and self.has_control and not self.alpha:
            message = "cost.alpha: is required"
            if self._controls_tag_called_none:
                message += (
                    ', since control.region = "none" selects the cell tag of that name. To '
                    "simulate without control, rename the tag"
                )
            errors.add(message)
        errors.raise_if_any()

    def require_control(self, what: str) -> None:
        """Raise an `InputError` if there is no control. `what` names the operation in need."""
        if not self.has_control:
            raise InputError(f'control.region: is "none", but {what} needs a control')

    def reject_covariance(self, what: str) -> None:
        """Raise an `InputError` if there is a Q-Wiener process, which `what` cannot take."""
        if self.covariance is not None:
            raise InputError(
                f"noise.covariance: {what} takes no Q-Wiener process; give the noise by "
                "noise.sigma or disturbances"
            )

    def reject_table_of_increments(self, key: str) -> None:
        """Raise an `InputError` under `key` if a table of increments would not define a path."""
        if self.covariance is not None:
            raise InputError(
                f"{key}: a table cannot hold the increments of noise.covariance, which has one for "
                "every mode; choose the path by its seed"
            )

    def reject_filters_goals_and_base(self, what: str, remedy: str) -> None:
        """Raise an `InputError` if the problem has filters, goals or a base excitation.

        Args:
            what: The operation that does not support them, for the message.
            remedy: The advice with which the message ends.
        """
        keys = []
        if self.goals:
            keys.append("goals")
        device_lists = {
            "actuators": self.actuators,
            "sensors": self.sensors,
            "disturbances": self.disturbances,
        }
        for list_key, devices in device_lists.items():
            for index, device in enumerate(devices):
                if device.channel.is_base_excitation:
                    keys.append(f'{list_key}[{index}].kind = "base"')
                if not device.channel.filter.is_one:
                    argument = "spectrum" if device.channel.psd_fit else "filter"
                    keys.append(f"{list_key}[{index}].{argument}")
                elif device.channel.is_acceleration:
                    keys.append(f'{list_key}[{index}].quantity = "acceleration"')
        if keys:
            raise InputError(
                f"{', '.join(keys)}: {what} takes no filters, goals or moving base, and no "
                f"accelerations; {remedy}"
            )

    def _read_horizon_and_weights(self, problem: "Problem", errors: InputErrorCollector) -> None:
        self.final_time = 0.0
        self.steps = 0
        self.alpha = 0.0
        with errors.collect():
            if problem.final_time is not None:
                self.final_time = _check_final_time(problem.final_time)
        with errors.collect():
            if problem.steps is not None:
                self.steps = checks.integer("time.steps", problem.steps, 1, limits.STEPS)
        with errors.collect():
            if problem.alpha is not None:
                self.alpha = checks.positive("cost.alpha", problem.alpha)
        with errors.collect():
            self.beta = checks.non_negative("cost.beta", problem.beta)
        with errors.collect():
            self.beta_velocity = checks.non_negative("cost.beta_velocity", problem.beta_velocity)

    def _read_data(self, problem: "Problem", tags: list[Tag], errors: InputErrorCollector) -> None:
        """Read the data of the equation and of the cost inside the domain."""
        mesh = self.mesh
        with errors.collect():
            self.displacement = as_field("initial.displacement", problem.displacement, mesh)
        with errors.collect():
            self.velocity = as_field("initial.velocity", problem.velocity, mesh)
        with errors.collect():
            self.target = as_field("cost.target", problem.target, mesh, timed=True)
        with errors.collect():
            self.sigma, self.gamma = check_noise(
                problem.sigma, problem.gamma, problem.noise_count, mesh
            )
        with errors.collect():
            self.covariance = check_covariance(problem.covariance, mesh.comm)
        with errors.collect():
            self._read_control_region(problem.control_region, tags)
        with errors.collect():
            self.source = as_field("forcing.source", problem.source, mesh, timed=True)
            warn_of_state_in_formula("forcing.source", problem.source)
        with errors.collect():
            self.energy = checks.non_negative("cost.energy", problem.energy)
        with errors.collect():
            self.medium = Medium(problem, tags)

    def _read_natural_boundary_conditions(
        self, problem: "Problem", errors: InputErrorCollector
    ) -> None:
        boundary = self.boundary
        with errors.collect():
            self.absorbing_facets = boundary.release("boundary.absorbing", problem.absorbing)
        with errors.collect():
            self.control_facets = boundary.release("control.boundary", problem.control_boundary)
            if self.control_facets is not None and not is_everywhere(problem.control_region):
                errors.add("control.boundary: replaces control.region; give one or the other")

    def _read_devices(
        self, problem: "Problem", locator: DeviceLocator, errors: InputErrorCollector
    ) -> None:
        with errors.collect():
            self.attachments = locator.locate_all(Attachment, problem.attachments)
        with errors.collect():
            self.actuators = locator.locate_all(Actuator, problem.actuators)
            has_boundary_control = problem.control_boundary is not None
            has_control_region = not is_everywhere(problem.control_region)
            if self.actuators and (has_boundary_control or has_control_region):
                errors.add(
                    "actuators: replace control.region and control.boundary; give only one of them"
                )
        with errors.collect():
            self.sensors = locator.locate_all(Sensor, problem.sensors)
        with errors.collect():
            self.disturbances = locator.locate_all(Disturbance, problem.disturbances)
        # The cost region is read next, even if the goals are invalid.
        self.goals: list[LocatedDevice] = []
        with errors.collect():
            self.goals = locator.locate_all(Goal, problem.goals)

    def _is_nowhere(self, region: object, tags: list[Tag]) -> bool:
        """Tell whether a region is the keyword "none". A cell tag of that name takes precedence."""
        cell_tags = TagFinder(tags, self.mesh.topology.dim)
        return is_keyword(region, "none") and not cell_tags.has_tag("none")

    def _read_control_region(self, region: object, tags: list[Tag]) -> None:
        self.has_control = not self._is_nowhere(region, tags)
        self._controls_tag_called_none = self.has_control and is_keyword(region, "none")
        self.control_cells = None
        if self.has_control:
            self.control_cells = select_cells("control.region", region, self.mesh, tags)

    def _read_cost_region(self, region: object, tags: list[Tag]) -> None:
        if region is None:
            # Performance outputs with a weight replace the default tracking term.
            self.has_tracking_term = not any(goal.channel.weight for goal in self.goals)
        else:
            self.has_tracking_term = not self._is_nowhere(region, tags)
        self.cost_cells = None
        if self.has_tracking_term:
            self.cost_cells = select_cells("cost.region", region, self.mesh, tags)

    def _collect_channels(self) -> Channels:
        noise = [Channel(f"sigma {number}") for number in range(1, len(self.sigma) + 1)]
        noise.extend(device.channel for device in self.disturbances)
        channels = Channels(
            actuators=[device.channel for device in self.actuators],
            noise=noise,
            sensors=[device.channel for device in self.sensors],
            goals=[device.channel for device in self.goals],
            base_acceleration=self._base_acceleration(),
        )
        check_total_filter_order(channels)
        return channels

    def _base_acceleration(self) -> Array:
        """Return the acceleration of the supports per unit of each noise signal.

        The shape is (sensors + goals, noise components). All rows are equal, since a base
        excitation moves the entire mesh alike.
        """
        origin = EvaluationPoints(np.zeros((3, 1)))
        accelerations = [0.0] * len(self.sigma)
        for disturbance in self.disturbances:
            if disturbance.channel.is_base_excitation:
                # Its shape is a constant, so any point will do.
                accelerations.append(disturbance.shape.values(origin).item())
            else:
                accelerations.append(0.0)
        output_count = len(self.sensors) + len(self.goals)
        return np.outer(np.ones(output_count), accelerations)

    def _require_linear_gaussian(self) -> None:
        """Check that output feedback over a finite horizon is an LQG problem."""
        errors = InputErrorCollector()
        reason = "or no linear controller would be optimal"
        if not self.actuators:
            errors.add("sensors: need actuators, to which their readings go")
        if self.gamma.any():
            errors.add(f"sensors: need noise.gamma = 0, {reason}")
        if self.has_random_sigma:
            errors.add(f"sensors: need a noise.sigma that is not random (without W), {reason}")
        with errors.collect():
            self.reject_covariance("a problem with sensors")
        errors.raise_if_any()

    def _warn_of_missing_axes(self) -> None:
        """Warn of formulas that use a coordinate which the mesh lacks, such as z in 2D."""
        missing_axes = SPATIAL_VARIABLES - set("xyz"[: self.mesh.geometry.dim])
        fields = [self.displacement, self.velocity, self.target, self.source, *self.sigma]
        fields.extend(self.medium.fields)
        fields.extend(device.shape for device in (*self.actuators, *self.disturbances))
        uses: set[tuple[str, str]] = set()
        for field in fields:
            if isinstance(field, Formula):
                uses.update((field.key, axis) for axis in field.variables & missing_axes)
        for key, axis in sorted(uses):
            warn(f"{key}: uses {axis}, which is 0 everywhere on this mesh")


def _check_mesh(mesh: Any) -> Mesh:
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh: must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    if mesh.topology.cell_name() not in _CELL_TYPES:
        raise InputError(f"mesh: the cells must be one of {', '.join(_CELL_TYPES)}")
    if mesh.geometry.x.dtype != np.float64:
        raise InputError("mesh: the coordinates must be float64")
    return mesh


def _check_final_time(given: object) -> float:
    final_time = checks.positive("time.final", given)
    if not _MIN_FINAL_TIME < final_time < _MAX_FINAL_TIME:
        raise InputError("time.final: its square is beyond floating point; change the unit")
    return final_time
