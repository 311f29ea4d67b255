"""Where a mesh must be finer than its tolerance alone asks."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array, overlaps


class Grading(NamedTuple):
    """Over each of some boxes of its arguments, how thick each leaf's band may be."""

    lower: Array  # (boxes, arguments)
    upper: Array
    allowed: Array  # (boxes, leaves)

    def over(self, cells: Array) -> Array:
        """(cells, leaves), for cells given by their corners; infinite away from every box."""
        cell, box = overlaps(cells.min(axis=1), cells.max(axis=1), self.lower, self.upper)
        allowed = np.full((len(cells), self.allowed.shape[1]), np.inf)
        np.minimum.at(allowed, cell, self.allowed[box])
        return allowed


# By the texts of a mesh's arguments and leaves. Meshes that read alike share one.
Gradings = Mapping[tuple[str, ...], Grading]
