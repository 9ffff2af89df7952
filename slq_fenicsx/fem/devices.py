"""The vectors of actuators and sensors."""

import numpy as np
import ufl
from dolfinx import fem

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.forms import facet_measure
from slq_fenicsx.fem.probes import Probes
from slq_fenicsx.fem.space import FreeSpace
from slq_fenicsx.linalg.matrix import Small
from slq_fenicsx.model.boundary import Facets
from slq_fenicsx.model.devices import SENSED, Device
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import Complaints, InputError
from slq_fenicsx.runtime.jit import compile_form
from slq_fenicsx.runtime.parallel import global_peak
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.sensors import Sensors

# Of a device's whole load. A point on a fixed facet leaves the free vertices a rounding error.
_NOTHING = 1e-9


def actuators(space: FreeSpace, devices: list[Device]) -> Actuators:
    volumes = space.summed(_assemble(space, 1.0, ufl.dx))
    weights = Small(np.array([device.amount for device in devices]))
    return Actuators(weights, _loads(space, devices)[0], space, volumes)


def sensors(space: FreeSpace, devices: list[Device]) -> Sensors:
    loads, sizes = _loads(space, devices)
    of = np.array([SENSED.index(device.quantity) for device in devices])
    return Sensors(loads / sizes[:, None], space, of, np.array([d.amount for d in devices]))


def _loads(space: FreeSpace, devices: list[Device]) -> tuple[Array, Array]:
    """φ(point) or ∫ shape φ, as a block, and their sizes with the fixed vertices counted."""
    loads, sizes, complaints = space.zeros(len(devices)), np.ones(len(devices)), Complaints()
    for k, device in enumerate(devices):
        with complaints.gather():
            if isinstance(device.place, list):
                loads[k] = Probes(space, [device.place], device.key).as_block()[0]
            else:
                part = _integral(space, device)
                loads[k], sizes[k] = space.summed(part), space.comm.allreduce(np.abs(part).sum())
            if sizes[k] == 0:
                raise InputError(f"{device.shape.key}: is zero wherever the actuator is")
            if global_peak(space.comm, loads[k]) <= _NOTHING * sizes[k]:
                raise InputError(
                    f"{device.key}: lies on the fixed boundary, where nothing moves, or so near "
                    "that all vertices around it are fixed"
                )
    complaints.raise_any()
    return loads, sizes


def _integral(space: FreeSpace, device: Device) -> Array:
    mesh, place = space.mesh, device.place
    if isinstance(place, Facets):
        shape = coefficients.on_facets(mesh, [(place.cells, device.shape)], place)
        return _assemble(space, shape, facet_measure(mesh, place))
    return _assemble(
        space, coefficients.in_cells(mesh, [(np.asarray(place), device.shape)]), ufl.dx
    )


def _assemble(
    space: FreeSpace, weight: coefficients.Coefficient | float, measure: ufl.Measure
) -> Array:
    """This rank's part of ∫ w φ, at all its vertices."""
    form = compile_form(weight * ufl.TestFunction(space.functions) * measure, space.comm)
    return np.array(fem.assemble_vector(form).array)
