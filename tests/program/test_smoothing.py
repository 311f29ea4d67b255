"""Polynomials in place of kinks and tables."""

import numpy as np
import pytest
import sympy as sp
from posing import step_schedule

import symreach as sr
from symreach.program.schedule import Schedule
from symreach.program.smoothing import smoothable, smoothed

x, y, p = sp.symbols("x y p")


def program_of(formula):
    return step_schedule(sr.System({x: formula, y: y, p: p})).program


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        (sp.Abs(x) + sp.Max(x * y, 0) + sr.interp(y, [0, 1, 3], [1, 0, 1]), 3),
        (sp.sqrt(sp.Abs(x)), 1),
        (x * sp.Abs(p), 0),
        (sp.Abs(x + p) + sr.interp(x + p, [0, 1, 3], [1, 0, 1]), 1),
        (sp.Piecewise((1 / x, sp.Abs(x) > 0), (0, True)), 0),
    ],
)
def test_a_kink_is_left_if_it_is_still_or_disturbed_or_a_branch_relies_on_it(formula, count):
    assert len(smoothable(program_of(formula), 2, 1)) == count


def test_the_new_inputs_are_a_centre_and_the_coefficients_of_a_cubic():
    program = program_of(sp.sin(sr.interp((x, y), ([0, 1], [0, 1]), [[0, 1], [2, 5]])))
    inputs = np.random.default_rng(0).normal(size=(15, 4))
    found = (
        Schedule(smoothed(program, smoothable(program, 2, 1)).program).evaluate(inputs).outputs[0]
    )
    a, b = inputs[:2] - inputs[3:5]
    terms = [a**0, a, a**2, a**3, b, a * b, a**2 * b, b**2, a * b**2, b**3]
    assert found == pytest.approx(np.sin((inputs[5:] * terms).sum(axis=0)))
