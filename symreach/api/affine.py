"""Recognises an affine system with polytopic limits, whose invariant sets are polytopes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from symreach.analyses.polytopic import AffineQuestion, Limit, Polytopic, solve
from symreach.api.equations import Equations
from symreach.frontend.parser import Parser
from symreach.kernel.halfspaces import row_of
from symreach.program.affine import Affine
from symreach.program.conditions import Comparison, Condition, comparisons, conjuncts
from symreach.program.operations import Clip, Magnitude
from symreach.program.program import Program
from symreach.program.ranges import Range
from symreach.search.options import Limits

MOST_HALFSPACES = 1024  # of one comparison: a sum of n magnitudes has 2ⁿ


class _NotPolytopicError(Exception):
    pass


def exact_answer(
    equations: Equations,
    domain: list[Range],
    safe: Any,
    target: Any | None,
    steps: float,
    limits: Limits,
) -> Polytopic | None:
    """The invariant set, or with a target the basin; None if that is a job for a subdivision."""
    if equations.rates:  # limits that hold between samples make no polytope
        return None
    try:
        question = _question(equations, domain, safe, target, steps)
    except _NotPolytopicError:
        return None
    return solve(question, limits.deadline)


def _question(
    equations: Equations, domain: list[Range], safe: Any, target: Any | None, steps: float
) -> AffineQuestion:
    free = {u: span for u, span in equations.signals.items() if u not in equations.disturbances}
    # A controller could learn a parameter. For all else, a finite set is as bad as its hull.
    if free and (equations.uncertain or free.keys() & equations.finite.keys()):
        raise _NotPolytopicError
    ranged = {u: span for u in equations.control if (span := equations.inputs[u])}
    goal = sp.true if target is None else target
    read: list[Condition] = []

    def watch(parser: Parser) -> list[Affine]:
        read[:] = parser.read_condition(safe, "safe"), parser.read_condition(goal, "target")
        forms = [comparison.form for condition in read for comparison in comparisons(condition)]
        for u, span in ranged.items():
            forms += [parser.bound[u] - span.low, span.high - parser.bound[u]]
        return forms

    program = equations.watching([safe, goal, *ranged], watch, searched=False)[0].program
    parts = [conjuncts(condition) for condition in read]
    strict = [part.strict for group in parts for part in group if isinstance(part, Comparison)]
    if len(strict) < sum(map(len, parts)) or not all(
        isinstance(node.operation, Magnitude | Clip) for node in program.nodes
    ):
        raise _NotPolytopicError
    carried = len(equations.carried)
    width = carried + len(equations.signals)
    watched = list(zip(program.outputs[carried:], strict + [False] * 2 * len(ranged), strict=True))
    first, second = len(parts[0]), len(strict)
    wanted = _limits(program, watched[first:second], width)
    if any(any(limit.row[carried:-1]) for limit in wanted):
        raise _NotPolytopicError
    return AffineQuestion(
        domain,
        list(equations.uncertain.values()),
        list(free.values()),
        list(equations.disturbances.values()),
        np.array([_entries(form, width) for form in program.outputs[:carried]]),
        _limits(program, watched[:first], width),
        None if target is None else wanted,
        steps,
        _limits(program, watched[second:], width),
    )


def _entries(form: Affine, width: int) -> list[Fraction]:
    if any(variable >= width for variable in form.terms):
        raise _NotPolytopicError
    return [*(form.terms.get(variable, Fraction(0)) for variable in range(width)), form.constant]


def _limits(program: Program, forms: Iterable[tuple[Affine, bool]], width: int) -> list[Limit]:
    """Where each form is at least 0, or with its flag above 0."""
    limits = []
    for form, strict in forms:
        for piece in _pieces(program, form):
            *weights, constant = _entries(piece, width)
            limits.append(Limit(row_of([*(-weight for weight in weights), constant]), strict))
    return limits


def _pieces(program: Program, form: Affine) -> list[Affine]:
    """Affine forms of the inputs whose least is `form`, if its kinks show it to be concave."""
    waiting = [form]
    pieces: list[Affine] = []
    while waiting:
        if len(waiting) + len(pieces) > MOST_HALFSPACES:
            raise _NotPolytopicError
        form = waiting.pop()
        if program.is_input(last := max(form.terms, default=0)):
            pieces.append(form)
            continue
        node, weight = program.node(last), form.terms[last]
        operation, (argument,) = node.operation, node.args
        if isinstance(operation, Magnitude) and weight < 0:
            other = -argument
        elif isinstance(operation, Clip) and operation.high == math.inf and weight < 0:
            other = Affine.number(Fraction(operation.low))
        elif isinstance(operation, Clip) and operation.low == -math.inf and weight > 0:
            other = Affine.number(Fraction(operation.high))
        else:
            raise _NotPolytopicError
        waiting += [form + (side - Affine.variable(last)) * weight for side in (argument, other)]
    return pieces
