"""By how much a cell's trajectories keep within a limit, as an affine function of their start.

One sweep of a cell gives these, and they then decide each part of it without another sweep.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY, ratio
from symreach.common.arrays import Array


class Margins(NamedTuple):
    """Each is within `rest` of centre + slopes · ξ, from the start cell.mid + cell.radius · ξ."""

    centres: Array
    slopes: Array  # (margins, states)
    rest: Array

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

    def over(self, middles: Array, radii: Array) -> Interval:
        """Each over its own row from `factors_within`. `rest` covers the rounding."""
        centres = self.centres + np.einsum("mi,mi->m", self.slopes, middles)
        reach = self.rest + np.einsum("mi,mi->m", np.abs(self.slopes), radii)
        return Interval(centres - reach, centres + reach)


def factors_within(parts: Interval, cells: Interval) -> tuple[Array, Array]:
    """The middles and radii of boxes of ξ that hold each part of a cell."""
    middles = ratio(parts.mid - cells.mid, cells.radius)
    return middles, ratio(parts.radius, cells.radius) + 8 * EPS
