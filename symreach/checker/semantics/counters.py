"""A response of a map, as a limit on one more state: the age of the oldest demand that is not met.

For "idle, or a until b within T steps", that age is 0 after a step at which b holds, or at which
it was 0 and idle holds. Otherwise it is T + 1 if a fails, and else one more than it was. So while
no age passes T, b meets each demand within T steps, and a lasts until then.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from typing import Any

from ..reading.archive import UnprovenError
from ..reading.claim import Claim, Requirement
from ..reading.formulas import Formula
from .timing import Clause, Timing


def counted(claim: Claim, number: int, timing: Timing) -> Claim:
    """A claim whose only plain requirement implies the one of this number."""
    if timing.is_goal or claim.system.method == "exact":
        raise UnprovenError("counters are only for what a map must keep at every step")
    formulas, counters, limits = list(claim.formulas), dict[Formula, Formula](), []

    def made(head: str, *args: Formula, data: Any = None) -> Formula:
        depth = 1 + max((arg.depth for arg in args), default=0)
        formulas.append(Formula(len(formulas), head, args, data, depth, False))
        return formulas[-1]

    zero, half, one = (made("Number", data=Fraction(k, 2)) for k in range(3))
    for clause in _parts("And", timing.whole):
        if clause.atom:
            limits.append(clause.atom)
            continue
        idle, lasting, met, wait = _response(clause)
        age = made("Variable", data=("age", len(counters)))
        cases = [zero, met, zero, made("And", made("<", age, half), made("Or", *idle))]
        for atom in lasting:
            cases += [made("Number", data=wait + 1), made("Not", atom)]
        counters[age] = made("Piecewise", *cases, made("Add", age, one), made("And"))
        # No later step would show a failure at the last one.
        shown = age if claim.steps is None else counters[age]
        limits.append(made("<=", shown, made("Number", data=wait)))
    return replace(
        claim,
        formulas=formulas,
        system=replace(claim.system, updates=claim.system.updates | counters),
        start=replace(claim.start, states=claim.start.states | dict.fromkeys(counters, zero)),
        requirements=[Requirement(False, made("And", *limits), ""), claim.requirements[number]],
    )


def _parts(head: str, clause: Clause) -> list[Clause]:
    if clause.head != head:
        return [clause]
    return [part for own in clause.parts for part in _parts(head, own)]


def _response(clause: Clause) -> tuple[list[Formula], list[Formula], Formula, Fraction]:
    """The atoms of which one makes it idle, any a, then b and T."""
    parts = _parts("Or", clause)
    response, *others = [own for own in parts if not own.atom] or [clause]
    atoms = [own.atom for own in response.parts if own.atom]
    is_response = response.head in ("Eventually", "Until") and len(atoms) == len(response.parts)
    if others or response.first or not is_response:
        raise UnprovenError("a requirement that is no response has no counter")
    return [own.atom for own in parts if own.atom], atoms[:-1], atoms[-1], response.last
