"""What a Q-Wiener process adds to each uncoupled mode under the optimal feedback.

The feedback is linear, and the process is independent of W. So a path is the one without the
process, plus the response of a system without data to the process alone. That response has mean
zero, and is uncorrelated between modes and with the rest of the path, also if γ ≠ 0. Hence costs,
variances and mean squares add up, and each is a sum over the modes of a function of λ.
"""

import numpy as np

from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.solvers.modal.oscillators import DecoupledModes, Response
from slq_fenicsx.solvers.modal.riccati import ModalRiccati
from slq_fenicsx.solvers.q_wiener.spectrum import q_wiener_of
from slq_fenicsx.system.system import System


class NoiseDrivenModes:
    """The modes of a system that decouples, driven by its Q-Wiener process alone.

    Each method gives functions of λ, and is collective.
    """

    def __init__(self, system: System) -> None:
        self._process = q_wiener_of(system)
        self._system = system.with_data(system.data.noise_only().without_noise())
        self._latest_policy: tuple[bytes, ModalRiccati] | None = None

    def costs(self, eigenvalues: Array) -> Array:
        """Return ½ τ Q Σₙ gₙ with the optimal control and with none, of shape (2, 1, modes)."""
        modes = DecoupledModes(self._system, eigenvalues)
        policies = (ModalRiccati(modes), ModalRiccati(modes, alpha=np.inf))
        impulse_costs = np.array([policy.impulse_costs.sum(axis=0) for policy in policies])
        return self._system.tau / 2 * self._process.covariance(eigenvalues) * impulse_costs[:, None]

    def variances(self, eigenvalues: Array) -> Array:
        """Return the variances of X, V and U, of shape (3, N + 1, modes)."""
        covariance = self._process.covariance(eigenvalues)
        policy = ModalRiccati(DecoupledModes(self._system, eigenvalues))
        by_step = list(policy.variances(lambda step: covariance))
        return np.stack(by_step, axis=1).clip(min=0.0)

    def path_response(self, increments: Array) -> Response:
        """Return the response that maps the white noise of the N steps to X, V and U at all steps.

        The path's Wiener increments, of shape (N, m), enter through γ.
        """
        gamma_dW = increments @ self._system.gamma

        def respond(eigenvalues: Array, white_noise: Array) -> Array:
            policy = self._policy(eigenvalues)
            additive = self._process.amplitudes(eigenvalues) * white_noise
            states = policy.system.march_with_impulses(
                policy.gain, lambda n, X: additive[n] + gamma_dW[n] * X, paths=1
            )
            return np.concatenate(list(states), axis=1)

        return respond

    def _policy(self, eigenvalues: Array) -> ModalRiccati:
        """Return the feedback of some modes. A series asks for the same ones again and again."""
        key = eigenvalues.tobytes()
        if self._latest_policy is None or self._latest_policy[0] != key:
            self._latest_policy = key, ModalRiccati(DecoupledModes(self._system, eigenvalues))
        return self._latest_policy[1]
