"""Samples, measures and outlines of unions of cells and zonotopes that are too many to list.

Each function gives None for a set that it cannot help with.
"""

from __future__ import annotations

import numpy as np

from symreach.common.arrays import Array
from symreach.sets.boxes import rectangles
from symreach.sets.derived import Union
from symreach.sets.lazy import Cover, LazySet, Query
from symreach.sets.paved import Paved
from symreach.sets.unions import MANY, ZonotopeUnion

Part = Paved | ZonotopeUnion

MOST_DRAWS = 64  # rounds of rejection sampling


def parts_of(given: LazySet) -> list[Part] | None:
    """Those members of such a union that have any piece."""
    members = given.members if isinstance(given, Union) else (given,)
    parts = [member for member in members if isinstance(member, Part)]
    if len(parts) < len(members):
        return None
    if not any(isinstance(part, Paved) or part.count > MANY for part in parts):
        return None
    return [
        part for part in parts if (part.chosen.any() if isinstance(part, Paved) else part.count)
    ]


def has_cells(given: LazySet) -> bool:
    """Whether it is such a union, with a paving among its members."""
    members = given.members if isinstance(given, Union) else (given,)
    return parts_of(given) is not None and any(isinstance(member, Paved) for member in members)


def outlines(given: LazySet, coordinates: list[int]) -> list[Array] | None:
    """Of the projection on two coordinates. Zonotopes are cut only to their limits in those."""
    if len(coordinates) != 2 or not has_cells(given):
        return None
    found = []
    for part in parts_of(given) or ():
        if isinstance(part, Paved):
            boxes = part.projected(coordinates)
            found += rectangles(boxes.lo, boxes.hi).split()
        else:
            found += part.projected(coordinates)._polygons[0].split()
    return found


def shadow(given: LazySet, coordinates: list[int], limit: int, query: Query) -> Cover | None:
    if not has_cells(given):
        return None
    parts = parts_of(given) or []
    covers = [part.shadow(coordinates, max(1, limit // len(parts)), query) for part in parts]
    pieces = [piece for cover in covers for piece in cover.pieces]
    return Cover(pieces, all(cover.exact for cover in covers))


def volume(given: LazySet, query: Query) -> float | None:
    match parts_of(given):
        case [Paved() as paved]:
            return paved.volume
    return None


def sample(given: LazySet, count: int, random: np.random.Generator) -> Array | None:
    """Each part gives an equal share of the points; those of a paving are spread evenly."""
    if not (parts := parts_of(given)):
        return None
    found = np.zeros((0, given.dim))
    for _ in range(MOST_DRAWS):
        drawn = [_drawn(part, count + 16, random) for part in parts]
        found = np.vstack([found, *drawn])
        if len(found) >= max(count, 1):
            return found[random.permutation(len(found))[:count]]
    return None


def _drawn(part: Part, count: int, random: np.random.Generator) -> Array:
    """At most so many points of it."""
    if isinstance(part, Paved):
        lower, upper = part._cells.lo, part._cells.hi
        widths = upper - lower
        weights = (widths[:, widths.all(axis=0)] / widths.max(axis=0)[widths.all(axis=0)]).prod(1)
        cells = random.choice(len(lower), count, p=weights / weights.sum())
        points = lower[cells] + widths[cells] * random.random((count, part.dim))
        return np.minimum(points, upper[cells])
    some = part.take(random.integers(part.count, size=count))
    factors = random.uniform(-1, 1, (count, some.generators.shape[2], 1))
    points = some.centres + (some.generators @ factors)[..., 0]
    held = np.clip(points, some.lower, some.upper)
    return held[(np.abs(held - points) <= 0.5 * part._slack).all(axis=1)]
