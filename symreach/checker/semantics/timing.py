"""A requirement as a formula over time, with its negations pushed in to its atoms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from ..reading.archive import expect
from ..reading.claim import MOST_STEPS, Requirement, System
from ..reading.formulas import TEMPORAL, Formula
from .nodes import Form

MOST_PARTS = 64  # of a flow's step, so that each window is a whole number of them
MOST_CLAUSES = 5000
OPPOSITES = {"And": "Or", "Or": "And", "Always": "Eventually", "Eventually": "Always"}
OPPOSITES["Until"] = "Release"


@dataclass(frozen=True, eq=False)
class Clause:
    """An atom, or an operator with a window in steps."""

    head: str
    parts: tuple[Clause, ...] = ()
    first: Fraction = Fraction(0)
    last: Fraction = Fraction(0)
    atom: Formula | None = None
    ahead: Fraction = Fraction(0)  # how many steps it looks ahead


class Timing:
    """Its `atoms` are conditions on one moment, and a flow reads some `between` its samples. Then
    each window is a whole number of the `parts` of a step; otherwise there are 0."""

    def __init__(self, requirement: Requirement, system: System, dt: Form) -> None:
        self.is_goal, self.is_plain = requirement.is_goal, not requirement.condition.is_temporal
        self._is_flow, self._dt = system.method == "exact", dt
        self._done: dict[tuple[Formula, bool], Clause] = {}
        self._count = 0
        self.whole = self._pushed(requirement.condition, True)
        self.ahead = self.whole.ahead
        expect(self.ahead <= MOST_STEPS, "a window is too long")
        read = list(self._readings())
        self.atoms = list(dict.fromkeys(own.atom for own, _ in read if own.atom))
        self.between = list(dict.fromkeys(own.atom for own, off in read if own.atom and off))
        ends = (end.denominator for own, _ in read for end in (own.first, own.last))
        self.parts = math.lcm(*ends) if any(off for _, off in read) else 0
        expect(self.parts <= MOST_PARTS, "its windows cut a step into too many parts")

    def _made(self, head: str, *parts: Clause, window: tuple[Fraction, ...] = ()) -> Clause:
        self._count += 1
        expect(self._count <= MOST_CLAUSES, "a requirement has too many parts")
        first, last = window or (Fraction(0), Fraction(0))
        return Clause(head, parts, first, last, None, last + max(own.ahead for own in parts))

    def _pushed(self, formula: Formula, holds: bool) -> Clause:
        if (formula, holds) not in self._done:
            self._done[formula, holds] = self._push(formula, holds)
        return self._done[formula, holds]

    def _push(self, formula: Formula, holds: bool) -> Clause:
        head, args, pushed = formula.head, formula.args, self._pushed

        if not formula.is_temporal:
            return Clause("Atom", atom=formula if holds else _joined("Not", [formula]))
        if head in TEMPORAL:
            parts = (pushed(own, holds) for own in args[:-2])
            return self._made(
                head if holds else OPPOSITES[head], *parts, window=self._window(formula)
            )
        if head == "Not":
            return pushed(args[0], not holds)
        if head in ("And", "Or"):  # the parts that read one moment guard one another
            plain = [own for own in args if not own.is_temporal]
            args = (*([_joined(head, plain)] if plain else []), *(x for x in args if x.is_temporal))
            return self._made(head if holds else OPPOSITES[head], *(pushed(x, holds) for x in args))
        if head == "Implies":
            return pushed(_joined("Or", [_joined("Not", args[:1]), args[1]]), holds)
        if head == "Equivalent":
            links = (_joined("Implies", pair) for pair in pairwise((*args, args[0])))
            return self._made("And" if holds else "Or", *(pushed(link, holds) for link in links))
        if head == "Xor":
            half = len(args) // 2
            a, b = (
                (_joined(head, own) for own in (args[:half], args[half:])) if half else (None, None)
            )
            return pushed(
                _joined("ITE", [a, _joined("Not", [b]), b]) if a and b else args[0], holds
            )
        expect(head == "ITE", "it looks ahead in time where it cannot")
        sides = ((pushed(args[0], way), pushed(args[2 - way], holds)) for way in (True, False))
        return self._made("Or", *(self._made("And", *side) for side in sides))

    def _window(self, formula: Formula) -> tuple[Fraction, Fraction]:
        """A map has no times but its samples."""
        expect(
            not self._dt.terms and self._dt.constant > 0, "its windows need a dt that is a ratio"
        )
        first, last = (end.data / self._dt.constant for end in formula.args[-2:])
        if not self._is_flow:
            first, last = Fraction(math.ceil(first)), Fraction(math.floor(last))
        expect(first <= last, "a window has no sample")
        return first, last

    def _readings(self) -> Iterator[tuple[Clause, bool]]:
        """Each clause, and whether it is read off the samples."""
        seen, pending = set(), [(self.whole, self._is_flow and not self.is_goal)]
        while pending:
            if (item := pending.pop()) not in seen:
                seen.add(item)
                yield item
                own, is_off = item
                sides = {"Until": [True, False], "Release": [False, True], "Eventually": [False]}
                if own.head == "Always":
                    is_off = is_off or own.first < own.last or own.first.denominator > 1
                offs = sides.get(own.head, [is_off] * len(own.parts))
                pending += zip(own.parts, [off and self._is_flow for off in offs], strict=True)


def _joined(head: str, args: Sequence[Formula]) -> Formula:
    """A connective that the file does not have, and so has no number."""
    if len(args) == 1 and head != "Not":
        return args[0]
    depth, is_temporal = 1 + max(own.depth for own in args), any(own.is_temporal for own in args)
    return Formula(-1, head, tuple(args), None, depth, is_temporal)
