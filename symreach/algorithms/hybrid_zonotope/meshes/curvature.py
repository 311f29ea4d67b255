"""A first look at a leaf: the cells it will take, and how it passes on its arguments' errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.algorithms.hybrid_zonotope.bands import Patch, even_simplices
from symreach.arithmetic.rounding import upper_bound
from symreach.common.arrays import Array
from symreach.kernel.bands import can_halve, change_options, greatest_change, halve

MOST_CELLS = 3000
FLAT = 1e-9  # of a leaf's usual slope: a cell that swings less is not worth halving


@dataclass(frozen=True)
class Response:
    """A function's slopes (cells, leaves, arguments) and swings (cells, leaves) over cells."""

    slopes: Array
    swings: Array

    @staticmethod
    def of_slopes(slopes: Array) -> Response:
        """From (leaves, arguments) bounds that hold everywhere."""
        return Response(slopes[None].astype(float), np.full((1, len(slopes)), np.inf))

    def change(self, moves: Array) -> Array:
        """How much each leaf can change when its arguments move this far."""
        return greatest_change(self.slopes, self.swings, moves)

    def scale_for(self, leaf: int, moves: Array, change: float) -> float:
        """The largest multiple of `moves` that changes this leaf by at most `change`."""
        thresholds, swings = (x[:, leaf] for x in change_options(self.slopes, self.swings, moves))
        return float(np.where(swings < change, (change - swings) / thresholds, 0.0).max())


@dataclass(frozen=True)
class CurvatureEstimate:
    response: Response
    sags: Array  # (cells, leaves): the interpolation error seen in cells that are smooth
    dim: int

    def cells_for(self, allowed: Array) -> float:
        """An estimate, on the low side."""
        return float(((self.sags / allowed).max(axis=1) ** (self.dim / 2)).sum())

    @property
    def effort(self) -> Array:
        """For each leaf, cells times the root of the error that they leave."""
        return np.sqrt(self.sags).sum(axis=0)


def estimate_curvature(patch: Patch) -> CurvatureEstimate:
    """The patch is one unit long. Cells are finer where slopes are steep or unbounded."""
    units = 64 if patch.dim == 1 else 8
    cells, done, total, usual = even_simplices(patch.dim, units) / units, [], 0, None
    while len(cells):
        corners = patch.at(cells)
        remainder = patch.remainder(cells, corners)
        middles = patch.at(0.5 * (cells + np.roll(cells, 1, axis=1))).mid
        sags = np.abs(middles - 0.5 * (corners.mid + np.roll(corners.mid, 1, axis=1))).max(axis=1)
        seen = np.ptp(corners.mid, axis=1) / np.ptp(cells, axis=1).max(axis=1)[:, None]
        usual = np.nan_to_num(seen, posinf=0.0).max(axis=0) if usual is None else usual
        steep = remainder.slopes.max(axis=2) > 1.5 * np.maximum(usual, seen)
        split = (steep & (remainder.swing > FLAT * usual)).any(axis=1) & can_halve(cells)
        split |= ~np.isfinite(remainder.swing).all(axis=1) & can_halve(cells)
        if total + len(cells) + split.sum() > MOST_CELLS:
            split &= ~np.isfinite(remainder.slopes).all(axis=(1, 2)) & (
                total + len(cells) < 2 * MOST_CELLS
            )
        done.append(
            [
                x[~split]
                for x in (remainder.slopes, remainder.swing, np.where(remainder.smooth, sags, 0.0))
            ]
        )
        total, cells = total + (~split).sum(), halve(cells[split], patch.dim)
    slopes, swings, sags = (np.concatenate(parts) for parts in zip(*done, strict=True))
    slopes = np.where(patch.step > 0, upper_bound(slopes / patch.step, 2), 0.0)
    return CurvatureEstimate(Response(slopes, swings), np.nan_to_num(sags), patch.dim)
