"""Kirchhoff plates and Euler-Bernoulli beams, and the check that a mesh suits their theory."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.fields.wrapping import FieldLike
from slq_fenicsx.model.regions import PiecewiseField, as_piecewise_field
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector
from slq_fenicsx.runtime.parallel import call_on_root, global_max_abs, global_sum

#: A material property: a field, or a mapping from cell tags to fields.
type Property = FieldLike | Mapping[Any, FieldLike]

#: A mesh is flat in a direction in which its extent is at most this fraction of the largest one.
#: That allows for files in single precision, or with eight characters to a number.
FLATNESS_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class Plate:
    """A Kirchhoff plate on a flat 2D mesh, to be passed as `Problem.structure`.

    Its bending stiffness is E t³ / (12 (1 − ν²)), and its mass per area is ρ t. Each property is a
    field, or a mapping from cell tags to fields, like `Problem.speed`.

    Args:
        young: Young's modulus E, in Pa.
        poisson: Poisson's ratio ν, above −1 and at most 0.5.
        density: The mass density ρ, in kg/m³.
        thickness: The thickness t, in m.
        tension: The isotropic in-plane tension, ≥ 0, as a force per length in N/m.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` is constructed, or at the latest when it is first used.
    """

    young: Property
    poisson: Property
    density: Property
    thickness: Property
    tension: Property = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Beam:
    """An Euler-Bernoulli beam on a straight 1D mesh, to be passed as `Problem.structure`.

    Its bending stiffness is E I, and its mass per length is ρ A. Each property is a field, or a
    mapping from cell tags to fields, like `Problem.speed`.

    Args:
        young: Young's modulus E, in Pa.
        density: The mass density ρ, in kg/m³.
        area: The area A of the cross-section, in m².
        inertia: The second moment of area I of the cross-section, in m⁴.
        tension: The axial tensile force, ≥ 0, in N.

    Note:
        Construction checks nothing. An invalid argument raises an `InputError` when the
        `Problem` is constructed, or at the latest when it is first used.

    Example:
        A steel cantilever, 1 m long and 1 cm square, whose first natural frequency is 8.355 Hz:

        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_interval
        >>> mesh = create_unit_interval(MPI.COMM_WORLD, 16)
        >>> beam = slq.Beam(young=210e9, density=7850, area=0.01**2, inertia=0.01**4 / 12)
        >>> problem = slq.Problem(mesh, structure=beam, clamped="x < 1e-9")
        >>> print(slq.modes(problem, count=1).frequencies.round(3))
        [8.355]
    """

    young: Property
    density: Property
    area: Property
    inertia: Property
    tension: Property = 0.0


@dataclass(frozen=True, eq=False)
class CheckedStructure:
    """A validated `Plate` or `Beam`.

    Attributes:
        kind: "plate" or "beam".
        properties: The piecewise field of each property, by the name of its argument.
        span: The length of a beam, or the shorter extent of a plate along its principal axes.
    """

    kind: str
    properties: dict[str, PiecewiseField]
    span: float

    @classmethod
    def from_input(cls, given: object, mesh: Mesh, tags: list[Tag]) -> "CheckedStructure":
        """Validate a plate or a beam, and check that the mesh is flat or straight. Collective."""
        if isinstance(given, Plate):
            kind = "plate"
            tdim = 2
            requirement = "flat, since a curved sheet is a shell"
        elif isinstance(given, Beam):
            kind = "beam"
            tdim = 1
            requirement = "straight, since a bent line is a frame"
        else:
            raise InputError(f"structure: must be a slq.Plate or slq.Beam, not {given!r}")
        if mesh.topology.dim != tdim:
            raise InputError(
                f"{kind}: needs a {tdim}D mesh, but this one has {mesh.topology.cell_name()} "
                "cells; slq.Plant takes the matrices of any other structure"
            )

        errors = InputErrorCollector()
        extents = _principal_extents(mesh)
        tangential_extents = extents[:tdim]
        normal_extents = extents[tdim:]
        if normal_extents.max() > FLATNESS_TOLERANCE * tangential_extents.max():
            errors.add(
                f"{kind}: the mesh must be {requirement}, which also stretches; slq.Plant takes "
                "its matrices from another program"
            )
        properties = {}
        for argument in fields(given):
            name = argument.name
            with errors.collect():
                # Cells that a mapping of tensions leaves out have none.
                properties[name] = as_piecewise_field(
                    f"{kind}.{name}", getattr(given, name), mesh, tags, must_cover=name != "tension"
                )
        errors.raise_if_any()
        return cls(kind=kind, properties=properties, span=float(tangential_extents.min()))


def _principal_extents(mesh: Mesh) -> Array:
    """Return the three extents of the mesh along the principal axes of its nodes, longest first."""
    comm = mesh.comm
    node_map = mesh.geometry.index_map()
    x = mesh.geometry.x[: node_map.size_local]
    centroid = global_sum(comm, x.sum(axis=0)) / node_map.size_global
    x = x - centroid
    scatter_matrix = global_sum(comm, x.T @ x)
    # One rank finds the axes, so that all use the same ones even if eigenvalues coincide.
    principal_axes = call_on_root(comm, lambda: np.linalg.eigh(scatter_matrix).eigenvectors)

    extents = []
    for coordinates in (x @ principal_axes).T:
        above_centroid = global_max_abs(comm, coordinates.clip(min=0.0))
        below_centroid = global_max_abs(comm, (-coordinates).clip(min=0.0))
        extents.append(above_centroid + below_centroid)
    return np.sort(extents)[::-1]
