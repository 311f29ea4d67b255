"""The data of a hybrid zonotope, and the questions that can be asked of one."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array, axis_directions
from symreach.common.errors import LooseResultWarning, ModelError
from symreach.sets import arguments, geometry
from symreach.sets.arguments import Names, query_of, vector, whole_number
from symreach.sets.convex import Convex
from symreach.sets.derived import Listed
from symreach.sets.lazy import PIECE_LIMIT, Answer, LazySet, PieceLimitError, Query

TIME_LIMIT = 60.0


class Bounds(NamedTuple):
    """Proven limits. Those of an empty set are +inf below and -inf above."""

    lower: Array
    upper: Array


def sound(answer: Answer, consequence: str) -> Array:
    """The values, with a warning if a limit left them loose."""
    if not answer.settled:
        message = (
            f"A limit was reached, so {consequence}. "
            "The result is sound; raise time_limit to tighten it."
        )
        warnings.warn(message, LooseResultWarning, stacklevel=3)
    return answer.values


def bounds_from(supports: Array) -> Bounds:
    """From the supports along `axis_directions`, in the last axis."""
    upper, lower = np.split(supports, 2, axis=-1)
    lower = 0.0 - lower
    # A set too thin for the solver to prove empty may come out slightly inside out.
    crossed = np.isfinite(upper) & (lower > upper)
    return Bounds(np.where(crossed, upper, lower), np.where(crossed, lower, upper))


def _frozen(array: Any) -> Any:
    for part in (
        (array,) if isinstance(array, np.ndarray) else (array.data, array.indices, array.indptr)
    ):
        part.flags.writeable = False
    return array


class Queries:
    """The part of `HybridZonotope` that reads a set. Every query takes `time_limit` in seconds."""

    _structure: LazySet
    _names: Names

    @classmethod
    def _of(cls, structure: LazySet, names: Names) -> Self:
        new = object.__new__(cls)
        vars(new).update(_structure=structure, _names=names)
        return new

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A HybridZonotope is immutable; its operations return new sets.")

    def _columns(self, matrix: Any, binary: bool) -> Any:
        chosen = matrix[:, np.flatnonzero(self._structure.matrices.binary == binary)]
        chosen.sum_duplicates()
        chosen.eliminate_zeros()
        return _frozen(chosen)

    @property
    def Gc(self) -> Any:
        return self._columns(self._structure.matrices.G, binary=False)

    @property
    def Gb(self) -> Any:
        return self._columns(self._structure.matrices.G, binary=True)

    @property
    def Ac(self) -> Any:
        return self._columns(self._structure.matrices.A, binary=False)

    @property
    def Ab(self) -> Any:
        return self._columns(self._structure.matrices.A, binary=True)

    @cached_property
    def c(self) -> Array:
        return _frozen(self._structure.matrices.c.copy())

    @cached_property
    def b(self) -> Array:
        return _frozen(self._structure.matrices.b.copy())

    @property
    def names(self) -> Names:
        """The name of each coordinate, or None."""
        return self._names

    @property
    def dim(self) -> int:
        return self._structure.dim

    @property
    def ng(self) -> int:
        """The number of continuous factors."""
        return self._structure.sizes[0]

    @property
    def nb(self) -> int:
        """The number of binary factors."""
        return self._structure.sizes[1]

    @property
    def nc(self) -> int:
        """The number of constraints."""
        return self._structure.sizes[2]

    def support(
        self, d: Any, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto"
    ) -> float:
        """An upper bound on max d·x, tight unless it warns; -inf for an empty set."""
        direction = vector(d, f"The direction for a set of dimension {self.dim}", self.dim)
        answer = self._structure.support(direction[None], query_of(time_limit, solver))
        return float(sound(answer, "the support may be too large")[0])

    def bounds(self, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto") -> Bounds:
        """The smallest box around the set; outer, and tight unless it warns."""
        answer = self._structure.support(axis_directions(self.dim), query_of(time_limit, solver))
        return bounds_from(sound(answer, "the bounds may be too wide"))

    def contains(
        self, points: Any, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto"
    ) -> Any:
        """For one point or each row of an (m, dim) array. False is a proof."""
        array = arguments.numbers_of(points, "The points")
        rows = arguments.matrix(array, "The array of points", self.dim)
        query = query_of(time_limit, solver)
        if not len(rows):
            return np.zeros(0, dtype=bool)
        found = sound(self._structure.contains(rows, query), "undecided points count as inside")
        return found if array.ndim == 2 else bool(found[0])

    def __contains__(self, point: Any) -> bool:
        return bool(self.contains(vector(point, "The point", self.dim)))

    def is_empty(self, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto") -> bool:
        """True is a proof."""
        answer = self._structure.support(np.zeros((1, self.dim)), query_of(time_limit, solver))
        return bool(sound(answer, "the set may be empty after all")[0] == -np.inf)

    def _pieces(self, query: Query, limit: int = PIECE_LIMIT) -> list[Convex]:
        try:
            return self._structure.pieces(limit, query)
        except PieceLimitError as error:
            raise error.as_public() from None

    def pieces(
        self, *, limit: int = PIECE_LIMIT, time_limit: float | None = TIME_LIMIT
    ) -> list[Self]:
        """Convex sets whose union is exactly this set. SolverError past either limit."""
        found = self._pieces(query_of(time_limit), whole_number(limit, "limit", 1))
        return [self._of(Listed((piece,), self.dim), self._names) for piece in found]

    def vertices(self, *, time_limit: float | None = TIME_LIMIT) -> list[Array]:
        """The exact vertices of each piece, one to a row; in 2-D in order around it."""
        query = query_of(time_limit)
        return [piece.hull_by(query.deadline).vertices for piece in self._pieces(query)]

    def volume(self, *, time_limit: float | None = TIME_LIMIT) -> float:
        """The exact length, area or volume. Overlaps count once, and a flat set has none."""
        query = query_of(time_limit)
        return geometry.volume(self._pieces(query), self.dim, query)

    def sample(
        self, count: int | None = None, *, seed: Any = None, time_limit: float | None = TIME_LIMIT
    ) -> Array:
        """One point of the set, or `count` of them as rows. They are not uniformly spread."""
        wanted = 1 if count is None else whole_number(count, "count", 0)
        random = np.random.default_rng(seed)
        pieces = self._structure.some_pieces(max(wanted, 1), random, query_of(time_limit))
        if not pieces:
            raise ModelError("The set is empty, so it has no point to sample.")
        points = geometry.sample(pieces, wanted, random)
        return points[0] if count is None else points

    def nearest(self, point: Any, *, time_limit: float | None = TIME_LIMIT) -> Array:
        """The point of the set at the least Euclidean distance from `point`; exact."""
        target = vector(point, f"The point for a set of dimension {self.dim}", self.dim)
        pieces = self._pieces(query_of(time_limit))
        if not pieces:
            raise ModelError("The set is empty, so it has no nearest point.")
        return geometry.nearest(pieces, target)

    def plot(self, coordinates: Any = None, *, ax: Any = None, **style: Any) -> Any:
        """Draw up to three coordinates; `style` goes to Matplotlib. Returns the axes."""
        return hooks.draw(self, coordinates, ax=ax, **style)

    def save(self, path: hooks.Path) -> None:
        """Write .npz, ZonoOpt's .json or zonoLAB's .mat, by the suffix of `path`."""
        hooks.write(self, path)
