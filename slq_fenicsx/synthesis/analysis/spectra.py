"""A stable loop over the frequency, as engineers look at it."""

from dataclasses import dataclass, field

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Complex
from slq_fenicsx.synthesis.analysis.closed_loop import Loop
from slq_fenicsx.synthesis.frequency.grids import folded, refined
from slq_fenicsx.synthesis.frequency.stacks import adjoint, norms
from slq_fenicsx.synthesis.frequency.table import Table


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
        goals: With a column for each, whose integral is its mean square.
    """

    frequencies: Array
    cost: Array
    uncontrolled_cost: Array
    probes: Array
    uncontrolled_probes: Array
    sensitivity: Array
    plant: Complex
    controller: Complex
    goals: Array = field(default_factory=lambda: np.zeros((0, 0)))
    uncontrolled_goals: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @classmethod
    def of(cls, loop: Loop, probes: Array, highest_rate: float) -> "Spectra":
        """`probes` has a row for each, over the displacements of the modes."""
        process = loop.process
        model = loop.process.model
        h = loop.process.timing.sample_time
        poles = folded(np.append(process.poles, loop.poles), h)
        rates = np.union1d(loop.grid(with_own_poles=True), poles.real[poles.real > poles.imag])
        rates = refined(rates, poles, share=0.25)
        filters = np.abs(process.poles[~process.decoupled.moves])
        top = np.inf if h else max(highest_rate, 5 * filters.max(initial=0.0))
        rates = rates[(rates >= filters.min(initial=model.rates[0]) / 30) & (rates <= top)]
        rows = np.pad(probes / model.rates, ((0, 0), (0, len(process.poles) - len(model.rates))))
        G, Sigma, integrands = Table.of(process, rates, range(1 + len(model.channels.goals)), rows)
        S, K, plant = loop.at(rates)
        U = S @ K
        sensed = slice(K.shape[2])
        controls = U @ Sigma[:, sensed, sensed] @ adjoint(U)
        before = np.column_stack([one.free for one in integrands]).clip(min=0.0)
        after = np.column_stack(
            [one._replace(N=one.N[:, sensed])(U, controls) for one in integrands]
        ).clip(min=0.0)
        probed = slice(sensed.stop, None)
        free = np.einsum("waa->wa", Sigma[:, probed, probed]).real
        mixed = 2 * U @ Sigma[:, sensed, probed] + controls @ adjoint(G[:, probed])
        added = np.einsum("wab,wba->wa", G[:, probed], mixed).real
        return cls(
            rates / (2 * np.pi),
            after[:, 0] + model.alpha * np.einsum("waa->w", controls).real,
            before[:, 0],
            2 * (free + added).clip(min=0.0),
            2 * free,
            norms(S),
            np.linalg.inv(model.from_readings) @ plant @ np.linalg.inv(model.to_controls),
            model.to_controls @ K @ model.from_readings,
            2 * after[:, 1:],
            2 * before[:, 1:],
        )
