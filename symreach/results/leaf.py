"""What was proven of one leaf of a compiled model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array
from symreach.common.display import Summarised
from symreach.dynamics.compiled.pipeline import Pipeline, Stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEADING = ("leaf", "of", "range", "cells", "error")


@dataclass(frozen=True, eq=False, repr=False)
class Leaf(Summarised):
    """A function of one or two affine arguments, and the band that encloses its graph.

    `Model.leaves` lists them. Leaves of the same arguments share a mesh.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> leaf = sr.System({x: sp.sin(x)}).compile({x: (0, 2)}, cells=4).leaves[0]
    >>> leaf.expression, leaf.cells, leaf.mesh.round(6).tolist()
    ('sin(x)', 4, [0.0, 0.5, 1.0, 1.5, 2.0])
    """

    _stage: Stage
    _index: int

    @property
    def expression(self) -> str:
        """The function, as text."""
        return self._stage.expressions[self._index]

    @property
    def arguments(self) -> tuple[str, ...]:
        """Its one or two arguments, as text."""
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
        """The number of segments or triangles in the mesh."""
        return len(self._stage.vertices)

    @property
    def error(self) -> float:
        """The greatest thickness of its band: no point of the band is farther from the leaf."""
        return float(self._stage.thickness[:, self._index].max())

    def plot(self, *, ax: Axes | None = None, **style: object) -> Axes:
        """Draw the mesh and the band; for two arguments, the triangles coloured by its thickness.

        Parameters
        ----------
        ax
            Matplotlib axes to draw on; by default those of a new figure.
        **style
            Keywords for Matplotlib, such as `color` or `alpha`.

        Returns
        -------
        Axes
            The axes drawn on.

        Examples
        --------
        >>> x = sp.Symbol("x")
        >>> leaf = sr.System({x: sp.sin(x)}).compile({x: (0, 2)}, cells=4).leaves[0]
        >>> leaf.plot().get_ylabel()
        'sin(x)'
        """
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
