"""The blame for a bound's error, against cases worked out by hand."""

import numpy as np
import pytest
import sympy as sp
from model_runs import on_boxes, schedule_of, x, y

from symreach.kernel.attribution import losses
from symreach.kernel.taylor import Basis

FIRST, NOBODY = np.zeros(1, dtype=int), np.full(1, -1)


def recorded(formulas):
    box = np.array([[-1.0], [-3.0]]), np.array([[1.0], [3.0]])
    return on_boxes(schedule := schedule_of(formulas), *box, Basis(2, 0))[1], schedule


def test_an_error_is_shared_by_the_factors_that_spread_its_argument():
    """The chord of |t| over [-4, 4] is level, and errs by 2."""
    found = losses(recorded([5 * sp.Abs(x + y) + 7 * y])[0], np.ones((1, 1)), FIRST, NOBODY)
    assert found.by_factor[:, 0] == pytest.approx([2.5, 7.5])
    assert found.weights[:, 0] == pytest.approx([0, 7])
    assert found.jumps[0, 0] == -1


def test_the_earliest_jump_that_matters_is_named():
    tape, schedule = recorded([sp.sign(sp.floor(y) + x) + sp.floor(y)])
    node, below, loss = losses(tape, np.ones((1, 1)), FIRST, NOBODY).jumps[:, 0]
    assert schedule.program.node(int(node)).operation.name == "floor"
    assert below == -1 and loss > 0.5


def test_a_suspect_is_blamed_though_no_weight_reaches_it():
    tape, schedule = recorded([sp.sin(x), sp.exp(y)])
    (suspect,) = (g.variables for g in schedule.groups if g.operation.name == "exp")
    assert losses(tape, np.zeros((2, 1)), FIRST, suspect).by_factor[:, 0] == pytest.approx([0, 1])
