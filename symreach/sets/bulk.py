"""Samples, measures and outlines of unions of cells and zonotopes that are too many to list.

Each function gives None for a set that it cannot help with.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.errors import SolverError
from symreach.kernel.polygons import area
from symreach.kernel.polytopes import Polytopes
from symreach.sets import geometry
from symreach.sets.boxes import joined, rectangles
from symreach.sets.derived import Union
from symreach.sets.lazy import Cover, LazySet, Query
from symreach.sets.paved import Paved
from symreach.sets.polyhedra import ClippedBox
from symreach.sets.unions.zonotopes import MANY, ZonotopeUnion

Part = Paved | ZonotopeUnion

MOST_DRAWS = 64  # rounds of rejection sampling
TILE = 128  # polygons whose area is found in one call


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
    return [own for part in parts_of(given) or () for own in _polygons(part, coordinates).split()]


def _polygons(part: Part, coordinates: list[int]) -> Polytopes:
    if isinstance(part, Paved):
        boxes = part.projected(coordinates)
        return rectangles(boxes.lo, boxes.hi)
    return part.projected(coordinates).polytopes


def boxes_of(part: Part) -> Interval:
    """Of its cells, or those that its zonotopes are cut to."""
    return part._cells if isinstance(part, Paved) else Interval(part.lower, part.upper)


def shadow(given: LazySet, coordinates: list[int], limit: int, query: Query) -> Cover | None:
    if not has_cells(given):
        return None
    parts = parts_of(given) or []
    covers = [part.shadow(coordinates, max(1, limit // len(parts)), query) for part in parts]
    pieces = [piece for cover in covers for piece in cover.pieces]
    return Cover(pieces, all(cover.exact for cover in covers))


def volume(given: LazySet, query: Query) -> float | None:
    if not has_cells(given):
        return None
    parts = parts_of(given) or []
    if len(parts) == 1 and isinstance(parts[0], Paved):
        return parts[0].volume
    if not any((box.hi > box.lo).all(axis=1).any() for box in map(boxes_of, parts)):
        return 0.0
    if given.dim == 1:
        lower, upper = np.hstack([_ends(part) for part in parts])
        line = joined(Interval(lower[lower <= upper, None], upper[lower <= upper, None]))
        return float((line.hi - line.lo).sum())
    if given.dim == 2:
        return _area(Polytopes.join([_polygons(part, [0, 1]) for part in parts]), query)
    if sum(part.count for part in parts) > MANY:
        raise SolverError(
            "The set has too many overlapping pieces for an exact volume. Estimate it by "
            "`contains` on random points. A Bracket's `inner` has at least "
            "(1 - gap) * outer.volume()."
        )
    return None


def _ends(part: Part) -> Array:
    """Of each piece of a set of one dimension."""
    box = boxes_of(part)
    if isinstance(part, Paved):
        return np.hstack([box.lo, box.hi]).T
    lower, upper = part.centres - part._reach, part.centres + part._reach
    return np.hstack([np.maximum(lower, box.lo), np.minimum(upper, box.hi)]).T


def _area(shapes: Polytopes, query: Query) -> float:
    """Tile by tile, since `area` compares all pairs."""
    total, tiles = 0.0, [shapes]
    while tiles:
        if query.deadline.passed:
            raise SolverError("The time limit passed before the volume was found. Raise it.")
        if not len(tile := tiles.pop()):
            continue
        lower, upper = tile.extent.lo, tile.extent.hi
        low, high = lower.min(axis=0), upper.max(axis=0)
        middle = 0.5 * low + 0.5 * high
        crossing = ((lower < middle) & (upper > middle)).sum(axis=0)
        axis = crossing.argmin()
        if len(tile) <= TILE or 2 * crossing[axis] > len(tile) or not (low < middle).all():
            total += area(tile)
        else:
            heights = tile.points[:, axis] - middle[axis]
            tiles += [tile.clip(heights)[0], tile.clip(-heights)[0]]
    return total


def nearest(given: LazySet, target: Array, query: Query) -> Array | None:
    """Only pieces whose boxes are nearer than the best point so far are searched."""
    if isinstance(given, ClippedBox):
        return given.nearest(target)
    if isinstance(given, ZonotopeUnion) and given.count and given.fills_boxes:
        points = np.minimum(np.maximum(target, given.lower), given.upper)
        if given.count == 1 or (points == target).all(axis=1).any():
            return np.asarray(points[0] if given.count == 1 else target)
        return np.asarray(points[geometry.remoteness_from(target, points, points)(points).argmin()])
    best, distance = None, np.inf
    parts = [given] if isinstance(given, ZonotopeUnion) else parts_of(given) or []
    if not (boxes := [(part, box) for part in parts if len((box := boxes_of(part)).lo)]):
        return None
    ends = np.vstack([box.lo for _, box in boxes]), np.vstack([box.hi for _, box in boxes])
    remoteness = geometry.remoteness_from(target, *ends)
    for part, box in boxes:
        points = np.clip(target, box.lo, box.hi)
        at_least = remoteness(points)
        for k in np.argsort(at_least):
            if at_least[k] >= distance:
                break
            if query.deadline.passed:
                raise SolverError("The time limit passed before the point was found. Raise it.")
            if isinstance(part, Paved) or part._membership(points[k], k[None]).inside[0]:
                best, distance = points[k], at_least[k]
                break
            point = geometry.nearest_in(part._piece_at(k), target)
            if point is not None and (here := float(remoteness(point))) < distance:
                best, distance = point, here
    return best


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
