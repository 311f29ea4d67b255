"""An entry in the table of functions is all that a new function needs."""

from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from flint import arb
from scipy.special import erfi
from trees import precise_value

import symreach as sr
from symreach.algorithms.falsification.replay.precise import to_float
from symreach.program import functions

x = sp.Symbol("x")


@pytest.fixture
def with_erfi(monkeypatch):
    """As if the table had defined it before the parser was imported."""
    monkeypatch.setitem(functions.FUNCTIONS, "erfi", None)
    entry = functions.define(
        "erfi",
        erfi,
        first=lambda t: functions.ERF_SLOPE * functions.exp.image(t**2),
        second=lambda t: 2 * t * entry.first(t),
        third=lambda t: 2.26 * (2 * t.magnitude**2 + 1) * np.exp(t.magnitude**2),
    )


def test_a_refusal_lists_the_new_function(with_erfi):
    with pytest.raises(sr.ModelError, match=r"Supported are .*Abs, .*erfc, erfi, .*Piecewise"):
        sr.graph(sp.gamma(x), {x: (1, 2)})


def test_the_replay_encloses_the_new_function(with_erfi):
    value = precise_value(sp.erfi(x), {x: Fraction(3, 8)}, 100)
    low, high = (to_float(type(value)(end, end)) for end in value)
    assert low < arb(0.375).erfi() < high < low + 1e-13


def test_the_new_function_gives_a_counterexample(with_erfi):
    verdict = sr.System({x: sp.erfi(x)}).verify({x: (0.1, 0.5)}, 2, safe=x < 0.7)
    assert verdict.counterexample is not None
