"""The range of a Taylor model, nearly exact when it is nearly linear."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.taylor import Basis


def model_ranges(coefficients: Array, rest: Array, basis: Basis) -> tuple[Interval, Array, Array]:
    """For polynomials with `rest` more either way: the range, and factors near each end."""
    (top, top_at), (bottom, bottom_at) = peak(coefficients, basis), peak(-coefficients, basis)
    rest = rest * (1 + 1e-12) + 4 * basis.width * EPS * np.maximum(np.abs(top), np.abs(bottom))
    return Interval(-bottom - rest, top + rest), top_at, bottom_at


def peak_within(
    coefficients: Array, rest: Array, basis: Basis, cuts: CutBoxes, pieces: Array
) -> tuple[Array, Array]:
    """For a polynomial in each row, over its piece's cut box: an upper bound, and where."""
    linear, factors = cuts.support(coefficients[:, basis.linear], pieces)
    others = np.abs(coefficients[:, basis.quadratic]).sum(axis=1) + rest
    rounding = (basis.width + 4) * EPS * (np.abs(coefficients).sum(axis=1) + np.abs(linear))
    return coefficients[:, 0] + linear + others * (1 + 1e-12) + rounding, factors


def peak(coefficients: Array, basis: Basis) -> tuple[Array, Array]:
    """For (..., columns, pieces): an upper bound, and factors near where it is attained.

    From the corner that the linear part points to, each cross term that gains is bounded by two
    squares, which leaves a parabola along each factor.
    """
    q = basis.squared
    linear, terms = coefficients[..., basis.linear, :], coefficients[..., basis.quadratic, :]
    corner = np.where(linear < 0, -1.0, 1.0)
    flat = coefficients[..., 0, :] + np.abs(linear).sum(axis=-2)
    if not q:
        return flat, corner
    squares = basis.first == basis.second
    touches = 1.0 * (np.arange(q)[:, None] == basis.first[~squares]) + (
        np.arange(q)[:, None] == basis.second[~squares]
    )
    own = terms[..., squares, :]
    cross = (
        terms[..., ~squares, :]
        * corner[..., basis.first[~squares], :]
        * corner[..., basis.second[~squares], :]
    )
    # Moving δ in [0, 2] from the corner changes the value by at most bend δ² - fall δ.
    fall = np.abs(linear[..., :q, :]) + 4 * own + touches @ cross
    bend = 2 * own + 0.5 * (touches @ np.maximum(cross, 0.0))
    move = np.where(bend < 0, np.clip(fall / (2 * bend - TINY), 0.0, 2.0), 2.0 * (2 * bend > fall))
    gain = own.sum(axis=-2) + cross.sum(axis=-2) + (move * (bend * move - fall)).sum(axis=-2)
    crude = np.abs(terms).sum(axis=-2)
    corner[..., :q, :] *= 1 - move
    gain += 16 * basis.width * EPS * (crude + np.abs(linear).sum(axis=-2))
    return flat + np.minimum(gain, crude), corner
