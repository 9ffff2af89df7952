"""Interval arithmetic on formulas, and the translation of UFL into them."""

import numpy as np
import pytest
import ufl
from dolfinx import fem

from slq_fenicsx.fem.quadrature.panels import Panels
from slq_fenicsx.model.expressions.enclosure import Enclosure, enclose
from slq_fenicsx.model.expressions.parse import parse
from slq_fenicsx.model.expressions.tree import FUNCTIONS, evaluate
from slq_fenicsx.model.fields.base import EvaluationPoints
from slq_fenicsx.model.fields.wrapping import as_field
from support import assert_close, unit_mesh

ARGUMENTS = {1: "2*x-y", 2: "x, y", 3: "x > y, x, 2", None: "x, y, 0.3"}
FORMULAS = [
    *(f"{name}({ARGUMENTS[function.arity]})" for name, function in FUNCTIONS.items()),
    *(f"floor(x) {operator} floor(y)" for operator in ("<", "<=", ">", ">=", "==", "!=")),
    *(f"x^({exponent})" for exponent in (0, 2, 3, 8, -1, -2, 0.5, -1.5)),
    "x > 0 and y < 1 or not floor(x)",
    "-x*x*y/(x-y)",
    "(-1)^floor(x)",
    "x*x - 3*x + y - y^2/2",
    "(x-y)^2 + 2*x*(1-y) - x",
    "mod(x, -0.7)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_an_enclosure_holds_all_values_and_is_rough_where_a_cubic_fails(formula):
    random = np.random.default_rng(0)
    low = random.uniform(-3, 3, (2, 1000))
    high = low + 10 ** random.uniform(-3, 0.5, 1000)
    tree = parse("key", formula, "xy")
    boxes = {"x": Enclosure(low[0], high[0]), "y": Enclosure(low[1], high[1])}
    enclosure = enclose(tree, boxes, max_phase=2.0)

    # The values are taken along the diagonal of each box.
    fractions = np.linspace(0, 1, 40)
    x, y = low[:, None] + fractions[:, None] * (high - low)[:, None]
    values = evaluate(tree, {"x": x, "y": y})
    slack = 1e-12 * (1 + np.abs(values))
    assert not ((values < enclosure.low - slack) | (values > enclosure.high + slack)).any()

    is_smooth = (enclosure.roughness == 0) & np.isfinite(values).all(axis=0)
    assert is_smooth.any()
    smooth = values[:, is_smooth]
    cubics = np.vander(fractions, 4)
    residuals = np.abs(smooth - cubics @ np.linalg.pinv(cubics) @ smooth).max(axis=0)
    assert (residuals <= 0.02 * np.abs(smooth).max(axis=0)).all()


@pytest.mark.slow
def test_translated_ufl_has_the_values_of_compiled_ufl():
    mesh = unit_mesh(2, 3)
    position = ufl.SpatialCoordinate(mesh)
    x, y = position
    f = fem.Function(fem.functionspace(mesh, ("P", 4, (2,))))
    f.interpolate(lambda x: np.sin(5 * x[:2]))
    direction = fem.Constant(mesh, (0.3, -2.0))
    condition = ufl.Or(ufl.And(x < 0.6, y >= 0.2), ufl.Not(x + y > 0.3))
    expression = (
        ufl.conditional(condition, ufl.erf(x), ufl.atan2(y, 1 + x))
        + ufl.div(f) * ufl.dot(direction, position) / ufl.CellDiameter(mesh)
        + ufl.max_value(abs(f[1]), y**1.5)
        + ufl.ln(1 + ufl.variable(x * y)).dx(0)
        + ufl.bessel_J(1, 3 * x)
    )
    field = as_field("key", expression, mesh)
    cells = np.arange(mesh.topology.index_map(2).size_local)
    points = np.array([[0.1, 0.2], [0.55, 0.3]])
    translated = field.values(Panels.from_cells(mesh, cells).scattered_points(points))
    assert_close(translated, field.values(EvaluationPoints.in_cells(mesh, cells, points)), 1e-12)
