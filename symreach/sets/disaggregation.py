"""Rewrites the SOS grids in a set's matrices with a weight for each corner of each cell.

Theorem 4 gives each vertex a weight w and a slack: Σ w = 1 and w <= M z. Giving each cell its own
weights, which sum to the cell's binary, describes the same set with a tighter relaxation. It also
takes fewer factors where a vertex is in less than two cells on average, as on a polyline.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from symreach.common.arrays import Array
from symreach.kernel.tolerances import NOISE
from symreach.sets.matrices import Matrices, above, beside, csr, selector


class Link(NamedTuple):
    """A row that says no more than: this weight is at most the sum of these binaries."""

    row: int
    slack: int
    cells: Array


class Grid(NamedTuple):
    row: int  # Σ w = 1
    links: dict[int, Link]  # by weight
    cells: Array  # a one-hot group


def disaggregated(whole: Matrices) -> Matrices:
    """The same set; the grids that would grow are left as they are."""
    width = len(whole.binary)
    kept_rows, kept = np.ones(len(whole.b), dtype=bool), np.ones(width, dtype=bool)
    corners: list[tuple[int, int]] = []  # (vertex, cell)
    cells: list[int] = []
    for grid in _grids(whole):
        pairs = [(w, cell) for w, link in grid.links.items() for cell in link.cells.tolist()]
        factors = [*grid.links, *(link.slack for link in grid.links.values())]
        smaller = len(pairs) < len(factors) and len(grid.cells) <= len(grid.links) + 1
        if smaller and kept[factors].all() and set(cells).isdisjoint(grid.cells.tolist()):
            kept_rows[[grid.row, *(link.row for link in grid.links.values())]] = False
            kept[factors] = False
            corners += pairs
            cells += grid.cells.tolist()
    if not corners:
        return whole
    vertex, cell = np.transpose(corners)
    # The old weights in the new: w = T w′, so ξ = T ξ′ + shift.
    T = above([selector(np.flatnonzero(kept), width), selector(vertex, width)]).T
    shift = T.sum(axis=1) - 1.0
    picked = selector(cells, width)
    sums = beside([-picked[:, np.flatnonzero(kept)], picked @ selector(cell, width).T])
    A = whole.A[np.flatnonzero(kept_rows)]
    return Matrices(
        csr(whole.G @ T),
        whole.c + whole.G @ shift,
        above([A @ T, sums]),
        np.concatenate([whole.b[kept_rows] - A @ shift, -sums.sum(axis=1)]),
        np.concatenate([whole.binary[kept], np.zeros(len(corners), dtype=bool)]),
        whole.drift_after(whole.G @ shift),
    )


def _rows(whole: Matrices) -> Iterator[tuple[int, Array, Array, float]]:
    """Each row as a constraint on weights in [0, 1]: its index, factors, coefficients and value."""
    A = sparse.csr_array(whole.A, copy=True)
    A.eliminate_zeros()
    for row, target in enumerate(0.5 * (whole.b + A.sum(axis=1))):
        part = slice(A.indptr[row], A.indptr[row + 1])
        yield row, A.indices[part], A.data[part], float(target)


def _links(whole: Matrices) -> dict[int, Link]:
    in_rows, in_generators = ((M != 0).sum(axis=0) for M in (whole.A, whole.G))
    is_slack = ~whole.binary & (in_rows == 1) & (in_generators == 0)
    links = {}
    for row, factors, values, target in _rows(whole):
        binary, slack = whole.binary[factors], is_slack[factors]
        weight = ~binary & ~slack
        if weight.sum() == 1 and slack.sum() == 1:
            unit = values[weight][0]
            # The range that the slack leaves to the weight less the binaries.
            low, high = np.sort(target / unit - np.array([0.0, values[slack][0] / unit]))
            if abs(high) < NOISE and low < NOISE - 1 and _all(values[binary] / unit, -1.0):
                links[int(factors[weight][0])] = Link(row, int(factors[slack][0]), factors[binary])
    return links


def _grids(whole: Matrices) -> Iterator[Grid]:
    links = _links(whole)
    group_of = {z: group for group in whole.problem.one_hot_groups for z in group.tolist()}
    for row, factors, values, target in _rows(whole):
        weights = factors.tolist()
        if weights and target and all(w in links for w in weights) and _all(values / target, 1.0):
            used = np.concatenate([links[w].cells for w in weights])
            group = group_of.get(int(used[0])) if len(used) else None
            if group is not None and np.isin(used, group).all():
                yield Grid(row, {w: links[w] for w in weights}, group)


def _all(values: Array, expected: float) -> bool:
    return bool((np.abs(values - expected) < NOISE).all())
