"""Sets made from other lazy sets, which pass their queries on to their operands."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from symreach.common.arrays import Array, overlaps
from symreach.kernel import supports
from symreach.kernel.tolerances import in_halfspaces, tolerance
from symreach.sets import matrices
from symreach.sets.convex import ConstrainedZonotope, Convex
from symreach.sets.lazy import (
    FEW_PIECES,
    Answer,
    Cover,
    LazySet,
    PieceLimitError,
    Query,
    boxes_of,
    in_pieces,
    out_of_time,
    support_of_pieces,
    too_many,
)
from symreach.sets.matrices import Matrices

PIECE_BUDGET = 20_000  # past this, a query goes to the matrices
COVER = 256

Lister = Callable[[LazySet], list[Convex]]


class Derived(LazySet):
    """A set whose pieces follow from the pieces of its operands."""

    @property
    @abstractmethod
    def operands(self) -> tuple[LazySet, ...]: ...

    @abstractmethod
    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]: ...

    @cached_property
    def depth(self) -> int:  # type: ignore[override]
        return 1 + max((operand.depth for operand in self.operands), default=0)

    def pieces(self, limit: int, query: Query) -> list[Convex]:
        if "_pieces" not in vars(self):
            most = max(limit, PIECE_BUDGET)
            vars(self)["_pieces"] = self.combine(
                lambda part: part.pieces(most, query), limit, query
            )
        if len(found := vars(self)["_pieces"]) > limit:
            raise too_many(limit)
        return found

    def cover(self, limit: int, query: Query) -> Cover:
        try:
            return Cover(self.pieces(limit, query.share(0.5)), True)
        except PieceLimitError:
            return Cover(self._coarse(limit, query), False)

    def _coarse(self, limit: int, query: Query) -> list[Convex]:
        each = limit
        while each and not query.deadline.passed:
            try:
                return self.combine(lambda part: part.cover(each, query).pieces, limit, query)  # noqa: B023
            except PieceLimitError:
                each //= 4
        return super().cover(limit, query).pieces

    def some_pieces(self, count: int, random: np.random.Generator, query: Query) -> list[Convex]:
        try:
            found = self.pieces(PIECE_BUDGET, query.share(0.5))
        except PieceLimitError:
            return super().some_pieces(count, random, query)
        return [found[i] for i in np.sort(random.permutation(len(found))[: 4 * count + 64])]

    def support(self, directions: Array, query: Query) -> Answer:
        try:
            return Answer(
                support_of_pieces(self.pieces(PIECE_BUDGET, query.share(0.5)), directions)
            )
        except PieceLimitError:
            outer = support_of_pieces(self._coarse(COVER, query.share(0.5)), directions)
        if (outer == -np.inf).all():
            return Answer(outer)
        answer = super().support(directions, query)
        return Answer(np.minimum(outer, answer.values), answer.settled)

    def contains(self, points: Array, query: Query) -> Answer:
        try:
            return Answer(in_pieces(self.pieces(PIECE_BUDGET, query.share(0.5)), points))
        except PieceLimitError:
            return super().contains(points, query)


def _checked(pieces: list[Convex], limit: int) -> list[Convex]:
    if len(pieces) > limit:
        raise too_many(limit)
    return pieces


@dataclass(frozen=True, eq=False)
class Image(Derived):
    """{matrix @ x + offset : x in base}."""

    base: LazySet
    matrix: Array
    offset: Array

    @property
    def operands(self) -> tuple[LazySet, ...]:
        return (self.base,)

    @property
    def dim(self) -> int:
        return len(self.matrix)

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.base.sizes

    def build(self) -> Matrices:
        return self.base.matrices.mapped(self.matrix, self.offset)

    def pruned(self, query: Query) -> Matrices:
        return self.base.pruned(query).mapped(self.matrix, self.offset)

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        return [p.mapped(self.matrix, self.offset) for p in _checked(pieces_of(self.base), limit)]

    def cover(self, limit: int, query: Query) -> Cover:
        if 0 < len(known := vars(self).get("_pieces", [])) <= limit:
            return Cover(known, True)  # they may have their vertices already
        return self.base.cover(limit, query).mapped(self.matrix, self.offset)

    def some_pieces(self, count: int, random: np.random.Generator, query: Query) -> list[Convex]:
        return [
            p.mapped(self.matrix, self.offset) for p in self.base.some_pieces(count, random, query)
        ]

    def support(self, directions: Array, query: Query) -> Answer:
        values, settled = self.base.support(directions @ self.matrix, query)
        return Answer(supports.translated_support(values, directions, self.offset), settled)

    def contains(self, points: Array, query: Query) -> Answer:
        rows, columns = self.matrix.shape
        if (
            rows == columns
            and (self.matrix @ self.matrix.T == np.eye(rows)).all()
            and not self.offset.any()
        ):
            return self.base.contains(points @ self.matrix, query)
        return super().contains(points, query)


@dataclass(frozen=True, eq=False)
class Rewritten(Derived):
    """`base`, with other matrices for the same set."""

    base: LazySet
    given: Matrices

    @property
    def operands(self) -> tuple[LazySet, ...]:
        return (self.base,)

    @property
    def dim(self) -> int:
        return self.base.dim

    def build(self) -> Matrices:
        return self.given

    def pruned(self, query: Query) -> Matrices:
        return self.given

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        return _checked(pieces_of(self.base), limit)

    def support(self, directions: Array, query: Query) -> Answer:
        return self.base.support(directions, query)

    def contains(self, points: Array, query: Query) -> Answer:
        return self.base.contains(points, query)


@dataclass(frozen=True, eq=False)
class CartesianProduct(Derived):
    first: LazySet
    second: LazySet

    @property
    def operands(self) -> tuple[LazySet, ...]:
        return self.first, self.second

    @property
    def dim(self) -> int:
        return self.first.dim + self.second.dim

    def build(self) -> Matrices:
        return matrices.product([part.matrices for part in self.operands])

    def pruned(self, query: Query) -> Matrices:
        return matrices.product([part.pruned(query.share(0.5)) for part in self.operands])

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        first, second = map(pieces_of, self.operands)
        if len(first) * len(second) > limit:
            raise too_many(limit)
        return [a.section.times(b.section) for a, b in product(first, second)]

    def support(self, directions: Array, query: Query) -> Answer:
        a = self.first.support(directions[:, : self.first.dim], query.share(0.5))
        b = self.second.support(directions[:, self.first.dim :], query)
        return Answer(supports.sum_of_supports(a.values, b.values), a.settled and b.settled)

    def contains(self, points: Array, query: Query) -> Answer:
        a = self.first.contains(points[:, : self.first.dim], query.share(0.5))
        return _also(a, self.second, points[:, self.first.dim :], query)


def _also(known: Answer, other: LazySet, points: Array, query: Query) -> Answer:
    """Of the points that `known` admits, those that `other` holds too."""
    found = known.values.copy()
    if not found.any():
        return known
    answer = other.contains(points[found], query)
    found[found] = answer.values
    return Answer(found, known.settled and answer.settled)


@dataclass(frozen=True, eq=False)
class Union(Derived):
    members: tuple[LazySet, ...]

    @property
    def operands(self) -> tuple[LazySet, ...]:
        return self.members

    @property
    def dim(self) -> int:
        return self.members[0].dim

    @property
    def sizes(self) -> tuple[int, int, int]:
        if len(self.members) == 1:
            return self.members[0].sizes
        ng, nb, nc = map(sum, zip(*(member.sizes for member in self.members), strict=True))
        return 2 * ng + nb, nb + len(self.members), nc + ng + nb + 1

    def build(self) -> Matrices:
        return matrices.union([member.matrices for member in self.members])

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        return _checked([piece for member in self.members for piece in pieces_of(member)], limit)

    def support(self, directions: Array, query: Query) -> Answer:
        answers = [member.support(directions, query) for member in self.members]
        return Answer(np.max([a.values for a in answers], axis=0), all(a.settled for a in answers))

    def contains(self, points: Array, query: Query) -> Answer:
        found, settled = np.zeros(len(points), dtype=bool), True
        for member in self.members:
            if not found.all():
                answer = member.contains(points[~found], query)
                found[~found], settled = answer.values, settled and answer.settled
        return Answer(found, settled)


@dataclass(frozen=True, eq=False)
class Intersection(Derived):
    """{x in base : R x in other}."""

    base: LazySet
    other: LazySet
    R: Array

    @property
    def operands(self) -> tuple[LazySet, ...]:
        return self.base, self.other

    @property
    def dim(self) -> int:
        return self.base.dim

    def build(self) -> Matrices:
        return matrices.intersection(self.base.matrices, self.other.matrices, self.R)

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        first, second = map(pieces_of, self.operands)
        if min(len(first), len(second)) > FEW_PIECES:
            first, second = (_compact(pieces, query) for pieces in (first, second))
        lower, upper = -_ceilings(first, -self.R), _ceilings(first, self.R)
        pairs = zip(*overlaps(lower, upper, *boxes_of(second, len(self.R))), strict=True)
        return _nonempty(
            (first[i].section.meet(second[j].section, self.R) for i, j in pairs), limit, query
        )

    def contains(self, points: Array, query: Query) -> Answer:
        return _also(
            self.base.contains(points, query.share(0.5)), self.other, points @ self.R.T, query
        )


@dataclass(frozen=True, eq=False)
class Clipped(Derived):
    """{x in base : H x <= h}."""

    base: LazySet
    H: Array
    h: Array

    @property
    def operands(self) -> tuple[LazySet, ...]:
        return (self.base,)

    @property
    def dim(self) -> int:
        return self.base.dim

    def build(self) -> Matrices:
        return matrices.within_halfspaces(self.base.matrices, self.H, self.h)

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        pieces = pieces_of(self.base)
        near = np.flatnonzero((-_ceilings(pieces, -self.H) <= self.h).all(axis=1))
        return _nonempty(
            (pieces[i].section.cut(self.H, -np.inf, self.h) for i in near), limit, query
        )

    def contains(self, points: Array, query: Query) -> Answer:
        return _also(Answer(in_halfspaces(points, self.H, self.h)), self.base, points, query)


def _ceilings(pieces: list[Convex], directions: Array) -> Array:
    """For each piece and direction, a quick bound on all that counts as in the piece."""
    lower, upper = boxes_of(pieces, directions.shape[1])
    slack = tolerance(upper - lower, lower + upper)
    return supports.box_supports(lower - slack, upper + slack, directions)


def _compact(pieces: list[Convex], query: Query) -> list[Convex]:
    return [piece if query.deadline.passed else piece.compact for piece in pieces]


def _nonempty(candidates: Iterable[ConstrainedZonotope], limit: int, query: Query) -> list[Convex]:
    found: list[Convex] = []
    for candidate in candidates:
        if query.deadline.passed:
            raise out_of_time()
        if not candidate.is_empty:
            found.append(candidate)
            _checked(found, limit)
    return found
