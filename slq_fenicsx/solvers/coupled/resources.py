"""Heuristic estimates of the time and memory of the coupled Riccati recursion.

They serve to choose between all modes and grown bases, and between this route and others. All
coefficients are empirical.
"""

import numpy as np

from slq_fenicsx.linalg.solver_factory import LinearSolverFactory
from slq_fenicsx.solvers.coupled.memory import MemoryModel
from slq_fenicsx.solvers.coupled.projection import control_count
from slq_fenicsx.solvers.coupled.riccati import riccati_bytes
from slq_fenicsx.solvers.dense_eigensolver import dense_modes_bytes
from slq_fenicsx.solvers.route import SECONDS_PER_FLOP, ResourceEstimate
from slq_fenicsx.solvers.settings import Settings
from slq_fenicsx.system.system import System

# The elementwise passes over P in one step take as long as this many flops, times modes².
_ELEMENTWISE_FLOPS = 500
# The interpreter's overhead in one step of the recursion.
_OVERHEAD_SECONDS_PER_STEP = 2e-4
# A dense generalised eigendecomposition takes this many flops, times unknowns³.
_EIGENSOLVER_FLOPS = 15
# A grown basis has about one control vector for this many modes.
_MODES_PER_CONTROL = 4
# Orthogonalisation and Gram matrices take this many flops, times unknowns and vectors².
_BASIS_FLOPS = 10
# The trial paths of all rounds together take this many linear solves for each step of the last.
_SOLVES_PER_TRIAL_STEP = 16


def estimate_all_modes(system: System, settings: Settings) -> ResourceEstimate:
    """Estimate a dense eigendecomposition, followed by the recursion on all modes."""
    controls = control_count(system.control)
    unknowns = system.space.size
    ranks = system.space.comm.size
    memory = dense_modes_bytes(unknowns) + ranks * riccati_bytes(system.steps, unknowns, controls)
    if memory > settings.budget:
        return ResourceEstimate(memory, np.inf)
    eigensolver_seconds = _EIGENSOLVER_FLOPS * SECONDS_PER_FLOP * unknowns**3
    seconds = _recursion_seconds(system, unknowns, controls) + eigensolver_seconds
    return ResourceEstimate(memory, seconds)


def estimate_grown_bases(
    system: System, settings: Settings, solvers: LinearSolverFactory
) -> ResourceEstimate:
    """Estimate all rounds of growing the bases, from a prediction of their final size."""
    steps = system.steps
    max_controls = control_count(system.control)
    modes = _predicted_modes(system, settings.tolerance)
    controls = min(max_controls, modes / _MODES_PER_CONTROL)
    # A round takes about one snapshot for each mode, from one to eight paths.
    snapshots = np.clip(modes, steps, 8 * steps)

    # The earlier rounds together take about as long as the last.
    recursion_seconds = 2 * _recursion_seconds(system, modes, controls)
    # There are snapshots of three quantities.
    basis_flops = system.space.size * _BASIS_FLOPS * (modes + 3 * snapshots) ** 2
    seconds = recursion_seconds + SECONDS_PER_FLOP * basis_flops
    # At least four more paths confirm the result.
    trial_steps = snapshots + 4 * steps
    seconds += _SOLVES_PER_TRIAL_STEP * trial_steps * solvers.solve_seconds

    # Given the memory, the last round adds 40% of the modes, with all its paths at once.
    last_round = MemoryModel(system, 0.6 * modes, controls, max_controls)
    paths = int(np.ceil(snapshots / steps))
    unconstrained_bytes = last_round.peak_bytes(paths, new_fields=0.4 * modes)
    memory = solvers.factor_bytes + min(unconstrained_bytes, settings.budget)

    # With less, rounds get smaller. The route is ruled out if the smallest fails at half the size.
    halfway_round = MemoryModel(system, modes / 2, controls / 2, max_controls)
    fits = halfway_round.peak_bytes(paths=1, new_fields=modes / 20) <= settings.budget
    return ResourceEstimate(memory, seconds if fits else np.inf)


def _predicted_modes(system: System, tolerance: float) -> float:
    """Predict the final size of the basis of states, by a fit to runs with a control region."""
    # The number of digits that are asked for, relative to the six of a tolerance of 10⁻⁶.
    relative_digits = np.log10(tolerance) / -6
    fitted = 2.4 * relative_digits**2 * (system.data.shape_count + 2) * (system.steps + 8)
    return min(system.space.size, fitted)


def _recursion_seconds(system: System, modes: float, controls: float) -> float:
    """Estimate the time of one recursion over all steps."""
    flops_per_squared_mode = _ELEMENTWISE_FLOPS + 8 * controls
    if system.body.nonproportional_damping is not None:
        # The time step is then a dense matrix.
        flops_per_squared_mode += 8 * modes
    flops = modes**2 * flops_per_squared_mode + 8 * modes * controls**2
    return system.steps * (SECONDS_PER_FLOP * flops / 2 + _OVERHEAD_SECONDS_PER_STEP)
