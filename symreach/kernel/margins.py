"""By how much a cell's trajectories keep within a limit, as an affine function of their start.

One sweep of a cell gives these, and they then decide each part of it without another sweep.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import Pair, middle, radius
from symreach.common.arrays import Array
from symreach.jit import inlined
from symreach.jit.types import Matrix, Vector


class Margins(NamedTuple):
    """Each is within `rest` of centre + slopes · ξ, from the start cell.mid + cell.radius · ξ."""

    centres: Vector
    slopes: Matrix  # (margins, states)
    rest: Vector

    @staticmethod
    def of(
        coefficients: Array, remainder: Array, limits: Interval, signs: Array, dim: int
    ) -> Margins:
        """Of sign · (model - limit), for Taylor models given as rows whose first factors are ξ."""
        sizes = np.abs(coefficients)
        rest = sizes[:, 1 + dim :].sum(axis=1) + remainder + limits.radius
        rounding = (sizes.shape[1] + dim + 8) * EPS * (sizes.sum(axis=1) + rest + limits.magnitude)
        slopes = signs[:, None] * coefficients[:, 1 : 1 + dim]
        return Margins(signs * (coefficients[:, 0] - limits.mid), slopes, rest + rounding + TINY)

    @staticmethod
    def join(parts: Sequence[Margins], dim: int) -> Margins:
        nothing = Margins(np.zeros(0), np.zeros((0, dim)), np.zeros(0))
        return Margins(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def take(self, chosen: Array) -> Margins:
        return Margins(*(part[chosen] for part in self))


@inlined
def factor_within(lo: float, hi: float, cell_lo: float, cell_hi: float) -> Pair:
    """The middle and radius of a range of ξ that holds a part of a cell, along one state."""
    whole = radius(cell_lo, cell_hi)
    if whole == 0:
        return 0.0, 0.0
    return (middle(lo, hi) - middle(cell_lo, cell_hi)) / whole, radius(lo, hi) / whole + 8 * EPS


@inlined
def margin_over(margins: Margins, index: int, middles: Array, radii: Array) -> Pair:
    """The ends of one margin over ranges from `factor_within`. `rest` covers the rounding."""
    shift = spread = 0.0
    for i in range(len(middles)):
        shift += margins.slopes[index, i] * middles[i]
        spread += abs(margins.slopes[index, i]) * radii[i]
    centre, reach = margins.centres[index] + shift, margins.rest[index] + spread
    return centre - reach, centre + reach
