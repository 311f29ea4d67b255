"""Boxes of factors: the signals that they stand for, and what half-spaces leave of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array
from symreach.kernel.cut_boxes import CutBoxes

START_ERROR = 256 * EPS  # of a set's magnitude: how far a point from its LPs is trusted to be off
INSET = 1e-10  # of a set's size: keeps real starts off a boundary that was rounded outwards
FACTOR_ERROR = 16 * EPS  # what rounding may do to a place in [-1, 1]


@dataclass(frozen=True, eq=False)
class Signals:
    """What may change at each step. One that has a range is its middle plus radius · choice."""

    outer: Interval
    inner: Interval  # rounded inwards, or to the nearest float if the range holds none

    def __len__(self) -> int:
        return len(self.outer.lo)

    def followed_by(self, other: Signals) -> Signals:
        pairs = (self.outer, other.outer), (self.inner, other.inner)
        return Signals(*(Interval(np.r_[a.lo, b.lo], np.r_[a.hi, b.hi]) for a, b in pairs))

    @cached_property
    def varying(self) -> Array:
        return np.flatnonzero(self.outer.hi > self.outer.lo)

    @cached_property
    def middles(self) -> Array:
        return self.outer.mid[:, None]

    @cached_property
    def radii(self) -> Array:
        return self.outer.radius[self.varying, None]

    @cached_property
    def choice_error(self) -> Array:
        """In a choice, what rounding may do to each varying signal."""
        return 8 * EPS * (1 + self.outer.magnitude[self.varying, None] / self.radii)

    @cached_property
    def ends(self) -> Interval:
        """(2, signals): around the true lower end of each range, and then the upper."""
        outer, inner = self.outer, self.inner
        near = Interval(np.array([outer.lo, inner.hi]), np.array([inner.lo, outer.hi]))
        return or_whole(near, outer)

    def values(self, choices: Array) -> Array:
        """(signals, count), for choices given as columns."""
        values = np.repeat(self.middles, choices.shape[1], axis=1)
        values[self.varying] += self.radii * choices
        return np.minimum(np.maximum(values, self.inner.lo[:, None]), self.inner.hi[:, None])

    def around(self, choices: Array) -> Interval:
        """Boxes that each hold real signals, at or next to `values`."""
        return or_whole(Interval.of(self.values(choices)), self.outer[:, None])

    def ranges(self, low: Array, high: Array) -> Interval:
        """Boxes that hold the signals of all choices between `low` and `high`."""
        middles, error = self.middles[self.varying], self.choice_error
        own, outer = self.varying, self.outer
        lower, upper = (end[:, None].repeat(low.shape[1], axis=1) for end in (outer.lo, outer.hi))
        lower[own] = np.maximum(middles + self.radii * (low - error), lower[own])
        upper[own] = np.minimum(middles + self.radii * (high + error), upper[own])
        return Interval(lower, upper)


def or_whole(near: Interval, outer: Interval) -> Interval:
    """`near`, but all of `outer` where that is so narrow that the range may hold no float."""
    narrow = np.nextafter(outer.lo, np.inf) >= outer.hi
    return Interval(np.where(narrow, outer.lo, near.lo), np.where(narrow, outer.hi, near.hi))


class FactorCuts:
    """Half-spaces on each piece's own factors ξ. Every point that meets them is kept."""

    def __init__(self, factors: int, pieces: int) -> None:
        self.low, self.high = -np.ones((factors, pieces)), np.ones((factors, pieces))
        self.empty = np.zeros(pieces, dtype=bool)
        self.rows: list[tuple[Array, Array, Array]] = []  # those that cut something off

    def add(self, weights: Array, room: Array, pieces: Array) -> None:
        """weights · ξ <= room, as columns, for the first factors of these distinct pieces."""
        f, total = len(weights), np.abs(weights).sum(axis=0)
        cutting = room < total
        if not cutting.any():
            return
        weights, room, pieces, total = (x[..., cutting] for x in (weights, room, pieces, total))
        self.rows.append((weights, room, pieces))
        spare = room + total + (f + 4) * EPS * (total + np.abs(room))
        self.empty[pieces] |= spare < 0
        reach = (np.maximum(spare, 0.0) + 2 * TINY) / (np.abs(weights) + TINY) * (1 + 4 * EPS)
        reach += 2 * EPS - 1
        self.high[:f, pieces] = np.minimum(self.high[:f, pieces], np.where(weights > 0, reach, 1.0))
        self.low[:f, pieces] = np.maximum(self.low[:f, pieces], np.where(weights < 0, -reach, -1.0))

    def add_on_choices(self, normals: Array, offsets: Array, box: Interval) -> None:
        """normals · c <= offsets in every piece, where c = box.mid + box.radius · ξ in [-1, 1]."""
        rounding = (len(normals) + 4) * EPS * (np.abs(normals).sum(axis=0) + np.abs(offsets))
        room = offsets - (normals * box.mid).sum(axis=0) + rounding
        self.add(normals * box.radius, room, np.arange(len(room)))

    def boxes(self) -> CutBoxes | None:
        if not self.rows or not len(self.low):
            return None
        factors, count = self.low.shape
        used = np.zeros(count, dtype=int)
        most = np.bincount(np.concatenate([pieces for *_, pieces in self.rows])).max()
        normals, offsets = np.zeros((count, most, factors)), np.ones((count, most))
        for weights, room, pieces in self.rows:
            normals[pieces, used[pieces], : len(weights)] = weights.T
            offsets[pieces, used[pieces]] = room
            used[pieces] += 1
        return CutBoxes(normals, offsets)

    def contract(self, box: Interval) -> Interval:
        """What is left of the box of choices that the factors span. Its ends may cross."""
        low = np.maximum(box.lo, box.mid + box.radius * self.low - FACTOR_ERROR)
        high = np.minimum(box.hi, box.mid + box.radius * self.high + FACTOR_ERROR)
        return Interval(np.where(self.low > -1, low, box.lo), np.where(self.high < 1, high, box.hi))


def rows_as_cuts(rows: Array, low: Array, high: Array, slack: Array) -> tuple[Array, Array]:
    """Half-spaces that hold each ξ in [-1, 1] with rows · ξ within `slack` of [low, high].

    Those that take no more than rounding off the box are left out.
    """
    normals, offsets = np.vstack([rows, -rows]), np.r_[high + slack, slack - low]
    sizes, rounding = np.abs(normals).sum(axis=1), (2 * rows.shape[1] + 4) * EPS
    cutting = offsets < sizes * (1 - rounding)
    return normals[cutting], (offsets + rounding * (sizes + np.tile(slack, 2)))[cutting]


def framed(axes: Array, scale: Array, along: Interval, box: Interval) -> tuple[Array, Array, Array]:
    """A parallelotope that holds each x in `box` with axes · (x / scale) in `along`.

    The axes must be orthonormal to within a few roundings. Returns its centre, its generators, and
    its radius along each axis.
    """
    radius = along.radius + 64 * len(axes) * EPS * (1 + (box.magnitude / scale).max())
    return scale * (along.mid @ axes), scale[:, None] * axes.T * radius, radius


def on_factors(
    normals: Array, limits: Array, centre: Array, generators: Array
) -> tuple[Array, Array]:
    """The half-spaces normals · x <= limits, on the factors of a zonotope."""
    sizes = np.abs(normals) @ (np.abs(centre) + np.abs(generators).sum(axis=1))
    return normals @ generators, limits - normals @ centre + 4 * (len(centre) + 1) * EPS * sizes
