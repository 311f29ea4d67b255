"""A lookup table, meshed on its own grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.algorithms.hybrid_zonotope.assembly import Assembly, Meshing
from symreach.algorithms.hybrid_zonotope.leaves.units import NEAR_ZERO, Built, Unit
from symreach.algorithms.hybrid_zonotope.meshes.curvature import Response
from symreach.algorithms.hybrid_zonotope.meshes.grids import (
    HEADROOM,
    MOST_CELLS,
    Mesh,
    TooFineError,
)
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.lookup import sag
from symreach.arithmetic.rounding import upper_bound
from symreach.common.arrays import Array
from symreach.errors import ModelError
from symreach.program.affine import Affine
from symreach.program.tables import Table

SQUARE = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
TRIANGLES = np.array([[0, 2, 3], [0, 3, 1]])  # of a square's corners


@dataclass(eq=False)
class Tabulated(Unit):
    """Exact in one argument. In two, each cell of the grid is cut into strips of two triangles:
    N strips leave 1 / N of the cell's error, as N squares would."""

    @cached_property
    def _table(self) -> Table:
        (formula,) = self.slots
        operation = self.program.node(next(iter(formula.terms))).operation
        assert isinstance(operation, Table)
        return operation

    @cached_property
    def _cuts(self) -> list[Array]:
        cuts = self._table.lookup.cuts(self.ranges)
        if (count := len(cuts) * math.prod(len(axis) - 1 for axis in cuts)) > MOST_CELLS:
            raise ModelError(
                f"The table {self.texts[1][0]} takes {count:,} cells over the domain, and the "
                f"limit is {MOST_CELLS:,}. Narrow the domain, or thin the table."
            )
        return cuts

    @cached_property
    def _cells(self) -> Array:
        """Segments or rectangles, shaped (cells, corners, arguments)."""
        if len(self._cuts) == 1:
            return np.lib.stride_tricks.sliding_window_view(self._cuts[0], 2)[..., None].copy()
        xs, ys = self._cuts
        i, j = np.indices((len(xs) - 1, len(ys) - 1)).reshape(2, -1, 1) + SQUARE.T[:, None]
        return np.stack([xs[i], ys[j]], axis=-1)

    @property
    def _is_exact(self) -> bool:
        return len(self.args) == 1 or self._table.stepped

    @cached_property
    def _sags(self) -> Array:
        if self._is_exact:
            return np.zeros(len(self._cells))
        return sag(self._table.value(*np.moveaxis(self._cells, -1, 0))).magnitude

    @property
    def effort(self) -> Array:
        return np.array([0.0 if self._is_exact else 2 * np.sqrt(self._sags).sum() + NEAR_ZERO])

    @property
    def response(self) -> Response:
        return Response.of_slopes(self._table.lookup.steepest(self.ranges)[None])

    def expected_cells(self, allowed: Array) -> float:
        return 0.0 if self._is_exact else float(2 * self._sags.sum() / allowed[0])

    def _strips(self, meshing: Meshing, allowed: Array, limit: int) -> Array:
        """Rectangles that tile the cells, each thin enough."""
        if meshing.cells is None:
            room = allowed * (1 - HEADROOM) / (1 + meshing.uniform)
            counts = np.maximum(np.ceil(self._sags / room), 1)
        else:
            each = math.prod(math.ceil(meshing.cells / (len(axis) - 1)) for axis in self._cuts)
            counts = np.full(len(self._cells), each)
        if not 2 * counts.sum() <= limit:
            raise TooFineError(2 * counts.sum() / limit)
        counts = counts.astype(int)
        owner = np.arange(len(counts)).repeat(counts)
        rank = np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
        strips, share = self._cells[owner], (rank[:, None] + SQUARE[:, 0]) / counts[owner, None]
        left, right = strips[:, :1, 0], strips[:, -1:, 0]
        strips[..., 0] = np.where(
            share < 1, np.minimum(left + share * (right - left), right), right
        )
        return strips

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        lookup, cells, meshing = self._table.lookup, self._cells, assembly.meshing
        if not self._is_exact:
            if grading := assembly.grading(*self.texts):
                allowed = np.minimum(allowed, grading.over(cells)[:, 0])
            cells = self._strips(meshing, allowed, assembly.cell_limit)
        values, noise = lookup.at(*np.moveaxis(cells, -1, 0))
        bend = Interval.of(np.zeros(len(cells))) if self._is_exact else sag(values)
        if meshing.uniform:
            bend = Interval.of(np.zeros(len(cells))).hull(bend.magnitude.max())
            bend = bend.hull(-bend)
        margin = lookup.mesh_noise(noise)
        error = bend + Interval(-margin, margin)
        values, thickness = values + error.lo[:, None], upper_bound(error.hi - error.lo, 2)
        if len(args) == 2:
            cells, values = cells[:, TRIANGLES].reshape(-1, 3, 2), values[:, TRIANGLES]
            values, thickness = values.reshape(-1, 3), thickness.repeat(2)
        built = self._stage(assembly, args, Mesh(cells, values[..., None], thickness[:, None]))
        band = (bend.hi - bend.lo).max(keepdims=True)  # the rest of the thickness is rounding
        rest = upper_bound(built.band - band + lookup.slack, 2)
        return Built(built.outputs, band, built.rounding + rest)
