"""The greatest value of a quadratic form over its box, nearly exact when it is nearly linear."""

from __future__ import annotations

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.rounding import EPS, TINY
from symreach.kernel.taylor import Basis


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
    return flat + np.minimum(
        gain + 16 * basis.width * EPS * (crude + np.abs(linear).sum(axis=-2)), crude
    ), corner
