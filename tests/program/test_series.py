"""Taylor coefficients along a curve, against SymPy's derivatives."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest
import sympy as sp
from linear_flows import column
from trees import SympyParser

import symreach as sr
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.functions import named, power
from symreach.program.schedule import Schedule
from symreach.program.series import DERIVATIVES, Series

FORMULAS = {
    "xlogx": lambda x: x * sp.log(x),
    "logistic": lambda x: 1 / (1 + sp.exp(-x)),
    "softplus": lambda x: sp.log(1 + sp.exp(x)),
}


@pytest.mark.parametrize("function", [*DERIVATIVES, 2, 3, -1, Fraction(1, 2), Fraction(-5, 3)])
def test_series_are_the_taylor_coefficients_along_a_curve(function):
    order, x, is_named = 6, sp.Symbol("x"), isinstance(function, str)
    curve = [1.5 if function == "acosh" else 0.375, 0.5, -0.25, 2.0, 0.0, 1.0, -3.0]
    builder = Builder(["x"])
    operation = named(function) if is_named else power(Fraction(function))
    program = builder.finish([builder.apply(operation, Affine.variable(0))])
    series = Series(program, order, lambda _, k: Affine.variable(k))
    forms = [series.coefficient(series.outputs[0], k) for k in range(order + 1)]
    found = Schedule(series.finish(forms)).evaluate(column(*curve)).outputs[:, 0]
    f = (FORMULAS.get(function) or getattr(sp, function))(x) if is_named else x ** sp.S(function)
    true, move = np.zeros(order + 1), np.polynomial.Polynomial([0, *curve[1:]])
    for k in range(order + 1):
        powers = np.pad((move**k).coef, (0, order))[: order + 1]
        true, f = true + float(f.subs(x, curve[0])) / factorial(k) * powers, f.diff(x)
    assert not series.is_rough
    assert found == pytest.approx(true, rel=1e-9, abs=1e-12)


u, v, t = sp.symbols("u v t", real=True)
PATCH = [[1, 2, 0], [4, -3, 1]]
GUDERMANNIAN = sp.Function("gudermannian_in_a_series")
sr.register_function(GUDERMANNIAN, value=lambda x: np.arctan(np.sinh(x)), derivative=sp.sech)


@pytest.mark.parametrize(
    ("formula", "locally"),
    [
        (u**v, u**v),
        (sp.atan2(u, v), sp.atan(u / v)),
        (GUDERMANNIAN(u * v), sp.atan(sp.sinh(u * v))),
        (sr.interp(u * v, [0, 1, 2], [0, 3, 1]), 3 * u * v),
        (sr.interp((u, v), ([0, 1], [0, 1, 2]), PATCH), 1 + v + 3 * u - 8 * u * v),
    ],
    ids=["power", "angle", "registered", "table", "table of two"],
)
def test_other_operations_have_series_of_any_order(formula, locally):
    order, parser = 4, SympyParser([u, v])
    curves = np.array([[0.375, 0.5, -0.25, 2.0, 1.0], [0.75, -1.0, 0.5, 0.0, 3.0]])
    program = parser.builder.finish([parser.read(formula, "the test")])
    series = Series(program, 2 * order, lambda i, k: Affine.variable(2 * k + i))
    forms = [series.coefficient(series.outputs[0], k) for k in range(order + 1)]
    found = Schedule(series.finish(forms)).evaluate(column(*curves.T.ravel())).outputs[:, 0]
    along = locally.subs({s: np.polyval(c[::-1], t) for s, c in zip((u, v), curves, strict=True)})
    true = [float(along.diff(t, k).subs(t, 0)) / factorial(k) for k in range(order + 1)]
    assert not series.is_rough
    assert found == pytest.approx(true, rel=1e-9, abs=1e-12)
