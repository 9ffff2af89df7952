"""What to solve."""

import warnings
from dataclasses import dataclass

from slq_fenicsx.model.checking import CheckedProblem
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
    with warnings.catch_warnings(action="ignore", category=SlqWarning):
        return CheckedProblem(problem)
