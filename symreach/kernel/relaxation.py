"""One affine map and an error for all the cells of a mesh that a box meets.

A cell's leaves are centres + slopes @ (arguments - anchors) + radii · bands, to within a remainder.
Each band is in [-1, 1]. Arrays have a row for each pair of a box and a cell, and are finite.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import sum_error
from symreach.common.arrays import Array


class CellMaps(NamedTuple):
    anchors: Array  # (pairs, arguments)
    centres: Array  # (pairs, leaves), like the last two
    slopes: Array  # (pairs, leaves, arguments)
    radii: Array
    remainder: Array


def offsets_from(
    slopes: Array, gains: Array, box: Interval, bands: Interval, cells: CellMaps
) -> Interval:
    """Holds leaves - slopes @ arguments - gains · bands, over a box of one or two arguments and a
    range for each band. Any `slopes` and `gains` will do."""
    middle, turn, excess = box.mid, cells.slopes - slopes, cells.radii - gains
    value = cells.centres + excess * bands.mid
    value += _times(cells.slopes, middle - cells.anchors) - _times(slopes, middle)
    reach = cells.remainder + _times(np.abs(turn), box.radius) + np.abs(excess) * bands.radius
    terms = _times(np.abs(cells.slopes) + np.abs(slopes), box.magnitude + np.abs(cells.anchors))
    terms += (np.abs(cells.radii) + np.abs(gains)) * bands.magnitude
    reach += sum_error(16, terms + np.abs(cells.centres) + reach)
    return Interval(value - reach, value + reach)


def _times(slopes: Array, vectors: Array) -> Array:
    return np.asarray(np.einsum("pla,pa->pl", slopes, vectors))
