"""How binaries pick one cell of a mesh, and continuous factors a point of it.

With its binaries relaxed, each encoding gives the convex hull of the cells. So they differ only in
their size, and in what a branch on one binary decides. Cells are given by their corners, shaped
(cells, corners, coordinates), and need not touch.

References
----------
Vielma, Ahmed and Nemhauser, "Mixed-integer models for nonseparable piecewise-linear optimization:
unifying framework and extensions", Operations Research 2010.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from symreach.common.arrays import Array

Row = tuple[Array, Array, float]  # factors, their coefficients, and what they sum to


class Formulation(NamedTuple):
    """The points origin + moves.T @ factors, for factors in [0, 1] that meet the rows."""

    origin: Array
    moves: Array  # for the first factors; each is a difference of two points, rounded once
    factors: int
    binaries: Array
    rows: list[Row]
    # From a number for each cell: the row that, with the picked cell's number added, always holds.
    picked: Callable[[Array], Row]


def _row(added: ArrayLike, taken: ArrayLike = (), total: float = 0.0) -> Row:
    first, second = np.ravel(added).astype(int), np.ravel(taken).astype(int)
    return np.r_[first, second], np.repeat([1.0, -1.0], [len(first), len(second)]), total


def convex(cells: Array) -> Formulation:
    """A weight for each corner of each cell, and no binary: the convex hull."""
    points, corners = cells.reshape(-1, cells.shape[2]), cells.shape[1]
    origin, every = 0.5 * points.min(axis=0) + 0.5 * points.max(axis=0), np.arange(len(points))

    def picked(numbers: Array) -> Row:
        return every, -numbers.repeat(corners), 0.0

    return Formulation(origin, points - origin, len(every), every[:0], [_row(every, (), 1)], picked)


def one_hot(cells: Array) -> Formulation:
    """The weights of each cell sum to its binary; two cells share one. A branch drops one cell.

    Theorem 4 shares one weight per vertex, and needs a slack for each. This form has as many
    factors in one dimension, and allows jumps.
    """
    hull, is_pair = convex(cells), len(cells) == 2
    weights = np.arange(hull.factors).reshape(len(cells), -1)
    picks = hull.factors + np.arange(len(cells) - is_pair)
    rows = list(map(_row, weights, picks))
    rows.append(_row(np.r_[weights[1], picks] if is_pair else picks, (), 1))

    def picked(numbers: Array) -> Row:
        base = numbers[1] if is_pair else 0.0
        return picks, base - numbers[: len(picks)], base

    return hull._replace(
        factors=hull.factors + len(picks), binaries=picks, rows=rows, picked=picked
    )


def logarithmic(cells: Array) -> Formulation:
    """The binaries are the cell's number in Gray's code, so that neighbours differ in one."""
    hull, numbers = convex(cells), np.arange(len(cells))
    weights, gray = np.arange(hull.factors).reshape(len(cells), -1), numbers ^ (numbers >> 1)
    bits = hull.factors + np.arange((len(cells) - 1).bit_length())
    rows = [_row(weights[(gray >> k) % 2 == 1], bit) for k, bit in enumerate(bits)]
    return hull._replace(factors=hull.factors + len(bits), binaries=bits, rows=rows + hull.rows)


def incremental(cells: Array) -> Formulation:
    """The point walks through the cells in order, from the first corner of each to its last.

    Binary k says that it has passed cell k, and makes the jump to the next, if there is one. So a
    branch cuts the mesh in two.
    """
    edges = (cells[:, 1:] - cells[:, :1]).reshape(-1, cells.shape[2])
    moves = np.vstack([edges, cells[1:, 0] - cells[:-1, -1]])
    fills, passed = np.arange(len(edges)).reshape(len(cells), -1), np.arange(len(edges), len(moves))
    slacks = count(len(moves))
    rows = [_row([*fills[0], next(slacks)], (), 1)] if fills.shape[1] > 1 else []
    for before, binary, after in zip(fills, passed, fills[1:], strict=False):
        rows += [_row(np.r_[binary, next(slacks)], before[-1])]
        rows += [_row(np.r_[after, next(slacks)], binary)]

    def picked(numbers: Array) -> Row:
        return passed, -np.diff(numbers), numbers[0]

    return Formulation(cells[0, 0], moves, next(slacks), passed, rows, picked)


ENCODINGS = {"sos": one_hot, "incremental": incremental, "logarithmic": logarithmic}
