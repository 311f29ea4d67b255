"""The states that win a game, from inside and outside: invariant sets and basins."""

from __future__ import annotations

import math
from collections import deque
from copy import copy
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.options import Limits
from symreach.algorithms.invariance.cells.contraction import contracted_cells
from symreach.algorithms.invariance.cells.intermediates import IntermediateSets, all_intermediates
from symreach.algorithms.invariance.cells.refinement import Refinement
from symreach.algorithms.invariance.equilibria import resting_points
from symreach.algorithms.invariance.game import MOVING, WATCHING, Game
from symreach.algorithms.progress import Progress
from symreach.algorithms.workers import WorkerPool
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.kernel.subdivision import Subdivision
from symreach.program.conditions import holds

CAUSES = {
    "time": "The time limit was reached. Raise time_limit",
    "memory": "The memory limit was reached. Raise memory_limit",
    "untraced": "The inputs of some cells could not be confirmed. Try another domain",
    "thin": "What is left has next to no volume, so the set is empty or flat. Narrow the domain",
}


class Bracketed(NamedTuple):
    refinement: Refinement
    gap: float
    warning: str  # empty if it has converged


@quietly
def bracket(game: Game, rtol: float, limits: Limits) -> Bracketed:
    options = limits.options
    search = Refinement(game, Subdivision.of(game.outer, game.listed), options, game.controls > 0)
    rounds = deque[Refinement](maxlen=2)  # since a limit may cut the last short
    try:
        with limits.enforced(options.grace):
            cause = _refine(search, rtol, limits, rounds)
    except OutOfBudgetError as error:
        cause = error.cause
        rounds.append(search)
    contracted = (_contracted(found, rtol, limits) for found in reversed(rounds))
    best = min(contracted, key=lambda found: found.gap) if cause else rounds[-1]
    return Bracketed(best, best.gap, _shortfall(best, cause, rtol) if best.gap > rtol else "")


def _refine(search: Refinement, rtol: float, limits: Limits, rounds: deque[Refinement]) -> str:
    """The cause of its stopping, or nothing if the last of `rounds` meets the tolerance."""
    game, options = search.game, limits.options
    if not game.controls and math.isinf(game.steps):
        for point in resting_points(game, np.random.default_rng(limits.seed), limits.deadline):
            search.surround(point)
    pool = WorkerPool(limits.workers, limits.executor, limits.deadline)
    axes, cause, undecided = max(1, len(game.continuous)), "", math.inf
    with pool, Progress(limits.progress) as progress:
        halvings = _halvings(search, math.inf, limits)
        search.split(search.coarse, halvings)
        while not cause:
            search.examine(search.open, pool)
            _check_defined(game, search)
            rounds.append(copy(search))
            before, undecided, gap = undecided, search.volume(search.undecided), search.gap
            if (
                gap <= rtol * options.contraction_gain
                and (best := _contracted(search, rtol, limits)).gap <= rtol
            ):
                rounds.append(best)
                return ""
            progress.show(gap / rtol, search.examined)
            headway = options.headway * (1 + (gap < 0.5))  # coarse cells make little in any case
            stalled = undecided > before * 2 ** (-headway * halvings / axes)
            if stalled and len(search.open) > options.first_cells:
                search.fineness = min(search.fineness + 1, options.most_fineness)
            halvings = _halvings(search, gap / rtol, limits)
            cause = _limit_reached(search, halvings, limits)
            if not cause and not search.split(search.coarse, halvings):
                cause = "thin"
    return cause


def _contracted(search: Refinement, rtol: float, limits: Limits) -> Refinement:
    room = limits.memory * len(search.tree) / search.bytes_for(0) / 4
    most = len(search.tree) + limits.options.contraction_nodes * len(search.open)
    return contracted_cells(
        search, rtol, int(min(room, most)), limits.deadline.later(limits.options.grace)
    )


def with_intermediates(
    found: Bracketed, rtol: float, limits: Limits
) -> tuple[Bracketed, IntermediateSets]:
    """Tracing the winning cells may withdraw some, which widens the gap."""
    search = found.refinement
    with limits.enforced(limits.options.last_grace):
        intermediates = all_intermediates(search, limits.options, limits.last_deadline)
    gap = search.gap
    why = "time" if limits.last_deadline.passed else "untraced"
    cause = _shortfall(search, why, rtol) if gap > max(rtol, found.gap) else ""
    return Bracketed(search, gap, cause or found.warning), intermediates


def _halvings(search: Refinement, excess: float, limits: Limits) -> int:
    """Each round repeats the work of the last, so it is worth making the cells much smaller."""
    axes, count = max(1, len(search.game.continuous)), len(search.coarse) + 1
    to_fill = int(math.log2(limits.options.first_cells / count))
    needed = math.ceil(min(axes * math.log2(excess), limits.options.halvings))
    return max(1, to_fill, needed)


def _limit_reached(search: Refinement, halvings: int, limits: Limits) -> str:
    if limits.deadline.passed:
        return "time"
    if search.bytes_for(len(search.open) * 2**halvings) > limits.memory:
        return "memory"
    thin = limits.options.thin ** len(search.game.continuous)
    return "thin" if search.volume(search.undecided) < min(thin, limits.options.thin**2) else ""


def _shortfall(search: Refinement, cause: str, rtol: float) -> str:
    nothing = "" if search.won[search.tree.cells].any() else " No state was proven to belong."
    return (
        f"The tolerance was not met: {100 * search.gap:.3g} % of the outer set is undecided, "
        f"where {100 * rtol:.3g} % was asked for.{nothing} Both sets are sound. {CAUSES[cause]}, "
        "or loosen rtol."
    )


def _check_defined(game: Game, search: Refinement) -> None:
    """Simulates some open cells for a step. That raises if one is safe and yet undefined."""
    cells = search.undecided[:: 1 + len(search.undecided) // 4096]
    if not len(cells):
        return
    states = Interval(search.tree.lower[cells], search.tree.upper[cells]).mid.T
    signals = game.signals.values(np.zeros((len(game.signals.varying), len(cells))))
    inputs: Array = np.vstack([states, signals])
    monitored = game.transition.simulate(WATCHING, inputs).outputs[None]
    going = np.broadcast_to(holds(game.safe, game.monitored, monitored), (1, len(cells)))[0]
    if game.target is not None:
        going = (
            going
            & ~np.broadcast_to(holds(game.target, game.monitored, monitored), (1, len(cells)))[0]
        )
    if going.any():
        game.transition.simulate(MOVING, inputs[:, going])
