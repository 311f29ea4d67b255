"""The bounds of states, outputs, inputs and parameters, against the step or the time."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.common.labels import in_order
from symreach.errors import DomainError, ModelError
from symreach.plot.axes import Clock, axes_for, label, legend
from symreach.plot.labels import typeset
from symreach.plot.notes import mark, warn
from symreach.results.tube import Tube, conflict_text
from symreach.sets import Bounds
from symreach.sets.arguments import numbers_of, whole_number

MOST_SHOWN = 10  # unasked: the colours repeat after this
PANEL_HEIGHT = 1.6  # inches
BETWEEN_TIME = 10.0  # seconds for the bounds between samples
MOST_MARKED = 32  # samples of a flow; more lines than that would hide the band
POINTS = 400  # along a solution of a differential equation, or at least its samples


def clock_of(tube: Tube, time: bool | None) -> Clock:
    if time and tube.dt is None:
        raise ModelError("time=True needs the length of a step. Give the system dt=.")
    return Clock(tube.dt if (tube._timed if time is None else time) else None)


def finite_steps(tube: Tube, ax: Any, widths: Array | None = None) -> int:
    """How many steps can be drawn, with a warning if a search was cut short before the rest."""
    if tube.converged is False:
        mark(ax, "not converged")
    if widths is None:
        if tube._bounds is None:
            return len(tube)
        widths = tube._bounds.upper - tube._bounds.lower
    unbounded = np.flatnonzero((widths == np.inf).any(axis=1))
    if not len(unbounded):
        return len(tube)
    mark(ax, f"no finite bounds at step {unbounded[0]}")
    warn(f"The picture ends before step {unbounded[0]}, for which no finite bounds were proven.")
    return int(unbounded[0])


def mark_conflict(tube: Tube, ax: Any, clock: Clock | None, note: bool = True) -> None:
    """With a `clock` along the axes, the steps whose sets are empty are shaded too."""
    if tube.conflict is None:
        return
    if note:
        mark(ax, conflict_text(tube.conflict, tube._faults).replace("$", r"\$"))
    if clock is not None:
        first, last = clock.at(tube.conflict), clock.at(len(tube) - 1)
        ax.axvspan(first, last, color="firebrick", alpha=0.08, linewidth=0)
        ax.axvline(first, color="firebrick", linewidth=1)


def paths_of(tube: Tube, trajectories: Any, names: list[str], points: int = 1) -> Array:
    """Shaped (steps × points + 1, count, names)."""
    others = [name for name in names if name not in tube.names]
    if isinstance(trajectories, numbers.Integral):
        if tube._simulator is None:
            raise ModelError(
                "This tube does not have its system's formulas. Pass an array from System.simulate."
            )
        count = 20 if trajectories is True else whole_number(int(trajectories), "trajectories", 0)
        if points > 1:
            return tube._simulator(count, tuple(names), points)
        if others:
            return tube._simulator(count, tuple(names))
        paths = tube._simulator(count)
    elif others:
        raise ModelError(
            f"An array of trajectories holds states, and {others[0]} is none. "
            "Pass the number of trajectories to simulate."
        )
    else:
        paths = numbers_of(in_order(trajectories, tube.names, "trajectories"), "trajectories")
    if paths.ndim not in (2, 3) or paths.shape[-1] != len(tube.names):
        raise ModelError(
            f"trajectories has shape {paths.shape}, but (steps + 1, count, "
            f"{len(tube.names)}) is needed."
        )
    return paths.reshape(len(paths), -1, len(tube.names))[..., list(map(tube.names.index, names))]


def panels_for(given: Any, count: int, each: float = PANEL_HEIGHT) -> list[Any]:
    if given is None:
        import matplotlib.pyplot as plt

        width, height = plt.rcParams["figure.figsize"]
        figure = plt.figure(figsize=(width, max(height, each * count)), layout="constrained")
        return list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    if len(axes := np.ravel(given)) != count:
        raise ModelError(f"{count} panels need {count} axes in ax, not {len(axes)}.")
    return [axes_for(ax, 2) for ax in axes]


def plot_bounds(
    tube: Tube,
    coordinates: Any,
    ax: Any,
    trajectories: Any = None,
    panels: bool = False,
    time: bool | None = None,
    **style: Any,
) -> Any:
    names = list(tube.names[:MOST_SHOWN]) if coordinates is None else tube._named(coordinates)
    clock, shared = clock_of(tube, time), ax is None
    if not panels and np.ndim(ax):
        raise ModelError("Several axes in ax need panels=True.")
    paths, points = _paths(tube, trajectories, names)
    lower, upper = tube.bounds(names)
    between = _between(tube, names)
    axes = panels_for(ax, len(names)) if panels else [axes_for(ax, 2)]
    for place, ax in enumerate(axes):
        columns = [place] if panels else list(range(len(names)))
        if any(_is_loose(tube, names[i]) for i in columns):  # `bounds` has warned
            mark(ax, "time limit reached: bounds may be too wide")
        count = finite_steps(tube, ax, (upper - lower)[:, columns])
        for i in columns:
            own = {"color": f"C{i % 10}", "alpha": 0.3, "label": typeset(names[i])} | style
            at, ends = clock.at(np.arange(count)), (lower[:count, i], upper[:count, i])
            if between is None:
                ax.fill_between(at, *ends, **own)
                ax.plot(at, np.column_stack(ends), color=own["color"], linewidth=1)
            else:
                stairs = (np.repeat(end[: max(count - 1, 0), i], 2) for end in between)
                ax.fill_between(np.repeat(at, 2)[1:-1], *stairs, **({"linewidth": 0} | own))
                if count <= MOST_MARKED:
                    ax.vlines(at, *ends, color=own["color"], linewidth=1)
            if paths is not None and paths.size:
                ax.plot(
                    clock.at(np.arange(len(paths)) / points),
                    paths[..., i],
                    color=own["color"],
                    linewidth=0.4,
                )
            for end in tube._domain or ():
                ax.axhline(
                    end[tube.names.index(names[i])], color=own["color"], linestyle="--", linewidth=1
                )
        mark_conflict(tube, ax, clock, note=not place)
        if tube._domain:
            ax.plot([], [], color="grey", linestyle="--", linewidth=1, label="domain")
        label(ax, [clock.name, names[place] if len(columns) == 1 else "bounds"])
        clock.ticks(ax.xaxis)
        if panels and shared:
            ax.label_outer()
        if not panels or (tube._domain and not place):
            legend(ax)
    if panels and shared:
        axes[0].figure.align_ylabels(axes)
    return axes if panels else axes[0]


def _paths(tube: Tube, trajectories: Any, names: list[str]) -> tuple[Array | None, int]:
    """And how many rows they have for each step."""
    if trajectories is None:
        return None, 1
    points = 1
    if tube._between and isinstance(trajectories, numbers.Integral):
        points = max(POINTS // len(tube), 1)
    return paths_of(tube, trajectories, names, points), points


def _between(tube: Tube, names: list[str]) -> Bounds | None:
    if tube._between is None:
        return None
    try:
        return tube.bounds(names, between=True, time_limit=BETWEEN_TIME)
    except DomainError as error:  # past a violation
        warn(f"Only the samples are drawn. {error}")
        return None


def _is_loose(tube: Tube, name: str) -> bool:
    if tube._between and name in tube._between.loose:
        return True
    return tube._bounds is None if name in tube.names else name in tube._quantities.loose
