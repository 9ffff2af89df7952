"""A stable loop over the frequency, as engineers look at it."""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.loop import Loop
from slq_fenicsx.synthesis.stacks import adjoint, norms, plus_diagonal, traces
from slq_fenicsx.synthesis.table import Table, uncontrolled_spectrum


@dataclass(frozen=True, eq=False)
class Spectra:
    """One-sided, and for each unit of frequency, with a row for each frequency.

    With a sample time they are those of the samples, into which higher modes are folded.

    Attributes:
        frequencies: In cycles per unit of time.
        cost: Its integral over all frequencies is the cost.
        probes: Of the displacement, with a column for each probe.
        sensitivity: ‖S‖.
        plant: From the controls to the readings, with the delay: (frequencies, sensors, actuators).
        controller: From the readings to the controls: (frequencies, actuators, sensors).
    """

    frequencies: Array
    cost: Array
    uncontrolled_cost: Array
    probes: Array
    uncontrolled_probes: Array
    sensitivity: Array
    plant: Complex
    controller: Complex

    @classmethod
    def of(cls, loop: Loop, probes: Array, highest_rate: float) -> "Spectra":
        """`probes` has a row for each, over the displacements of the modes."""
        process, model, rates = loop.process, loop.process.model, loop.grid(with_own_poles=True)
        top = np.inf if process.timing.sample_time else highest_rate
        rates = rates[(rates >= model.rates[0] / 30) & (rates <= top)]
        G, Sigma, Pi, N = Table.of(process, rates, np.hstack([probes / model.rates, 0 * probes]))
        S, K, plant = loop.at(rates)
        U, sensed = S @ K, slice(K.shape[2])
        controls = U @ Sigma[:, sensed, sensed] @ adjoint(U)
        before = uncontrolled_spectrum(process, rates)
        after = (
            before + 2 * traces(N[:, sensed], U) + traces(plus_diagonal(Pi, model.alpha), controls)
        )
        probed = slice(sensed.stop, None)
        free = np.einsum("waa->wa", Sigma[:, probed, probed]).real
        mixed = 2 * U @ Sigma[:, sensed, probed] + controls @ adjoint(G[:, probed])
        added = np.einsum("wab,wba->wa", G[:, probed], mixed).real
        return cls(
            rates / (2 * np.pi),
            after.clip(min=0.0),
            before,
            2 * (free + added).clip(min=0.0),
            2 * free,
            norms(S),
            np.linalg.inv(model.from_readings) @ plant @ np.linalg.inv(model.to_controls),
            model.to_controls @ K @ model.from_readings,
        )
