"""The hybrid zonotope, with the operations that make new sets from old."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, cast

import numpy as np

from symreach.common import hooks
from symreach.common.arrays import Array, axis_directions
from symreach.common.budget import Deadline
from symreach.common.display import Summarised
from symreach.common.labels import check_keys, in_order, names_any
from symreach.common.ranges import name_of
from symreach.common.types import (
    BoxLike,
    Coordinates,
    Corners,
    Described,
    MatrixLike,
    Name,
    Number,
    VectorLike,
)
from symreach.errors import ModelError
from symreach.program.ranges import read_choices, read_extended_range, read_values
from symreach.sets import arguments, difference, geometry, reduction
from symreach.sets.arguments import Names, indices_of, query_of, vector, whole_number
from symreach.sets.base import TIME_LIMIT, Bounds, Queries, bounds_from
from symreach.sets.convex import Convex
from symreach.sets.derived import (
    CartesianProduct,
    Clipped,
    Derived,
    Image,
    Intersection,
    Rewritten,
    Union,
)
from symreach.sets.lazy import LazySet, Plain
from symreach.sets.modelling import add_to_model, cvxpy_constraints
from symreach.sets.ranges import (
    corner_ranges,
    is_corners,
    is_described,
    is_numbered,
    labelled_ranges,
    product_of,
)
from symreach.sets.unions import Listed

if TYPE_CHECKING:
    import cvxpy
    import gurobipy
    from ortools.math_opt.python import mathopt

    Linear: TypeAlias = mathopt.LinearTypes | gurobipy.Var | gurobipy.LinExpr

SetLike: TypeAlias = "HybridZonotope | BoxLike | Corners | Described"

MOST_DEPTH = 60  # of remembered operations; past it only the matrices are kept


class HybridZonotope(Queries, Summarised):
    """{c + Gc ξc + Gb ξb : Ac ξc + Ab ξb = b}, with ξc in [-1, 1] and ξb in {-1, 1}. Immutable.

    `M @ Z`, `2 * Z`, `-Z`, `Z + W`, `Z + vector`, `Z & W` and `Z | W` make new sets. Wherever an
    operation takes a set, these work too: `{symbol: (low, high), number or set of values}`,
    `(lower, upper)` arrays, and piecewise affine conditions on the names. An "exact" operation is
    exact as mathematics; it is carried out in floats, and does not round outwards.

    Parameters
    ----------
    Gc, Gb
        The continuous and the binary generators, as columns. Each block may be dense or sparse;
        None or `[]` stands for an absent one.
    c
        The centre.
    Ac, Ab, b
        The constraints, as rows.
    names
        A different name or symbol for each coordinate.

    Raises
    ------
    ModelError
        If the shapes do not fit together, or an entry is not finite.

    Examples
    --------
    >>> two_bars = sr.HybridZonotope([[1]], [[2]], [0])
    >>> two_bars.contains([[-2], [0], [2]]).tolist()
    [True, False, True]
    """

    __array_ufunc__ = None  # so that `array @ Z` and `array + Z` come here

    def __init__(
        self,
        Gc: MatrixLike | None,
        Gb: MatrixLike | None,
        c: VectorLike,
        Ac: MatrixLike | None = None,
        Ab: MatrixLike | None = None,
        b: VectorLike | None = None,
        *,
        names: Iterable[Name] | None = None,
    ) -> None:
        whole = arguments.assemble(Gc, Gb, c, Ac, Ab, b)
        vars(self).update(_structure=Plain(whole), _names=arguments.names_of(names, whole.dim))

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        where = f"over ({', '.join(self._names)})" if self._names else f"of dimension {self.dim}"
        return f"HybridZonotope {where}: ng={self.ng}, nb={self.nb}, nc={self.nc}", []

    def rename(self, names: Iterable[Name] | None) -> HybridZonotope:
        """The same set with other names for its coordinates.

        Parameters
        ----------
        names
            A different name or symbol for each coordinate, or None for no names.

        Returns
        -------
        HybridZonotope
            Exact.

        Raises
        ------
        ModelError
            If there are not `dim` different names.

        Examples
        --------
        >>> sr.box([0, 0], [1, 1]).rename(["x", "v"]).names
        ('x', 'v')
        """
        return self._of(self._structure, arguments.names_of(names, self.dim))

    def _map(self, matrix: Array, offset: Any, names: Names) -> HybridZonotope:
        return _derive(Image(self._structure, matrix, offset + np.zeros(len(matrix))), names)

    def __rmatmul__(self, M: MatrixLike) -> HybridZonotope:
        """`M @ Z` is {M x : x in Z}, with no names; exact."""
        return self._map(arguments.matrix(M, "The matrix", self.dim, self._names), 0.0, None)

    def __mul__(self, factor: Number) -> HybridZonotope:
        """`factor * Z` is {factor x : x in Z}, for a number; exact."""
        scale = vector(factor, "The factor (use M @ Z for a matrix)", 1)
        return self._map(scale * np.eye(self.dim), 0.0, self._names)

    __rmul__ = __mul__

    def __neg__(self) -> HybridZonotope:
        """`-Z` is {-x : x in Z}; exact."""
        return self * -1

    def __add__(self, other: SetLike | VectorLike) -> HybridZonotope:
        """`Z + other` is the Minkowski sum with a set, or the shift by a vector; exact."""
        identity = np.eye(self.dim)
        is_box = is_corners(other) and np.size(cast(Any, other)[0]) == self.dim
        if not (is_box or is_described(other) or isinstance(other, HybridZonotope | Mapping)):
            shift = vector(in_order(other, self._names, "The shift"), "The shift", self.dim)
            return self._map(identity, shift, self._names)
        other = self._alike(other)
        both = _derive(CartesianProduct(self._structure, other._structure), None)
        return both._map(np.hstack([identity, identity]), 0.0, self._names or other._names)

    __radd__ = __add__

    def __and__(self, other: SetLike) -> HybridZonotope:
        """`Z & other` is `Z.intersect(other)`; exact."""
        return self.intersect(other)

    __rand__ = __and__

    def __or__(self, other: SetLike) -> HybridZonotope:
        """`Z | other` is `Z.union(other)`; exact."""
        return self.union(other)

    __ror__ = __or__

    def _alike(self, other: Any) -> HybridZonotope:
        return as_set(other, self._names, self.dim, "The other set", exact=True)

    def _frame(self) -> Bounds:
        """A finite box around the set."""
        values, _ = self._structure.support(axis_directions(self.dim), query_of(TIME_LIMIT))
        if (values == np.inf).any():
            raise ModelError("This set is unbounded, so the other one must be bounded.")
        return bounds_from(np.zeros_like(values) if (values == -np.inf).any() else values)

    def _alike_nearby(self, other: Any) -> HybridZonotope:
        """It may be unbounded, since only its part around this set matters."""
        return as_set(other, self._names, self.dim, "The other set", self._frame, exact=True)

    def union(self, *others: SetLike) -> HybridZonotope:
        """The union with any number of sets.

        Parameters
        ----------
        *others
            Sets of the same dimension, or `{symbol: (low, high)}`.

        Returns
        -------
        HybridZonotope
            Exact.

        Raises
        ------
        ModelError
            If one of them does not match this set's coordinates.

        Examples
        --------
        >>> sr.box([0], [1]).union(sr.box([2], [3])).contains([[1.5], [2.5]]).tolist()
        [False, True]
        """
        sets = [self, *map(self._alike, others)]
        parts = [part._structure for part in sets]
        members = [
            m for part in parts for m in (part.members if isinstance(part, Union) else [part])
        ]
        return _derive(Union(tuple(members)), next((s._names for s in sets if s._names), None))

    def intersect(self, Y: SetLike, R: MatrixLike | None = None) -> HybridZonotope:
        """{x in this set : R x in Y}.

        Parameters
        ----------
        Y
            A set, or `{symbol: (low, high)}` with ends that may be infinite. Without R, it may name
            only some coordinates, or be a condition on them.
        R
            A matrix shaped (Y.dim, dim); by default the identity.

        Returns
        -------
        HybridZonotope
            Exact; outer for a condition that is not piecewise affine.

        Raises
        ------
        ModelError
            If the dimensions do not fit.

        Examples
        --------
        >>> square = sr.box({"x": (0, 2), "v": (0, 2)})
        >>> round(square.intersect({"v": (1, 5)}).volume(), 6)
        2.0
        """
        names, what = self._names, "The other set"
        if is_corners(Y := labelled_ranges(Y, names)):
            is_named = R is None and any(names_any(side, names) for side in Y)
            Y = corner_ranges(Y, None, None, what)
            Y = Y if is_named else dict(enumerate(Y.values()))
        if not (is_described(Y) or (isinstance(Y, Mapping) and _is_open(Y))):
            other = as_set(Y, None, None, what)
        elif R is None:
            other = as_set(Y, names, self.dim, what, self._frame)
        else:
            image = self.__rmatmul__(R)
            other = as_set(Y, None, image.dim, what, image._frame)
        if R is not None:
            R = arguments.matrix(R, "R", self.dim, names)
            if len(R) != other.dim:
                raise ModelError(
                    f"R has shape {R.shape}, but the other set has dimension {other.dim}."
                )
        elif names and other._names and set(other._names) <= set(names):
            R = np.eye(self.dim)[indices_of(other._names, names, self.dim)]
        else:
            other = self._alike(Y if isinstance(Y, Mapping) and not _is_open(Y) else other)
            R = np.eye(self.dim)
            names = names or other._names
        return _derive(Intersection(self._structure, other._structure, R), names)

    def intersect_halfspaces(self, H: MatrixLike, h: VectorLike) -> HybridZonotope:
        """{x in this set : H x <= h}.

        Parameters
        ----------
        H
            A row for each half-space, and a column for each coordinate.
        h
            An entry for each row of H, which may be infinite.

        Returns
        -------
        HybridZonotope
            Exact.

        Raises
        ------
        ModelError
            If the shapes do not fit.

        Examples
        --------
        >>> round(sr.box([0, 0], [1, 1]).intersect_halfspaces([[1, 1]], [1]).volume(), 6)
        0.5
        """
        H = arguments.matrix(H, "H", self.dim, self._names)
        h = vector(h, f"h, for H of shape {H.shape},", len(H), infinite=True)
        return _derive(Clipped(self._structure, H, h), self._names)

    def product(self, W: SetLike) -> HybridZonotope:
        """The Cartesian product, with this set's coordinates first.

        Parameters
        ----------
        W
            A set, or `{symbol: (low, high)}`.

        Returns
        -------
        HybridZonotope
            Exact. It has names if both sets do and share none.

        Examples
        --------
        >>> sr.box({"x": (0, 1)}).product({"v": (2, 3)}).names
        ('x', 'v')
        """
        other = as_set(W, None, None, "The other set")
        names = _distinct((*self._names, *other._names)) if self._names and other._names else None
        return _derive(CartesianProduct(self._structure, other._structure), names)

    def project(self, coordinates: Coordinates) -> HybridZonotope:
        """The projection on some coordinates.

        Parameters
        ----------
        coordinates
            By index, name or symbol, in the order wanted.

        Returns
        -------
        HybridZonotope
            Exact.

        Raises
        ------
        ModelError
            If a coordinate is unknown, or none is given.

        Examples
        --------
        >>> sr.box({"x": (0, 1), "v": (2, 3)}).project("v").names
        ('v',)
        """
        indices = indices_of(coordinates, self._names, self.dim)
        if indices == list(range(self.dim)):
            return self
        names = self._names and _distinct([self._names[i] for i in indices])
        return self._map(np.eye(self.dim)[indices], 0.0, names)

    def slice(self, values: BoxLike) -> HybridZonotope:
        """The other coordinates, where some have given values.

        Parameters
        ----------
        values
            `{coordinate: number or (low, high)}`, by index, name or symbol.

        Returns
        -------
        HybridZonotope
            Exact.

        Raises
        ------
        ModelError
            If a coordinate is unknown, or none is left.

        Examples
        --------
        >>> triangle = sr.polytope(vertices=[[0, 0], [2, 0], [0, 2]])
        >>> round(triangle.slice({0: 0.5}).support([1]), 6)
        1.5
        """
        if not isinstance(values := labelled_ranges(values, self._names), Mapping):
            raise ModelError(f"slice needs {{coordinate: value}}, not {values!r}.")
        fixed = indices_of(list(values), self._names, self.dim)
        level = dict(enumerate(values.values()))
        rest = [i for i in range(self.dim) if i not in fixed]
        return self.intersect(level, np.eye(self.dim)[fixed]).project(rest)

    def _listed(self, pieces: Sequence[Convex]) -> HybridZonotope:
        return self._of(Listed(tuple(pieces), self.dim), self._names)

    def difference(self, W: SetLike, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """The closure of the points that are in this set and not in W.

        Parameters
        ----------
        W
            A set of the same dimension, or `{symbol: (low, high)}`.
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        HybridZonotope
            Exact to about 1e-9, and not certified.

        Raises
        ------
        ModelError
            If W does not match this set's coordinates.
        SolverError
            If the pieces cannot be worked through within the limits.

        Examples
        --------
        >>> round(sr.box([0, 0], [2, 2]).difference(sr.box([1, 1], [3, 3])).volume(), 6)
        3.0
        """
        query = query_of(time_limit)
        others = self._alike_nearby(W)._pieces(query)
        return self._listed(difference.difference(self._pieces(query), others, query))

    def complement(
        self, within: SetLike, *, time_limit: float | None = TIME_LIMIT
    ) -> HybridZonotope:
        """The closure of the points of a box that are not in this set.

        Parameters
        ----------
        within
            The box, as a set or `{symbol: (low, high)}`.
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        HybridZonotope
            Exact to about 1e-9, and not certified.

        Raises
        ------
        ModelError
            If `within` does not match this set's coordinates.
        SolverError
            If the pieces cannot be worked through within the limits.

        Examples
        --------
        >>> round(sr.box({"x": (1, 2)}).complement({"x": (0, 5)}).volume(), 6)
        4.0
        """
        frame = self._alike(within)
        return frame.rename(self._names or frame._names).difference(self, time_limit=time_limit)

    def pontryagin_difference(
        self, W: SetLike, *, time_limit: float | None = TIME_LIMIT
    ) -> HybridZonotope:
        """{x : x + W lies within this set}.

        Parameters
        ----------
        W
            A set of the same dimension, or `{symbol: (low, high)}`.
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        HybridZonotope
            Exact to about 1e-9, and not certified.

        Raises
        ------
        ModelError
            If W is empty, or does not match this set's coordinates.
        SolverError
            If the pieces cannot be worked through within the limits.

        Examples
        --------
        >>> round(sr.box([0], [5]).pontryagin_difference(sr.box([-1], [1])).volume(), 6)
        3.0
        """
        query = query_of(time_limit)
        tools = self._alike(W)._pieces(query)
        if not tools:
            raise ModelError("W is empty, so its Pontryagin difference is the whole space.")
        return self._listed(difference.erosion(self._pieces(query), tools, query))

    def is_subset(self, W: SetLike, *, time_limit: float | None = TIME_LIMIT) -> bool:
        """Whether this set lies within W.

        Parameters
        ----------
        W
            A set of the same dimension, or `{symbol: (low, high)}`.
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        bool
            Not certified: a leftover thinner than 1e-9 of this set's size is ignored.

        Raises
        ------
        ModelError
            If W does not match this set's coordinates.
        SolverError
            If the pieces cannot be worked through within the limits.

        Examples
        --------
        >>> sr.box([1], [2]).is_subset(sr.box([0], [3]))
        True
        """
        return difference.is_subset(
            self._structure, self._alike_nearby(W)._structure, query_of(time_limit)
        )

    def convex_relaxation(self) -> HybridZonotope:
        """The set with its binary factors made continuous.

        Returns
        -------
        HybridZonotope
            Outer, and often larger than the convex hull.

        Examples
        --------
        >>> [0] in sr.HybridZonotope([[1]], [[2]], [0]).convex_relaxation()
        True
        """
        return self._of(Plain(self._structure.matrices.relaxed()), self._names)

    def convex_hull(self, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """The smallest convex set around this one.

        Parameters
        ----------
        time_limit
            Seconds, or None for no limit.

        Returns
        -------
        HybridZonotope
            Exact.

        Raises
        ------
        SolverError
            If the pieces cannot be worked through within the limits.

        Examples
        --------
        >>> round((sr.box([0], [1]) | sr.box([2], [3])).convex_hull().volume(), 6)
        3.0
        """
        return self._listed(geometry.convex_hull(self._pieces(query_of(time_limit))))

    def enclosure(self, pieces: int, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """A union of a few small polytopes around the set.

        Parameters
        ----------
        pieces
            The most polytopes to use.
        time_limit
            Seconds for finding the set's own pieces, or None for no limit.

        Returns
        -------
        HybridZonotope
            Outer.

        Raises
        ------
        ModelError
            If `pieces` is not a whole number of at least 1.

        Examples
        --------
        >>> (sr.box([0], [1]) | sr.box([2], [3])).enclosure(1).nb
        0
        """
        count = whole_number(pieces, "pieces", 1)
        cover = self._structure.cover(max(8 * count, 256), query_of(time_limit)).pieces
        return self._listed(geometry.enclosure(cover, count, self.dim, Deadline(None)))

    def reduce(self, *, time_limit: float | None = TIME_LIMIT) -> HybridZonotope:
        """The same set without redundant factors and constraints.

        Parameters
        ----------
        time_limit
            Seconds, or None for no limit. At the limit, some redundant ones remain.

        Returns
        -------
        HybridZonotope
            Exact, to about 1e-10 of the set's size.

        Examples
        --------
        >>> sr.box([0, 0], [1, 1]).intersect_halfspaces([[1, 1]], [5]).reduce().nc
        0
        """
        query = query_of(time_limit)
        smaller = reduction.reduce(self._structure.pruned(query.share(0.8)), query.deadline)
        if isinstance(self._structure, Plain):
            return self._of(Plain(smaller), self._names)
        return self._of(Rewritten(self._structure, smaller), self._names)

    def add_to(
        self, model: mathopt.Model | gurobipy.Model, point: Sequence[Linear] | None = None
    ) -> list[Linear]:
        """Hold a point within this set in an optimisation model; exact.

        Parameters
        ----------
        model
            A `mathopt.Model` of OR-Tools, or a `gurobipy.Model`. It gains a variable for each
            factor, and the set's constraints.
        point
            A variable, linear expression or number for each coordinate; by default new variables.

        Returns
        -------
        list
            The point's variables or expressions.

        Raises
        ------
        ModelError
            If `model` is of neither kind, or `point` does not have `dim` entries.

        Examples
        --------
        >>> from ortools.math_opt.python import mathopt
        >>> model = mathopt.Model()
        >>> x, y = sr.box([0, 0], [1, 2]).add_to(model)
        >>> model.maximize(x + y)
        >>> round(mathopt.solve(model, mathopt.SolverType.GLOP).objective_value(), 6)
        3.0
        """
        return add_to_model(self._structure.matrices, model, point, self._names)

    def to_cvxpy(self) -> tuple[cvxpy.Variable, list[cvxpy.Constraint]]:
        """A point that is held within this set, for a problem in CVXPY; exact.

        Returns
        -------
        point : cvxpy.Variable
            Shaped (dim,). Each call makes new variables.
        constraints : list
            If the set has binary factors, they need a mixed-integer solver, such as HiGHS.

        Raises
        ------
        ImportError
            If CVXPY is not installed.

        Examples
        --------
        >>> import cvxpy as cp
        >>> point, constraints = (sr.box([0], [1]) | sr.box([3], [4])).to_cvxpy()
        >>> problem = cp.Problem(cp.Maximize(point[0]), [*constraints, point <= 2])
        >>> round(float(problem.solve(solver="SCIPY")), 6)
        1.0
        """
        return cvxpy_constraints(self._structure.matrices)


def _distinct(names: Sequence[str]) -> Names:
    return tuple(names) if len(set(names)) == len(names) else None


def _derive(structure: Derived, names: Names) -> HybridZonotope:
    """Remember the operation only if an operand knows more than its matrices."""
    plain = all(isinstance(operand, Plain) for operand in structure.operands)
    kept: LazySet = Plain(structure.build()) if plain or structure.depth > MOST_DEPTH else structure
    return HybridZonotope._of(kept, names)


def _is_open(ranges: Mapping[Any, Any]) -> bool:
    pairs = ((value, name_of(key)) for key, value in ranges.items())
    return not all(read_values(*pair) or read_extended_range(*pair).is_bounded for pair in pairs)


def _box_of(ranges: Mapping[Any, Any]) -> HybridZonotope:
    if not ranges:
        raise ModelError("A set needs the range of at least one coordinate.")
    sides = [read_choices(value, name_of(key)) for key, value in ranges.items()]
    names = None if is_numbered(ranges) else arguments.names_of(ranges, len(ranges))
    return HybridZonotope._of(product_of(sides), names)


def _closed(
    ranges: Mapping[Any, Any], names: Names, frame: Callable[[], Bounds], what: str
) -> Mapping[Any, Any]:
    """With the frame's ends for those that are infinite, and for the names that are left out."""
    if names and not is_numbered(ranges):
        given = dict(
            zip(arguments.names_of(ranges, len(ranges)) or (), ranges.values(), strict=True)
        )
        check_keys([*names, *given], names, what)
        ranges = {name: given.get(name, (-np.inf, np.inf)) for name in names}
    if not _is_open(ranges):
        return ranges
    lower, upper = frame()
    if len(ranges) != len(lower):
        raise ModelError(f"{what} has dimension {len(ranges)}, but {len(lower)} is needed.")
    return {
        key: value
        if read_values(value, name_of(key))
        else read_extended_range(value, name_of(key)).bounded(low, high)
        for (key, value), low, high in zip(ranges.items(), lower, upper, strict=True)
    }


def as_set(
    thing: Any,
    names: Names,
    dim: int | None,
    what: str,
    frame: Callable[[], Bounds] | None = None,
    *,
    exact: bool = False,
    strict: bool = False,
) -> HybridZonotope:
    """A set from any `SetLike`, with its coordinates in the order of `names` if it has them.

    With `frame`, it may be unbounded, and the result agrees with it within that box. Unless
    `exact`, a curved condition gives an outer set. A set with other names is read by position; if
    `strict`, only where that moves none of `names`.
    """
    thing = labelled_ranges(thing, names)
    if is_described(thing):
        thing, is_exact = hooks.described(thing, names, frame and frame(), what)
        if exact and not is_exact:
            raise ModelError(
                f"{what} is a condition that is not piecewise affine, and this operation needs an "
                "exact set. If an outer one will do, make it with region."
            )
    elif is_corners(thing):
        thing = corner_ranges(thing, names, dim, what)
    if frame and isinstance(thing, Mapping):
        thing = _closed(thing, names, frame, what)
    result = _box_of(thing) if isinstance(thing, Mapping) else thing
    if not isinstance(result, HybridZonotope):
        raise ModelError(
            f"{what} must be a HybridZonotope, {{symbol: (low, high)}}, (lower, upper) arrays or a "
            f"condition, not {thing!r:.80}."
        )
    if names and result._names:
        if set(names) == set(result._names):
            return result.project(names)
        if isinstance(thing, Mapping):
            check_keys(result._names, names, what)
        pairs = zip(result._names, names, strict=False)
        moved = any(own in names and own != name for own, name in pairs)
        if strict and moved and result.dim == dim:
            raise ModelError(
                f"{what} is over ({', '.join(result._names)}), but ({', '.join(names)}) is needed. "
                "Give it those names with rename."
            )
    if dim is not None and result.dim != dim:
        raise ModelError(f"{what} has dimension {result.dim}, but {dim} is needed.")
    return result
