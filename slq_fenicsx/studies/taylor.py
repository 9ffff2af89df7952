"""The Taylor test, which checks the adjoint gradient against differences of the cost."""

import numpy as np

from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.model.problem import Problem, check_problem
from slq_fenicsx.runtime import checks, defaults
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.solvers.artificial.curvature import lipschitz_constant
from slq_fenicsx.solvers.artificial.subproblems import Subproblems
from slq_fenicsx.solvers.engine import SolveReport
from slq_fenicsx.solvers.q_wiener.spectrum import Spectrum
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

# The sizes ε of the perturbation. At the smallest, ε² is 10⁻⁶, which is still far above round-off.
_EPSILONS = 0.25 ** np.arange(1, 6)


def taylor_test(problem: Problem, seed: int = 0) -> float:
    """Check the adjoint gradient of a problem's cost by the order of its Taylor remainder.

    The remainder |J(U + εZ) − J(U) − ε (gradient, Z)| is of order 2 in ε for the exact gradient,
    and of order 1 for a wrong one. U and Z are random controls. J runs over four of the
    deterministic problems into which Algorithm 5.2 splits a sampled path: that of the mean, and
    those of the noise increments at three steps.

    Args:
        problem: A problem with a finite horizon, a control, additive noise (γ = 0) and no sensors.
        seed: Seed of the Wiener increments, and of U and Z.

    Returns:
        The lowest order observed between consecutive values of ε = 4⁻¹ … 4⁻⁵.

    Raises:
        InputError: If the problem or the seed is invalid, if the problem has multiplicative noise
            or sensors, or if U = 0 is already optimal, so that there is no gradient to test.

    Note:
        Collective over the mesh's communicator.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx.mesh import create_unit_interval
        >>> mesh = create_unit_interval(MPI.COMM_WORLD, 16)
        >>> problem = slq.Problem(
        ...     mesh,
        ...     final_time=1.0,
        ...     steps=10,
        ...     alpha=0.01,
        ...     displacement="sin(pi*x)",
        ...     sigma="x*(1-x)",
        ... )
        >>> print(f"{slq.taylor_test(problem):.3f}")
        2.000
    """
    checked_problem = check_problem(problem)
    seed = checks.integer("seed", seed, 0)
    checked_problem.require_control("the Taylor test")
    checked_problem.require_arguments(horizon=True, alpha=True)
    if checked_problem.gamma.any():
        raise InputError("noise.gamma: the Taylor test is for the adjoint of additive noise, γ = 0")
    if checked_problem.sensors:
        raise InputError("sensors: the Taylor test is for a control that sees the whole state")
    system = Discretisation(
        checked_problem, petsc={}, projection=defaults.AUTOMATIC, tolerance=defaults.TOLERANCE
    ).system

    impulse_problems = _three_impulse_problems(system, seed)
    generator = np.random.default_rng(seed)
    step_size = 1 / lipschitz_constant(system)
    remainders = _taylor_remainders(Subproblems.mean_problem(system), step_size, generator)
    remainders += _taylor_remainders(impulse_problems, step_size, generator)
    if not remainders.all():
        raise InputError("problem: U = 0 is already optimal, so there is no gradient to test")
    orders = np.diff(np.log(remainders)) / np.diff(np.log(_EPSILONS))
    return float(np.min(orders))


def _three_impulse_problems(system: System, seed: int) -> Subproblems:
    """Return the impulse problems of one sampled path that start each third of the horizon."""
    starts = np.unique([0, system.steps // 3, 2 * system.steps // 3])
    noise = system.draw(seed, [0]).of_path(0)
    impulses = system.data.noise.impulses(noise.increments)[:][starts]
    if noise.white_noise is not None:
        spectrum = Spectrum.deflated(system, Settings(system.space.comm))
        impulses += spectrum.impulses(noise.white_noise[starts], SolveReport())
    return Subproblems(system, starts, impulses)


def _taylor_remainders(
    problems: Subproblems, step_size: float, generator: np.random.Generator
) -> Array:
    """Return the Taylor remainder for each ε, summed over the subproblems."""
    # U and Z are the first descent step, with a random factor on each row. Along such a direction
    # the derivative is large enough for an error in it to show.
    _, adjoints_at_zero = problems.evaluate(problems.zeros())
    descent = -step_size * problems.gradient(problems.zeros(), adjoints_at_zero)
    controls = descent * generator.random((len(descent), 1))
    direction = descent * generator.random((len(descent), 1))

    costs, adjoints = problems.evaluate(controls)
    derivatives = problems.inner(problems.gradient(controls, adjoints), direction)
    remainders = []
    for epsilon in _EPSILONS:
        perturbed_costs, _ = problems.evaluate(controls + epsilon * direction)
        remainders.append(np.abs(perturbed_costs - costs - epsilon * derivatives).sum())
    return np.array(remainders)
