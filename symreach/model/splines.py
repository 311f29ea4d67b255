"""Finds the table in a Piecewise that is continuous, and linear or bilinear on each cell of a grid.

A tree of choices knows nothing of continuity, and loses a whole branch at each open condition.
Pieces with float coefficients meet only to within rounding; the table keeps that as its slack.
"""

from __future__ import annotations

import hashlib
import math
import operator
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.model.expressions import TRUE, UNDEFINED, Expr
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.operations import EVERYWHERE, Domain
from symreach.program.ranges import Range
from symreach.program.tables import Covered, linear_table

MISMATCH = 1e-11  # of the largest value: pieces that differ by more where they meet make a jump
LARGEST = 1e100  # of a point or a value
MOST_WORK = 10**8  # cases times places
FEWEST_CASES = 4  # a saturation or a dead zone is better split at its few conditions
RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}
ZERO, ONE = Fraction(0), Fraction(1)
INSIDE, BELOW, ABOVE = 0, -1, 1

# From sorted tuples of atoms to coefficients. An atom numbers what is no sum, product or number.
Polynomial = dict[tuple[int, ...], Fraction]


class NoTableError(Exception):
    """The Piecewise is of another kind."""


@dataclass(frozen=True)
class Block:
    """A table along the axes that are INSIDE, times the overshoot past an end of each other."""

    sides: tuple[int, ...]
    values: list[Fraction]
    slack: Fraction


class Spline:
    """Along each axis, place 2i + 1 is edge i, and even places lie between edges or past them."""

    def __init__(self, whole: Expr, bound: Mapping[Expr, Affine]) -> None:
        """Raises NoTableError. It builds nothing, so that a failure leaves no trace."""
        self._bound = bound
        self._atoms: dict[Any, int] = {}
        self._comparisons: dict[Any, tuple[Affine, Fraction, bool]] = {}
        cases = whole.cases
        if len(cases) < FEWEST_CASES and cases[-1][1] is TRUE:
            raise NoTableError
        for _, condition in cases:
            self._collect(condition)
        edges: dict[Affine, set[Fraction]] = defaultdict(set)
        for direction, edge, _ in self._comparisons.values():
            edges[direction].add(edge)
        self.directions, self.edges = list(edges), list(map(sorted, edges.values()))
        shape = [2 * len(axis) + 1 for axis in self.edges]
        if not 0 < len(shape) <= 2 or len(cases) < 2 or len(cases) * math.prod(shape) > MOST_WORK:
            raise NoTableError
        for axis in self.edges:
            if max(map(abs, axis)) > LARGEST or len(set(map(float, axis))) < len(axis):
                raise NoTableError
        self._places = [{edge: 2 * i + 1 for i, edge in enumerate(axis)} for axis in self.edges]
        self._grids = np.indices(shape, sparse=True)
        owners = np.full(shape, -1)
        for number, (value, condition) in reversed(list(enumerate(cases))):
            owners = np.where(self._holds(condition), -1 if value is UNDEFINED else number, owners)
        self.spans = _spans(owners >= 0)
        pieces = {
            case: self._coefficients(cases[case][0])
            for case in np.unique(owners[owners >= 0]).tolist()
        }
        read = {atom for direction in self.directions for atom in direction.terms}
        if any(part.args for part, atom in self._atoms.items() if atom not in read):
            raise NoTableError  # a term that has cancelled must still be defined
        self.blocks = self._blocks(owners, pieces)
        self._digest = hashlib.sha256(repr((self.edges, owners.tolist(), pieces)).encode()).digest()

    def _polynomial(self, expression: Expr) -> Polynomial:
        if expression in self._bound:
            form = self._bound[expression]
            if form.is_constant and type(form.constant) is Fraction:
                return _sum([{(): form.constant}])
        elif (value := expression.value) is not None:
            if value and not 1 / LARGEST < abs(value) < LARGEST:
                raise NoTableError
            return _sum([{(): value}])
        elif expression.head in ("Add", "Mul"):
            parts = list(map(self._polynomial, expression.args))
            return _sum(parts) if expression.head == "Add" else reduce(_product, parts)
        return {(self._atoms.setdefault(expression, len(self._atoms)),): ONE}

    def _collect(self, condition: Expr) -> None:
        """Each comparison as a direction, an edge, and whether it was divided by a negative."""
        if condition.head in ("And", "Or", "Not"):
            for part in condition.args:
                self._collect(part)
        elif not condition.is_comparison:
            raise NoTableError
        elif condition not in self._comparisons:
            left, right = map(self._polynomial, condition.args)
            terms = _sum([left, _product(right, {(): -ONE})])
            if max(map(len, terms), default=0) != 1:
                raise NoTableError
            form = Affine({key[0]: w for key, w in terms.items() if key}, terms.get((), ZERO))
            self._comparisons[condition] = form.direction, -form.constant / form.lead, form.lead < 0

    def _holds(self, condition: Expr) -> Any:
        """At each place."""
        if condition.is_comparison:
            direction, edge, turned = self._comparisons[condition]
            axis = self.directions.index(direction)
            past = self._grids[axis] - self._places[axis][edge]
            return RELATIONS[condition.head](-past if turned else past, 0)
        if not (parts := list(map(self._holds, condition.args))):
            return condition is TRUE
        if condition.head == "Not":
            return ~parts[0]
        return reduce(operator.and_ if condition.head == "And" else operator.or_, parts)

    def _coefficients(self, value: Expr) -> dict[tuple[int, ...], Fraction]:
        """Of a value in the directions, by the power of each, which is 0 or 1."""
        terms, found, parts = self._polynomial(value), {}, []
        lines: list[Polynomial] = [
            {(atom,): w for atom, w in form.terms.items()} for form in self.directions
        ]
        own = [[key for key in line if sum(key in other for other in lines) == 1] for line in lines]
        if not all(own):
            raise NoTableError
        for powers in product((0, 1), repeat=len(lines)):
            axes = [axis for axis, power in enumerate(powers) if power]
            basis: Polynomial = {(): ONE}
            for axis in axes:
                basis = _product(basis, lines[axis])
            pivot = tuple(sorted(own[axis][0][0] for axis in axes))
            found[powers] = terms.get(pivot, ZERO) / basis[pivot]
            parts.append(_product(basis, {(): found[powers]}))
        if _sum(parts) != terms:
            raise NoTableError
        return found

    def _readings(self, axis: int, place: int) -> list[tuple[int, int, tuple[Fraction, Fraction]]]:
        """What settles a line a + b x at a place: each a side, an edge, and weights on a and b."""
        edges = self.edges[axis]
        near = [i for i in {(place - 1) // 2, place // 2} if 0 <= i < len(edges)]
        past = {0: [BELOW], 2 * len(edges): [ABOVE]}.get(place, [])
        return [(INSIDE, i, (ONE, edges[i])) for i in near] + [(s, 0, (ZERO, ONE)) for s in past]

    def _blocks(self, owners: Array, pieces: Mapping[int, Polynomial]) -> list[Block]:
        """A piece is settled by its values at its corners, and its slopes past the ends."""
        seen: dict[Any, dict[Any, dict[int, Any]]] = defaultdict(lambda: defaultdict(dict))
        for places in np.argwhere(owners >= 0).tolist():
            case = int(owners[tuple(places)])
            for readings in product(*map(self._readings, range(len(places)), places)):
                sides, corner, weights = zip(*readings, strict=True)
                if case not in (claims := seen[sides][corner]):
                    claims[case] = sum(
                        math.prod(map(operator.getitem, weights, powers), start=coefficient)
                        for powers, coefficient in pieces[case].items()
                    )
        return [_block(sides, corners) for sides, corners in sorted(seen.items())]

    def build(self, builder: Builder, read: Callable[[Any], Affine]) -> Affine:
        """`read` gives the form of a subexpression."""
        atoms, origin = list(self._atoms), builder.origin
        args = [form.substitute(lambda atom: read(atoms[atom])) for form in self.directions]
        builder.origin = origin
        axes = []
        for a, (edges, (first, last)) in enumerate(zip(self.edges, self.spans, strict=True)):
            axes.append(edges[first // 2 : (last + 1) // 2])
            low, high = Range(axes[a][0], axes[a][-1]).outer
            domain = Domain(low if first else -math.inf, high if last % 2 else math.inf)
            if domain != EVERYWHERE:
                subject = self.directions[a].text(lambda atom: str(atoms[atom]))
                builder.origin = replace(origin, subject=subject)
                builder.apply(Covered(domain), args[a])
        return Affine.combine((1, self._term(builder, block, args, axes)) for block in self.blocks)

    def _term(
        self, builder: Builder, block: Block, args: list[Affine], axes: list[list[Fraction]]
    ) -> Affine:
        along = [a for a, side in enumerate(block.sides) if side == INSIDE]
        term = Affine.number(block.values[0])
        if block.slack or len(set(block.values)) > 1:
            key = self._digest, block.sides
            inputs, points = [args[a] for a in along], [axes[a] for a in along]
            term = linear_table(builder, key, inputs, points, block.values, block.slack)
        for x, axis, side in zip(args, axes, block.sides, strict=True):
            if side != INSIDE:
                end = axis[0] if side == BELOW else axis[-1]
                term = builder.multiply(term, builder.clip((x - end) * side, ZERO, math.inf) * side)
        return term


def _spans(defined: Array) -> list[tuple[int, int]]:
    """The first and last places along each axis, which must make a closed box of whole cells."""
    if not defined.any():
        raise NoTableError
    spans = [(int(places.min()), int(places.max())) for places in np.nonzero(defined)]
    for (first, last), size in zip(spans, defined.shape, strict=True):
        is_closed = (first == 0 or first % 2) and (last == size - 1 or last % 2)
        if not is_closed or (last + 1) // 2 - first // 2 < 2:
            raise NoTableError
    if defined.sum() != math.prod(last - first + 1 for first, last in spans):
        raise NoTableError
    return spans


def _block(sides: tuple[int, ...], corners: Mapping[Any, dict[int, Fraction]]) -> Block:
    """From what each case that meets a corner says of it."""
    claims = [list(corners[corner].values()) for corner in sorted(corners)]
    values = [own[0] for own in claims]
    slack, size = max(max(own) - min(own) for own in claims), max(map(abs, values))
    if size > LARGEST or slack > MISMATCH * size:
        raise NoTableError
    return Block(sides, values, slack)


def _sum(parts: Sequence[Polynomial]) -> Polynomial:
    total: Polynomial = defaultdict(Fraction)
    for part in parts:
        for key, weight in part.items():
            total[key] += weight
    return {key: weight for key, weight in total.items() if weight}


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    if max(map(len, a), default=0) + max(map(len, b), default=0) > 2:
        raise NoTableError
    return _sum([{tuple(sorted(p + q)): v * w} for p, v in a.items() for q, w in b.items()])
