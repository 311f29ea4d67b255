"""Recognises an affine system with polytopic limits, whose invariant sets are polytopes."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from itertools import chain

import numpy as np

from symreach.algorithms.invariance.polytopic.iteration import (
    AffineQuestion,
    Limit,
    Polytopic,
    solve,
)
from symreach.algorithms.limits import Limits
from symreach.kernel.halfspaces import row_of
from symreach.model.constants import is_irrational
from symreach.model.monitors import monitors_of
from symreach.model.problem import Problem
from symreach.model.programs import step_program
from symreach.program.affine import Affine
from symreach.program.conditions import Comparison, conjuncts
from symreach.program.operations import Clip, Magnitude
from symreach.program.program import Program
from symreach.program.ranges import Range

MOST_HALFSPACES = 1024  # of one comparison: a sum of n magnitudes has 2ⁿ


class _NotPolytopicError(Exception):
    pass


def exact_answer(problem: Problem, domain: list[Range], limits: Limits) -> Polytopic | None:
    """The invariant set, or with a target the basin; None if that is a job for a subdivision."""
    if problem.is_flow:  # limits that hold between samples make no polytope
        return None
    try:
        question = _question(problem, domain)
    except _NotPolytopicError:
        return None
    return solve(question, limits.deadline)


def _question(problem: Problem, domain: list[Range]) -> AffineQuestion:
    free = {u: span for u, span in problem.signals.items() if u not in problem.disturbances}
    # A controller could learn a parameter. For all else, a finite set is as bad as its hull.
    if free and (problem.uncertain or free.keys() & problem.finite.keys()):
        raise _NotPolytopicError
    ranged = {u: span for u in problem.control if (span := problem.inputs[u])}
    monitor = [("safe", problem.safe), ("target", problem.goal), *monitors_of(ranged)]
    program, read = step_program(problem, monitor, searched=False)
    parts = [conjuncts(condition.tree) for condition in read]
    strict = [part.strict for group in parts for part in group if isinstance(part, Comparison)]
    if len(strict) < sum(map(len, parts)) or not all(
        isinstance(node.operation, Magnitude | Clip) for node in program.nodes
    ):
        raise _NotPolytopicError
    augmented = len(problem.augmented)
    width = augmented + len(problem.signals)
    first, second = len(parts[0]), len(strict)
    monitored = list(zip(program.outputs[augmented:], strict, strict=False))
    for law, span in zip(program.outputs[augmented + second :], ranged.values(), strict=True):
        monitored += [(law - span.low, span.open_low), (span.high - law, span.open_high)]
    kept = monitored[:first]
    for place, span in enumerate(free.values(), augmented):  # the solver closes their ranges
        kept += [(Affine.variable(place) - span.low, True)] * span.open_low
        kept += [(span.high - Affine.variable(place), True)] * span.open_high
    wanted = _limits(program, monitored[first:second], width)
    if any(any(limit.row[augmented:-1]) for limit in wanted):
        raise _NotPolytopicError
    forms = [*program.outputs, *(arg for node in program.nodes for arg in node.args)]
    spans = [*domain, *problem.uncertain.values(), *problem.signals.values(), *ranged.values()]
    numbers = chain(*spans, *((form.constant, *form.terms.values()) for form in forms))
    return AffineQuestion(
        domain,
        list(problem.uncertain.values()),
        list(free.values()),
        list(problem.disturbances.values()),
        np.array([_entries(form, width) for form in program.outputs[:augmented]]),
        _limits(program, kept, width),
        wanted if "goal" in problem.conditions else None,
        problem.steps,
        _limits(program, monitored[second:], width),
        not any(map(is_irrational, numbers)),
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
