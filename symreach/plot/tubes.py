"""A tube's sets, its bounds against time, and the growth of its matrices."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from symreach.api.tube import Tube
from symreach.common import hooks
from symreach.common.arrays import Array, within
from symreach.errors import ModelError, SolverError
from symreach.plot.axes import axes_for, label, shown, text, whole_ticks
from symreach.plot.notes import flag_cover, mark, warn
from symreach.plot.sets import MOST_PIECES, MOST_SOLIDS, PICTURE_TIME, outlines_of
from symreach.plot.shapes import bars, fill, solids
from symreach.sets.arguments import numbers_of, query_of, whole_number

TUBE_PIECES = 300_000


@hooks.draw.register(Tube)
def plot_tube(tube: Tube, coordinates: Any, *, kind: str, ax: Any, **style: Any) -> Any:
    kinds: dict[str, Any] = {"sets": plot_sets, "bounds": _plot_bounds, "growth": _plot_growth}
    return kinds[kind](tube, coordinates, ax, **style)


def plot_sets(
    tube: Tube,
    coordinates: Any,
    ax: Any,
    trajectories: Any = None,
    cmap: Any = "viridis",
    colorbar: bool = True,
    **style: Any,
) -> Any:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    indices, names = shown(
        coordinates, tube.names, len(tube.names), 3 if ax is not None and ax.name == "3d" else 2
    )
    paths = None if trajectories is None else _paths(tube, trajectories)
    ax = axes_for(ax, len(indices))
    label(ax, ["step", *names] if len(indices) == 1 else names)
    colours, query = (
        ScalarMappable(Normalize(0, max(len(tube) - 1, 1)), cmap),
        query_of(PICTURE_TIME),
    )
    by_step = not {"color", "facecolor", "fc"} & style.keys()
    limit = min(MOST_PIECES, max(100, TUBE_PIECES // len(tube)))
    if len(indices) == 3:
        limit = max(1, MOST_SOLIDS // len(tube))
    steps, coarse = [], []
    for k in range(_finite_steps(tube, ax)):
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
        own = style | ({"color": colours.to_rgba(np.array(step, dtype=float))} if by_step else {})
        (solids if len(indices) == 3 else fill)(
            ax, bars(outlines, step, 0.35) if len(indices) == 1 else outlines, own
        )
        style.pop("label", None)  # one entry in a legend
    if len(indices) == 1:
        whole_ticks(ax.xaxis)
    elif by_step and colorbar:
        whole_ticks(
            ax.figure.colorbar(
                colours, ax=ax, label="step", pad=0.12 if len(indices) == 3 else 0.03
            ).ax.yaxis
        )
    for path in [] if paths is None else paths.transpose(1, 0, 2):
        trace(ax, path, indices, color="black", linewidth=0.4, markersize=2, alpha=0.6)
    return ax


def _spreads(steps: list[list[Array]]) -> bool:
    """Whether the last set reaches around the first, so that on top it would hide the others."""
    if not (steps and steps[0] and steps[-1]):
        return False
    first, last = np.vstack(steps[0]), np.vstack(steps[-1])
    return bool(within(first, last.min(axis=0), last.max(axis=0)).all())


def _finite_steps(tube: Tube, ax: Any) -> int:
    """How many steps can be drawn, with a warning if a search was cut short before the rest."""
    if tube.converged is False:
        mark(ax, "not converged")
    if tube._bounds is None:
        return len(tube)
    unbounded = np.flatnonzero((tube._bounds.upper - tube._bounds.lower == np.inf).any(axis=1))
    if not len(unbounded):
        return len(tube)
    mark(ax, f"no finite bounds at step {unbounded[0]}")
    warn(f"The picture ends before step {unbounded[0]}, for which no finite bounds were proven.")
    return int(unbounded[0])


def trace(ax: Any, path: Array, indices: list[int], **style: Any) -> None:
    columns = np.asarray(path)[:, indices].T
    ax.plot(*([np.arange(len(path))] if len(indices) == 1 else []), *columns, marker=".", **style)


def _paths(tube: Tube, trajectories: Any) -> Array:
    if isinstance(trajectories, numbers.Integral):
        if tube._simulator is None:
            raise ModelError(
                "This tube does not have its system's formulas. Pass an array from System.simulate."
            )
        return tube._simulator(
            20 if trajectories is True else whole_number(int(trajectories), "trajectories", 0)
        )
    paths = numbers_of(trajectories, "trajectories")
    if paths.ndim not in (2, 3) or paths.shape[-1] != len(tube.names):
        raise ModelError(
            f"trajectories has shape {paths.shape}, but (steps + 1, count, "
            f"{len(tube.names)}) is needed."
        )
    return paths.reshape(len(paths), -1, len(tube.names))


def _plot_bounds(tube: Tube, coordinates: Any, ax: Any, trajectories: Any, **style: Any) -> Any:
    indices, names = shown(coordinates, tube.names, len(tube.names), 10)
    paths = None if trajectories is None else _paths(tube, trajectories)
    ax, bounds = axes_for(ax, 2), tube.bounds()
    if tube._bounds is None:  # `bounds` has warned, and keeps only what is settled
        mark(ax, "time limit reached: bounds may be too wide")
    count = _finite_steps(tube, ax)
    lower, upper = bounds.lower[:count], bounds.upper[:count]
    for number, (i, name) in enumerate(zip(indices, names, strict=True)):
        own = {"color": f"C{number % 10}", "alpha": 0.3, "label": text(name)} | style
        ax.fill_between(range(count), lower[:, i], upper[:, i], **own)
        ax.plot(np.column_stack([lower[:, i], upper[:, i]]), color=own["color"], linewidth=1)
        if paths is not None:
            ax.plot(paths[..., i], color=own["color"], linewidth=0.4)
        for end in tube._domain or ():
            ax.axhline(end[i], color=own["color"], linestyle="--", linewidth=1)
    if tube._domain:
        ax.plot([], [], color="grey", linestyle="--", linewidth=1, label="domain")
    label(ax, ["step", names[0] if len(names) == 1 else "bounds"])
    whole_ticks(ax.xaxis)
    ax.legend()
    return ax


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
