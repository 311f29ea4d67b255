"""For pictures: where a set meets a plane along two of its axes, as polygons. Not certified."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.kernel.polytopes import Polytopes
from symreach.kernel.tolerances import FLAT
from symreach.sets.boxes import joined, rectangles
from symreach.sets.bulk import Part, boxes_of
from symreach.sets.paved import Paved
from symreach.sets.unions import ZonotopeUnion
from symreach.sets.unions.base import BATCH_ENTRIES


def within_halfspaces(shapes: Polytopes, normals: Array, offsets: Array) -> Polytopes:
    """Each polygon where its own normals @ x <= offsets, shaped (polygons, rows, 1 or 2)."""
    left = np.arange(len(shapes))
    for row in range(normals.shape[1]):
        if not len(shapes):
            break
        own, points = left[shapes.owner], shapes.points[:, : normals.shape[2]]
        shapes, kept = shapes.clip(
            np.einsum("ij,ij->i", normals[own, row], points) - offsets[own, row]
        )
        left = left[kept]
    return shapes


def sliced(part: Part, shown: list[int], point: Array) -> list[Polytopes]:
    """Along one or two `shown` axes, where the others have their values in `point`."""
    hidden = np.setdiff1d(np.arange(part.dim), shown)
    boxes = boxes_of(part)
    near = (boxes.lo - part._slack <= point) & (point <= boxes.hi + part._slack)
    met = np.flatnonzero(near[:, hidden].all(axis=1))
    if not len(met):
        return []
    if isinstance(part, Paved):
        boxes = joined(Interval(boxes.lo[met][:, shown], boxes.hi[met][:, shown]))
        return [rectangles(boxes.lo, boxes.hi)]
    solid = np.flatnonzero((part.upper > part.lower)[met].any(axis=0))
    batches = np.array_split(met, 1 + len(met) * part.generators[0].size ** 2 // BATCH_ENTRIES)
    return [_zonotopes(part.take(batch), solid, shown, point) for batch in batches if len(batch)]


def _zonotopes(union: ZonotopeUnion, solid: Array, shown: list[int], point: Array) -> Polytopes:
    """Each box, cut by its zonotope's facets. Only the `solid` axes have any width."""
    shapes = rectangles(union.lower[:, shown], union.upper[:, shown])
    if not len(solid):
        return shapes
    scale = (union._reach + union._slack)[:, solid]
    unit = union.generators[:, solid] / scale[..., None]
    unit = unit[..., unit.any(axis=(0, 1))]
    if (np.linalg.det(unit @ unit.transpose(0, 2, 1)) <= FLAT).any():  # its edges need facets too
        sides = np.broadcast_to(FLAT * np.eye(len(solid)), (len(unit), len(solid), len(solid)))
        unit = np.concatenate([unit, sides], axis=2)
    facets = facet_normals(unit)
    reach = np.abs(facets @ unit).sum(axis=2)
    normals = np.zeros((*reach.shape, union.dim))
    normals[..., solid] = facets / scale[:, None]
    origin = point.copy()
    origin[shown] = 0.0
    shift = (normals @ (union.centres - origin)[..., None])[..., 0]
    normals = normals[..., shown]
    return within_halfspaces(
        shapes, np.hstack([normals, -normals]), np.hstack([reach + shift, reach - shift])
    )


def facet_normals(generators: Array) -> Array:
    """For each zonotope, a normal to each choice of all but one dimension's worth of generators."""
    count, dim, width = generators.shape
    if dim == 1:
        return np.ones((count, 1, 1))
    choices = np.array(list(combinations(range(width), dim - 1)))
    spans = generators[:, :, choices].transpose(0, 2, 1, 3)
    minors = (np.delete(spans, axis, axis=2) for axis in range(dim))
    return np.stack([(-1) ** k * np.linalg.det(minor) for k, minor in enumerate(minors)], axis=2)
