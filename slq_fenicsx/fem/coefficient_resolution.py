"""A check that the sampling of the medium's coefficients misses none of their features.

Unlike data, a coefficient that is finer than the mesh cannot enter by its true integrals. Across a
thin soft layer, for example, the displacement has a kink that no element can follow. So it gets a
warning.
"""

from dataclasses import dataclass

import numpy as np

from slq_fenicsx.fem.coefficients import FieldSampler
from slq_fenicsx.fem.quadrature.adaptive import AdaptiveQuadrature
from slq_fenicsx.fem.quadrature.panels import Panels
from slq_fenicsx.fem.quadrature.screening import SmoothnessScreen
from slq_fenicsx.fem.reference_cell import lagrange_element
from slq_fenicsx.fem.resolution import ResolutionLog
from slq_fenicsx.fem.snapshots import Snapshot
from slq_fenicsx.model.expressions.enclosure import Enclosure, enclose
from slq_fenicsx.model.expressions.jump_planes import AxisPlane
from slq_fenicsx.model.expressions.tree import Call, Number, Variable
from slq_fenicsx.model.fields.base import Coordinates, EvaluationPoints, Field
from slq_fenicsx.model.medium import Medium
from slq_fenicsx.model.regions import PiecewiseField
from slq_fenicsx.runtime.arrays import Array, Indices
from slq_fenicsx.runtime.parallel import global_max_abs, global_sum, shared_errors

# The powers of each property that are compared: those that give a mass, a stiffness or a
# compliance. Poisson's ratio is too confined to matter.
_EXPONENTS = {
    "speed": (2, -2),
    "density": (1,),
    "damping": (1,),
    "young": (1, -1),
    "thickness": (1, -3),
    "area": (1,),
    "inertia": (1, -1),
    "tension": (1,),
    "poisson": (),
}
# The samples may miss the integral over the mesh by this fraction. Heuristic.
_TOTAL_TOLERANCE = 0.02
# The errors of the cells may add up to this fraction of it. Along a jump, they largely cancel.
_CELLWISE_TOLERANCE = 0.1
# A warning needs few digits, so each integral gets the work of one among so many snapshots.
_WORK_DIVISOR = 64


@dataclass(frozen=True, eq=False)
class _PowerOfField(Field):
    """A power of a time-independent field."""

    base: Field
    exponent: int

    @property
    def needs_cells(self) -> bool:
        return self.base.needs_cells

    @property
    def has_enclosure(self) -> bool:
        return self.base.has_enclosure

    def unchecked_values(self, points: EvaluationPoints, time: float, wiener: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.base.unchecked_values(points, time, wiener) ** self.exponent

    def enclosure(
        self, coordinates: Coordinates, time: float, wiener: Array, max_phase: float
    ) -> Enclosure:
        base = self.base.enclosure(coordinates, time, wiener, max_phase)
        power = Call("pow", (Variable("base"), Number(self.exponent)))
        return enclose(power, {"base": base}, max_phase)

    def jump_planes(self, coordinates: Coordinates, time: float, wiener: Array) -> list[AxisPlane]:
        return self.base.jump_planes(coordinates, time, wiener)


def warn_of_unresolved_coefficients(
    medium: Medium, sampler: FieldSampler, resolved_cells: Indices, log: ResolutionLog
) -> None:
    """Compare the sampled integrals of each property with the true ones. This is collective.

    Args:
        medium: The properties.
        sampler: The rule by which they enter the matrices.
        resolved_cells: Owned cells in which the properties of a plate or beam have a finer rule.
        log: The record of the inputs that are finer than the mesh.
    """
    screen = SmoothnessScreen(sampler.mesh)
    no_cells = resolved_cells[:0]
    properties = [
        ("speed", medium.speed, no_cells),
        ("density", medium.density, no_cells),
        ("damping", medium.damping, no_cells),
    ]
    if medium.structure is not None:
        for name, pieces in medium.structure.properties.items():
            properties.append((name, pieces, resolved_cells))

    for name, pieces, exact_cells in properties:
        for exponent in _EXPONENTS[name]:
            key = _unresolved_piece(pieces, exponent, sampler, screen, exact_cells)
            if key is not None:
                log.record_finer(key)
                log.warn_once(
                    f"{key}: varies too quickly inside some cells for the mesh to follow, so the "
                    "result may be wrong; refine the mesh there, or put vertices on its jumps"
                )
                break


def _unresolved_piece(
    pieces: PiecewiseField,
    exponent: int,
    sampler: FieldSampler,
    screen: SmoothnessScreen,
    exact_cells: Indices,
) -> str | None:
    """Return the key of a piece of which the samples of a power give a wrong integral, if any."""
    mesh = sampler.mesh
    comm = mesh.comm
    for cells, field in pieces:
        if not field.may_be_finer_than_mesh:
            continue
        cells = np.sort(cells)
        snapshot = Snapshot(_PowerOfField(field.key, field, exponent), is_strict=False)
        with shared_errors(comm):
            samples = snapshot(EvaluationPoints.in_cells(mesh, cells, sampler.points))
        maximum = global_max_abs(comm, samples)
        if snapshot.has_enclosure and screen.passes_by_enclosure(snapshot, maximum):
            continue

        panels = Panels.from_cells(mesh, cells)
        quadrature = AdaptiveQuadrature(comm, panels, lagrange_element(mesh.basix_cell(), 1))
        integrals = quadrature(snapshot, _WORK_DIVISOR)
        weights = sampler.weights * panels.jacobian_determinants(sampler.points)
        errors = np.vecdot(weights, samples.reshape(weights.shape)) - integrals.loads.sum(axis=1)
        errors[np.isin(cells, exact_cells)] = 0.0
        total, cellwise = global_sum(comm, np.array([errors.sum(), np.abs(errors).sum()]))
        if (
            max(abs(total), integrals.error) > _TOTAL_TOLERANCE * integrals.magnitude
            or cellwise > _CELLWISE_TOLERANCE * integrals.magnitude
        ):
            return field.key
    return None
