"""Whether each measured acceleration has a finite variance, judged by every path that leads to it.

A force f accelerates a mass at once: the output row c has the direct feedthrough cᵀM⁻¹f. Wherever
that is not zero, a filter at one end of the path must fall with the frequency, or white noise
reaches the output. Any other quantity is filtered by the structure itself.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from slq_fenicsx.model.fields.formula import is_zero
from slq_fenicsx.model.matrices import CsrArray
from slq_fenicsx.model.places import LocatedDevice, OnAbsorber
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputErrorCollector, warn
from slq_fenicsx.signals.channels import Channels

if TYPE_CHECKING:
    from slq_fenicsx.model.checking import CheckedProblem

# A feedthrough is zero if it is this small beside the sum of its terms' magnitudes. That allows
# for the round-off of a solve with the mass matrix.
_CANCELLED = 1e-9


class _Path(NamedTuple):
    """A path from an input to an acceleration.

    Attributes:
        key: The key of the output's filter.
        source: The input's name in messages.
        input: The index of the input, counting actuators and then noise components.
        output: The index of the output, counting sensors and then goals.
        relative_degree: The sum of those of both filters.
        is_from_actuator: Whether the input is a control, and not white noise.
        is_to_sensor: Whether the output is a sensor, and not a goal.
    """

    key: str
    source: str
    input: int
    output: int
    relative_degree: int
    is_from_actuator: bool
    is_to_sensor: bool


def check_accelerations_of_matrices(
    channels: Channels, mass: CsrArray, loads: Array, output_rows: Array
) -> None:
    """Raise an `InputError` if an input of a `Plant` passes unfiltered to an acceleration.

    Args:
        channels: The plant's inputs and outputs.
        mass: The mass matrix M.
        loads: The load of each actuator and then of each noise component, as rows.
        output_rows: The row of each sensor and then of each goal.
    """
    from_base = np.pad(channels.base_acceleration, ((0, 0), (len(channels.actuators), 0)))

    def has_feedthrough(path: _Path) -> bool:
        terms = _feedthrough_terms(mass, output_rows[path.output], loads[path.input])
        if terms is None:
            return True
        terms = np.append(terms, from_base[path.output, path.input])
        return bool(abs(terms.sum()) > _CANCELLED * np.abs(terms).sum())

    _refuse_unfiltered_paths(channels, has_feedthrough)


def check_accelerations_on_mesh(problem: "CheckedProblem") -> None:
    """Raise an `InputError` if an input of a `Problem` passes unfiltered to an acceleration.

    On a mesh every load has feedthrough to every point. Only the mass of a tuned mass damper is
    apart, behind its spring and dashpot. This also warns of accelerations that depend on the mesh.
    """
    channels = problem.channels
    # The components of σ and γ are no devices.
    inputs = [*problem.actuators, *[None] * len(problem.sigma), *problem.disturbances]
    outputs = [*problem.sensors, *problem.goals]

    def has_feedthrough(path: _Path) -> bool:
        source = inputs[path.input]
        if source is None:
            component = path.input - len(problem.actuators)
            return bool(problem.gamma[component]) or not is_zero(problem.sigma[component])
        place = outputs[path.output].place
        if not isinstance(place, OnAbsorber):
            return True
        return isinstance(source.place, OnAbsorber) and source.place == place

    _refuse_unfiltered_paths(channels, has_feedthrough)
    for path in _paths(channels):
        source = inputs[path.input]
        # A control is no rougher than white noise behind a filter of first order.
        is_barely_filtered = path.relative_degree == (0 if path.is_from_actuator else 1)
        if source is None or not is_barely_filtered:
            continue
        if _share_a_point_without_mass(source, outputs[path.output], problem.attachments):
            warn(
                f"{path.key}: {path.source} acts at the very point of this acceleration, whose "
                "variance may then grow without bound as the mesh is refined; give either device "
                "a size, or a filter that falls faster"
            )


def _paths(channels: Channels) -> Iterator[_Path]:
    """Yield the path from each input to each output that measures an acceleration."""
    sensors = len(channels.sensors)
    for output, channel in enumerate(channels.output_channels):
        if not channel.is_acceleration:
            continue
        device = f"sensors[{output}]" if output < sensors else f"goals[{output - sensors}]"
        for index, source in enumerate(channels.input_channels):
            yield _Path(
                key=f"{device}.filter",
                source=repr(source.name),
                input=index,
                output=output,
                relative_degree=source.filter.relative_degree + channel.filter.relative_degree,
                is_from_actuator=index < len(channels.actuators),
                is_to_sensor=output < sensors,
            )


def _refuse_unfiltered_paths(channels: Channels, has_feedthrough: Callable[[_Path], bool]) -> None:
    """Report the first offending path to each output. A goal may follow a control directly."""
    messages: dict[int, str] = {}
    for path in _paths(channels):
        is_control_to_goal = path.is_from_actuator and not path.is_to_sensor
        if path.relative_degree or is_control_to_goal or path.output in messages:
            continue
        if not has_feedthrough(path):
            continue
        if path.is_from_actuator:
            cause = f"the reading of this acceleration would jump with the control {path.source}"
        else:
            cause = f"an acceleration has no finite variance under the white noise {path.source}"
        messages[path.output] = (
            f"{path.key}: {cause}; give one of the two a filter that falls with the frequency, as "
            'in filter = "lowpass(500)"'
        )
    errors = InputErrorCollector()
    for message in messages.values():
        errors.add(message)
    errors.raise_if_any()


def _feedthrough_terms(mass: CsrArray, row: Array, load: Array) -> Array | None:
    """Return the terms of cᵀM⁻¹f, or None if there is no mass where c or f acts."""
    from scipy.sparse.linalg import splu

    has_mass = mass.diagonal() > 0
    if row[~has_mass].any() or load[~has_mass].any():
        return None
    try:
        factor = splu(mass[has_mass][:, has_mass].tocsc())
    except RuntimeError:
        return None
    return np.asarray(row[has_mass] * factor.solve(load[has_mass]))


def _share_a_point_without_mass(
    first: LocatedDevice, second: LocatedDevice, attachments: Sequence[LocatedDevice]
) -> bool:
    """Tell whether two devices are at one point, to which no lumped mass is fixed."""

    def is_there(device: LocatedDevice) -> bool:
        return isinstance(device.place, list) and device.place == first.place

    if not (isinstance(first.place, list) and is_there(second)):
        return False
    lumped = (device.lumped_parameters for device in attachments if is_there(device))
    return not any(part.mass and not part.is_absorber for part in lumped)
