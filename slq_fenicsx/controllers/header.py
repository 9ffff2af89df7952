"""Generation of a C99 header for a discrete-time controller, from the template header.h.in."""

import re
import textwrap
from dataclasses import dataclass
from importlib.resources import files
from string import Template

import numpy as np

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

    def implemented_system(self, precision: type = np.float64) -> LTISystem:
        """Return the system (A, B, C, D) that the C code implements in a given precision."""

        def rounded(matrix: Array) -> Array:
            return matrix.clip(-_FLOAT32_MAX, _FLOAT32_MAX).astype(precision).astype(float)

        a_minus_identity, B, C, D = map(rounded, self.incremental_form)
        return LTISystem(a_minus_identity + np.eye(len(a_minus_identity)), B, C, D)

    def warn_if_single_precision_is_inaccurate(self) -> None:
        """Warn if rounding changes the controller's frequency response or makes it unstable.

        This is a heuristic, since the effect on the closed loop also depends on the plant.
        """
        exact = self.implemented_system(np.float64)
        rounded = self.implemented_system(np.float32)
        was_stable = _spectral_radius(exact) + _STABILITY_MARGIN < 1
        loses_stability = was_stable and _spectral_radius(rounded) >= 1
        if _responses_differ(exact, rounded) or loses_stability:
            warn(
                "single precision changes the controller's response or its stability; "
                f"{DOUBLE_PRECISION_ADVICE}"
            )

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
            saturation=_c_literals(saturation_or_zero),
            A=_c_rows(a_minus_identity),
            B=_c_rows(B),
            C=_c_rows(C),
            D=_c_rows(D),
        )


def _is_quasi_triangular(A: Array) -> bool:
    """Tell whether a matrix is block upper triangular, with diagonal blocks of size 1 or 2."""
    is_hessenberg = not np.tril(A, -2).any()
    on_subdiagonal = np.diag(A, -1) != 0
    blocks_overlap = (on_subdiagonal[1:] & on_subdiagonal[:-1]).any()
    return is_hessenberg and not blocks_overlap


def _spectral_radius(system: LTISystem) -> float:
    return float(np.abs(system.poles).max(initial=0.0))


def _responses_differ(exact: LTISystem, rounded: LTISystem) -> bool:
    """Tell whether the error of any entry of the frequency response is large beside its peak."""
    grid = np.geomspace(_LOWEST_ANGLE, np.pi, _GRID_SIZE)
    pole_angles = np.abs(np.angle(exact.poles)) + _POLE_ANGLE_OFFSET
    z = np.exp(1j * np.append(grid, pole_angles))
    exact_response = exact.response(z)
    errors = np.abs(rounded.response(z) - exact_response).max(axis=0)
    peaks = np.abs(exact_response).max(axis=0)
    return bool(
        (errors > SINGLE_PRECISION_TOLERANCE * peaks + _NEGLIGIBLE_RESPONSE * peaks.max()).any()
    )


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


def _c_literals(values: Array) -> str:
    """Format numbers as a comma-separated list, with all their digits."""
    return ", ".join(repr(float(value)) if value else "0" for value in values)


def _c_rows(matrix: Array) -> str:
    """Format a matrix as the rows of a C initialiser."""
    wrapper = textwrap.TextWrapper(
        width=_LINE_WIDTH,
        initial_indent=_ROW_INDENT + "{",
        subsequent_indent=_ROW_INDENT + " ",
        break_on_hyphens=False,
    )
    return "\n".join(wrapper.fill(_c_literals(row) + "},") for row in matrix)
