"""What vibrates: its properties, its damping, and the degree of its elements."""

import math

import numpy as np

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.regions import piecewise
from slq_fenicsx.model.statement import Statement
from slq_fenicsx.model.structures import Structure
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import Complaints, InputError


class Medium:
    def __init__(self, given: Statement, tags: list[Tag]) -> None:
        mesh = given.mesh
        complaints = Complaints()
        bends = given.structure is not None
        with complaints.gather():
            degree = default_degree(bends) if given.degree is None else given.degree
            self.degree = checks.integer("mesh.degree", degree, 1, limits.DEGREE)
            if bends and self.degree == 1:
                complaints.add("mesh.degree: must be 2 or 3, since degree 1 has no curvature")
        with complaints.gather():
            self.speed = piecewise("medium.speed", given.speed, mesh, tags, complete=True)
        with complaints.gather():
            self.density = piecewise("medium.density", given.density, mesh, tags, complete=True)
        with complaints.gather():
            self.structure = Structure.of(given.structure, mesh, tags) if bends else None
        damping = given.damping
        viscosity = given.viscosity
        with complaints.gather():
            if given.damping_ratio is not None or given.damping_frequencies is not None:
                damping, viscosity = _fitted(given)
        with complaints.gather():
            self.damping = piecewise("medium.damping", damping, mesh, tags, complete=False)
        with complaints.gather():
            self.viscosity = checks.not_negative("medium.viscosity", viscosity)
        for name in ("speed", "density") if bends else ():
            if not _is(getattr(given, name), 1):
                complaints.add(f"medium.{name}: is replaced by the plate's or beam's properties")
        if bends and given.absorbing is not None:
            complaints.add(
                "boundary.absorbing: is for waves, not for a plate or beam; raise medium.damping "
                "towards that edge instead"
            )
        if not bends and given.clamped is not None:
            complaints.add("boundary.clamped: needs a plate or a beam; waves have boundary.fixed")
        complaints.raise_any()

    @property
    def fields(self) -> list[Field]:
        own = self.structure.properties.values() if self.structure else ()
        return [f for pieces in (self.speed, self.density, self.damping, *own) for _, f in pieces]


def default_degree(bends: bool) -> int:
    return 3 if bends else 1


def _is(value: object, number: float) -> bool:
    return checks.is_number(value) and checks.number("medium", value) == number


def _fitted(given: Statement) -> tuple[float, float]:
    """d and ν with which ζ(ω) = (d/ω + νω)/2 is the given ratio at both frequencies."""
    key = "medium.damping_frequencies"
    frequencies = given.damping_frequencies
    if given.damping_ratio is None:
        raise InputError(f"{key}: needs medium.damping_ratio")
    if not (_is(given.damping, 0) and _is(given.viscosity, 0)):
        raise InputError(
            "medium.damping_ratio: replaces medium.damping and medium.viscosity; give one or the "
            "other"
        )
    ratio = checks.not_negative("medium.damping_ratio", given.damping_ratio)
    if not isinstance(frequencies, list | tuple | np.ndarray) or np.size(frequencies) != 2:
        raise InputError(f"{key}: must be the two frequencies at which medium.damping_ratio holds")
    low, high = (2 * math.pi * checks.positive(key, frequency) for frequency in frequencies)
    return 2 * ratio * low * high / (low + high), 2 * ratio / (low + high)
