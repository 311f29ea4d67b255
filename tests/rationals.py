"""Arrays of fractions, and random floats at any scale to try a rounding margin on."""

from fractions import Fraction

import numpy as np

exact = np.vectorize(Fraction, otypes=[object])


def scattered(random, *shape):
    """At a scale of their own, and at times far from the origin."""
    return (random.normal(size=shape) + random.choice([0, 1e6])) * 10.0 ** random.uniform(-30, 30)


def assert_just_above(found, true, spare):
    """The floats `found` are at least the fractions `true`, and pass them by at most `spare`."""
    excess = exact(found) - true
    assert np.all(excess >= 0)
    assert np.all(excess <= exact(spare))


def unit_points(random, factors, count=4):
    """Rows of fractions in [-1, 1]: every corner, and `count` points inside."""
    corners = 2.0 * np.array(list(np.ndindex((2,) * factors))) - 1
    return exact(np.vstack([corners, random.uniform(-1, 1, (count, factors))]))


def solved(matrix, vector):
    """By Gauss and Jordan, in fractions."""
    rows = np.column_stack([matrix, vector])
    for k in range(len(rows)):
        pivot = k + np.flatnonzero(rows[k:, k])[0]
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k] = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(len(rows)) != k), rows[k])
    return rows[:, -1]
