"""Differences of sets, worked out on their convex pieces."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from symreach.common.arrays import axis_directions
from symreach.common.budget import Deadline
from symreach.errors import SolverError
from symreach.kernel.tolerances import TOUCH, touching_distance
from symreach.sets.convex import ConstrainedZonotope, Convex
from symreach.sets.lazy import (
    PIECE_LIMIT,
    LazySet,
    PieceLimitError,
    Query,
    boxes_of,
    out_of_time,
    support_of_pieces,
)
from symreach.sets.polyhedra import Halfspaces

MOST_PARTS = 20_000
ROUGH_PIECES = 64  # of a set that has too many to list, which may still settle `is_subset`

Cutter = Callable[[ConstrainedZonotope, Halfspaces], list[ConstrainedZonotope]]


def facets_of(piece: Convex, deadline: Deadline) -> Halfspaces:
    section = piece.section
    G = section.generators[:, section.generators.any(axis=0)]
    unit = G / np.where(section.size > 0, section.size, 1.0)[:, None]
    if (
        len(section.rows)
        or G.shape[1] != np.count_nonzero(section.size)
        or (G.size and np.linalg.cond(unit) > 1e6)
    ):
        hull = piece.hull_by(deadline)
        return hull.normals, hull.offsets
    # A box or a parallelotope, in any dimension.
    wide, normals = section.size > 0, np.eye(len(G))
    normals[np.ix_(wide, wide)] = np.linalg.inv(G[wide])
    normals = np.vstack([normals, -normals])
    return normals, np.array([optimum.bound for optimum in section.extremes(normals)])


def _beyond(
    piece: ConstrainedZonotope, facets: Halfspaces, overlap: float = 0.0
) -> list[ConstrainedZonotope]:
    """Parts that make up the closure of `piece` without the closed polytope."""
    normals, offsets = facets
    slack = touching_distance(normals, piece.centre, piece.size)
    if piece.cut(normals, -np.inf, offsets + slack).is_empty:
        return [piece]
    parts: list[ConstrainedZonotope] = []
    for normal, offset, touch in zip(normals, offsets, slack, strict=True):
        if (
            reach := normal @ piece.centre + np.abs(normal @ piece.generators).sum()
        ) > offset + touch:
            top, bottom = piece.extremes(np.array([normal, -normal]))
            reach = top.bound
        if reach > offset + touch:
            if -bottom.bound >= offset - touch:
                return [*parts, piece]
            parts.append(piece.cut(normal[None], offset, np.inf))
            piece = piece.cut(normal[None], -np.inf, offset + overlap * (reach - offset))
    return parts


def _not_inside(piece: ConstrainedZonotope, facets: Halfspaces) -> list[ConstrainedZonotope]:
    """Parts that make up `piece` without the polytope's interior."""
    normals, offsets = facets
    slack = touching_distance(normals, piece.centre, piece.size)
    if piece.cut(normals, -np.inf, offsets - 4 * slack).is_empty:
        return [piece]
    parts = []
    for normal, offset, touch in zip(normals, offsets, slack, strict=True):
        part = piece.cut(normal[None], offset - touch, np.inf)
        if not part.is_empty:
            parts.append(part)
            piece = piece.cut(normal[None], -np.inf, offset - 2 * touch)
    return parts


def _subtract(
    parts: list[ConstrainedZonotope], subtrahends: list[Convex], query: Query, cut: Cutter
) -> list[ConstrainedZonotope]:
    """What `cut` leaves of the parts, after each subtrahend in turn."""
    for subtrahend in subtrahends:
        (low, high), facets, kept = subtrahend.box, None, []
        for part in parts:
            if query.deadline.passed:
                raise out_of_time().as_public()
            slack = TOUCH * part.size
            if (part.box[0] > high + slack).any() or (part.box[1] < low - slack).any():
                kept.append(part)
            else:
                facets = facets or facets_of(subtrahend, query.deadline)
                kept += cut(part, facets)
        if len(parts := kept) > MOST_PARTS:
            raise SolverError(f"Taking one set from the other leaves over {MOST_PARTS:,} pieces.")
    return parts


def difference(
    pieces: list[Convex], others: list[Convex], query: Query
) -> list[ConstrainedZonotope]:
    """The closure of what is in `pieces` and not in `others`."""
    return _subtract([piece.section for piece in pieces], others, query, _beyond)


def is_subset(inner: LazySet, outer: LazySet, query: Query) -> bool:
    if inner is outer:
        return True
    others = None
    try:
        others = outer.pieces(PIECE_LIMIT, query)
        return _covered(inner.pieces(PIECE_LIMIT, query), others, query)
    except PieceLimitError as error:
        if not query.deadline.passed:
            if _sticks_out(inner, outer, query.share(0.5)):
                return False
            if others and _covered(inner.cover(ROUGH_PIECES, query).pieces, others, query):
                return True
        raise error.as_public() from None


def _covered(pieces: list[Convex], others: list[Convex], query: Query) -> bool:
    return not any(difference([piece], others, query) for piece in pieces)


def _sticks_out(inner: LazySet, outer: LazySet, query: Query) -> bool:
    """Whether some pieces of `inner` reach clearly past the bounds of `outer`."""
    directions = axis_directions(inner.dim)
    pieces = inner.some_pieces(ROUGH_PIECES, np.random.default_rng(0), query.share(0.5))
    limits = outer.support(directions, query._replace(solver="certified")).values
    return any(
        end.point is not None and normal @ end.point > limit
        for piece in pieces
        for normal, end, limit in zip(
            directions,
            piece.extremes(directions),
            limits + touching_distance(directions, piece.section.centre, piece.section.size),
            strict=True,
        )
    )


def erosion(
    pieces: list[Convex], subtrahends: list[Convex], query: Query
) -> list[ConstrainedZonotope]:
    """{x : x + each subtrahend lies within the union of `pieces`}. There is at least one."""
    if not pieces:
        return []
    dim = len(subtrahends[0].box[0])
    anchor = subtrahends[0].extreme(np.zeros(dim)).point  # any point of the subtrahend
    assert anchor is not None
    lower, upper = boxes_of(pieces, dim)
    lower, upper = lower.min(axis=0), upper.max(axis=0)
    frame = pieces[0].section if len(pieces) == 1 else ConstrainedZonotope.between(lower, upper)
    normals, offsets = facets_of(frame, query.deadline)
    reach = support_of_pieces(subtrahends, normals)
    slack = 1e-3 * touching_distance(normals, frame.centre, frame.size)
    core = frame.mapped(np.eye(dim), -anchor).cut(normals, -np.inf, offsets - reach + slack)
    if core.is_empty or len(pieces) == 1:
        return [] if core.is_empty else [core]
    # The holes overlap, so that their interiors cover all that is outside the pieces.
    room = np.where(
        upper - lower > TOUCH * (upper - lower).max(), upper - lower, 1.0 + np.abs(upper)
    )
    around = ConstrainedZonotope.between(lower - 0.1 * room, upper + 0.1 * room)
    holes = _subtract([around], pieces, query, partial(_beyond, overlap=0.01))
    minus = np.hstack([np.eye(dim), -np.eye(dim)])
    blocked: list[Convex] = [
        hole.times(other.section).mapped(minus) for hole in holes for other in subtrahends
    ]
    return _subtract([core], blocked, query, _not_inside)
