"""A tube's sets, its bounds against time, and the growth of its matrices."""

from __future__ import annotations

from typing import Any

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array, within
from symreach.errors import SolverError
from symreach.plot.axes import Clock, axes_for, label, shown, whole_ticks
from symreach.plot.bounds import clock_of, finite_steps, mark_conflict, paths_of, plot_bounds
from symreach.plot.notes import flag_cover
from symreach.plot.sets import MOST_PIECES, MOST_SOLIDS, PICTURE_TIME, outlines_of
from symreach.plot.shapes import bars, fill, solids
from symreach.results.tube import Tube
from symreach.sets.arguments import query_of

TUBE_PIECES = 300_000


@hooks.draw.register(Tube)
def plot_tube(tube: Tube, coordinates: Any, *, kind: str, ax: Any, **style: Any) -> Any:
    kinds: dict[str, Any] = {"sets": plot_sets, "bounds": plot_bounds, "growth": _plot_growth}
    return kinds[kind](tube, coordinates, ax, **style)


def plot_sets(
    tube: Tube,
    coordinates: Any,
    ax: Any,
    trajectories: Any = None,
    cmap: Any = "viridis",
    colorbar: bool = True,
    time: bool | None = None,
    **style: Any,
) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    indices, names = shown(
        coordinates, tube.names, len(tube.names), 3 if ax is not None and ax.name == "3d" else 2
    )
    paths = None if trajectories is None else paths_of(tube, trajectories, names)
    clock = clock_of(tube, time)
    ax = axes_for(ax, len(indices))
    label(ax, [clock.name, *names] if len(indices) == 1 else names)
    colours = ScalarMappable(Normalize(0, clock.at(max(len(tube) - 1, 1))), cmap)
    query = query_of(PICTURE_TIME)
    by_step = not {"color", "facecolor", "fc"} & style.keys()
    limit = min(MOST_PIECES, max(100, TUBE_PIECES // len(tube)))
    if len(indices) == 3:
        limit = max(1, MOST_SOLIDS // len(tube))
    steps, coarse = [], []
    for k in range(finite_steps(tube, ax)):
        cover = tube._sets[k].shadow(indices, limit, query.share(min(1.0, 3 / (len(tube) - k))))
        steps.append(outlines_of(cover, len(indices)))
        if not cover.exact:
            coarse.append(k)
    if coarse:
        more = f" and {len(coarse) - 1} later" * (len(coarse) > 1)
        flag_cover(ax, f"step {coarse[0]}{more}")
    if len(indices) == 2:  # first, since what counts as thin depends on the whole picture
        for outlines in filter(None, steps):
            ax.update_datalim(np.vstack(outlines))
    layers = list(enumerate(steps))
    for step, outlines in layers[::-1] if len(indices) == 2 and _spreads(steps) else layers:
        at = clock.at(step)
        own = style | ({"color": colours.to_rgba(np.array(at, dtype=float))} if by_step else {})
        (solids if len(indices) == 3 else fill)(
            ax, bars(outlines, at, clock.at(0.35)) if len(indices) == 1 else outlines, own
        )
        style.pop("label", None)  # one entry in a legend
    mark_conflict(tube, ax, clock if len(indices) == 1 else None)
    if len(indices) == 1:
        clock.ticks(ax.xaxis)
    elif by_step and colorbar:
        clock.ticks(_colour_bar(ax, colours, clock.name).ax.yaxis)
    for path in [] if paths is None else paths.transpose(1, 0, 2):
        trace(ax, path, clock, color="black", linewidth=0.4, markersize=2, alpha=0.6)
    return ax


def _colour_bar(ax: Any, colours: Any, name: str) -> Any:
    if ax.name != "3d":
        return ax.figure.colorbar(colours, ax=ax, label=name, pad=0.03)
    # Layout does not see the labels of 3-D axes, so the bar stands opposite the upright one.
    return ax.figure.colorbar(colours, ax=ax, label=name, location="left", pad=0.02, shrink=0.7)


def _spreads(steps: list[list[Array]]) -> bool:
    """Whether the last set reaches around the first, so that on top it would hide the others."""
    if not (steps and steps[0] and steps[-1]):
        return False
    first, last = np.vstack(steps[0]), np.vstack(steps[-1])
    return bool(within(first, last.min(axis=0), last.max(axis=0)).all())


def trace(ax: Any, path: Array, clock: Clock, **style: Any) -> None:
    """A path with a column for each coordinate drawn."""
    along = [clock.at(np.arange(len(path)))] if path.shape[1] == 1 else []
    ax.plot(*along, *path.T, marker=".", **style)


def _plot_growth(tube: Tube, _: None, ax: Any, **style: Any) -> Any:
    ax, query, counts = axes_for(ax, 2), query_of(PICTURE_TIME), []
    for structure in tube._sets:
        try:
            counts.append(len(structure.pieces(MOST_PIECES, query)))
        except SolverError:  # the curve ends where they can no longer be listed
            break
    sizes = np.array([structure.sizes for structure in tube._sets]).T
    for name, values in zip(("$n_g$", "$n_b$", "$n_c$", "pieces"), (*sizes, counts), strict=True):
        ax.plot(values, **({"marker": ".", "label": name} | style))
    ax.set_yscale("log", nonpositive="mask")
    label(ax, ["step", "count"])
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax
