"""Reads a question about all time as a game."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.algorithms.invariance.game import Game
from symreach.algorithms.limits import SECONDS_FOR_PIECES
from symreach.arithmetic.rounding import HUGE
from symreach.common.budget import current_deadline
from symreach.dynamics.kinds import dynamics_of
from symreach.dynamics.request import Request
from symreach.errors import ModelError, SolverError
from symreach.model import expressions
from symreach.model.declarations import within_assumptions
from symreach.model.expressions import Expr, every, number, some, tree
from symreach.model.monitors import MonitoredCondition
from symreach.model.problem import Problem
from symreach.model.regions import Region, within
from symreach.program.ranges import ExtendedRange, Range, boxes, hull_of
from symreach.sets import HybridZonotope, as_set
from symreach.sets.lazy import Query
from symreach.sets.ranges import as_ranges, is_described

MOST_PIECES = 200  # of a set that is given as a domain or a target
MOST_COMBINATIONS = 20_000  # of the values of the listed states

Sides = list[list[Range]]  # for each state: one range, or one of no width for each of its values


def refuse_time(problem: Problem, what: str) -> None:
    reads = problem.time in problem.behind(problem.conditions.values())
    if reads or problem.reads_time:
        raise ModelError(
            f"{what} is about all time, but {'a condition' if reads else 'the model'} reads "
            f"{problem.time}. Make what changes a state, such as a counter with Mod, "
            "or a disturbance; or use verify with a finite number of steps."
        )


def read_region(problem: Problem, given: Any, what: str) -> Region:
    """It may be unbounded, and may leave some states free."""
    names = problem.signature.states
    if not is_described(given):
        given = as_ranges(given, names, what, whole=False)
    if isinstance(given, Mapping) or is_described(given):
        return Region.read(given, names, what)
    return _of_set(as_set(given, names, len(names), what, strict=True), problem.states, what)


def read_condition(problem: Problem, given: Any, what: str) -> Expr:
    """That the state lies in a set."""
    return read_region(problem, given, what).membership


def _of_set(given: HybridZonotope, states: list[Expr], what: str) -> Region:
    """Its box, and the facets of its pieces."""
    try:
        hulls = [
            piece.hull
            for piece in given._pieces(Query(current_deadline(SECONDS_FOR_PIECES)), MOST_PIECES)
        ]
    except SolverError as error:
        raise ModelError(
            f"{what} is too intricate a set. Give it as a condition. {error}"
        ) from None
    if not (hulls := [hull for hull in hulls if len(hull.vertices)]):
        raise ModelError(f"{what} is empty.")
    corners = np.vstack([hull.vertices for hull in hulls])
    ends = zip(corners.min(axis=0), corners.max(axis=0), strict=True)
    sides = tuple((ExtendedRange(Fraction(low), Fraction(high)),) for low, high in ends)

    def facet(normal: Any, offset: float) -> Expr:
        terms = (x * Fraction(weight) for x, weight in zip(states, normal, strict=True) if weight)
        return tree("<=", tree("Add", *terms), number(Fraction(offset)))

    def facets(normals: Any, offsets: Any) -> Expr:
        needed = (np.count_nonzero(normals, axis=1) > 1) | (len(hulls) > 1)
        return every(*map(facet, normals[needed], offsets[needed]))

    condition = some(*(facets(hull.normals, hull.offsets) for hull in hulls))
    return Region(tuple(states), sides, condition, what)


def sides_of(domain: Region) -> Sides:
    """The box around it, or for a state that has only some values, those."""
    if not all(domain.choices):
        raise ModelError("The domain is empty.")
    for x, own in zip(domain.variables, domain.choices, strict=True):
        if max(abs(end) for side in own for end in side) > HUGE:
            raise ModelError(
                f"The domain lets {x} pass {HUGE:g}, beyond which nothing can be proven. Give it "
                "the range that matters, or rescale it."
            )
    return [
        sorted(own) if all(side.low == side.high for side in own) else [hull_of(own)]
        for own in domain.choices
    ]


def _listed(sides: Sides, names: tuple[str, ...]) -> dict[int, Any]:
    listed = {}
    for axis, (name, own) in enumerate(zip(names, sides, strict=True)):
        if own[0].low < own[0].high:
            continue
        if odd := [side.low for side in own if Fraction(float(side.low)) != side.low]:
            raise ModelError(
                f"The domain gives {name} the value {odd[0]}, which no float has. Rescale {name} "
                "to whole numbers, or give it a range."
            )
        listed[axis] = np.array([float(side.low) for side in own])
    if (count := np.prod([float(len(values)) for values in listed.values()])) > MOST_COMBINATIONS:
        raise ModelError(
            f"The domain has {count:,.0f} combinations of values, and the limit is "
            f"{MOST_COMBINATIONS:,}. Give some of them as ranges."
        )
    return listed


def game_of(problem: Problem, sides: Sides, between: Expr) -> Game:
    """Any goal is the target. `between` is what a flow must keep between the samples.

    The uncertain parameters become the last signals.
    """
    parameters = problem.uncertain
    problem = replace(
        problem,
        disturbances=problem.disturbances | parameters,
        parameters={p: span for p, span in problem.parameters.items() if p not in parameters},
    )
    listed, signals = _listed(sides, problem.signature.states), list(problem.signals)
    whole = [axis for axis, values in listed.items() if not (values % 1).any()]
    request = Request(
        at_samples=[("safe", problem.safe), ("the target", problem.goal)],
        throughout=[("safe", between)]
        if problem.is_flow and between is not expressions.TRUE
        else (),
        start_whole=whole,
        constant=list(parameters),
        separate_readings=False,
        all_instants=True,
    )
    dynamics = dynamics_of(problem, request)
    safe, target, *kept = dynamics.conditions
    assert dynamics.readout is not None
    return Game(
        dynamics.step,
        dynamics.readout,
        *boxes(map(hull_of, sides)),
        listed=listed,
        signals=dynamics.signals,
        controls=len(signals) - len(problem.disturbances),
        parameters=len(parameters),
        places={
            i: np.arange(len(problem.finite[s])) + 0.5
            for i, s in enumerate(signals)
            if s in problem.finite
        },
        safe=safe,
        target=target if "goal" in problem.conditions else None,
        steps=problem.steps,
        between=MonitoredCondition.all_of(kept),
        flowing=frozenset(dynamics.parts),
    )


def _within_one_turn(problem: Problem, sides: Sides) -> Problem:
    """Cells are of the angles themselves, so each step must wrap them. A flow cannot do that, and
    has no need to on an arc, which it can leave only by its ends."""
    for h in problem.angles:
        low, high = map(float, hull_of(sides[problem.states.index(h)]))
        is_moving = problem.is_flow and h in problem.rates
        if max(-low, high) > math.pi:
            raise ModelError(
                f"The domain gives the angle {h} the range [{low:g}, {high:g}], but it is read in "
                "(-π, π]. For an arc across π, give it all of that, and the arc in `safe`."
            )
        if is_moving and min(-low, high) == math.pi:
            raise ModelError(
                f'With method="exact", the domain of the angle {h} cannot be the whole circle. '
                'Give it an arc, or use method="rk4".'
            )
    return replace(problem, wraps=True)


def over_domain(
    problem: Problem, given: Any, target: Region | None = None
) -> tuple[Problem, Sides, Game]:
    """The question of `invariant`, or with a target that of `basin`, on the domain as given."""
    refuse_time(problem, "basin" if target else "invariant")
    domain = read_region(problem, given, "The domain")
    sides = sides_of(domain)
    problem = _within_one_turn(problem, sides)
    if target:
        target.check_assumptions(sides, "the domain")
        problem = problem.asking(safe=problem.safe, goal=target.membership)
    ranges = dict(zip(problem.states, sides, strict=True))
    problem = within_assumptions(problem, ranges, "the domain")
    safe = every(problem.safe, domain.restriction)
    problem = replace(problem, domain=domain).asking(safe, problem.conditions.get("goal"))
    staying = every(problem.safe, *map(within, problem.rates, sides))
    return problem, sides, game_of(problem, sides, staying)
