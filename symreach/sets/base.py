"""The data of a hybrid zonotope, and the questions that can be asked of one."""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from symreach.common import hooks
from symreach.common.arrays import Array, axis_directions
from symreach.common.labels import in_order
from symreach.common.types import Coordinates, MatrixLike, Seed, VectorLike
from symreach.errors import LooseResultWarning, ModelError
from symreach.sets import arguments, bulk, geometry
from symreach.sets.arguments import Names, query_of, vector, whole_number
from symreach.sets.convex import Convex
from symreach.sets.lazy import PIECE_LIMIT, Answer, LazySet, PieceLimitError, Query
from symreach.sets.unions import Listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy import sparse

TIME_LIMIT = 60.0


class Bounds(NamedTuple):
    """Proven limits; outer. Those of an empty set are +inf below and -inf above.

    Attributes
    ----------
    lower, upper
        Arrays with the coordinates in their last axis.

    Examples
    --------
    >>> lower, upper = sr.box([1, 2], [3, 4]).bounds()
    >>> upper.round(6).tolist()
    [3.0, 4.0]
    """

    lower: Array
    upper: Array


def sound(answer: Answer, consequence: str, remedy: str | None = None) -> Array:
    """The values, with a warning if a limit left them loose."""
    if not answer.settled:
        remedy = remedy or "raise time_limit to tighten it"
        message = f"A limit was reached, so {consequence}. The result is sound; {remedy}."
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

    def _vector(self, given: Any, what: str) -> Array:
        return vector(in_order(given, self._names, what), what, self.dim)

    @property
    def _sizes(self) -> tuple[int, int, int]:
        """A file's own matrices may have fewer factors than its structure would be given now."""
        return vars(self._structure).get("matrices", self._structure).sizes

    def _columns(self, matrix: Any, binary: bool) -> Any:
        chosen = matrix[:, np.flatnonzero(self._structure.matrices.binary == binary)]
        chosen.sum_duplicates()
        chosen.eliminate_zeros()
        return _frozen(chosen)

    @property
    def Gc(self) -> sparse.sparray:
        """The continuous generators: a read-only sparse array, shaped (dim, ng)."""
        return self._columns(self._structure.matrices.G, binary=False)

    @property
    def Gb(self) -> sparse.sparray:
        """The binary generators: a read-only sparse array, shaped (dim, nb)."""
        return self._columns(self._structure.matrices.G, binary=True)

    @property
    def Ac(self) -> sparse.sparray:
        """The constraints on the continuous factors: a read-only sparse array, shaped (nc, ng)."""
        return self._columns(self._structure.matrices.A, binary=False)

    @property
    def Ab(self) -> sparse.sparray:
        """The constraints on the binary factors: a read-only sparse array, shaped (nc, nb)."""
        return self._columns(self._structure.matrices.A, binary=True)

    @cached_property
    def c(self) -> Array:
        """The centre: a read-only array, shaped (dim,)."""
        return _frozen(self._structure.matrices.c.copy())

    @cached_property
    def b(self) -> Array:
        """The right side of the constraints: a read-only array, shaped (nc,)."""
        return _frozen(self._structure.matrices.b.copy())

    @property
    def names(self) -> Names:
        """The name of each coordinate, or None."""
        return self._names

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self._structure.dim

    @property
    def ng(self) -> int:
        """The number of continuous factors."""
        return self._sizes[0]

    @property
    def nb(self) -> int:
        """The number of binary factors."""
        return self._sizes[1]

    @property
    def nc(self) -> int:
        """The number of constraints."""
        return self._sizes[2]

    def support(
        self, d: VectorLike, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto"
    ) -> float:
        """A proven upper bound on d·x over the set, tight unless it warns.

        Parameters
        ----------
        d
            The direction, of any length.
        time_limit
            Seconds, or None for no limit.
        solver
            "auto", "certified", "highs" or "scip". "certified" trusts no MILP solver; "auto" trusts
            HiGHS with what symreach's own search leaves open on a set that is derived or known only
            by its matrices.

        Returns
        -------
        float
            -inf for an empty set.

        Raises
        ------
        ModelError
            If `d` does not have `dim` finite entries.

        Warns
        -----
        LooseResultWarning
            If a limit left the answer loose. It is still sound.

        Examples
        --------
        >>> round(sr.box([0, 0], [1, 2]).support([1, 1]), 6)
        3.0
        """
        direction = self._vector(d, f"The direction for a set of dimension {self.dim}")
        answer = self._structure.support(direction[None], query_of(time_limit, solver))
        return float(sound(answer, "the support may be too large")[0])

    def bounds(self, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto") -> Bounds:
        """The smallest box around the set; outer, and tight unless it warns.

        Parameters
        ----------
        time_limit
            Seconds, or None for no limit.
        solver
            "auto", "certified", "highs" or "scip". "certified" trusts no MILP solver; "auto" trusts
            HiGHS with what symreach's own search leaves open on a set that is derived or known only
            by its matrices.

        Returns
        -------
        Bounds
            `lower` and `upper`, each shaped (dim,).

        Warns
        -----
        LooseResultWarning
            If a limit left the answer loose. It is still sound.

        Examples
        --------
        >>> sr.zonotope([[1, 1], [0, 1]], [0, 0]).bounds().upper.round(6).tolist()
        [2.0, 1.0]
        """
        answer = self._structure.support(axis_directions(self.dim), query_of(time_limit, solver))
        return bounds_from(sound(answer, "the bounds may be too wide"))

    def contains(
        self, points: MatrixLike, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto"
    ) -> bool | NDArray[np.bool_]:
        """Whether points lie in the set. False is a proof; `point in Z` asks about one.

        Parameters
        ----------
        points
            One point, or an (m, dim) array of them.
        time_limit
            Seconds, or None for no limit.
        solver
            As for `bounds`.

        Returns
        -------
        bool or ndarray
            One answer for each point. A point within 1e-11 of the set's size counts as inside.

        Raises
        ------
        ModelError
            If a point does not have `dim` finite entries.

        Warns
        -----
        LooseResultWarning
            If a limit left points undecided. They count as inside.

        Examples
        --------
        >>> sr.box([0, 0], [1, 1]).contains([[0.5, 1], [2, 0]]).tolist()
        [True, False]
        """
        array = arguments.numbers_of(in_order(points, self._names, "The points"), "The points")
        rows = arguments.matrix(array, "The array of points", self.dim, None)
        query = query_of(time_limit, solver)
        if not len(rows):
            return np.zeros(0, dtype=bool)
        found = sound(self._structure.contains(rows, query), "undecided points count as inside")
        return found if array.ndim == 2 else bool(found[0])

    def __contains__(self, point: VectorLike) -> bool:
        """Whether one point lies in the set. False is a proof."""
        return bool(self.contains(self._vector(point, "The point")))

    def is_empty(self, *, time_limit: float | None = TIME_LIMIT, solver: str = "auto") -> bool:
        """Whether the set has no point.

        Parameters
        ----------
        time_limit
            Seconds, or None for no limit.
        solver
            As for `bounds`.

        Returns
        -------
        bool
            True is a proof; False is not.

        Warns
        -----
        LooseResultWarning
            If a limit left it undecided. The answer is then False.

        Examples
        --------
        >>> (sr.box([0], [1]) & sr.box([2], [3])).is_empty()
        True
        """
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
        """Convex sets whose union is this set; exact.

        Parameters
        ----------
        limit
            The most pieces to list.
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        list of HybridZonotope
            Each has this set's names and no binary factor. They may overlap.

        Raises
        ------
        SolverError
            Past either limit.

        Examples
        --------
        >>> [piece.nb for piece in (sr.box([0], [1]) | sr.box([2], [3])).pieces()]
        [0, 0]
        """
        found = self._pieces(query_of(time_limit), whole_number(limit, "limit", 1))
        return [self._of(Listed((piece,), self.dim), self._names) for piece in found]

    def vertices(self, *, time_limit: float | None = TIME_LIMIT) -> list[Array]:
        """The vertices of each convex piece; exact to about 1e-9, and not certified.

        Parameters
        ----------
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        list of ndarray
            For each piece, a vertex to a row; in two dimensions, in order around it.

        Raises
        ------
        SolverError
            If the pieces cannot be worked through within the limits.

        Examples
        --------
        >>> [corners.shape for corners in sr.box([0, 0], [1, 1]).vertices()]
        [(4, 2)]
        """
        query = query_of(time_limit)
        return [piece.hull_by(query.deadline).vertices for piece in self._pieces(query)]

    def volume(self, *, time_limit: float | None = TIME_LIMIT) -> float:
        """The length, area or volume; exact to about 1e-9, and not certified.

        Parameters
        ----------
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        float
            Overlaps count once, and a flat set has none.

        Raises
        ------
        SolverError
            If the pieces cannot be worked through within the limits.

        Examples
        --------
        >>> round((sr.box([0, 0], [2, 1]) | sr.box([1, 0], [3, 1])).volume(), 6)
        3.0
        """
        query = query_of(time_limit)
        if (known := bulk.volume(self._structure, query)) is not None:
            return known
        return geometry.volume(self._pieces(query), self.dim, query)

    def sample(
        self,
        count: int | None = None,
        *,
        seed: Seed | None = None,
        time_limit: float | None = TIME_LIMIT,
    ) -> Array:
        """Random points of the set. They are not uniformly spread.

        Parameters
        ----------
        count
            How many; by default a single point.
        seed
            The same seed gives the same points.
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        ndarray
            Shaped (count, dim), or (dim,) without `count`.

        Raises
        ------
        ModelError
            If the set is empty.
        SolverError
            If no point is found within the limit.

        Examples
        --------
        >>> sr.box([0, 0], [1, 1]).sample(5, seed=0).shape
        (5, 2)
        """
        wanted = 1 if count is None else whole_number(count, "count", 0)
        random = np.random.default_rng(seed)
        query = query_of(time_limit)
        if (points := bulk.sample(self._structure, wanted, random)) is None:
            if not (pieces := self._structure.some_pieces(max(wanted, 1), random, query)):
                raise ModelError("The set is empty, so it has no point to sample.")
            points = geometry.sample(pieces, wanted, random)
        return points[0] if count is None else points

    def nearest(self, point: VectorLike, *, time_limit: float | None = TIME_LIMIT) -> Array:
        """The nearest point of the set; exact to about 1e-9, and not certified.

        Parameters
        ----------
        point
            From where the Euclidean distance is measured.
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        ndarray
            Shaped (dim,).

        Raises
        ------
        ModelError
            If the set is empty, or `point` does not have `dim` finite entries.
        SolverError
            If the pieces cannot be worked through within the limits.

        Examples
        --------
        >>> sr.box([0, 0], [1, 1]).nearest([3, 0.5]).round(6).tolist()
        [1.0, 0.5]
        """
        target = self._vector(point, f"The point for a set of dimension {self.dim}")
        query = query_of(time_limit)
        if (found := bulk.nearest(self._structure, target, query)) is not None:
            return found
        if not (pieces := self._pieces(query)):
            raise ModelError("The set is empty, so it has no nearest point.")
        return geometry.nearest(pieces, target)

    def plot(
        self, coordinates: Coordinates | None = None, *, ax: Axes | None = None, **style: object
    ) -> Axes:
        """Draw the set's projection on one, two or three coordinates.

        Parameters
        ----------
        coordinates
            By index, name or symbol. By default the first two, or all of a set of three.
        ax
            Matplotlib axes to draw on; by default those of a new figure.
        **style
            Keywords for Matplotlib, such as `color` or `alpha`.

        Returns
        -------
        Axes
            The axes drawn on.

        Raises
        ------
        ModelError
            If a coordinate is unknown, or their number does not fit the axes.

        Warns
        -----
        LooseResultWarning
            If there are too many pieces. The picture then shows an outer cover, and says so.

        Examples
        --------
        >>> sr.box([0, 0], [1, 1], names=["x", "v"]).plot(["v", "x"], color="grey").get_xlabel()
        'v'
        """
        return hooks.draw(self, coordinates, ax=ax, **style)

    def save(self, path: hooks.Path) -> None:
        """Write a file that `load` reads. An old file is replaced only by a whole new one.

        Parameters
        ----------
        path
            Its suffix picks the format: .npz, ZonoOpt's .json or zonoLAB's .mat.

        Raises
        ------
        FormatError
            If the suffix is none of these, or the format cannot hold the set.
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> sr.box([0, 0], [1, 1]).save("square.json")
        >>> sr.load("square.json").dim
        2
        """
        hooks.write(self, path)
