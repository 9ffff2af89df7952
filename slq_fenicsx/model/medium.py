"""Validation of the medium: its material properties, its damping and its element degree."""

import math
from typing import TYPE_CHECKING

import numpy as np

from slq_fenicsx.meshing.tags import Tag
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.regions import as_piecewise_field
from slq_fenicsx.model.structures import CheckedStructure
from slq_fenicsx.runtime import checks, limits
from slq_fenicsx.runtime.errors import InputError, InputErrorCollector

if TYPE_CHECKING:
    from slq_fenicsx.model.problem import Problem


class Medium:
    """The validated properties of the wave medium, plate or beam of a `Problem`.

    Attributes:
        degree: The degree of the Lagrange elements.
        speed: The wave speed c, as a piecewise field. It is 1 for a plate or beam.
        density: The density ρ, as a piecewise field. It is 1 for a plate or beam.
        structure: The plate or beam, or None for the wave equation.
        damping: The mass-proportional Rayleigh coefficient d, as a piecewise field.
        viscosity: The stiffness-proportional Rayleigh coefficient ν.
    """

    def __init__(self, problem: "Problem", tags: list[Tag]) -> None:
        mesh = problem.mesh
        errors = InputErrorCollector()
        with errors.collect():
            self.degree = _element_degree(problem)
        with errors.collect():
            self.speed = as_piecewise_field(
                "medium.speed", problem.speed, mesh, tags, must_cover=True
            )
        with errors.collect():
            self.density = as_piecewise_field(
                "medium.density", problem.density, mesh, tags, must_cover=True
            )
        self.structure: CheckedStructure | None = None
        with errors.collect():
            if problem.structure is not None:
                self.structure = CheckedStructure.from_input(problem.structure, mesh, tags)

        damping = problem.damping
        viscosity = problem.viscosity
        with errors.collect():
            if problem.damping_ratio is not None or problem.damping_frequencies is not None:
                damping, viscosity = _fit_rayleigh_coefficients(problem)
        with errors.collect():
            self.damping = as_piecewise_field(
                "medium.damping", damping, mesh, tags, must_cover=False
            )
        with errors.collect():
            self.viscosity = checks.non_negative("medium.viscosity", viscosity)

        _check_arguments_match_equation(problem, errors)
        errors.raise_if_any()

    @property
    def fields(self) -> list[Field]:
        """The fields of all pieces of all properties."""
        properties = [self.speed, self.density, self.damping]
        if self.structure is not None:
            properties.extend(self.structure.properties.values())
        return [field for pieces in properties for _, field in pieces]


def default_degree(has_bending: bool) -> int:
    """Return the default element degree: 3 for a plate or beam, and 1 for the wave equation."""
    return 3 if has_bending else 1


def _element_degree(problem: "Problem") -> int:
    has_bending = problem.structure is not None
    if problem.degree is None:
        return default_degree(has_bending)
    degree = checks.integer("mesh.degree", problem.degree, 1, limits.DEGREE)
    if has_bending and degree == 1:
        raise InputError("mesh.degree: must be 2 or 3, since degree 1 has no curvature")
    return degree


def _check_arguments_match_equation(problem: "Problem", errors: InputErrorCollector) -> None:
    """Report arguments of the wave equation on a plate or beam, and the other way round."""
    if problem.structure is None:
        if problem.clamped is not None:
            errors.add("boundary.clamped: needs a plate or a beam; waves have boundary.fixed")
        return
    for name, value in (("speed", problem.speed), ("density", problem.density)):
        if not _equals_number(value, 1):
            errors.add(f"medium.{name}: is replaced by the plate's or beam's properties")
    if problem.absorbing is not None:
        errors.add(
            "boundary.absorbing: is for waves, not for a plate or beam; raise medium.damping "
            "towards that edge instead"
        )


def _equals_number(value: object, number: float) -> bool:
    return checks.is_number(value) and checks.number("medium", value) == number


def _fit_rayleigh_coefficients(problem: "Problem") -> tuple[float, float]:
    """Return d and ν such that ζ(ω) = (d/ω + νω)/2 is the given damping ratio at ω₁ and ω₂."""
    key = "medium.damping_frequencies"
    if problem.damping_ratio is None:
        raise InputError(f"{key}: needs medium.damping_ratio")
    if not (_equals_number(problem.damping, 0) and _equals_number(problem.viscosity, 0)):
        raise InputError(
            "medium.damping_ratio: replaces medium.damping and medium.viscosity; give one or the "
            "other"
        )
    zeta = checks.non_negative("medium.damping_ratio", problem.damping_ratio)
    frequencies = problem.damping_frequencies
    if not isinstance(frequencies, list | tuple | np.ndarray) or np.size(frequencies) != 2:
        raise InputError(f"{key}: must be the two frequencies at which medium.damping_ratio holds")

    omega_1, omega_2 = (2 * math.pi * checks.positive(key, hertz) for hertz in frequencies)
    mass_coefficient = 2 * zeta * omega_1 * omega_2 / (omega_1 + omega_2)
    stiffness_coefficient = 2 * zeta / (omega_1 + omega_2)
    return mass_coefficient, stiffness_coefficient
