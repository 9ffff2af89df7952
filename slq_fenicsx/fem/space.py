"""The map between the nodes of a Lagrange space and the unknowns of the discrete problem."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from dolfinx import fem, la

from slq_fenicsx.fem.constraints import PointConstraints
from slq_fenicsx.linalg.matrix import Distribution
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import global_max_abs, persistent_comm

#: A field satisfies the homogeneous Dirichlet condition if its values on the fixed nodes are below
#: this fraction of its maximum norm. That allows for round-off, as in sin(π).
DIRICHLET_TOLERANCE = 1e-8


class FreeSpace(Distribution):
    """A Lagrange space without its Dirichlet and dependent nodes, extended by the absorbers.

    The columns of a block are this rank's owned free nodes. On the last rank they are followed by
    the displacement of each absorber's mass.

    Attributes:
        function_space: The DOLFINx space, with all its nodes.
        mesh: The mesh of that space.
        degree: The polynomial degree of the elements.
        index_map: The distribution of the nodes over the ranks.
        cell_nodes: The local nodes of each local cell, shape (cells, nodes of a cell).
        fixed: The local nodes with a homogeneous Dirichlet condition, ghosts included.
        free_nodes: The owned nodes that are unknowns, in ascending order.
        constraints: The constraints of supports between the nodes, if there are any.
        absorber_count: The number of absorbers.
        owned_absorber_count: The number of absorbers whose unknowns this rank owns.
        has_supports: Whether any node on any rank is fixed or dependent.
    """

    def __init__(
        self,
        function_space: fem.FunctionSpace,
        fixed: Indices,
        constraints: PointConstraints | None = None,
        absorber_count: int = 0,
    ) -> None:
        self.function_space = function_space
        self.mesh = function_space.mesh
        self.degree: int = function_space.element.basix_element.degree
        self.index_map = function_space.dofmap.index_map
        self.cell_nodes: Indices = function_space.dofmap.list
        self.fixed = fixed
        self.constraints = constraints
        self.free_nodes = self._owned_free_nodes()

        comm = self.mesh.comm
        self.absorber_count = absorber_count
        self.owned_absorber_count = absorber_count if comm.rank == comm.size - 1 else 0
        super().__init__(persistent_comm(comm), len(self.free_nodes) + self.owned_absorber_count)

        free_node_count = self.size - absorber_count
        if free_node_count == 0:
            raise InputError(
                "mesh: there are no free unknowns, since every vertex is on the fixed boundary; "
                "refine the mesh (mesh.refine) or free part of the boundary (boundary.fixed)"
            )
        self.has_supports: bool = free_node_count < self.index_map.size_global
        self._work_function: fem.Function = fem.Function(function_space)
        self._work_load: la.Vector = la.vector(self.index_map)

    def _owned_free_nodes(self) -> Indices:
        owned_count = self.index_map.size_local
        eliminated = self.fixed[self.fixed < owned_count]
        if self.constraints is not None:
            eliminated = np.append(eliminated, self.constraints.owned_dependent_nodes)
        return np.delete(np.arange(owned_count, dtype=np.int32), eliminated)

    @cached_property
    def coordinates(self) -> Array:
        """The coordinates of all local nodes, ghosts included, shape (nodes, 3)."""
        return np.asarray(self.function_space.tabulate_dof_coordinates())

    def restrict_to_unknowns(self, nodal: Array) -> Array:
        """Restrict nodal values, on the last axis, to the unknowns. The absorbers get zero."""
        block = nodal[..., self.free_nodes]
        if not self.owned_absorber_count:
            return block
        at_absorbers = np.zeros((*block.shape[:-1], self.owned_absorber_count))
        return np.concatenate([block, at_absorbers], axis=-1)

    def absorber_fields(self) -> Array:
        """Return a block with the unit vector of each absorber's unknown."""
        fields = self.zeros(self.absorber_count)
        fields[:, len(self.free_nodes) :] = np.eye(self.absorber_count, self.owned_absorber_count)
        return fields

    def accumulate_load(self, local_load: Array) -> Array:
        """Turn each rank's integrals at its local nodes into one load on the unknowns.

        This is collective: contributions at ghost nodes are added to those of their owners.
        """
        self._work_load.array[:] = local_load
        self._work_load.scatter_reverse(la.InsertMode.add)
        load = self._work_load.array[: self.index_map.size_local]
        if self.constraints is not None:
            load = self.constraints.condense_loads(load[None])[0]
        return self.restrict_to_unknowns(load)

    def nodal_values(self, block: Array) -> Array:
        """Expand a block to all local nodes, fixed ones and ghosts included. This is collective."""
        work = self._work_function.x
        constraints = self.constraints
        owned_count = self.index_map.size_local
        values = np.empty((len(block), len(work.array)))
        for field, row in zip(block, values, strict=True):
            work.array[self.free_nodes] = field[: len(self.free_nodes)]
            if constraints is not None:
                (required,) = constraints.required_values(work.array[None, :owned_count])
                on_this_rank = required[constraints.owned_constraints]
                work.array[constraints.owned_dependent_nodes] = on_this_rank
            work.scatter_forward()
            row[:] = work.array
        return values

    def deferred_nodal_values(
        self, weights: Callable[[], Array], fields: Array
    ) -> Callable[[], Array]:
        """Return a function that computes the nodal values of the block `weights() @ fields`.

        This call is collective. It does all the communication, so that one rank alone can call the
        function later.
        """
        if self.constraints is not None or self.absorber_count:
            nodal_fields = self.nodal_values(fields)
            return lambda: weights() @ nodal_fields

        # Storing only the ghost values saves a second copy of the fields.
        owned_count = self.index_map.size_local
        ghost_count = self.index_map.num_ghosts
        at_ghosts = np.empty((len(fields), ghost_count))
        if self.comm.size > 1:
            for field, row in zip(fields, at_ghosts, strict=True):
                row[:] = self.nodal_values(field[None])[0, owned_count:]

        def compute_values() -> Array:
            combinations = weights()
            nodal = np.zeros((len(combinations), owned_count + ghost_count))
            nodal[:, self.free_nodes] = combinations @ fields
            nodal[:, owned_count:] = combinations @ at_ghosts
            return nodal

        return compute_values

    def create_function(self, values: Array, name: str) -> fem.Function:
        """Create a Function with the given values at the local nodes. This does not communicate."""
        # A copy shares its original's communicators; a new Function would open two more.
        function = self._work_function.copy()
        function.x.array[:] = values
        function.name = name
        return function

    def extract_unknowns(self, key: str, function: object) -> Array:
        """Extract the owned unknowns from a user's Function. This is collective.

        Raises:
            InputError: If it is not a finite Function of this space that satisfies the supports.
        """
        values = self._owned_values(self._checked_function(key, function))
        max_norm = global_max_abs(self.comm, np.where(np.isnan(values), np.inf, values))
        if np.isinf(max_norm):
            raise InputError(f"{key}: holds NaN or infinity")

        violations = values[self.fixed[self.fixed < len(values)]]
        if self.constraints is not None:
            violations = np.append(violations, self.constraints.residuals(values[None]))
        if global_max_abs(self.comm, violations) > DIRICHLET_TOLERANCE * max_norm:
            raise InputError(f"{key}: must be zero on the fixed boundary")
        return values[self.free_nodes]

    def _checked_function(self, key: str, function: object) -> fem.Function:
        if not (
            isinstance(function, fem.Function)
            and function.function_space.mesh.ufl_domain() is self.mesh.ufl_domain()
            and function.function_space.ufl_element() == self.function_space.ufl_element()
        ):
            raise InputError(f"{key}: must be a P{self.degree} Function on the problem's mesh")
        if self.absorber_count:
            raise InputError(f"{key}: a Function cannot hold the motion of the absorbers")
        if function.dtype != np.float64:
            raise InputError(f"{key}: must be real, in float64; copy it into a Function of `space`")
        return function

    def _owned_values(self, function: fem.Function) -> Array:
        """Read a Function cell by cell, since a part of a mixed one has a numbering of its own."""
        function.x.scatter_forward()
        values = np.zeros(len(self._work_load.array))
        values[self.cell_nodes] = function.x.array[function.function_space.dofmap.list]
        return values[: self.index_map.size_local]
