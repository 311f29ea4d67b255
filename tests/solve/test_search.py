"""The search for any solution, on sets with more binaries than brute force can try."""

import numpy as np
import pytest
from oracles import plain

import symreach as sr


def scattered_boxes(random, count):
    lower = random.uniform(-5, 5, (count, 2))
    upper = lower + random.uniform(0.5, 2.5, (count, 2))
    first, *rest = map(sr.box, lower, upper)
    return lower, upper, first.union(*rest)


@pytest.mark.parametrize("solver", ["auto", "certified"])
def test_intersected_unions_are_empty_only_where_no_two_boxes_meet(solver):
    random = np.random.default_rng(0)
    (low_a, up_a, a), (low_b, up_b, b) = (scattered_boxes(random, 25) for _ in range(2))
    lower, upper = np.maximum(low_a[:, None], low_b), np.minimum(up_a[:, None], up_b)
    both, answers = plain(a & b), set()
    for corner in random.uniform(-4, 5, (25, 2)):
        meets = (np.maximum(lower, corner) <= np.minimum(upper, corner + 0.5)).all(axis=2).any()
        assert (both & sr.box(corner, corner + 0.5)).is_empty(solver=solver, time_limit=None) == (
            not meets
        )
        answers.add(bool(meets))
    assert answers == {True, False}


def signed_sums(count, total):
    """Not empty only if `count` terms of ±1 can add up to `total`."""
    return sr.HybridZonotope(
        np.ones((1, 1)), np.zeros((1, count)), [0], np.zeros((1, 1)), np.ones((1, count)), [total]
    )


@pytest.mark.parametrize("solver", ["auto", "certified"])
def test_emptiness_that_no_relaxation_shows(solver):
    assert signed_sums(9, 0).is_empty(solver=solver)
    assert not signed_sums(9, 1).is_empty(solver=solver)


def test_an_unfinished_search_proves_nothing(clock):
    clock.tick = 0.001
    with pytest.warns(sr.LooseResultWarning, match="may be empty"):
        assert not signed_sums(61, 0).is_empty(solver="certified", time_limit=0.05)
    assert signed_sums(61, 0).is_empty(time_limit=None)  # it hands over to the MILP solver
