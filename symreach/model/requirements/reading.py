"""Reads the arguments `safe` and `goal`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from symreach.errors import ModelError
from symreach.model.angles import on_circle
from symreach.model.declarations import Source
from symreach.model.expressions import TEMPORAL, Expr, every, number, parts_of, substituted
from symreach.model.parser import Parser
from symreach.model.problem import Kind, Problem, Requirement
from symreach.model.requirements.windows import divisions, horizon, in_steps, steps_in
from symreach.model.time import in_decimals
from symreach.sets import HybridZonotope

MOST_REQUIREMENTS = 200

SetReader = Callable[[Any, str], Expr]  # from a set of states and its name to a condition


def has_names(given: Any) -> bool:
    """A mapping of states to ranges is a set."""
    if not isinstance(given, Mapping):
        return False
    return not given or any(map(_is_requirement, given.values()))


def _is_requirement(thing: Any) -> bool:
    if isinstance(thing, list | tuple):
        return any(map(_is_requirement, thing))
    is_condition = any(
        getattr(thing, key, False) is True for key in ("is_Relational", "is_Boolean")
    )
    return is_condition or isinstance(thing, bool | Mapping | HybridZonotope)


def asked(
    problem: Problem, source: Source, steps: float, read_set: SetReader, **given: Any
) -> Problem:
    """The problem with this horizon, and with the requirements in `safe` and `goal`."""
    given = {kind: own for kind, own in given.items() if own is not None}
    requirements = []
    for kind, name, own in _named(given):
        what = f"the requirement {name!r:.80}" if name else kind
        parts = [
            read_set(part, what[0].upper() + what[1:])
            if isinstance(part, Mapping | HybridZonotope)
            else _with_typed_windows(source.condition(part, what), source, problem)
            for part in (own if isinstance(own, list | tuple) else [own])
        ]
        # Each entry of a list is required for as long as its own windows allow.
        apart = [part for part in parts if part.is_temporal and kind == "safe"]
        together = [part for part in parts if part not in apart]
        for written in [every(*together)] * bool(together or not apart) + apart:
            requirements.append(Requirement(kind, on_circle(written, problem), written, name))
    if len(requirements) > MOST_REQUIREMENTS:
        raise ModelError(
            f"There are {len(requirements):,} requirements, and the limit is {MOST_REQUIREMENTS}."
        )
    problem = replace(problem, steps=steps, requirements=tuple(requirements))
    _check_windows(problem)
    return problem


def _named(given: dict[Any, Any]) -> Iterator[tuple[Kind, str, Any]]:
    """Beside named ones, a plain `safe` or `goal` has that for its name."""
    is_named, seen = any(map(has_names, given.values())), set()
    for kind, own in given.items():
        if has_names(own) and not own:
            raise ModelError(f"{kind} is an empty dict. Give it a condition for each name.")
        for name, condition in own.items() if has_names(own) else [(kind * is_named, own)]:
            if is_named and not (isinstance(name, str) and name):
                raise ModelError(f"The name of a requirement must be text, not {name!r:.80}.")
            if is_named and name in seen:
                raise ModelError(f"Both safe and goal have a requirement named {name!r:.80}.")
            seen.add(name)
            yield kind, str(name), condition


def _with_typed_windows(condition: Expr, source: Source, problem: Problem) -> Expr:
    """Like `dt`, the ends of a window are the decimals that were typed."""
    done: dict[Expr, Expr] = {}
    for part in parts_of(condition, lambda part: part.is_temporal):
        done[part] = part
        if not part.is_temporal:
            continue
        args = [done[arg] for arg in part.args]
        if part.head in TEMPORAL:
            if problem.rates and not problem.has_dt:
                raise ModelError(f"The window of {part!s:.200} needs a dt that is a number.")
            ends = [in_decimals(substituted(end, source.of_time)) for end in args[-2:]]
            if any(end.variables for end in ends):
                raise ModelError(f"The time of {part!s:.200} must be a number.")
            times = (Parser([]).read(end, "a window").constant for end in ends)
            first, last = (steps_in(time, problem) * Fraction(problem.dt) for time in times)
            if not 0 <= first <= last:
                raise ModelError(f"The time of {part!s:.200} needs 0 <= first <= last.")
            args[-2:] = number(first), number(last)
        done[part] = part.with_args(args)
    return done[condition]


def _check_windows(problem: Problem) -> None:
    divisions(problem)
    for own in problem.requirements:
        if (ahead := horizon(in_steps(own.condition, problem))) > problem.steps:
            raise ModelError(
                f"{own.written!s:.200} looks {float(ahead):g} steps ahead, but there are only "
                f"{problem.steps}, so it could be checked at none. Take more steps, or shorten its "
                "windows."
            )
