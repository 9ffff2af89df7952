"""The conditions under which a patch may be thicker than its host, as the ceramic of a bimorph is.

The rigidity and the moment of a patch are those of a laminate that is free to stretch. That holds
for layers of any thickness on a beam, and for a symmetric pair on a plate. It leaves out that
overlapping patches share one neutral axis, and that the plate around a one-sided patch resists
stretching. Those errors grow with the patch's thickness, so there it must be the thinner layer.
"""

from typing import NamedTuple

import numpy as np

from slq_fenicsx.model.mounts import CheckedPatch
from slq_fenicsx.model.places import Footprint
from slq_fenicsx.model.structures import CheckedStructure
from slq_fenicsx.runtime.errors import InputError, warn

#: The largest ratio of thickness to span without a warning. Beyond it, shear lowers even the first
#: frequency by several percent.
MAX_THICKNESS_RATIO = 0.1

# A patch counts as no thicker than its host up to this relative round-off.
_THICKNESS_TOLERANCE = 1e-9
# Footprints that share less than this fraction of their sides only touch.
_OVERLAP_TOLERANCE = 1e-6


class PlacedPatch(NamedTuple):
    """A patch, and the footprint that it covers."""

    patch: CheckedPatch
    footprint: Footprint


def check_patch_thickness(
    placed: PlacedPatch,
    all_patches: list[PlacedPatch],
    structure: CheckedStructure,
    host_thickness: float,
    covers_host: bool,
) -> None:
    """Refuse a patch that is thicker than its host, unless the theory of laminates holds for it.

    Args:
        placed: The patch to check.
        all_patches: All patches on the structure, this one included.
        structure: The beam or plate.
        host_thickness: The least thickness of the structure under the patch.
        covers_host: Whether the patch covers the entire structure.
    """
    patch, footprint = placed
    if patch.thickness <= (1 + _THICKNESS_TOLERANCE) * host_thickness:
        return
    finding = (
        f"{patch.key}.thickness: {patch.thickness:g} is more than its host's {host_thickness:.4g}"
    )
    depth = host_thickness + patch.sides * patch.thickness
    if depth > footprint.size.min():
        raise InputError(
            f"{finding}, and together they are thicker than the patch is long, so it is no layer; "
            "check the unit"
        )
    if structure.kind == "plate" and patch.sides == 1 and not covers_host:
        raise InputError(
            f"{finding}. On one face of part of a plate it must be the thinner layer, since the "
            "theory leaves out stretching; check the unit, or give sides = 2 for a bimorph"
        )
    for other in all_patches:
        if other is not placed and _overlap(footprint, other.footprint):
            raise InputError(
                f"{finding}, and it overlaps {other.patch.key}, but only thin patches add up; "
                "for a bimorph, give one patch with sides = 2"
            )

    if depth > MAX_THICKNESS_RATIO * structure.span:
        warn(
            f"{finding}, and makes the {structure.kind} thick, at {depth / structure.span:.2g} of "
            "its least span. The theory leaves out shear and rotary inertia; check the unit"
        )
    elif structure.kind == "beam" and patch.thickness > patch.width:
        warn(f"{finding}, and more than its own width; check the unit")


def _overlap(first: Footprint, second: Footprint) -> bool:
    distances = np.abs(first.centre - second.centre)
    touching_distances = (first.size + second.size) / 2
    return bool((distances < (1 - _OVERLAP_TOLERANCE) * touching_distances).all())
