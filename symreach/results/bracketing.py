"""Sets up the search behind `System.invariant` and `basin`, and builds its result."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symreach.algorithms.arguments import amount
from symreach.algorithms.branch_and_bound.options import Limits
from symreach.algorithms.invariance.bracket import bracket, with_intermediates
from symreach.algorithms.invariance.policy import tabulate
from symreach.algorithms.invariance.polytopic.posing import exact_answer
from symreach.algorithms.invariance.posing import (
    game_of,
    read_region,
    refuse_time,
    sides_of,
    staying,
)
from symreach.model.declarations import within_assumptions
from symreach.model.expressions import every
from symreach.model.problem import Problem
from symreach.model.regions import Region
from symreach.results.bracket import Bracket
from symreach.results.model import step_count
from symreach.sets import Bounds, derived
from symreach.sets.lazy import LazySet
from symreach.sets.paved import Paved

SEARCH_SHARE = 0.8  # of the time limit, if the ways of the winning cells are yet to be traced
NAMES = {
    (False, False): "invariant set",
    (False, True): "control invariant set",
    (True, False): "basin",
    (True, True): "controllable set",
}


def horizon_of(steps: Any) -> float:
    """A count, or infinity."""
    endless = isinstance(steps, numbers.Number) and steps == math.inf
    return math.inf if endless else step_count(steps)


def bracketed(
    problem: Problem, given: Any, rtol: Any, limits: Limits, target: Region | None = None
) -> tuple[Bracket, str]:
    """The basin of the target if there is one, or else the invariant set; and any warning."""
    tolerance, has_target = amount(rtol, "rtol"), target is not None
    refuse_time(problem, "basin" if has_target else "invariant")
    with limits.enforced(limits.options.last_grace):
        domain = read_region(problem, given, "The domain")
        sides = sides_of(domain)
    if target:
        target.check_assumptions(sides, "the domain")
        problem = problem.asking(safe=problem.safe, goal=target.membership)
    problem = within_assumptions(
        problem, dict(zip(problem.states, sides, strict=True)), "the domain"
    )
    conditions = problem.conditions | {"safe": every(problem.safe, domain.restriction)}
    problem = replace(problem, domain=domain, conditions=conditions)
    with limits.enforced(limits.options.last_grace):
        game = game_of(problem, sides, staying(problem, sides))
    free = list(problem.signals)[: game.controls]
    result = partial(
        Bracket,
        names=problem.signature.states,
        domain=Bounds(game.outer.lo, game.outer.hi),
        what=NAMES[has_target, bool(free)],
        input_names=problem.signature.free,
    )
    if not game.listed and (exact := exact_answer(problem, [own for (own,) in sides], limits)):
        loose = exact.gap > tolerance
        found: dict[str, Any] = {
            "gap": exact.gap,
            "policy": exact.policy,
            "halfspaces": exact.halfspaces,
        }
        warning = f"The polytope was not finished, and {100 * exact.gap:.3g} % of it is undecided."
        return result(exact.inner, exact.outer, converged=not loose, **found), warning * loose
    share = limits.deadline.share(SEARCH_SHARE if free else 1)
    solved = bracket(game, tolerance, replace(limits, deadline=share))
    if free:
        solved, intermediates = with_intermediates(solved, tolerance, limits)
    search, gap, warning = solved
    tree, policy = search.tree, None
    ends = (np.clip(end, game.inner.lo, game.inner.hi) for end in (tree.lower, tree.upper))
    inner: LazySet = Paved(
        replace(tree, **dict(zip(("lower", "upper"), ends, strict=True))), search.won
    )
    if free:
        inner = (
            derived.Union((inner, intermediates.zonotopes))
            if intermediates.zonotopes.count
            else inner
        )
        listed = {
            i: np.array(problem.finite[u], float) for i, u in enumerate(free) if u in problem.finite
        }
        policy = partial(tabulate, search, intermediates, listed, limits.options)
    outer = Paved(tree, ~search.lost)
    return result(inner, outer, gap=gap, converged=not warning, policy=policy), warning
