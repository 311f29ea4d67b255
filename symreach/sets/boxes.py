"""Many boxes at once, one to a row: joining neighbours, and finding those that hold a point."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.kernel.polytopes import Polytopes

FAN_BITS = 3
FAN = 2**FAN_BITS  # children of a node of the index


def joined(boxes: Interval) -> Interval:
    """The same union in fewer boxes: those that meet and differ along one axis only become one."""
    lower, upper = boxes.lo + 0.0, boxes.hi + 0.0
    if not len(lower):
        return boxes
    dim = lower.shape[1]
    keys = np.zeros(len(lower), dtype=np.uint64)
    for axis in range(dim):
        keys += _hashed(lower, upper, axis)
    for axis in range(dim):
        # Equal keys only bring the boxes of a row together. Whether they are one is then checked.
        keys -= _hashed(lower, upper, axis)
        order = np.lexsort((lower[:, axis], keys))
        lower, upper, keys = lower[order], upper[order], keys[order]
        differ = (lower[1:] != lower[:-1]) | (upper[1:] != upper[:-1])
        differ[:, axis] = False
        row = np.r_[0, np.cumsum(differ.any(axis=1) | (keys[1:] != keys[:-1]))]
        # Complex numbers are ordered by their real part first, so each row starts afresh.
        reached = np.maximum.accumulate(row + 1j * upper[:, axis]).imag
        starts = np.flatnonzero(np.r_[True, (np.diff(row) > 0) | (lower[1:, axis] > reached[:-1])])
        lower, upper, keys = lower[starts], upper[starts], keys[starts]
        upper[:, axis] = reached[np.r_[starts[1:] - 1, -1]]
        keys += _hashed(lower, upper, axis)
    return Interval(lower, upper)


def _hashed(lower: Array, upper: Array, axis: int) -> Array:
    """Of each box's side along one axis, by the mixing step of SplitMix64."""
    key = np.full(len(lower), axis, dtype=np.uint64)
    for end in (lower, upper):
        key += np.ascontiguousarray(end[:, axis]).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            key = (key ^ (key >> np.uint64(30))) * np.uint64(factor)
    return key


def rectangles(lower: Array, upper: Array) -> Polytopes:
    """From rows of one or two coordinates. A missing second one is 0."""
    spare = ((0, 0), (0, 2 - lower.shape[1]))
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=bool)
    points = np.where(corners, np.pad(upper, spare)[:, None], np.pad(lower, spare)[:, None])
    return Polytopes(points.reshape(-1, 2), np.full(len(lower), 4), np.zeros((len(lower), 2)))


class BoxIndex:
    """A bounding volume hierarchy over at least one box."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self._order = _neighbourly(0.5 * lower + 0.5 * upper)
        self._levels: list[tuple[Array, Array]] = []  # each shaped (dim, nodes, FAN)
        lower, upper = lower[self._order].T, upper[self._order].T
        while not self._levels or lower.shape[1] > 1:
            spare = ((0, 0), (0, -lower.shape[1] % FAN))
            lower = np.pad(lower, spare, constant_values=np.inf).reshape(len(lower), -1, FAN)
            upper = np.pad(upper, spare, constant_values=-np.inf).reshape(len(upper), -1, FAN)
            self._levels.insert(0, (np.ascontiguousarray(lower), np.ascontiguousarray(upper)))
            lower, upper = lower.min(axis=2), upper.max(axis=2)

    def holding(self, points: Array) -> tuple[Array, Array]:
        """The pairs of a point and a box that holds it; sorted by the point."""
        own, nodes = np.arange(len(points)), np.zeros(len(points), dtype=int)
        for lower, upper in self._levels:
            at = points.T.take(own, axis=1)[..., None]
            held = (lower.take(nodes, axis=1) <= at) & (at <= upper.take(nodes, axis=1))
            places = np.flatnonzero(held.all(axis=0))
            pairs = places >> FAN_BITS
            own, nodes = own[pairs], FAN * nodes[pairs] + (places & (FAN - 1))
        return own, self._order[nodes]


def _neighbourly(points: Array) -> Array:
    """An order in which each aligned run of a power of two is a cell of a k-d tree."""
    unit = ratio(points - points.min(axis=0), np.ptp(points, axis=0)).T.astype(np.float32)
    count = len(points)
    order, run = np.arange(count), 1 << (count - 1).bit_length()
    while run > FAN:
        starts = np.arange(0, count, run)
        widths = np.maximum.reduceat(unit, starts, 1) - np.minimum.reduceat(unit, starts, 1)
        keys = np.full(len(starts) * run, np.inf, dtype=np.float32)
        keys[:count] = unit[np.repeat(widths.argmax(axis=0), run)[:count], np.arange(count)]
        moves = np.argpartition(keys.reshape(-1, run), run // 2, axis=1) + starts[:, None]
        moves = moves[moves < count]
        order, unit, run = order[moves], unit.take(moves, axis=1), run // 2
    return order
