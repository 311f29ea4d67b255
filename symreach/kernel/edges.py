"""The tolerance at the edge of a compiled model's domain.

These two rules are assumptions, not proofs. A computed bound passes the true one by its margin,
so a set that touches an edge could never be shown to lie within it. A set that passes an edge by
less than `edge_tolerance` is taken to touch it, and a model says nothing of the states beyond.
"""

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array


def edge_tolerance(lower: Array, upper: Array) -> Array:
    """How far a bound may pass either end of a range and still count as within it."""
    return 1e-9 * (upper - lower) + 1000 * EPS * np.maximum(-lower, upper) + 1e-200


def without_margin(lower: Array, upper: Array) -> tuple[Array, Array]:
    """A solver's finite bounds, each moved to a round binary number by under `edge_tolerance`."""
    grain = np.ldexp(1.0, np.frexp(upper - lower + TINY)[1] - 36)
    low, high = (
        np.where(np.abs(end) < grain / EPS, np.round(end / grain) * grain, end)
        for end in (lower, upper)
    )
    return low, high
