"""Floating-point rounding: its constants, and bounds on its errors."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

EPS = float(np.finfo(float).eps)  # twice the largest relative error of one rounded operation
TINY = 1e-300  # covers underflow, which relative errors do not
HUGE = 1e100  # beyond this a value counts as unbounded, so that products stay finite
# An argument this far past a closed edge, relative to its terms, is taken to be on the edge:
# sqrt(1 - sin(x)**2 - cos(x)**2) is no error.
EDGE_SLACK = 32 * EPS


def sum_error(count: ArrayLike, size: ArrayLike) -> Any:
    """A bound on the rounding error of `count` operations on terms whose magnitudes sum to `size`.

    It holds for sums and dot products in any order, underflow included, while `count * EPS < 1/2`.
    The error is at most `count * u / (1 - count * u) * size` with `u = EPS / 2` (Higham, Accuracy
    and Stability of Numerical Algorithms, section 3.1); the spare factor covers the rounding of
    `size` and of this bound.
    """
    return np.multiply(count, EPS) * size + TINY


def ratio(a: ArrayLike, b: ArrayLike) -> NDArray[np.float64]:
    """`a / b` elementwise, and 0 where `b` is 0, without a warning."""
    with np.errstate(all="ignore"):
        return np.where(np.equal(b, 0), 0.0, np.divide(a, b))


def upper_bound(value: Any, count: int) -> Any:
    """At least the exact result of `count` operations on non-negative terms that gave `value`.

    The operations are sums, products and quotients that do not underflow, or a last subtraction
    of two exact floats. Zero stays zero. This is `sum_error` where nothing cancels.
    """
    return value * (1 + count * EPS)


def round_down(value: Fraction, strictly: bool = False) -> float:
    """The greatest float that is at most `value`, which must be within the range of floats."""
    nearest = float(value)
    is_below = nearest < value if strictly else nearest <= value
    return nearest if is_below else math.nextafter(nearest, -math.inf)


def round_up(value: Fraction, strictly: bool = False) -> float:
    """The least float that is at least `value`."""
    return 0.0 - round_down(-value, strictly)
