"""Generation of a C99 header for a discrete-time controller, from the template header.h.in."""

import re
import textwrap
from dataclasses import dataclass
from importlib.resources import files
from string import Template

import numpy as np
from numpy.typing import NDArray

from slq_fenicsx.controllers.wiring import NamedDevices
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError, warn
from slq_fenicsx.signals.lti import LTISystem
from slq_fenicsx.version import __version__

#: The relative change of the cost, or of the frequency response, that rounding to single precision
#: may cause without a warning. The value is empirical.
SINGLE_PRECISION_TOLERANCE = 0.01
#: The advice with which such a warning ends.
DOUBLE_PRECISION_ADVICE = (
    "define SLQ_DOUBLE, or the same with your prefix, before you include the header"
)

_FLOAT32_MAX = float(np.finfo(np.float32).max)
# Smaller numbers are subnormal. They lose digits, and many processors take them for zero.
_FLOAT32_MIN = float(np.finfo(np.float32).smallest_normal)

# The frequency response is compared at the angles ωh of the poles, and on a logarithmic grid up to
# the Nyquist frequency. All five values are empirical.
_LOWEST_ANGLE = 1e-6
_GRID_SIZE = 200
# This keeps the evaluation off a pole that lies on the unit circle.
_POLE_ANGLE_OFFSET = 1e-9
# Errors below this fraction of the largest entry of the response are ignored in all entries.
_NEGLIGIBLE_RESPONSE = 1e-6
# A pole this close to the unit circle, such as an integrator's, was not stable before rounding.
_STABILITY_MARGIN = 1e-12

# The layout of the rows of a matrix in the C code.
_LINE_WIDTH = 100
_ROW_INDENT = " " * 8


@dataclass(frozen=True)
class CHeader:
    """A discrete-time controller in the realisation that its C code uses.

    The code updates the state by x += (A − I) x + B y. Slow poles lie next to 1, where single
    precision has too few digits for A itself, but A − I keeps their distance from 1 accurately.

    Attributes:
        incremental_form: The matrices (A − I, B, C, D).
        sample_time: The sample time h.
    """

    incremental_form: LTISystem
    sample_time: float

    @classmethod
    def from_controller(cls, controller: LTISystem, sample_time: float) -> "CHeader":
        """Choose a realisation of a discrete-time controller that is insensitive to rounding."""
        if not sample_time:
            raise InputError(
                "save_c: a continuous controller has no steps; design it with a sample_time"
            )
        # The poles of a quasi-triangular matrix depend on its diagonal blocks alone. In another
        # form, such as a companion form, rounding could move them far.
        if not _is_quasi_triangular(controller.A):
            controller = controller.in_schur_form(1.0)
        A, B, C, D = controller.balanced()
        return cls(LTISystem(A - np.eye(len(A)), B, C, D), sample_time)

    def implemented_system(self, precision: type[np.floating] = np.float64) -> LTISystem:
        """Return the system (A, B, C, D) that the C code implements in a given precision."""

        def rounded(matrix: Array) -> Array:
            largest = float(np.finfo(precision).max)
            return matrix.clip(-largest, largest).astype(precision).astype(float)

        a_minus_identity, B, C, D = map(rounded, self.incremental_form)
        return LTISystem(a_minus_identity + np.eye(len(a_minus_identity)), B, C, D)

    def warn_if_single_precision_is_inaccurate(self, saturation: Array) -> None:
        """Warn if a float cannot hold the numbers, or rounding changes the response or stability.

        This is a heuristic, since the effect on the closed loop also depends on the plant.

        Args:
            saturation: The magnitude at which each control is clipped, or infinity, shape (p,).
        """
        if number := self._number_beyond_float(saturation):
            warn(
                f"{number} is beyond the range of a float, which in single precision is "
                f"{_FLOAT32_MIN:.2g} to {_FLOAT32_MAX:.2g}; change the units, or "
                f"{DOUBLE_PRECISION_ADVICE}"
            )
            return
        exact = self.implemented_system(np.float64)
        rounded = self.implemented_system(np.float32)
        was_stable = _spectral_radius(exact) + _STABILITY_MARGIN < 1
        loses_stability = was_stable and _spectral_radius(rounded) >= 1
        if _responses_differ(exact, rounded, _NEGLIGIBLE_RESPONSE) or loses_stability:
            warn(
                "single precision changes the controller's response or its stability; "
                f"{DOUBLE_PRECISION_ADVICE}"
            )

    @property
    def _largest_coefficient(self) -> float:
        return max(float(np.abs(matrix).max(initial=0.0)) for matrix in self.incremental_form)

    def _number_beyond_float(self, saturation: Array) -> str | None:
        """Name a number that overflows a float, or whose underflow changes the controller."""
        if self._largest_coefficient > _FLOAT32_MAX:
            return f"the controller's coefficient {self._largest_coefficient:.3g}"
        if saturation.min() < _FLOAT32_MIN:
            return f"the controller's saturation {saturation.min():.3g}"

        exact = self.implemented_system()
        magnitudes = np.abs(np.concatenate([matrix.ravel() for matrix in self.incremental_form]))
        underflowing = magnitudes[(magnitudes > 0) & (magnitudes < _FLOAT32_MIN)]
        if len(underflowing):
            # Such a coefficient is often harmless, as what is left of a fast pole's exponential.
            matrices = [np.where(np.abs(M) < _FLOAT32_MIN, 0.0, M) for M in self.incremental_form]
            flushed = CHeader(LTISystem(*matrices), self.sample_time).implemented_system()
            if _responses_differ(exact, flushed, negligible=0.0):
                return f"the controller's coefficient {underflowing.max():.3g}"

        # B and C share the gain, so each may be in range while their product is not.
        peak_gain = np.abs(exact.response(_test_points(exact))).max()
        if peak_gain > _FLOAT32_MAX or 0 < peak_gain < _FLOAT32_MIN:
            return f"the controller's gain {peak_gain:.3g}"
        return None

    def source_code(self, prefix: str, devices: NamedDevices, delay: int, saturation: Array) -> str:
        """Return the text of the header.

        Args:
            prefix: The start of all identifiers.
            devices: The names of the sensors and actuators, for the opening comment.
            delay: The delay in samples, which the header states but does not apply.
            saturation: The magnitude at which each control is clipped, or infinity, shape (p,).
        """
        if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", prefix)):
            raise InputError(
                f"prefix: must be a letter and up to 30 letters, digits or _, not {prefix!r}"
            )
        a_minus_identity, B, C, D = self.incremental_form
        actuator_count, sensor_count = D.shape
        if len(a_minus_identity) == 0:
            # The C language has no empty arrays, so a static gain gets one state that stays 0.
            a_minus_identity = -np.eye(1)
            B = np.zeros((1, sensor_count))
            C = np.zeros((actuator_count, 1))
        # In the C code, 0 stands for no saturation.
        saturation_or_zero = np.where(saturation < _FLOAT32_MAX, saturation, 0.0)
        # A coefficient that overflows would make every control zero, without a sign of the cause.
        refusal_of_float = ""
        if self._largest_coefficient > _FLOAT32_MAX:
            refusal_of_float = (
                f'#error "a coefficient is too large for a float; define {prefix.upper()}_DOUBLE"\n'
            )
        real_type = f"{prefix}_real"

        template = Template((files(__package__) / "header.h.in").read_text(encoding="utf-8"))
        return template.substitute(
            p=prefix,
            P=prefix.upper(),
            version=__version__,
            sample_time=repr(float(self.sample_time)),
            delay=delay,
            states=len(a_minus_identity),
            sensors=sensor_count,
            actuators=actuator_count,
            readings=_sensor_comment(devices),
            controls=_actuator_comment(devices, saturation),
            refusal_of_float=refusal_of_float,
            saturation=_c_list(saturation_or_zero, real_type),
            A=_c_rows(a_minus_identity, real_type),
            B=_c_rows(B, real_type),
            C=_c_rows(C, real_type),
            D=_c_rows(D, real_type),
        )


def _is_quasi_triangular(A: Array) -> bool:
    """Tell whether a matrix is block upper triangular, with diagonal blocks of size 1 or 2."""
    is_hessenberg = not np.tril(A, -2).any()
    on_subdiagonal = np.diag(A, -1) != 0
    blocks_overlap = (on_subdiagonal[1:] & on_subdiagonal[:-1]).any()
    return is_hessenberg and not blocks_overlap


def _spectral_radius(system: LTISystem) -> float:
    return float(np.abs(system.poles).max(initial=0.0))


def _test_points(system: LTISystem) -> NDArray[np.complex128]:
    """Return the points z of the unit circle at which a frequency response is examined."""
    grid = np.geomspace(_LOWEST_ANGLE, np.pi, _GRID_SIZE)
    pole_angles = np.abs(np.angle(system.poles)) + _POLE_ANGLE_OFFSET
    return np.exp(1j * np.append(grid, pole_angles))


def _responses_differ(exact: LTISystem, rounded: LTISystem, negligible: float) -> bool:
    """Tell whether the error of any entry of the frequency response is large beside its peak.

    Errors below the fraction `negligible` of the largest peak of all entries are ignored.
    """
    z = _test_points(exact)
    exact_response = exact.response(z)
    errors = np.abs(rounded.response(z) - exact_response).max(axis=0)
    peaks = np.abs(exact_response).max(axis=0)
    return bool((errors > SINGLE_PRECISION_TOLERANCE * peaks + negligible * peaks.max()).any())


def _sensor_comment(devices: NamedDevices) -> str:
    sensors = zip(devices.sensor_names, devices.sensor_quantities, strict=True)
    return "\n".join(
        f" *   readings[{index}]  {_quote_for_comment(name)}: {quantity}"
        for index, (name, quantity) in enumerate(sensors)
    )


def _actuator_comment(devices: NamedDevices, saturation: Array) -> str:
    lines = []
    for index, (name, level) in enumerate(zip(devices.actuator_names, saturation, strict=True)):
        line = f" *   controls[{index}]  {_quote_for_comment(name)}"
        if level < np.inf:
            line += f": clipped at {level:g}"
        lines.append(line)
    return "\n".join(lines)


def _quote_for_comment(name: str) -> str:
    """Quote a name so that it cannot open or close a comment, join lines or form a trigraph."""
    # These are a * beside a /, a ? after a ?, a backslash and a quotation mark.
    special_characters = r"(?<=/)\*|\*(?=/)|(?<=\?)\?|[\\\"]"
    escaped = re.sub(special_characters, lambda match: f"\\x{ord(match.group()):02x}", name)
    printable = "".join(c if c.isprintable() else f"\\x{{{ord(c):x}}}" for c in escaped)
    return f'"{printable}"'


def _c_list(values: Array, real_type: str, opening: str = "", closing: str = "") -> str:
    """Format numbers with all their digits, as indented lines of a C initialiser.

    Each is cast to `real_type`, since compilers can warn of an implicit conversion to a float.
    """
    literals = [f"({real_type}){float(value)!r}" if value else "0" for value in values]
    return textwrap.fill(
        ", ".join(literals) + closing,
        width=_LINE_WIDTH,
        initial_indent=_ROW_INDENT + opening,
        subsequent_indent=_ROW_INDENT + " " * len(opening),
        break_on_hyphens=False,
    )


def _c_rows(matrix: Array, real_type: str) -> str:
    """Format a matrix as the rows of a C initialiser."""
    return "\n".join(_c_list(row, real_type, opening="{", closing="},") for row in matrix)
