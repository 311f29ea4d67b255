"""Sets up the search behind `System.invariant` and `basin`, and builds its result."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from symreach.analyses.bracket import bracket, with_passages
from symreach.analyses.policy import tabulate
from symreach.api.affine import exact_answer
from symreach.api.bracket import Bracket
from symreach.api.equations import Equations
from symreach.api.games import game_of, read_domain, read_target, refuse_time, staying
from symreach.api.model import step_count
from symreach.api.options import amount
from symreach.api.verifying import read_condition
from symreach.common.deadline import Deadline
from symreach.search.options import Limits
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
    equations: Equations,
    given: tuple[Any, Any, Any],
    steps: float,
    rtol: Any,
    limits: Limits,
) -> tuple[Bracket, str]:
    """From the domain, what is safe, and a list of the target if there is one. Also any warning."""
    tolerance, (domain, safe, targets) = amount(rtol, "rtol"), given
    safe = read_condition(equations, safe, "safe")
    refuse_time(equations, [safe], "basin" if targets else "invariant")
    target = read_target(equations, *targets) if targets else None
    sides, within = read_domain(equations, domain)
    safe = sp.And(safe, within)
    game = game_of(equations, sides, (safe, target, staying(equations, sides, safe)), steps)
    free = list(equations.signals)[: game.controls]
    result = partial(
        Bracket,
        names=equations.signature.states,
        domain=Bounds(game.outer.lo, game.outer.hi),
        what=NAMES[bool(targets), bool(free)],
        input_names=equations.signature.free,
    )
    if not game.listed and (
        exact := exact_answer(equations, [own for (own,) in sides], safe, target, steps, limits)
    ):
        loose = exact.gap > tolerance
        found: dict[str, Any] = {
            "gap": exact.gap,
            "policy": exact.policy,
            "halfspaces": exact.halfspaces,
        }
        warning = f"The polytope was not finished, and {100 * exact.gap:.3g} % of it is undecided."
        return result(exact.inner, exact.outer, converged=not loose, **found), warning * loose
    share = Deadline(limits.deadline.remaining * (SEARCH_SHARE if free else 1))
    solved = bracket(game, tolerance, replace(limits, deadline=share))
    if free:
        solved, passages = with_passages(solved, tolerance, limits)
    search, gap, warning = solved
    tree, policy = search.tree, None
    ends = (np.clip(end, game.inner.lo, game.inner.hi) for end in (tree.lower, tree.upper))
    inner: LazySet = Paved(
        replace(tree, **dict(zip(("lower", "upper"), ends, strict=True))), search.won
    )
    if free:
        inner = derived.Union((inner, passages.zonotopes)) if passages.zonotopes.count else inner
        listed = {
            i: np.array(equations.finite[u], float)
            for i, u in enumerate(free)
            if u in equations.finite
        }
        policy = partial(tabulate, search, passages, listed, limits.options)
    outer = Paved(tree, ~search.lost)
    return result(inner, outer, gap=gap, converged=not warning, policy=policy), warning
