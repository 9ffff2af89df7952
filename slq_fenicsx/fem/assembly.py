"""Assembly of a problem's time-invariant part: the plant, its cost, its actuators and sensors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.fem.coefficients import constant_value
from slq_fenicsx.fem.data import DataAssembler
from slq_fenicsx.fem.devices import Load
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.linalg.matrix import ReplicatedMatrix
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.formula import is_zero
from slq_fenicsx.model.places import LocatedDevice, OnAbsorber
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.runtime.memory import MemoryDemand, total_available_memory
from slq_fenicsx.system.control import ActuatorControl, Control, DistributedControl, NoControl
from slq_fenicsx.system.cost import VELOCITY, MassStiffnessCombination, Penalty
from slq_fenicsx.system.plant import SecondOrderPlant
from slq_fenicsx.system.sensors import Sensors

# The tolerance only governs the compression of data in time, so for one instant any value will do.
_STEADY_NOISE_TOLERANCE = 1e-6
# Without a control, α multiplies only zeros. The solvers divide by it, so it must be positive.
_ALPHA_WITHOUT_CONTROL = 1.0


class LoadBlock(NamedTuple):
    """The loads of several devices, each with a shape function s.

    Attributes:
        block: One load in each row, shape (devices, owned unknowns).
        shape_integrals: ∫ s for each device, or s at a point.
        shape_l1_norms: An approximation of ∫|s| for each device.
    """

    block: Array
    shape_integrals: Array
    shape_l1_norms: Array


class Assembly:
    """A problem discretised in space, with all that is needed to map results back to the mesh.

    Construction is collective.

    Attributes:
        problem: The checked problem.
        setup_bytes: The estimated bytes on all ranks, without the work arrays of a solution method.
        operators: The matrices.
        space: The unknowns.
        solvers: The factory of linear solvers for matrices on that space.
        device_loads: The assembler of the devices' loads.
        actuator_loads: The loads of the actuators, which are the columns of B.
        disturbance_loads: The loads of the disturbances, which are columns of F.
        plant: MẌ + DẊ + KX = Bu with its cost and sensors, but without noise.
    """

    def __init__(self, problem: CheckedProblem, petsc: PetscOptions, fields: bool = False) -> None:
        """Assemble the plant. With `fields`, the memory must also hold one path at all steps."""
        self.problem = problem
        self.setup_bytes = _checked_memory_estimate(problem, fields)

        self.operators = Operators(problem, petsc)
        self.space = self.operators.space
        self.solvers = self.operators.solvers
        self.device_loads = self.operators.device_loads
        self.actuator_loads = self._load_block(problem.actuators)
        self.disturbance_loads = self._load_block(problem.disturbances)
        self.plant = SecondOrderPlant(
            body=self.operators.body,
            control=self._control(),
            penalties=self._state_cost(),
            alpha=problem.alpha if problem.has_control else _ALPHA_WITHOUT_CONTROL,
            sensors=self._outputs(problem.sensors),
            goals=self._outputs(problem.goals),
            channels=problem.channels,
            l2_norm=self._l2_norm(),
        )

    def plant_with_steady_noise(self, projection: str) -> SecondOrderPlant:
        """Return the plant with its noise matrix F, for an infinite horizon.

        F has a load for each component of σ as it is at time 0, and then for each disturbance.
        `projection` is the case key `solver.projection`.
        """
        problem = self.problem
        if all(is_zero(component) for component in problem.sigma):
            sigma_loads = self.space.zeros(len(problem.sigma))
        else:
            assembler = DataAssembler(problem, self.operators, projection, _STEADY_NOISE_TOLERANCE)
            sigma_loads = self.operators.mass(assembler.sigma_at_start())
        noise_loads = np.concatenate([sigma_loads, self.disturbance_loads.block])
        return replace(self.plant, noise=noise_loads)

    def _load_block(self, devices: list[LocatedDevice]) -> LoadBlock:
        """Assemble the loads of some devices, and report the errors of all of them together."""
        errors = InputErrorCollector()
        loads = []
        for device in devices:
            with errors.collect():
                loads.append(self._load(device))
        errors.raise_if_any()
        return LoadBlock(
            block=np.reshape([load.vector for load in loads], (len(loads), self.space.local_size)),
            shape_integrals=np.array([load.shape_integral for load in loads]),
            shape_l1_norms=np.array([load.shape_l1_norm for load in loads]),
        )

    def _load(self, device: LocatedDevice) -> Load:
        if device.place is None:
            return self._base_excitation_load(device)
        if isinstance(device.place, OnAbsorber):
            return self._absorber_load(device, device.place.attachment_index)
        # An accelerometer on a support is useful if the base moves, since it then reads that.
        base_moves = any(noise.is_base_excitation for noise in self.problem.channels.noise)
        reads_base = device.channel.is_acceleration and base_moves
        return self.device_loads.assemble(device, allow_on_support=reads_base)

    def _base_excitation_load(self, device: LocatedDevice) -> Load:
        """Return the inertial force −ρa that an acceleration a of all supports causes."""
        acceleration = _nonzero_magnitude(device)
        inertia = self.operators.attachments.add_inertial_load(self.device_loads.inertial_load())
        return Load(
            vector=-acceleration * inertia.vector,
            shape_integral=-acceleration * inertia.shape_integral,
            shape_l1_norm=abs(acceleration) * inertia.shape_l1_norm,
        )

    def _absorber_load(self, device: LocatedDevice, attachment: int) -> Load:
        """Return the load of a device on an absorber's mass, or between that and the structure."""
        magnitude = _nonzero_magnitude(device)
        attachments = self.operators.attachments
        if device.channel.is_acceleration:
            rows = attachments.mass_rows
        else:
            rows = attachments.extension_rows
        # A positive control pushes the structure forwards, and so the absorber's mass backwards.
        sign = -1 if device in self.problem.actuators else 1
        vector = sign * magnitude * rows[attachment]
        return Load(vector, shape_integral=magnitude, shape_l1_norm=abs(magnitude))

    def _l2_norm(self) -> Penalty:
        """Build ‖X‖² in L² over the whole mesh, whose matrix can be a multiple of M."""
        density = self.operators.uniform_density
        multiple_of_mass = None if density is None else MassStiffnessCombination(mass=1 / density)
        return Penalty(self.operators.l2_mass, combination=multiple_of_mass)

    def _state_cost(self) -> tuple[Penalty, ...]:
        """Build ‖X − target‖² plus `energy` times twice the energy, both over the cost's region."""
        if not self.problem.has_tracking_term:
            # A `StageCost` needs at least one term, so a cost without any gets one of weight zero.
            zero = MassStiffnessCombination()
            return (Penalty(self.operators.l2_mass, weight=0.0, combination=zero),)
        if self.problem.cost_cells is None:
            return self._state_cost_on_mesh()
        return self._state_cost_on_region(self.problem.cost_cells)

    def _state_cost_on_mesh(self) -> tuple[Penalty, ...]:
        """Build the cost of the whole mesh, whose matrices can be multiples of M and K."""
        operators = self.operators
        tracking = replace(self._l2_norm(), is_tracking=True)

        energy_weight = self.problem.energy
        if not energy_weight:
            return (tracking,)
        kinetic = Penalty(
            operators.mass, energy_weight, VELOCITY, combination=MassStiffnessCombination(mass=1)
        )
        strain = Penalty(
            operators.stiffness, energy_weight, combination=MassStiffnessCombination(stiffness=1)
        )
        return tracking, kinetic, strain

    def _state_cost_on_region(self, cells: Indices) -> tuple[Penalty, ...]:
        operators = self.operators
        l2_mass = operators.region_l2_mass("cost.region", cells)
        tracking = Penalty(l2_mass, is_tracking=True)

        energy_weight = self.problem.energy
        if not energy_weight:
            return (tracking,)
        if operators.uniform_density == 1:
            mass = l2_mass
        else:
            mass = operators.region_mass("cost.region", cells)
        kinetic = Penalty(mass, energy_weight, VELOCITY)
        strain = Penalty(operators.region_stiffness(cells), energy_weight)
        return tracking, kinetic, strain

    def _control(self) -> Control:
        """Build the input matrix B, and the matrix E of the control's cost α uᵀEu."""
        problem = self.problem
        operators = self.operators
        if not problem.has_control:
            return NoControl(operators.l2_mass)
        if problem.actuators:
            weights = np.array([device.channel.weight for device in problem.actuators])
            return ActuatorControl(ReplicatedMatrix(weights), self.actuator_loads.block, self.space)

        if problem.control_facets is not None:
            l2_mass = operators.boundary_l2_mass("control.boundary", problem.control_facets)
        elif problem.control_cells is not None:
            l2_mass = operators.region_l2_mass("control.region", problem.control_cells)
        elif self.space.absorber_count:
            # The control acts on the whole mesh, but not on the unknowns of the absorbers.
            l2_mass = operators.l2_mass
        else:
            density = operators.uniform_density
            return DistributedControl(
                operators.l2_mass, mass_factor=None if density is None else 1 / density
            )
        is_controlled = l2_mass.diagonal() > 0
        return DistributedControl(l2_mass, is_controlled)

    def _outputs(self, devices: list[LocatedDevice]) -> Sensors | None:
        """Build the output matrix of sensors or goals, each of which reads a weighted mean."""
        if not devices:
            return None
        loads = self._load_block(devices)
        rows = loads.block / loads.shape_integrals[:, None]
        return Sensors.from_channels(rows, self.space, [device.channel for device in devices])


def _checked_memory_estimate(problem: CheckedProblem, stores_fields: bool) -> float:
    """Estimate the bytes that set-up needs, and raise an `InputError` if the machine has fewer."""
    mesh = problem.mesh
    noise_count = len(problem.gamma)
    has_bending = problem.medium.structure is not None
    degree = problem.medium.degree
    demand = MemoryDemand(problem.steps, noise_count, stores_fields, degree, has_bending)
    vertex_count = mesh.topology.index_map(0).size_global
    available = total_available_memory(mesh.comm)
    return demand.checked_estimate("mesh, time.steps", available, vertex_count, mesh.topology.dim)


def _nonzero_magnitude(device: LocatedDevice) -> float:
    """Return the shape of a device that has no place on the mesh, which is one number."""
    magnitude = constant_value(device.shape)
    if magnitude == 0:
        raise InputError(f"{device.shape.key}: is zero")
    return magnitude
