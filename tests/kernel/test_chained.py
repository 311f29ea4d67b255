"""A backward bound through many steps, against every corner's trajectory in fractions."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy as sp
from model_runs import on_boxes, schedule_of, x, y

from symreach.arithmetic.interval import Interval
from symreach.kernel.chained import Chain, bound_through
from symreach.kernel.taylor import Basis

STEPS = 4
MAPS = {
    "affine": lambda x, y: y / 3 - x * 7 / 10 + 1,
    "saturated": lambda x, y: x + y / 3 - sp.Max(-1, sp.Min(1, 2 * x)) / 2,
    "folded": lambda x, y: 1 - abs(x) * 3 / 2 + y / 7,
    "curved": lambda x, y: x * y / 2 - abs(x - y) + x * x / 5,
}


@pytest.mark.parametrize("slope", [np.nan, -1, -0.2, 0, 0.6, 1, 1e300])
@pytest.mark.parametrize("name", MAPS)
def test_a_bound_holds_whatever_slopes_are_proposed(name, slope):
    schedule, random = schedule_of([MAPS[name](x, y)]), np.random.default_rng(0)
    code, lower, upper = schedule.code, np.full((2, 1), -1.0), np.ones((2, 1))
    chain = Chain.of(code, 1, STEPS)
    for step in range(STEPS):
        models, recording = on_boxes(schedule, lower, upper, Basis(2, 0))
        chain.put(step, recording, Interval(lower, upper))
        lower[0], upper[0] = models.bounds.lo[0], models.bounds.hi[0]
    ends = []
    for state, *signals in product([-1, Fraction(-1, 2), 0, 1], *[[-1, 1]] * STEPS):
        for signal in signals:
            state = MAPS[name](sp.Rational(state), sp.Rational(signal))
        ends.append(state)
    near, slopes = random.normal(size=(len(code.rows), STEPS)), np.full((STEPS, 20), float(slope))
    for sign in (1, -1):
        room = np.empty((STEPS, schedule.size + len(code.rows)))
        found = bound_through(chain, STEPS - 1, code.outputs[0], sign, near, slopes, room)
        excess = sp.Rational(found) - max(sign * end for end in ends)
        assert 0 <= excess < (1e-12 if name == "affine" else 100)
