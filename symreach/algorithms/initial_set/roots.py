"""Reads the initial set, and makes it the roots of a search."""

from __future__ import annotations

import hashlib
import math
import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.algorithms.hybrid_zonotope.conditions import closure
from symreach.algorithms.initial_set.paving import ConditionedBox, paving
from symreach.algorithms.limits import SECONDS_FOR_PIECES
from symreach.algorithms.propagation.initial import InitialSet
from symreach.common.budget import current_deadline
from symreach.common.labels import in_order
from symreach.errors import ModelError
from symreach.kernel.edges import without_margin
from symreach.model.declarations import within_assumptions
from symreach.model.expressions import TRUE, Expr, every, parts_of, variable
from symreach.model.parser import Parser
from symreach.model.problem import Problem
from symreach.model.reader import constant
from symreach.model.regions import Case, Region
from symreach.program.affine import Affine
from symreach.program.conditions import comparisons
from symreach.program.ranges import ExtendedRange, Range, boxes, read_choices
from symreach.sets import HybridZonotope, as_set
from symreach.sets.derived import Derived
from symreach.sets.lazy import LazySet, Query
from symreach.sets.ranges import as_ranges, is_described, is_point

MOST_ROOTS = 20_000
WHAT = "The initial set"

Sides = Sequence[Sequence[Range]]  # for each coordinate, ranges of which it lies in one


def starting(problem: Problem, initial: Any) -> tuple[Problem, InitialSet]:
    """The problem from this set; and its roots, in the states and the uncertain parameters."""
    given = _read(problem.signature.states, initial)
    roots = _roots_of(given)
    if problem.assumptions:
        sides = given.choices if isinstance(given, Region) else _around(roots)
        ranges = dict(zip(problem.states, sides, strict=True))
        problem = within_assumptions(problem, ranges, "the initial set")
    return replace(problem, initial=given), _with_parameters(problem, roots)


def roots_of(problem: Problem, zeros: int = 0) -> InitialSet:
    """The same roots, for a problem that has its start already; with so many more states at 0."""
    assert problem.initial is not None
    roots = _roots_of(problem.initial)
    if zeros:
        roots = roots.times(_of_sides([[Range(Fraction(0), Fraction(0))]] * zeros))
    return _with_parameters(problem, roots)


def _with_parameters(problem: Problem, roots: InitialSet) -> InitialSet:
    if parameters := list(map(problem.choices, problem.uncertain)):
        _check_count(len(roots.centres) * math.prod(map(len, parameters)))
        roots = roots.times(_of_sides(parameters))
    return roots


def digest_of(names: tuple[str, ...], initial: Any) -> str:
    """Two sets with one digest have the same roots and real starts, so one search serves both."""
    roots = _roots_of(given := _read(names, initial))
    arrays = [roots.centres, roots.generators, roots.normals, roots.offsets]
    arrays += [end for box in (roots.outer, roots.inner) for end in (box.lo, box.hi)]
    parts = [str(own.shape).encode() + (own + 0.0).astype("<f8").tobytes() for own in arrays]
    if isinstance(given, Region) and not given.is_box:  # the roots only cover such a set
        parts += _spelled_out(given.membership)
    return hashlib.sha256(b"".join(parts)).hexdigest()


def _spelled_out(condition: Expr) -> Iterator[bytes]:
    """Each distinct part, with every digit and weight."""
    numbers = {part: number for number, part in enumerate(parts_of(condition))}
    for part in numbers:
        yield repr((part.head, [numbers[arg] for arg in part.args])).encode()
        has_arrays = part.head in ("Table", "Network")
        yield pickle.dumps(part.data, protocol=5) if has_arrays else repr(part.data).encode()


def _roots_of(given: Region | HybridZonotope) -> InitialSet:
    return _of_set(given) if isinstance(given, HybridZonotope) else _of_region(given)


def _read(names: tuple[str, ...], initial: Any) -> Region | HybridZonotope:
    if is_described(initial):
        return Region.read(initial, names, WHAT)
    if is_point(initial):
        initial = (np.asarray(in_order(initial, names, WHAT), dtype=object).ravel(),) * 2
    if not isinstance(ranges := as_ranges(initial, names, WHAT), Mapping):
        return as_set(initial, names, len(names), WHAT, strict=True)
    sides = tuple(
        tuple(
            ExtendedRange(span.low, span.high, *span.opens)
            for span in read_choices(value, name, constant)
        )
        for name, value in ranges.items()
    )
    return Region(tuple(map(variable, names)), sides, TRUE, WHAT)


def _check_count(count: int) -> None:
    if count > MOST_ROOTS:
        raise ModelError(
            f"The initial set and the parameters have {count:,} combinations of values or pieces, "
            f"and the limit is {MOST_ROOTS:,}. Give some of them as ranges."
        )


def _around(roots: InitialSet) -> list[list[Range]]:
    lower, upper = without_margin(roots.outer.lo.T, roots.outer.hi.T)
    return [
        [Range(Fraction(low), Fraction(high)) for low, high in zip(lows, highs, strict=True)]
        for lows, highs in zip(lower, upper, strict=True)
    ]


def _of_sides(sides: Sides) -> InitialSet:
    _check_count(math.prod(map(len, sides)))
    start = InitialSet.of_box(*boxes(side[0] for side in sides))
    for i, side in enumerate(sides):
        if len(side) > 1:
            start = start.with_values(i, *boxes(side))
    return start


def _has_sums(structure: LazySet) -> bool:
    """Whether the centre of a piece may be a rounded sum of binary generators."""
    if isinstance(structure, Derived):
        return any(map(_has_sums, structure.operands))
    return structure.sizes[1] > 0


def _of_set(states: HybridZonotope) -> InitialSet:
    pieces = states._pieces(Query(current_deadline(SECONDS_FOR_PIECES)), MOST_ROOTS)
    return InitialSet.of_pieces(pieces, rounded=_has_sums(states._structure))


def _part(case: Case, region: Region) -> ConditionedBox:
    parser = Parser(region.variables)
    condition = parser.read_condition(every(*case.atoms), "the initial set")
    forms = [c.form for c in comparisons(condition)] or [Affine.variable(0)]
    return ConditionedBox.of(*boxes(case.ranges), condition, parser.builder.finish(forms))


def _of_region(region: Region) -> InitialSet:
    if not all(region.choices):
        raise ModelError("The initial set is empty.")
    if region.is_box:
        return _of_sides(region.choices)
    parts = [_part(case, region) for case in region.cases]
    if roots := paving(parts):
        return roots
    # A flat set, such as Eq(x + y, 1), has no point that floats can prove.
    states, exact = closure(region)
    strict = any(c.strict for part in parts for c in comparisons(part.condition.tree))
    strict |= any(any(span.opens) for case in region.cases for span in case.ranges)
    if not exact or strict or any(part.has_jumps for part in parts):
        raise ModelError(
            "No point was found that meets the conditions of the initial set: it is empty, or has "
            "no thickness. Loosen them, or pass the outer set that region gives."
        )
    return _of_set(states)
