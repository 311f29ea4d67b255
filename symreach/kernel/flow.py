"""Linear maps of boxes, models and bounds, for many pieces; and what disturbances add to a flow.

Vectors are columns, one for each piece.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.kernel.exponential import PhiFunctions
from symreach.kernel.majorants import AffineBound
from symreach.kernel.taylor import TaylorModels, meet


class Linear(NamedTuple):
    """A matrix within `error` of `mid`; with a leading axis, one for each piece."""

    mid: Array
    error: Array

    @staticmethod
    def rounded(matrix: Array) -> Linear:
        return Linear(matrix, EPS * np.abs(matrix))

    @property
    def _spare(self) -> Array:
        return self.error + (max(self.mid.shape[-2:]) + 4) * EPS * (np.abs(self.mid) + self.error)

    def on_boxes(self, boxes: Interval) -> Interval:
        rounding = 1 + (self.mid.shape[-1] + 4) * EPS
        reach = times(np.abs(self.mid), boxes.radius) + times(self._spare, boxes.magnitude)
        reach = reach * rounding + TINY
        return Interval.of(times(self.mid, boxes.mid)) + Interval(-reach, reach)

    def on_models(self, models: TaylorModels, rest: Interval) -> TaylorModels:
        """The matrix times the models, plus anything in `rest`."""
        count, width, pieces = models.coefficients.shape
        if self.mid.ndim == 2:
            flat = self.mid @ models.coefficients.reshape(count, width * pieces)
            coefficients = flat.reshape(len(self.mid), width, pieces)
        else:
            coefficients = (self.mid @ models.coefficients.transpose(2, 0, 1)).transpose(1, 2, 0)
        coefficients[:, 0] += rest.mid
        sizes, rounding = models.radius_past(0), (count + width + 8) * EPS
        remainder = times(np.abs(self.mid), models.remainder + rounding * sizes) + rest.radius
        remainder += times(self.error, sizes) + rounding * rest.magnitude
        bounds = self.on_boxes(models.bounds) + rest
        return TaylorModels(coefficients, remainder * (1 + rounding) + TINY, bounds).narrowed()

    def pull_back(self, direction: Array, boxes: Interval, rest: Interval) -> AffineBound:
        """On direction · (matrix · x + rest), for x in the boxes."""
        spare = (np.abs(direction) * times(self._spare, boxes.magnitude)).sum(axis=0)
        floor = TINY * (1 + boxes.magnitude.sum(axis=0))
        constant = AffineBound(direction, spare * (1 + len(direction) * EPS) + floor).over(rest)
        return AffineBound(times(self.mid.swapaxes(-1, -2), direction), constant)


def times(matrix: Array, columns: Array) -> Array:
    if matrix.ndim == 2:
        return np.asarray(matrix @ columns)
    return np.asarray(np.einsum("pij,jp->ip", matrix, columns))


def at_most(matrix: Array, columns: Array) -> Array:
    """An upper bound on the product, where no entry is negative."""
    return times(matrix, columns) * (1 + (len(columns) + 4) * EPS) + TINY


def input_zonotope(A: Array, E: Array, grid: PhiFunctions, length: float) -> tuple[Array, Array]:
    """Generators (parts, n, signals) and a box (n, signals) around ∫ exp(A σ) E δ(σ) dσ, for each
    signal's |δ| <= 1. `grid` has 0, s, 2s and so on up to the whole, where s is `length`.

    On a part, the mean of δ is a factor. What is left is at most s / 2 times the variation of the
    integrand. Where that is not small, the entry is bounded by its magnitude instead.
    """
    n, size = len(A), np.abs(E) * (1 + EPS)
    rounding, part = (2 * n + len(grid.mid) + 8) * EPS, grid.absolute[1, 1]
    starts, step = np.abs(grid.mid[:-1, 0]) + grid.error[:-1, 0], grid.mid[1, 1] @ E
    generators = grid.mid[:-1, 0] @ step
    whole = starts @ part @ size
    varying = 0.5 * length * (starts @ part @ (np.abs(A @ E) + rounding * np.abs(A) @ size))
    errors = (grid.error[:-1, 0] @ part + starts @ grid.error[1, 1]) @ size + rounding * whole
    boxed = varying > 0.25 * whole
    rest = np.where(boxed, whole, varying + errors).sum(axis=0)
    return np.where(boxed, 0.0, generators), rest * (1 + rounding) + TINY


def flattened(models: TaylorModels, width: int, within: Interval) -> TaylorModels:
    """With the columns past `width` in the remainder, and known to lie `within` these."""
    rest = models.radius_past(width) * (1 + (models.coefficients.shape[1] + 2) * EPS)
    return TaylorModels(models.coefficients[:, :width], rest, meet(models.bounds, within))


def summed(weights: Array, more: Array, boxes: Interval) -> AffineBound:
    """The sum of two sets of weights on variables in these boxes, with its rounding."""
    total = weights + more
    return AffineBound(total, 2 * EPS * (np.abs(total) * boxes.magnitude).sum(axis=0))
