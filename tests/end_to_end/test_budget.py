"""Calls whose loops would run for minutes stop with the clock, and what they give is sound."""

import math

import numpy as np
import pytest
import sympy as sp
from examples import x, y

import symreach as sr
from benchmarks import limits
from symreach.common import budget

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore::symreach.LooseResultWarning")
@pytest.mark.parametrize("name", limits.CALLS)
def test_a_call_ends_within_three_seconds_of_its_limit(name, clock):
    call, start, steps = limits.CALLS[name]()
    clock.tick = 0.005
    result = call()
    assert clock.now <= limits.TIME_LIMIT + 3
    if isinstance(result, sr.Tube):
        lower, upper = result.bounds()
        assert len(lower) == steps + 1 and (lower <= upper).all()
        assert (lower[0] <= start).all() and (start <= upper[0]).all()
    elif isinstance(result, sr.Verdict):
        assert result.status != "violated"
    else:
        assert result.outer.contains(start)


def test_steps_that_were_not_reached_have_infinite_bounds(clock):
    system = sr.System({x: x + sp.sin(y) / 10, y: y - x / 10})
    path = system.simulate([0.5, 0.5], 2000)
    clock.tick = 0.005
    with pytest.warns(sr.LooseResultWarning, match="time limit"):
        tube = system.reach({x: (0.4, 0.6), y: 0.5}, 2000, time_limit=1)
    lower, upper = tube.bounds()
    assert np.isfinite(upper[1]).all() and np.isinf([lower[-1], upper[-1]]).all()
    assert (lower <= path).all() and (path <= upper).all() and not tube.converged
    assert system.verify({x: 0.5, y: 0.5}, 2000, safe=x < 9, time_limit=1).status == "unknown"


def test_spending_stops_at_either_limit_and_only_where_it_is_enforced(clock):
    with budget.enforced(budget.Deadline(1), 10**9):
        budget.spend(10**8)
        with pytest.raises(budget.OutOfBudgetError, match="memory_limit"):
            budget.spend(10**9)
        with budget.enforced(budget.Deadline(None)):
            assert budget.memory_limit() == 10**9
        clock.now = 1.0
        with pytest.raises(sr.SolverError, match="time_limit"):
            budget.spend()
    budget.spend(math.inf)
    assert budget.memory_limit() == math.inf
