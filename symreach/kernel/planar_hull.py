"""The hull of points in a plane of axes, for compiled loops.

Each point in turn joins a lower and an upper chain, or is dropped. All that is compared is how high
one point lies above the chord of two others, so rounding loses a little of that axis alone.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import greater, lesser
from symreach.common.arrays import Array
from symreach.jit import inlined, routine

Two = tuple[int, int]


@routine
def hull_indices(points: Array, span: Two, axes: Two, chains: Array) -> tuple[int, float]:
    """Of the finite points in a `span` that is not empty, which has two `chains` entries for each.

    It leaves there the vertices, counter-clockwise. It gives their number, and how far another
    point may lie outside them along the second axis.
    """
    (x, y), upper, lo, hi = axes, chains[span[1] - span[0] :], np.inf, -np.inf
    count, changes = _chain(points, span, axes, 1.0, chains)
    size, more = _chain(points, span, axes, -1.0, upper)
    for k in range(span[0], span[1]):
        lo, hi = lesser(lo, points[k, y]), greater(hi, points[k, y])
    lower, first, last = count, chains[0], chains[count - 1]
    for i in range(size // 2):
        upper[i], upper[size - 1 - i] = upper[size - 1 - i], upper[i]
    for i in range(size):
        k = upper[i]
        is_end = (i == 0 and points[k, y] == points[last, y]) or (
            i == size - 1 and points[k, y] == points[first, y]
        )
        if not (is_end or _has(chains[:lower], points, x, k)):
            chains[count], count = k, count + 1
    return count, (changes + more + 1) * (8 * EPS * (hi - lo) + TINY) if hi > lo else 0.0


@inlined
def _place(chain: Array, points: Array, axis: int, k: int) -> int:
    """The first entry that is not left of a point."""
    low, high = 0, len(chain)
    while low < high:
        middle = (low + high) >> 1
        is_left = points[chain[middle], axis] < points[k, axis]
        low, high = middle + 1 if is_left else low, high if is_left else middle
    return low


@routine
def _has(chain: Array, points: Array, axis: int, k: int) -> bool:
    """By rounding, a point of a flat hull may be in both chains."""
    place = _place(chain, points, axis, k)
    return place < len(chain) and chain[place] == k


@inlined
def _is_below(points: Array, axes: Two, sign: float, a: int, b: int, c: int) -> bool:
    """Whether b is, of the chord from a to c, which lie on either side of it."""
    x, y = axes
    share = (points[b, x] - points[a, x]) / (points[c, x] - points[a, x])
    return sign * ((points[b, y] - points[a, y]) - share * (points[c, y] - points[a, y])) < 0


@routine
def _chain(points: Array, span: Two, axes: Two, sign: float, chain: Array) -> Two:
    """The lower one, or with a `sign` of -1 the upper. It gives its size, and its changes."""
    (x, y), size, changes = axes, 0, 0
    for k in range(span[0], span[1]):
        left = right = _place(chain[:size], points, x, k)
        if left < size and points[chain[left], x] == points[k, x]:
            if sign * points[chain[left], y] <= sign * points[k, y]:
                continue
            right += 1
        elif 0 < left < size and not _is_below(points, axes, sign, chain[left - 1], k, chain[left]):
            continue
        while left > 1 and not _is_below(points, axes, sign, chain[left - 2], chain[left - 1], k):
            left -= 1
        while right + 1 < size:
            if _is_below(points, axes, sign, k, chain[right], chain[right + 1]):
                break
            right += 1
        gone = right - left
        for i in range(size - 1, right - 1 if not gone else size, -1):
            chain[i + 1] = chain[i]
        for i in range(right, size if gone > 1 else 0):
            chain[i + 1 - gone] = chain[i]
        chain[left], size, changes = k, size + 1 - gone, changes + 1 + gone
    return size, changes
