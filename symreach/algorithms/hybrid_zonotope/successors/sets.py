"""The structures of a model's sets: a reachable set, and the graph of one step."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.iteration import Iteration
from symreach.algorithms.hybrid_zonotope.successors.pointwise import Pointwise
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.sets import matrices
from symreach.sets.convex import ConstrainedZonotope, Convex
from symreach.sets.geometry import enclosure
from symreach.sets.lazy import (
    Answer,
    Cover,
    LazySet,
    PieceLimitError,
    Query,
    mixed_contains,
    mixed_support,
)
from symreach.sets.matrices import Matrices
from symreach.sets.unions import Listed

# With up to this many pieces a bound is exact, though each takes some LPs.
FEW_FOR_A_SET = 1024
FEW_FOR_A_TUBE = 16


def _untrusting(query: Query) -> Query:
    """A model's set takes a MILP solver's word only if the user names that solver."""
    return query._replace(solver="certified") if query.solver == "auto" else query


@dataclass(frozen=True, eq=False)
class Successor(LazySet):
    """The iteration's set after `count` steps, at least one."""

    iteration: Iteration
    count: int

    @property
    def dim(self) -> int:
        return len(self.iteration.pipeline.outputs)

    @cached_property
    def depth(self) -> int:  # type: ignore[override]
        return self.iteration.initial.depth + 2

    @property
    def sizes(self) -> tuple[int, int, int]:
        growth = np.add(self.iteration.update.sizes, (0, 0, len(self.iteration.state_inputs)))
        initial = self.iteration.initial
        first = initial.matrices.widened() if self.count else initial
        ng, nb, nc = (first.sizes + self.count * growth).tolist()
        return ng, nb, nc

    def build(self) -> Matrices:
        known = vars(self.iteration).get("_built")  # a tube asks for its steps in order
        done, states = (
            known if known and known[0] <= self.count else (0, self.iteration.initial.matrices)
        )
        for step in range(done, self.count):
            states = self.iteration.stepped(states, step)
        vars(self.iteration)["_built"] = self.count, states
        return states

    def pruned(self, query: Query) -> Matrices:
        states = self.iteration.initial.pruned(query.share(0.5))
        for step in range(1, self.count + 1):
            *_, (_, front) = self.iteration.covers(step, query, most=4096 if step < 20 else 256)
            if not len(front):
                return matrices.empty(self.dim)
            states = self.iteration.lifted(states, front.used)
        return states

    def support(self, directions: Array, query: Query, enough: Array | None = None) -> Answer:
        """It stops early once every value is at most `enough`."""
        best = np.full(len(directions), np.inf)
        if self.iteration.is_searched and query.solver == "auto" and len(directions):
            front = self.iteration.few_pieces(self.count, FEW_FOR_A_SET, query.share(0.2))
            if front is not None:
                return front.support(directions)
            paths, steps = self.iteration.paths(query), np.array([self.count])
            best, inner, met = (
                part[0, 0] for part in paths.supports(steps, directions, query.share(0.7))
            )
            if met.all() and (enough is None or (best <= enough).all() or (inner > enough).any()):
                return Answer(best)
        return self.support_by_pieces(directions, query, best, enough)

    def support_by_pieces(
        self, directions: Array, query: Query, best: Array, enough: Array | None = None
    ) -> Answer:
        if query.deadline.passed and (best < np.inf).all():
            return Answer(best, False)
        for _, front in self.iteration.covers(self.count, query.share(0.7)):
            values, tight = front.support(directions)
            best = np.minimum(best, values)
            if tight or (enough is not None and (best <= enough).all()):
                return Answer(best)
        if query.deadline.passed:
            return Answer(best, False)
        answer = mixed_support(self.pruned(query.share(0.0)), directions, _untrusting(query))
        return Answer(np.minimum(best, answer.values), answer.settled)

    def contains(self, points: Array, query: Query) -> Answer:
        found, open_ = np.ones(len(points), dtype=bool), np.arange(len(points))
        for budget, front in self.iteration.covers(self.count, early := query.share(0.7)):
            found[open_] = front.contains(points[open_])
            open_ = open_[found[open_]]
            if len(open_) and not front.exact and budget > 64:
                open_ = open_[
                    ~self.iteration.subset(self.count, budget, early).contains(points[open_])
                ]
            if front.exact or not len(open_):
                return Answer(found)
        found[open_], settled = mixed_contains(
            self.pruned(query.share(0.0)), points[open_], _untrusting(query)
        )
        return Answer(found, settled)

    def pieces(self, limit: int, query: Query) -> list[Convex]:
        return self.iteration.exactly(self.count, limit, query).pieces()

    def cover(self, limit: int, query: Query) -> Cover:
        with suppress(PieceLimitError):
            return Cover(self.pieces(limit, query.share(0.5)), True)
        fronts = [front for _, front in self.iteration.covers(self.count, query, most=limit)]
        if fitting := [front for front in fronts if len(front) <= limit]:
            return Cover(fitting[-1].pieces(), fitting[-1].exact)
        return Cover(list(enclosure(fronts[0].pieces(), limit, self.dim, Deadline(None))), False)

    def some_pieces(self, count: int, random: np.random.Generator, query: Query) -> list[Convex]:
        budget = 4096 if self.iteration.is_planar else 256
        return self.iteration.subset(self.count, budget, query).pieces() or super().some_pieces(
            count, random, query
        )


@dataclass(frozen=True, eq=False)
class Graph(Successor):
    """One step whose outputs include its inputs, such as Ψ̄. It is lifted directly."""

    count: int = 1

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.matrices.sizes

    def build(self) -> Matrices:
        return self.iteration.lifted(self.iteration.initial.matrices)

    def contains(self, points: Array, query: Query) -> Answer:
        iteration = self.iteration
        pointwise = Pointwise(iteration.pipeline, iteration.cells)
        found, settled = iteration.initial.contains(
            points[:, pointwise.coordinates(iteration.state_inputs)], query
        )
        found = found.copy()
        inside, outside = pointwise.decide(points[found])
        open_ = np.flatnonzero(found)[~(inside | outside)]
        found[found] = ~outside
        for i in open_.tolist():
            if query.deadline.passed:
                return Answer(found, False)
            start = pointwise.around(points[i])
            single = Iteration(
                iteration.pipeline,
                pointwise.known,
                Listed((ConstrainedZonotope.between(*start),), len(pointwise.known)),
            )
            vars(single)["cells"] = iteration.cells
            try:
                found[i] = single.exactly(1, 256, query).contains(points[i, None])[0]
            except PieceLimitError:
                answer = mixed_contains(
                    Successor(single, 1).pruned(query.share(0.0)),
                    points[i, None],
                    _untrusting(query),
                )
                found[i], settled = answer.values[0], settled and answer.settled
        return Answer(found, settled)
