"""Lazy sets, which remember how they were built so that queries can avoid one big MILP.

The base class answers from the matrices alone. A subclass overrides what it knows better.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from symreach.common.arrays import Array, within
from symreach.common.budget import Deadline
from symreach.errors import SolverError
from symreach.kernel.supports import box_supports
from symreach.kernel.tolerances import tolerance
from symreach.kernel.zonotopes import free_factors, image_error
from symreach.sets import matrices
from symreach.sets.convex import ConstrainedZonotope, Convex
from symreach.sets.disaggregation import disaggregated
from symreach.sets.matrices import Matrices, nearest_ends, row_sizes
from symreach.solve import CertifiedSearch, MixedProgram, pruning
from symreach.solve.tree import Subproblem

PIECE_LIMIT = 50_000
BULK_POINTS = 16  # past this many, `contains` first tries to list the pieces
FEW_PIECES = 8  # with more, the LPs for a tight box save more LPs than they cost


class Query(NamedTuple):
    deadline: Deadline
    solver: str = "auto"

    def share(self, part: float) -> Query:
        """With this part of the time that is left."""
        return self._replace(deadline=self.deadline.share(part))


class Answer(NamedTuple):
    """Sound values: upper bounds on supports (-inf if empty), or False only for points outside."""

    values: Array
    settled: bool = True  # False if a limit left some of them loose


class Cover(NamedTuple):
    """Convex sets whose union holds a set."""

    pieces: list[Convex]
    exact: bool  # False if a limit made them fewer and larger than the set's own

    def mapped(self, matrix: Array, offset: Any = 0.0) -> Cover:
        return self._replace(pieces=[piece.mapped(matrix, offset) for piece in self.pieces])


class PieceLimitError(SolverError):
    """The pieces cannot all be listed, for their number or for lack of time.

    It tells a query to try a coarser method. One that has none raises `as_public()`.
    """

    def as_public(self) -> SolverError:
        return SolverError(f"{self} `.enclosure(pieces)` gives an outer approximation with fewer.")


def too_many(limit: int) -> PieceLimitError:
    return PieceLimitError(f"The set has more than {limit:,} convex pieces.")


def out_of_time() -> PieceLimitError:
    return PieceLimitError(
        "The time limit passed before every piece was found. Raise `time_limit`."
    )


class LazySet(ABC):
    depth = 0  # of the lazy sets nested in this one

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @abstractmethod
    def build(self) -> Matrices:
        """Called once, and only when the matrices are needed."""

    @cached_property
    def matrices(self) -> Matrices:
        return self.build()

    @property
    def sizes(self) -> tuple[int, int, int]:
        """ng, nb and nc."""
        return self.matrices.sizes

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def support(self, directions: Array, query: Query) -> Answer:
        return mixed_support(self.matrices, directions, query)

    def contains(self, points: Array, query: Query) -> Answer:
        if len(points) > BULK_POINTS or not self.matrices.binary.any():
            try:
                return Answer(in_pieces(self.pieces(len(points), query.share(0.3)), points))
            except PieceLimitError:
                pass
        return mixed_contains(self.matrices, points, query)

    def pieces(self, limit: int, query: Query) -> list[Convex]:
        """Convex sets, none proven empty, whose union is the set."""
        tree = self._tree()
        pending = tree.feasible(tree.root)
        leaves = list(islice(tree.walk(pending, query.deadline), limit + 1))
        if len(leaves) > limit:
            raise too_many(limit)
        if pending:
            raise out_of_time()
        return [self._piece(leaf) for leaf in leaves]

    def cover(self, limit: int, query: Query) -> Cover:
        """At most `limit` convex sets whose union holds the set: its pieces if they are so few."""
        tree = self._tree()
        branches = tree.frontier(limit, query.deadline)
        exact = not any(len(tree.undecided(branch)) for branch in branches)
        return Cover(list(map(self._piece, branches)), exact)

    def shadow(self, coordinates: list[int], limit: int, query: Query) -> Cover:
        """For a picture: a cover of the projection on these coordinates."""
        if coordinates == list(range(self.dim)):
            return self.cover(limit, query)
        # Each of these pieces takes several LPs to draw.
        cover = self.cover(limit if self.dim <= 2 else min(limit, 2000), query)
        return cover.mapped(np.eye(self.dim)[coordinates])

    def some_pieces(self, count: int, random: np.random.Generator, query: Query) -> list[Convex]:
        """Convex subsets to draw samples from; none if the set is empty."""
        try:
            return self.pieces(4 * count + 64, query.share(0.5))
        except PieceLimitError:
            tree = self._tree()
            leaves = [tree.dive(random, query.deadline) for _ in range(min(count, 32))]
        if not any(leaves):
            raise SolverError("The time limit passed before a point of the set was found.")
        return [self._piece(leaf) for leaf in leaves if leaf]

    def pruned(self, query: Query) -> Matrices:
        """The same set, without binaries that take one value in all of it."""
        tighter = Plain(disaggregated(self.matrices))
        used = pruning.used(tighter._tree(), query.deadline)
        if used is None:
            return matrices.empty(self.dim)
        return tighter.matrices.restricted(2 * used.lower - 1, 2 * used.upper - 1)

    def _tree(self) -> CertifiedSearch:
        whole = self.matrices
        idle = whole.binary.copy()  # a binary that acts on nothing would list each piece twice
        idle[whole.G.indices[whole.G.data != 0]] = idle[whole.A.indices[whole.A.data != 0]] = False
        return CertifiedSearch(replace(whole.problem, upper=1.0 - idle))

    @cached_property
    def _dense(self) -> ConstrainedZonotope:
        return ConstrainedZonotope.of(self.matrices)

    def _piece(self, branch: Subproblem) -> ConstrainedZonotope:
        """One branch, without the factors that it pins to an end of their range."""
        whole = self._dense
        end, give = nearest_ends(*branch)
        free = free_factors(whole.generators, give, self.matrices.factor_slack)
        pinned, give = end * ~free, give * ~free
        shift, spare = whole.rows @ pinned, np.abs(whole.rows) @ give
        rows = whole.rows[:, free]
        used = rows.any(axis=1)
        return ConstrainedZonotope(
            whole.centre + whole.generators @ pinned,
            whole.generators[:, free],
            rows[used],
            (whole.low - shift - spare)[used],
            (whole.high - shift + spare)[used],
        )


@dataclass(frozen=True, eq=False)
class Plain(LazySet):
    """A set known by its matrices alone."""

    given: Matrices

    @property
    def dim(self) -> int:
        return self.given.dim

    def build(self) -> Matrices:
        return self.given


def mixed_support(whole: Matrices, directions: Array, query: Query) -> Answer:
    objectives = (whole.G.T @ directions.T).T
    rounding = image_error(directions, whole.c, row_sizes(whole.G), len(whole.binary))
    centres = directions @ whole.c + rounding
    if not len(whole.b):
        return Answer(centres + np.abs(objectives).sum(axis=1))
    program, values, settled = MixedProgram(whole.problem), centres - objectives.sum(axis=1), True
    for i, objective in enumerate(objectives):
        share = query.share(min(1.0, 2 / (len(objectives) - i)))
        outcome = program.maximise(2 * objective, share.deadline, query.solver)
        if outcome.bound == -np.inf:
            return Answer(np.full(len(directions), -np.inf))
        values[i] += outcome.bound
        settled &= outcome.optimal
    return Answer(values, settled)


def mixed_contains(whole: Matrices, points: Array, query: Query) -> Answer:
    reach, ones = row_sizes(whole.G), np.ones(len(whole.binary))
    slack = tolerance(reach, np.abs(points) + np.abs(whole.c))
    found = (np.abs(points - whole.c) <= reach + slack).all(axis=1)
    base, matrix, settled = whole.problem, matrices.above([whole.A, whole.G]), True
    targets = 0.5 * (points - whole.c + whole.G @ ones)
    for i in np.flatnonzero(found):
        if query.deadline.passed:
            return Answer(found, False)
        low = np.concatenate([base.row_lower, targets[i] - slack[i]])
        high = np.concatenate([base.row_upper, targets[i] + slack[i]])
        program = MixedProgram(replace(base, matrix=matrix, row_lower=low, row_upper=high))
        outcome = program.maximise(0 * ones, query.deadline, query.solver)
        found[i] = outcome.bound > -np.inf
        settled &= outcome.optimal
    return Answer(found, settled)


def boxes_of(pieces: list[Convex], dim: int) -> tuple[Array, Array]:
    ends = np.array([piece.box for piece in pieces]).reshape(len(pieces), 2, dim)
    return ends[:, 0], ends[:, 1]


def in_pieces(pieces: list[Convex], points: Array) -> Array:
    found = np.zeros(len(points), dtype=bool)
    open_ = np.arange(len(points))
    for piece in pieces:
        lower, upper = piece.box
        slack = tolerance(upper - lower, 2 * np.maximum(-lower, upper))
        near = open_[within(points[open_], lower - slack, upper + slack)]
        if len(near) > 2 * len(lower) and len(pieces) > FEW_PIECES:
            lower, upper = piece.compact.box
            near = near[within(points[near], lower - 2 * slack, upper + 2 * slack)]
        if len(near):
            found[near] = piece.section.contains(points[near])
            open_ = np.flatnonzero(~found)
    return found


def support_of_pieces(pieces: list[Convex], directions: Array) -> Array:
    """Each piece is asked only along the directions where its box could win."""
    ceilings = box_supports(*boxes_of(pieces, directions.shape[1]), directions)
    best = np.full(len(directions), -np.inf)
    ranks = np.argsort(np.argsort(-ceilings, axis=0), axis=0).min(axis=1, initial=len(pieces))
    for j in np.argsort(ranks).tolist():
        if len(open_ := np.flatnonzero(ceilings[j] > best)):
            found = [optimum.bound for optimum in pieces[j].extremes(directions[open_])]
            best[open_] = np.maximum(best[open_], found)
    return best
