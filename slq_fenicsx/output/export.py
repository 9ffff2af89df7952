"""The discrete problem as matrices for other tools. docs/controllers.md defines them."""

from pathlib import Path
from typing import Any, cast

import numpy as np
from scipy import sparse

from slq_fenicsx.controllers import matlab
from slq_fenicsx.fem.discretisation import Discretisation
from slq_fenicsx.linalg.matrix import Matrix
from slq_fenicsx.linalg.sparse import SparseMatrix
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import shared_errors
from slq_fenicsx.system.control import Actuators
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY

FORMAT = 1


def write_plant(file: Path, discrete: Discretisation, timed: bool) -> None:
    system = discrete.system
    problem = discrete.problem
    space = discrete.space
    body = system.body
    data = system.data
    control = system.control
    sensors = system.sensors
    if data.noise.random:
        raise InputError(
            "noise.sigma: a random σ (one that uses W) is no matrix; for the rest of the plant, "
            "add --set noise.sigma=0"
        )

    def whole(matrix: Matrix) -> Any:
        return cast(SparseMatrix, matrix).gathered()

    def columns(block: Array) -> Array:
        return np.concatenate(space.comm.gather(block.T) or [block.T[:0]])

    M = whole(body.mass)
    K = whole(body.stiffness)
    drag = 0 * M if body.nonproportional_damping is None else whole(body.nonproportional_damping)
    tracked = [whole(term.matrix) for term in system.terms]
    if isinstance(control, Actuators):
        B = sparse.csc_array(columns(control.loads))
        E = sparse.csc_array(control.effort.dense())
    else:
        active = np.flatnonzero(columns(control.active[None].astype(float)))
        B = whole(control.effort)[:, active]
        E = B[active]
    C, of = (
        (columns(space.zeros(0)), np.zeros(0))
        if sensors is None
        else (columns(sensors.rows), sensors.of)
    )
    initial = columns(data.initial[:])
    coordinates = space.restricted(space.coordinates[:, : space.mesh.geometry.dim].T)
    coordinates[:, len(space.free) :] = np.nan
    content = {
        "format": float(FORMAT),
        "M": M,
        "D": body.rayleigh_mass * M + body.rayleigh_stiffness * K + drag,
        "K": K,
        "B": B,
        "E": E,
        "C_displacement": sparse.csc_array((C * (of == DISPLACEMENT)).T),
        "C_velocity": sparse.csc_array((C * (of == VELOCITY)).T),
        "sensor_noise": np.array([sensor.channel.noise_density for sensor in problem.sensors]),
        "Q": problem.tracks * tracked[0],
        **({"M_Q": tracked[1], "K_Q": tracked[2]} if len(tracked) > 1 else {}),
        "coordinates": columns(coordinates),
        "absorber_names": matlab.cells([problem.attachments[k].name for k in problem.absorbers]),
        "initial_displacement": initial[:, 0],
        "initial_velocity": initial[:, 1],
        "noise_components": 1.0 * (data.noise.component[:, None] == np.arange(data.noise.count)),
        "gamma": system.gamma,
        **{
            name: float(getattr(problem, name))
            for name in ("alpha", "beta", "energy", *(("tau", "steps") if timed else ()))
        },
        "actuator_names": matlab.cells([device.name for device in problem.actuators]),
        "sensor_names": matlab.cells([device.name for device in problem.sensors]),
    }
    for name in ("noise", "source", "target"):
        series = getattr(data, name)
        content |= {f"{name}_shapes": columns(series.shapes), f"{name}_weights": series.weights}
    with shared_errors(space.comm):
        if space.comm.rank == 0:
            matlab.write(file, content)
