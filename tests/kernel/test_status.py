"""Nothing is called empty, or dropped, once it may have been undefined."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import sympy as sp
from examples import x
from posing import posed

import symreach as sr
from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.arithmetic.interval import Interval
from symreach.kernel.status import Status

FINDINGS = {
    "suspect": lambda status: status.suspect(np.array([3, -1])),
    "lose": lambda status: status.lose(np.array([True, False])),
    "exclude": lambda status: status.exclude(np.array([True, False])),
}


def after(findings):
    status = Status(2)
    for name in findings:
        FINDINGS[name](status)
    return status


@pytest.mark.parametrize("findings", [*product(FINDINGS, repeat=3)], ids="-".join)
def test_a_piece_is_empty_only_if_that_was_found_first(findings):
    for cut in range(4):  # however the findings are shared between two stages
        status = after(findings[:cut])
        status.follow(after(findings[cut:]))
        is_empty = findings[0] == "exclude"
        assert status.empty.tolist() == [is_empty, False]
        assert status.unbounded.tolist() == [not is_empty and set(findings) != {"suspect"}, False]
        assert status.is_defined.tolist() == [False, True]
        assert status.domain_violation.tolist() == [3 if findings[0] == "suspect" else -1, -1]


def test_crossed_bounds_become_infinite_where_the_piece_may_be_undefined():
    status = after(["suspect"])
    bounds = status.settled(Interval(np.ones((1, 2)), np.zeros((1, 2))))
    assert status.empty.tolist() == [False, True]
    assert (bounds.lo[0, 0], bounds.hi[0, 0]) == (-np.inf, np.inf)


@pytest.mark.parametrize(("domain_violation", "crossed"), [*product(range(-1, 3), range(1, 4))])
def test_a_region_is_dropped_only_if_its_bounds_cross_before_it_may_be_undefined(
    domain_violation, crossed
):
    system = sr.System({x: sp.sqrt(x)})
    roots = Regions.roots_of(posed(system, {x: (1, 2)}, 3))
    assert roots.domain_violation[0, 0] == 0  # nothing is proven defined before a sweep
    lower, upper = roots.lower.copy(), roots.upper.copy()
    lower[crossed], upper[crossed] = 1.0, 0.0
    regions = replace(
        roots, lower=lower, upper=upper, domain_violation=np.array([[domain_violation], [0]])
    )
    kept = regions.without_empty(roots.bounds)
    assert len(kept) == (0 <= domain_violation < crossed)
    assert (kept.lower <= kept.upper).all()
