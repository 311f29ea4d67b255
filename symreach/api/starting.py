"""The initial set of a search, from what the user gave."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from symreach.api.equations import Equations, boxes
from symreach.api.precise import Number, Precise, UndefinedError
from symreach.api.reading import Case, Description
from symreach.common.arrays import Array
from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.frontend.parser import Parser
from symreach.program.affine import Affine
from symreach.program.conditions import comparisons
from symreach.program.ranges import Range, read_choices
from symreach.propagate.initial import InitialSet
from symreach.propagate.paving import Part, paving, pieces_of
from symreach.sets import HybridZonotope, as_set
from symreach.sets.arguments import query_of
from symreach.sets.derived import Derived
from symreach.sets.hybrid_zonotope import is_described
from symreach.sets.lazy import LazySet
from symreach.sets.ranges import corner_ranges, is_corners
from symreach.sets.unions import Listed

MOST_ROOTS = 20_000
WHAT = "The initial set"

Sides = list[Sequence[Range]]  # for each coordinate, ranges of which it lies in one


@dataclass(frozen=True)
class Start:
    states: HybridZonotope
    roots: InitialSet  # of the states, then the uncertain parameters
    sides: Sides  # of each of those; none where they were not given as such
    description: Description | None = None  # if the states must meet a condition

    def exact(self, arithmetic: Precise, values: Array) -> list[Number] | None:
        """A real start at or next to these floats from `roots`; None if there may be none."""
        point = [
            arithmetic.within(value, _nearest(side, value))
            for value, side in zip(values.tolist(), self.sides, strict=True)
        ]
        if not self.description:
            return point
        known = dict(zip(self.description.symbols, point, strict=False))
        try:
            return point if arithmetic.value(self.description.condition, known) else None
        except UndefinedError:
            return None


def _nearest(side: Sequence[Range], value: float) -> Range | None:
    return min(side, key=lambda span: max(span.low - value, value - span.high), default=None)


def _check_count(count: int) -> None:
    if count > MOST_ROOTS:
        raise ModelError(
            f"The initial set and the parameters have {count:,} combinations of values or pieces, "
            f"and the limit is {MOST_ROOTS:,}. Give some of them as ranges."
        )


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


def _of_set(states: HybridZonotope) -> Start:
    pieces = states._pieces(query_of(60.0), MOST_ROOTS)
    roots = InitialSet.of_pieces(pieces, rounded=_has_sums(states._structure))
    return Start(states, roots, [()] * states.dim)


def _part(case: Case, symbols: list[Any]) -> Part:
    parser = Parser(symbols)
    condition = parser.read_condition(sp.And(*case.atoms), "the initial set")
    forms = [c.form for c in comparisons(condition)] or [Affine.variable(0)]
    return Part.of(*boxes(case.ranges), condition, parser.builder.finish(forms))


def _of_description(description: Description, names: tuple[str, ...]) -> Start:
    if not (cases := description.cases):
        raise ModelError("The initial set is empty.")
    parts = [_part(case, description.symbols) for case in cases]
    if roots := paving(parts):
        states = HybridZonotope._of(Listed(tuple(pieces_of(roots)), len(names)), names)
        sides: Sides = list(zip(*(case.ranges for case in cases), strict=True))
        return Start(states, roots, sides, description)
    # A flat set, such as Eq(x + y, 1), has no point that floats can prove.
    states, exact = description.whole()
    strict = any(c.strict for part in parts for c in comparisons(part.condition))
    if not exact or strict or any(part.has_jumps for part in parts):
        raise ModelError(
            "No point was found that meets the conditions of the initial set: it is empty, or has "
            "no thickness. Loosen them, or pass the outer set that region gives."
        )
    return _of_set(states)


def _of_states(initial: Any, names: tuple[str, ...]) -> Start:
    if is_described(initial):
        return _of_description(Description.read(initial, names, WHAT), names)
    if is_corners(initial):
        initial = corner_ranges(initial, names, len(names), WHAT)
    states = as_set(initial, names, len(names), WHAT)
    if not isinstance(initial, Mapping):
        return _of_set(states)
    given = {name_of(key): span for key, span in initial.items()}
    sides: Sides = [read_choices(given[name], name) for name in states.names or given]
    return Start(states, _of_sides(sides), sides)


def starting(equations: Equations, initial: Any) -> Start:
    start = _of_states(initial, equations.signature.states)
    if not equations.uncertain:
        return start
    sides: Sides = [
        [Range(v, v) for v in equations.finite.get(p, ())] or [span]
        for p, span in equations.uncertain.items()
    ]
    _check_count(len(start.roots.centres) * math.prod(map(len, sides)))
    roots = start.roots.times(_of_sides(sides))
    return Start(start.states, roots, [*start.sides, *sides], start.description)
