"""A condition that is decided from monitored values."""

from itertools import product

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.model.monitors import MonitoredCondition
from symreach.program.affine import Affine
from symreach.program.conditions import Comparison, Junction

STRICT, WEAK = (Comparison(Affine.variable(9), strict) for strict in (True, False))
# Output 1 > 0, and output 2 >= 0 or output 3 > 0.
CONDITION = MonitoredCondition.of(Junction(True, (STRICT, Junction(False, (WEAK, STRICT)))), 1)
POINTS = np.array(list(product([-2.0, 0.0, 1.0, 3.0], repeat=4))).T


def plainly(values):
    return (values[1] > 0) & ((values[2] >= 0) | (values[3] > 0))


def test_it_holds_where_its_comparisons_say():
    assert CONDITION.outputs == [1, 2, 3]
    assert (CONDITION.holds(POINTS) == plainly(POINTS)).all()
    assert (CONDITION.shifted(2).holds(np.vstack([POINTS[:2], POINTS])) == plainly(POINTS)).all()


def test_a_box_is_sure_only_if_all_its_corners_are_and_possible_if_one_is():
    corners = np.array([plainly(POINTS + np.c_[[*up]]) for up in product([0, 2], repeat=4)])
    surely, possibly = CONDITION.truth(Interval(POINTS, POINTS + 2))
    assert (surely == corners.all(axis=0)).all() and (possibly == corners.any(axis=0)).all()


def test_the_margin_is_the_value_of_the_output_that_decides():
    margins, outputs = CONDITION.margin(POINTS)
    assert (margins == np.minimum(POINTS[1], np.maximum(POINTS[2], POINTS[3]))).all()
    assert (POINTS[outputs, np.arange(len(outputs))] == margins).all()
