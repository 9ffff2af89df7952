"""The interface of a scalar field, and the points at which a field is evaluated."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.model.expressions.enclosure import Enclosure
from slq_fenicsx.model.expressions.jump_planes import AxisPlane
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError

#: A factor a(t, W). It maps the times, shape (N,), and the Wiener process at those times, shape
#: (..., N, m), to values that broadcast to (..., N).
type TimeFactor = Callable[[Array, Array], Array]

#: The ranges of x, y and z in some boxes, by name. A coordinate that is constant may be a number.
type Coordinates = dict[str, Enclosure | float]

#: The value of the Wiener process to pass to a field that does not depend on it.
NO_WIENER = np.zeros(0)


@dataclass(frozen=True)
class EvaluationPoints:
    """Points at which to evaluate a field.

    Formulas and callables need only the coordinates. UFL expressions are evaluated cell by cell,
    so they need the points as images of the same reference points in each of some cells, or else as
    `ScatteredPoints`.

    Attributes:
        x: The physical coordinates, shape (3, n).
        reference_points: The points in the reference cell, shape (points per cell, tdim).
        cells: The local indices of the cells.
        cell_point_indices: The column of `x` for each cell and reference point, shape
            (cells, points per cell). None means that no point is shared, and that `x` is ordered
            cell by cell.
    """

    x: Array
    reference_points: Array | None = None
    cells: Indices | None = None
    cell_point_indices: Indices | None = None

    @classmethod
    def from_space(cls, space: fem.FunctionSpace) -> "EvaluationPoints":
        """Return the points of the degrees of freedom of a Lagrange space, ghosts included."""
        cell_dofs = space.dofmap.list
        return cls(
            x=_clip_to_mesh(space.mesh, np.ascontiguousarray(space.tabulate_dof_coordinates().T)),
            reference_points=space.element.interpolation_points,
            cells=np.arange(len(cell_dofs)),
            cell_point_indices=cell_dofs,
        )

    @classmethod
    def in_cells(cls, mesh: Mesh, cells: Indices, reference_points: Array) -> "EvaluationPoints":
        """Map the same points of the reference cell into each of the given cells."""
        domain = mesh.ufl_domain()
        assert domain is not None
        element = domain.ufl_coordinate_element().basix_element
        # The axes of Basix's table are (derivative, point, basis function, component).
        basis_values = element.tabulate(0, reference_points)[0, :, :, 0]
        cell_nodes = mesh.geometry.dofmaps[0][cells]

        # This is a matrix product. BLAS would round it differently for each partition of the
        # mesh, and so could move a point to the other side of a discontinuity.
        x = np.zeros((3, len(cells), len(reference_points)))
        for nodes, weights in zip(cell_nodes.T, basis_values.T, strict=True):
            x += mesh.geometry.x[nodes].T[:, :, None] * weights
        x = _clip_to_mesh(mesh, x.reshape(3, -1))
        return cls(x=x, reference_points=reference_points, cells=cells)


def _clip_to_mesh(mesh: Mesh, x: Array) -> Array:
    """Move points that round-off has put outside a mesh's bounding box into it, in place.

    A field such as √x is NaN out there. Curved cells may truly reach beyond their nodes' box.
    """
    domain = mesh.ufl_domain()
    assert domain is not None
    if x.size and domain.ufl_coordinate_element().degree == 1:
        for coordinates, of_nodes in zip(x, mesh.geometry.x.T, strict=True):
            coordinates.clip(of_nodes.min(), of_nodes.max(), out=coordinates)
    return x


@dataclass(frozen=True, kw_only=True)
class ScatteredPoints(EvaluationPoints):
    """Any n points, each of which knows its place in a cell.

    Attributes:
        point_cells: The local cell of each point, shape (n,).
        point_references: Its reference coordinates in that cell, shape (n, tdim).
    """

    point_cells: Indices
    point_references: Array


def coordinate_ranges(low: Iterable[Array], high: Iterable[Array]) -> Coordinates:
    """Describe boxes, given x, y and z at their lowest corners and at their highest."""
    return {name: Enclosure(start, end) for name, start, end in zip("xyz", low, high, strict=True)}


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """A scalar function of space, and possibly of time and of the Wiener process.

    Attributes:
        key: The name of the input, for messages.
    """

    key: str

    @property
    def is_random(self) -> bool:
        """Whether the field depends on the Wiener process."""
        return False

    @property
    def is_time_independent(self) -> bool:
        """Whether the field depends on neither the time nor the Wiener process."""
        return True

    @property
    def is_known_continuous(self) -> bool:
        """Whether the field is known to be continuous in space. False means "unknown"."""
        return False

    @property
    def may_be_finer_than_mesh(self) -> bool:
        """Whether the field may have features inside a cell, unlike a Function of low degree."""
        return True

    @property
    def needs_cells(self) -> bool:
        """Whether an evaluation must know the cell of each point, besides its coordinates."""
        return False

    @property
    def has_enclosure(self) -> bool:
        """Whether `enclosure` is available, which needs the field's formula."""
        return False

    def enclosure(
        self, coordinates: Coordinates, time: float, wiener: Array, max_phase: float
    ) -> Enclosure:
        """Bound the field over boxes by interval arithmetic.

        Args:
            coordinates: The boxes.
            time: The time t.
            wiener: The Wiener process W(t), shape (m,).
            max_phase: The radians that a sine may pass in a box, and still count as smooth.
        """
        raise NotImplementedError(f"{self.key} has no enclosure")

    def jump_planes(self, coordinates: Coordinates, time: float, wiener: Array) -> list[AxisPlane]:
        """Return planes across the axes of a box on which the field may jump, as far as known."""
        return []

    def separated_terms(self) -> list[tuple[TimeFactor, "Field"]] | None:
        """Return pairs (aₖ, fₖ) with field = Σₖ aₖ(t, W) fₖ(x), or None if none are known."""
        return [(_constant_time_factor, self)]

    @abstractmethod
    def unchecked_values(self, points: EvaluationPoints, time: float, wiener: Array) -> Array:
        """Evaluate the field, without checking that its values are finite.

        Args:
            points: The n points.
            time: The time t.
            wiener: The Wiener process W(t), shape (m,).

        Returns:
            Values that broadcast to the shape (n,). A constant may come as one number.
        """

    def values(
        self, points: EvaluationPoints, time: float | None = None, wiener: Array = NO_WIENER
    ) -> Array:
        """Evaluate the field at n points, by default at time 0, as a read-only array of shape (n,).

        Raises:
            InputError: If a value is NaN or infinite. The message names the point.
        """
        point_count = points.x.shape[1]
        values = np.broadcast_to(self.unchecked_values(points, time or 0.0, wiener), point_count)
        is_finite = np.isfinite(values)
        if not is_finite.all():
            first = is_finite.argmin()
            point = ", ".join(f"{coordinate:.6g}" for coordinate in points.x[:, first])
            when = "" if time is None else f" and t = {time:.6g}"
            raise InputError(
                f"{self.key}: is {describe_non_finite(values[first])} at x = ({point}){when}"
            )
        return values


@dataclass(frozen=True, eq=False)
class FieldAtTimeZero(Field):
    """Another field, frozen at t = 0 and W = 0.

    Attributes:
        field: The field that depends on time or on the Wiener process.
        components: The number m of components of the Wiener process.
    """

    field: Field
    components: int

    def unchecked_values(self, points: EvaluationPoints, time: float, wiener: Array) -> Array:
        return self.field.unchecked_values(points, 0.0, np.zeros(self.components))

    @property
    def has_enclosure(self) -> bool:
        return self.field.has_enclosure

    def enclosure(
        self, coordinates: Coordinates, time: float, wiener: Array, max_phase: float
    ) -> Enclosure:
        return self.field.enclosure(coordinates, 0.0, np.zeros(self.components), max_phase)

    def jump_planes(self, coordinates: Coordinates, time: float, wiener: Array) -> list[AxisPlane]:
        return self.field.jump_planes(coordinates, 0.0, np.zeros(self.components))


def _constant_time_factor(times: Array, wiener: Array) -> Array:
    return np.ones(())


def describe_non_finite(value: float) -> str:
    """Describe a value that is not finite, as "NaN" or "infinite"."""
    return "NaN" if np.isnan(value) else "infinite"
