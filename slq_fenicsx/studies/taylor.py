"""The Taylor test of the adjoint gradient."""

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import Problem, checked
from slq_fenicsx.runtime import checks, defaults
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.solvers.artificial.curvature import lipschitz_constant
from slq_fenicsx.solvers.artificial.subproblems import Subproblems

_STEP_SIZES = 0.25 ** np.arange(1, 6)


def taylor_test(problem: Problem, seed: int = 0) -> float:
    """The lowest observed order of |J(U + εZ) − J(U) − ε (gradient, Z)| in ε.

    It is 2 for the exact gradient, and 1 for a wrong one. J sums the mean problem and three of the
    kick problems of a sampled path; U and Z are random. The noise must be additive.
    """
    given = checked(problem)
    seed = checks.integer("seed", seed, 0)
    given.require(horizon=True, alpha=True)
    if given.gamma.any():
        raise InputError("noise.gamma: the Taylor test is for the adjoint of additive noise, γ = 0")
    if given.sensors:
        raise InputError("sensors: the Taylor test is for a control that sees the whole state")
    system = Discretisation(
        given, petsc={}, projection=defaults.AUTOMATIC, tolerance=defaults.TOLERANCE
    ).system
    starts = np.unique([0, given.steps // 3, 2 * given.steps // 3])
    impulses = system.data.noise.impulses(system.wiener.draw(seed, [0])[0])[:][starts]
    random = np.random.default_rng(seed)
    step = 1 / lipschitz_constant(system)

    remainders = np.zeros(len(_STEP_SIZES))
    for problems in (Subproblems.mean(system), Subproblems(system, starts, impulses)):
        # Along the first gradient the cost has slope enough for an error to show.
        descent = -step * problems.gradient(
            problems.zeros(), problems.evaluate(problems.zeros())[1]
        )
        controls, direction = (descent * random.random((len(descent), 1)) for _ in range(2))
        costs, adjoints = problems.evaluate(controls)
        slopes = problems.inner(problems.gradient(controls, adjoints), direction)
        for k, size in enumerate(_STEP_SIZES):
            moved = problems.evaluate(controls + size * direction)[0]
            remainders[k] += np.abs(moved - costs - size * slopes).sum()
    if not remainders.all():
        raise InputError("problem: U = 0 is already optimal, so there is no gradient to test")
    return float(np.min(np.diff(np.log(remainders)) / np.diff(np.log(_STEP_SIZES))))
