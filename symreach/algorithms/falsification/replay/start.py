"""A real start, in exact numbers, for a replay."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from symreach.algorithms.falsification.replay.precise import Number, Precise, UndefinedError
from symreach.common.arrays import Array
from symreach.model.problem import Problem
from symreach.model.regions import Region
from symreach.program.ranges import Range


def exact_start(
    problem: Problem, arithmetic: Precise, values: Array, is_exact: bool
) -> list[Number] | None:
    """A real start at or next to these floats from the roots; None if there may be none.

    Roots that are not exact have a real start near them, but floats cannot name it.
    """
    region = problem.initial if isinstance(problem.initial, Region) else None
    sides = region.choices if region and is_exact else [[]] * len(problem.states)
    sides = [*sides, *map(problem.choices, problem.uncertain)]
    point = [
        arithmetic.within(value, _nearest(side, value))
        for value, side in zip(values.tolist(), sides, strict=True)
    ]
    if not (region and is_exact):
        return point
    try:
        known = dict(zip(problem.augmented, point, strict=True))
        return point if arithmetic.value(region.membership, known) else None
    except UndefinedError:
        return None


def _nearest(side: Sequence[Range], value: float) -> Range | None:
    def distance(span: Range) -> tuple[bool, Fraction]:
        return value not in span, max(span.low - Fraction(value), Fraction(value) - span.high)

    return min(side, key=distance, default=None)
