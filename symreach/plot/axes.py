"""Axes, their labels, and the coordinates that they show."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from symreach.common.display import printable
from symreach.errors import ModelError
from symreach.sets.arguments import indices_of


def axes_for(ax: Any, dim: int) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.figure(layout="constrained").add_subplot(projection="3d" if dim == 3 else None)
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


def text(name: str) -> str:
    """So that Matplotlib shows it as it is, in a legend too."""
    escaped = printable(name).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def label(ax: Any, names: Sequence[str]) -> None:
    if len(names) > 3:
        raise ModelError(f"At most three coordinates can be drawn, not {len(names)}.")
    for axis, name in zip("xyz", names, strict=False):
        getattr(ax, f"set_{axis}label")(text(name))


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True))
