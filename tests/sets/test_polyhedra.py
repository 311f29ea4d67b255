"""The nearest point of a box that half-spaces cut, against every face's own."""

from itertools import combinations

import numpy as np
import pytest

import symreach as sr
from symreach.sets import matrices
from symreach.sets.lazy import Plain
from symreach.sets.polyhedra import ClippedBox


def by_faces(H, h, target):
    faces = (list(own) for k in range(len(target) + 1) for own in combinations(range(len(h)), k))
    points = [target + np.linalg.pinv(H[own]) @ (h[own] - H[own] @ target) for own in faces]
    inside = [point for point in points if (H @ point <= h + 1e-9).all()]
    return min(inside, key=lambda point: np.linalg.norm(point - target))


@pytest.mark.parametrize("distance", [0.1, 3, 1e4])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_point_is_that_of_the_nearest_face(seed, dim, distance):
    random, ones = np.random.default_rng(seed), np.ones(dim)
    H, h = random.normal(size=(4, dim)), random.uniform(0.1, 1, 4)
    H[0] *= seed > 0
    own = ClippedBox(Plain(matrices.box(-ones, ones)), H, h, -ones, ones)
    target = distance * random.normal(size=dim)
    true = by_faces(np.vstack([H, np.eye(dim), -np.eye(dim)]), np.r_[h, ones, ones], target)
    assert sr.HybridZonotope._of(own, None).nearest(target) == pytest.approx(true, abs=1e-7)
    assert (own.nearest(target) is None) == (distance > 100)


def test_an_empty_cut_has_no_nearest_point():
    ones = np.ones(2)
    own = ClippedBox(Plain(matrices.box(-ones, ones)), ones[None], np.array([-2.001]), -ones, ones)
    assert own.nearest(np.zeros(2)) is None
