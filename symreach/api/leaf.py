"""What was proven of one leaf of a compiled model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.display import Summarised
from symreach.compiler.stage import Pipeline, Stage

HEADING = ("leaf", "of", "range", "cells", "error")


@dataclass(frozen=True, eq=False, repr=False)
class Leaf(Summarised):
    """A function of one or two affine arguments. Leaves of the same arguments share a mesh."""

    _stage: Stage
    _index: int

    @property
    def expression(self) -> str:
        return self._stage.expressions[self._index]

    @property
    def arguments(self) -> tuple[str, ...]:
        return self._stage.arguments

    @property
    def range(self) -> Array:
        """The (low, high) of each argument, one to a row; flat if there is one argument."""
        vertices = self._stage.vertices
        return np.column_stack([vertices.min(axis=(0, 1)), vertices.max(axis=(0, 1))]).squeeze()

    @property
    def mesh(self) -> Array:
        """The breakpoints; or for two arguments the triangles, shaped (cells, 3, 2)."""
        vertices = self._stage.vertices
        return np.unique(vertices) if vertices.shape[2] == 1 else vertices.copy()

    @property
    def cells(self) -> int:
        return len(self._stage.vertices)

    @property
    def error(self) -> float:
        """The greatest thickness of its band: no point of the band is farther from the leaf."""
        return float(self._stage.thickness[:, self._index].max())

    def plot(self, *, ax: Any = None, **style: Any) -> Any:
        """Draw the mesh and the error band. Returns the axes."""
        return hooks.draw(self, ax=ax, **style)

    def _row(self) -> tuple[str, ...]:
        spans = " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self.range.reshape(-1, 2))
        return (
            self.expression,
            ", ".join(self.arguments),
            spans,
            str(self.cells),
            f"{self.error:.3g}",
        )

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        return "Leaf {}: {} in {}, {} cells, error {}".format(*self._row()), []


def leaves_of(pipeline: Pipeline) -> list[Leaf]:
    return [
        Leaf(stage, i) for stage in pipeline.stages if not stage.gate for i in range(stage.width)
    ]
