"""Convex outlines on Matplotlib axes. Thin and flat ones stay visible."""

from __future__ import annotations

from typing import Any

import numpy as np

from symreach.common.arrays import Array, ragged_range

EDGE_WIDTH = 0.6
THIN = 2e-3  # of the whole picture
INVISIBLE = 1e-7  # of the whole picture: a thinner outline is drawn as a line, a smaller as a dot
ONE_POINT = 1e-9  # of their distance from the origin: outlines all this close together are a dot
LEAST_EXTENT = 1e-300  # added to a width that is divided by, since a flat set has none


def _styled(style: dict[str, Any]) -> dict[str, Any]:
    """With the edge in the colour of the face unless it is given its own."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import Collection

    style = normalize_kwargs(style, Collection)
    colour = style.pop("color", "C0")
    return {
        "facecolor": colour,
        "edgecolor": style.get("facecolor", colour),
        "linewidth": EDGE_WIDTH,
    } | style


def fill(ax: Any, outlines: list[Array], style: dict[str, Any]) -> None:
    """As one path, whose parts all turn the same way: it has no seams and no darker overlaps."""
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.path import Path

    if not outlines:
        return
    own_edges = {"edgecolor", "edgecolors", "ec"} & style.keys()
    style, counts, points = _styled(style), np.array(list(map(len, outlines))), np.vstack(outlines)
    ax.update_datalim([points.min(axis=0), points.max(axis=0)])
    starts, extent = np.cumsum(counts) - counts, ax.dataLim.size + LEAST_EXTENT
    owner, place = ragged_range(counts + 1)
    unit = ((points - points.min(axis=0)) / extent)[starts[owner] + place % counts[owner]]
    twice = np.bincount(
        owner[:-1],
        (unit[:-1, 0] * unit[1:, 1] - unit[:-1, 1] * unit[1:, 0]) * (np.diff(owner) == 0),
    )
    closed = points[starts[owner] + np.where(twice[owner] < 0, -place, place) % counts[owner]]
    codes = np.where(
        place == 0, Path.MOVETO, np.where(place == counts[owner], Path.CLOSEPOLY, Path.LINETO)
    )
    sizes = (
        (np.maximum.reduceat(points, starts) - np.minimum.reduceat(points, starts)) / extent
    ).max(axis=1)
    # Seen through, the edges between pieces would show; then only thin pieces get any.
    bare = style.get("alpha") not in (None, 1) and not own_edges
    style = {"joinstyle": "round"} | style | ({"linewidth": 0} if bare else {})
    patch: Any = PolyCollection([], **style)
    patch.set_verts_and_codes([closed], [codes.astype(np.uint8)])
    ax.add_collection(patch, autolim=False)
    thin = np.flatnonzero(np.abs(twice) <= (THIN if bare else INVISIBLE) * sizes)
    stroke = {
        "color": style["edgecolor"],
        "alpha": style.get("alpha"),
        "zorder": patch.get_zorder(),
    }
    if len(thin) and (bare or len(thin) == len(outlines)):
        lines = [np.vstack([outlines[i], outlines[i][:1]]) for i in thin]
        ax.add_collection(LineCollection(lines, linewidth=1.5, **stroke), autolim=False)
    if (np.ptp(points, axis=0) <= ONE_POINT * np.abs(points).max()).all():
        sizes[:] = 0.0
    if len(dots := points[starts[sizes <= INVISIBLE]]):
        ax.plot(*dots.T, linestyle="none", marker="o", markersize=3, **stroke)
    ax.autoscale_view()


def bars(outlines: list[Array], at: float, half_width: float) -> list[Array]:
    """Intervals as rectangles, (across, along)."""
    return [
        np.column_stack(
            [at + half_width * np.array([-1, 1, 1, -1]), np.repeat([o.min(), o.max()], 2)]
        )
        for o in outlines
    ]


def solids(ax: Any, faces: list[Array], style: dict[str, Any]) -> None:
    """Polygons in space, some of which may be segments or points."""
    from matplotlib.colors import to_rgb
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    if not faces:
        return
    own_edges = {"edgecolor", "edgecolors", "ec"} & style.keys()
    style, had_data = {"alpha": 0.6} | _styled(style), ax.has_data()
    if not own_edges:
        style |= {"edgecolor": 0.6 * np.array(to_rgb(style["facecolor"])), "linewidth": 0.3}
    # Matplotlib would pad unequal polygons with uninitialised memory, and warn of overflow in it.
    places = np.arange(max(map(len, faces)))
    polygons = [face[np.minimum(places, len(face) - 1)] for face in faces if len(face) > 2]
    if polygons:
        ax.add_collection3d(Poly3DCollection(polygons, **style))
    for face in faces:
        if len(face) < 3:
            ax.plot(
                *face.T,
                color=style["facecolor"],
                marker="o" if len(face) == 1 else "",
                markersize=3,
            )
    ax.auto_scale_xyz(*np.vstack(faces).T, had_data=had_data)
