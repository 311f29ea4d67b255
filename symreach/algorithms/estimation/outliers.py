"""Lets some readings be arbitrary, with one estimate for each number of them.

Level j holds every state that fits all but at most j of the readings so far. Such a state either
fits the next reading and was in level j, or was in level j - 1. So the cost grows with the number
of outliers, and not with the number of ways to choose them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from symreach.algorithms.estimation.estimate import Estimate, Estimation, merged, settled
from symreach.algorithms.workers import WorkerPool
from symreach.common.budget import Deadline, OutOfBudgetError, spend
from symreach.kernel.constrained import CutZonotopes

MOST_OUTLIERS = 100
Levels = Sequence[Estimate]  # a level past the last is the same as the last
Operation = Callable[[Estimate], Estimate]


def on_each(operation: Operation, levels: Levels, pool: WorkerPool | None) -> Levels:
    """The levels do not read one another here, so the pool may take them together."""
    occupied = [level for level in levels if level.pieces.size]
    if pool is None or len(occupied) < 2:
        return [operation(level) for level in levels]
    results, found = pool.run(partial(_task, operation), occupied), []
    for level in levels:
        if (result := next(results) if level.pieces.size else level) is None:
            raise OutOfBudgetError("time")
        found.append(result)
    return found


def _task(operation: Operation, level: Estimate, _: Deadline) -> Estimate:
    return operation(level)


def after_reading(problem: Estimation, step: int, before: Levels, cut: Levels) -> Levels:
    """From the levels before one reading, and the same levels cut by it."""
    levels = [cut[0]]
    for fitting, dropping in zip(cut[1:], before, strict=False):
        spend()
        levels.append(_united(problem, step, fitting, dropping))
    # The next level was the same as the last, so its cut adds nothing to that.
    return [*levels, before[-1]][: problem.outliers + 1]


def _united(problem: Estimation, step: int, fitting: Estimate, dropping: Estimate) -> Estimate:
    if not (fitting.pieces.size and dropping.pieces.size):
        return fitting if fitting.pieces.size else dropping
    dropping = settled(problem, dropping)
    both = fitting._replace(
        pieces=CutZonotopes.join([fitting.pieces, dropping.pieces]),
        reserve=None,
        age=max(fitting.age, dropping.age),
        merged=max(fitting.merged, dropping.merged),
        loose=fitting.loose or dropping.loose,
    )
    if both.pieces.size <= problem.most_pieces:
        return both
    return merged(problem, step, both)._replace(loose=both.loose)
