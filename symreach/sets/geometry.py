"""Measures, samples, nearest points and outer approximations, from a set's convex pieces."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from itertools import combinations, islice

import numpy as np

from symreach.common.arrays import Array, overlaps
from symreach.common.budget import Deadline
from symreach.errors import SolverError
from symreach.kernel.polygons import area
from symreach.kernel.polytopes import convex_hulls
from symreach.kernel.tolerances import FLAT
from symreach.sets import matrices
from symreach.sets.convex import ConstrainedZonotope, Convex, Polytope
from symreach.sets.difference import difference
from symreach.sets.lazy import Query, boxes_of
from symreach.sets.unions import Listed

FAR = 1e7  # times a piece's width: from farther off, only the direction of a target counts
LEAST_GAIN = 1e-14  # of a piece's width: the search for a nearest point stops at a smaller step
MOST_ENTRIES, BATCH_ENTRIES = 100_000_000, 1_000_000  # of the determinants for a zonotope's volume


def volume(pieces: list[Convex], dim: int, query: Query) -> float:
    """Of the union, so that overlaps count once."""
    if not pieces:
        return 0.0
    if dim == 2:
        corners = [
            piece.corners if isinstance(piece, Polytope) else piece.hull_by(query.deadline).vertices
            for piece in pieces
        ]
        corners = [points for points in corners if len(points)]
        owner = np.repeat(np.arange(len(corners)), [len(points) for points in corners])
        return area(convex_hulls(np.vstack(corners), owner)) if corners else 0.0
    volumes = {piece: _convex_volume(piece, query.deadline) for piece in pieces}
    solid = [piece for piece in pieces if volumes[piece] > 0]
    ends = boxes_of([piece.compact for piece in solid] if len(solid) > 1 else solid, dim)
    i, j = overlaps(*ends, *ends)
    total = 0.0
    for k, piece in enumerate(solid):
        earlier = [solid[other] for other in j[(i == k) & (j < k)]]
        for part in difference([piece], earlier, query):
            total += volumes[part] if part in volumes else _convex_volume(part, query.deadline)
    return total


def _convex_volume(piece: Convex, deadline: Deadline) -> float:
    """A zonotope is tiled by one parallelotope for each choice of `dim` generators (Shephard)."""
    section = piece.section
    G = section.generators[:, section.generators.any(axis=0)]
    dim, count = G.shape
    if len(section.rows) or math.comb(count, dim) * dim**2 > MOST_ENTRIES:
        return piece.hull_by(deadline).volume
    if count < dim or not section.size.all():
        return 0.0
    unit = (G / section.size[:, None]).T
    if np.linalg.matrix_rank(unit, tol=FLAT) < dim:
        return 0.0
    total, choices = 0.0, combinations(range(count), dim)
    while batch := list(islice(choices, 1 + BATCH_ENTRIES // dim**2)):
        if deadline.passed:
            raise SolverError("The time limit passed before the volume was found. Raise it.")
        total += np.abs(np.linalg.det(unit[np.array(batch)])).sum()
    return float(total * np.prod(2 * section.size))


def convex_hull(pieces: list[Convex]) -> list[Convex]:
    """As one piece, or none."""
    if len(pieces) < 2:
        return pieces
    polygons = [piece for piece in pieces if isinstance(piece, Polytope) and piece.dim == 2]
    if len(polygons) < len(pieces):
        return [
            ConstrainedZonotope.of(matrices.union([piece.section.matrices() for piece in pieces]))
        ]
    points = np.vstack([polygon.corners for polygon in polygons])
    return [Polytope.around(points, np.max([polygon.margin for polygon in polygons], axis=0))]


def sample(pieces: list[Convex], count: int, random: np.random.Generator) -> Array:
    """Random mixtures of each piece's extreme points; even over a parallelotope."""
    owner = random.integers(len(pieces), size=count)
    dim = len(pieces[0].box[0])
    points = np.empty((count, dim))
    for k in np.unique(owner).tolist():
        section, mine = pieces[k].section, owner == k
        if not len(section.rows) and (width := section.generators.shape[1]) <= dim:
            factors = random.uniform(-1, 1, (int(mine.sum()), width))
            points[mine] = section.centre + factors @ section.generators.T
            continue
        directions = random.normal(size=(min(4 * dim + 8, 2 * dim + int(mine.sum())), dim))
        directions = np.vstack([directions, -directions]) / np.where(
            section.size > 0, section.size, 1.0
        )
        corners = np.array([o.point for o in section.extremes(directions) if o.point is not None])
        weights = random.dirichlet(np.full(len(corners), 3 / len(corners)), int(mine.sum()))
        points[mine] = corners[0] + weights @ (corners - corners[0])
    return points


def nearest(pieces: list[Convex], target: Array) -> Array:
    lower, upper = boxes_of(pieces, len(target))
    remoteness = remoteness_from(target, lower, upper)
    at_least = remoteness(np.clip(target, lower, upper))
    best, least = None, np.inf
    for k in np.argsort(at_least).tolist():
        if at_least[k] >= least:
            break
        point = nearest_in(pieces[k], target)
        if point is not None and (here := float(remoteness(point))) < least:
            best, least = point, here
    if best is None:
        raise SolverError("No point of the set was found: it is empty, or too thin for the solver.")
    return best


def remoteness_from(target: Array, lower: Array, upper: Array) -> Callable[[Array], Array]:
    """A function that rises with the distance from `target`, for points in these boxes.

    The distances themselves overflow for a far target, or all round to one number.
    """
    origin = np.clip(target, lower.min(axis=0), upper.max(axis=0))
    scale = max(np.abs(target - origin).max(), np.abs([lower, upper]).max(), sys.float_info.min)
    pull = 2 * ((target - origin) / scale)
    return lambda points: ((points - origin) * ((points - origin) / scale - pull)).sum(axis=-1)


def nearest_in(piece: Convex, target: Array) -> Array | None:
    """Wolfe's method: the nearest point in the hull of the extreme points found so far."""
    from scipy.optimize import nnls

    lower, upper = piece.box
    origin, reach = np.clip(target, lower, upper), FAR * (upper - lower).max()
    if (distance := np.abs(target - origin).max()) > reach:
        target = origin + (target - origin) / distance * reach
    point, corners = None, np.zeros((0, len(target)))
    direction = target - 0.5 * (lower + upper)
    for _ in range(100 + 20 * len(target)):
        corner = piece.extreme(direction).point
        if corner is None:
            break
        least = LEAST_GAIN * np.abs(direction) @ (upper - lower)
        if point is not None and direction @ (corner - point) <= least:
            break
        corners = np.vstack([corners, corner])
        offsets = (corners - target).T
        system = np.vstack([offsets / (np.abs(offsets).max() or 1.0), np.ones(len(corners))])
        weights = nnls(system, np.eye(len(system))[-1])[0]
        corners, weights = corners[weights > 0], weights[weights > 0] / weights.sum()
        last, point = point, corners[0] + weights @ (corners - corners[0])
        if last is not None and (last == point).all():
            break
        direction = target - point
    return point


def enclosure(
    cover: list[Convex], count: int, dim: int, deadline: Deadline
) -> list[ConstrainedZonotope]:
    """At most `count` small polytopes around groups of neighbouring pieces."""
    merged = Listed(tuple(cover), dim).merged(count, deadline)
    return [piece.section for piece in merged.members]
