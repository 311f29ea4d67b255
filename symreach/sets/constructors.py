"""Sets from boxes, generators, half-spaces, vertices and SOS meshes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np

from symreach.common.arrays import Array
from symreach.common.labels import in_order, own_names
from symreach.common.ranges import name_of
from symreach.common.types import BoxLike, MatrixLike, Name, VectorLike
from symreach.errors import ModelError
from symreach.kernel.tolerances import trusted_box
from symreach.sets import arguments, matrices
from symreach.sets.arguments import Names, names_of, numbers_of, vector
from symreach.sets.convex import ConstrainedZonotope
from symreach.sets.hybrid_zonotope import HybridZonotope, as_set
from symreach.sets.lazy import Plain
from symreach.sets.matrices import Matrices
from symreach.sets.ranges import is_corners
from symreach.solve.unbounded import extent


def _named(whole: Matrices, names: Iterable[Any] | None) -> HybridZonotope:
    return HybridZonotope._of(Plain(whole), names_of(names, whole.dim))


def _names(names: Iterable[Any] | None, *given: Any) -> Names:
    """Those that were passed, or else any labels of the arguments."""
    if names is None:
        return next(filter(None, map(own_names, given)), None)
    return tuple(map(name_of, [names] if isinstance(names, str) else names))


def box(
    lower: VectorLike | BoxLike,
    upper: VectorLike | None = None,
    *,
    names: Iterable[Name] | None = None,
) -> HybridZonotope:
    """The box between two corners, or of some ranges.

    Parameters
    ----------
    lower
        The lower corner; or, alone, `{symbol: (low, high), number or set of values}`, whose keys
        name the coordinates. A set of values, such as `{0, 1}`, is just those values.
    upper
        The upper corner.
    names
        With two corners, a different name or symbol for each coordinate.

    Returns
    -------
    HybridZonotope
        Rounded outwards.

    Raises
    ------
    ModelError
        If a range is reversed or not finite, or the corners differ in length.

    Examples
    --------
    >>> sr.box({"x": (0, 1), "v": 2}).names
    ('x', 'v')
    >>> [0.5, 3] in sr.box([0, 2], [1, 4])
    True
    """
    if upper is None and not is_corners(lower) and (isinstance(lower, Mapping) or own_names(lower)):
        return as_set(lower, None, None, "The box")
    if upper is None and is_corners(lower):
        lower, upper = cast(Any, lower)
    names = _names(names, lower, upper)
    lower, upper = in_order(lower, names, "lower"), in_order(upper, names, "upper")
    count = len(vector(lower, "lower"))
    vector(upper, f"upper, for a lower of {count} entries,", count)
    labels = names_of(names, count)
    ends = zip(*(np.asarray(side, dtype=object).ravel() for side in (lower, upper)), strict=True)
    keys = labels or [f"coordinate {i}" for i in range(count)]
    return box(dict(zip(map(name_of, keys), ends, strict=True))).rename(labels)


def zonotope(
    G: MatrixLike, c: VectorLike, *, names: Iterable[Name] | None = None
) -> HybridZonotope:
    """{c + G ξ}, with ξ in [-1, 1].

    Parameters
    ----------
    G
        The generators, as columns; dense or sparse.
    c
        The centre.
    names
        A different name or symbol for each coordinate.

    Returns
    -------
    HybridZonotope
        Exact.

    Raises
    ------
    ModelError
        If the shapes do not fit together, or an entry is not finite.

    Examples
    --------
    >>> round(sr.zonotope([[1, 1], [0, 1]], [0, 0]).volume(), 6)
    4.0
    """
    names = _names(names, c)
    if hasattr(G, "columns"):  # its index labels the coordinates
        names = _names(names, generators := cast(Any, G).T)
        G = np.transpose(in_order(generators, names, "G"))
    return HybridZonotope(G, None, in_order(c, names, "c"), names=names)


def polytope(
    H: MatrixLike | None = None,
    h: VectorLike | None = None,
    *,
    vertices: MatrixLike | None = None,
    names: Iterable[Name] | None = None,
) -> HybridZonotope:
    """{x : H x <= h}, or the convex hull of some points.

    Parameters
    ----------
    H, h
        A row and an entry for each half-space. A matrix given alone is taken as `vertices`.
    vertices
        Instead of H and h, a point to a row.
    names
        A different name or symbol for each coordinate.

    Returns
    -------
    HybridZonotope
        Exact.

    Raises
    ------
    ModelError
        If the polytope is unbounded, both forms or neither are given, or the shapes do not fit.

    Examples
    --------
    >>> round(sr.polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]).volume(), 6)
    0.5
    >>> [0.6, 0.6] in sr.polytope(vertices=[[0, 0], [1, 0], [0, 1]])
    False
    """
    if vertices is None and h is None:
        H, vertices = None, H
    if (H is None) == (vertices is None) or (H is None) != (h is None):
        raise ModelError("polytope takes either H and h, or vertices.")
    given, what = (H, "H") if vertices is None else (vertices, "vertices")
    names = _names(names, given)
    rows = np.atleast_2d(numbers_of(in_order(given, names, what), what))
    if rows.ndim != 2 or not rows.size:
        raise ModelError(f"polytope needs a matrix with at least one row, not shape {rows.shape}.")
    if vertices is not None:
        return _named(ConstrainedZonotope.spanned_by(rows).matrices(), names)
    return _named(
        _from_halfspaces(rows, vector(h, f"h, for H of shape {rows.shape},", len(rows))), names
    )


def _from_halfspaces(H: Array, h: Array) -> Matrices:
    ends = extent(H, h)
    if ends is None:
        return matrices.empty(H.shape[1])
    lower, upper = ends
    if len(open_ := np.flatnonzero(np.isinf(upper - lower))):
        side = "above" if np.isinf(upper[open_[0]]) else "below"
        raise ModelError(
            f"The polytope is unbounded: nothing limits coordinate {open_[0]} from {side}."
        )
    # The solver's box is not certified, so a wider one is cut down to the polytope.
    return matrices.within_halfspaces(matrices.box(*trusted_box(lower, upper)), H, h)


def sos(V: MatrixLike, M: MatrixLike, *, names: Iterable[Name] | None = None) -> HybridZonotope:
    """A union of simplices, by Theorem 4 of the paper.

    Parameters
    ----------
    V
        A column for each vertex.
    M
        A row for each vertex and a column for each simplex, with 1 where the vertex belongs to the
        simplex and 0 elsewhere.
    names
        A different name or symbol for each coordinate.

    Returns
    -------
    HybridZonotope
        Exact.

    Raises
    ------
    ModelError
        If the shapes do not fit together, or M holds anything but 0 and 1.

    Examples
    --------
    >>> roof = sr.sos([[0, 1, 2], [0, 1, 0]], [[1, 0], [1, 1], [0, 1]])
    >>> [0.5, 0.5] in roof, [1, 0] in roof
    (True, False)
    """
    vertices = np.atleast_2d(numbers_of(V, "V"))
    if vertices.ndim != 2 or not vertices.size:
        raise ModelError(
            f"V must be a matrix with a column for each vertex, not shape {vertices.shape}."
        )
    incidence = arguments.block(
        M, "M", vertices.shape[1], f"each row of V, of shape {vertices.shape},"
    )
    if incidence is None or not np.isin(incidence.data, (0, 1)).all():
        raise ModelError("M must hold only 0 and 1, with a column for each simplex.")
    return _named(matrices.sos(vertices, incidence), names)
