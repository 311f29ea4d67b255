"""Each temporal operator against its definition."""

import itertools

import numpy as np
import pytest

from symreach.kernel.temporal import evaluate
from symreach.program.temporal import Temporal

P, Q = Temporal("atom", atom=0), Temporal("atom", atom=1)
WINDOWS = list(itertools.combinations_with_replacement((0, 1, 2, 3, 5, 8, 9), 2))


def by_definition(operator, p, q, window, now, stride):
    samples = [i for i in window if not i % stride]
    if operator == "always":
        return min(p[i] for i in window)
    if operator == "eventually":
        return max((p[i] for i in samples), default=-np.inf)
    if operator == "until":
        return max((min([q[i], *p[now:i]]) for i in samples), default=-np.inf)
    return min(max([q[i], *(p[j] for j in range(now, i) if not j % stride)]) for i in window)


@pytest.mark.parametrize("stride", [1, 2, 3])
@pytest.mark.parametrize("operator", ["always", "eventually", "until", "release"])
def test_slacks_and_truths_are_those_of_the_definition(operator, stride):
    random, rows = np.random.default_rng(stride), 14
    for first, last in WINDOWS:
        p, q = random.normal(size=(2, rows, 6)) + random.normal(size=(2, 1, 6))
        node = Temporal(operator, (P, Q) if operator in ("until", "release") else (P,), first, last)
        wanted = np.array(
            [
                [
                    by_definition(operator, a, b, range(now + first, now + last + 1), now, stride)
                    for a, b in zip(p.T, q.T, strict=True)
                ]
                for now in range(rows - last)
            ]
        )
        assert np.array_equal(evaluate(node, [p, q], stride)[node], wanted)
        assert np.array_equal(evaluate(node, [p > 0, q > 0], stride)[node], wanted > 0)


def test_a_junction_ends_where_its_longest_window_does():
    p, q = np.array([3.0, 1, 4, 1, 5]), np.array([2.0, 7, 1, 8, 2])
    later = Temporal("eventually", (P,), 1, 2)
    both, either = (Temporal(operator, (later, Q)) for operator in ("and", "or"))
    assert evaluate(both, [p, q], 1)[both].tolist() == [2, 4, 1]
    assert evaluate(either, [p, q], 1)[either].tolist() == [4, 7, 5]
