"""Conditions as trees of And and Or over comparisons with zero."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, product
from typing import Any

from symreach.program.affine import Affine

MOST_CASES = 4096


@dataclass(frozen=True)
class Comparison:
    """form > 0 if strict, else form >= 0."""

    form: Affine
    strict: bool

    def __invert__(self) -> Comparison:
        return Comparison(-self.form, not self.strict)

    def holds_at(self, value: Fraction) -> bool:
        return value > 0 if self.strict else value >= 0


@dataclass(frozen=True)
class Junction:
    """All of the parts, or any of them."""

    needs_all: bool
    parts: tuple[Condition, ...]

    def __invert__(self) -> Junction:
        return Junction(not self.needs_all, tuple(~part for part in self.parts))


Condition = Comparison | Junction
TRUE, FALSE = Junction(True, ()), Junction(False, ())


def compare(form: Affine, strict: bool) -> Condition:
    if form.is_constant:
        return TRUE if Comparison(form, strict).holds_at(form.constant) else FALSE
    return Comparison(form * (1 / abs(form.lead)), strict)


def all_of(parts: Iterable[Condition]) -> Condition:
    flat = [member for part in parts for member in conjuncts(part)]
    if FALSE in flat:
        return FALSE
    return flat[0] if len(flat) == 1 else Junction(True, tuple(flat))


def any_of(parts: Iterable[Condition]) -> Condition:
    flat: list[Condition] = []
    for part in parts:
        flat += part.parts if isinstance(part, Junction) and not part.needs_all else [part]
    if TRUE in flat:
        return TRUE
    return flat[0] if len(flat) == 1 else Junction(False, tuple(flat))


def conjuncts(condition: Condition) -> tuple[Condition, ...]:
    if isinstance(condition, Junction) and condition.needs_all:
        return condition.parts
    return (condition,)


def comparisons(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Comparison):
        yield condition
    else:
        for part in condition.parts:
            yield from comparisons(part)


def fold(condition: Condition, leaf: Callable[[Comparison], Any], every: Any, some: Any) -> Any:
    """Evaluate the tree, with `every` and `some` reducing lists of the parts' values."""
    if isinstance(condition, Comparison):
        return leaf(condition)
    values = [fold(part, leaf, every, some) for part in condition.parts]
    return every(values) if condition.needs_all else some(values)


def holes(condition: Condition) -> Iterator[Affine]:
    """Forms that are not zero where it holds: the edges of strict comparisons and of Ne."""
    for part in conjuncts(condition):
        for form in dict.fromkeys(c.form for c in comparisons(part) if c.strict):
            if not _may_hold(part, form):
                yield form


def _may_hold(condition: Condition, zero: Affine) -> bool:
    """False only if it fails wherever the form `zero` is 0."""

    def leaf(comparison: Comparison) -> bool:
        form = comparison.form
        return form.direction != zero.direction or comparison.holds_at(
            form.constant - form.lead * zero.constant / zero.lead
        )

    return fold(condition, leaf, all, any)


def tightest(parts: Iterable[Condition]) -> Condition:
    """All of them, without the comparisons that a parallel one implies."""
    bounds: dict[Affine, Comparison] = {}
    others: list[Condition] = []
    for part in (member for whole in parts for member in conjuncts(whole)):
        if not isinstance(part, Comparison):
            others.append(part)
            continue
        best = bounds.setdefault(side := Affine(part.form.terms), part)
        if (part.form.constant, not part.strict) < (best.form.constant, not best.strict):
            bounds[side] = part
    return all_of([*bounds.values(), *others])


def always_holds(condition: Condition) -> bool:
    """True only if it holds whatever value each distinct direction takes."""
    edges: dict[Affine, set[Fraction]] = {}
    for comparison in comparisons(condition):
        form = comparison.form
        edges.setdefault(form.direction, set()).add(-form.constant / form.lead)
    samples = []
    for ordered in map(sorted, edges.values()):
        between = [(a + b) / 2 for a, b in pairwise(ordered)]
        samples.append([ordered[0] - 1, *ordered, *between, ordered[-1] + 1])

    def holds(case: tuple[Fraction, ...]) -> bool:
        return _holds_at(condition, dict(zip(edges, case, strict=True)))

    return math.prod(map(len, samples)) <= MOST_CASES and all(map(holds, product(*samples)))


def _holds_at(condition: Condition, values: dict[Affine, Fraction]) -> bool:
    """For these values of the directions. It reads no more parts than it needs."""
    if isinstance(condition, Comparison):
        form = condition.form
        return condition.holds_at(form.lead * values[form.direction] + form.constant)
    return (all if condition.needs_all else any)(_holds_at(c, values) for c in condition.parts)
