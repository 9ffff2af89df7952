"""The exceptions and warnings of the package, and helpers that raise them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType

# A warning is never attributed to these packages: our own, and those through which its functions
# are called or call each other (`dataclasses.replace`, `cached_property`, an optimiser's callback).
_LIBRARY_PACKAGES = frozenset(
    {"slq_fenicsx", "contextlib", "copy", "dataclasses", "functools", "pydantic", "scipy"}
)


class SlqError(Exception):
    """The base class of every error that this package raises on purpose."""


class InputError(SlqError, ValueError):
    """Invalid input. Each line of the message names a key or argument, and what is wrong."""


class SolverError(SlqError, RuntimeError):
    """A computation failed on input that looked valid, as by overflow or a failed linear solve."""


class SlqWarning(UserWarning):
    """The run continues, but its result may not be what was meant.

    The warning is attributed to the line of the user's code that called the package.
    """


class NotConverged(SlqWarning):
    """A result is less accurate than the requested tolerance.

    The result is still returned, and its `shortfall` says what is wrong. To stop instead, call
    `warnings.simplefilter("error", slq.NotConverged)`.
    """


def warn(message: str, category: type[SlqWarning] = SlqWarning) -> None:
    """Issue a warning that points at the innermost line of the user's code on the call stack."""
    # The option `skip_file_prefixes` cannot do this: a dataclass's `__init__` has no file.
    frame = inspect.currentframe()
    stacklevel = 1
    while frame is not None and frame.f_back is not None and _is_library_frame(frame):
        frame = frame.f_back
        stacklevel += 1
    warnings.warn(message, category, stacklevel=stacklevel)


def _is_library_frame(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    # The generated `__init__` of a user's own dataclass runs in the user's module.
    is_generated_by_dataclass = frame.f_code.co_qualname.startswith("__create_fn__.")
    return package in _LIBRARY_PACKAGES or is_generated_by_dataclass


def spelling_hint(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean …?" with the known word nearest to a misspelt one, or else ""."""
    matches = difflib.get_close_matches(word, list(known), n=1)
    return f"; did you mean {matches[0]}?" if matches else ""


class InputErrorCollector:
    """A collector of input errors, which reports all of them together in one `InputError`."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def add(self, line: str) -> None:
        """Record one error, in the form "key: what is wrong"."""
        self._lines.append(line)

    @contextmanager
    def collect(self) -> Iterator[None]:
        """Record an `InputError` that the body raises, and continue after the body."""
        try:
            yield
        except InputError as error:
            self._lines.extend(str(error).splitlines())

    def raise_if_any(self) -> None:
        """Raise an `InputError` with a line for each distinct error, if any was recorded."""
        if self._lines:
            distinct_lines = dict.fromkeys(self._lines)
            raise InputError("\n".join(distinct_lines))
