"""Domains that hold every real trajectory, in the form that a user would give to `compile`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from symreach.algorithms.fitting.reference import Reference
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.kernel.edges import without_margin
from symreach.model.problem import Problem
from symreach.sets import HybridZonotope
from symreach.sets.unions import ZonotopeUnion

MOST_VALUES = 8  # of a state that stays whole: with more, its domain is a range
MOST_DECLARED = 1000  # the same for one with an assumption such as `integer`, which a range breaks
MOST_BOXES = 64  # in a domain that follows the steps


def times_of(problem: Problem) -> dict[str, Any]:
    """The range of the time at which steps start, if the model reads it."""
    if problem.time is None or not problem.reads_time:
        return {}
    return {problem.time.name: (0, max(int(problem.steps) - 1, 0) * problem.dt)}


def box_around(reference: Reference, margins: Array) -> dict[str, Any]:
    """Around the states of all steps. A mode gets its values, and no margin."""
    names, bounds = reference.problem.signature.states, reference.bounds
    lower, upper = bounds.lo.min(axis=0), bounds.hi.max(axis=0)
    if not margins.any():  # rounding must not push an edge such as h = 0 out of a root's domain
        lower, upper = without_margin(lower, upper)
    ranges: dict[str, Any] = {}
    for i, (name, margin) in enumerate(zip(names, margins, strict=True)):
        ranges[name] = float(lower[i] - margin), float(upper[i] + margin)
        if i in reference.search.problem.transition.layout.discrete:
            is_declared = reference.problem.states[i] in reference.problem.assumptions
            ranges[name] = _whole_values(
                bounds[:, i], MOST_DECLARED if is_declared else MOST_VALUES
            )
    return ranges


def _whole_values(bounds: Interval, most: int) -> set[int] | tuple[float, float]:
    """Those within the bounds of any step; their range, if they are too many."""
    lower, upper = np.ceil(bounds.lo), np.floor(bounds.hi)
    if (upper - lower).max() < most:
        spans = (range(int(low), int(high) + 1) for low, high in zip(lower, upper, strict=True))
        if len(values := set[int]().union(*spans)) <= most:
            return values
    return float(lower.min()), float(upper.max())


def candidates(reference: Reference) -> Iterator[Any]:
    """The best first. Where the formulas are undefined in a wide one, a narrower one may do."""
    problem = reference.problem
    n, times = len(problem.states), times_of(problem)
    margins = 2 * reference.allowed[:, :n].max(axis=0)
    for share in (1, 1 / 16, 0):
        yield box_around(reference, share * margins) | times
    bounds = reference.bounds[:, :n]
    firsts = np.unique(np.linspace(0, len(bounds.lo), MOST_BOXES, endpoint=False).astype(int))
    boxes = Interval(np.minimum.reduceat(bounds.lo, firsts), np.maximum.reduceat(bounds.hi, firsts))
    union = HybridZonotope._of(ZonotopeUnion.of_boxes(boxes), problem.signature.states)
    yield [union, times] if times else union
