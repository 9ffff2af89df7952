"""What to solve."""

import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass

from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.plant import CheckedPlant, Plant
from slq_fenicsx.model.statement import Statement
from slq_fenicsx.runtime.errors import InputError, SlqWarning


@dataclass(frozen=True, eq=False)
class Problem(Statement):
    __doc__ = Statement.__doc__

    def __post_init__(self) -> None:
        CheckedProblem(self)


def checked(problem: Problem) -> CheckedProblem:
    """The problem as it is now: its Constants and Functions may have changed since it was made."""
    if not isinstance(problem, Problem):
        raise InputError(f"problem: must be a Problem, not {type(problem).__name__}")
    with without_repeated_warnings():
        return CheckedProblem(problem)


def either_checked(given: Problem | Plant) -> CheckedProblem | CheckedPlant:
    with without_repeated_warnings():
        return CheckedPlant(given) if isinstance(given, Plant) else checked(given)


def without_repeated_warnings() -> AbstractContextManager[object]:
    """For checking again what has been checked as it was made."""
    return warnings.catch_warnings(action="ignore", category=SlqWarning)
