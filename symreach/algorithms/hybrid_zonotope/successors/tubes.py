"""The bounds of all steps of a model's tube, at a cost that grows linearly with the steps.

An early step is refined for as long as that takes. A late one gets a fixed amount of work, unless
its bounds are then still far off.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import takewhile

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.engine import Front
from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.planar import Planar
from symreach.algorithms.hybrid_zonotope.successors.sets import (
    FEW_FOR_A_SET,
    FEW_FOR_A_TUBE,
    Successor,
)
from symreach.algorithms.hybrid_zonotope.successors.supports import Paths, Supports
from symreach.common.arrays import Array, axis_directions
from symreach.errors import SolverError
from symreach.kernel.tolerances import compiled_gap
from symreach.sets.derived import Image
from symreach.sets.lazy import Answer, LazySet, PieceLimitError, Query

EARLY_STEPS = 128
IN_TURN = 4096  # the most polygons that a step gets before the later steps have had any
LATE_BUDGETS = (16, [4, 16]), (256, [64])  # polygons that cover a late set, and that lie in it
FAR_OFF = 3.0  # times the greatest width that paths attain at a late step
LATE_REMEDY = (
    f"a step after the first {EARLY_STEPS} gets a fixed amount of work, so ask for "
    "tube[k].bounds() to tighten one, or use System.compile_for"
)


def axis_supports(sets: Sequence[LazySet], dim: int, query: Query) -> tuple[Answer, str | None]:
    """A row for each set, along `axis_directions`; and the remedy, if more time is none."""
    values, directions = np.full((len(sets), 2 * dim), np.inf), axis_directions(dim)
    is_met, is_left = np.zeros((2, len(sets)), dtype=bool)
    if steps := _steps_of(sets, dim) if query.solver == "auto" else {}:
        rows, iteration = list(steps), next(iter(steps.values())).iteration
        tube = _Steps(iteration, np.array([states.count for states in steps.values()]), dim)
        tube.refine(query.share(0.8))
        values[rows] = tube.found.outer.reshape(len(rows), -1)
        is_met[rows], is_left[rows] = tube.is_met, tube.is_left
    open_ = np.flatnonzero(~(is_met | is_left)).tolist()
    for done, k in enumerate(open_):
        share = query.share(min(1.0, 3 / (len(open_) - done)))
        if k in steps:
            values[k], is_met[k] = steps[k].support_by_pieces(tube.directions, share, values[k])
        else:
            values[k], is_met[k] = sets[k].support(directions, share)
    return Answer(values, bool(is_met.all())), LATE_REMEDY if (is_met | is_left).all() else None


class _Steps:
    """The supports of these steps of an iteration, along its first `dim` axes. `counts` ascend."""

    def __init__(self, iteration: Iteration, counts: Array, dim: int) -> None:
        self._iteration, self._counts, self._is_late = iteration, counts, counts > EARLY_STEPS
        self._axes = np.eye(dim, len(iteration.state_inputs))
        self.directions = np.vstack([self._axes, -self._axes])
        unknown = np.full((len(counts), 2, dim), np.inf)
        self.found = Supports(unknown, -unknown, np.zeros(unknown.shape, dtype=bool))
        self._tried = np.zeros(len(counts), dtype=int)  # the greatest budget of a step's covers

    @property
    def _widths(self) -> Array:
        """That paths attain."""
        return np.asarray(np.maximum(self.found.inner.sum(axis=1, keepdims=True), 0.0))

    @property
    def is_met(self) -> Array:
        (outer, inner, met), iteration = self.found, self._iteration
        magnitudes = self._axes @ iteration.pipeline.magnitudes[iteration.state_inputs]
        met = met | (outer <= inner + compiled_gap(self._widths, magnitudes))
        return np.asarray(met.all(axis=(1, 2)))

    @property
    def is_left(self) -> Array:
        """The late steps that need no more work, though they may be open."""
        outer, inner, met = self.found
        widest = self._widths[self._is_late].max(axis=0, initial=0.0)
        is_near = (outer.sum(axis=1, keepdims=True) <= FAR_OFF * widest) & (inner > -np.inf)
        return self._is_late & np.asarray((is_near | met).all(axis=(1, 2)))

    def refine(self, query: Query) -> None:
        if self._iteration.is_planar:
            self._settle_in_turn(~self._is_late, query.share(0.5))
            for outer, subsets in LATE_BUDGETS:
                self._cover(~self.is_met, outer, query)
                for inner in subsets:
                    self._fill(self._is_late & ~self.is_met, inner, query)
            for budget in Planar.budgets:
                self._cover(~(self.is_met | self.is_left), budget, query)
            return
        self._list_few_pieces(query.share(0.3))
        self._search(self._is_late & ~self.is_met, Paths.supports_by_one_sweep, query.share(0.6))
        for part in (~self._is_late, self._is_late):
            self._search(part & ~(self.is_met | self.is_left), Paths.supports, query)

    def _take_in(self, row: int, front: Front) -> None:
        values, is_tight = front.support(self.directions)
        self.found.outer[row] = np.minimum(self.found.outer[row], values.reshape(2, -1))
        self.found.met[row] |= is_tight

    def _list_few_pieces(self, query: Query) -> None:
        few = FEW_FOR_A_TUBE if len(self._axes) > 2 else FEW_FOR_A_SET
        for row, count in enumerate(self._counts.tolist()):
            if (front := self._iteration.few_pieces(count, few, query)) is None:
                return
            self._take_in(row, front)

    def _settle_in_turn(self, wanted: Array, query: Query) -> None:
        """Once a step's pieces are all listed, the coarse covers after it start from those."""
        for row in _in_time(wanted, query):
            for budget, front in self._iteration.covers(self._counts[row], query, most=IN_TURN):
                self._tried[row] = budget
                self._take_in(row, front)
                if self.found.met[row].all():
                    break

    def _cover(self, wanted: Array, budget: int, query: Query) -> None:
        with suppress(PieceLimitError):
            for row in _in_time(wanted & (self._tried < budget), query):
                self._take_in(row, self._iteration.cover(self._counts[row], budget, query))
                self._tried[row] = budget

    def _fill(self, wanted: Array, budget: int, query: Query) -> None:
        """What some of the sets' own pieces attain."""
        with suppress(PieceLimitError, SolverError):  # either only at a limit
            for row in _in_time(wanted, query):
                subset = self._iteration.thinned(self._counts[row], budget, query)
                values = subset.support(self.directions).values.reshape(2, -1)
                self.found.inner[row] = np.maximum(self.found.inner[row], values)

    def _search(self, wanted: Array, search: Callable[..., Supports], query: Query) -> None:
        if len(rows := np.flatnonzero(wanted)):
            paths = self._iteration.paths(query)
            self.found.improve(rows, search(paths, self._counts[rows], self._axes, query))


def _in_time(wanted: Array, query: Query) -> Iterator[int]:
    """The rows, until the time is up."""
    return takewhile(lambda _: not query.deadline.passed, np.flatnonzero(wanted).tolist())


def _steps_of(sets: Sequence[LazySet], dim: int) -> dict[int, Successor]:
    """The steps of the last set's iteration, before any parameters were projected out."""
    found: dict[int, Successor] = {}
    for k in reversed(range(len(sets))):
        states = sets[k]
        if isinstance(states, Image) and not states.offset.any():
            leading = np.array_equal(states.matrix, np.eye(dim, states.base.dim))
            states = states.base if leading else states
        if type(states) is not Successor:
            break
        if states.dim != len(states.iteration.state_inputs):
            break
        if found and states.iteration is not found[k + 1].iteration:
            break
        found[k] = states
    return dict(sorted(found.items(), key=lambda item: item[1].count))
