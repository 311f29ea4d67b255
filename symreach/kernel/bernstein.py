"""The peak of a polynomial that folds, by subdivision of its Bernstein form (Garloff, 1986).

In a box, a polynomial is a mixture of its Bernstein coefficients. At a corner, it is one of them.
"""

from __future__ import annotations

from fractions import Fraction
from functools import cache
from math import comb

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.kernel.taylor import Basis

MOST_HALVINGS = 24


def bernstein_size(basis: Basis) -> int:
    """The coefficients of one box."""
    return int((basis.degree + 1) ** basis.squared)


def subdivided_peaks(
    coefficients: Array, rest: Array, basis: Basis, enough: Array, most_boxes: int
) -> Array:
    """Above the polynomial in each row, with `rest` more. One that is `enough` is left at that.

    A row that cannot come down so far is left once a corner shows it.
    """
    dim, degree, count = basis.squared, basis.degree, len(coefficients)
    powers, columns = (np.array(list(part)) for part in zip(*basis.columns.items(), strict=True))
    boxes, (change, halves) = np.zeros((count, *[degree + 1] * dim)), _matrices(degree)
    boxes[(slice(None), *powers.T)] = coefficients[:, columns]
    for _ in range(dim):
        boxes = np.moveaxis(boxes, 1, -1) @ change.T
    sizes = np.abs(coefficients).sum(axis=1) * np.abs(change).max() ** dim + rest
    rounding = ((dim + MOST_HALVINGS) * (degree + 3) + basis.width) * (EPS * sizes + TINY)
    others = (
        np.abs(coefficients[:, 1 + dim : 1 + basis.factors]).sum(axis=1)
        + rest * (1 + 1e-12)
        + rounding
    )
    owners, found, attained = np.arange(count), np.full(count, -np.inf), np.full(count, -np.inf)
    corners = (slice(None), *[slice(None, None, degree)] * dim)
    for halvings in range(MOST_HALVINGS + 1):
        spend()
        axes = tuple(range(1, 1 + dim))
        tops = boxes.max(axis=axes) + others[owners]
        np.maximum.at(attained, owners, boxes[corners].max(axis=axes) + others[owners])
        is_open = tops > np.maximum(enough, 2 * attained - enough)[owners]
        is_open &= halvings < MOST_HALVINGS and 2 * np.count_nonzero(is_open) <= most_boxes
        np.maximum.at(found, owners[~is_open], tops[~is_open])
        if not is_open.any():
            break
        turned = np.moveaxis(boxes[is_open], 1, -1)
        boxes = (turned.reshape(-1, degree + 1) @ halves).reshape(-1, *turned.shape[1:])
        owners = np.tile(owners[is_open], 2)
    return np.where(np.isfinite(sizes), found, np.inf)


@cache
def _matrices(degree: int) -> tuple[Array, Array]:
    """From Chebyshev's coefficients to Bernstein's, within one rounding; and exactly from those
    to the same of each half, transposed."""
    places = range(degree + 1)

    def entry(i: int, k: int) -> Fraction:
        terms = (
            (-1) ** (k - j) * comb(2 * k, 2 * j) * comb(degree - k, i - j)
            for j in range(min(i, k) + 1)
        )
        return Fraction(sum(terms), comb(degree, i))

    lower = np.array([[comb(i, j) / 2**i for j in places] for i in places])
    change = np.array([[float(entry(i, k)) for k in places] for i in places])
    return change, np.array([lower.T, lower[::-1, ::-1].T])
