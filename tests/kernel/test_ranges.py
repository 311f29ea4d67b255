"""Affine rows on intervals and on models, dense and sparse, against fractions."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from trees import SympyParser

from symreach.arithmetic.interval import Interval
from symreach.kernel.evaluator import Evaluator
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.program import lowering
from symreach.program.affine import Affine
from symreach.program.program import Program
from symreach.program.schedule import Schedule

SIZE, PIECES = 40, 3


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_rows_hold_their_exact_ranges_and_little_more(seed, is_wide, monkeypatch):
    if is_wide:
        monkeypatch.setattr(lowering, "WIDE_LAYER", 1)
        monkeypatch.setattr(lowering, "SPARSE", np.inf)
    rng = np.random.default_rng(seed)

    def weight():
        return Fraction(int(rng.choice([-7, -3, 1, 3, 5])), 3)

    forms = [
        Affine(
            {int(v): weight() for v in rng.choice(SIZE, k % 4, replace=False)}, weight() * (k % 2)
        )
        for k in range(30)
    ]
    evaluator = Evaluator(Schedule(Program(("x",) * SIZE, (), tuple(forms))))
    assert evaluator.code.stages["block_size"].any() == is_wide
    lo, hi = np.sort(
        rng.normal(size=(2, SIZE, PIECES)) * rng.integers(2, size=(2, SIZE, 1)), axis=0
    )
    found = evaluator.ranges(Interval(lo, hi))[0]
    given = TaylorModels(lo[:, None], hi - lo, Interval(lo, hi))
    coefficients, remainder, _ = evaluator.on_models(given, Basis(0, 0))[0]
    for (row, form), piece in zip(enumerate(forms), rng.integers(PIECES, size=30), strict=True):
        ends = [[w * Fraction(end[v, piece]) for end in (lo, hi)] for v, w in form.terms.items()]
        least, greatest = (form.constant + sum(map(pick, ends)) for pick in (min, max))
        assert 0 <= least - Fraction(found.lo[row, piece]) < 1e-13
        assert 0 <= Fraction(found.hi[row, piece]) - greatest < 1e-13
        value = form.constant + sum(pair[0] for pair in ends)
        assert coefficients[row, 0, piece] == pytest.approx(float(value))
        assert remainder[row, piece] == pytest.approx(float(greatest - least))


def test_rows_keep_their_sign_and_hold_their_exact_range():
    weights = [Fraction(1, 3), Fraction(-9, 10), Fraction(0)]
    constants = [Fraction(0), Fraction(1, 10**400), Fraction(-1, 10**400)]
    rows = list(itertools.product(weights[:2], weights, constants))
    forms = [Affine({0: a, 1: b}, c) for a, b, c in rows]
    evaluator = Evaluator(Schedule(SympyParser(sp.symbols("x y")).builder.finish(forms)))
    sides = list(itertools.combinations_with_replacement([-1.0, -5e-324, 0.0, 5e-324, 1.0], 2))
    boxes = np.array(list(itertools.product(sides, sides)))
    found = evaluator.on_intervals(Interval(boxes[..., 0].T, boxes[..., 1].T))[0]
    for (a, b, c), lows, highs in zip(rows, found.lo, found.hi, strict=True):
        for (xs, ys), low, high in zip(boxes, lows, highs, strict=True):
            values = [a * Fraction(x) + b * Fraction(y) + c for x in xs for y in ys]
            assert Fraction(low) <= min(values)
            assert Fraction(high) >= max(values)
            if not c and all(a * Fraction(x) >= 0 <= b * Fraction(y) for x in xs for y in ys):
                assert low >= 0
