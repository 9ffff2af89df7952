"""What every field can do: give its values at points."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.errors import InputError

# From the times (N,) and the Wiener process (..., N, m) to a factor that broadcasts to (..., N).
type TimeFactor = Callable[[Array, Array], Array]

NO_WIENER = np.zeros(0)


@dataclass(frozen=True)
class Nodes:
    """Points at which to evaluate. UFL needs to know their cells too.

    Attributes:
        x: The coordinates, shaped (3, n).
        reference: Places in the reference cell.
        cells: The cells, each of which holds one point for each place.
        numbers: Which point that is, shaped (cells, places), if cells share points.
    """

    x: Array
    reference: Array | None = None
    cells: Indices | None = None
    numbers: Indices | None = None

    @classmethod
    def of(cls, space: fem.FunctionSpace) -> "Nodes":
        x = np.ascontiguousarray(space.tabulate_dof_coordinates().T)
        numbers = space.dofmap.list
        return cls(x, space.element.interpolation_points, np.arange(len(numbers)), numbers)

    @classmethod
    def in_cells(cls, mesh: Mesh, cells: Indices, reference: Array) -> "Nodes":
        element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        basis = element.tabulate(0, reference)[0, :, :, 0]
        x = np.zeros((3, len(cells), len(reference)))
        # Not by BLAS, whose rounding would depend on the partition, and so the side of a jump.
        for nodes, weights in zip(mesh.geometry.dofmaps[0][cells].T, basis.T, strict=True):
            x += mesh.geometry.x[nodes].T[:, :, None] * weights
        return cls(x.reshape(3, -1), reference, cells)


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """A scalar function of space, and perhaps of time and of the Wiener process."""

    key: str

    @property
    def random(self) -> bool:
        return False

    @property
    def steady(self) -> bool:
        """Whether it depends on neither the time nor the noise."""
        return True

    @property
    def surely_continuous(self) -> bool:
        return False

    def terms(self) -> list[tuple[TimeFactor, "Field"]] | None:
        """The field as Σ a(t, W) f(x), where that is known."""
        return [(lambda times, wiener: np.ones(()), self)]

    @abstractmethod
    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        """The values, which may be one number for all nodes, or not finite."""

    def values(self, nodes: Nodes, time: float | None = None, wiener: Array = NO_WIENER) -> Array:
        values = np.broadcast_to(self.unchecked(nodes, time or 0.0, wiener), nodes.x.shape[1])
        if not (finite := np.isfinite(values)).all():
            at = finite.argmin()
            place = ", ".join(f"{coordinate:.6g}" for coordinate in nodes.x[:, at])
            when = "" if time is None else f" and t = {time:.6g}"
            raise InputError(f"{self.key}: is {name_of(values[at])} at x = ({place}){when}")
        return values


@dataclass(frozen=True, eq=False)
class AtStart(Field):
    """Another field as it is at time 0, when each of so many Wiener processes is 0."""

    field: Field
    components: int

    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        return self.field.unchecked(nodes, 0.0, np.zeros(self.components))


def name_of(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite"
