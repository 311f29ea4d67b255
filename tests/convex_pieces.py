"""Random convex pieces at any scale, and their supports in fractions."""

import numpy as np
import pytest
from rationals import exact

from symreach.kernel.polytopes import Polytopes

seeds = pytest.mark.parametrize("seed", range(16))


def piece(seed, count=9):
    """One piece of 1 to 4 dimensions, with axes of any scale, and directions to look along."""
    random, dim = np.random.default_rng(seed), 1 + seed % 4
    scale = 10.0 ** random.integers(-20, 20, dim)
    points = (random.normal(size=(count, dim)) + random.choice([0, 1e6])) * scale
    shapes = Polytopes(points, np.array([count]), 1e-3 * scale[None] * (seed % 3 == 0))
    directions = np.vstack([np.eye(dim), random.normal(size=(12, dim))]) / scale
    return random, shapes.merged(np.zeros(1, dtype=int)), scale, exact(directions)


def support(shapes, directions):
    tops = (directions @ exact(shapes.points).T).max(axis=1)
    return tops + np.abs(directions) @ exact(shapes.margins[0])


def assert_just_holds(found, true, spare=1e-6):
    assert (found >= true).all() and (found - true < spare).all()
