"""A lower bound on what an affine map attains, from enclosures of a few trajectories."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS
from symreach.common.arrays import Array


def greatest(paths: Interval, factors: int) -> Array:
    """At most the greatest sum of the first path and some of the others' differences from it.

    `paths` is (steps + 1, outputs, 1 + factors + signals). A signal's difference may be delayed by
    any number of steps, and each delay counts once. In row 0 only a monitored value has any.
    """
    gains = np.maximum((paths[..., 1:] - paths[..., :1]).lo, 0.0)
    total = gains[..., :factors].sum(axis=2) + gains[..., factors:].sum(axis=2).cumsum(axis=0)
    additions = len(gains) + gains.shape[2]
    return (paths[..., 0] + total * (1 - (additions + 2) * EPS)).lo
