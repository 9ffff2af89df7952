"""Numbers and formulas as fields."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from slq_fenicsx.model.expressions.separate import separate
from slq_fenicsx.model.expressions.tree import Node, evaluate, may_jump, variables
from slq_fenicsx.model.fields.base import Field, Nodes, TimeFactor
from slq_fenicsx.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Formula(Field):
    tree: Node
    component: int = 0

    @cached_property
    def variables(self) -> frozenset[str]:
        return variables(self.tree)

    @property
    def random(self) -> bool:
        return any(name.startswith("W") for name in self.variables)

    @property
    def steady(self) -> bool:
        return not self.random and "t" not in self.variables

    @property
    def surely_continuous(self) -> bool:
        return not may_jump(self.tree)

    def terms(self) -> list[tuple[TimeFactor, Field]] | None:
        pairs = separate(self.tree)
        if pairs is None:
            return None
        return [(replace(self, tree=a)._in_time, replace(self, tree=f)) for a, f in pairs]

    def unchecked(self, nodes: Nodes, time: float, wiener: Array) -> Array:
        x, y, z = nodes.x
        return self._evaluate({"x": x, "y": y, "z": z, "t": time}, wiener)

    def _in_time(self, times: Array, wiener: Array) -> Array:
        return self._evaluate({"t": times}, wiener)

    def _evaluate(self, values: Mapping[str, Array | float], wiener: Array) -> Array:
        noise = {name: wiener[..., int(name[1:]) - 1] for name in self.variables if name[0] == "W"}
        return evaluate(self.tree, {**values, **noise, "i": float(self.component)})


def is_zero(field: Field) -> bool:
    return isinstance(field, Formula) and not field.variables and not evaluate(field.tree, {})


def formula_variables(*, timed: bool = False, components: int = 0) -> list[str]:
    noise = ["i", *(f"W{i + 1}" for i in range(components))] if components else []
    return ["x", "y", "z", *(["t"] if timed else []), *noise]
