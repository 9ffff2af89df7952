"""Plates and beams, and the meshes on which their theory holds."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.fields.wrapping import FieldLike
from slq_fenicsx.model.regions import Pieces, piecewise
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.runtime.parallel import global_peak, global_sum, on_root

#: A field, or a mapping from cell tags to fields.
type Property = FieldLike | Mapping[Any, FieldLike]

# Of the mesh's size. Files in single precision, or with eight characters to a number, are flat.
_FLAT = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class Plate:
    """A Kirchhoff plate on a flat 2D mesh. Each property is given like `Problem.speed`.

    Attributes:
        young: Young's modulus E, in Pa.
        poisson: Poisson's ratio, above −1 and at most 0.5.
        density: In kg/m³.
        thickness: In m.
        tension: A force for each length, in N/m, the same in all directions.
    """

    young: Property
    poisson: Property
    density: Property
    thickness: Property
    tension: Property = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Beam:
    """An Euler-Bernoulli beam on a straight 1D mesh. Each property is given like `Problem.speed`.

    Attributes:
        young: Young's modulus E, in Pa.
        density: In kg/m³.
        area: Of the cross-section, in m².
        inertia: Its second moment of area I, in m⁴.
        tension: The axial force, in N.
    """

    young: Property
    density: Property
    area: Property
    inertia: Property
    tension: Property = 0.0


@dataclass(frozen=True, eq=False)
class Structure:
    """A plate or a beam, checked.

    Attributes:
        span: The least extent of the mesh along its own axes.
    """

    kind: str
    properties: dict[str, Pieces]
    span: float

    @classmethod
    def of(cls, given: object, mesh: Mesh, tags: list[Tag]) -> "Structure":
        if not isinstance(given, Plate | Beam):
            raise InputError(f"structure: must be a slq.Plate or slq.Beam, not {given!r}")
        kind, dimension = ("plate", 2) if isinstance(given, Plate) else ("beam", 1)
        if mesh.topology.dim != dimension:
            raise InputError(
                f"{kind}: needs a {dimension}D mesh, but this one has {mesh.topology.cell_name()} "
                "cells; slq.Plant takes the matrices of any other structure"
            )
        complaints = Complaints()
        properties = {}
        extents = _extents(mesh)
        if extents[dimension] > _FLAT * extents[0]:
            other = "a curved sheet is a shell" if dimension == 2 else "a bent line is a frame"
            complaints.add(
                f"{kind}: the mesh must be {('straight', 'flat')[dimension - 1]}, since {other}, "
                "which also stretches; slq.Plant takes its matrices from another program"
            )
        for name in (field.name for field in fields(given)):
            with complaints.gather():
                value = getattr(given, name)
                complete = name != "tension"
                properties[name] = piecewise(f"{kind}.{name}", value, mesh, tags, complete)
        complaints.raise_any()
        return cls(kind, properties, float(extents[dimension - 1]))


def _extents(mesh: Mesh) -> Array:
    """Along the principal axes of the nodes, the longest first."""
    comm = mesh.comm
    x = mesh.geometry.x[: mesh.geometry.index_map().size_local]
    x = x - global_sum(comm, x.sum(axis=0)) / mesh.geometry.index_map().size_global
    spread = global_sum(comm, x.T @ x)
    along = x @ on_root(comm, lambda: np.linalg.eigh(spread)[1])
    ends = [[global_peak(comm, side.clip(min=0.0)) for side in (c, -c)] for c in along.T]
    return np.sort(np.sum(ends, axis=1))[::-1]
