"""A verdict: its tube, the regions that it speaks of, and the counterexample."""

from __future__ import annotations

from typing import Any

import numpy as np

from symreach.api.verdict import Verdict
from symreach.common import hooks
from symreach.plot.axes import shown
from symreach.plot.tubes import plot_sets, trace

GRID = 400
AREAS = {"safe": ("unsafe", "tab:red"), "goal": ("goal", "tab:green")}


@hooks.draw.register(Verdict)
def plot_verdict(verdict: Verdict, coordinates: Any, *, ax: Any, **style: Any) -> Any:
    names = verdict.tube.names
    if coordinates is None:  # those that the conditions read, then others
        read = sorted(
            {names.index(x) for xs, _ in verdict._areas.values() for x in xs if x in names}
        )
        coordinates = sorted([*read, *(i for i in range(len(names)) if i not in read)][:2])
    indices, _ = shown(coordinates, names, len(names), 2)
    tube = verdict._tube_to_draw() if verdict._tube_to_draw else verdict.tube
    ax = plot_sets(tube, indices, ax, **style)
    if found := verdict.counterexample:
        trace(ax, found.states, indices, color="crimson", linewidth=1.2, label="counterexample")
        spot = [[found.step]] * (len(indices) == 1) + [
            [found.states[found.step, i]] for i in indices
        ]
        ax.plot(*spot, marker="X", markersize=9, color="crimson", markeredgecolor="white")
    if len(indices) < 3:
        ax.margins(0.12)
        ax.autoscale_view()
        _shade(ax, verdict, indices)
    ax.set_title(verdict.status)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _shade(ax: Any, verdict: Verdict, indices: list[int]) -> None:
    """Each condition that reads only the coordinates drawn."""
    limits = ax.get_xlim(), ax.get_ylim()
    grid = np.meshgrid(*(np.linspace(low, high, GRID) for low, high in limits))
    states = {
        verdict.tube.names[i]: axis.ravel()
        for i, axis in zip(indices, grid[-len(indices) :], strict=True)
    }
    for kind, (read, holds) in verdict._areas.items():
        if (
            read <= set(states)
            and (
                marked := holds(states, np.zeros(GRID**2, dtype=int)).reshape(GRID, GRID)
                == (kind == "goal")
            ).any()
        ):
            name, colour = AREAS[kind]
            ax.contourf(*grid, marked, levels=[0.5, 1.5], colors=[colour], alpha=0.2, zorder=0)
            ax.fill([], [], color=colour, alpha=0.2, label=name)
    ax.set(xlim=limits[0], ylim=limits[1])
