"""How binaries pick one cell of a mesh.

Each corner of each cell has a weight in [0, 1]. An encoding ties the weights to binaries, so that
those of one cell sum to 1 and all others are 0. With its binaries relaxed, each gives the convex
hull of the cells, so they differ only in their size and in what a branch on one binary decides.

References
----------
Vielma, Ahmed and Nemhauser, "Mixed-integer models for nonseparable piecewise-linear optimization:
unifying framework and extensions", Operations Research 2010.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array

Row = tuple[Array, Array, float]  # factors, their coefficients, and what they sum to


class Code(NamedTuple):
    """Its factors are the weights, cell by cell, and then the binaries."""

    binaries: int
    rows: list[Row]
    # From a number for each cell: the row that, with the picked cell's number added, always holds.
    picked: Callable[[Array], Row]


def _signed(added: Array, taken: Array, total: float) -> Row:
    signs = np.repeat([1.0, -1.0], [len(added), len(taken)])
    return np.concatenate([added, taken]), signs, total


def convex(weights: Array) -> Code:
    """With no binary: the convex hull. `weights` has the factors of each cell in a row."""
    corners, every = weights.shape[1], weights.ravel()
    return Code(0, [_signed(every, every[:0], 1.0)], lambda v: (every, -v.repeat(corners), 0.0))


def one_hot(weights: Array) -> Code:
    """A binary for each cell, as in Theorem 4; two cells share one. A branch drops one cell."""
    if len(weights) == 2:
        pick = np.array([weights.size])
        rows = [_signed(weights[0], pick, 0.0), _signed(np.append(weights[1], pick), pick[:0], 1.0)]
        return Code(1, rows, lambda v: (pick, v[1:] - v[:1], v[1]))
    picks = weights.size + np.arange(len(weights))
    rows = [_signed(own, pick, 0.0) for own, pick in zip(weights, picks[:, None], strict=True)]
    return Code(len(picks), [*rows, _signed(picks, picks[:0], 1.0)], lambda v: (picks, -v, 0.0))


def incremental(weights: Array) -> Code:
    """Binary k says that the cell comes after cell k. A branch cuts the mesh in two."""
    later = weights.size + np.arange(len(weights) - 1)
    rows = [
        _signed(np.append(own, later[k : k + 1]), later[max(k - 1, 0) : k], float(k == 0))
        for k, own in enumerate(weights)
    ]
    return Code(len(later), rows, lambda v: (later, -np.diff(v), v[0]))


def logarithmic(weights: Array) -> Code:
    """The binaries are the cell's number in Gray's code, so that neighbours differ in one."""
    numbers = np.arange(len(weights))
    gray, bits = numbers ^ (numbers >> 1), (len(weights) - 1).bit_length()
    rows = [
        _signed(weights[(gray >> bit) % 2 == 1].ravel(), np.array([weights.size + bit]), 0.0)
        for bit in range(bits)
    ]
    hull = convex(weights)
    return Code(bits, rows + hull.rows, hull.picked)


ENCODINGS = {"sos": one_hot, "incremental": incremental, "logarithmic": logarithmic}
