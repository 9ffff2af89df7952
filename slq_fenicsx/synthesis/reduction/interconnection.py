"""The modes of a reduced plant in series with its devices' filters.

    (u, white noise) → input filters → modes → output filters → (y, z)

The whole state is (ωq, q̇), then the states of the input filters, then those of the output filters.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.signals.lti import LTISystem

if TYPE_CHECKING:
    from slq_fenicsx.synthesis.reduction.plant import ReducedPlant


class Interconnection(NamedTuple):
    """All matrices of the whole system but the modes' own block of A, which is uncertain.

    Attributes:
        filters_to_modes: What the filters' states add to q̈.
        modes_to_filters: What (ωq, q̇) adds to the derivatives of the filters' states.
        filters: The filters' own block of A.
        B: The input matrix of the controls u.
        B_noise: The input matrix of the white noise.
        C: The output matrix of the readings y, to which white noise of unit density is added.
        C_goals: The output matrix of the goals z.
        D_goals: The feedthrough from u to z, which only an unfiltered acceleration has.
        C_stiffness: The part of C and then of C_goals that is an acceleration by the elastic force.
            It changes with the square of the natural frequencies. It is None if there is none.
    """

    filters_to_modes: Array
    modes_to_filters: Array
    filters: Array
    B: Array
    B_noise: Array
    C: Array
    C_goals: Array
    D_goals: Array
    C_stiffness: Array | None


class _Blocks(NamedTuple):
    """An `Interconnection` in the user's units, with all inputs and all outputs side by side.

    Its outputs lack the unfiltered acceleration relative to the base.
    """

    filters_to_modes: Array
    modes_to_filters: Array
    filters: Array
    inputs: Array
    outputs: Array


def interconnect(plant: "ReducedPlant") -> Interconnection:
    """Connect the modes with the filters, and normalise the controls and the readings."""
    on_displacement, on_velocity = plant.output_rows.swapaxes(0, 1)
    state_rows = np.hstack([on_displacement / plant.omegas, on_velocity])
    # A search for places connects thousands of plants, and most have no filter.
    has_filters = len(plant.channels.input_filters.A) or len(plant.channels.output_filters.A)
    blocks = (_with_filters if has_filters else _without_filters)(plant, state_rows)

    actuators = plant.actuator_count
    sensors = len(plant.channels.sensors)
    reading_scaling = plant.reading_scaling.reshape(sensors, sensors)
    B = blocks.inputs[:, :actuators] @ plant.control_scaling
    outputs = blocks.outputs
    D_goals = np.zeros((len(outputs) - sensors, actuators))
    C_stiffness = None
    if plant.channels.acceleration_feedthrough.any():
        # The checks of the model have refused any feedthrough from the noise, and to a sensor.
        rows = plant.channels.acceleration_feedthrough[:, None] * on_velocity
        velocities = slice(len(plant.omegas), 2 * len(plant.omegas))
        forces = [plant.modes.state_matrix(1.0)[velocities], blocks.filters_to_modes]
        accelerations = rows @ np.hstack(forces)
        outputs = outputs + accelerations
        D_goals = rows[sensors:] @ B[velocities]
        C_stiffness = np.where(np.arange(len(B)) < velocities.start, accelerations, 0.0)
        C_stiffness[:sensors] = reading_scaling @ C_stiffness[:sensors]
    return Interconnection(
        filters_to_modes=blocks.filters_to_modes,
        modes_to_filters=blocks.modes_to_filters,
        filters=blocks.filters,
        B=B,
        B_noise=blocks.inputs[:, actuators:],
        C=reading_scaling @ outputs[:sensors],
        C_goals=outputs[sensors:],
        D_goals=D_goals,
        C_stiffness=C_stiffness,
    )


def _without_filters(plant: "ReducedPlant", state_rows: Array) -> _Blocks:
    inputs = plant.channels.input_filters
    outputs = plant.channels.output_filters
    return _Blocks(
        filters_to_modes=np.zeros((len(plant.omegas), 0)),
        modes_to_filters=state_rows[:0],
        filters=inputs.A,
        inputs=np.vstack([0 * plant.loads.T, plant.loads.T @ inputs.D]),
        outputs=outputs.D[:, : len(state_rows)] @ state_rows,
    )


def _with_filters(plant: "ReducedPlant", state_rows: Array) -> _Blocks:
    inputs = plant.channels.input_filters
    outputs = plant.channels.output_filters
    input_channels, output_channels = plant.channels.filter_state_channels
    input_states = len(input_channels)
    output_states = len(output_channels)
    modes = len(plant.omegas)
    noise_signals = slice(plant.actuator_count, None)

    # An output filter is driven by the structure, and an accelerometer's by the moving base too.
    B_structure, B_base = np.hsplit(outputs.B, [len(state_rows)])
    inputs_to_modes = plant.loads.T @ inputs.C
    modes_to_outputs = B_structure @ state_rows
    inputs_to_outputs = B_base @ inputs.C[noise_signals]

    # Each filter's states are scaled to about the size of the modes' states.
    input_scales = _norms_by_channel(input_channels, inputs_to_modes.T / plant.omegas)
    driving = np.hstack([modes_to_outputs, inputs_to_outputs / input_scales])
    bandwidths = _norms_by_channel(output_channels, outputs.A)
    output_scales = bandwidths / _norms_by_channel(output_channels, driving)
    filter_scales = np.append(input_scales, output_scales)
    state_scales = np.append(np.ones(2 * modes), filter_scales)

    filters = LTISystem.block_diagonal([inputs, outputs]).A
    filters[input_states:, :input_states] = inputs_to_outputs
    filters_to_modes = np.hstack([inputs_to_modes, np.zeros((modes, output_states))])
    modes_to_filters = np.vstack([np.zeros((input_states, 2 * modes)), modes_to_outputs])
    all_inputs = np.vstack(
        [0 * plant.loads.T, plant.loads.T @ inputs.D, inputs.B, B_base @ inputs.D[noise_signals]]
    )
    unfiltered = outputs.D[:, : len(state_rows)] @ state_rows
    base_gains = plant.channels.acceleration_feedthrough[:, None] * plant.channels.base_acceleration
    all_outputs = np.hstack([unfiltered, base_gains @ inputs.C[noise_signals], outputs.C])
    return _Blocks(
        filters_to_modes=filters_to_modes / filter_scales,
        modes_to_filters=filter_scales[:, None] * modes_to_filters,
        filters=filter_scales[:, None] * filters / filter_scales,
        inputs=state_scales[:, None] * all_inputs,
        outputs=all_outputs / state_scales,
    )


def _norms_by_channel(channels: Indices, rows: Array) -> Array:
    """Give each row the Frobenius norm of all rows of its channel, or 1 if they are zero."""
    norms = np.sqrt(np.bincount(channels, np.sum(rows**2, axis=1)))[channels]
    return np.where(norms > 0, norms, 1.0)
