"""Axes, their labels, and the coordinates that they show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from symreach.errors import ModelError
from symreach.plot.labels import is_letter, typeset
from symreach.sets.arguments import indices_of


def axes_for(ax: Any, dim: int) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="constrained").add_subplot(projection="3d" if dim == 3 else None)
        if dim == 3:  # layout does not see what is written along 3-D axes, so leave room for it
            ax.set_box_aspect(None, zoom=0.85)
            ax.locator_params(nbins=4)
            ax.tick_params("z", pad=8)
            ax.zaxis.labelpad = 22
    if (dim == 3) != (ax.name == "3d"):
        raise ModelError(
            f"A plot of {dim} coordinates needs axes {'with' if dim == 3 else 'without'} "
            "projection='3d'."
        )
    return ax


def shown(
    coordinates: Any, names: Sequence[str] | None, dim: int, default: int
) -> tuple[list[int], list[str]]:
    """The coordinates to draw, and their labels."""
    indices = (
        list(range(min(dim, default)))
        if coordinates is None
        else indices_of(coordinates, names, dim)
    )
    return indices, [names[i] if names else f"coordinate {i}" for i in indices]


def label(ax: Any, names: Sequence[str]) -> None:
    if len(names) > 3:
        raise ModelError(f"At most three coordinates can be drawn, not {len(names)}.")
    for axis, name in zip("xyz", names, strict=False):
        getattr(ax, f"set_{axis}label")(
            typeset(name), style="italic" if is_letter(name) else "normal"
        )


def legend(ax: Any) -> None:
    for entry in ax.legend().get_texts():
        if is_letter(entry.get_text()):
            entry.set_style("italic")


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True))


@dataclass(frozen=True)
class Clock:
    """An axis that counts steps, or time if it has the length of one."""

    dt: float | None = None

    @property
    def name(self) -> str:
        return "step" if self.dt is None else "time"

    def at(self, steps: Any) -> Any:
        return steps if self.dt is None else steps * self.dt

    def ticks(self, axis: Any) -> None:
        if self.dt is None:
            whole_ticks(axis)
