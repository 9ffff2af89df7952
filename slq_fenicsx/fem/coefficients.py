"""Users' fields as coefficients of forms. They are read inside the cells, so jumps stay sharp."""

from collections.abc import Callable

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.cells import Rule
from slq_fenicsx.fem.quadrature import pulled_inside
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.fields.base import Field, Nodes
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.fields.symbolic import UflField
from slq_fenicsx.model.regions import Pieces
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import shared_errors

type Coefficient = fem.Constant | fem.Function
#: Takes a key and values, and raises if they are out of range.
type Check = Callable[[str, Array], None]
# By the dimension: the degree of a rule that resolves a jump.
FINE_DEGREE = {1: 255, 2: 25, 3: 11}


def positive(key: str, values: Array) -> None:
    if (values <= 0).any():
        raise InputError(f"{key}: must be positive everywhere, but falls to {values.min():g}")


def not_negative(key: str, values: Array) -> None:
    if (values < 0).any():
        raise InputError(f"{key}: must be 0 or more everywhere, but falls to {values.min():g}")


def indicator(mesh: Mesh, cells: Indices) -> fem.Function:
    values = np.zeros((mesh.topology.index_map(mesh.topology.dim).size_local, 1))
    values[cells] = 1.0
    return by_cell(fem.functionspace(mesh, ("DG", 0)), values)


def by_cell(space: fem.FunctionSpace, values: Array) -> fem.Function:
    """A discontinuous Function, from a row for each owned cell."""
    function = fem.Function(space)
    function.x.array[space.dofmap.list[: len(values)]] = values
    function.x.scatter_forward()
    return function


class Sampler:
    """Reads fields at the quadrature points that elements of some degree need."""

    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh = mesh
        self._element = basix.ufl.quadrature_element(
            mesh.basix_cell(), scheme="Gauss-Jacobi", degree=2 * degree + 3
        )
        self.places, self._weights = self._element.custom_quadrature()

    def values(
        self, pieces: Pieces, check: Check = lambda *_: None, places: Array | None = None
    ) -> Array:
        """With a row for each owned cell, and zero outside the pieces. One number has no axes."""
        mesh = self.mesh
        places = self.places if places is None else places
        if (value := _constant(mesh, pieces)) is not None:
            check(pieces[0][1].key, value)
            return value.reshape(())
        table = np.zeros((mesh.topology.index_map(mesh.topology.dim).size_local, len(places)))
        with shared_errors(mesh.comm):
            for cells, field in pieces:
                values = field.values(Nodes.in_cells(mesh, cells, places))
                check(field.key, values)
                table[cells] = values.reshape(-1, len(places))
        return table

    def near_corners(self, pieces: Pieces) -> Array:
        """The same just inside each cell's corners."""
        return self.values(pieces, places=pulled_inside(basix.geometry(self.mesh.basix_cell())))

    def at(self, pieces: Pieces, rule: Rule) -> Array:
        """At the points of a rule in owned cells. This does not communicate."""
        values = np.zeros(len(rule.cells))
        for cells, field in pieces:
            if not len(mine := np.flatnonzero(np.isin(rule.cells, cells))):
                continue
            if not isinstance(field, UflField):
                values[mine] = field.values(Nodes(np.ascontiguousarray(rule.x[mine].T)))
                continue
            # UFL can be read only at places that all cells share, so the nearest of many stands in.
            from scipy.spatial import KDTree

            cell = self.mesh.basix_cell()
            places = basix.make_quadrature(cell, FINE_DEGREE[self.mesh.topology.dim])[0]
            present, position = np.unique(rule.cells[mine], return_inverse=True)
            table = field.values(Nodes.in_cells(self.mesh, present.astype(np.int32), places))
            values[mine] = table.reshape(len(present), -1)[
                position, KDTree(places).query(rule.reference[mine])[1]
            ]
        return values

    def coefficient(self, values: Array) -> Coefficient:
        """For integrals over cells."""
        if values.ndim == 0:
            return fem.Constant(self.mesh, float(values))
        return by_cell(fem.functionspace(self.mesh, self._element), values)

    def __call__(self, pieces: Pieces, check: Check = lambda *_: None) -> Coefficient:
        return self.coefficient(self.values(pieces, check))

    def simplified(self, values: Array) -> Array:
        """One number, if all are the same."""
        comm = self.mesh.comm
        highest = comm.allreduce(float(values.max(initial=-np.inf)), MPI.MAX)
        lowest = comm.allreduce(float(values.min(initial=np.inf)), MPI.MIN)
        return np.array(highest) if highest == lowest else values

    def polynomial(self, values: Array, rough: Mask | None = None) -> Coefficient:
        """For facets too: a quadratic in each cell, or in rough cells the mean."""
        if values.ndim == 0:
            return self.coefficient(values)
        space = fem.functionspace(self.mesh, ("DG", 2))
        basis = space.element.basix_element.tabulate(0, self.places)[0, :, :, 0]
        roots = np.sqrt(self._weights)
        nodal = (values * roots) @ np.linalg.pinv(basis * roots[:, None]).T
        if rough is not None:
            nodal[rough] = np.average(values[rough], axis=1, weights=self._weights)[:, None]
        return by_cell(space, nodal)


def on_facets(mesh: Mesh, pieces: Pieces, facets: Facets) -> Coefficient:
    """As a quadratic in each of the facets' cells, fitted just inside them."""
    if len(pieces) == 1 and (value := _number(pieces[0][1])) is not None:
        return fem.Constant(mesh, value[0])
    space = fem.functionspace(mesh, ("DG", 2))
    function = fem.Function(space)
    element = space.element.basix_element
    places = pulled_inside(element.points)
    fit = np.linalg.inv(element.tabulate(0, places)[0, :, :, 0])
    for cells, field in pieces:
        cells = np.intersect1d(cells, facets.cells).astype(np.int32)
        with shared_errors(mesh.comm):
            values = field.values(Nodes.in_cells(mesh, cells, places))
        function.x.array[space.dofmap.list[cells]] = values.reshape(-1, len(places)) @ fit.T
    return function


def _constant(mesh: Mesh, pieces: Pieces) -> Array | None:
    """The one value, if a number holds on the whole mesh."""
    if len(pieces) != 1:
        return None
    (cells, field) = pieces[0]
    everywhere = mesh.topology.index_map(mesh.topology.dim).size_global
    return _number(field) if mesh.comm.allreduce(len(cells)) == everywhere else None


def _number(field: Field) -> Array | None:
    if isinstance(field, Formula) and not field.variables:
        return field.values(Nodes(np.zeros((3, 1))))
    return None
