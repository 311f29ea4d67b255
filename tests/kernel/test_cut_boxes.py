"""Linear functions over cut boxes, against their vertices in fractions and SciPy's LP solver."""

from itertools import combinations

import numpy as np
import pytest
from rationals import assert_just_above, exact
from scipy.optimize import linprog

from symreach.arithmetic.interval import quietly
from symreach.kernel import cut_boxes
from symreach.kernel.cut_boxes import CutBoxes, dual_bound


def some_boxes(random, count, cuts, factors):
    """None is empty."""
    normals = random.normal(size=(count, cuts, factors))
    inside = random.uniform(-1, 1, (count, factors, 1))
    return CutBoxes(normals, (normals @ inside)[..., 0] + random.uniform(0.01, 0.5, (count, cuts)))


def greatest_in_the_plane(direction, normals, offsets):
    rows = exact(np.vstack([np.c_[normals, offsets], np.c_[[1, -1, 0, 0], [0, 0, 1, -1], [1] * 4]]))
    crossings = [
        np.array([e * d - b * f, a * f - e * c]) / (a * d - b * c)
        for (a, b, e), (c, d, f) in combinations(rows, 2)
        if a * d != b * c
    ]
    return max(exact(direction) @ p for p in crossings if (rows[:, :2] @ p <= rows[:, 2]).all())


@pytest.mark.parametrize(("cuts", "factors"), [(1, 1), (1, 6), (3, 3), (12, 2), (8, 8)])
def test_the_support_and_its_point_are_those_of_an_lp(cuts, factors):
    random = np.random.default_rng(cuts)
    boxes, owners = some_boxes(random, 3, cuts, factors), random.integers(3, size=8)
    directions = random.normal(size=(8, factors)) * (random.random((8, factors)) < 0.8)
    found = boxes.support(directions, owners)
    for direction, owner, bound, point in zip(directions, owners, *found, strict=True):
        normals, offsets = boxes.normals[owner], boxes.offsets[owner]
        best = -linprog(-direction, normals, offsets, bounds=(-1, 1)).fun
        assert [bound, direction @ point] == pytest.approx([best, best], abs=1e-7)
        assert (normals @ point <= offsets + 1e-7).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_bound_is_never_below_the_exact_optimum_at_any_scale_or_for_any_multipliers(seed):
    random = np.random.default_rng(seed)
    boxes, scales = some_boxes(random, 10, 3, 2), 10.0 ** random.uniform(-80, 80, (10, 4))
    normals, offsets = boxes.normals * scales[:, :3, None], boxes.offsets * scales[:, :3]
    directions = random.normal(size=(10, 2)) * scales[:, 3:]
    true = np.array(list(map(greatest_in_the_plane, directions, normals, offsets)))
    found = CutBoxes(normals, offsets).support(directions, np.arange(10))[0]
    assert_just_above(found, true, 1e-10 * scales[:, 3])
    for factor in (1, 1e-3, 0, np.nan, np.inf):
        multipliers = factor * random.normal(size=(10, 3)) * scales[:, 3:] / scales[:, :3]
        found = quietly(dual_bound)(directions, normals, offsets, multipliers)
        assert_just_above(found, true, 2.01 * np.abs(directions).sum(axis=1))


@pytest.mark.parametrize(
    ("normals", "offsets", "best"),
    [
        ([[0, 0]], [1], 3),
        ([[1, 2], [1, 2], [2, 4]], [1, 1, 2], 1),  # the same cut, along the objective
        ([[1, -1], [-1, 1], [0, 1]], [0, 0, 0.5], 1.5),  # a segment
        ([[1, 1]], [-2], -3),  # a corner
    ],
)
def test_degenerate_cuts_have_their_optimum(normals, offsets, best):
    boxes = CutBoxes(np.array([normals], dtype=float), np.array([offsets], dtype=float))
    bound = quietly(boxes.support)(np.array([[1.0, 2.0]]), np.zeros(1, dtype=int))[0]
    assert_just_above(bound, best, 1e-12)


def test_an_empty_box_has_a_bound_below_any_value():
    boxes = CutBoxes(np.array([[[1.0, 1], [-1, -1]]]), np.array([[-0.1, -0.1]]))
    assert boxes.support(np.array([[1.0, 2.0]]), np.zeros(1, dtype=int))[0] < -1e3


def test_batches_give_the_same_bounds(monkeypatch):
    random = np.random.default_rng(0)
    boxes = some_boxes(random, 4, 3, 3)
    given = random.normal(size=(9, 3)), random.integers(4, size=9)
    whole = boxes.support(*given)
    monkeypatch.setattr(cut_boxes, "BATCH_ENTRIES", 1)
    for together, apart in zip(whole, boxes.support(*given), strict=True):
        assert apart == pytest.approx(together)
