"""All that the cost of a controller depends on, as a few small matrices at each frequency.

For u = K y, with S = (I − KG)⁻¹ and U = SK, the cost without its term ½ α‖u‖² is

    1/2π ∫ [uncontrolled + 2 Re tr(NU) + tr(Π UΣUᴴ)] dω

from 0 to infinity, or to the Nyquist frequency. Half of a goal's mean square has the same form.
docs/synthesis.md derives it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.frequency.stacks import (
    adjoint,
    plus_diagonal,
    real_traces,
    with_fast_layout,
)
from slq_fenicsx.synthesis.reduction.statespace import StateSpace

# Frequencies are worked on in chunks whose temporaries hold about this many numbers.
_CHUNK_NUMBERS = 2**20


class Integrand(NamedTuple):
    """The coefficients of the spectral density of the cost, or of a goal, as a quadratic in U.

    Attributes:
        uncontrolled: The density without control.
        Pi: Π, the weight of the controls through the motion that they cause.
        N: The cross-spectrum of the uncontrolled readings with the gradient in the controls.
    """

    uncontrolled: Array
    Pi: Complex
    N: Complex

    def density(self, U: Complex, control_spectrum: Complex) -> Array:
        """The density with control, given U and UΣUᴴ."""
        linear_term = 2 * real_traces(self.N, U)
        return self.uncontrolled + linear_term + real_traces(self.Pi, control_spectrum)


class FrequencyTable(NamedTuple):
    """A plant's data at some frequencies, along the first axis of each array.

    Attributes:
        G: The frequency response from the controls to the readings.
        Sigma: Σ, the spectral density of the readings without control.
        cost: The integrand of the cost.
        goals: The integrands of some of the goals.
    """

    G: Complex
    Sigma: Complex
    cost: Integrand
    goals: list[Integrand]

    def with_zero_cost_rows(self, G: Complex) -> "FrequencyTable":
        """Append frequencies at which only the response G is known, and nothing costs."""

        def zeros(like: Complex) -> Complex:
            return np.zeros((len(G), *like.shape[1:]), like.dtype)

        nothing = Integrand(*map(zeros, self.cost))
        rows = FrequencyTable(G, zeros(self.Sigma), nothing, [nothing] * len(self.goals))
        return concatenate_tables([self, rows])


def tabulate(
    system: StateSpace, omegas: Array, goals: Sequence[int], probes: Array | None = None
) -> FrequencyTable:
    """Evaluate a plant at some frequencies.

    Args:
        system: The plant.
        omegas: The angular frequencies.
        goals: The numbers of the goals whose integrands are wanted.
        probes: Further rows of C, which are read without noise, after the sensors.
    """
    A, B, C = system.decoupled
    h = system.timing.sample_time
    # With the factor h, the spectra of samples are densities in ω, as in continuous time.
    W = system.decoupled_W * (h or 1.0)
    reading_noise = np.ones(len(C))
    if probes is not None:
        C = np.vstack([C, probes @ system.decoupling.right])
        reading_noise = np.pad(reading_noise, (0, len(probes)))

    def tabulate_chunk(omegas: Array) -> FrequencyTable:
        # With the resolvent R = (z − A)⁻¹, these are (RB)ᵀ, CR and CRWRᴴ.
        points = system.frequency_points(omegas)
        control_to_state = A.T.times_resolvent(B.T, points)
        noise_to_readings = A.times_resolvent(C, points)
        cross_spectrum = A.conj().T.times_resolvent(
            np.tensordot(noise_to_readings, W, 1), points.conj()
        )
        delay = system.delay_response(omegas)

        def integrand(goal: int | None) -> Integrand:
            Q, N, R, constant = system.decoupled_form(goal)
            # QRB + N: half the gradient in the state, for a unit of each control.
            gradient = (np.tensordot(control_to_state, Q.T, 1) + N.T).swapaxes(1, 2)
            through_cross_term = N.conj().T @ control_to_state.swapaxes(1, 2)
            return Integrand(
                uncontrolled=_uncontrolled_density(system, points, Q, W) + h * constant,
                Pi=control_to_state.conj() @ gradient + through_cross_term + R,
                N=cross_spectrum @ gradient * delay,
            )

        return FrequencyTable(
            G=C @ control_to_state.swapaxes(1, 2) * delay,
            Sigma=plus_diagonal(cross_spectrum @ C.conj().T, reading_noise),
            cost=integrand(None),
            goals=[integrand(goal) for goal in goals],
        )

    numbers_per_frequency = len(B) * max(len(C), B.shape[1], len(A.block))
    chunks = 1 + len(omegas) * numbers_per_frequency // _CHUNK_NUMBERS
    return concatenate_tables([tabulate_chunk(chunk) for chunk in np.array_split(omegas, chunks)])


def concatenate_tables(tables: Sequence[FrequencyTable]) -> FrequencyTable:
    """One table with the frequencies of several, one after the other."""
    by_goal = zip(*(table.goals for table in tables), strict=True)
    return FrequencyTable(
        G=_concatenate_stacks([table.G for table in tables]),
        Sigma=_concatenate_stacks([table.Sigma for table in tables]),
        cost=_concatenate_integrands([table.cost for table in tables]),
        goals=[_concatenate_integrands(parts) for parts in by_goal],
    )


def _concatenate_integrands(parts: Sequence[Integrand]) -> Integrand:
    return Integrand(
        uncontrolled=np.concatenate([part.uncontrolled for part in parts]),
        Pi=_concatenate_stacks([part.Pi for part in parts]),
        N=_concatenate_stacks([part.N for part in parts]),
    )


def _concatenate_stacks(stacks: Sequence[Complex]) -> Complex:
    return with_fast_layout(np.concatenate(stacks))


def _uncontrolled_density(system: StateSpace, points: Complex, Q: Complex, W: Complex) -> Array:
    """tr(Q R W Rᴴ) for the resolvent R = diag(r, T), with a diagonal r and a triangular T."""
    A = system.decoupled.A
    modes = slice(len(A.diagonal))
    block = slice(len(A.diagonal), None)
    r = 1 / (points[:, None] - A.diagonal)
    total = np.vecdot(r, r @ (Q[modes, modes].T * W[modes, modes])).real
    if len(A.block):
        T = A._replace(diagonal=A.diagonal[:0]).times_resolvent(np.eye(len(A.block)), points)
        mixed = Q[block, modes].T[:, :, None] * W[modes, None, block]
        mixed = mixed.reshape(len(A.diagonal), len(A.block) ** 2)
        total += 2 * np.vecdot(T.reshape(len(T), -1), r @ mixed).real
        total += real_traces(Q[block, block] @ T, W[block, block] @ adjoint(T))
    return np.asarray(total)
