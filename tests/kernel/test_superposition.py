"""What a few trajectories prove that an affine map attains, against every sum of them."""

from itertools import product

import numpy as np
import pytest
from rationals import assert_just_above, exact

from symreach.arithmetic.interval import Interval
from symreach.kernel.superposition import greatest


def best_sum(paths, step, factors):
    """In fractions, for one output."""
    moves = paths[:, 1:] - paths[:, :1]
    moves = np.r_[moves[step, :factors], moves[: step + 1, factors:].ravel()]
    subsets = product([0, 1], repeat=len(moves))
    return paths[step, 0] + max(sum(moves * np.array(chosen, dtype=int)) for chosen in subsets)


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
@pytest.mark.parametrize(("factors", "signals"), [(0, 0), (3, 0), (0, 2), (2, 1)])
def test_exact_paths_give_the_best_sum_or_a_rounding_less(factors, signals, scale):
    paths = np.random.default_rng(factors).normal(size=(4, 3, 1 + factors + signals)) * scale
    true = [[best_sum(exact(paths[:, i]), step, factors) for i in range(3)] for step in range(4)]
    assert_just_above(-greatest(Interval.of(paths), factors), -np.array(true), 1e-13 * scale)


def test_enclosures_promise_no_more_than_any_paths_in_them_attain():
    random = np.random.default_rng(0)
    lower = random.normal(size=(4, 1, 3))
    found = greatest(Interval(lower, lower + 0.1), 1)[:, 0]
    for paths in exact(lower[:, 0] + random.choice([0, 0.1], (20, 4, 3))):
        true = np.array([best_sum(paths, step, 1) for step in range(4)])
        assert_just_above(-found, -true, 1.0)


def test_a_path_that_is_unbounded_adds_nothing():
    lower, upper = np.array([[[1.0, 3.0, -np.inf]]]), np.array([[[1.0, 3.0, np.inf]]])
    assert greatest(Interval(lower, upper), 2)[0, 0] == pytest.approx(3)
