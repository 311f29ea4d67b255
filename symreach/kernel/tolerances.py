"""The resolution of the set algebra: what "exact" means for a set that is held in floats.

These are stated limits, not proofs. Each says how far an answer may be from the true one, and on
which side. Rounding is accounted for in full in `zonotopes`, `supports` and `duality`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array

# These only ever admit more points.
CLOSE = 1e-11  # of a set's size: a point this near counts as in it
ON_PLANE = 1e-12  # of a row's terms: an inequality that fails by no more than this holds
ROW_SLACK = 1e-14  # queries widen each constraint by this share of its terms, for rounding

COMPILED_GAP = 0.01  # of the width of a compiled set with many pieces

# These may move a boundary either way, by about this share of the set's size.
PINNED = 2e-11  # a factor held this near an end of its range may be taken to be at that end
IMPLIED = 1e-10  # a factor's limit that the rows enforce to within this may be dropped
NOISE = 1e-13  # beside the rest of its row, an entry or a difference this small is rounding
FLAT = 1e-9  # thinner than this, relative to its bounding box, a set has no thickness
TOUCH = 1e-9  # reaching no farther than this past a facet is only touching it

# The two places where a solver's word is taken without a certificate.
MILP_MARGIN = 1e-7  # of the objective's range: ten times the tolerances that the solvers are given
EXTENT_MARGIN = 1e-9  # of a coordinate's magnitude


def tolerance(size: Array, position: Array) -> Array:
    """How far outside a set a point may lie, in each coordinate, and still count as in it."""
    return CLOSE * size + 8 * EPS * np.abs(position) + 1e-290


def compiled_gap(width: Array, magnitude: Array) -> Array:
    """How far a bound may lie past a compiled set of many pieces, in a domain of this magnitude."""
    return COMPILED_GAP * width + CLOSE * magnitude


def position_noise(position: Array) -> Array:
    """Points near `position` that are no farther apart than this may be one, computed two ways."""
    return 64 * EPS * np.abs(position)


def centre_error(centre: Array) -> Array:
    """Twice the rounding of the last operation that gave it."""
    return EPS * np.abs(centre)


def touching_distance(normals: Array, centre: Array, size: Array) -> Array:
    """How far a set within `centre ± size` may reach along each normal past a facet it touches."""
    return np.abs(normals) @ (TOUCH * size + position_noise(centre))


def in_halfspaces(points: Array, H: Array, h: Array) -> Array:
    """Whether H x <= h for each row x. False is proven, in up to 4,000 dimensions."""
    return (points @ H.T <= h + ON_PLANE * (np.abs(points) @ np.abs(H).T)).all(axis=1)


def row_slack(terms: Array, size: Array) -> Array:
    """How far to widen equalities, each of so many `terms` whose magnitudes sum to `size`.

    It covers one evaluation of the row, and ROW_SLACK for the operations that made it.
    """
    return (ROW_SLACK + terms * EPS) * size


def factor_slack(A: Any, slack: Array) -> Array:
    """About how far the `slack` of sparse rows lets each factor stray from where they hold it."""
    entries, firmness = A.tocoo(), np.zeros(A.shape[1])
    np.maximum.at(firmness, entries.col, abs(entries.data) / (slack + TINY)[entries.row])
    return 8 / (firmness + TINY)


def trusted_bound(bound: float, objective: Array) -> float:
    """A MILP solver's `bound` over variables in [0, 1], widened past the solver's tolerances."""
    return bound + MILP_MARGIN * np.abs(objective).sum()


def trusted_box(lower: Array, upper: Array) -> tuple[Array, Array]:
    """An LP solver's box around a polytope, widened far past the solver's tolerances."""
    room = 0.125 * (upper - lower) + EXTENT_MARGIN * (np.abs(lower) + np.abs(upper))
    return lower - room, upper + room
