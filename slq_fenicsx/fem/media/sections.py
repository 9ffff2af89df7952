"""The mass and the rigidity of a beam or plate with its patches, also where they jump in a cell.

There the moment is smooth and the curvature is not. So a cut cell gets the harmonic mean EI* of its
rigidity, and a moment m on part of it acts as EI* · mean(m/EI) on all of it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.cells import Cells, Rule
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.mounts import Layer
from slq_fenicsx.model.places import Footprint
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import shared_errors

#: Beyond this ratio within a cell, a quadratic through the rigidity could turn negative.
ROUGH = 1.5
_SLIVER = 1e-6

#: From the name of a property to its values at some points.
type Reader = Callable[[str], Array]


class CrossSection(NamedTuple):
    """The mass for each length or area, the rigidity, and that times Poisson's ratio."""

    mass: Array
    rigidity: Array
    crosswise: Array


class Theory(ABC):
    @abstractmethod
    def host(self, read: Reader) -> CrossSection: ...

    @abstractmethod
    def depth(self, read: Reader) -> Array: ...

    @abstractmethod
    def patch(self, read: Reader, patch: Layer) -> tuple[CrossSection, Array]:
        """What it adds, and its moment for a volt."""

    @abstractmethod
    def penalty_factor(self, degree: int, cell: str) -> float:
        """The k in η = k · rigidity · perimeter/area that keeps K positive definite."""


def bonded(host: Array, own: float, depth: Array, patch: Layer) -> tuple[Array, Array]:
    """The added rigidity and the moment for a volt, from both stiffnesses in stretching.

    One patch stretches in series with its host. Two in opposition leave the host unstretched.
    """
    pull = 2 * own if patch.sides == 2 else 1 / (1 / host + 1 / own)
    lever = (depth + patch.thickness) / 2
    added = patch.sides * own * patch.thickness**2 / 12 + pull * lever**2
    return added, pull * lever * patch.d31 / patch.thickness


class CrossSections:
    """
    Attributes:
        table: At the sampler's places in each owned cell, or one number for all.
        cut: For each owned cell, whether its rigidity jumps inside.
    """

    def __init__(
        self, theory: Theory, problem: CheckedProblem, sampler: coefficients.Sampler
    ) -> None:
        assert problem.medium.structure is not None
        self._theory = theory
        self._sampler = sampler
        self._comm = problem.comm
        self._properties = problem.medium.structure.properties
        self._cells = Cells.of(problem.mesh)
        self._patches = [
            (d.patch, d.place)
            for d in problem.patched
            if d.patch and isinstance(d.place, Footprint)
        ]
        self.sampled = {
            name: sampler.simplified(
                sampler.values(pieces, _CHECKS.get(name, coefficients.positive))
            )
            for name, pieces in self._properties.items()
        }
        self.table = theory.host(self.sampled.__getitem__)
        self._rough = self.cut = np.zeros(len(self._cells), dtype=bool)
        if self.table.rigidity.ndim:
            # A jump may clip a cell outside its quadrature points.
            corners = theory.host(
                lambda name: sampler.near_corners(self._properties[name])
            ).rigidity
            seen = np.hstack([self.table.rigidity, corners])
            self._rough = self.cut = seen.max(axis=1) > ROUGH * seen.min(axis=1)
        if self._patches or self.table.rigidity.ndim:
            with shared_errors(self._comm):
                self._laminate()

    def _laminate(self) -> None:
        shape = (len(self._cells), len(self._sampler.places))
        measures = self._cells.measures()
        mass, rigidity, crosswise = (np.array(np.broadcast_to(part, shape)) for part in self.table)
        shares = [
            self._integral(np.arange(shape[0]), box, lambda rule: 1.0) / measures
            for _, box in self._patches
        ]
        for share in shares:
            self.cut = self.cut | ((share > _SLIVER) & (share < 1 - _SLIVER))
        cut = np.flatnonzero(self.cut)
        rough = np.flatnonzero(self._rough)
        mass[rough] = (self._integral(rough, None, lambda rule: self._host(rule).mass) / measures)[
            rough, None
        ]
        compliance = self._integral(cut, None, lambda rule: 1 / self._rigidity(rule, 0))
        for k, ((patch, box), share) in enumerate(zip(self._patches, shares, strict=True)):
            self._require_thinner(patch, share > _SLIVER)
            added = self._theory.patch(self.sampled.__getitem__, patch)[0]
            for part, more in zip((mass, rigidity, crosswise), added, strict=True):
                part += share[:, None] * more

            def change(rule: Rule, k: int = k, patch: Layer = patch) -> Array:
                before = self._rigidity(rule, k)
                return (
                    1 / (before + self._theory.patch(self._reader(rule), patch)[0].rigidity)
                    - 1 / before
                )

            compliance += self._integral(cut, box, change)
        poisson = crosswise[cut].mean(axis=1) / rigidity[cut].mean(axis=1)
        rigidity[cut] = (measures[cut] / compliance[cut])[:, None]
        crosswise[cut] = poisson[:, None] * rigidity[cut]
        self.table = CrossSection(mass, rigidity, crosswise)

    def _require_thinner(self, patch: Layer, covered: Mask) -> None:
        depth = self._theory.depth(self.sampled.__getitem__)
        least = (depth[covered].max(axis=1) if depth.ndim else depth).min(initial=np.inf)
        if patch.thickness > (1 + 1e-9) * least:
            raise InputError(
                f"{patch.key}.thickness: {patch.thickness:g} is more than its host's {least:.4g}, "
                "so it is no thin layer; check the unit"
            )

    def moment(self, patch: Layer, rule: Rule) -> Array:
        """For a volt."""
        return self._theory.patch(self._reader(rule), patch)[1]

    def spread(
        self, cells: Indices, box: Footprint | None, moment: Callable[[Rule], Array]
    ) -> Array:
        """For some cut cells: the moment on all of each that does what this one does in the box."""
        bends = self._integral(
            cells, box, lambda rule: moment(rule) / self._rigidity(rule, len(self._patches))
        )
        return self.table.rigidity[cells, 0] * bends[cells] / self._cells[cells].measures()

    def _reader(self, rule: Rule) -> Reader:
        def read(name: str) -> Array:
            known = self.sampled[name]
            return self._sampler.at(self._properties[name], rule) if known.ndim else known

        return read

    def _host(self, rule: Rule) -> CrossSection:
        return self._theory.host(self._reader(rule))

    def _rigidity(self, rule: Rule, patches: int) -> Array:
        """With the first so many patches."""
        rigidity = self._host(rule).rigidity
        for patch, box in self._patches[:patches]:
            inside = (np.abs(rule.x - box.centre) <= box.size / 2).all(axis=1)
            rigidity = rigidity + inside * self._theory.patch(self._reader(rule), patch)[0].rigidity
        return rigidity

    def _integral(
        self, cells: Indices, box: Footprint | None, values: Callable[[Rule], Array | float]
    ) -> Array:
        """For each owned cell: over its part in the box, if it is one of these cells."""
        total = np.zeros(len(self._cells))
        for rule in self._rules(cells, box or Footprint(np.zeros(3), np.full(3, np.inf))):
            total += np.bincount(rule.cells, rule.weights * values(rule), len(total))
        return total

    def _rules(self, cells: Indices, box: Footprint) -> Iterator[Rule]:
        rough = self._rough[cells]
        for some, degree in (
            (cells[rough], coefficients.FINE_DEGREE[self._cells.dimension]),
            (cells[~rough], 3),
        ):
            if len(some):
                yield self._cells.rule(
                    degree, box.centre - box.size / 2, box.centre + box.size / 2, some
                )


def _is_poisson(key: str, values: Array) -> None:
    if len(wrong := values[(values <= -1) | (values > 0.5)]):
        raise InputError(f"{key}: must be above −1 and at most 0.5, not {wrong[0]:g}")


_CHECKS = {"poisson": _is_poisson, "tension": coefficients.not_negative}
