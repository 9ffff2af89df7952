"""The units that the terminal prints beside its numbers.

A case may use any consistent units, and does not name them. So the terminal prints an SI unit only
where the case's material data show that it is in SI. Hz and dB need no such evidence, since Hz
stands for cycles per unit of the user's time.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.case.schema import ActuatorTable, Case
from slq_fenicsx.signals.channels import Channel


class _Range(NamedTuple):
    """The values that a material constant takes in SI units."""

    lowest: float
    highest: float

    def holds(self, constant: object) -> bool:
        """Tell whether a number, or each entry of a table by tags, is in range. No formula is."""
        if isinstance(constant, dict):
            return all(self.holds(value) for value in constant.values())
        return isinstance(constant, int | float) and self.lowest <= abs(constant) <= self.highest


# Young's moduli in Pa, from soft plastics to diamond. In MPa, GPa or psi they are all lower.
_YOUNG = _Range(2e8, 1.3e12)
# Densities in kg/m³, from timber to osmium. In t/mm³, g/cm³ or slug/ft³ they are all lower.
_DENSITY = _Range(300.0, 2.3e4)
# Piezoelectric constants in m/V, from AlN to PZT. In mm/V or m/kV they are all higher.
_D31 = _Range(1e-12, 9e-10)
# A filter whose DC gain is this close to 1 keeps the unit of its signal.
_UNIT_GAIN_TOLERANCE = 1e-9

_UNITS_OF_QUANTITIES = {
    "displacement": "m",
    "velocity": "m/s",
    "acceleration": "m/s²",
    "curvature": "1/m",
}


class Units:
    """The units of one case. Each method returns a space and a unit, or "" if it is not known.

    That a case is in SI is a heuristic: the Young's modulus and the density of its plate or beam
    are both those of a real solid in SI, which they are in no other system in common use.
    """

    def __init__(self, case: Case) -> None:
        self._case = case
        structure = case.plate or case.beam
        self._is_si = (
            structure is not None
            and _YOUNG.holds(structure.young)
            and _DENSITY.holds(structure.density)
        )

    def si(self, unit: str) -> str:
        """Return this SI unit, if the case is in SI."""
        return f" {unit}" if self._is_si else ""

    def of_control(self, index: int, actuator: Channel) -> str:
        """Return volts for a piezoelectric patch, unless its amplifier has a gain of its own."""
        (dc_gain,) = actuator.filter.response(np.zeros(1, dtype=complex))
        has_unit_gain = abs(dc_gain - 1) < _UNIT_GAIN_TOLERANCE
        if has_unit_gain and _has_d31_in_si(self._case.actuators[index]):
            return self.si("V")
        return ""

    def of_goal(self, goal: Channel) -> str:
        """Return the unit of a performance output, unless it has a filter that may change it."""
        return self.si(_UNITS_OF_QUANTITIES[goal.quantity]) if goal.filter.is_one else ""

    def of_piezo_moment(self) -> str:
        """Return the unit of a bending moment, which on a plate is per unit of length."""
        return self.si("N·m/m" if self._case.plate else "N·m")


def _has_d31_in_si(actuator: ActuatorTable) -> bool:
    return (
        actuator.kind == "piezo" and actuator.patch is not None and _D31.holds(actuator.patch.d31)
    )
