"""Half-spaces in whole numbers, against evaluation at rational points."""

from fractions import Fraction
from itertools import product

import numpy as np

from symreach.kernel.halfspaces import AffineMap, Floats, eliminated, follows, moved


def rationals(random, *shape):
    return random.integers(-21, 22, shape).astype(object) * Fraction(1, 21)


def holds(row, point):
    return sum(a * z for a, z in zip(row[:-1], point, strict=True)) <= row[-1]


def some_rows(random, count, dim):
    return [tuple(row) for row in random.integers(-4, 5, (count, dim + 1)).tolist()]


def test_a_preimage_holds_just_where_every_corner_of_the_noise_does():
    random = np.random.default_rng(0)
    step = AffineMap(rationals(random, 2, 3), rationals(random, 2), rationals(random, 2, 2) / 4)
    rows = some_rows(random, 20, 2)
    for z in rationals(random, 30, 3):
        images = [
            step.matrix @ z + step.offset + step.noise @ w for w in product((-1, 1), repeat=2)
        ]
        for row, before in zip(rows, step.preimages(rows), strict=True):
            assert holds(before, z) == all(holds(row, image) for image in images)


def test_a_projection_holds_just_where_some_last_coordinate_fits():
    random, answers = np.random.default_rng(1), set()
    for _ in range(200):
        rows, z = some_rows(random, 3, 3), rationals(random, 2)
        edges = [(r[3] - r[0] * z[0] - r[1] * z[1]) / r[2] for r in rows if r[2]]
        fits = any(abs(t) <= 1 and all(holds(r, [*z, t]) for r in rows) for t in [-1, 1, *edges])
        assert all(holds(row, z) for row in eliminated(rows, 3)) == fits
        answers.add(fits)
    assert answers == {True, False}


def test_a_row_follows_only_from_a_positive_mixture():
    corner, big = [(1, 0, 1), (0, 1, 1)], 10**40
    assert follows((big, big, 2 * big), corner)
    assert not follows((big, big, 2 * big - 1), corner)
    assert not follows((big, -1, 2 * big), corner)
    assert not follows((big, 1, 2 * big), corner[:1])
    assert moved((2, -3, 7, 1), Fraction(1, 4), 2) == (8, -12, 28, 9)


def test_floats_lie_on_either_side_of_a_row_at_every_corner():
    random = np.random.default_rng(2)
    rows = [tuple(r) for r in random.integers(-(10**17), 10**17, (60, 3)).tolist()]
    rows += [(10**60, 1, 5), (3, 0, 1)]
    centre, scale = np.array([0.1, -300.7]), np.array([0.25, 64.0])
    floats = Floats.of(rows, 2)
    for inward, sign in ((True, 1), (False, -1)):
        for row, normal, limit in zip(rows, *floats.in_frame(centre, scale, inward), strict=True):
            if abs(row[2]) > 3 * max(map(abs, row[:2])):
                continue
            k = int(abs(row[1]) > abs(row[0]))
            factor = Fraction(normal[k]) * Fraction(scale[k]) / row[k]
            for z in product((-1, 1), repeat=2):
                x = [
                    Fraction(c) + Fraction(s) * t for c, s, t in zip(centre, scale, z, strict=True)
                ]
                near = sum(Fraction(a) * t for a, t in zip(normal, x, strict=True)) - Fraction(
                    limit
                )
                exact = factor * (row[0] * z[0] + row[1] * z[1] - row[2])
                assert 0 <= sign * (near - exact) < 1e-12


def test_any_weights_give_a_ceiling_and_the_right_ones_a_tight_one():
    random = np.random.default_rng(3)
    triangle, every = Floats.of([(3, 3, 1), (-1, 0, 0), (0, -1, 0)], 2), np.arange(3)
    normals = random.normal(size=(300, 2))
    exact = [max(0, *(Fraction(a) / 3 for a in normal)) for normal in normals]
    top = np.maximum(normals.max(axis=1, keepdims=True), 0)
    for weights in (random.normal(size=(300, 3)), np.hstack([top, top - normals])):
        found = triangle.ceilings(normals, every, weights)
        assert all(Fraction(a) >= b for a, b in zip(found, exact, strict=True))
    assert np.allclose(found, np.array(exact, dtype=float), atol=1e-12)
