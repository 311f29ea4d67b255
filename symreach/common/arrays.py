"""The array type, and small helpers on arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def axis_directions(dim: int) -> Array:
    return np.vstack([np.eye(dim), -np.eye(dim)])


def ragged_range(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths laid end to end: each entry's run, and its place in that run."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def within(points: Array, lower: Array, upper: Array) -> Array:
    """Which rows of `points` lie in the box."""
    return np.asarray(((points >= lower) & (points <= upper)).all(axis=1))


def overlaps(
    lower: Array, upper: Array, other_lower: Array, other_upper: Array
) -> tuple[Array, Array]:
    """The pairs of boxes, one from each list, that meet; sorted by the first. A box is a row."""
    step = max(1, 4_000_000 // max(1, len(other_lower)))
    found = [np.zeros((2, 0), dtype=int)]
    for start in range(0, len(lower), step):
        low, high = lower[start : start + step, None], upper[start : start + step, None]
        meet = np.ones((len(low), len(other_lower)), dtype=bool)
        for axis in range(lower.shape[1]):
            meet &= (low[..., axis] <= other_upper[:, axis]) & (
                high[..., axis] >= other_lower[:, axis]
            )
        first, second = np.nonzero(meet)
        found.append(np.stack([first + start, second]))
    first, second = np.hstack(found)
    return first, second
