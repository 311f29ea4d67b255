"""A row whose terms all have one sign keeps that sign, against exact fractions."""

import itertools
from fractions import Fraction

import numpy as np
import sympy as sp
from trees import SympyParser

from symreach.arithmetic.interval import Interval
from symreach.kernel.evaluator import Evaluator
from symreach.program.affine import Affine
from symreach.program.schedule import Schedule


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
