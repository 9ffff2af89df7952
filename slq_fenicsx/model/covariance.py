"""The covariance operator Q of a Q-Wiener process, as a function of the eigenvalue λ = ω²."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.tree import Node, Number, evaluate, variables
from slq_fenicsx.runtime import checks
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import Comm, call_on_root

#: A number, a formula in `lambda`, or a function from an array of eigenvalues to an array.
type CovarianceLike = checks.NumberLike | str | Callable[[Array], ArrayLike]

#: The only variable of a covariance's formula.
EIGENVALUE = "lambda"
_KEY = "noise.covariance"


@dataclass(frozen=True)
class CovarianceFunction:
    """The function Q(λ), which gives the noise in a mode its variance per unit of time.

    Attributes:
        function: The user's function or formula, whose values are not yet checked.
        comm: The ranks that evaluate it together.
    """

    function: Callable[[Array], ArrayLike]
    comm: Comm

    def __call__(self, eigenvalues: Array) -> Array:
        """Return Q at a vector of eigenvalues, alike on all ranks. This is collective.

        Raises:
            InputError: If the function fails, or if a value is negative or not finite.
        """
        return call_on_root(self.comm, lambda: self._checked_values(eigenvalues))

    def _checked_values(self, eigenvalues: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                given = np.asarray(self.function(eigenvalues.copy()))
        except Exception as error:
            raise InputError(f"{_KEY}: the function raised {error!r}") from error
        if given.dtype.kind not in "biuf" or given.shape not in ((), eigenvalues.shape):
            raise InputError(
                f"{_KEY}: for an array of n eigenvalues the function must return n real numbers, "
                f"not {given.dtype} values of shape {given.shape}"
            )
        values = np.broadcast_to(given, eigenvalues.shape).astype(np.float64)
        invalid = np.flatnonzero(~np.isfinite(values) | (values < 0))
        if len(invalid):
            lowest = invalid[eigenvalues[invalid].argmin()]
            raise InputError(_invalid_value_message(eigenvalues[lowest], values[lowest]))
        return values


def check_covariance(given: Any, comm: Comm) -> CovarianceFunction | None:
    """Validate the argument `covariance`. None and the constant 0 stand for no such noise."""
    if given is None:
        return None
    tree: Node
    if isinstance(given, str):
        tree = parse(_KEY, given, [EIGENVALUE])
    elif checks.is_number(given):
        tree = Number(checks.number(_KEY, given))
    elif callable(given) and not hasattr(given, "ufl_shape"):
        return CovarianceFunction(given, comm)
    else:
        raise InputError(
            f"{_KEY}: must be a number, a formula in lambda or a function of an array of "
            f"eigenvalues, not {type(given).__name__}"
        )
    if not variables(tree) and checks.non_negative(_KEY, evaluate(tree, {})) == 0:
        return None
    return CovarianceFunction(lambda eigenvalues: evaluate(tree, {EIGENVALUE: eigenvalues}), comm)


def _invalid_value_message(eigenvalue: float, value: float) -> str:
    if np.isnan(value):
        fault = "undefined"
    elif np.isinf(value):
        fault = "infinite"
    else:
        fault = f"negative ({value:.3g})"
    message = f"{_KEY}: is {fault} at lambda = {eigenvalue:.6g}"
    if eigenvalue == 0:
        return (
            f"{message}, which is an eigenvalue since the body can move rigidly; hold the body, or "
            "shift lambda, as in 1/(1 + lambda)"
        )
    return f"{message}; it must be finite and not negative over the spectrum of this mesh"
