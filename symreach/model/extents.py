"""A box around the points where some conditions hold, found without a domain."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import product

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.kernel.halfspaces import solution
from symreach.kernel.tolerances import trusted_box
from symreach.model.constants import folded, is_irrational
from symreach.program.affine import ONE, ZERO, Affine
from symreach.program.builder import Builder
from symreach.program.conditions import Comparison, Condition
from symreach.program.functions import HALF, Multiply, exponent_of
from symreach.program.operations import Clip, Magnitude
from symreach.program.program import Node
from symreach.program.ranges import ExtendedRange, Range
from symreach.solve.unbounded import extent

MOST_CONSEQUENCES = 1024  # that are drawn from the conditions in one round
Quadratic = dict[tuple[int, ...], Fraction]  # by the sorted inputs of each term


class Extent:
    """`sides` holds the points that lie in the given ranges and meet every condition.

    A limit that a comparison puts on one input is exact. Others may be wider than need be.
    """

    def __init__(
        self, builder: Builder, sides: Sequence[ExtendedRange], conditions: Sequence[Condition]
    ) -> None:
        self._builder, self.sides, self.is_empty = builder, list(sides), False
        self._rows: set[Affine] = set()  # each is at most zero
        for _ in range(len(sides) + 1):
            before, self._seen = self._unbounded, set[Affine]()
            for condition in conditions:
                self._take(condition)
            if not self.is_empty and self._unbounded and self._rows:
                self._solve()
            if self.is_empty or self._unbounded in (0, before):
                break

    @property
    def _unbounded(self) -> int:
        return sum(end is None for side in self.sides for end in side[:2])

    def _node(self, variable: int) -> Node | None:
        return self._builder.sole_node(Affine.variable(variable))

    def _narrow(self, i: int, side: ExtendedRange) -> None:
        self.sides[i] = self.sides[i].meet(side)
        self.is_empty |= self.sides[i].is_empty

    def _take(self, condition: Condition) -> None:
        if isinstance(condition, Comparison):
            self._at_most_zero(-condition.form)
        elif condition.needs_all:
            for part in condition.parts:
                self._take(part)
        else:
            cases = (Extent(self._builder, self.sides, [part]) for part in condition.parts)
            left = [case.sides for case in cases if not case.is_empty]
            self.is_empty |= not left
            for i, sides in enumerate(zip(*left, strict=True)):
                self._narrow(i, ExtendedRange.around(sides))

    def _at_most_zero(self, form: Affine) -> None:
        if self.is_empty:
            return
        if not any(map(self._node, form.terms)):
            self._add(form)
        elif self._unbounded and form not in self._seen and len(self._seen) < MOST_CONSEQUENCES:
            self._seen.add(form)
            for consequence in self._consequences(form):
                self._at_most_zero(consequence)

    def _add(self, form: Affine) -> None:
        if form.is_constant:
            self.is_empty |= form.constant > 0
        elif len(form.terms) > 1:
            self._rows.add(form)
        else:
            edge = -form.constant / form.lead
            side = ExtendedRange(None, edge) if form.lead > 0 else ExtendedRange(edge, None)
            self._narrow(next(iter(form.terms)), side)

    def _consequences(self, form: Affine) -> Iterator[Affine]:
        """Simpler forms that are at most zero wherever this one is."""
        yield from self._ellipsoid(form)
        curved = [Affine({v: weight}) for v, weight in form.terms.items() if self._node(v)]
        terms = [form - Affine.combine((1, term) for term in curved), *curved]
        floors = list(map(self._least, terms))
        for i, term in enumerate(terms):
            others = [floor for j, floor in enumerate(floors) if j != i and floor is not None]
            if len(others) == len(terms) - 1:
                own = term + sum(others, ZERO)
                yield from self._inverted(own) if i else [own]
        for term in curved:
            yield from (form - term + line for line in self._minorants(term))

    def _minorants(self, term: Affine) -> list[Affine]:
        """The lines of which a convex kink is the greatest."""
        node, weight = self._builder.sole_node(term), term.lead
        operation = node and node.operation
        if node and isinstance(operation, Magnitude) and weight > 0:
            return [node.args[0] * weight, node.args[0] * -weight]
        if node and isinstance(operation, Clip):
            near, far = operation.kinks if weight > 0 else operation.kinks[::-1]
            if math.isinf(far):
                return [node.args[0] * weight, Affine.number(Fraction(near) * weight)]
        return []

    def _inverted(self, form: Affine) -> list[Affine]:
        """From a multiple of one node, plus a constant, to its argument."""
        node, limit = self._builder.sole_node(form), -form.constant / form.lead
        if node and form.lead > 0 and (power := exponent_of(node.operation)) > 0:
            # A power that is not whole is defined only where its base is not negative.
            root = folded("Pow", max(limit, ZERO), 1 / power)
            return [node.args[0] * sign - root for sign in (1, -1)[: 1 + (power % 2 == 0)]]
        return [line + form.constant for line in self._minorants(Affine(form.terms))]

    @quietly
    def _least(self, form: Affine) -> Fraction | None:
        """A number that it is never below where it is defined, or None."""
        if form.is_constant:
            return form.constant
        least = self._range(form, {}).lo[0]
        return Fraction(least) if np.isfinite(least) else None

    def _range(self, form: Affine, known: dict[int, Interval]) -> Interval:
        total = Interval.of(np.zeros(1)) + form.constant
        for variable, weight in form.terms.items():
            if variable not in known:
                if node := self._node(variable):
                    found = node.operation.enclose(*(self._range(x, known) for x in node.args))
                else:
                    low, high, *_ = self.sides[variable]
                    found = Interval(
                        np.array([-np.inf if low is None else Range(low, low).outer[0]]),
                        np.array([np.inf if high is None else Range(high, high).outer[1]]),
                    )
                known[variable] = found.unbounded_where(~(found.lo <= found.hi))
            total += known[variable] * weight
        return total

    def _expanded(self, form: Affine) -> Quadratic | None:
        """As a polynomial in the inputs; None unless it is one of degree two or less."""
        total: Quadratic = defaultdict(Fraction, {(): form.constant})
        for variable, weight in form.terms.items():
            if not (node := self._node(variable)):
                total[variable,] += weight
                continue
            if not (isinstance(node.operation, Multiply) or exponent_of(node.operation) == 2):
                return None
            if any(self._node(v) for arg in node.args for v in arg.terms):
                return None
            left, right = (self._expanded(node.args[i]) or {} for i in (0, -1))
            for (a, x), (b, y) in product(left.items(), right.items()):
                total[tuple(sorted(a + b))] += weight * x * y
        return {term: weight for term, weight in total.items() if weight}

    def _ellipsoid(self, form: Affine) -> Iterator[Affine]:
        """The box around {form <= 0}, if that is a positive definite quadratic in rationals."""
        terms = self._expanded(form)
        if not terms or any(map(is_irrational, terms.values())):
            return
        read = sorted({i for term in terms for i in term})
        hessian = [
            [terms.get((min(i, j), max(i, j)), ZERO) * (1 + (i == j)) for j in read] for i in read
        ]
        if not read or not _is_positive_definite(hessian):
            return

        def solved(right: list[Fraction]) -> list[Fraction]:
            return solution([[*row, b] for row, b in zip(hessian, right, strict=True)]) or []

        slopes = [terms.get((i,), ZERO) for i in read]
        centre = solved([-slope for slope in slopes])
        least = terms.get((), ZERO) + sum(map(Fraction.__mul__, slopes, centre)) * HALF
        for place, i in enumerate(read):
            spread = solved([ONE * (j == i) for j in read])[place]
            radius = folded("Pow", 2 * max(-least, ZERO) * spread, HALF)
            yield from ((Affine.variable(i) - centre[place]) * sign - radius for sign in (1, -1))

    def _solve(self) -> None:
        """Close what sides the rows close, as `polytope` does."""
        n, rows = len(self.sides), sorted(self._rows, key=lambda row: sorted(row.terms.items()))
        for i, (low, high, *_) in enumerate(self.sides):
            rows += [] if low is None else [low - Affine.variable(i)]
            rows += [] if high is None else [Affine.variable(i) - high]
        H = np.array([[float(row.terms.get(i, 0)) for i in range(n)] for row in rows])
        if (ends := extent(H, np.array([-float(row.constant) for row in rows]))) is None:
            self.is_empty = True
            return
        for i in np.flatnonzero(np.isfinite(ends[1] - ends[0])).tolist():
            low, high = (Fraction(float(end)) for end in trusted_box(ends[0][i], ends[1][i]))
            self._narrow(i, ExtendedRange(low, high))


def _is_positive_definite(matrix: list[list[Fraction]]) -> bool:
    """By the pivots of Gaussian elimination."""
    while matrix:
        (pivot, *first), *rest = matrix
        if pivot <= 0:
            return False
        matrix = [
            [x - row[0] * y / pivot for x, y in zip(row[1:], first, strict=True)] for row in rest
        ]
    return True
