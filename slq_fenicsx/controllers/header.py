"""A sampled controller as one header of C99."""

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

#: Rounding to single precision may change the cost, or the response, by this share.
TOLERATED = 0.01
REMEDY = "define SLQ_DOUBLE, or the same with your prefix, before you include the header"
_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Header:
    """Slow poles lie next to 1, where a float has too few digits. So it holds A − I.

    Attributes:
        increments: With A − I in place of A.
    """

    increments: LTISystem
    sample_time: float

    @classmethod
    def of(cls, controller: LTISystem, sample_time: float) -> "Header":
        if not sample_time:
            raise InputError(
                "save_c: a continuous controller has no steps; design it with a sample_time"
            )
        below = np.diag(controller.A, -1) != 0
        # Sections stay apart as they are. In any other form, rounding could move the poles far.
        if np.tril(controller.A, -2).any() or (below[1:] & below[:-1]).any():
            controller = controller.in_schur_form(1.0)
        A, B, C, D = controller.balanced()
        return cls(LTISystem(A - np.eye(len(A)), B, C, D), sample_time)

    def controller(self, precision: type = np.float64) -> LTISystem:
        A, B, C, D = (
            m.clip(-_LARGEST, _LARGEST).astype(precision).astype(float) for m in self.increments
        )
        return LTISystem(A + np.eye(len(A)), B, C, D)

    def warn_if_spoilt(self) -> None:
        """As far as the controller alone can tell."""
        exact = self.controller()
        rounded = self.controller(np.float32)
        angles = np.append(np.geomspace(1e-6, np.pi, 200), np.abs(np.angle(exact.poles)) + 1e-9)
        ours, theirs = (one.response(np.exp(1j * angles)) for one in (rounded, exact))
        radii = [np.abs(one.poles).max(initial=0.0) for one in (rounded, exact)]
        is_off = (
            np.abs(ours - theirs).max(axis=0)
            > TOLERATED * np.abs(theirs).max(axis=0) + 1e-6 * np.abs(theirs).max()
        )
        if is_off.any() or radii[0] >= 1 > radii[1] + 1e-12:
            warn(f"single precision changes the controller's response or its stability; {REMEDY}")

    def text(self, prefix: str, devices: NamedDevices, delay: int, saturation: Array) -> str:
        if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", prefix)):
            raise InputError(
                f"prefix: must be a letter and up to 30 letters, digits or _, not {prefix!r}"
            )
        A, B, C, D = self.increments
        if not len(A):
            # C has no empty arrays.
            A = -np.eye(1)
            B = np.zeros((1, D.shape[1]))
            C = np.zeros((len(D), 1))
        readings = zip(devices.sensor_names, devices.sensor_quantities, strict=True)
        controls = zip(devices.actuator_names, saturation, strict=True)
        return Template(
            (files(__package__) / "header.h.in").read_text(encoding="utf-8")
        ).substitute(
            p=prefix,
            P=prefix.upper(),
            version=__version__,
            sample_time=repr(float(self.sample_time)),
            delay=delay,
            states=len(A),
            sensors=D.shape[1],
            actuators=len(D),
            readings="\n".join(
                f" *   readings[{k}]  {_quoted(name)}: {quantity}"
                for k, (name, quantity) in enumerate(readings)
            ),
            controls="\n".join(
                f" *   controls[{k}]  {_quoted(name)}"
                + f": clipped at {size:g}" * bool(size < np.inf)
                for k, (name, size) in enumerate(controls)
            ),
            saturation=", ".join(map(_literal, np.where(saturation < _LARGEST, saturation, 0.0))),
            **{name: _rows(matrix) for name, matrix in zip("ABCD", (A, B, C, D), strict=True)},
        )


def _quoted(name: str) -> str:
    """With nothing that could end a comment, start one, join lines or form a trigraph."""
    marked = re.sub(r"(?<=/)\*|\*(?=/)|(?<=\?)\?|[\\\"]", lambda m: f"\\x{ord(m[0]):02x}", name)
    return '"' + "".join(c if c.isprintable() else f"\\x{{{ord(c):x}}}" for c in marked) + '"'


def _literal(number: float) -> str:
    return repr(float(number)) if number else "0"


def _rows(matrix: Array) -> str:
    indents = {"initial_indent": " " * 8 + "{", "subsequent_indent": " " * 9}
    lines = (", ".join(map(_literal, row)) + "}," for row in matrix)
    return "\n".join(textwrap.fill(line, 100, break_on_hyphens=False, **indents) for line in lines)  # type: ignore[arg-type]
