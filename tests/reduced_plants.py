"""Small random reduced plants and controllers, for the unit tests of `synthesis/`."""

import numpy as np

from slq_fenicsx.signals.channels import Channel, Channels
from slq_fenicsx.signals.filters import ONE, lowpass
from slq_fenicsx.synthesis.reduction.modes import ModalDynamics
from slq_fenicsx.synthesis.reduction.plant import ReducedPlant
from slq_fenicsx.synthesis.specification import Timing
from slq_fenicsx.synthesis.tuning.sections import Section, SectionSum

TIMINGS = [Timing(), Timing(0.05), Timing(0.04, delay=2)]
#: What docs/synthesis.md promises of the integrals over the frequency.
QUADRATURE_ERROR = 2e-4


def random_plant(
    seed,
    *,
    actuators=2,
    sensors=2,
    filtered=False,
    coupled=False,
    actuator_limit=np.inf,
    goal_limit=np.inf,
    omegas=(3.0, 7.0, 16.0),
    zeta=0.03,
):
    """A plant with one disturbance and one goal. If it is filtered, all filters are equal."""
    random = np.random.default_rng(seed)
    omegas = np.array(omegas)
    modes = len(omegas)
    damping = 2 * zeta * omegas
    if coupled:
        dashpot = 0.3 * random.normal(size=modes)
        damping = np.diag(damping) + np.outer(dashpot, dashpot)
    shape = lowpass(4.0, 2) if filtered else ONE
    channels = Channels(
        actuators=[Channel(f"u{k}", shape, limit=actuator_limit) for k in range(actuators)],
        noise=[Channel("w", shape)],
        sensors=[Channel(f"y{k}", shape, noise_density=0.02) for k in range(sensors)],
        goals=[Channel("z", weight=2.0, limit=goal_limit)],
        base_acceleration=np.zeros((sensors + 1, 1)),
    )
    return ReducedPlant(
        modes=ModalDynamics(omegas, damping),
        loads=random.normal(size=(actuators + 1, modes)),
        output_rows=random.normal(size=(sensors + 1, 2, modes)) * [[1.0], [0.1]],
        state_cost=np.diag(random.uniform(0.01, 0.1, size=2 * modes)),
        alpha=0.02,
        control_scaling=np.eye(actuators),
        channels=channels,
    )


def weak_controller(plant, seed, gain=3e-4):
    """Two sections of second order and one of first, too weak to destabilise a `random_plant`."""
    random = np.random.default_rng(seed)
    sensors = len(plant.channels.sensors)
    sections = SectionSum.zero(plant.actuator_count, sensors)
    for omega, zeta, kappa in [(4.0, 0.3, 1.0), (11.0, 0.7, 1.0), (9.0, 0.5, 0.0)]:
        c = np.sqrt(gain) * random.normal(size=(plant.actuator_count, 2))
        b = np.sqrt(gain) * random.normal(size=(2, sensors))
        if not kappa:
            c[:, 1] = 0.0
            b[1] = 0.0
        sections = sections.with_section(Section(omega, zeta, c, b, kappa))
    return sections
