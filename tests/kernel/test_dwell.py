"""How long one side of a jump can last, against trajectories in fractions."""

from fractions import Fraction
from itertools import groupby

import numpy as np
import pytest
import sympy as sp
from model_runs import x, y
from trees import SympyParser

from symreach.kernel.dwell import dwells

R = sp.Rational


def found_for(*formulas):
    parser = SympyParser([x, y])
    program = parser.builder.finish([parser.read(f, "the test") for f in formulas])
    return {dwell.value: dwell.steps for dwell in dwells(program, 2)}


def swing(h, damping, x, y, side):
    speed = y + h * (-x - damping * y - side * Fraction(1, 5))
    return x + h * speed, speed


@pytest.mark.parametrize(
    ("h", "damping"), [("1/2", "0"), ("1/4", "1/3"), ("1", "0"), ("1/3", "-1/9")]
)
def test_the_longest_dwell_is_attained_and_never_passed(h, damping):
    found = found_for(*swing(R(h), R(damping), x, y, sp.sign(y)))
    longest = {1: 0, -1: 0}
    for start in np.random.default_rng(0).normal(size=(200, 2)) * [9, 0.3]:
        state, sides = tuple(map(Fraction, start)), []
        for _ in range(40):
            sides.append((state[1] > 0) - (state[1] < 0))
            state = swing(Fraction(h), Fraction(damping), *state, sides[-1])
        for side, run in groupby(sides):
            longest[side] = max(longest.get(side, 0), len(list(run)))
    assert {side: longest[side] for side in (1, -1)} == found


@pytest.mark.parametrize(
    "formulas",
    [
        swing(R(1, 4), R(3), x, y, sp.sign(y)),
        (x + y / 4, y - x / 4 + sp.sign(x) / 9),
        (x + y / 4, y - sp.sin(x) / 4 - sp.sign(y) / 9),
        (x + y / 4, y - sp.pi * x / 4 - sp.sign(y) / 9),
        (x + y / 4, y - x / 4 - sp.sign(y) / 9 + sp.sign(x) / 9 * sp.sign(y)),
    ],
    ids=["overdamped", "swings about another point", "curved", "irrational", "another jump"],
)
def test_nothing_is_claimed_of_a_side_that_is_not_proven_to_end(formulas):
    assert not found_for(*formulas)
