"""The exceptions and the warning that the package raises."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class SlqError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(SlqError, ValueError):
    """Bad input. Each line of the message names a key and what is wrong with it."""


class SolverError(SlqError, RuntimeError):
    """A solve failed on input that looked valid."""


class SlqWarning(UserWarning):
    """The run goes on, but its result may not be what was meant."""


class NotConverged(SlqWarning):
    """A result is less accurate than was asked for."""


def warn(message: str, category: type[SlqWarning] = SlqWarning) -> None:
    warnings.warn(message, category, stacklevel=2)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a misspelt word: the nearest known one, if any is near."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f"; did you mean {close[0]}?" if close else ""


class Complaints:
    """Gathers input errors, so that the user hears of all of them at once."""

    def __init__(self) -> None:
        self._lines: list[str] = []

    def add(self, line: str) -> None:
        self._lines.append(line)

    @contextmanager
    def gather(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._lines.extend(str(error).splitlines())

    def raise_any(self) -> None:
        if self._lines:
            raise InputError("\n".join(dict.fromkeys(self._lines)))
