"""When crossed bounds prove a region empty."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from posing import posed

import symreach as sr
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.model.monitors import monitors_of

x, h = sp.symbols("x h")
STATE, MONITOR = 0, 1


@pytest.mark.parametrize(
    ("row", "column", "undefined_stage", "is_empty"),
    [
        (3, MONITOR, -1, True),
        (1, STATE, 1, True),  # it is an input of that stage
        (2, STATE, 1, False),
        (0, MONITOR, 1, True),
        (1, MONITOR, 1, False),  # it is an output of that stage
        (3, STATE, 3, True),
        (3, MONITOR, 3, False),
    ],
)
def test_bounds_that_cross_count_only_before_a_stage_that_may_be_undefined(
    row, column, undefined_stage, is_empty
):
    system = sr.System({x: x / 2}, outputs={h: x + 1})
    problem = posed(system, {x: (0, 1)}, 3, at_samples=monitors_of(system._problem.outputs))
    roots = Regions.roots_of(problem)
    lower, upper = roots.lower.copy(), roots.upper.copy()
    lower[row, column], upper[row, column] = 1.0, 0.0
    violation = np.array([[undefined_stage], [0]])
    crossed = replace(roots, lower=lower, upper=upper, domain_violation=violation)
    left = crossed.without_empty(roots.bounds)
    assert len(left) == (not is_empty)
    assert (left.lower <= left.upper).all()
