"""Bounds and sets of unwrapped angles, as those of the angles in (-π, π]."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import axis_directions
from symreach.model.problem import Problem
from symreach.sets import Bounds, derived, matrices
from symreach.sets.compact import resolved
from symreach.sets.lazy import LazySet, Plain
from symreach.sets.unions import Unbounded

HALF_TURN = Interval.around(np.array(math.pi), np.array(math.pi))
MOST_TURNS = 8  # over which a set is wound up; past that, its angle may be anything


def _axes(names: Sequence[str], problem: Problem) -> list[int]:
    return [names.index(h.name) for h in problem.angles if h.name in names]


@quietly
def wrapped_bounds(bounds: Bounds, names: Sequence[str], problem: Problem) -> Bounds:
    """`names` are those of the last axis. A range that passes π becomes the whole circle."""
    if not (axes := _axes(names, problem)):
        return bounds
    lower, upper = (np.array(end) for end in bounds)
    given = Interval(lower[..., axes], upper[..., axes])
    turns = np.nan_to_num(np.round(given.mid / math.tau), posinf=0.0, neginf=0.0)
    moved = given - HALF_TURN * Interval.of(2 * turns)
    lo, hi = np.where(turns, moved.lo, given.lo), np.where(turns, moved.hi, given.hi)
    is_within = (-math.pi <= lo) & (hi <= math.pi) | (given.lo > given.hi)  # or it is empty
    lower[..., axes] = np.where(is_within, lo, -HALF_TURN.hi)
    upper[..., axes] = np.where(is_within, hi, HALF_TURN.hi)
    return Bounds(lower, upper)


def wrapped_set(given: LazySet, box: Bounds, names: Sequence[str], problem: Problem) -> LazySet:
    """It lies in the box. Each turn of it is moved back, and cut at ±π."""
    axes = [k for k in _axes(names, problem) if max(-box.lower[k], box.upper[k]) > math.pi]
    if axes and not np.isfinite(box).all():
        return Unbounded(*wrapped_bounds(box, names, problem))
    for axis in axes:
        ends = (box.lower[axis] - 1) / math.tau, (box.upper[axis] + 1) / math.tau
        turns = range(round(ends[0]), round(ends[1]) + 1)
        if len(turns) > MOST_TURNS:
            given = _moved(given, axis, Interval(-HALF_TURN.hi, HALF_TURN.hi), is_kept=False)
            continue
        normals = axis_directions(given.dim)[[axis, given.dim + axis]]
        moves = [HALF_TURN * Interval.of(-2.0 * turn) for turn in turns]
        parts = [
            derived.Clipped(
                _moved(given, axis, move) if turn else given, normals, np.full(2, HALF_TURN.hi)
            )
            for turn, move in zip(turns, moves, strict=True)
            if (box.lower[axis] + move).lo <= HALF_TURN.hi
            and (box.upper[axis] + move).hi >= -HALF_TURN.hi
        ]
        given = derived.Union(tuple(parts)) if parts[1:] else parts[0]
    return given


def _moved(given: LazySet, axis: int, by: Interval, is_kept: bool = True) -> LazySet:
    """With a range added to one coordinate, or put in its place."""
    matrix = np.eye(given.dim, given.dim + 1)
    matrix[axis, axis], matrix[axis, -1] = is_kept, 1.0
    span = Plain(matrices.box(np.array([by.lo]), np.array([by.hi])))
    return derived.Image(
        derived.CartesianProduct(resolved(given), span), matrix, np.zeros(given.dim)
    )


class WrappedSets(Sequence[LazySet]):
    """Those of a tube, each made when it is asked for."""

    def __init__(self, sets: Sequence[LazySet], bounds: Bounds, problem: Problem) -> None:
        self._sets, self._bounds, self._problem = sets, bounds, problem

    def __len__(self) -> int:
        return len(self._sets)

    def __getitem__(self, step: Any) -> Any:
        box = Bounds(self._bounds.lower[step], self._bounds.upper[step])
        return wrapped_set(self._sets[step], box, self._problem.signature.states, self._problem)
