"""The cross-sections of a beam or plate with its patches, homogenised where they jump in a cell.

Across a jump of the rigidity EI, the bending moment is smooth and the curvature is not. So a *cut*
cell gets the harmonic mean EI* of its rigidity, and a moment m on part of it acts as
EI* · mean(m/EI) on all of it.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from slq_fenicsx.fem import coefficients
from slq_fenicsx.fem.cells import UNBOUNDED_FOOTPRINT, Cells, MeshQuadrature, PointFunction
from slq_fenicsx.fem.media.theory import BendingTheory, CrossSection, PatchEffect, Properties
from slq_fenicsx.fem.media.thick_patches import PlacedPatch, check_patch_thickness
from slq_fenicsx.model.checking import CheckedProblem
from slq_fenicsx.model.mounts import CheckedPatch
from slq_fenicsx.model.places import Footprint
from slq_fenicsx.runtime.arrays import Array, Indices, Mask
from slq_fenicsx.runtime.errors import InputError
from slq_fenicsx.runtime.parallel import shared_errors

#: A coefficient whose values in one cell differ by more than this ratio is taken to jump there. A
#: quadratic through them could turn negative. This is a heuristic.
JUMP_RATIO = 1.5

# A patch that covers less than this fraction of a cell, or all but this, ends on the cell's facet.
_NEGLIGIBLE_COVERAGE = 1e-6
# The degree of quadrature in cells where the host's properties are smooth. Empirical.
_SMOOTH_DEGREE = 3


class CrossSections:
    """The cross-sections in this rank's owned cells. Only the constructor is collective.

    Attributes:
        samples: The cross-section with all patches, at the sampler's points. Each part has the
            shape (owned cells, points), or () if it is constant.
        is_cut: For each owned cell, whether the rigidity jumps inside it.
    """

    def __init__(
        self, theory: BendingTheory, problem: CheckedProblem, sampler: coefficients.FieldSampler
    ) -> None:
        assert problem.medium.structure is not None
        self._theory = theory
        self._sampler = sampler
        self._property_fields = problem.medium.structure.properties
        self._cells = Cells.from_mesh(problem.mesh)
        self._patches = [
            PlacedPatch(device.patch, device.place)
            for device in problem.devices_with_patch
            if device.patch and isinstance(device.place, Footprint)
        ]
        self._property_samples = {
            name: sampler.collapse_if_uniform(sampler.sample(pieces, _range_check(name)))
            for name, pieces in self._property_fields.items()
        }

        host = theory.host_section(self.sampled_property)
        self._host_jumps = self._find_jumps(host.rigidity)
        self.is_cut = self._host_jumps
        self.samples = host
        if self._patches or host.rigidity.ndim > 0:
            with shared_errors(problem.comm):
                coverages = [self._coverage(placed.footprint) for placed in self._patches]
                for coverage in coverages:
                    self.is_cut = self.is_cut | _is_partly_covered(coverage)
                self.samples = self._laminate(host, coverages)
            for placed, coverage in zip(self._patches, coverages, strict=True):
                self._check_thickness(problem, placed, coverage)

    def sampled_property(self, name: str) -> Array:
        """Return a property of the host at the sampler's points, or one number if constant."""
        return self._property_samples[name]

    def moment_per_volt(self, patch: CheckedPatch, rule: MeshQuadrature) -> Array:
        """Return the bending moment per volt of a patch, at the points of a rule."""
        return self._patch_effect_at(rule, patch).moment_per_volt

    def equivalent_moments(
        self, cells: Indices, footprint: Footprint, moment: PointFunction
    ) -> Array:
        """Replace a moment m on a footprint by the uniform EI* · mean(m/EI) in some cut cells.

        Both turn the one end of a beam's cell by the same angle against the other.
        """

        def curvature(rule: MeshQuadrature) -> Array:
            return moment(rule) / self._rigidity_at(rule, self._patches)

        rotations = self._integrate(curvature, cells, footprint)[cells]
        # All samples of a cut cell are its harmonic mean.
        mean_rigidities = self.samples.rigidity[cells, 0]
        return mean_rigidities * rotations / self._cells[cells].measures()

    def _find_jumps(self, rigidity: Array) -> Mask:
        """Mark the cells in which the host's rigidity, given by its samples, jumps."""
        if rigidity.ndim == 0:
            return np.zeros(len(self._cells), dtype=bool)

        # A jump may clip a cell outside its quadrature points.
        def near_vertices(name: str) -> Array:
            return self._sampler.sample_near_vertices(self._property_fields[name])

        values = np.hstack([rigidity, self._theory.host_section(near_vertices).rigidity])
        return values.max(axis=1) > JUMP_RATIO * values.min(axis=1)

    def _coverage(self, footprint: Footprint) -> Array:
        """Return the fraction of each owned cell that lies inside a footprint."""
        all_cells = np.arange(len(self._cells))
        return self._integrate(lambda rule: 1.0, all_cells, footprint) / self._cells.measures()

    def _laminate(self, host: CrossSection, coverages: list[Array]) -> CrossSection:
        """Add the patches to the host's samples, and homogenise the cells that are cut."""
        shape = (len(self._cells), len(self._sampler.points))
        mass = np.array(np.broadcast_to(host.mass, shape))
        rigidity = np.array(np.broadcast_to(host.rigidity, shape))
        poisson_rigidity = np.array(np.broadcast_to(host.poisson_rigidity, shape))
        measures = self._cells.measures()

        # Where the host jumps, its samples would give a poor integral of the mass.
        jumping = np.flatnonzero(self._host_jumps)
        cell_masses = self._integrate(lambda rule: self._host_at(rule).mass, jumping)
        mass[jumping] = (cell_masses[jumping] / measures[jumping])[:, None]

        for placed, coverage in zip(self._patches, coverages, strict=True):
            added = self._theory.patch_effect(self.sampled_property, placed.patch).added
            mass += coverage[:, None] * added.mass
            rigidity += coverage[:, None] * added.rigidity
            poisson_rigidity += coverage[:, None] * added.poisson_rigidity

        cut = np.flatnonzero(self.is_cut)
        poisson_ratios = poisson_rigidity[cut].mean(axis=1) / rigidity[cut].mean(axis=1)
        harmonic_means = measures[cut] / self._compliance_integrals(cut)
        rigidity[cut] = harmonic_means[:, None]
        poisson_rigidity[cut] = poisson_ratios[:, None] * rigidity[cut]
        return CrossSection(mass, rigidity, poisson_rigidity)

    def _compliance_integrals(self, cells: Indices) -> Array:
        """Return ∫ 1/EI over each of some cells.

        Each patch's change of 1/EI is integrated over its own footprint, so that the rule follows
        the patch's edges.
        """
        integrals = self._integrate(lambda rule: 1 / self._host_at(rule).rigidity, cells)
        for index, placed in enumerate(self._patches):
            earlier_patches = self._patches[:index]
            change = partial(self._compliance_change, earlier_patches, placed.patch)
            integrals += self._integrate(change, cells, placed.footprint)
        return integrals[cells]

    def _compliance_change(
        self, earlier_patches: list[PlacedPatch], patch: CheckedPatch, rule: MeshQuadrature
    ) -> Array:
        """Return the change of 1/EI when a patch is added to the host and the earlier patches."""
        before = self._rigidity_at(rule, earlier_patches)
        after = before + self._patch_effect_at(rule, patch).added.rigidity
        return 1 / after - 1 / before

    def _check_thickness(
        self, problem: CheckedProblem, placed: PlacedPatch, coverage: Array
    ) -> None:
        """Check a patch's thickness against that of its host in the covered cells. Collective."""
        assert problem.medium.structure is not None
        thickness = self._theory.thickness(self.sampled_property)
        if thickness.ndim > 0:
            # The host may step inside a cell of which the patch covers only the thick part.
            thickness = thickness[coverage > _NEGLIGIBLE_COVERAGE].max(axis=1)
        covers_own_cells = bool((coverage > 1 - _NEGLIGIBLE_COVERAGE).all())
        check_patch_thickness(
            placed,
            self._patches,
            problem.medium.structure,
            host_thickness=min(problem.comm.allgather(float(thickness.min(initial=np.inf)))),
            covers_host=all(problem.comm.allgather(covers_own_cells)),
        )

    def _properties_at(self, rule: MeshQuadrature) -> Properties:
        def evaluate(name: str) -> Array:
            samples = self.sampled_property(name)
            if samples.ndim == 0:
                return samples
            return self._sampler.evaluate(self._property_fields[name], rule)

        return evaluate

    def _host_at(self, rule: MeshQuadrature) -> CrossSection:
        return self._theory.host_section(self._properties_at(rule))

    def _patch_effect_at(self, rule: MeshQuadrature, patch: CheckedPatch) -> PatchEffect:
        return self._theory.patch_effect(self._properties_at(rule), patch)

    def _rigidity_at(self, rule: MeshQuadrature, patches: list[PlacedPatch]) -> Array:
        """Return the rigidity of the host with some of the patches, at the points of a rule."""
        rigidity = self._host_at(rule).rigidity
        for patch, footprint in patches:
            is_covered = (np.abs(rule.x - footprint.centre) <= footprint.size / 2).all(axis=1)
            added_rigidity = self._patch_effect_at(rule, patch).added.rigidity
            rigidity = rigidity + np.where(is_covered, added_rigidity, 0.0)
        return rigidity

    def _integrate(
        self,
        integrand: Callable[[MeshQuadrature], Array | float],
        cells: Indices,
        footprint: Footprint = UNBOUNDED_FOOTPRINT,
    ) -> Array:
        """Integrate over the part of each of some cells that lies inside a footprint.

        The result has an entry for every owned cell, which is zero for those not listed.
        """
        integrals = np.zeros(len(self._cells))
        for rule in self._quadratures(cells, footprint):
            integrals += np.bincount(rule.cells, rule.weights * integrand(rule), len(integrals))
        return integrals

    def _quadratures(self, cells: Indices, footprint: Footprint) -> Iterator[MeshQuadrature]:
        """Yield a fine rule for the cells where the host jumps, and a coarse one for the rest."""
        jumps = self._host_jumps[cells]
        if jumps.any():
            degree = coefficients.JUMP_RESOLVING_DEGREE[self._cells.dimension]
            yield self._cells.quadrature(degree, footprint, among=cells[jumps])
        if not jumps.all():
            yield self._cells.quadrature(_SMOOTH_DEGREE, footprint, among=cells[~jumps])


def _is_partly_covered(coverage: Array) -> Mask:
    return (coverage > _NEGLIGIBLE_COVERAGE) & (coverage < 1 - _NEGLIGIBLE_COVERAGE)


def _range_check(property_name: str) -> coefficients.RangeCheck:
    if property_name == "poisson":
        return _require_poisson_ratio
    if property_name == "tension":
        return coefficients.require_nonnegative
    return coefficients.require_positive


def _require_poisson_ratio(key: str, values: Array) -> None:
    out_of_range = values[(values <= -1) | (values > 0.5)]
    if len(out_of_range):
        raise InputError(f"{key}: must be above −1 and at most 0.5, not {out_of_range[0]:g}")
