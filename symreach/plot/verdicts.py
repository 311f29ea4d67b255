"""A verdict: its tube, the regions that it speaks of, and the counterexample."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.display import printable
from symreach.errors import DomainError, ModelError
from symreach.plot.axes import Clock, axes_for, legend
from symreach.plot.bounds import MOST_SHOWN, clock_of, panels_for, plot_bounds
from symreach.plot.notes import warn
from symreach.plot.sets import plot_set
from symreach.plot.tubes import plot_sets
from symreach.results.areas import Area, areas
from symreach.results.counterexample import Counterexample
from symreach.results.reaching import sketch
from symreach.results.tube import Tube
from symreach.results.verdict import Verdict
from symreach.sets import HybridZonotope

GRID = 400
FAR = 2  # heights of a panel
PANEL_HEIGHT = 1.9  # inches
STATUSES = {"verified": "darkgreen", "violated": "firebrick", "unknown": "darkgoldenrod"}
INVARIANT = "#d5dde5"
AREAS = {"safe": ("unsafe", "tab:red"), "goal": ("goal", "tab:green")}


@hooks.draw.register(Verdict)
def plot_verdict(verdict: Verdict, coordinates: Any, *, ax: Any, **style: Any) -> Any:
    if style.get("panels"):
        raise ModelError("A verdict has one panel. Call plot for each coordinate, with its own ax.")
    asked = verdict._question
    found = areas(asked.problem) if asked else []
    if coordinates is None and (verdict._named or any(own.kind == "atom" for own in found)):
        return _against_time(verdict, ax, style)
    names = _preferred(verdict, found) if coordinates is None else verdict.tube._named(coordinates)
    others = [name for name in names if name not in verdict.tube.names]
    if others and len(names) > 1:
        raise ModelError(
            f"{others[0]} is no state, so a verdict draws it only alone, against time."
        )
    tube = _sketched(verdict)
    clock = clock_of(tube, style.get("time"))
    draw: Any = plot_sets
    if len(names) == 1 and (others or names[0] in _followed(verdict, found) or tube._between):
        draw = plot_bounds
    ax = draw(tube, names, ax, **style)
    if verdict.invariant is not None and not others:
        _underlay(ax, verdict.invariant, names)
    if example := verdict.counterexample:
        _draw_counterexample(ax, example, names, clock, tube.dt)
    if len(names) < 3:
        ax.margins(0.02 if draw is plot_bounds else 0.12, 0.12)
        ax.autoscale_view()
        _shade(ax, tube, found, names, clock)
    ax.set_title(verdict.status)
    if ax.get_legend_handles_labels()[0]:
        legend(ax)
    return ax


def _sketched(verdict: Verdict) -> Tube:
    asked = verdict._question
    return sketch(asked.problem, asked.roots, verdict.tube) if asked else verdict.tube


def _against_time(verdict: Verdict, given: Any, style: dict[str, Any]) -> Any:
    """A panel for each named requirement, with the quantities that it reads."""
    parts, tube = verdict._named or {"": verdict}, _sketched(verdict)
    axes = panels_for(given, len(parts), PANEL_HEIGHT) if verdict._named else [axes_for(given, 2)]
    style = {"time": tube.dt is not None} | style  # since windows are in time
    clock = clock_of(tube, style["time"])
    for ax, (name, own) in zip(axes, parts.items(), strict=True):
        found = areas(own._asked.problem, as_written=True)
        read = {x for area in found for x in area.reads}
        known = (*tube.names, *tube._quantities.names)
        names = [x for x in known if x in read][:MOST_SHOWN] or [tube.names[0]]
        try:
            plot_bounds(tube, names, ax, **style)
        except DomainError as error:  # past a violation
            warn(f"The bounds of {', '.join(names)} are not drawn. {error}")
        if own.counterexample:
            for x in names:
                _draw_counterexample(ax, own.counterexample, [x], clock, tube.dt)
        if (failure := own._failure) and failure.ahead:
            ends = clock.at(failure.step + np.array([failure.instant, failure.ahead]))
            ax.axvspan(*ends, color="crimson", alpha=0.07, linewidth=0, label="its window")
        ax.margins(0.02, 0.12)
        ax.autoscale_view()
        for x in names:
            _show_nearest_limit(ax, tube, found, x)
            _shade(ax, tube, found, [x], clock)
        title = f"{printable(name)}: " * bool(name) + own.status
        ax.set_title(title, loc="left", color=STATUSES[own.status], parse_math=False)
        handles, labels = ax.get_legend_handles_labels()
        distinct = dict(zip(labels, handles, strict=True))
        ax.legend(
            distinct.values(), distinct, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        if given is None:
            ax.label_outer()
    return axes if verdict._named else axes[0]


def _draw_counterexample(
    ax: Any, found: Counterexample, names: list[str], clock: Clock, dt: float | None
) -> None:
    path = np.column_stack([_series(found, name) for name in names])
    steps, points, fails = len(found.states) - 1, 1, float(found.step)
    if found._retraced and steps:
        with suppress(DomainError):  # it may end after it has failed
            path = found._retraced(names)
            points = (len(path) - 1) // steps
        if dt and found.time is not None:
            fails = min(found.time / dt, steps)
    at, timed = np.arange(len(path)) / points, len(names) == 1
    line = {"linewidth": 1.2, "marker": ".", "markevery": points, "label": "counterexample"}
    ax.plot(*[clock.at(at)] * timed, *path.T, color="crimson", **line)
    if len(at) and fails <= at[-1]:  # no input is applied at the last step
        spot = [[clock.at(fails)]] * timed + [[np.interp(fails, at, x)] for x in path.T]
        ax.plot(*spot, marker="X", markersize=9, color="crimson", markeredgecolor="white")


def _underlay(ax: Any, invariant: HybridZonotope, names: list[str]) -> None:
    """Against time, it is the band between its bounds."""
    style = {"color": INVARIANT, "zorder": 0.5, "label": "invariant", "gid": "invariant"}
    if len(names) > 1:
        labels = ax.get_xlabel(), ax.get_ylabel()
        plot_set(invariant, names, ax=ax, **style, **({"alpha": 0.15} if len(names) > 2 else {}))
        ax.set(xlabel=labels[0], ylabel=labels[1])
    else:
        axis = (invariant.names or ()).index(names[0])
        ax.axhspan(*(end[axis] for end in invariant.bounds()), **style)


def _quantities(tube: Tube, read: set[str]) -> set[str]:
    """Of the names that a condition reads, all but that of time."""
    return read & {*tube.names, *tube._quantities.names}


def _followed(verdict: Verdict, found: list[Area]) -> list[str]:
    """The one quantity of each condition that the space of states cannot show."""
    return [
        name
        for area in found
        if len(quantities := _quantities(verdict.tube, area.reads)) == 1
        and area.reads - set(verdict.tube.names)
        for name in quantities
    ]


def _preferred(verdict: Verdict, found: list[Area]) -> list[str]:
    if followed := _followed(verdict, found):
        return followed[:1]
    states, read = verdict.tube.names, {x for area in found for x in area.reads}
    return sorted(sorted(states, key=lambda name: name not in read)[:2], key=states.index)


def _series(found: Counterexample, name: str) -> Array:
    if name in found._names:
        return np.asarray(found.states)[:, found._names.index(name)]
    for values in (found.outputs, found.inputs):
        if name in (names := getattr(values, "names", ())):
            return np.asarray(values)[:, names.index(name)]
    parameters: Any = found.parameters
    return np.full(len(found.states), parameters[name])


def _show_nearest_limit(ax: Any, tube: Tube, found: list[Area], name: str) -> None:
    """If the picture has none, and one lies not far outside it."""
    low, high = ax.get_ylim()
    values = np.linspace(low - FAR * (high - low), high + FAR * (high - low), GRID)
    last = np.full(GRID, len(tube) - 1)
    own = [area for area in found if _quantities(tube, area.reads) == {name}]
    edges = [x for area in own for x in values[1:][np.diff(area.holds({name: values}, last))]]
    if edges and not any(low < x < high for x in edges):
        nearest, room = min(edges, key=lambda x: abs(x - (low + high) / 2)), 0.15 * (high - low)
        ax.set_ylim(min(low, nearest - room), max(high, nearest + room))


def _shade(ax: Any, tube: Tube, found: list[Area], names: list[str], clock: Clock) -> None:
    """Each condition that reads only what is drawn. Against time, each step has its own column."""
    limits = ax.get_xlim(), ax.get_ylim()
    across, up = (np.linspace(low, high, GRID) for low, high in limits)
    steps = np.zeros(GRID, dtype=int)
    if len(names) == 1 and tube._between:
        steps = np.clip(across / clock.at(1), 0, len(tube) - 1)
    elif len(names) == 1:
        count = len(tube)
        steps = np.repeat(np.arange(count), 2)
        across = clock.at(steps + np.tile([-0.5, 0.5], count))
        across[[0, -1]] = min(across[0], limits[0][0]), max(across[-1], limits[0][1])
    grid = np.meshgrid(across, up)
    values = {name: axis.ravel() for name, axis in zip(names, grid[-len(names) :], strict=True)}
    for area in found:
        read = _quantities(tube, area.reads) if len(names) == 1 else area.reads
        if not read <= set(names):
            continue
        holds = area.holds(values, np.tile(steps, GRID)).reshape(GRID, -1)
        if area.kind == "atom":
            if holds.any() and not holds.all():
                ax.contour(
                    *grid, holds, levels=[0.5], colors="dimgrey", linestyles="--", linewidths=1
                )
                ax.plot([], [], color="dimgrey", linestyle="--", linewidth=1, label="thresholds")
        elif (marked := holds == (area.kind == "goal")).any():
            name, colour = AREAS[area.kind]
            ax.contourf(*grid, marked, levels=[0.5, 1.5], colors=[colour], alpha=0.2, zorder=0)
            ax.fill([], [], color=colour, alpha=0.2, label=name)
    ax.set(xlim=limits[0], ylim=limits[1])
