"""The discrete problem as a .mat file for other tools. docs/controllers.md defines its variables.

The plant is M dV = (−K X − D V + B u + M f) dt + M Σᵢ (σᵢ + γᵢX) dWᵢ. Every rank takes part in
gathering it, but only rank 0 gets the full matrices, and writes them.
"""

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
from slq_fenicsx.runtime.parallel import Comm, shared_errors
from slq_fenicsx.system.control import ActuatorControl
from slq_fenicsx.system.cost import DISPLACEMENT, VELOCITY

#: The version of the file's layout, which its variable `format` states.
FORMAT = 1

#: Some variables of the .mat file, by name.
type _Variables = dict[str, Any]


def write_plant(file: Path, discrete: Discretisation, has_horizon: bool) -> None:
    """Write the matrices and data of a discrete problem. Collective.

    `tau` and `steps` are written only if `has_horizon` says that they are the case's own.
    """
    problem = discrete.problem
    comm = discrete.space.comm
    if discrete.system.data.noise.is_random:
        raise InputError(
            "noise.sigma: a random σ (one that uses W) is no matrix; for the rest of the plant, "
            "add --set noise.sigma=0"
        )

    structural_matrices = _structural_matrices(discrete)
    cost_matrices = _cost_matrices(discrete)
    input_matrices = _input_matrices(discrete)
    output_matrices = _output_matrices(discrete)
    initial_state = _initial_state(discrete)
    variables = {
        "format": float(FORMAT),
        **structural_matrices,
        **input_matrices,
        **output_matrices,
        **cost_matrices,
        "coordinates": _coordinates(discrete),
        "absorber_names": matlab.cell_array(
            [problem.attachments[k].name for k in problem.absorber_indices]
        ),
        **initial_state,
        "noise_components": _noise_incidence(discrete),
        "gamma": discrete.system.gamma,
        **_scalars(discrete, has_horizon),
        "actuator_names": matlab.cell_array([actuator.name for actuator in problem.actuators]),
        "sensor_names": matlab.cell_array([sensor.name for sensor in problem.sensors]),
        **_time_dependent_data(discrete),
    }
    with shared_errors(comm):
        if comm.rank == 0:
            matlab.write(file, variables)


def _gather_matrix(matrix: Matrix) -> Any:
    """Gather a distributed sparse matrix as a SciPy one on rank 0."""
    return cast(SparseMatrix, matrix).to_scipy()


def _gather_columns(comm: Comm, block: Array) -> Array:
    """Gather a block (vectors, local unknowns) as (all unknowns, vectors) on rank 0.

    The other ranks get an array with no rows.
    """
    local_rows = block.T
    rows_by_rank = comm.gather(local_rows)
    if rows_by_rank is None:
        rows_by_rank = [local_rows[:0]]
    return np.concatenate(rows_by_rank)


def _structural_matrices(discrete: Discretisation) -> _Variables:
    """Return the mass M, the damping D and the stiffness K."""
    body = discrete.system.body
    M = _gather_matrix(body.mass)
    K = _gather_matrix(body.stiffness)
    if body.nonproportional_damping is None:
        nonproportional = 0 * M
    else:
        nonproportional = _gather_matrix(body.nonproportional_damping)
    D = body.rayleigh_mass * M + body.rayleigh_stiffness * K + nonproportional
    return {"M": M, "D": D, "K": K}


def _cost_matrices(discrete: Discretisation) -> _Variables:
    """Return the tracking weight Q and, if the cost has an energy term, its M_Q and K_Q."""
    penalties = discrete.system.plant.penalties
    tracking, *energy_matrices = (_gather_matrix(penalty.matrix) for penalty in penalties)
    variables = {"Q": tracking if discrete.problem.has_tracking_term else 0 * tracking}
    if energy_matrices:
        kinetic, potential = energy_matrices
        variables["M_Q"] = kinetic
        variables["K_Q"] = potential
    return variables


def _input_matrices(discrete: Discretisation) -> _Variables:
    """Return the input matrix B, and the matrix E of the control's cost α uᵀEu."""
    comm = discrete.space.comm
    control = discrete.system.control
    if isinstance(control, ActuatorControl):
        B = sparse.csc_array(_gather_columns(comm, control.loads))
        E = sparse.csc_array(control.effort.dense())
    else:
        # A distributed control has an input for each unknown in its region.
        is_active = _gather_columns(comm, control.active[None].astype(float))
        active = np.flatnonzero(is_active)
        B = _gather_matrix(control.effort)[:, active]
        E = B[active]
    return {"B": B, "E": E}


def _output_matrices(discrete: Discretisation) -> _Variables:
    """Return the matrices in y = C_displacement X + C_velocity V, and the sensors' noise."""
    space = discrete.space
    sensors = discrete.system.sensors
    if sensors is None:
        C_transposed = _gather_columns(space.comm, space.zeros(0))
        measured_variable: Any = np.zeros(0)
    else:
        C_transposed = _gather_columns(space.comm, sensors.rows)
        measured_variable = sensors.state_variables

    def rows_that_measure(variable: int) -> Any:
        """Return C, with zero rows for the sensors of the other state variable."""
        mask = measured_variable == variable
        return sparse.csc_array((C_transposed * mask).T)

    noise_densities = [sensor.channel.noise_density for sensor in discrete.problem.sensors]
    return {
        "C_displacement": rows_that_measure(DISPLACEMENT),
        "C_velocity": rows_that_measure(VELOCITY),
        "sensor_noise": np.array(noise_densities),
    }


def _initial_state(discrete: Discretisation) -> _Variables:
    state = _gather_columns(discrete.space.comm, discrete.system.data.initial[:])
    displacement, velocity = state.T
    return {"initial_displacement": displacement, "initial_velocity": velocity}


def _coordinates(discrete: Discretisation) -> Array:
    """Return the position of each unknown, shape (unknowns, gdim)."""
    space = discrete.space
    node_coordinates = space.coordinates[:, : space.mesh.geometry.dim]
    coordinates = space.restrict_to_unknowns(node_coordinates.T)
    # The unknowns of tuned mass dampers follow those of the mesh, and have no position.
    coordinates[:, len(space.free_nodes) :] = np.nan
    return _gather_columns(space.comm, coordinates)


def _noise_incidence(discrete: Discretisation) -> Array:
    """Return a matrix with 1 where a noise shape (row) belongs to a Wiener process (column)."""
    noise = discrete.system.data.noise
    belongs = noise.component[:, None] == np.arange(noise.count)
    return belongs.astype(float)


def _scalars(discrete: Discretisation, has_horizon: bool) -> _Variables:
    """Return the weights of the cost and the time grid, as the doubles that MATLAB expects."""
    problem = discrete.problem
    variables = {
        "alpha": float(problem.alpha),
        "beta": float(problem.beta),
        "beta_velocity": float(problem.beta_velocity),
        "energy": float(problem.energy),
    }
    if has_horizon:
        variables["tau"] = float(problem.tau)
        variables["steps"] = float(problem.steps)
    return variables


def _time_dependent_data(discrete: Discretisation) -> _Variables:
    """Return σ, the source and the target, each as spatial shapes and their weights in time."""
    data = discrete.system.data
    series_by_name: dict[str, Any] = {
        "noise": data.noise,
        "source": data.source,
        "target": data.target,
    }
    variables = {}
    for name, series in series_by_name.items():
        variables[f"{name}_shapes"] = _gather_columns(discrete.space.comm, series.shapes)
        variables[f"{name}_weights"] = series.weights
    return variables
