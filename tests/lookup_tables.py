"""A random lookup table, with boxes of its arguments."""

from fractions import Fraction

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.program.tables import Table, _lookup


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
