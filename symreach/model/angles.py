"""States that live on the circle.

Such a state is carried *unwrapped*: as any number that differs from it by whole turns. So a set
that passes π stays in one piece. Each formula that reads it wraps it first, unless whole turns make
no difference there, as in a sine, or in the update of the angle itself.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache

import numpy as np

from symreach.common.arrays import Array
from symreach.errors import ModelError
from symreach.model.expressions import (
    TEMPORAL,
    Expr,
    every,
    normal_form,
    number,
    parts_of,
    some,
    substituted,
    tree,
)
from symreach.model.problem import Problem

PI = tree("Constant", data="pi")
TURN = number(2) * PI
PERIODIC = ("sin", "cos", "tan", "cot", "sec", "csc")
MOST_CHARTED = 3  # angles of one condition; each triples its size


def wrapped(angle: Expr) -> Expr:
    """Into (-π, π]."""
    return PI - tree("Mod", PI - angle, TURN)


def wrapped_floats(values: Array, names: Sequence[str], problem: Problem) -> Array:
    """With each angle among the `names` of its last axis in (-π, π]."""
    if not problem.angles:
        return values
    is_angle = np.isin(names, [h.name for h in problem.angles])
    with np.errstate(invalid="ignore"):
        is_outside = is_angle & (np.abs(values) > math.pi)
        return np.where(is_outside, math.pi - (math.pi - values) % math.tau, values)


def _is_turn(period: Expr) -> bool:
    """2π, or the float that stands for it."""
    if period.head == "Mul" and len(period.args) == 2:
        factors = {PI if own.value == math.pi else own.value or own for own in period.args}
        return factors == {PI, 2}
    return period.value == math.tau


def _signed(part: Expr) -> tuple[int, Expr]:
    if part.head == "Mul" and len(part.args) == 2 and part.args[0].value == -1:
        return -1, part.args[1]
    return 1, part


def _direction(part: Expr) -> Expr | None:
    """If it is atan2 of a sine and a cosine of one angle, that angle; SymPy moves their signs."""
    if part.head != "atan2":
        return None
    (up, y), (right, x) = map(_signed, part.args)
    if {y.head, x.head} != {"sin", "cos"} or y.args != x.args:
        return None
    angle = y.args[0] if y.head == "sin" else PI / 2 - y.args[0]
    angle = angle if up == right else -angle
    return angle if right > 0 else angle + PI


class _Unwrapping:
    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.value, self.up_to_turns = cache(self._value), cache(self._up_to_turns)

    def _reads_angle(self, part: Expr) -> bool:
        return not self._problem.behind([part]).isdisjoint(self._problem.angles)

    def _value(self, part: Expr) -> Expr:
        """The same formula, of the unwrapped angles."""
        if part in self._problem.angles:
            return wrapped(part)
        if not (part.args and self._reads_angle(part)):
            return part
        if part.head in PERIODIC:
            return part.with_args(map(self.up_to_turns, part.args))
        if part.head == "Mod" and _is_turn(part.args[1]):
            return tree("Mod", self.up_to_turns(part.args[0]), TURN)
        if angle := _direction(part):
            return wrapped(self.up_to_turns(angle))
        return part.with_args(map(self.value, part.args))

    def _up_to_turns(self, part: Expr) -> Expr:
        """One that differs from that by whole turns."""
        if part in self._problem.angles or not self._reads_angle(part):
            return part
        if part in self._problem.outputs:
            return self.up_to_turns(self._problem.outputs[part])
        if part.head == "Add":
            return part.with_args(map(self.up_to_turns, part.args))
        if part.head == "Mul" and sum(not _is_whole(own) for own in part.args) == 1:
            return part.with_args(map(self.up_to_turns, part.args))
        if part.head == "Mod" and _is_turn(part.args[1]):
            return self.up_to_turns(part.args[0])
        if part.head == "Piecewise":
            cases = ((self.up_to_turns(own), self.value(when)) for own, when in part.cases)
            return part.with_args(own for case in cases for own in case)
        return self.up_to_turns(angle) if (angle := _direction(part)) else self.value(part)


def _is_whole(factor: Expr) -> bool:
    return isinstance(factor.value, Fraction) and factor.value.denominator == 1


def unwrapped(problem: Problem, angles: Sequence[Expr]) -> Problem:
    """From the formulas as they were given."""
    problem = replace(problem, angles=tuple(angles))
    read = _Unwrapping(problem)
    rates, control, outputs = (
        {symbol: read.value(row) for symbol, row in rows.items()}
        for rows in (problem.rates, problem.control, problem.outputs)
    )
    updates = {
        x: read.up_to_turns(row) if x in angles else read.value(row)
        for x, row in problem.updates.items()
    }
    length = problem.length and read.value(problem.length)
    return replace(
        problem, rates=rates, updates=updates, control=control, outputs=outputs, length=length
    )


def wrapping(problem: Problem) -> Problem:
    """For state-update sets, whose next states must be in (-π, π] themselves."""
    if moving := [h for h in problem.angles if problem.is_flow and h in problem.rates]:
        raise ModelError(
            f'With method="exact", the angle {moving[0]} cannot be compiled. Leave it out of '
            'angles, or use method="rk4".'
        )
    return replace(problem, wraps=True) if problem.angles else problem


def on_circle(condition: Expr, problem: Problem) -> Expr:
    """The same condition, of the unwrapped angles of a problem that is `unwrapped`."""
    if not problem.angles:
        return condition

    def charted(part: Expr, holds: bool) -> Expr:
        if part.head == "Not":
            return tree("Not", charted(part.args[0], not holds))
        if part.head in TEMPORAL:
            return part.with_args([*(charted(x, holds) for x in part.args[:-2]), *part.args[-2:]])
        if part.head == ("And" if holds else "Or") or (
            part.is_temporal and part.head in ("And", "Or")
        ):
            return part.with_args(charted(own, holds) for own in part.args)
        if part.is_temporal:
            return charted(normal_form(part), holds)
        own = _in_two_charts(part if holds else tree("Not", part), problem)
        return own if holds else tree("Not", own)

    # The outputs are unwrapped already, and must not be again.
    outputs = dict.fromkeys(problem.outputs, TURN)
    return charted(_Unwrapping(replace(problem, outputs=outputs)).value(condition), True)


def _in_two_charts(condition: Expr, problem: Problem) -> Expr:
    """It, or the same in terms of angles in [0, 2π). Around π only the second can be proven."""
    written = condition
    for y in reversed(problem.definitions):
        if y in problem.outputs and y in written.variables:
            written = substituted(written, {y: problem.outputs[y]})
    parts, other = set(parts_of(written)), written
    for h in [h for h in problem.angles if wrapped(h) in parts][:MOST_CHARTED]:
        turned = tree("Mod", h, TURN)
        below = substituted(other, {wrapped(h): tree("Min", turned, PI)})
        above = substituted(other, {wrapped(h): tree("Max", turned, PI) - TURN})
        sides = some(tree(">", turned, PI), below), some(tree("<=", turned, PI), above)
        other = some(other, every(*sides))
    return condition if other is written else other
