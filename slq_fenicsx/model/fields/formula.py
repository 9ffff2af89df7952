"""Numbers and formulas as fields."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from slq_fenicsx.model.expressions.enclosure import Enclosure, enclose
from slq_fenicsx.model.expressions.jump_planes import AxisPlane, jump_planes
from slq_fenicsx.model.expressions.separate import separate
from slq_fenicsx.model.expressions.tree import (
    SPATIAL_VARIABLES,
    Node,
    evaluate,
    may_be_discontinuous,
    variables,
)
from slq_fenicsx.model.fields.base import Coordinates, EvaluationPoints, Field, TimeFactor
from slq_fenicsx.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Formula(Field):
    """A field given by a number or a parsed formula.

    Attributes:
        tree: The expression tree.
        component: The value of the variable i, which counts the components of σ from 1.
    """

    tree: Node
    component: int = 0

    @cached_property
    def variables(self) -> frozenset[str]:
        """The names of the variables that the formula uses."""
        return variables(self.tree)

    @property
    def is_random(self) -> bool:
        return any(name.startswith("W") for name in self.variables)

    @property
    def is_time_independent(self) -> bool:
        return not self.is_random and "t" not in self.variables

    @property
    def is_known_continuous(self) -> bool:
        return not may_be_discontinuous(self.tree)

    @property
    def may_be_finer_than_mesh(self) -> bool:
        return bool(self.variables & SPATIAL_VARIABLES)

    @property
    def has_enclosure(self) -> bool:
        return True

    def enclosure(
        self, coordinates: Coordinates, time: float, wiener: Array, max_phase: float
    ) -> Enclosure:
        return enclose(self.tree, {**coordinates, **self._parameters(time, wiener)}, max_phase)

    def jump_planes(self, coordinates: Coordinates, time: float, wiener: Array) -> list[AxisPlane]:
        return jump_planes(self.tree, {**coordinates, **self._parameters(time, wiener)})

    def separated_terms(self) -> list[tuple[TimeFactor, Field]] | None:
        separated = separate(self.tree)
        if separated is None:
            return None
        terms: list[tuple[TimeFactor, Field]] = []
        for term in separated:
            time_factor = replace(self, tree=term.time_factor)
            space_factor = replace(self, tree=term.space_factor)
            terms.append((time_factor._evaluate_at_times, space_factor))
        return terms

    def unchecked_values(self, points: EvaluationPoints, time: float, wiener: Array) -> Array:
        x, y, z = points.x
        return evaluate(self.tree, {"x": x, "y": y, "z": z, **self._parameters(time, wiener)})

    def _evaluate_at_times(self, times: Array, wiener: Array) -> Array:
        """Evaluate a formula without x, y and z as a `TimeFactor`."""
        return evaluate(self.tree, self._parameters(times, wiener))

    def _parameters(self, time: Array | float, wiener: Array) -> dict[str, Any]:
        """Return the values of all variables but x, y and z."""
        values = {"t": time, "i": float(self.component)}
        for name in self.variables:
            if name.startswith("W"):
                column = int(name.removeprefix("W")) - 1
                values[name] = wiener[..., column]
        return values


def is_constant(field: Field) -> bool:
    """Tell whether a field is a number, or a formula without variables."""
    return isinstance(field, Formula) and not field.variables


def is_zero(field: Field) -> bool:
    """Tell whether a field is the constant 0. A callable or a UFL expression never counts."""
    return isinstance(field, Formula) and not field.variables and not evaluate(field.tree, {})


def formula_variables(*, timed: bool = False, components: int = 0) -> list[str]:
    """List the variables that a formula may use.

    Args:
        timed: Whether it may depend on the time t.
        components: The number m of noise components, if it is a σ and may use i and W1 … Wm.
    """
    names = ["x", "y", "z"]
    if timed:
        names.append("t")
    if components:
        names.append("i")
        names.extend(f"W{number}" for number in range(1, components + 1))
    return names
