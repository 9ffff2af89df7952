"""A block Krylov space grown from the data's shapes until the controlled paths are accurate."""

from collections.abc import Callable
from typing import NamedTuple

from slq_fenicsx.linalg.krylov import KrylovSpace, KrylovStorage
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.basis import Basis, StoredColumns
from slq_fenicsx.solvers.eigenpairs import Eigenpairs, eigenvalues_from_resolvent
from slq_fenicsx.solvers.modal.estimator import (
    ROUND_OFF_FLOOR,
    ErrorAccumulator,
    estimate_error,
    trial_response,
)
from slq_fenicsx.solvers.modal.oscillators import PolicyFactory
from slq_fenicsx.solvers.modal.sizing import KrylovSizing
from slq_fenicsx.solvers.settings import Progress

# The shift is at least this many times below the highest eigenvalue (empirical).
_MIN_SPECTRUM_OVER_SHIFT = 6.0


class KrylovProjection(NamedTuple):
    """Ritz pairs, with the projections on them that the Lanczos process has accumulated.

    The basis loses its orthogonality and need not be stored, so these cannot be recomputed.

    Attributes:
        modes: The Ritz pairs.
        data_coordinates: The modal coordinates of the data's shapes, of shape (shapes, modes).
        load_products: The modes' products with the given loads, of shape (modes, loads).
    """

    modes: Eigenpairs
    data_coordinates: Array
    load_products: Array


def grow_krylov_basis(
    sizing: KrylovSizing,
    budget: float,
    policy_factory_for: Callable[[Array], PolicyFactory],
    loads: Array,
    accumulator: ErrorAccumulator,
) -> KrylovProjection:
    """Grow a basis until the error estimate meets the tolerance, or the basis cannot grow.

    Args:
        sizing: The system whose data start the basis, and the schedule of its growth.
        budget: The bytes that this basis may take.
        policy_factory_for: Maps the current eigenvalues, on which a step size may depend, to the
            factory of the policy whose paths must be accurate.
        loads: A block whose products with the modes are wanted.
        accumulator: The errors of earlier groups of data, to which this one's is added.
    """
    system = sizing.system
    settings = sizing.settings
    # With the time step's own shift, N blocks hold a free wave exactly. But where the step resolves
    # even the highest mode, a lower shift spreads the spectrum better.
    shift = min(
        system.dynamics.step_shift, system.body.highest_eigenvalue / _MIN_SPECTRUM_OVER_SHIFT
    )
    storage = KrylovStorage(
        loads=loads,
        columns=sizing.stored_columns,
        reorthogonalise=sizing.may_exhaust_space,
        expected=2 * sizing.expected_size,
    )
    solve = system.dynamics.resolvent(shift)
    capacity = sizing.capacity(budget)
    krylov = KrylovSpace(system.body.mass, solve, system.data.shapes, capacity, storage)

    target_size = 1.0
    error = None
    while True:
        while krylov.can_grow and krylov.size < target_size:
            krylov.expand()
            settings.report_progress(Progress("modes", krylov.size, error=error))
        ritz = krylov.ritz_pairs()
        eigenvalues = eigenvalues_from_resolvent(ritz.values, shift)
        response = trial_response(system, policy_factory_for(eigenvalues))
        estimate = estimate_error(system, shift, ritz, response, sizing.bytes_per_mode)
        error = accumulator.group_error(estimate)
        if error <= max(settings.tolerance, ROUND_OFF_FLOOR) or not krylov.can_grow:
            break
        target_size = sizing.next_size(krylov.size, error / settings.tolerance)

    accumulator.add(estimate)
    columns = None
    if storage.columns is not None:
        columns = StoredColumns(storage.columns, system.space.local_size)
    basis = Basis(krylov.fields, ritz.vectors, columns)
    return KrylovProjection(
        modes=Eigenpairs(eigenvalues, basis, system.body.mass),
        data_coordinates=ritz.start_coordinates,
        load_products=ritz.vectors @ krylov.load_products,
    )
