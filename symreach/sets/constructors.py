"""Sets from boxes, generators, half-spaces, vertices and SOS meshes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.common.errors import ModelError
from symreach.common.ranges import name_of
from symreach.sets import arguments, matrices
from symreach.sets.arguments import names_of, numbers_of, vector
from symreach.sets.convex import ConstrainedZonotope
from symreach.sets.hybrid_zonotope import HybridZonotope, as_set
from symreach.sets.lazy import Plain
from symreach.sets.matrices import Matrices
from symreach.solve.unbounded import extent


def _named(whole: Matrices, names: Iterable[Any] | None) -> HybridZonotope:
    return HybridZonotope._of(Plain(whole), names_of(names, whole.dim))


def box(lower: Any, upper: Any = None, *, names: Iterable[Any] | None = None) -> HybridZonotope:
    """The box between two corners, or of `{symbol: (low, high)}`; rounded outwards."""
    if isinstance(lower, Mapping) and upper is None:
        return as_set(lower, None, None, "The box")
    count = len(vector(lower, "lower"))
    vector(upper, f"upper, for a lower of {count} entries,", count)
    labels = names_of(names, count)
    ends = zip(*(np.asarray(side, dtype=object).ravel() for side in (lower, upper)), strict=True)
    keys = labels or [f"coordinate {i}" for i in range(count)]
    return box(dict(zip(map(name_of, keys), ends, strict=True))).rename(labels)


def zonotope(G: Any, c: Any, *, names: Iterable[Any] | None = None) -> HybridZonotope:
    """{c + G ξ}, with ξ in [-1, 1]."""
    return HybridZonotope(G, None, c, names=names)


def polytope(
    H: Any = None, h: Any = None, *, vertices: Any = None, names: Iterable[Any] | None = None
) -> HybridZonotope:
    """`polytope(H, h)` is {x : H x <= h}; `polytope(vertices=V)` is the hull of the rows of V."""
    if vertices is None and h is None:
        H, vertices = None, H
    if (H is None) == (vertices is None) or (H is None) != (h is None):
        raise ModelError("polytope takes either H and h, or vertices.")
    rows = np.atleast_2d(
        numbers_of(H if vertices is None else vertices, "H" if vertices is None else "vertices")
    )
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
    room = 0.125 * (upper - lower) + 1e-9 * (np.abs(lower) + np.abs(upper))
    return matrices.within_halfspaces(matrices.box(lower - room, upper + room), H, h)


def sos(V: Any, M: Any, *, names: Iterable[Any] | None = None) -> HybridZonotope:
    """The union of simplices, by Theorem 4 of the paper; exact.

    `V` has a column for each vertex. `M` has a row for each vertex and a column for each
    simplex, with 1 where the vertex belongs to the simplex.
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
