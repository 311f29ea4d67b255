"""Limits on a start's variables that follow from its conditions together (Farkas)."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction

from ..arithmetic.intervals import Interval
from ..arithmetic.spans import Span
from ..reading.proof import Multipliers
from ..semantics.nodes import Form, Node, written_out
from ..semantics.scope import Facts, implied
from .sweep import Obligation


def start_facts(owed: Obligation) -> Facts:
    """What the ranges and the condition plainly say of every start."""
    ranges = {x: owed.ranges[x].span for x in owed.roots(is_start=True)}
    return implied(ranges, owed.dynamics.start_condition, True)


def subject_of(owed: Obligation, number: int) -> Node | None:
    """For a formula's number: the variable that it is, or the value that it compares."""
    dynamics, formulas = owed.dynamics, owed.dynamics.claim.formulas
    if number < len(formulas) and formulas[number] in dynamics.nodes:
        return dynamics.nodes[formulas[number]]
    return jumps[0].args[0] if (jumps := dynamics.jumps.get(number)) else None


def narrowed(owed: Obligation, rows: Iterable[Multipliers]) -> Obligation:
    """A sum of multiples lies in the same sum of their ranges. It counts if it is a variable."""
    facts, found = start_facts(owed), dict(owed.narrowed)
    for row in rows:
        total, span = Form({}), Span.of(Fraction(0))
        for number, weight in row:
            if (node := subject_of(owed, number)) and not node.is_partial:
                total = total + written_out(node) * weight
                span = span.plus(facts.get(node, Span()).scaled(weight))
        for x in owed.roots(is_start=True):
            if total.terms == {x: 1} and not total.constant:
                own = Interval([span.outer.lo], [span.outer.hi])
                found[x] = found[x].meet(own) if x in found else own
    return replace(owed, narrowed=found)
