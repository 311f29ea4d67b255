"""Random convex pieces at any scale, and their supports in fractions."""

import numpy as np
import pytest
from rationals import exact

from symreach.kernel.polytopes import Polytopes
from symreach.kernel.vertices import ConvexPiece

seeds = pytest.mark.parametrize("seed", range(16))


def piece(seed, count=9):
    """One piece of 1 to 4 dimensions, with axes of any scale, and directions to look along."""
    random, dim = np.random.default_rng(seed), 1 + seed % 4
    scale = 10.0 ** random.integers(-20, 20, dim)
    points = (random.normal(size=(count, dim)) + random.choice([0, 1e6])) * scale
    shapes = Polytopes(points, np.array([count]), 1e-3 * scale[None] * (seed % 3 == 0))
    directions = np.vstack([np.eye(dim), random.normal(size=(12, dim))]) / scale
    return random, shapes.merged(np.zeros(1, dtype=int)), scale, exact(directions)


def loaded(shapes):
    """The one piece with room to work in, and the number of its points."""
    own, count = ConvexPiece.of(shapes.dim, 500), len(shapes.points)
    own.points[:count], own.margins[:] = shapes.points, shapes.margins[0]
    return own, count


def unloaded(own, count):
    return Polytopes(own.points[:count], np.array([count]), own.margins[None])


def support(shapes, directions):
    tops = (directions @ exact(shapes.points).T).max(axis=1)
    return tops + np.abs(directions) @ exact(shapes.margins[0])


def support_below(points, normal, offset, directions):
    """Of the part of their hull where normal · x <= offset."""
    points = exact(points)
    heights = points @ exact(normal) - exact(offset)
    inside, outside = (
        [(p, h) for p, h in zip(points, heights, strict=True) if (h > 0) == o] for o in (0, 1)
    )
    crossings = [p + (q - p) * a / (a - b) for p, a in inside for q, b in outside]
    return (directions @ np.array([p for p, _ in inside] + crossings).T).max(axis=1)


def assert_just_holds(found, true, spare=1e-6):
    assert (found >= true).all() and (found - true < spare).all()
