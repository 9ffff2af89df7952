"""The records of a validated device and of its location on a mesh."""

from dataclasses import dataclass
from typing import NamedTuple

from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.fields.base import Field
from slq_fenicsx.model.mounts import CheckedPatch, LumpedParameters
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.signals.channels import Channel

#: The lumped parameters of a device that is not an attachment.
NO_LUMPED_PARAMETERS = LumpedParameters(mass=0.0, stiffness=0.0, damping=0.0, is_absorber=False)


class Footprint(NamedTuple):
    """An axis-aligned box over which a device acts or averages.

    Attributes:
        centre: The coordinates of its centre, shape (3,).
        size: Its side lengths, shape (3,). A side may be infinite along an axis in which the mesh
            has no extent.
    """

    centre: Array
    size: Array


class OnAbsorber(NamedTuple):
    """The location of a device that is mounted on a tuned mass damper.

    Attributes:
        attachment_index: The index of the tuned mass damper among the problem's attachments.
    """

    attachment_index: int


#: A location on the mesh: the coordinates of a point, a footprint, owned cells, or facets.
type Place = list[float] | Footprint | Indices | Facets


@dataclass(frozen=True, eq=False)
class LocatedDevice:
    """A validated actuator, sensor, disturbance, goal or attachment, located on a mesh.

    Attributes:
        key: The name of its location in messages, such as "sensors[0].point".
        channel: Its name, filter, weight and limits.
        place: Its location, or None for a base excitation.
        shape: The spatial distribution of its load. It is 1 for a device that has none.
        uses_curvature: Whether it applies a bending moment or reads the curvature.
        within: The owned cells in which `slq.place` may move it, or None if it is not to be moved.
        patch: The piezoelectric patch on its footprint, if it has one.
        is_voltage_driven: Whether its signal is a voltage, so that the patch's d31 gives the
            moment.
        lumped_parameters: The mass, spring and dashpot of an attachment, and zeros for any other
            device.
    """

    key: str
    channel: Channel
    place: Place | OnAbsorber | None
    shape: Field
    uses_curvature: bool = False
    within: Indices | None = None
    patch: CheckedPatch | None = None
    is_voltage_driven: bool = False
    lumped_parameters: LumpedParameters = NO_LUMPED_PARAMETERS

    @property
    def name(self) -> str:
        """The user's name for the device, or its default name."""
        return self.channel.name
