"""A hybrid zonotope as bare matrices, and the identities that combine them.

The identities are those of Bird, Pangborn, Jain and Koeln, "Hybrid zonotopes: a new set
representation for reachability analysis of mixed logical dynamical systems", Automatica 2023.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from symreach.common.arrays import Array
from symreach.kernel import tolerances
from symreach.kernel.supports import product_error
from symreach.kernel.zonotopes import centred_box
from symreach.solve import LinearSystem


def nearest_ends(lower: Array, upper: Array) -> tuple[Array, Array]:
    """From the ranges of the weights: each factor's nearer end, and how far from it it can be."""
    return np.where(1 - lower < upper, 1.0, -1.0), 2 * np.minimum(1 - lower, upper)


def csr(matrix: Any) -> Any:
    return matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix, dtype=float)


def zeros(rows: int, columns: int) -> Any:
    return sparse.csr_array((rows, columns))


def beside(blocks: Sequence[Any]) -> Any:
    return sparse.hstack([csr(block) for block in blocks], format="csr")


def above(blocks: Sequence[Any]) -> Any:
    return sparse.vstack([csr(block) for block in blocks], format="csr")


def diagonal(blocks: Sequence[Any]) -> Any:
    """Block diagonal, in time linear in the number of blocks."""
    blocks = [csr(block) for block in blocks]
    shifts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    columns = np.concatenate([b.indices + shift for b, shift in zip(blocks, shifts, strict=False)])
    starts = np.cumsum(np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)]))
    values = np.concatenate([block.data for block in blocks])
    return sparse.csr_array((values, columns, starts), shape=(len(starts) - 1, shifts[-1]))


def row_sizes(matrix: Any, weights: Array | None = None) -> Array:
    """The sum of magnitudes in each row, with a weight for each column."""
    sizes = np.abs(matrix.data) * (1 if weights is None else weights[matrix.indices])
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return np.bincount(rows, sizes, matrix.shape[0]).astype(float)


def selector(coordinates: Sequence[int] | Array, dim: int) -> Any:
    """The rows of the identity that pick these coordinates."""
    count = len(coordinates)
    entries = (np.ones(count), np.asarray(coordinates, dtype=int), np.arange(count + 1))
    return sparse.csr_array(entries, shape=(count, dim))


@dataclass(frozen=True, eq=False)
class Matrices:
    """{c + G ξ : A ξ = b}, with ξ in [-1, 1], and in {-1, 1} where `binary`.

    `drift` is how far the rounding of centres may have moved each coordinate. Far from the origin
    that exceeds a row's slack, so a cut allows for it, or it could lose a piece that it touches.
    """

    G: sparse.csr_array
    c: Array
    A: sparse.csr_array
    b: Array
    binary: Array
    drift: Any = 0.0  # for each coordinate, or one number for all

    def __post_init__(self) -> None:
        object.__setattr__(self, "drift", self.drift + np.zeros(self.dim))

    @property
    def dim(self) -> int:
        return len(self.c)

    @property
    def sizes(self) -> tuple[int, int, int]:
        nb = int(self.binary.sum())
        return len(self.binary) - nb, nb, len(self.b)

    @cached_property
    def row_slack(self) -> Array:
        return tolerances.row_slack(np.diff(self.A.indptr), row_sizes(self.A) + np.abs(self.b))

    @cached_property
    def factor_slack(self) -> Array:
        return tolerances.factor_slack(self.A, self.row_slack)

    @cached_property
    def problem(self) -> LinearSystem:
        """The constraints on the weights (ξ + 1) / 2, which lie in [0, 1]."""
        ones = np.ones(len(self.binary))
        target = 0.5 * (self.b + self.A @ ones)
        slack = self.row_slack
        return LinearSystem(self.A, target - slack, target + slack, 0 * ones, ones, self.binary)

    def mapped(self, matrix: Any, offset: Any = 0.0) -> Matrices:
        matrix = csr(matrix)
        G, centre = matrix @ self.G, matrix @ self.c + offset
        # Drift is a box, which each turn would wrap and so grow without limit.
        most = tolerances.tolerance(row_sizes(G), row_sizes(matrix, np.abs(self.c)))
        drift = self.drift_under(matrix, np.where(np.diff(matrix.indptr) > 1, most, np.inf))
        drift += tolerances.centre_error(centre) * (offset != 0)
        return replace(self, G=G, c=centre, drift=drift)

    def drift_under(self, matrix: Any, most_kept: Any = np.inf) -> Array:
        """That of `matrix @ x`, in which a row that only picks a coordinate is not rounded."""
        terms = np.diff(matrix.indptr)
        is_rounded = (terms > 1) | (row_sizes(matrix) != 1)
        kept = np.minimum(row_sizes(matrix, self.drift), most_kept)
        return kept + is_rounded * product_error(matrix, self.c, terms + 1)

    def drift_after(self, shift: Array) -> Array:
        """The drift, once this has been added to its centre."""
        return self.drift + tolerances.centre_error(self.c + shift) * (shift != 0)

    def widened(self) -> Matrices:
        """With no drift: it becomes a factor wherever a row's slack would not cover it."""
        room = np.where(self.drift > tolerances.ROW_SLACK * row_sizes(self.G), self.drift, 0.0)
        return replace(minkowski_sum(self, box(-room, room)) if room.any() else self, drift=0.0)

    def relaxed(self) -> Matrices:
        return replace(self, binary=np.zeros_like(self.binary))

    def constrained(self, rows: Any, values: Array, slack: Array | None = None) -> Matrices:
        """With rows @ ξ = values ± slack; each nonzero slack is a new factor."""
        rows = csr(rows)
        used = np.zeros(0, dtype=int) if slack is None else np.flatnonzero(slack)
        G, A = self.G, self.A
        if slack is not None and len(used):
            extra = (slack[used], (used, np.arange(len(used))))
            rows = beside([rows, sparse.csr_array(extra, shape=(len(values), len(used)))])
            G, A = (diagonal([M, zeros(0, len(used))]) for M in (G, A))
        binary = np.concatenate([self.binary, np.zeros(len(used), dtype=bool)])
        A, b = above([A, rows]), np.concatenate([self.b, values])
        return replace(self, G=G, A=A, b=b, binary=binary)

    def restricted(self, lower: Array, upper: Array) -> Matrices:
        """With each factor held to a range; one whose range is a point is dropped."""
        middle, radius = 0.5 * (lower + upper), 0.5 * (upper - lower)
        kept = np.flatnonzero(radius > 0)
        scale = selector(kept, len(radius)).T * radius[:, None]
        A, b = csr(self.A @ scale), self.b - self.A @ middle
        # A row that lost every factor is left over only if it cannot hold.
        rows = np.flatnonzero((row_sizes(A) > 0) | (np.abs(b) > 1000 * self.row_slack))
        shift = self.G @ middle
        G, drift = csr(self.G @ scale), self.drift_after(shift)
        return Matrices(G, self.c + shift, A[rows], b[rows], self.binary[kept], drift)


def zonotope(G: Any, c: Array) -> Matrices:
    G = csr(G)
    return Matrices(G, c, zeros(0, G.shape[1]), np.zeros(0), np.zeros(G.shape[1], dtype=bool))


def box(lower: Array, upper: Array) -> Matrices:
    """Rounded outwards; a side of no width has no factor."""
    middle, radius = centred_box(lower, upper)
    wide = np.flatnonzero(upper > lower)
    entries = (radius[wide], (wide, np.arange(len(wide))))
    return zonotope(sparse.csr_array(entries, shape=(len(lower), len(wide))), middle)


def empty(dim: int) -> Matrices:
    return Matrices(zeros(dim, 0), np.zeros(dim), zeros(1, 0), np.ones(1), np.zeros(0, dtype=bool))


def from_weights(G: Any, c: Array, A: Any, b: Array, binary: Array) -> Matrices:
    """From factors that lie in [0, 1] and {0, 1}."""
    G, A, ones = csr(G), csr(A), np.ones(len(binary))
    centre = c + 0.5 * (G @ ones)
    return Matrices(0.5 * G, centre, A, 2 * b - A @ ones, binary, tolerances.centre_error(centre))


def product(parts: Sequence[Matrices]) -> Matrices:
    return Matrices(
        diagonal([part.G for part in parts]),
        np.concatenate([part.c for part in parts]),
        diagonal([part.A for part in parts]),
        np.concatenate([part.b for part in parts]),
        np.concatenate([part.binary for part in parts]),
        np.concatenate([part.drift for part in parts]),
    )


def minkowski_sum(first: Matrices, second: Matrices) -> Matrices:
    centre, drift = first.c + second.c, first.drift_after(second.c) + second.drift
    return replace(product([first, second]), G=beside([first.G, second.G]), c=centre, drift=drift)


def intersection(first: Matrices, second: Matrices, R: Any) -> Matrices:
    """{x in first : R x in second}."""
    R = csr(R)
    G = diagonal([first.G, zeros(0, len(second.binary))])
    both = replace(product([first, second]), G=G, c=first.c, drift=first.drift)
    error = first.drift_under(R) + second.drift
    rows = beside([R @ first.G, -second.G])
    slack = np.where(error > tolerances.ROW_SLACK * row_sizes(rows), error, 0.0)
    return both.constrained(rows, second.c - R @ first.c, slack)


def within_halfspaces(part: Matrices, H: Any, h: Array) -> Matrices:
    """{x in part : H x <= h}."""
    H = csr(H)
    rows = H @ part.G
    reach = row_sizes(rows)
    room = h - H @ part.c + product_error(H, part.c, np.diff(H.indptr) + 1)
    room += row_sizes(H, part.drift)
    cuts = np.flatnonzero(room < reach)
    slack = 0.5 * np.maximum(room + reach, 0.0)[cuts]
    return part.constrained(rows[cuts], np.maximum(room, -2 * reach - 1)[cuts] - slack, slack)


def union(parts: Sequence[Matrices]) -> Matrices:
    """One binary picks the part, and holds the weights of all others at zero.

    Relaxing the binaries of a union of convex sets gives exactly their convex hull.
    """
    if len(parts) == 1:
        return parts[0]
    joined, count = product(parts), len(parts)
    width = len(joined.binary)
    owner = np.repeat(np.arange(count), [len(part.binary) for part in parts])
    row_owner = selector(np.repeat(np.arange(count), [len(part.b) for part in parts]), count)
    centres = np.array([part.c for part in parts]).T
    free = union_of_zonotopes(beside([part.G for part in parts]), centres, owner)
    # With weights w and picks z, a part's own factors are 2 w - z.
    targets = row_owner * (joined.b + joined.A @ np.ones(width))[:, None]
    rows = beside([2 * joined.A, zeros(len(joined.b), width), -targets])
    binary = free.binary | np.concatenate([joined.binary, np.zeros(width + count, dtype=bool)])
    drift = free.drift + np.max([part.drift for part in parts], axis=0)
    whole = free.constrained(rows, -(rows @ np.ones(len(binary))))
    return replace(whole, binary=binary, drift=drift)


def union_of_zonotopes(G: Any, centres: Array, owner: Array) -> Matrices:
    """Column j of `G` belongs to the zonotope whose centre is column owner[j] of `centres`."""
    G, width, count = csr(G), len(owner), centres.shape[1]
    picks, identity = selector(owner, count), sparse.eye_array(width)
    origin = np.median(centres, axis=1)
    starts = centres - origin[:, None] - (G @ picks).toarray()
    generators = beside([2 * G, zeros(len(origin), width), starts])
    one_hot = diagonal([zeros(0, 2 * width), np.ones((1, count))])
    constraints = above([beside([identity, identity, -picks]), one_hot])
    values, binary = np.append(np.zeros(width), 1.0), np.arange(2 * width + count) >= 2 * width
    return from_weights(generators, origin, constraints, values, binary)


def sos(V: Array, M: Any) -> Matrices:
    """Theorem 4: weights w on the vertices with Σ w = 1 and w <= M z, for one-hot z."""
    vertices, cells = M.shape
    identity = sparse.eye_array(vertices)
    origin = 0.5 * (V.min(axis=1) + V.max(axis=1))
    constraints = above(
        [
            diagonal([np.ones((1, vertices)), zeros(0, vertices), np.ones((1, cells))]),
            beside([identity, identity, -csr(M)]),
        ]
    )
    generators = diagonal([V - origin[:, None], zeros(0, vertices + cells)])
    values = np.concatenate([np.ones(2), np.zeros(vertices)])
    return from_weights(
        generators, origin, constraints, values, np.arange(constraints.shape[1]) >= 2 * vertices
    )
