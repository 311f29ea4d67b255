"""Reads the question of `System.invariant` or `basin` as a game."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symreach.api.equations import Equations, boxes
from symreach.api.flows import INSTANT, ConditionWatch, Watch, flow_of, numbered
from symreach.api.reading import Description
from symreach.common.ranges import name_of
from symreach.errors import ModelError, SolverError
from symreach.frontend.constants import formula_of
from symreach.frontend.parser import Parser
from symreach.kernel.factors import Signals
from symreach.program.affine import Affine
from symreach.program.conditions import TRUE, Condition, all_of, comparisons
from symreach.program.ranges import OpenRange, Range, hull_of, read_open_range
from symreach.propagate.game import WATCHING, Game
from symreach.sets import HybridZonotope, as_set
from symreach.sets.arguments import query_of
from symreach.sets.ranges import corner_ranges, is_corners
from symreach.steps.map import Map
from symreach.steps.protocol import ForwardStep
from symreach.steps.throughout import PARTS, Throughout

MOST_PIECES = 200  # of a set that is given as a domain or a target
MOST_COMBINATIONS = 20_000  # of the values of the listed states

Sides = list[list[Range]]  # for each state: one range, or one of no width for each of its values


def refuse_time(equations: Equations, conditions: Sequence[Any], what: str) -> None:
    reads = equations.time is not None and equations.time in equations.behind(conditions)
    if reads or equations.reads_time:
        raise ModelError(
            f"{what} is about all time, but {'a condition' if reads else 'the model'} reads "
            f"{name_of(equations.time)}. Make what changes a state, such as a counter with Mod, "
            "or a disturbance; or use verify with a finite number of steps."
        )


def _described(equations: Equations, given: Any, what: str) -> Description:
    names, states = equations.signature.states, list(equations.dynamics)
    if is_corners(given):
        given = corner_ranges(given, names, len(names), what)
    if isinstance(given, HybridZonotope):
        given = _as_conditions(as_set(given, names, len(names), what), states, what)
    elif not isinstance(given, Mapping | list | tuple | sp.Basic):
        as_set(given, names, len(names), what)  # for its error
    found = Description.read(given, names, what)
    condition = found.condition.xreplace(dict(zip(found.symbols, states, strict=True)))
    ends = _open_ends(given, dict(zip(names, states, strict=True)))
    return replace(found, symbols=states, condition=sp.And(condition, *ends))


def _open_ends(given: Any, states: dict[str, Any]) -> Iterator[Any]:
    """Ranges are read as closed, but a trajectory that rests on an open end is not within."""
    for part in given if isinstance(given, list | tuple) else [given]:
        for key, side in part.items() if isinstance(part, Mapping) else ():
            if isinstance(side, sp.Interval):
                x, (low, high) = states[name_of(key)], read_open_range(side, name_of(key))
                if side.left_open and low is not None:
                    yield x > formula_of(low)
                if side.right_open and high is not None:
                    yield x < formula_of(high)


def _as_conditions(given: HybridZonotope, states: list[Any], what: str) -> list[Any]:
    """Its box, and the facets of its pieces."""
    try:
        hulls = [piece.hull for piece in given._pieces(query_of(60.0), MOST_PIECES)]
    except SolverError as error:
        raise ModelError(
            f"{what} is too intricate a set. Give it as a condition. {error}"
        ) from None
    if not (hulls := [hull for hull in hulls if len(hull.vertices)]):
        raise ModelError(f"{what} is empty.")
    corners = np.vstack([hull.vertices for hull in hulls])
    box = dict(zip(states, zip(corners.min(axis=0), corners.max(axis=0), strict=True), strict=True))

    def facets(normals: Any, offsets: Any) -> Any:
        rows = sp.Matrix(normals.tolist()).applyfunc(sp.Rational) * sp.Matrix(states)
        needed = (np.count_nonzero(normals, axis=1) > 1) | (len(hulls) > 1)
        return sp.And(*(rows[i] <= sp.Rational(offsets[i]) for i in np.flatnonzero(needed)))

    condition = sp.Or(*(facets(hull.normals, hull.offsets) for hull in hulls))
    return [box] if condition is sp.true else [box, condition]


def _within(x: Any, sides: Sequence[OpenRange | Range]) -> Any:
    def between(side: OpenRange | Range) -> Any:
        ends = (x >= formula_of(side.low) if side.low is not None else True,)
        return sp.And(*ends, x <= formula_of(side.high) if side.high is not None else True)

    return sp.Or(*map(between, sides))


def read_target(equations: Equations, given: Any) -> Any:
    """As a condition on the states. It may be unbounded, and may leave some states free."""
    found = _described(equations, given, "The target")
    return sp.And(found.condition, *map(_within, found.symbols, found.sides))


def read_domain(equations: Equations, given: Any) -> tuple[Sides, Any]:
    """The box around it, and the condition that picks it out of that box."""
    found = _described(equations, given, "The domain")
    if not all(found.sides):
        raise ModelError("The domain is empty.")
    if found.condition is not sp.true or not all(s.is_closed for own in found.sides for s in own):
        if not found.cases:
            raise ModelError("The domain is empty.")
        columns = zip(*(case.ranges for case in found.cases), strict=True)
        sides = [sorted(set(column)) for column in columns]
    else:
        sides = [sorted(side.closed(0, 0) for side in own) for own in found.sides]
    points = [all(side.low == side.high for side in own) for own in sides]
    return [
        own if flat else [hull_of(own)] for own, flat in zip(sides, points, strict=True)
    ], found.condition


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


def staying(equations: Equations, sides: Sides, safe: Any) -> Any:
    """That a flow is safe and in the domain."""
    flowing = zip(equations.rates, sides, strict=False)
    return sp.And(safe, *(_within(x, own) for x, own in flowing))


class _Step(NamedTuple):
    transition: ForwardStep
    conditions: list[Condition]  # as they were given
    watched: dict[Affine, int]
    flowing: frozenset[int] = frozenset()


def _map_step(equations: Equations, safe: Any, target: Any, whole: list[int]) -> _Step:
    read = list[Condition]()

    def watch(parser: Parser) -> list[Affine]:
        read[:] = parser.read_condition(safe, "safe"), parser.read_condition(target, "the target")
        return [comparison.form for part in read for comparison in comparisons(part)]

    schedules = equations.watching([safe, target], watch)
    forms = [comparison.form for part in read for comparison in comparisons(part)]
    watched = {form: i for i, form in enumerate(forms, len(equations.dynamics))}
    step = Map.of(schedules, WATCHING, whole, equations.time is not None)
    return _Step(step, [*read, TRUE], watched)


def _flow_step(
    equations: Equations, conditions: tuple[Any, Any, Any], whole: list[int], constant: list[Any]
) -> _Step:
    safe, target, between = map(ConditionWatch, conditions, ("safe", "the target", "safe"))
    sampled = Watch(
        conditions[:2], lambda parser: safe.watch.read(parser) + target.watch.read(parser)
    )
    dim, step = (
        len(equations.dynamics),
        flow_of(equations, (sampled, None), WATCHING, whole, constant),
    )
    transition: ForwardStep = step
    if conditions[2] is not sp.true:
        instants = {INSTANT: Range(Fraction(0), Fraction(1))}
        timed = replace(equations, parameters=equations.parameters | instants)
        watching = flow_of(timed, (sampled, between.watch), WATCHING, whole, constant)
        (condition,), rows = numbered([between.found], 0)
        if rows:
            step, transition = watching, Throughout(watching, dim, condition, rows)
    read, watched = numbered([safe.found, target.found, *[between.found] * PARTS], dim)
    first = step.inputs - len(equations.signals)
    flowing = frozenset(int(own.inputs[0]) - first for own in step.disturbances)
    return _Step(transition, [*read[:2], all_of(read[2:])], watched, flowing)


def game_of(
    equations: Equations, sides: Sides, conditions: tuple[Any, Any, Any], steps: float
) -> Game:
    """From what is safe at the samples, the target or None, and what a flow must keep between them.

    The uncertain parameters become the last signals.
    """
    parameters, (safe, target, between) = equations.uncertain, conditions
    equations = replace(
        equations,
        disturbances=equations.disturbances | parameters,
        parameters={p: span for p, span in equations.parameters.items() if p not in parameters},
    )
    listed = _listed(sides, equations.signature.states)
    whole = [axis for axis, values in listed.items() if not (values % 1).any()]
    signals, goal = list(equations.signals), sp.true if target is None else target
    if equations.rates:
        step = _flow_step(equations, (safe, goal, between), whole, list(parameters))
    else:
        step = _map_step(equations, safe, goal, whole)
    return Game(
        step.transition,
        *boxes(map(hull_of, sides)),
        listed=listed,
        signals=Signals(*boxes(equations.search_ranges)),
        controls=len(signals) - len(equations.disturbances),
        parameters=len(parameters),
        places={
            i: np.arange(len(equations.finite[s])) + 0.5
            for i, s in enumerate(signals)
            if s in equations.finite
        },
        safe=step.conditions[0],
        target=None if target is None else step.conditions[1],
        watched=step.watched,
        steps=steps,
        between=step.conditions[2],
        flowing=step.flowing,
    )
