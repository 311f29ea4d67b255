"""Parts of a step: the rates over them, and where they may lie."""

import numpy as np
import pytest
import sympy as sp
from posing import posed

import symreach as sr
from symreach.dynamics.flow.field import is_aligned
from symreach.dynamics.flow.instant import _narrow_rates
from symreach.dynamics.flow.scratch import Part, Scratch
from symreach.kernel.taylor import Basis

x, y = sp.symbols("x y")
DT = 0.5
KNOWN = [[-9.0, -9.0], [9.0, 9.0]]


def rates_within(box):
    system = sr.System.discretize({x: y - x, y: -sp.sqrt(x)}, DT, method="exact")
    field = posed(system, {x: (1, 2), y: (0, 1)}, 1).transition.field
    scratch = Scratch.of(field, 8, Basis(0, 0))
    scratch.boxes[[Part.RATES, Part.PASSED], :2, :2] = KNOWN
    with np.errstate(all="ignore"):
        _narrow_rates(field.code, (0.5, 0.5), np.array(box), scratch)
    return scratch.boxes[Part.RATES, :2, :2]


@pytest.mark.parametrize("low", [[1.0, 0.0], [1.5, -1.0]])
def test_the_rates_over_a_box_hold_those_of_its_points_and_little_more(low):
    lo, hi = rates_within([low, np.add(low, 0.1)])
    a, b = (low + np.random.default_rng(0).uniform(0, 0.1, (500, 2))).T
    rates = DT * np.array([b - a, -np.sqrt(a)])
    assert (lo <= rates.min(axis=1)).all() and (rates.max(axis=1) <= hi).all()
    assert (hi - lo < 0.11).all()


@pytest.mark.parametrize("box", [[[-0.1, 0], [0.1, 0.1]], [[2, 0], [1, 0.1]]])
def test_a_box_that_is_empty_or_may_be_undefined_keeps_what_was_known(box):
    assert rates_within(box).tolist() == KNOWN


@pytest.mark.parametrize(("done", "level"), [(0.25, 1), (0.0, -1), (0.0, 0), (0.5, 60), (0.375, 2)])
def test_a_sub_step_that_is_off_the_grid_is_refused(done, level):
    assert is_aligned(0.75, 3, 2)
    assert not is_aligned(done, level, 2)
