"""Taylor coefficients along a curve, against SymPy's derivatives."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest
import sympy as sp
from linear_flows import column

from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.functions import named, power
from symreach.program.schedule import Schedule
from symreach.program.series import DERIVATIVES, Series

FORMULAS = {"logistic": lambda x: 1 / (1 + sp.exp(-x)), "softplus": lambda x: sp.log(1 + sp.exp(x))}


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
