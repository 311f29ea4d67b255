"""Parts of a step: the rates over them, and where they may lie."""

import numpy as np
import pytest
import sympy as sp
from posing import posed

import symreach as sr
from symreach.arithmetic.interval import Interval
from symreach.dynamics.flow.instant import rates_within
from symreach.dynamics.flow.integrator import check_aligned
from symreach.errors import ContradictionError

x, y = sp.symbols("x y")
DT = 0.5
NONE = Interval.of(np.zeros((0, 2)))
KNOWN = Interval(np.full((2, 2), -9.0), np.full((2, 2), 9.0))


def field():
    system = sr.System.discretize({x: y - x, y: -sp.sqrt(x)}, DT, method="exact")
    return posed(system, {x: (1, 2), y: (0, 1)}, 1).transition.field


def test_the_rates_over_a_box_hold_those_of_its_points_and_little_more():
    low = np.array([[1.0, 1.5], [0.0, -1.0]])
    with np.errstate(all="ignore"):
        found = rates_within(field(), Interval(low, low + 0.1), NONE, KNOWN)
    a, b = low[:, None] + np.random.default_rng(0).uniform(0, 0.1, (2, 500, 2))
    rates = DT * np.array([b - a, -np.sqrt(a)])
    assert (found.lo <= rates.min(axis=1)).all() and (rates.max(axis=1) <= found.hi).all()
    assert (found.hi - found.lo < 0.11).all()


def test_a_box_that_is_empty_or_may_be_undefined_keeps_what_was_known():
    boxes = Interval(np.array([[-0.1, 2.0], [0.0, 0.0]]), np.array([[0.1, 1.0], [0.1, 0.1]]))
    with np.errstate(all="ignore"):
        found = rates_within(field(), boxes, NONE, KNOWN)
    assert (found.lo == KNOWN.lo).all() and (found.hi == KNOWN.hi).all()


@pytest.mark.parametrize(
    ("done", "length"), [(0.25, 0.5), (0.0, 0.3), (0.0, 1.0), (0.5, 2.0**-60), (0.375, 0.25)]
)
def test_a_sub_step_that_is_off_the_grid_is_refused(done, length):
    check_aligned(0.75, 0.125, 0.5)
    with pytest.raises(ContradictionError):
        check_aligned(done, length, 0.5)
