"""Users' fields as coefficients of forms. They are read inside the cells, so jumps stay sharp."""

from collections.abc import Callable

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.fem.quadrature import pulled_inside
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.fields.base import Field, Nodes
from slq_fenicsx.model.fields.formula import Formula
from slq_fenicsx.model.regions import Pieces
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import shared_errors

type Coefficient = fem.Constant | fem.Function
#: Takes a key and values, and raises if they are out of range.
type Check = Callable[[str, Array], None]


def positive(key: str, values: Array) -> None:
    if (values <= 0).any():
        raise InputError(f"{key}: must be positive everywhere, but falls to {values.min():g}")


def not_negative(key: str, values: Array) -> None:
    if (values < 0).any():
        raise InputError(f"{key}: must be 0 or more everywhere, but falls to {values.min():g}")


def indicator(mesh: Mesh, cells: Indices) -> fem.Function:
    space = fem.functionspace(mesh, ("DG", 0))
    function = fem.Function(space)
    function.x.array[space.dofmap.list[cells]] = 1.0
    return function


def in_cells(mesh: Mesh, pieces: Pieces, check: Check = lambda *_: None) -> Coefficient:
    """At quadrature points, and zero outside the pieces."""
    if (value := _constant(mesh, pieces)) is not None:
        check(pieces[0][1].key, value)
        return fem.Constant(mesh, value[0])
    element = basix.ufl.quadrature_element(mesh.basix_cell(), scheme="Gauss-Jacobi", degree=5)
    space = fem.functionspace(mesh, element)
    function, places = fem.Function(space), space.element.interpolation_points
    for cells, field in pieces:
        with shared_errors(mesh.comm):
            values = field.values(Nodes.in_cells(mesh, cells, places))
            check(field.key, values)
        function.x.array[space.dofmap.list[cells].ravel()] = values
    return function


def on_facets(mesh: Mesh, pieces: Pieces, facets: Facets) -> Coefficient:
    """As a quadratic in each of the facets' cells, fitted just inside them."""
    if len(pieces) == 1 and (value := _number(pieces[0][1])) is not None:
        return fem.Constant(mesh, value[0])
    space = fem.functionspace(mesh, ("DG", 2))
    function, element = fem.Function(space), space.element.basix_element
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
    (cells, field), everywhere = pieces[0], mesh.topology.index_map(mesh.topology.dim).size_global
    return _number(field) if mesh.comm.allreduce(len(cells)) == everywhere else None


def _number(field: Field) -> Array | None:
    if isinstance(field, Formula) and not field.variables:
        return field.values(Nodes(np.zeros((3, 1))))
    return None
