"""A Lagrange space, seen as the unknowns that the fixed boundary leaves free."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem, la

from slq_fenicsx.fem.ties import Ties
from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import global_peak, lasting_comm

# A field vanishes on the fixed boundary if its values there are this small beside its own size.
VANISHING = 1e-8


class FreeSpace(Distribution):
    """The columns of a block are the owned free nodes, and on the last rank then the absorbers."""

    def __init__(
        self,
        functions: fem.FunctionSpace,
        fixed: Indices,
        ties: Ties | None = None,
        absorbers: int = 0,
    ) -> None:
        self.functions = functions
        self.mesh = (mesh := functions.mesh)
        self.degree: int = functions.element.basix_element.degree
        self.index_map = self.functions.dofmap.index_map
        #: Of each local cell.
        self.cell_unknowns: Indices = self.functions.dofmap.list
        #: Local indices, ghosts included.
        self.fixed = fixed
        self.ties = ties
        self.absorbers = absorbers
        owned = self.index_map.size_local
        #: Local indices of the owned free nodes.
        self.free = np.delete(
            np.arange(owned, dtype=np.int32),
            np.append(fixed[fixed < owned], ties.mine[1] if ties else fixed[:0]),
        )
        self.own_absorbers = absorbers * (mesh.comm.rank == mesh.comm.size - 1)
        super().__init__(lasting_comm(mesh.comm), len(self.free) + self.own_absorbers)
        self.any_fixed: bool = self.size - absorbers < self.index_map.size_global
        if self.size == absorbers:
            raise InputError(
                "mesh: there are no free unknowns, since every vertex is on the fixed boundary; "
                "refine the mesh (mesh.refine) or free part of the boundary (boundary.fixed)"
            )
        self._template = fem.Function(self.functions)
        self._load = la.vector(self.index_map)

    @cached_property
    def coordinates(self) -> Array:
        """Of all local nodes, ghosts included, shaped (n, 3)."""
        return np.asarray(self.functions.tabulate_dof_coordinates())

    def restricted(self, nodal: Array) -> Array:
        """The block of some fields at the nodes, with the absorbers at rest."""
        block = nodal[..., self.free]
        if not self.own_absorbers:
            return block
        return np.concatenate([block, np.zeros((*block.shape[:-1], self.own_absorbers))], axis=-1)

    def absorber_fields(self) -> Array:
        """For each absorber, the field in which only its mass moves."""
        fields = self.zeros(self.absorbers)
        fields[:, len(self.free) :] = np.eye(self.absorbers, self.own_absorbers)
        return fields

    def summed(self, part: Array) -> Array:
        """A load on the free unknowns, from each rank's part of it at all its nodes."""
        self._load.array[:] = part
        self._load.scatter_reverse(la.InsertMode.add)
        load = self._load.array[: self.index_map.size_local]
        return self.restricted(self.ties.passed_on(load[None])[0] if self.ties else load)

    def nodal_values(self, block: Array) -> Array:
        """The fields of a block at all local nodes, fixed ones and ghosts included."""
        work = self._template.x
        owned = self.index_map.size_local
        values = np.empty((len(block), len(work.array)))
        for field, row in zip(block, values, strict=True):
            work.array[self.free] = field[: len(self.free)]
            if self.ties:
                ties, nodes = self.ties.mine
                work.array[nodes] = self.ties.values(work.array[None, :owned])[0, ties]
            work.scatter_forward()
            row[:] = work.array
        return values

    def deferred_values(self, mixing: Callable[[], Array], fields: Array) -> Callable[[], Array]:
        """The nodal values of `mixing() @ fields`, to be had later without communication."""
        owned = self.index_map.size_local
        if self.ties or self.absorbers:
            whole = self.nodal_values(fields)
            return lambda: mixing() @ whole
        ghosts = np.empty((len(fields), self.index_map.num_ghosts))
        for k in range(len(fields) if self.comm.size > 1 else 0):
            ghosts[k] = self.nodal_values(fields[k, None])[0, owned:]

        def values() -> Array:
            weights = mixing()
            nodal = np.zeros((len(weights), owned + ghosts.shape[1]))
            nodal[:, self.free] = weights @ fields
            nodal[:, owned:] = weights @ ghosts
            return nodal

        return values

    def function(self, values: Array, name: str) -> fem.Function:
        """A Function with the given nodal values. This does not communicate."""
        # A copy shares its original's communicators; a new Function would open two more.
        function = self._template.copy()
        function.x.array[:] = values
        function.name = name
        return function

    def unknowns(self, key: str, function: object) -> Array:
        """The free unknowns of a user's Function, which must hold nothing else."""
        if not (
            isinstance(function, fem.Function)
            and function.function_space.mesh.ufl_domain() is self.mesh.ufl_domain()
            and function.function_space.ufl_element() == self.functions.ufl_element()
        ):
            raise InputError(f"{key}: must be a P{self.degree} Function on the problem's mesh")
        if self.absorbers:
            raise InputError(f"{key}: a Function cannot hold the motion of the absorbers")
        if function.dtype != np.float64:
            raise InputError(f"{key}: must be real, in float64; copy it into a Function of `space`")
        # By cells, since a part of a mixed Function has a numbering of its own.
        function.x.scatter_forward()
        values = np.zeros(len(self._load.array))
        values[self.cell_unknowns] = function.x.array[function.function_space.dofmap.list]
        values = values[: self.index_map.size_local]
        size = global_peak(self.comm, np.where(np.isnan(values), np.inf, values))
        if np.isinf(size):
            raise InputError(f"{key}: holds NaN or infinity")
        held = values[self.fixed[self.fixed < len(values)]]
        if self.ties:
            held = np.append(held, self.ties.at_tied(values[None]) - self.ties.values(values[None]))
        if global_peak(self.comm, held) > VANISHING * size:
            raise InputError(f"{key}: must be zero on the fixed boundary")
        return values[self.free]
