"""A condition's windows in steps, with its negations pushed inwards.

The result is a tree of And, Or, Always, Eventually, Until and Release over *atoms*, which are
conditions on one moment. A map has no moments but its samples, so its windows are cut to those.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import cache

from symreach.errors import ModelError
from symreach.model.expressions import (
    TEMPORAL,
    Expr,
    every,
    normal_form,
    number,
    parts_of,
    some,
    tree,
)
from symreach.model.problem import Problem, Requirement
from symreach.model.time import LAST_DIGITS

DUALS = {"Always": "Eventually", "Eventually": "Always", "Until": "Release"}
MOST_DIVISIONS = 64  # of a step, so that each window of a flow is a whole number of them


def window_of(operator: Expr) -> tuple[Fraction, Fraction]:
    first, last = operator.args[-2:]
    return first.data, last.data


def steps_in(time: Fraction, problem: Problem) -> Fraction:
    """With an irrational `dt`, `4 * dt` is four steps only to within rounding."""
    steps = Fraction(time) / Fraction(problem.dt)
    simple = steps.limit_denominator(MOST_DIVISIONS)
    return simple if abs(simple - steps) <= 2 * Fraction(LAST_DIGITS) * steps else steps


def in_steps(condition: Expr, problem: Problem) -> Expr:
    """ModelError if something must happen in a window that has no sample."""

    @cache
    def pushed(part: Expr, holds: bool) -> Expr:
        if not part.is_temporal:
            return part if holds else tree("Not", part)
        if part.head in TEMPORAL:
            head = part.head if holds else DUALS[part.head]
            first, last = (steps_in(end, problem) for end in window_of(part))
            if not problem.is_flow:
                first, last = Fraction(math.ceil(first)), Fraction(math.floor(last))
            if first > last:
                raise _no_sample(part, problem)
            parts = (pushed(own, holds) for own in part.args[:-2])
            return tree(head, *parts, number(first), number(last))
        if part.head == "Not":
            return pushed(part.args[0], not holds)
        if part.head in ("And", "Or"):
            join = every if (part.head == "And") == holds else some
            return _grouped(join(*(pushed(own, holds) for own in part.args)), problem)
        return pushed(normal_form(part), holds)

    return pushed(condition, True)


def _no_sample(operator: Expr, problem: Problem) -> ModelError:
    return ModelError(
        f"The window of {operator!s:.200} can miss every sample, since those are "
        f"{float(problem.dt):g} apart. Widen it."
    )


def _grouped(junction: Expr, problem: Problem) -> Expr:
    """Its parts that read one moment make one atom, so that they guard one another. Those that
    read only the time make another, unless the others read it too."""
    if junction.head not in ("And", "Or"):
        return junction
    plain = [part for part in junction.args if not part.is_temporal]
    timed = [part for part in plain if part.variables == {problem.time}]
    others = [part for part in plain if part not in timed]
    groups = [plain] if problem.time in problem.behind(others) else [timed, others]
    join = every if junction.head == "And" else some
    parts = [join(*group) for group in groups if group]
    parts += [part for part in junction.args if part.is_temporal]
    return tree(junction.head, *parts) if parts[1:] else parts[0]


def horizon(formula: Expr) -> Fraction:
    """How many steps it looks ahead."""
    ahead: dict[Expr, Fraction] = {}
    for part in parts_of(formula, lambda part: part.is_temporal):
        own = window_of(part)[1] if part.head in TEMPORAL else Fraction(0)
        ahead[part] = own + max(
            map(ahead.__getitem__, part.args if part.is_temporal else ()), default=0
        )
    return ahead[formula]


def steps_ahead(requirement: Requirement, problem: Problem) -> int:
    return math.ceil(horizon(in_steps(requirement.condition, problem)))


def readings(formula: Expr, between: bool) -> Iterator[tuple[Expr, bool]]:
    """Each part down to the atoms, and whether a flow reads it between its samples."""
    seen, pending = set(), [(formula, between)]
    while pending:
        if (item := pending.pop()) in seen:
            continue
        seen.add(item)
        yield item
        part, between = item
        if part.head in TEMPORAL:
            first, last = window_of(part)
            throughout = between or first < last or first.denominator > 1
            sides = {"Until": [True, False], "Release": [False, True], "Eventually": [False]}
            pending += zip(part.args, sides.get(part.head, [throughout]), strict=False)
        elif part.is_temporal:
            pending += [(own, between) for own in part.args]


def atoms_of(formula: Expr) -> list[Expr]:
    return list(dict.fromkeys(part for part, _ in readings(formula, False) if not part.is_temporal))


def divisions(problem: Problem) -> int:
    """The fewest equal parts of a flow's step of which each window is a whole number; 0 if no
    temporal condition is read between the samples. It also checks the windows."""
    count, is_needed = 1, False
    for own in problem.requirements:
        formula = in_steps(own.condition, problem)
        if not (problem.is_flow and formula.is_temporal):
            continue
        for part, between in readings(formula, own.kind == "safe"):
            is_needed |= between
            if part.head in TEMPORAL:
                first, last = window_of(part)
                count = math.lcm(count, first.denominator, last.denominator)
                has_sample = last - first >= 1 if between else math.ceil(first) <= last
                if part.head in ("Eventually", "Until") and not has_sample:
                    raise _no_sample(own.written, problem)
    if count > MOST_DIVISIONS:
        raise ModelError(
            f'With method="exact", all windows must be whole multiples of dt / n, for one n of at '
            f"most {MOST_DIVISIONS}. These need n = {count:,}. Round them."
        )
    return count * is_needed


def is_switch(comparison: Expr, problem: Problem) -> bool:
    """One that reads nothing but the time and constants has no slack: it turns others on."""
    return problem.behind([comparison]) <= {problem.time, *problem.fixed, *problem.definitions}


def stricter(condition: Expr, slack: float, problem: Problem) -> Expr:
    """It holds only where the condition does, with at least this slack, which is positive."""

    @cache
    def moved(part: Expr, way: int) -> Expr:
        """`way` is -1 under a negation."""
        if part.head == "Not":
            return tree("Not", moved(part.args[0], -way))
        if part.head in TEMPORAL:
            return part.with_args([*(moved(own, way) for own in part.args[:-2]), *part.args[-2:]])
        if part.head in ("And", "Or"):
            return part.with_args(moved(own, way) for own in part.args)
        if not part.is_comparison:
            return moved(normal_form(part), way)
        if is_switch(part, problem):
            return part
        left, right = part.args
        if part.head in ("==", "!="):
            sides = tree(">=", left, right), tree("<=", left, right)
            return moved(every(*sides) if part.head == "==" else tree("Not", every(*sides)), way)
        return part.with_args(
            [left, right + Fraction(slack) * way * (1 if ">" in part.head else -1)]
        )

    return moved(condition, 1)
