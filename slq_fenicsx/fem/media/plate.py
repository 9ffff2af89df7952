"""The Kirchhoff plate: ρt Ẍ = −∇·∇·m + ∇·(tension ∇X), m = D ((1 − ν)∇²X + ν ΔX I)."""

from slq_fenicsx.fem.media.bending import Bending
from slq_fenicsx.runtime.arrays import Array
from slq_fenicsx.runtime.errors import InputError


class KirchhoffPlate(Bending):
    def _section(self) -> tuple[Array, Array, Array, Array]:
        thickness, poisson = self._property("thickness"), self._property("poisson", _is_poisson)
        rigidity = self._property("young") * thickness**3 / (12 * (1 - poisson**2))
        return self._property("density") * thickness, rigidity, poisson, thickness

    def _penalty_factor(self) -> float:
        p, is_triangle = self._degree, self._problem.mesh.topology.cell_name() == "triangle"
        return p * (p - 1) / 2 if is_triangle else (p + 1) ** 2 / 2


def _is_poisson(key: str, values: Array) -> None:
    if len(wrong := values[(values <= -1) | (values > 0.5)]):
        raise InputError(f"{key}: must be above −1 and at most 0.5, not {wrong[0]:g}")
