"""A bracket over its domain: inside, undecided and outside, in a slice along one or two states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.errors import ModelError
from symreach.kernel.tolerances import touching_distance
from symreach.plot.axes import axes_for, label
from symreach.plot.labels import typeset
from symreach.plot.notes import flag_cover
from symreach.plot.sets import MOST_PIECES, PICTURE_TIME, outlines_of
from symreach.plot.shapes import fill
from symreach.results.bracket import Bracket
from symreach.sets import HybridZonotope, bulk, slices
from symreach.sets.arguments import indices_of, query_of, vector
from symreach.sets.boxes import rectangles
from symreach.sets.paved import Paved
from symreach.sets.ranges import labelled_ranges

INNER, UNDECIDED, OUTSIDE = "#2c7bb6", "#fdae42", "#ececec"
RIM = 0.4  # points, around the outer set, so that no part of it is too thin to see
BAR = 0.04  # of the picture: half the thickness of what lies at one value of a finite-valued state


@hooks.draw.register(Bracket)
def plot_bracket(bracket: Bracket, coordinates: Any, *, at: Any, ax: Any, **style: Any) -> Any:
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import Collection
    from matplotlib.patches import Patch

    names, listed = bracket.names, _listed_values(bracket)
    shown, point = _plane(bracket, coordinates, at, listed)
    ax = axes_for(ax, len(shown))
    label(ax, [names[k] for k in shown])
    ends = np.array(bracket._domain)[:, shown]
    frame = rectangles(*ends[:, None]).points
    flat = np.array([k in listed for k in shown] + [False] * (2 - len(shown)))
    flat |= np.ptp(frame, axis=0) == 0
    thickness = flat * BAR * np.where(np.ptp(frame, axis=0) > 0, np.ptp(frame, axis=0), 1.0)
    for side, k in enumerate(shown):
        thickness[side] = np.min(0.5 * np.diff(listed.get(k, [])), initial=thickness[side])
    frame = _thickened(frame, thickness)

    style = normalize_kwargs(style, Collection)
    colour = style.pop("facecolor", style.pop("color", INNER))
    layers = [
        ("outside", OUTSIDE, [frame]),
        ("undecided", UNDECIDED, _outlines(bracket, bracket.outer, shown, point, ax)),
        ("inner", colour, _outlines(bracket, bracket.inner, shown, point, ax)),
    ]
    words, keys = {"inner": style.pop("label", "inner")}, []
    for name, colour, outlines in layers:
        if name == "undecided" and bracket._halfspaces is not None:
            continue
        if flat.any() and name != "outside":
            outlines = [_thickened(outline, thickness) for outline in outlines]
        edge = RIM if name == "undecided" else 0
        fill(
            ax,
            outlines,
            {"gid": name, "zorder": 0.5, "linewidth": edge} | style | {"color": colour},
        )
        keys.append(Patch(color=colour, alpha=style.get("alpha"), label=words.get(name, name)))
    legend = ax.legend(handles=keys[::-1], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    if not bracket.converged:
        legend.set_title(f"not converged:\n{100 * bracket.gap:.3g} % undecided")
        legend.get_title().set(color="firebrick", fontsize="small")

    ax.set(xlim=frame[[0, 2], 0], ylim=frame[[0, 2], 1])
    for axis, k in zip((ax.xaxis, ax.yaxis), shown, strict=False):
        if 0 < len(listed.get(k, ())) <= 1 / (2 * BAR):
            axis.set_ticks(listed[k])
    if len(shown) == 1:
        ax.set(ylim=(-8 * BAR, 8 * BAR), yticks=[])
    fixed = [f"{typeset(name)} = {point[k]:.6g}" for k, name in enumerate(names) if k not in shown]
    ax.set_title(bracket._what + (f" at {', '.join(fixed)}" if fixed else ""), wrap=True)
    return ax


def _listed_values(bracket: Bracket) -> dict[int, Array]:
    """For each finite-valued state, the values that the outer set's tree tells apart."""
    if not isinstance(outer := bracket.outer._structure, Paved) or not outer.chosen.any():
        return {}
    lower, upper = outer.tree.lower, outer.tree.upper
    axes = np.flatnonzero((lower == upper)[outer.chosen].all(axis=0))
    return {int(k): np.unique(lower[lower[:, k] == upper[:, k], k]) for k in axes}


def _plane(
    bracket: Bracket, coordinates: Any, at: Any, listed: dict[int, Array]
) -> tuple[list[int], Array]:
    """The states to draw, and a point with the values of the others."""
    names, dim, (lower, upper) = bracket.names, len(bracket.names), bracket._domain
    if not isinstance(at := {} if at is None else labelled_ranges(at, names), Mapping):
        raise ModelError(f"at must be {{state: value}}, not {at!r:.80}.")
    fixed = indices_of(list(at), names, dim) if at else []
    if coordinates is None:
        shown = sorted(sorted(set(range(dim)) - set(fixed), key=lambda k: (k in listed, k))[:2])
    else:
        shown = indices_of(coordinates, names, dim)
    if not 1 <= len(shown) <= 2:
        raise ModelError(
            f"A Bracket is drawn along one or two states, not {len(shown)}. `at` fixes the others."
        )
    if twice := [names[k] for k in range(dim) if (shown + fixed).count(k) > 1]:
        raise ModelError(f"{twice[0]} is given twice. A state is either drawn or fixed by `at`.")
    point = 0.5 * lower + 0.5 * upper
    for k, values in listed.items():
        point[k] = values[np.argmin(np.abs(values - point[k]))]
    for k, value in zip(fixed, at.values(), strict=True):
        point[k] = vector(value, f"The value of {names[k]} in `at`", 1)[0]
        if not lower[k] <= point[k] <= upper[k]:
            raise ModelError(
                f"`at` has {names[k]} = {point[k]:g}, outside its domain "
                f"[{lower[k]:g}, {upper[k]:g}]."
            )
    return shown, point


def _outlines(
    bracket: Bracket, given: HybridZonotope, shown: list[int], point: Array, ax: Any
) -> list[Array]:
    hidden = [k for k in range(given.dim) if k not in shown]
    if (parts := bulk.parts_of(given._structure)) is not None:
        found = [shapes for part in parts for shapes in slices.sliced(part, shown, point)]
        return [outline for shapes in found for outline in shapes.split()]
    if bracket._halfspaces is not None:
        (H, h), (lower, upper) = bracket._halfspaces, bracket._domain
        room = h - H[:, hidden] @ point[hidden] + touching_distance(H, point, upper - lower)
        frame = rectangles(lower[None, shown], upper[None, shown])
        return slices.within_halfspaces(frame, H[None, :, shown], room[None]).split()
    if hidden:
        given = given.intersect(dict(enumerate(point[hidden])), np.eye(given.dim)[hidden])
    cover = given._structure.shadow(shown, MOST_PIECES, query_of(PICTURE_TIME))
    if not cover.exact:
        flag_cover(ax, "the bracket")
    outlines = outlines_of(cover, len(shown))
    return [np.pad(outline, ((0, 0), (0, 2 - len(shown)))) for outline in outlines]


def _thickened(outline: Array, thickness: Array) -> Array:
    """The rectangle around it, and so much more."""
    lower, upper = outline.min(axis=0) - thickness, outline.max(axis=0) + thickness
    return np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]])
