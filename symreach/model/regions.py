"""Sets that are given by ranges, conditions, or a list of both."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

from symreach.common.labels import by_name, entries_of
from symreach.errors import ModelError
from symreach.model.assumptions import Assumption
from symreach.model.expressions import (
    FALSE,
    TRUE,
    Expr,
    as_tree,
    every,
    normal_form,
    parts_of,
    some,
    substituted,
    tree,
    variable,
)
from symreach.model.extents import Extent
from symreach.model.parser import Parser
from symreach.model.reader import Reader, constant
from symreach.program import conditions
from symreach.program.conditions import Comparison, conjuncts
from symreach.program.ranges import ExtendedRange, Range, read_extended_range, read_values

MOST_CASES = 256  # past this, alternatives stay together in one case
PLACE = "the condition"


class Case(NamedTuple):
    """The points of a box where every atom holds."""

    ranges: list[Range]
    atoms: list[Expr]


@dataclass(frozen=True, eq=False)
class Region:
    """The points where `condition` holds and each variable lies in one of its sides."""

    variables: tuple[Expr, ...]
    sides: tuple[tuple[ExtendedRange, ...], ...]
    condition: Expr
    what: str
    assumptions: tuple[Assumption, ...] = ()  # of the condition's symbols

    @staticmethod
    def read(thing: Any, names: Sequence[str] | None, what: str) -> Region:
        if not names:
            raise ModelError(f"{what} is a condition, but these coordinates have no names.")
        sides: dict[str, tuple[ExtendedRange, ...]]
        sides, given = dict.fromkeys(names, (ExtendedRange(None, None),)), []
        is_list = isinstance(thing, list | tuple) and entries_of(thing) is None
        for part in thing if is_list else [thing]:
            if (ranges := by_name(part, names, what, "range", whole=False)) is None:
                given.append(part)
            for name, span in (ranges or {}).items():
                values = read_values(span, name, constant) or ()
                own = [ExtendedRange(v, v) for v in values]
                pairs = product(sides[name], own or [read_extended_range(span, name, constant)])
                sides[name] = tuple(both for a, b in pairs if not (both := a.meet(b)).is_empty)
        reader = Reader((), by_name=True)
        condition = reader.condition(given, what, settled=False)
        if strangers := sorted(x.name for x in condition.variables if x.name not in names):
            raise ModelError(
                f"{what} reads {', '.join(strangers)}, but takes only {', '.join(names)}."
            )
        assumptions = tuple(filter(None, map(Assumption.of, reader.symbols.values())))
        return Region(
            tuple(map(variable, names)), tuple(sides.values()), condition, what, assumptions
        )

    @property
    def is_box(self) -> bool:
        """Whether it is no more than bounded ranges."""
        return self.condition is TRUE and all(s.is_bounded for own in self.sides for s in own)

    @cached_property
    def membership(self) -> Expr:
        """All that was given, as one condition."""
        return every(self.condition, *map(within, self.variables, self.sides))

    @property
    def restriction(self) -> Expr:
        """What picks it out of the closed box around it."""
        pairs = zip(self.variables, self.sides, strict=True)
        opened = (within(x, own) for x, own in pairs if any(s.open_low or s.open_high for s in own))
        return every(self.condition, *opened)

    def box_within(self, lower: Any, upper: Any) -> list[Range]:
        """The box around the sides, with these ends where they are unbounded."""
        hulls = map(ExtendedRange.around, self.sides)
        return [side.bounded(a, b) for side, a, b in zip(hulls, lower, upper, strict=True)]

    @cached_property
    def choices(self) -> list[list[Range]]:
        """For each variable, bounded ranges in one of which it lies. An empty set has none."""
        if self.is_box:
            return [[side.bounded() for side in own] * all(self.sides) for own in self.sides]
        count = len(self.variables)
        return [sorted({case.ranges[i] for case in self.cases}) for i in range(count)]

    @cached_property
    def cases(self) -> list[Case]:
        """Their union is the set. ModelError if one cannot be shown to be bounded."""
        if (count := math.prod(map(len, self.sides))) > MOST_CASES:
            raise ModelError(
                f"{self.what} has {count:,} combinations of values, and with a condition the "
                f"limit is {MOST_CASES}."
            )
        cases = []
        for atoms in _alternatives(normal_form(self.condition), self.variables):
            parser = Parser(self.variables)
            read = [parser.read_condition(atom, PLACE) for atom in atoms]
            for sides in product(*self.sides):
                if not (found := Extent(parser.builder, sides, read)).is_empty:
                    cases.append(self._case(self._bounded(found.sides), atoms))
        found_cases = list(filter(None, cases))
        self.check_assumptions(list(zip(*(case.ranges for case in found_cases), strict=True)))
        return found_cases

    def check_assumptions(self, sides: Sequence[Sequence[Range]], what: str = "") -> None:
        """DomainError unless the condition's symbols keep theirs in these ranges."""
        ranges = dict(zip((x.name for x in self.variables), sides, strict=False))
        for assumption in self.assumptions:
            assumption.over(ranges.get(assumption.name, ()), what or self.what.lower())

    def _bounded(self, sides: Sequence[ExtendedRange]) -> list[Range]:
        for symbol, side in zip(self.variables, sides, strict=True):
            if not side.is_bounded:
                raise ModelError(
                    f"{self.what} is unbounded, as far as can be shown: nothing limits "
                    f"{symbol} from {'above' if side.high is None else 'below'}. "
                    "Add a limit for it."
                )
        return [side.bounded() for side in sides]

    def _case(self, ranges: list[Range], atoms: list[Expr]) -> Case | None:
        """Without the atoms that its box settles; None if one fails."""
        pairs = zip(self.variables, ranges, strict=True)
        fixed = {symbol: as_tree(span.low) for symbol, span in pairs if span.low == span.high}
        left, parser = [], Parser(self.variables)
        for atom in atoms:
            if not atom.is_comparison or not self._is_side(parser, atom):
                left.append(substituted(atom, fixed))
        try:
            if parser.read_condition(every(*left), PLACE) == conditions.FALSE:
                return None
            left = [
                a for a in left if a.variables or parser.read_condition(a, PLACE) != conditions.TRUE
            ]
        except ModelError as error:
            raise ModelError(f"{self.what} is undefined where {fixed}: {error}") from None
        return Case(ranges, left)

    def _is_side(self, parser: Parser, atom: Expr) -> bool:
        """Whether it is a closed limit on one variable, which `Extent` has taken exactly."""
        return not atom.has("Refused") and all(
            isinstance(part, Comparison)
            and not part.strict
            and len(part.form.terms) == 1
            and max(part.form.terms) < len(self.variables)
            for part in conjuncts(parser.read_condition(atom, PLACE))
        )


def within(x: Expr, sides: Sequence[ExtendedRange | Range]) -> Expr:
    """That it lies in one of them."""

    def between(side: ExtendedRange | Range) -> Expr:
        ends = (
            (">" if side.open_low else ">=", side.low),
            ("<" if side.open_high else "<=", side.high),
        )
        return every(*(tree(sign, x, as_tree(end)) for sign, end in ends if end is not None))

    return some(*map(between, sides))


def _alternatives(condition: Expr, variables: Sequence[Expr]) -> list[list[Expr]]:
    """Lists of atoms. The condition holds just where all those of some list do."""
    if condition.head == "And":
        lists: list[list[Expr]] = [[]]
        for part in condition.args:
            if len(own := _alternatives(part, variables)) * len(lists) > MOST_CASES:
                own = [[part]]
            lists = [a + b for a in lists for b in own]
        return lists
    lists = []
    for part in condition.args if condition.head == "Or" else _unkinked(condition, variables):
        if len(lists := lists + _alternatives(part, variables)) > MOST_CASES:
            return [[condition]]
    return lists if condition is FALSE or lists else [[condition]]


def _unkinked(atom: Expr, variables: Sequence[Expr]) -> list[Expr]:
    """A condition for each side of one Abs, Max or Min of affine terms; none if it has none."""
    kinks = [p for p in parts_of(atom) if p.head in ("Abs", "Max", "Min") and p.variables]
    if 2 ** len(kinks) > MOST_CASES or atom.has("Piecewise"):
        return []
    for kink in kinks:
        parser = Parser(variables)
        for arg in kink.args:
            parser.read(arg, PLACE)
        if not parser.builder.nodes:
            values = (kink.args[0], -kink.args[0]) if kink.head == "Abs" else kink.args
            sign = "<=" if kink.head == "Min" else ">="
            return [
                every(
                    substituted(atom, {kink: value}),
                    *(tree(sign, value, other) for other in values if other is not value),
                )
                for value in values
            ]
    return []
