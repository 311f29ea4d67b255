"""The sets of a refined tube, made from its regions when they are first asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.interval import Interval, quietly
from symreach.kernel.taylor import TaylorModels
from symreach.propagate.merging import Atlas
from symreach.propagate.problem import ReachProblem
from symreach.propagate.regions import Regions
from symreach.propagate.sweep import Sweep, reduce_order
from symreach.search.search import sizes_for
from symreach.sets.lazy import LazySet
from symreach.sets.unions import PolygonUnion, Unbounded, ZonotopeUnion

KEPT_ENTRIES = 20_000_000  # of generators, before merging, over the steps made in one sweep
SET_ENTRIES = 40_000  # of one set's generators; past it neighbouring pieces are merged


class Shapes(Sequence[LazySet]):
    """Over the first `states` outputs, from row `first` on."""

    def __init__(
        self, course: ReachProblem, regions: Regions, order: int, states: int, first: int = 0
    ) -> None:
        self._course, self._regions, self._order, self._states, self._first = (
            course,
            regions,
            order,
            states,
            first,
        )
        self._keep = (8 if len(course.varying) else 2) * states + min(
            course.start.factors, 2 * states
        )
        self._made: dict[int, LazySet] = {}

    def __len__(self) -> int:
        return self._course.steps + 1 - self._first

    def __getitem__(self, step: Any) -> Any:
        row = range(self._first, self._course.steps + 1)[step]
        if row not in self._made:
            each = len(self._regions) * self._states * (self._keep + self._states + 3)
            count = max(1, KEPT_ENTRIES // each)
            self._make(
                range(row - row % count, min(row - row % count + count, self._course.steps + 1))
            )
        return self._made[row]

    @quietly
    def _make(self, rows: range) -> None:
        regions, n, size = self._regions, self._states, sizes_for(self._course, self._order)[1]
        parts: dict[int, list[Array]] = {row: [] for row in rows}
        for first in range(0, len(regions), size):
            chunk = regions[first : first + size]
            sweep = Sweep(self._course, chunk, self._order)
            for row, (forms, _) in zip(range(rows.stop), sweep, strict=False):
                if row in rows:
                    box = Interval(chunk.lower[row, :n], chunk.upper[row, :n])
                    parts[row].append(
                        self._zonotopes(forms, box, sweep.horizon < row)[:, :, ~sweep.empty]
                    )
        for row, tables in parts.items():
            table = np.concatenate(tables, axis=2).transpose(2, 0, 1)
            lower, upper = table[..., -2], table[..., -1]
            if np.isfinite(table).all():
                union = ZonotopeUnion(table[..., 0], table[..., 1:-2], lower, upper)
                most = max(64, SET_ENTRIES // (n * (self._keep + n)))
                self._made[row] = union.merged(most) if len(table) > most else union
            else:
                self._made[row] = Unbounded(lower.min(axis=0), upper.max(axis=0))

    def _zonotopes(self, forms: TaylorModels, box: Interval, lost: Array) -> Array:
        """(states, columns, regions): the centre, the generators, and the two ends of the box."""
        n = self._states
        coefficients = forms.coefficients[:n]
        coefficients = np.pad(
            coefficients, ((0, 0), (0, max(0, self._keep + 2 - coefficients.shape[1])), (0, 0))
        )
        coefficients = reduce_order(coefficients, forms.remainder[:n], 1, self._keep)
        coefficients[:, :, lost] = 0.0
        coefficients[:, 0, lost] = box.mid[:, lost]
        coefficients[np.arange(n), np.arange(-n, 0)] += np.where(lost, box.radius, 0.0)
        return np.concatenate([coefficients, box.lo[:, None], box.hi[:, None]], axis=1)


class Outlines(Sequence[LazySet]):
    """The polygons of an atlas, within the bounds of the whole search, from row `first` on."""

    def __init__(self, atlas: Atlas, bounds: Interval, states: int, first: int = 0) -> None:
        self._atlas, self._bounds, self._states, self._first = atlas, bounds, states, first

    def __len__(self) -> int:
        return len(self._atlas.shapes) - self._first

    def __getitem__(self, step: Any) -> Any:
        row = range(self._first, len(self._atlas.shapes))[step]
        shapes, margin, box = self._atlas.shapes[row], self._atlas.margins[row], self._bounds[row]
        if self._states == 1:
            ends = Interval(*shapes.ranges(shapes.points[:, :1])) + Interval(-margin[0], margin[0])
            return ZonotopeUnion.of_intervals(ends.clip(box.lo[0], box.hi[0]))
        for axis in range(2):
            low, high = (
                np.full(len(shapes), end[axis])
                for end in (box.lo[:2] - margin, box.hi[:2] + margin)
            )
            shapes = shapes.between(axis, low, high)[0]
        return PolygonUnion(shapes.points, shapes.counts, 2 * margin)
