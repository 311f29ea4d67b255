"""The rules behind a compiled model's bounds, against fractions and SciPy's LP solver."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from symreach.arithmetic.interval import Interval
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.preimages import preimages
from symreach.kernel.relaxation import Forms, factors_past, offsets_from, range_past

exact = np.vectorize(Fraction, otypes=[object])


def random_forms(random, *shape, factors=5, remainder=0.1):
    generators = random.normal(size=(*shape, factors)) * (random.random((*shape, factors)) < 0.8)
    return Forms.of(random.normal(size=shape), generators, remainder * random.random(shape))


def holds(forms, centres, generators, remainder):
    """Whether the forms hold exact ones at the same factors."""
    missed = abs(centres - exact(forms.centres)) + remainder
    missed += abs(generators - exact(forms.generators)).sum(axis=-1)
    return (missed <= exact(forms.remainder)).all() and (forms.remainder <= missed + 1e-12).all()


@pytest.mark.parametrize("remainder", [0, 0.1])
def test_rows_and_sums_of_forms_hold_the_exact_ones(remainder):
    random = np.random.default_rng(0)
    forms = random_forms(random, 4, 6, remainder=remainder)
    c, G, r, _ = map(exact, forms)
    W, b, slack = random.normal(size=(3, 4)), random.normal(size=3), remainder * random.random(3)
    assert holds(
        forms.mapped(W, b, slack),
        exact(W) @ c + exact(b)[:, None],
        np.tensordot(exact(W), G, 1),
        abs(exact(W)) @ r + exact(slack)[:, None],
    )
    w = exact(weights := random.normal(size=(4, 6)))
    sums = ((w * c).sum(axis=0), (w[..., None] * G).sum(axis=0), (abs(w) * r).sum(axis=0))
    assert holds(forms.combined(weights), *sums)


@pytest.mark.parametrize("width", [0, 0.3])
def test_a_leaf_s_own_factor_covers_its_offsets_and_all_rounding(width):
    random = np.random.default_rng(1)
    args = random_forms(random, 2, 9, remainder=width)
    args = Forms.of(args.centres, np.pad(args.generators, ((0, 0), (0, 0), (0, 1))), args.remainder)
    slopes, low = random.normal(size=(9, 1, 2)), random.normal(size=(9, 1))
    leaf = args.leaves(slopes, Interval(low, low + width), 5)
    (c, G, r, _), s = map(exact, args), exact(slopes[:, 0].T)
    moved = abs((s[..., None] * G).sum(axis=0) - exact(leaf.generators[0]))[:, :5].sum(axis=1)
    for end in (low, low + width):
        missed = abs((s * c).sum(axis=0) + exact(end[:, 0]) - exact(leaf.centres[0]))
        missed += moved + (abs(s) * r).sum(axis=0)
        assert (missed <= exact(leaf.generators[0, :, 5])).all()
        assert (leaf.generators[0, :, 5] <= missed + 1e-12).all()
    assert (abs(exact(leaf.generators)).sum(axis=2) <= exact(leaf.spread)).all()


def test_offsets_are_the_range_over_a_box_s_corners():
    random = np.random.default_rng(2)
    slopes, own = random.normal(size=(2, 30, 3, 2))
    low, anchors = random.normal(size=(2, 30, 2))
    high, centres, radii = low + random.random((30, 2)), *random.random((2, 30, 3))
    found = offsets_from(slopes, Interval(low, high), anchors, centres, own, radii)
    values = []
    for *corner, sign in product([0, 1], [0, 1], [-1, 1]):
        x = exact(np.where(corner, high, low))[:, None]
        rise = exact(own) * (x - exact(anchors)[:, None]) - exact(slopes) * x
        values.append(exact(centres) + rise.sum(axis=2) + sign * exact(radii))
    for spare in (exact(found.hi) - np.max(values, 0), np.min(values, 0) - exact(found.lo)):
        assert ((spare >= 0) & (spare < 1e-12)).all()


def test_what_can_pass_a_cutoff_is_what_an_lp_finds():
    random = np.random.default_rng(3)
    forms, objectives = random_forms(random, 25), random_forms(random, 25)
    cutoffs = objectives.centres + random.uniform(-1.2, 1, 25) * objectives.spread
    box = Interval(np.full((25, 2), 1.0), np.full((25, 2), 5.0))
    found, left = range_past(forms, objectives, cutoffs), factors_past(box, objectives, cutoffs)
    for i in range(25):
        room = objectives.centres[i] + objectives.remainder[i] - cutoffs[i]

        def most(weights, i=i, room=room):
            return -linprog(-weights, -objectives.generators[[i]], [room], bounds=(-1, 1)).fun

        a, centre, remainder = forms.generators[i], forms.centres[i], forms.remainder[i]
        assert 0 <= found.hi[i] - (centre + most(a) + remainder) < 1e-9
        assert 0 <= (centre - most(-a) - remainder) - found.lo[i] < 1e-9
        for j, axis in enumerate(np.eye(2, 5)):
            assert 0 <= left.hi[i, j] - (3 + 2 * most(axis)) < 1e-9
            assert 0 <= (3 - 2 * most(-axis)) - left.lo[i, j] < 1e-9


@pytest.mark.parametrize("corners", [1, 2, 6])
def test_preimages_are_what_an_lp_finds(corners):
    random, count = np.random.default_rng(corners), 16

    def polygons(each):
        points, margins = random.normal(size=(count * each, 2)), np.zeros((count, 2))
        return Polytopes(points, np.full(count, each), margins).merged(np.arange(count))

    sources, targets = polygons(7), polygons(corners)
    maps = random.normal(size=(count, 2, 5)) * [1, 1, 1, 0.3, 0.3]
    maps[::4, :, 1] = maps[::4, :, 0]  # singular
    found, left = preimages(sources, maps, np.zeros((count, 2)), targets)
    assert 0 < len(left) < count
    for i, direction in product(range(count), random.normal(size=(2, 2))):
        P, T = (shapes.take(np.array([i])).points.T for shapes in (sources, targets))
        kinds = np.repeat([0, 1, 2], [P.shape[1], T.shape[1], 2])
        rows = np.vstack(
            [np.hstack([maps[i, :, :2] @ P, -T, maps[i, :, 3:]]), kinds == 0, kinds == 1]
        )
        best = linprog(
            np.pad(-direction @ P, (0, len(kinds) - P.shape[1])),
            A_eq=rows,
            b_eq=np.r_[-maps[i, :, 2], 1, 1],
            bounds=[(-(kind == 2).real, 1) for kind in kinds.tolist()],
        )
        assert best.success == (i in left)
        if best.success:
            points = found.take(np.flatnonzero(left == i)).points
            assert (points @ direction).max() == pytest.approx(-best.fun, abs=1e-8)
