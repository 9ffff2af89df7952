"""From a problem to its `SecondOrderPlant`."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from slq_fenicsx.fem.data import Loader
from slq_fenicsx.fem.devices import Load
from slq_fenicsx.fem.operators import Operators
from slq_fenicsx.linalg.ksp import PetscOptions
from slq_fenicsx.linalg.matrix import ReplicatedMatrix
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.fields.base import Nodes
from slq_fenicsx.model.fields.formula import is_zero
from slq_fenicsx.model.places import Device, OnAbsorber
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.runtime.memory import MemoryDemand, machine_memory
from slq_fenicsx.system.control import Actuators, Control, Distributed
from slq_fenicsx.system.cost import VELOCITY, Combination, Penalty
from slq_fenicsx.system.plant import SecondOrderPlant
from slq_fenicsx.system.sensors import Sensors


class Loads(NamedTuple):
    """A row for each device, and the integrals of their shapes and of the shapes' sizes."""

    block: Array
    totals: Array
    sizes: Array


class Assembly:
    """The plant, and what is needed to take its results back to the mesh."""

    def __init__(self, problem: CheckedProblem, petsc: PetscOptions, fields: bool = False) -> None:
        self.problem = problem
        mesh = problem.mesh
        medium = problem.medium
        demand = MemoryDemand(
            problem.steps, len(problem.gamma), fields, medium.degree, medium.structure is not None
        )
        vertices = mesh.topology.index_map(0).size_global
        available = machine_memory(mesh.comm)
        #: Bytes, before the work arrays of a method.
        self.memory = demand.require("mesh, time.steps", available, vertices, mesh.topology.dim)

        self.operators = operators = Operators(problem, petsc)
        self.space = operators.space
        self.solvers = operators.solvers
        self.loads = operators.loads
        self.actuators, self.disturbances = map(
            self._loads, (problem.actuators, problem.disturbances)
        )
        self.plant = SecondOrderPlant(
            operators.body,
            self._control(),
            self._penalties(),
            problem.alpha,
            self._readers(problem.sensors),
            goals=self._readers(problem.goals),
            channels=problem.channels,
        )

    def _loads(self, devices: list[Device]) -> Loads:
        complaints = Complaints()
        loads = []
        for device in devices:
            with complaints.gather():
                loads.append(self._load(device))
        complaints.raise_any()
        block = np.reshape([load.vector for load in loads], (len(loads), self.space.local_size))
        return Loads(block, *np.reshape([load[1:] for load in loads], (-1, 2)).T)

    def _load(self, device: Device) -> Load:
        attachments = self.operators.attachments
        channel = device.channel
        if not (device.place is None or isinstance(device.place, OnAbsorber)):
            # On a support, an accelerometer reads the base.
            is_shaken = any(noise.is_base for noise in self.problem.channels.noise)
            return self.loads(device, may_be_still=channel.is_inertial and is_shaken)
        if not (shape := float(device.shape.values(Nodes(np.zeros((3, 1))))[0])):
            raise InputError(f"{device.shape.key}: is zero")
        if device.place is None:
            weight = attachments.weight(self.loads.weight())
            return Load(-shape * weight.vector, -shape * weight.total, abs(shape) * weight.size)
        rows = attachments.bodies if channel.is_inertial else attachments.strokes
        sign = -1 if device in self.problem.actuators else 1
        return Load(sign * shape * rows[device.place.attachment], shape, abs(shape))

    def with_steady_noise(self, projection: str) -> SecondOrderPlant:
        """A row of F for each component of σ as it is at time 0, then for each disturbance."""
        sigma = self.space.zeros(len(self.problem.sigma))
        if not all(map(is_zero, self.problem.sigma)):
            loader = Loader(self.problem, self.operators, projection, tolerance=1e-6)
            sigma = self.operators.mass(loader.first_impulses())
        return replace(self.plant, noise=np.concatenate([sigma, self.disturbances.block]))

    def _penalties(self) -> tuple[Penalty, ...]:
        """‖X − R‖² over the tracked region, and e times twice the energy in it."""
        operators = self.operators
        cells = self.problem.cost_cells
        energy = self.problem.energy
        if not self.problem.tracks:
            return (Penalty(operators.plain_mass, weight=0.0, combination=Combination()),)
        if cells is None:
            plain = None if operators.density is None else Combination(1 / operators.density)
            tracking = Penalty(operators.plain_mass, tracks=True, combination=plain)
        else:
            tracking = Penalty(operators.region_mass("cost.region", cells), tracks=True)
        if not energy:
            return (tracking,)
        if cells is None:
            kinetic = Penalty(operators.mass, energy, VELOCITY, combination=Combination(1))
            return (
                tracking,
                kinetic,
                Penalty(operators.stiffness, energy, combination=Combination(0, 1)),
            )
        mass = tracking.matrix
        if operators.density != 1:
            mass = operators.region_mass("cost.region", cells, with_density=True)
        return (
            tracking,
            Penalty(mass, energy, VELOCITY),
            Penalty(operators.region_stiffness(cells), energy),
        )

    def _control(self) -> Control:
        problem = self.problem
        operators = self.operators
        if problem.actuators:
            weights = ReplicatedMatrix(
                np.array([device.channel.weight for device in problem.actuators])
            )
            return Actuators(weights, self.actuators.block, self.space)
        if problem.control_facets is not None:
            effort = operators.boundary_mass("control.boundary", problem.control_facets)
        elif problem.control_cells is not None:
            effort = operators.region_mass("control.region", problem.control_cells)
        else:
            return Distributed(
                operators.plain_mass, share=operators.density and 1 / operators.density
            )
        return Distributed(effort, effort.diagonal() > 0)

    def _readers(self, devices: list[Device]) -> Sensors | None:
        if not devices:
            return None
        rows, totals, _ = self._loads(devices)
        return Sensors.reading(rows / totals[:, None], self.space, [d.channel for d in devices])
