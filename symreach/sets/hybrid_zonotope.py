"""The hybrid zonotope, with the operations that make new sets from old."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.common.display import Summarised
from symreach.common.errors import ModelError
from symreach.common.ranges import name_of, read_range
from symreach.sets import arguments, difference, geometry, matrices, reduction
from symreach.sets.arguments import Names, indices_of, query_of, vector, whole_number
from symreach.sets.base import TIME_LIMIT, Queries
from symreach.sets.convex import Convex
from symreach.sets.derived import (
    CartesianProduct,
    Clipped,
    Derived,
    Image,
    Intersection,
    Listed,
    Rewritten,
    Union,
)
from symreach.sets.lazy import LazySet, Plain
from symreach.sets.mathopt import add_to_model

MOST_DEPTH = 60  # of remembered operations; past it only the matrices are kept


class HybridZonotope(Queries, Summarised):
    """{c + Gc ξc + Gb ξb : Ac ξc + Ab ξb = b}, with ξc in [-1, 1] and ξb in {-1, 1}. Immutable.

    Blocks may be dense or sparse; None or `[]` stands for an absent one. Wherever an operation
    takes a set, `{symbol: (low, high) or number}` works too.
    """

    __array_ufunc__ = None  # so that `array @ Z` and `array + Z` come here

    def __init__(
        self,
        Gc: Any,
        Gb: Any,
        c: Any,
        Ac: Any = None,
        Ab: Any = None,
        b: Any = None,
        *,
        names: Iterable[Any] | None = None,
    ) -> None:
        whole = arguments.assemble(Gc, Gb, c, Ac, Ab, b)
        vars(self).update(_structure=Plain(whole), _names=arguments.names_of(names, whole.dim))

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        where = f"over ({', '.join(self._names)})" if self._names else f"of dimension {self.dim}"
        return f"HybridZonotope {where}: ng={self.ng}, nb={self.nb}, nc={self.nc}", []

    def rename(self, names: Iterable[Any] | None) -> HybridZonotope:
        """The same set with these names or symbols for its coordinates."""
        return self._of(self._structure, arguments.names_of(names, self.dim))

    def _map(self, matrix: Array, offset: Any, names: Names) -> HybridZonotope:
        return _derive(Image(self._structure, matrix, offset + np.zeros(len(matrix))), names)

    def __rmatmul__(self, M: Any) -> HybridZonotope:
        """{M x}; exact."""
        return self._map(arguments.matrix(M, "The matrix", self.dim), 0.0, None)

    def __mul__(self, factor: Any) -> HybridZonotope:
        """{factor x}, for a number; exact."""
        scale = vector(factor, "The factor (use M @ Z for a matrix)", 1)
        return self._map(scale * np.eye(self.dim), 0.0, self._names)

    __rmul__ = __mul__

    def __neg__(self) -> HybridZonotope:
        return self * -1

    def __add__(self, other: Any) -> HybridZonotope:
        """The Minkowski sum with a set, or the shift by a vector; exact."""
        identity = np.eye(self.dim)
        if not isinstance(other, HybridZonotope | Mapping):
            return self._map(identity, vector(other, "The shift", self.dim), self._names)
        other = self._alike(other)
        both = _derive(CartesianProduct(self._structure, other._structure), None)
        return both._map(np.hstack([identity, identity]), 0.0, self._names or other._names)

    __radd__ = __add__

    def __and__(self, other: Any) -> HybridZonotope:
        return self.intersect(other)

    __rand__ = __and__

    def __or__(self, other: Any) -> HybridZonotope:
        return self.union(other)

    __ror__ = __or__

    def _alike(self, other: Any) -> HybridZonotope:
        return as_set(other, self._names, self.dim, "The other set")

    def union(self, *others: Any) -> HybridZonotope:
        """The union with any number of sets; exact."""
        sets = [self, *map(self._alike, others)]
        parts = [part._structure for part in sets]
        members = [
            m for part in parts for m in (part.members if isinstance(part, Union) else [part])
        ]
        return _derive(Union(tuple(members)), next((s._names for s in sets if s._names), None))

    def intersect(self, Y: Any, R: Any = None) -> HybridZonotope:
        """{x in this set : R x in Y}; exact. Without R, Y may name only some coordinates."""
        other, names = as_set(Y, None, None, "The other set"), self._names
        if R is not None:
            R = arguments.matrix(R, "R", self.dim)
            if len(R) != other.dim:
                raise ModelError(
                    f"R has shape {R.shape}, but the other set has dimension {other.dim}."
                )
        elif names and other._names and set(other._names) <= set(names):
            R = np.eye(self.dim)[indices_of(other._names, names, self.dim)]
        else:
            other, R = self._alike(Y), np.eye(self.dim)
            names = names or other._names
        return _derive(Intersection(self._structure, other._structure, R), names)

    def intersect_halfspaces(self, H: Any, h: Any) -> HybridZonotope:
        """{x in this set : H x <= h}; exact."""
        H = arguments.matrix(H, "H", self.dim)
        h = vector(h, f"h, for H of shape {H.shape},", len(H), infinite=True)
        return _derive(Clipped(self._structure, H, h), self._names)

    def product(self, W: Any) -> HybridZonotope:
        """The Cartesian product; exact."""
        other = as_set(W, None, None, "The other set")
        names = _distinct((*self._names, *other._names)) if self._names and other._names else None
        return _derive(CartesianProduct(self._structure, other._structure), names)

    def project(self, coordinates: Any) -> HybridZonotope:
        """These coordinates, by index, name or symbol, in the order given; exact."""
        indices = indices_of(coordinates, self._names, self.dim)
        if indices == list(range(self.dim)):
            return self
        names = self._names and _distinct([self._names[i] for i in indices])
        return self._map(np.eye(self.dim)[indices], 0.0, names)

    def slice(self, values: Mapping[Any, Any]) -> HybridZonotope:
        """The other coordinates, where these have the given values; exact."""
        if not isinstance(values, Mapping):
            raise ModelError(f"slice needs {{coordinate: value}}, not {values!r}.")
        fixed = indices_of(list(values), self._names, self.dim)
        level = _box_of(dict(enumerate(values.values())))
        rest = [i for i in range(self.dim) if i not in fixed]
        return self.intersect(level, np.eye(self.dim)[fixed]).project(rest)

    def _listed(self, pieces: Sequence[Convex]) -> HybridZonotope:
        return self._of(Listed(tuple(pieces), self.dim), self._names)

    def difference(self, W: Any, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """The closure of the points that are in this set and not in W; exact."""
        query = query_of(time_limit)
        others = self._alike(W)._pieces(query)
        return self._listed(difference.difference(self._pieces(query), others, query))

    def complement(self, within: Any, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """The closure of the points of the box `within` that are not in this set; exact."""
        frame = self._alike(within)
        return frame.rename(self._names or frame._names).difference(self, time_limit=time_limit)

    def pontryagin_difference(
        self, W: Any, *, time_limit: float | None = TIME_LIMIT
    ) -> HybridZonotope:
        """{x : x + W lies within this set}; exact."""
        query = query_of(time_limit)
        tools = self._alike(W)._pieces(query)
        if not tools:
            raise ModelError("W is empty, so its Pontryagin difference is the whole space.")
        return self._listed(difference.erosion(self._pieces(query), tools, query))

    def is_subset(self, W: Any, *, time_limit: float | None = TIME_LIMIT) -> bool:
        """Whether this set lies within W; exact, to 1e-9 of this set's size.

        SolverError if there are too many pieces to tell within the limits.
        """
        return difference.is_subset(
            self._structure, self._alike(W)._structure, query_of(time_limit)
        )

    def convex_relaxation(self) -> HybridZonotope:
        """The binaries made continuous; outer, and often larger than the convex hull."""
        return self._of(Plain(self._structure.matrices.relaxed()), self._names)

    def convex_hull(self, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """The smallest convex set around this one; exact."""
        return self._listed(geometry.convex_hull(self._pieces(query_of(time_limit))))

    def enclosure(self, pieces: int, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """A union of at most this many small polytopes around the set; outer."""
        count = whole_number(pieces, "pieces", 1)
        cover = self._structure.cover(max(8 * count, 256), query_of(time_limit)).pieces
        return self._listed(geometry.enclosure(cover, count, self.dim, Deadline(None)))

    def reduce(self, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """The same set without redundant factors and constraints; at the limit, some remain."""
        query = query_of(time_limit)
        smaller = reduction.reduce(self._structure.pruned(query.share(0.8)), query.deadline)
        if isinstance(self._structure, Plain):
            return self._of(Plain(smaller), self._names)
        return self._of(Rewritten(self._structure, smaller), self._names)

    def add_to(self, model: Any, point: Sequence[Any] | None = None) -> list[Any]:
        """Hold `point`, or new variables, within this set in an OR-Tools MathOpt model.

        Returns the point's variables or expressions.
        """
        return add_to_model(self._structure.matrices, model, point, self._names)


def _distinct(names: Sequence[str]) -> Names:
    return tuple(names) if len(set(names)) == len(names) else None


def _derive(structure: Derived, names: Names) -> HybridZonotope:
    """Remember the operation only if an operand knows more than its matrices."""
    plain = all(isinstance(operand, Plain) for operand in structure.operands)
    kept: LazySet = Plain(structure.build()) if plain or structure.depth > MOST_DEPTH else structure
    return HybridZonotope._of(kept, names)


def _box_of(ranges: Mapping[Any, Any]) -> HybridZonotope:
    if not ranges:
        raise ModelError("A set needs the range of at least one coordinate.")
    ends = np.array([read_range(value, name_of(key)).outer for key, value in ranges.items()])
    numbered = all(isinstance(key, numbers.Integral) for key in ranges)
    names = None if numbered else arguments.names_of(ranges, len(ranges))
    return HybridZonotope._of(Plain(matrices.box(ends[:, 0], ends[:, 1])), names)


def as_set(thing: Any, names: Names, dim: int | None, what: str) -> HybridZonotope:
    """A set or `{symbol: range}`, with its coordinates in the order of `names` if it has them."""
    result = _box_of(thing) if isinstance(thing, Mapping) else thing
    if not isinstance(result, HybridZonotope):
        raise ModelError(
            f"{what} must be a HybridZonotope or {{symbol: (low, high)}}, not {thing!r:.80}."
        )
    if names and result._names:
        if set(names) == set(result._names):
            return result.project(names)
        if isinstance(thing, Mapping):
            check_keys(result._names, names, what)
    if dim is not None and result.dim != dim:
        raise ModelError(f"{what} has dimension {result.dim}, but {dim} is needed.")
    return result


def check_keys(given: Sequence[str], needed: Sequence[str], what: str, kind: str = "range") -> None:
    if missing := [name for name in needed if name not in given]:
        raise ModelError(f"{what} gives no {kind} for {', '.join(missing)}.")
    if extra := [name for name in given if name not in needed]:
        raise ModelError(
            f"{what} gives a {kind} for {', '.join(extra)}, but takes only {', '.join(needed)}."
        )
