"""The sets of a refined tube, made from its regions when they are first asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.branch_and_bound.bounds.sweep import Sweep
from symreach.algorithms.branch_and_bound.options import Batching
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.merging.pieces import Flowpipe
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, enforced
from symreach.kernel.boxing import reduce_order
from symreach.kernel.taylor import TaylorModels
from symreach.sets.boxed import Boxed, cut_to
from symreach.sets.compact import compact
from symreach.sets.lazy import LazySet
from symreach.sets.unions import Unbounded, ZonotopeUnion

KEPT_ENTRIES = 20_000_000  # of generators, before merging, over the steps made in one sweep
SET_ENTRIES = 40_000  # of one set's generators; past it neighbouring pieces are merged


class _RegionSets(Sequence[LazySet]):
    """Over the first `states` outputs. `sweep` is its order and its size."""

    def __init__(
        self,
        problem: ReachProblem,
        regions: Regions,
        sweep: tuple[int, int],
        states: int,
        memory: float,
    ) -> None:
        self._problem, self._regions, self._states = problem, regions, states
        (self._order, self._size), self._memory = sweep, memory
        # A sweep that was cut short by a limit is not taken up again without one.
        finite = np.isfinite(regions.hull.radius[:, :states]).all(axis=1)
        self._finite = 1 + int(np.flatnonzero(finite).max(initial=-1))
        self._keep = (8 if len(problem.varying) else 2) * states + min(
            problem.initial.factors, 2 * states
        )
        self._made: dict[int, LazySet] = {}

    def __len__(self) -> int:
        return self._problem.steps + 1

    def __getitem__(self, step: Any) -> Any:
        row = range(len(self))[step]
        if row not in self._made and row >= self._finite:
            hull = self._regions.hull[row, : self._states]
            self._made[row] = Unbounded(hull.lo, hull.hi)
        if row not in self._made:
            each = len(self._regions) * self._states * (self._keep + self._states + 3)
            count = max(1, KEPT_ENTRIES // each)
            first = row - row % count
            with enforced(Deadline(None), self._memory):
                self._make(range(first, min(first + count, len(self), self._finite)))
        return self._made[row]

    @quietly
    def _make(self, rows: range) -> None:
        regions, n, size = self._regions, self._states, self._size
        parts: dict[int, list[Array]] = {row: [] for row in rows}
        for first in range(0, len(regions), size):
            chunk = regions[first : first + size]
            sweep = Sweep(self._problem, chunk, self._order)
            for row, (models, _) in zip(range(rows.stop), sweep, strict=False):
                if row in rows:
                    box = Interval(chunk.lower[row, :n], chunk.upper[row, :n])
                    parts[row].append(
                        self._zonotopes(models, box, sweep.horizon < row)[:, :, ~sweep.status.empty]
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

    def _zonotopes(self, models: TaylorModels, box: Interval, unbounded: Array) -> Array:
        """(states, columns, regions): the centre, the generators, and the two ends of the box."""
        n = self._states
        spare = max(0, self._keep + 2 - models.coefficients.shape[1])
        padded = np.pad(models.coefficients, ((0, 0), (0, spare), (0, 0)))
        models = models._replace(coefficients=padded).first(n)
        coefficients = reduce_order(models, 1, self._keep).coefficients
        coefficients[:, :, unbounded] = 0.0
        coefficients[:, 0, unbounded] = box.mid[:, unbounded]
        coefficients[np.arange(n), np.arange(-n, 0)] += np.where(unbounded, box.radius, 0.0)
        return np.concatenate([coefficients, box.lo[:, None], box.hi[:, None]], axis=1)


class _FlowpipeSets(Sequence[LazySet]):
    """The pieces of a flowpipe, within the bounds of the whole search; past its end, `later`."""

    def __init__(self, flowpipe: Flowpipe, bounds: Interval, later: Sequence[LazySet]) -> None:
        self._flowpipe, self._bounds, self._later = flowpipe, bounds, later
        self._states = bounds.lo.shape[1]

    def __len__(self) -> int:
        return len(self._later)

    def __getitem__(self, step: Any) -> Any:
        row = range(len(self))[step]
        if row >= len(self._flowpipe.pieces):
            return self._later[row]
        shapes, box = self._flowpipe.polytopes(row, self._states), self._bounds[row]
        if self._states == 1:
            return ZonotopeUnion.of_intervals(shapes.box.clip(box.lo[0], box.hi[0]))
        return Boxed.of(cut_to(shapes, box) if self._states == 2 else shapes, box)


class _CompactSets(Sequence[LazySet]):
    """Other sets, without the pieces that add little. `stray` is the search's shape tolerance."""

    def __init__(self, sets: Sequence[LazySet], bounds: Interval, stray: Array) -> None:
        self._sets, self._bounds, self._stray = sets, bounds, stray
        self._made: dict[int, LazySet] = {}

    def __len__(self) -> int:
        return len(self._sets)

    def __getitem__(self, step: Any) -> Any:
        row = range(len(self))[step]
        if row not in self._made:
            self._made[row] = compact(self._sets[row], self._bounds[row], self._stray[row])
        return self._made[row]


def _fine_sets(search: Search, states: int) -> Sequence[LazySet]:
    sweep = search.order, Batching().sizes(search.problem, search.order)[1]
    regions, memory = search.partition.regions, search.limits.memory
    sets = _RegionSets(search.problem, regions, sweep, states, memory)
    if not search.flowpipe:
        return sets
    return _FlowpipeSets(search.flowpipe, search.partition.bounds[:, :states], sets)


def sets_of(search: Search, states: int) -> Sequence[LazySet]:
    bounds, stray = search.partition.bounds[:, :states], search.goal.stray
    stray = np.full_like(bounds.lo, np.inf) if stray is None else stray[:, :states]
    return _CompactSets(_fine_sets(search, states), bounds, stray)


def zonotopes_of(search: Search) -> list[ZonotopeUnion]:
    """Around the augmented states from which each step starts. The bounds must be finite."""
    n, found = search.problem.dim, []
    sets, bounds = _fine_sets(search, n), search.partition.bounds[:, :n]
    for step in range(search.problem.steps):
        if isinstance(own := sets[step], Boxed):
            own = ZonotopeUnion.of_boxes(own.base.polytopes.box)
        found.append(
            own if isinstance(own, ZonotopeUnion) else ZonotopeUnion.of_boxes(bounds[[step]])
        )
    return found
