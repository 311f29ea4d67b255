"""A set under repeated steps of one pipeline, with the pieces found so far."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symreach.algorithms.hybrid_zonotope.lift import lift
from symreach.algorithms.hybrid_zonotope.successors.engine import Engine, Front
from symreach.algorithms.hybrid_zonotope.successors.general import General
from symreach.algorithms.hybrid_zonotope.successors.planar import Planar
from symreach.algorithms.hybrid_zonotope.successors.supports import Paths
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.common.pickling import PickledByFields
from symreach.dynamics.compiled.cells import Cells, cells_of
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.sets import matrices
from symreach.sets.lazy import LazySet, PieceLimitError, Query, out_of_time, too_many
from symreach.sets.matrices import Matrices, selector

Stepping = Callable[[Engine, int], Sequence[Engine]]  # as `Iteration.engines`


def successor(update: Matrices, states: Matrices) -> Matrices:
    """Theorems 1 and 3: [0 I](Φ ∩_[I 0] R). Exact when `states` lies in the domain of Φ."""
    n, dim = states.dim, update.dim
    return matrices.intersection(update, states.widened(), selector(range(n), dim)).mapped(
        selector(range(n, dim), dim)
    )


class Sweeps:
    """One engine's fronts: those that are exact, and from there on one series for each budget."""

    def __init__(self, engine: Engine, initial: LazySet, stepping: Stepping | None = None) -> None:
        self.engine, self._initial, self._stepping = engine, initial, stepping
        self.exact: list[Front] = []
        self._series: dict[tuple[int, bool], dict[int, Front]] = {}

    def front(self, step: int, budget: int, thin: bool, query: Query) -> Front:
        if step < len(self.exact):
            return self.exact[step]
        series = self._series.setdefault((budget, thin), {})
        last_exact = len(self.exact) - 1
        k = next((k for k in range(step, last_exact, -1) if k in series), last_exact)
        front = None if k < 0 else self.exact[k] if k < len(self.exact) else series[k]
        while front is None or k < step:
            if front is None:
                front = self._start(budget, thin, query)
            else:
                for engine in self._stepping(self.engine, k) if self._stepping else [self.engine]:
                    front = engine.advance(front, budget, thin, query.deadline)
            k += 1
            if front.exact:
                self.exact.append(front)
            else:
                series[k] = front
                if budget > 1024:  # large fronts are kept only to go on from
                    series.pop(k - 2, None)
        return front

    def covers(self, step: int, query: Query, most: float = np.inf) -> Iterator[tuple[int, Front]]:
        """Ever finer fronts that hold the set, each with its budget."""
        found = False
        for budget in self.engine.budgets:
            if found and (budget > most or query.deadline.passed):
                return
            try:
                front = self.front(step, budget, False, query if found else Query(Deadline(None)))
            except PieceLimitError:
                return
            found = True
            yield budget, front
            if front.exact:
                return

    def exactly(self, step: int, limit: int, query: Query) -> Front:
        """Every piece. It gives up as soon as an earlier step has far too many."""
        room = max(limit, 1024)
        for k in range(min(len(self.exact), step), step + 1):
            crowded = 0 < k == len(self.exact) and len(self.exact[-1]) > room
            if crowded or not (front := self.front(k, room + 1, False, query)).exact:
                raise out_of_time() if query.deadline.passed else too_many(limit)
        if len(front) > limit:
            raise too_many(limit)
        return front

    def _start(self, budget: int, thin: bool, query: Query) -> Front:
        try:
            return self.engine.start(self._initial.pieces(budget, query), exact=True)
        except PieceLimitError:
            if thin:
                return self.engine.start(
                    self._initial.some_pieces(budget, np.random.default_rng(0), query), exact=False
                )
            return self.engine.start(self._initial.cover(budget, query).pieces, exact=False)


@dataclass(frozen=True, eq=False)
class Iteration(PickledByFields):
    """`initial` gives the inputs numbered in `state_inputs`; the others range over their box."""

    pipeline: Pipeline
    state_inputs: Array
    initial: LazySet

    @cached_property
    def cells(self) -> list[Cells]:
        return cells_of(self.pipeline)

    @cached_property
    def _general(self) -> Sweeps:
        general = General(self.pipeline, self.cells, self.state_inputs)
        return Sweeps(general, self.initial, self.engines)

    @cached_property
    def _sweeps(self) -> Sweeps:
        planar = Planar(self.pipeline, self.cells, self.state_inputs)
        return Sweeps(planar, self.initial, self.engines) if planar.applies else self._general

    def engines(self, first: Engine, step: int) -> Sequence[Engine]:
        """Those that carry the pieces of this step on, in turn. They are of the kind of `first`."""
        return [first]

    @property
    def is_planar(self) -> bool:
        return isinstance(self._sweeps.engine, Planar)

    def cover(self, step: int, budget: int, query: Query) -> Front:
        return self._sweeps.front(step, budget, False, query)

    def covers(self, step: int, query: Query, most: float = np.inf) -> Iterator[tuple[int, Front]]:
        """Ever finer fronts that hold the set, each with its budget; always at least one."""
        covers = self._sweeps.covers(step, query, most)
        yield next(covers, None) or (1, self._last_resort(step, 1, thin=False))
        yield from covers

    def _last_resort(self, step: int, budget: int, *, thin: bool) -> Front:
        try:
            return self._general.front(step, budget, thin, Query(Deadline(None)))
        except PieceLimitError as error:
            raise error.as_public() from None

    def thinned(self, step: int, budget: int, query: Query) -> Front:
        """Some of the set's own pieces."""
        return self._sweeps.front(step, budget, True, query)

    def subset(self, step: int, budget: int, query: Query) -> Front:
        """The same, even if the time is up."""
        try:
            return self.thinned(step, budget, query)
        except PieceLimitError:
            return self._last_resort(step, min(budget, 64), thin=True)

    def exactly(self, step: int, limit: int, query: Query) -> Front:
        return self._sweeps.exactly(step, limit, query)

    def few_pieces(self, step: int, budget: int, query: Query) -> Front | None:
        """Every piece, if no step so far has more than about `budget`."""
        with suppress(PieceLimitError):
            unknown = range(len(self._sweeps.exact), step + 1)
            if all(self.cover(k, budget, query).exact for k in unknown):
                return self._sweeps.exact[step]
        return None

    @property
    def is_searched(self) -> bool:
        """Whether its supports are bounded to a tolerance when its pieces are many."""
        return len(self.state_inputs) == len(self.pipeline.outputs) and not self.is_planar

    def paths(self, query: Query) -> Paths:
        """For an iteration that `is_searched`."""
        return Paths.of(self.pipeline, self.cells, self.state_inputs, self.initial, query)

    @cached_property
    def update(self) -> Matrices:
        """Over the inputs that it keeps and the outputs."""
        pipeline = self.pipeline
        return lift(
            pipeline.with_inputs_shown(self.state_inputs.tolist()),
            matrices.box(pipeline.lower, pipeline.upper),
        )

    def stepped(self, states: Matrices, step: int) -> Matrices:
        """From the set of this step, that of the next."""
        return successor(self.update, states)

    def lifted(self, states: Matrices, used: list[Array] | None = None) -> Matrices:
        """The outputs, lifted straight over `states`; with only the `used` cells if given."""
        pipeline = self.pipeline
        if used is not None:
            stages = (stage.only(cells) for stage, cells in zip(pipeline.stages, used, strict=True))
            pipeline = replace(pipeline, stages=tuple(stages))
        signals = np.setdiff1d(np.arange(pipeline.inputs), self.state_inputs)
        inputs = matrices.product(
            [states, matrices.box(pipeline.lower[signals], pipeline.upper[signals])]
        )
        return lift(
            pipeline,
            inputs.mapped(selector(np.argsort(np.r_[self.state_inputs, signals]), pipeline.inputs)),
        )
