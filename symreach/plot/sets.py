"""A set in one, two or three coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.plot.axes import axes_for, label, shown
from symreach.plot.notes import flag_cover
from symreach.plot.shapes import LEAST_EXTENT, bars, fill, solids
from symreach.sets import HybridZonotope, bulk
from symreach.sets.arguments import query_of
from symreach.sets.convex import Convex
from symreach.sets.lazy import Cover

MOST_PIECES = 20_000  # past this, a picture shows fewer pieces that cover the set
MOST_SOLIDS = 1000  # likewise in three coordinates, where each piece takes many LPs
PICTURE_TIME = 30.0
ON_FACE = 1e-7  # of a solid's size: a vertex this near a face is drawn as one of its corners
FLATTEST = 1e-9  # of a solid's longest side: no side is stretched more to order a face's corners


def outlines_of(cover: Cover, dim: int) -> list[Array]:
    """The pieces' vertices; in three coordinates, their faces."""
    if dim == 3:
        return [face for piece in cover.pieces for face in _faces(piece)]
    return [piece.vertices for piece in cover.pieces if len(piece.vertices)]


def _faces(piece: Convex) -> list[Array]:
    vertices, normals, offsets, volume = piece.hull
    if len(vertices) < 3:
        return [vertices] if len(vertices) else []
    scale = np.ptp(vertices, axis=0) + LEAST_EXTENT
    faces = [vertices]
    if volume:
        touching = offsets - vertices @ normals.T < ON_FACE * (np.abs(normals) @ scale)
        faces = [vertices[on] for on in np.unique(touching.T, axis=0) if on.sum() > 2]
    ordered = []
    for face in faces:
        unit = (face - face.mean(axis=0)) / np.maximum(scale, FLATTEST * scale.max())
        x, y = np.linalg.svd(unit)[2][:2] @ unit.T
        ordered.append(face[np.argsort(np.arctan2(y, x))])
    return ordered


@hooks.draw.register(HybridZonotope)
def plot_set(given: HybridZonotope, coordinates: Any, *, ax: Any, **style: Any) -> Any:
    indices, names = shown(
        coordinates,
        given.names,
        given.dim,
        3 if given.dim == 3 and (ax is None or ax.name == "3d") else 2,
    )
    ax = axes_for(ax, len(indices))
    label(ax, names)
    limit = MOST_SOLIDS if len(indices) == 3 else MOST_PIECES
    structure, query, exact = given._structure, query_of(PICTURE_TIME), True
    if (outlines := bulk.outlines(structure, indices)) is None:
        cover = bulk.shadow(structure, indices, limit, query)
        cover = cover or structure.shadow(indices, limit, query)
        outlines, exact = outlines_of(cover, len(indices)), cover.exact
    if not {"color", "facecolor", "fc"} & style.keys():
        style["color"] = f"C{sum(c.get_gid() == 'set' for c in ax.collections) % 10}"
    style.setdefault("gid", "set")
    if len(indices) == 1:
        fill(ax, [bar[:, ::-1] for bar in bars(outlines, 0.0, 0.03)], style)
        ax.set(ylim=(-1, 1), yticks=[])
    else:
        (fill if len(indices) == 2 else solids)(ax, outlines, style)
    if not exact:
        flag_cover(ax, "the set")
    return ax
