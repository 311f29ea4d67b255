"""The states that win a game, from inside and outside: invariant sets and basins."""

from __future__ import annotations

import math
from collections import deque
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from symreach.algorithms.invariance.cells.contraction import contracted_cells, nearly_decided
from symreach.algorithms.invariance.cells.intermediates import all_intermediates
from symreach.algorithms.invariance.cells.refinement import Refinement
from symreach.algorithms.invariance.equilibria import resting_points
from symreach.algorithms.invariance.game import Game
from symreach.algorithms.invariance.options import BracketOptions, Halving
from symreach.algorithms.invariance.policy import tabulate
from symreach.algorithms.invariance.polytopic.posing import exact_answer
from symreach.algorithms.invariance.posing import Sides
from symreach.algorithms.limits import GRACE, LAST_GRACE, Limits
from symreach.algorithms.progress import Progress
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.kernel.subdivision import Subdivision
from symreach.model.problem import Problem
from symreach.sets import derived
from symreach.sets.lazy import LazySet
from symreach.sets.paved import Paved
from symreach.sets.polyhedra import Halfspaces

DEFAULTS = BracketOptions()
CAUSES = {
    "time": "The time limit was reached. Raise time_limit",
    "memory": "The memory limit was reached. Raise memory_limit",
    "untraced": "The inputs of some cells could not be confirmed. Try another domain",
    "thin": "What is left has next to no volume, so the set is empty or flat. Narrow the domain",
}


class Bracketed(NamedTuple):
    inner: LazySet
    outer: LazySet
    gap: float
    warning: str  # empty if it has converged
    policy: Any = None  # or a function that makes one
    halfspaces: Halfspaces | None = None  # of `inner`, if it is one polytope


@dataclass
class _Rounds:
    """What an answer can be made of. A limit may cut the last round short, and its contraction."""

    last: deque[Refinement] = field(default_factory=lambda: deque(maxlen=2))
    tightest: Refinement | None = None  # of the contractions so far

    @property
    def gap(self) -> float:
        return self.tightest.gap if self.tightest else math.inf

    def offer(self, contracted: Refinement) -> None:
        if contracted.gap <= self.gap:
            self.tightest = contracted

    def make_room(self, spare_bytes: float) -> None:
        """For the next round, which needs the memory more."""
        if self.tightest and self.tightest.node_bytes * len(self.tightest.tree) > spare_bytes:
            self.tightest = None


def bracket(
    problem: Problem,
    sides: Sides,
    game: Game,
    rtol: float,
    limits: Limits,
    options: BracketOptions = DEFAULTS,
) -> Bracketed:
    """The first three are from `posing.over_domain`."""
    if not game.listed and (exact := exact_answer(problem, [own for (own,) in sides], limits)):
        warning = f"The polytope was not finished, and {100 * exact.gap:.3g} % of it is undecided."
        warning *= exact.gap > rtol
        ready = exact.policy and exact.policy.prepare()
        return Bracketed(exact.inner, exact.outer, exact.gap, warning, ready, exact.halfspaces)
    share = limits.deadline.share(options.search_share if game.controls else 1)
    search, cause = _subdivided(game, rtol, replace(limits, deadline=share), options)
    gap = search.gap
    policy: Any = None
    warning = _shortfall(search, cause, rtol) if gap > rtol else ""
    if game.controls:  # tracing the winning cells may withdraw some, which widens the gap
        with limits.enforced(LAST_GRACE):
            intermediates = all_intermediates(search, options.cells, limits.last_deadline)
        if search.gap > max(rtol, gap):
            warning = _shortfall(
                search, "time" if limits.last_deadline.passed else "untraced", rtol
            )
        free = enumerate(list(problem.signals)[: game.controls])
        listed = {i: np.array(problem.finite[u], float) for i, u in free if u in problem.finite}
        policy = partial(tabulate, search, intermediates, listed, options.cells)
        with suppress(OutOfBudgetError), limits.enforced():  # or else it waits for its first use
            policy = policy()
    tree = search.tree
    lower, upper = (np.clip(end, game.inner.lo, game.inner.hi) for end in (tree.lower, tree.upper))
    inner: LazySet = Paved(replace(tree, lower=lower, upper=upper), search.won)
    if game.controls and intermediates.zonotopes.count:
        inner = derived.Union((inner, intermediates.zonotopes))
    return Bracketed(inner, Paved(tree, ~search.lost), search.gap, warning, policy)


@quietly
def _subdivided(
    game: Game, rtol: float, limits: Limits, options: BracketOptions
) -> tuple[Refinement, str]:
    """The tightest contraction kept; and why it stopped, unless that meets the tolerance."""
    tree = Subdivision.of(game.outer, game.listed)
    search = Refinement(game, tree, options.cells, closed=game.controls > 0)
    rounds = _Rounds()
    try:
        with limits.enforced(GRACE):
            cause = _refine(search, rtol, limits, options, rounds)
    except OutOfBudgetError as error:
        cause = error.cause
        rounds.last.append(search)
    if cause:
        nodes = options.contraction_nodes
        contracted = (_contracted(found, rtol, limits, nodes) for found in reversed(rounds.last))
        rounds.offer(min(contracted, key=lambda found: found.gap))
    assert rounds.tightest
    return rounds.tightest, cause


def _refine(
    search: Refinement,
    rtol: float,
    limits: Limits,
    options: BracketOptions,
    rounds: _Rounds,
) -> str:
    """The cause of its stopping, or nothing if the tightest of `rounds` meets the tolerance."""
    game, halving = search.game, options.cells.halving
    if not game.controls and math.isinf(game.steps):
        for point in resting_points(game, np.random.default_rng(limits.seed), limits.deadline):
            search.surround(point)
    axes, cause, undecided = max(1, len(game.continuous)), "", math.inf
    with limits.pool() as pool, Progress(limits.progress) as progress:
        halvings = _halvings(search, math.inf, halving)
        search.split(search.coarse, halvings)
        while not cause:
            search.examine(search.active, pool)
            _check_defined(game, search)
            rounds.last.append(copy(search))
            if limits.deadline.passed:
                return "time"
            before, undecided, gap = undecided, search.volume(search.undecided), search.gap
            idle = search.volume(search.deferred)
            rounds.offer(_contract_round(search, rtol, limits, options))
            if rounds.gap <= rtol:
                return ""
            progress.show(gap / rtol, search.examined)
            headway = options.headway * (1 + (gap < 0.5))  # coarse cells make little in any case
            stalled = undecided - idle > (before - idle) * 2 ** (-headway * halvings / axes)
            if stalled and len(search.active) > halving.first_cells:
                search.fineness = min(search.fineness + 1, options.cells.most_fineness)
            halvings = _halvings(search, gap / rtol, halving)
            cause = _limit_reached(search, halvings, limits, options.thin)
            if not cause and not search.split(search.coarse, halvings):
                cause = "thin"
            if not cause:
                rounds.make_room(limits.memory - search.bytes_for(len(search.active)))
    return cause


def _contract_round(
    search: Refinement, rtol: float, limits: Limits, options: BracketOptions
) -> Refinement:
    """Its contraction, which also tells the next round where to land and what to defer."""
    # Deferred cells have only contraction to narrow them, so it goes on while that is cheap.
    gap, aim = search.gap, 0.0 if len(search.deferred) else rtol
    best = _contracted(search, aim, limits, options.quick_nodes)
    search.contracted = best.sides if best.gap < options.landing_gap * gap else None
    if best.gap > rtol and gap <= rtol * options.contraction_gain:
        best = _contracted(search, rtol, limits, options.contraction_nodes)
        if best.gap > rtol:
            search.deferred = nearly_decided(search, best, options.deferred_share * rtol)
    if not len(search.active):  # contraction has not done for them after all
        search.deferred = search.deferred[:0]
    return best


def _contracted(search: Refinement, rtol: float, limits: Limits, nodes: int) -> Refinement:
    """With about so many more nodes for each open cell."""
    room = limits.memory / search.node_bytes / 4
    most = len(search.tree) + nodes * len(search.open)
    return contracted_cells(search, rtol, int(min(room, most)), limits.deadline.later(GRACE))


def _halvings(search: Refinement, excess: float, options: Halving) -> int:
    """Each round repeats the work of the last, so it is worth making the cells much smaller."""
    axes, count = max(1, len(search.game.continuous)), len(search.coarse) + 1
    to_fill = int(math.log2(options.first_cells / count))
    return max(1, to_fill, math.ceil(min(axes * math.log2(excess), options.halvings)))


def _limit_reached(search: Refinement, halvings: int, limits: Limits, thin: float) -> str:
    if limits.deadline.passed:
        return "time"
    if search.bytes_for(len(search.active) * 2**halvings) > limits.memory:
        return "memory"
    least = thin ** max(2, len(search.game.continuous))
    return "thin" if search.volume(search.undecided) < least else ""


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
    safe, _, arrived, _ = game.at_rest(Interval.of(game.readout.simulate(0, inputs).outputs))
    if (going := safe & ~arrived).any():
        game.transition.simulate(0, inputs[:, going])
