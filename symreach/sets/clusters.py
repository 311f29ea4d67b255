"""Groups of nearby points."""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array

NARROWEST = 1e-12  # of the points' extent: a group no wider is not worth cutting


def cluster_labels(points: Array, count: int, within: Array | None = None) -> Array:
    """A group for each row, numbered from 0, at most `count` in all: the widest are cut in two.

    The groups refine any `within`, which are numbered alike, and are never fewer than those.
    """
    unit = ratio(points - points.min(axis=0), np.ptp(points, axis=0))
    labels = np.zeros(len(points), dtype=int) if within is None else within
    groups = labels.max() + 1
    while groups < count:
        order = np.argsort(labels, kind="stable")
        starts = np.searchsorted(labels[order], np.arange(groups))
        low = np.minimum.reduceat(unit[order], starts)
        high = np.maximum.reduceat(unit[order], starts)
        axes, widths = (high - low).argmax(axis=1), (high - low).max(axis=1)
        widest = np.argsort(-widths, kind="stable")[: count - groups]
        widest = widest[widths[widest] > max(0.5 * widths.max(), NARROWEST)]
        if not len(widest):
            break
        fresh = np.full(groups, -1)
        fresh[widest] = groups + np.arange(len(widest))
        middles = 0.5 * (low + high)[np.arange(groups), axes]
        moved = (fresh[labels] >= 0) & (unit[np.arange(len(unit)), axes[labels]] > middles[labels])
        labels, groups = np.where(moved, fresh[labels], labels), groups + len(widest)
    return labels
