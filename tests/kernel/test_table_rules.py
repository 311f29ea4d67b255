"""Each rule for lookup tables, against interpolation in fractions."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest

from symreach.arithmetic import lookup as tables
from symreach.arithmetic.interval import Interval
from symreach.kernel.local import local_model
from symreach.kernel.majorants import _majorant
from symreach.program.tables import Index, Table, _lookup

SCALES = [(1, 0, 1), (1e-9, 1, 1e12), (1e40, 0, 1e-60), (1e-80, 0, 1e80), (1, 1e12, 1)]


def exactly(axes, values, point):
    if not axes:
        return Fraction(values)
    axis = list(map(Fraction, axes[0]))
    x = min(max(Fraction(point[0]), axis[0]), axis[-1])
    i = next(i for i in range(len(axis) - 1) if x <= axis[i + 1])
    a, b = (exactly(axes[1:], values[j], point[1:]) for j in (i, i + 1))
    return a + (b - a) * (x - axis[i]) / (axis[i + 1] - axis[i])


def example(arity, step, offset, height, thirds=False):
    rng = np.random.default_rng(arity)
    axes = [(offset + step * rng.uniform(0.1, 1, 6).cumsum()).tolist() for _ in range(arity)]
    values = (height * rng.normal(size=[6] * arity)).astype(object)
    if thirds:
        axes = [[Fraction(p) + Fraction(step) / 3 for p in axis] for axis in axes]
        values = np.vectorize(lambda v: Fraction(v) / 3)(values)
    table = Table("example", _lookup(axes, list(values.flat), Fraction(0)))
    lower = offset + step * rng.uniform(-1, 4, (arity, 1, 12))
    box = Interval(lower, lower + step * rng.choice([0, 1e-3, 0.5, 3], lower.shape))
    return axes, values, table, box, rng


def samples(axes, box, piece):
    sides = []
    for axis, lo, hi in zip(axes, box.lo[:, 0, piece], box.hi[:, 0, piece], strict=True):
        lo, hi = Fraction(lo), Fraction(hi)
        sides.append({lo, hi, (2 * lo + hi) / 3, *(Fraction(p) for p in axis if lo < p < hi)})
    return product(*sides)


@pytest.mark.parametrize("thirds", [False, True])
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("arity", [1, 2])
def test_image_model_and_majorant_hold(arity, scale, thirds):
    axes, values, table, box, rng = example(arity, *scale, thirds)
    image = table.enclose(*(box[a] for a in range(arity)))
    model = local_model(table, box, image)
    weight, near = rng.normal(size=(1, 12)), rng.uniform(box.lo, box.hi)
    slopes, constant = _majorant(table, model, lambda x: x, weight, near)
    for piece in range(12):

        def own(array, piece=piece):
            return [Fraction(x) for x in array[..., 0, piece].ravel()]

        seen = []
        for point in samples(axes, box, piece):
            seen.append(y := exactly(axes, values, point))
            d = [x - c for x, c in zip(point, own(model.centre), strict=True)]
            fit = own(model.value)[0] + np.dot(own(model.slopes), d)
            fit += own(model.curvature)[0] * d[0] * d[1] if arity == 2 else 0
            assert abs(y - fit) <= own(model.error)[0]
            # The reverse pass adds the rounding of the majorant's own few products.
            rounding = Fraction(1e-14 * scale[2])
            assert own(weight)[0] * y <= own(constant)[0] + np.dot(own(slopes), d) + rounding
        low, high = own(image.lo)[0], own(image.hi)[0]
        spare = 1e-13 * scale[2] + 3 * table.lookup.slack
        assert 0 <= min(seen) - low <= spare
        assert 0 <= high - max(seen) <= spare


def test_a_model_is_exact_within_a_cell():
    table = Table("cell", _lookup([[0.0, 1.0], [0.0, 2.0]], [1.0, 2.0, 4.0, -3.0], Fraction(0)))
    box = Interval(np.full((2, 1, 1), 0.2), np.full((2, 1, 1), 0.9))
    assert local_model(table, box, table.enclose(box[0], box[1])).error < 1e-13


def test_a_majorant_touches_a_concave_table_at_the_hint():
    table = Table("roof", _lookup([[0.0, 1.0, 2.0, 3.0]], [0.0, 3.0, 5.0, 6.0], Fraction(0)))
    box = Interval(np.zeros((1, 1, 1)), np.full((1, 1, 1), 3.0))
    model = local_model(table, box, table.enclose(box[0]))
    slope, constant = _majorant(table, model, lambda x: x, np.ones((1, 1)), box.lo + 0.5)
    assert constant + slope[0] * (0.5 - 1.5) == pytest.approx(1.5)


def test_batches_and_infinite_boxes_give_the_same_image(monkeypatch):
    _, values, table, box, _ = example(2, 1, 0, 1)
    box.lo[..., 0], box.hi[..., 0] = -np.inf, np.inf
    whole = table.lookup.image(box)
    monkeypatch.setattr(tables, "BATCH", 7)
    parts = table.lookup.image(box)
    assert np.array_equal([whole.lo, whole.hi], [parts.lo, parts.hi])
    assert (whole.lo[0, 0], whole.hi[0, 0]) == (values.min(), values.max())


def test_an_index_keeps_to_points_that_are_no_floats():
    points = [Fraction(k * k, 7) for k in range(9)]
    index, rng = Index(tuple(points)), np.random.default_rng(0)
    near = np.array(points, dtype=float)
    xs = np.sort(np.r_[near, np.nextafter(near, -1), np.nextafter(near, 99), -3, 20])
    truth = np.array([sum(p <= Fraction(x) for p in points[1:]) for x in xs], dtype=float)
    assert np.array_equal(index.value(xs), truth)
    back = index.preimage(Interval(truth, truth))
    for place, lo, hi in zip(truth.astype(int), back.lo, back.hi, strict=True):
        assert float(lo) <= (points[place] if place else -np.inf)
        assert float(hi) >= (points[place + 1] if place < 8 else np.inf)
    box = Interval(*np.sort(rng.choice(xs, (2, 1, 1, 200)), axis=0))
    model = local_model(index, box, index.enclose(box[0]))
    inside = (box.lo[0] <= xs[:, None]) & (xs[:, None] <= box.hi[0])
    fit = model.value + model.slopes[0] * (xs[:, None] - model.centre[0])
    assert (np.abs(truth[:, None] - fit) <= model.error)[inside].all()
    assert model.slopes.any()
