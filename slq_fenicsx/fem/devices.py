"""The vectors of devices that have a place on the mesh."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.cells import Cells, Rule, crosses, facet_corners, moments, tabulate
from slq_fenicsx.fem.forms import facet_measure
from slq_fenicsx.fem.media.bending import Bending
from slq_fenicsx.fem.media.wave import Wave
from slq_fenicsx.fem.points import assign_points
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.model.boundary import Boundary, Facets
from slq_fenicsx.model.fields.base import Nodes
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.model.places import Device, Footprint
from slq_fenicsx.model.regions import Pieces
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.runtime.parallel import global_peak, shared_errors

# Of a device's whole load. A point on a fixed facet leaves the free vertices a rounding error.
_NOTHING = 1e-9
_EVERYWHERE = Footprint(np.zeros(3), np.full(3, np.inf))


class Load(NamedTuple):
    """A device's vector, and the integrals of its shape and of the shape's size."""

    vector: Array
    total: float
    size: float


def footprint_rule(
    cells: Cells, footprint: Footprint, degree: int, among: Indices | None = None
) -> Rule:
    """For elements of some degree, times a shape that is about quadratic."""
    is_simplex = cells.element.cell_type.name in ("interval", "triangle", "tetrahedron")
    half = footprint.size / 2
    order = degree * (1 if is_simplex else cells.dimension) + 2
    return cells.rule(order, footprint.centre - half, footprint.centre + half, among)


class DeviceLoads:
    """A load is φ(point) or ∫ shape φ, or with curvature −∫ shape Δφ."""

    def __init__(
        self,
        space: FreeSpace,
        sampler: coefficients.Sampler,
        medium: Wave | Bending,
        boundary: Boundary,
    ) -> None:
        self._space = space
        self._sampler = sampler
        self._medium = medium
        self._boundary = boundary
        self._element = self._space.functions.element.basix_element

    def __call__(self, device: Device, may_be_still: bool = False) -> Load:
        """Of a device that has a place on the mesh."""
        space = self._space
        if isinstance(device.place, list):
            total = float(device.shape.values(Nodes(np.zeros((3, 1))))[0])
            load = Load(
                total * Probes(space, [device.place], device.key).as_block()[0], total, abs(total)
            )
        else:
            force, part = self._integrals(device)
            load = Load(
                space.summed(part), *space.sum(np.array([force.sum(), np.abs(force).sum()]))
            )
        if load.size == 0:
            raise InputError(f"{device.shape.key}: is zero wherever the actuator is")
        if not device.curved and global_peak(space.comm, load.vector) <= _NOTHING * load.size:
            if not may_be_still:
                raise InputError(
                    f"{device.key}: lies on the fixed boundary, where nothing moves, or so "
                    "near that all vertices around it are fixed"
                )
            load.vector[:] = 0.0
        return load

    def mean(self, device: Device, pieces: Pieces) -> float:
        """Of a field, at a device's point or over its footprint."""
        mesh = self._space.mesh
        if isinstance(device.place, Footprint):
            rule = footprint_rule(self._cells, device.place, self._space.degree)
        else:
            point = np.array([device.place])
            _, _, cells, reference = assign_points(mesh, point, device.key)
            x = np.pad(point, ((0, 0), (0, 3 - point.size)))[: len(cells)]
            rule = Rule(cells, reference, x, np.ones(len(cells)))
        with shared_errors(mesh.comm):
            sums = np.array([rule.weights @ self._sampler.at(pieces, rule), rule.weights.sum()])
        return float(np.divide(*self._space.sum(sums)))

    def moment(self, device: Device) -> float:
        """The mean of a patch's moment for a volt."""
        return self(device).total / self(replace(device, in_volts=False)).total

    def weight(self) -> Load:
        """∫ρφ"""
        part = self._assemble(self._medium.density, ufl.dx)
        total = float(self._space.sum(np.array([part.sum()]))[0])
        return Load(self._space.summed(part), total, total)

    def volumes(self) -> Array:
        """∫φ for each unknown."""
        return self._space.summed(self._assemble(1.0, ufl.dx))

    def by_cell(self, block: Array, curved: bool) -> Array:
        """Fields, or their curvatures, as polynomials in the owned cells: (fields, cells, nodes).

        A device's load on a field is the integral of its shape times these.
        """
        space = self._space
        values = space.nodal_values(block)
        unknowns = space.cell_unknowns[: len(self._cells)]
        if not curved:
            return values[:, unknowns]
        field = fem.Function(space.functions)
        broken = self._broken
        form = compile_form(self._bending.curvature(ufl.TestFunction(broken), field), space.comm)
        integrals = np.empty((*unknowns.shape, len(block)))
        for k, field.x.array[:] in enumerate(values):
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            integrals[..., k] = vector.array[broken.dofmap.list[: len(unknowns)]]
        return np.linalg.solve(self._cells.mass_matrices(self._element), integrals).transpose(
            2, 0, 1
        )

    @cached_property
    def _cells(self) -> Cells:
        return Cells.of(self._space.mesh)

    @cached_property
    def _broken(self) -> fem.FunctionSpace:
        """The same elements, with nothing to join them."""
        mesh = self._space.mesh
        degree = self._space.degree
        element = basix.ufl.element("Lagrange", mesh.basix_cell(), degree, discontinuous=True)
        return fem.functionspace(mesh, element)

    @property
    def _bending(self) -> Bending:
        assert isinstance(self._medium, Bending)
        return self._medium

    def _integrals(self, device: Device) -> tuple[Array, Array]:
        """This rank's parts, at all its nodes, of ∫ shape φ and of the load."""
        space = self._space
        place = device.place
        if isinstance(place, Facets):
            shape = coefficients.on_facets(space.mesh, [(place.cells, device.shape)], place)
            return (self._assemble(shape, facet_measure(space.mesh, place)),) * 2
        if isinstance(place, Footprint):
            cells = self._under(device, place)
            box = place
        elif device.curved:
            cells = np.asarray(place)
            box = _EVERYWHERE
        else:
            shape = self._sampler([(np.asarray(place), device.shape)])
            return (self._assemble(shape, ufl.dx),) * 2
        weight = self._at_points(device, cells)
        with shared_errors(space.comm):
            cells, parts = moments(
                footprint_rule(self._cells, box, space.degree, cells), self._element, weight
            )
        force = np.bincount(
            space.cell_unknowns[cells].ravel(), parts.ravel(), len(space.coordinates)
        )
        return force, self._of_moment(cells, parts, box, weight) if device.curved else force

    def _under(self, device: Device, place: Footprint) -> Indices:
        mesh = self._space.mesh
        half = place.size / 2
        assign_points(mesh, [place.centre[: mesh.geometry.dim]], device.key)
        low = place.centre - half
        high = place.centre + half
        if mesh.comm.allreduce(crosses(facet_corners(mesh, self._boundary.outline()), low, high)):
            ends = [corner[: mesh.geometry.dim].round(12).tolist() for corner in (low, high)]
            raise InputError(
                f"{device.key}: the footprint from {ends[0]} to {ends[1]} leaves the mesh"
            )
        return self._cells.near(low, high).astype(np.int32)

    def _at_points(self, device: Device, cells: Indices) -> Callable[[Rule], Array]:
        """Its shape, for rules in these cells."""
        shape = device.shape
        if device.patch and device.in_volts:
            return partial(self._bending.sections.moment, device.patch)
        if not isinstance(shape, UflField):
            return lambda rule: shape.values(Nodes(np.ascontiguousarray(rule.x.T)))
        # UFL can be read only at places that all cells share, so it goes by way of a polynomial.
        places = self._sampler.places
        nodal = np.zeros((len(self._cells), self._element.dim))
        with shared_errors(self._space.comm):
            values = shape.values(Nodes.in_cells(self._space.mesh, cells, places))
        nodal[cells] = (
            values.reshape(-1, len(places)) @ np.linalg.pinv(tabulate(self._element, places)[0]).T
        )
        return lambda rule: np.vecdot(nodal[rule.cells], tabulate(self._element, rule.reference)[0])

    def _of_moment(
        self, cells: Indices, parts: Array, box: Footprint, shape: Callable[[Rule], Array]
    ) -> Array:
        """The shape is projected in each cell, so the load moves smoothly with a footprint."""
        nodal = np.zeros((len(self._cells), self._element.dim))
        sections = self._bending.sections
        masses = self._cells[cells].mass_matrices(self._element)
        nodal[cells] = np.linalg.solve(masses, parts[..., None])[..., 0]
        with shared_errors(self._space.comm):
            if len(cut := cells[sections.cut[cells]]):
                nodal[cut] = sections.spread(cut, box, shape)[:, None]
        weight = coefficients.by_cell(self._broken, nodal)
        space = self._space
        form = self._bending.curvature(weight, ufl.TestFunction(space.functions))
        return np.array(fem.assemble_vector(compile_form(form, space.comm)).array)

    def _assemble(self, weight: coefficients.Coefficient | float, measure: ufl.Measure) -> Array:
        space = self._space
        form = compile_form(weight * ufl.TestFunction(space.functions) * measure, space.comm)
        return np.array(fem.assemble_vector(form).array)
