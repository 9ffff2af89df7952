"""The load vectors of actuators, disturbances, sensors and attachments on the mesh.

A device has a shape function s. Its load is s φ(p) at a point p, and ∫ s φ over a footprint, a
region or facets. If it acts on the curvature, as a piezo patch does, the load is −∫ s Δφ. Divided
by ∫ s, the same vector is the row with which a sensor reads a field.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.cells import (
    UNBOUNDED_FOOTPRINT,
    Cells,
    MeshQuadrature,
    PointFunction,
    cell_loads,
    facet_vertices,
    footprint_box,
)
from slq_fenicsx.fem.device_shapes import ShapeQuadrature
from slq_fenicsx.fem.forms import Weight, assemble_local_load, facet_measure
from slq_fenicsx.fem.media.bending import BendingMedium
from slq_fenicsx.fem.media.wave import WaveMedium
from slq_fenicsx.fem.points import locate_points
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.quadrature.adaptive import ACCEPTABLE_ERROR, CellIntegrals
from slq_fenicsx.fem.reference_cell import basis_values
from slq_fenicsx.fem.resolution import ResolutionLog
from slq_fenicsx.fem.simplices import any_facet_enters_box
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.model.boundary import Boundary, Facets
from slq_fenicsx.model.fields.base import EvaluationPoints
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.model.places import Footprint, LocatedDevice
from slq_fenicsx.model.regions import PiecewiseField
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.runtime.parallel import global_max_abs, shared_errors

# A load whose entries are all below this fraction of ∫|s| is zero. A point on a fixed facet leaves
# round-off on the free nodes.
_NEGLIGIBLE_LOAD = 1e-9
# Corners of a footprint are rounded to so many decimals in messages, which hides round-off.
_PRINTED_DECIMALS = 12


class Load(NamedTuple):
    """The load of one device with the shape function s.

    Attributes:
        vector: The load on the owned unknowns.
        shape_integral: ∫ s, or s at a point.
        shape_l1_norm: Σⱼ |∫ s φⱼ| over all nodes, which approximates ∫|s|.
    """

    vector: Array
    shape_integral: float
    shape_l1_norm: float


class DeviceLoads:
    """Assembles the loads of devices that have a place on the mesh. All methods are collective."""

    def __init__(
        self,
        space: FreeSpace,
        sampler: coefficients.FieldSampler,
        medium: WaveMedium | BendingMedium,
        boundary: Boundary,
        log: ResolutionLog,
    ) -> None:
        self._space = space
        self._sampler = sampler
        self._medium = medium
        self._boundary = boundary
        self._log = log
        self._shape_quadrature = ShapeQuadrature(space, log)
        self._element = space.function_space.element.basix_element

    def assemble(self, device: LocatedDevice, allow_on_support: bool = False) -> Load:
        """Assemble the load of a device.

        Raises:
            InputError: If its shape is zero, or it touches only fixed nodes. With
                `allow_on_support`, the latter gives a zero vector instead.
        """
        if isinstance(device.place, list):
            load = self._point_load(device, device.place)
        else:
            load = self._distributed_load(device)
        if load.shape_l1_norm == 0:
            # The key is such as "disturbances[0]".
            kind = device.key.partition("[")[0].removesuffix("s")
            raise InputError(f"{device.shape.key}: is zero wherever the {kind} is")
        if device.uses_curvature:
            return load

        largest_entry = global_max_abs(self._space.comm, load.vector)
        if largest_entry <= _NEGLIGIBLE_LOAD * load.shape_l1_norm:
            if not allow_on_support:
                message = (
                    f"{device.key}: lies on the fixed boundary, where nothing moves, or so "
                    "near that all vertices around it are fixed"
                )
                if device.shape.may_be_finer_than_mesh:
                    message += ", or its shape is a wave so short that its loads cancel"
                raise InputError(message)
            load.vector[:] = 0.0
        return load

    def mean_under(self, device: LocatedDevice, pieces: PiecewiseField) -> float:
        """Return a piecewise field's value at a device's point, or its mean over the footprint."""
        mesh = self._space.mesh
        if isinstance(device.place, Footprint):
            rule = self._cells.load_quadrature(self._space.degree, device.place)
        else:
            point = np.array([device.place])
            located = locate_points(mesh, point, device.key)
            # The rule has one point on the rank that owns it, and none on the others.
            x = np.pad(point, ((0, 0), (0, 3 - point.size)))[located.indices]
            rule = MeshQuadrature(located.cells, located.reference, x, weights=np.ones(len(x)))
        with shared_errors(mesh.comm):
            local_integral = rule.weights @ self._sampler.evaluate(pieces, rule)
        local_sums = np.array([local_integral, rule.weights.sum()])
        integral, measure = self._space.sum_over_ranks(local_sums)
        return float(integral / measure)

    def moment_per_volt(self, device: LocatedDevice) -> float:
        """Return the bending moment per volt of a piezo patch, averaged over its footprint."""
        moment_integral = self.assemble(device).shape_integral
        # A patch that is not driven by a voltage has the shape 1.
        footprint_measure = self.assemble(replace(device, is_voltage_driven=False)).shape_integral
        return moment_integral / footprint_measure

    def inertial_load(self) -> Load:
        """Return ∫ρφ, the medium's load under a uniform unit acceleration."""
        local_load = self._local_load(self._medium.density, ufl.dx)
        total_mass = float(self._space.sum_over_ranks(np.array([local_load.sum()]))[0])
        vector = self._space.accumulate_load(local_load)
        return Load(vector, shape_integral=total_mass, shape_l1_norm=total_mass)

    def basis_integrals(self) -> Array:
        """Return ∫φ for each owned unknown, which is the lumped mass matrix of unit density."""
        return self._space.accumulate_load(self._local_load(1.0, ufl.dx))

    def cellwise_polynomials(self, block: Array, uses_curvature: bool) -> Array:
        """Express fields, or their curvatures −Δu, as a polynomial in each owned cell.

        A device's load applied to a field is the integral of its shape times these polynomials.
        The curvature, chosen by `uses_curvature`, includes the jumps of the slope between cells.

        Returns:
            The nodal values, shape (fields, owned cells, nodes of a cell).
        """
        space = self._space
        nodal_fields = space.nodal_values(block)
        cell_nodes = space.cell_nodes[: len(self._cells)]
        if not uses_curvature:
            return nodal_fields[:, cell_nodes]

        # The curvature is projected in L² on the discontinuous space, which decouples the cells.
        field: fem.Function = fem.Function(space.function_space)
        test_space = self._discontinuous_space
        curvature = self._bending.curvature_form(ufl.TestFunction(test_space), field)
        form = compile_form(curvature, space.comm)
        test_nodes = test_space.dofmap.list[: len(cell_nodes)]
        integrals = np.empty((*cell_nodes.shape, len(block)))
        for index, values in enumerate(nodal_fields):
            field.x.array[:] = values
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            integrals[..., index] = vector.array[test_nodes]
        projections = np.linalg.solve(self._cells.mass_matrices(self._element), integrals)
        return projections.transpose(2, 0, 1)

    @cached_property
    def _cells(self) -> Cells:
        return Cells.from_mesh(self._space.mesh)

    @cached_property
    def _discontinuous_space(self) -> fem.FunctionSpace:
        """The space with the elements of the unknowns, but no continuity between cells."""
        mesh = self._space.mesh
        degree = self._space.degree
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, discontinuous=True)
        return fem.functionspace(mesh, element)

    @property
    def _bending(self) -> BendingMedium:
        """The medium, which is a plate or beam wherever a device acts on the curvature."""
        assert isinstance(self._medium, BendingMedium)
        return self._medium

    def _point_load(self, device: LocatedDevice, point: list[float]) -> Load:
        magnitude = coefficients.constant_value(device.shape)
        (unit_load,) = Probes(self._space, [point], device.key).as_block()
        return Load(magnitude * unit_load, shape_integral=magnitude, shape_l1_norm=abs(magnitude))

    def _distributed_load(self, device: LocatedDevice) -> Load:
        space = self._space
        shape_moments, local_load = self._local_integrals(device)
        vector = space.accumulate_load(local_load)
        local_sums = np.array([shape_moments.sum(), np.abs(shape_moments).sum()])
        shape_integral, shape_l1_norm = space.sum_over_ranks(local_sums)
        return Load(vector, shape_integral, shape_l1_norm)

    def _local_integrals(self, device: LocatedDevice) -> tuple[Array, Array]:
        """Return ∫ s φ and the load, over this rank's cells and at all its local nodes.

        The two differ only for a device that acts on the curvature.
        """
        mesh = self._space.mesh
        place = device.place
        if isinstance(place, Footprint):
            return self._clipped_integrals(device, self._cells_under(device, place), place)
        if isinstance(place, Facets):
            shape = coefficients.facet_coefficient(mesh, [(place.cells, device.shape)], place)
            local_load = self._local_load(shape, facet_measure(mesh, place))
            local_load = self._corrected_load(device, place, local_load)
            return local_load, local_load

        region = np.asarray(place)
        if device.uses_curvature:
            return self._clipped_integrals(device, region, UNBOUNDED_FOOTPRINT)
        samples = self._sampler.sample([(region, device.shape)])
        local_load = self._local_load(self._sampler.cell_coefficient(samples), ufl.dx)
        local_load = self._corrected_load(device, region, local_load)
        return local_load, local_load

    def _corrected_load(
        self, device: LocatedDevice, place: Indices | Facets, local_load: Array
    ) -> Array:
        """Replace a fixed rule's ∫ s φ by the true integrals, if it misses them."""
        integrals = self._shape_quadrature.integrate_if_needed(device.shape, place, local_load)
        if integrals is None:
            return local_load
        return integrals.at_nodes(self._space.cell_nodes, len(local_load))

    def _clipped_integrals(
        self, device: LocatedDevice, candidates: Indices, footprint: Footprint
    ) -> tuple[Array, Array]:
        """Compute `_local_integrals` over the parts of some cells that lie inside a footprint."""
        space = self._space
        shape = self._shape_function(device, candidates)
        with shared_errors(space.comm):
            cells, cell_moments = cell_loads(
                self._cells.load_quadrature(space.degree, footprint, candidates),
                self._element,
                shape,
            )
        nodes = space.cell_nodes[cells]
        shape_moments = np.bincount(nodes.ravel(), cell_moments.ravel(), len(space.coordinates))
        place = candidates if footprint is UNBOUNDED_FOOTPRINT else footprint
        integrals = self._shape_quadrature.integrate_if_needed(device.shape, place, shape_moments)
        if integrals is not None:
            cells = integrals.cells
            cell_moments = integrals.loads
            shape_moments = integrals.at_nodes(space.cell_nodes, len(space.coordinates))
        if not device.uses_curvature:
            return shape_moments, shape_moments
        if integrals is not None:
            self._warn_of_shape_in_cut_cells(device, integrals)
        return shape_moments, self._curvature_load(cells, cell_moments, footprint, shape)

    def _warn_of_shape_in_cut_cells(self, device: LocatedDevice, integrals: CellIntegrals) -> None:
        """Warn if a fine shape acts where the rigidity jumps, since only a fixed rule is there."""
        in_cut_cells = np.abs(integrals.loads[self._bending.sections.is_cut[integrals.cells]]).sum()
        is_fine = device.shape.key in self._log.finer_than_mesh
        is_loaded = (
            self._space.comm.allreduce(in_cut_cells) > ACCEPTABLE_ERROR * integrals.magnitude
        )
        if is_fine and is_loaded:
            self._log.warn_once(
                f"{device.shape.key}: is finer than cells in which the rigidity jumps, so its "
                "load may be wrong; refine the mesh there"
            )

    def _cells_under(self, device: LocatedDevice, footprint: Footprint) -> Indices:
        """Check that a footprint lies in the mesh, and find the owned cells that it may overlap."""
        mesh = self._space.mesh
        dimension = mesh.geometry.dim
        # This raises an error if the centre is outside the mesh.
        locate_points(mesh, [footprint.centre[:dimension]], device.key)

        box = footprint_box(footprint)
        outline = facet_vertices(mesh, self._boundary.outline())
        if mesh.comm.allreduce(any_facet_enters_box(outline, box.low, box.high)):
            low = box.low[:dimension].round(_PRINTED_DECIMALS).tolist()
            high = box.high[:dimension].round(_PRINTED_DECIMALS).tolist()
            raise InputError(f"{device.key}: the footprint from {low} to {high} leaves the mesh")
        return self._cells.overlapping(box.low, box.high).astype(np.int32)

    def _shape_function(self, device: LocatedDevice, cells: Indices) -> PointFunction:
        """Return a device's shape as a function of quadrature points in the given cells."""
        shape = device.shape
        if device.patch and device.is_voltage_driven:
            return partial(self._bending.sections.moment_per_volt, device.patch)
        if isinstance(shape, UflField):
            return self._polynomial_fit(shape, cells)
        return lambda rule: coefficients.values_at(shape, rule.x)

    def _polynomial_fit(self, shape: UflField, cells: Indices) -> PointFunction:
        """Fit a polynomial in each cell, since UFL cannot be evaluated at arbitrary points."""
        points = self._sampler.points
        with shared_errors(self._space.comm):
            values = shape.values(EvaluationPoints.in_cells(self._space.mesh, cells, points))
        least_squares_fit = np.linalg.pinv(basis_values(self._element, points))
        nodal = np.zeros((len(self._cells), self._element.dim))
        nodal[cells] = values.reshape(-1, len(points)) @ least_squares_fit.T

        def evaluate(rule: MeshQuadrature) -> Array:
            return np.vecdot(nodal[rule.cells], basis_values(self._element, rule.reference))

        return evaluate

    def _curvature_load(
        self, cells: Indices, cell_moments: Array, footprint: Footprint, shape: PointFunction
    ) -> Array:
        """Assemble −∫ s Δφ at the local nodes, given ∫ s φ in each of the cells.

        The shape is first projected in L² on each cell's polynomials, so that the load depends
        continuously on the position of the footprint.
        """
        space = self._space
        nodal = np.zeros((len(self._cells), self._element.dim))
        mass_matrices = self._cells[cells].mass_matrices(self._element)
        nodal[cells] = np.linalg.solve(mass_matrices, cell_moments[..., None])[..., 0]

        sections = self._bending.sections
        with shared_errors(space.comm):
            cut_cells = cells[sections.is_cut[cells]]
            if len(cut_cells):
                nodal[cut_cells] = sections.equivalent_moments(cut_cells, footprint, shape)[:, None]

        projected_shape = coefficients.discontinuous_function(self._discontinuous_space, nodal)
        form = self._bending.curvature_form(projected_shape, ufl.TestFunction(space.function_space))
        return assemble_local_load(space, form)

    def _local_load(self, weight: Weight, measure: ufl.Measure) -> Array:
        """Assemble ∫ weight φ over this rank's part of a measure, at all its local nodes."""
        space = self._space
        return assemble_local_load(space, weight * ufl.TestFunction(space.function_space) * measure)
