"""A box around the points where some inequalities hold, found without a domain."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from symreach.api.equations import boxes
from symreach.compiler.analysis import analyse
from symreach.errors import DomainError
from symreach.frontend.parser import Parser
from symreach.kernel.interval import quietly
from symreach.kernel.tolerances import trusted_box
from symreach.program.affine import Affine
from symreach.program.ranges import OpenRange
from symreach.solve.unbounded import extent

PLACE = "the condition"


def affine_form(expression: Any, symbols: Sequence[Any]) -> Affine | None:
    form = Parser(symbols).read(expression, PLACE)
    return form if all(variable < len(symbols) for variable in form.terms) else None


def excesses(atom: Any) -> list[Any]:
    """Expressions that are at most zero wherever a comparison holds."""
    if not isinstance(atom, sp.Rel):
        return []
    signs = {"<": [1], "<=": [1], ">": [-1], ">=": [-1], "==": [1, -1], "!=": []}
    return [sign * (atom.lhs - atom.rhs) for sign in signs[atom.rel_op]]


class Extent:
    """`sides` holds the points that lie in the given ranges and meet every atom.

    A limit that an atom puts on one symbol is exact. Others may be wider than need be.
    """

    def __init__(self, symbols: Sequence[Any], sides: Sequence[OpenRange], atoms: Sequence[Any]):
        self.symbols, self.sides, self.empty = symbols, list(sides), False
        self._rows: set[Affine] = set()  # each is at most zero
        for _ in range(len(symbols) + 1):
            before = self._open
            for atom in atoms:
                self._take(atom)
            if not self.empty and self._open and self._rows:
                self._solve()
            if self.empty or self._open in (0, before):
                break

    @property
    def _open(self) -> int:
        return sum(end is None for side in self.sides for end in side)

    def _narrow(self, i: int, side: OpenRange) -> None:
        self.sides[i] = self.sides[i].meet(side)
        self.empty |= self.sides[i].is_empty

    def _take(self, atom: Any) -> None:
        if isinstance(atom, sp.And):
            for part in atom.args:
                self._take(part)
        elif isinstance(atom, sp.Or):
            cases = (Extent(self.symbols, self.sides, [part]) for part in atom.args)
            left = [case.sides for case in cases if not case.empty]
            self.empty |= not left
            for i, sides in enumerate(zip(*left, strict=True)):
                self._narrow(i, OpenRange.around(sides))
        for excess in excesses(atom):
            if not self.empty:
                self._at_most(excess, sp.S.Zero)

    def _at_most(self, value: Any, limit: Any) -> None:
        if (form := affine_form(value - limit, self.symbols)) is not None:
            self._add(form)
        elif self._open:
            for part, most in self._consequences(value, limit):
                if not self.empty:
                    self._at_most(part, most)

    def _add(self, form: Affine) -> None:
        if form.is_constant:
            self.empty |= form.constant > 0
        elif len(form.terms) > 1:
            self._rows.add(form)
        else:
            edge = -form.constant / form.lead
            side = OpenRange(None, edge) if form.lead > 0 else OpenRange(edge, None)
            self._narrow(next(iter(form.terms)), side)

    def _consequences(self, value: Any, limit: Any) -> Iterator[tuple[Any, Any]]:
        """Simpler inequalities that follow from value <= limit."""
        weight, core = value.as_independent(*self.symbols, as_Add=False)
        if weight.is_positive and weight != 1 and core != value:
            yield core, limit / weight
        elif weight == -1 and isinstance(core, sp.Min):
            yield from ((-arg, limit) for arg in core.args)
        elif value.is_Add:
            yield from self._ellipsoid(value - limit)
            straight = [t for t in value.args if affine_form(t, self.symbols) is not None]
            terms = [sp.Add(*straight), *(t for t in value.args if t not in straight)]
            floors = list(map(self._least, terms))
            for i, term in enumerate(terms):
                if None not in (others := floors[:i] + floors[i + 1 :]):
                    yield term, limit - sp.Add(*others)
        elif isinstance(value, sp.Max):
            yield from ((arg, limit) for arg in value.args)
        elif isinstance(value, sp.Abs):
            yield from ((sign * value.args[0], limit) for sign in (1, -1))
        elif value.is_Pow and value.exp.is_Rational and value.exp.is_positive:
            # A power that is not whole is defined only where its base is not negative.
            root = sp.Max(limit, 0) ** (1 / value.exp)
            yield value.base, root
            if value.exp.is_even:
                yield -value.base, root

    def _least(self, term: Any) -> Any:
        """A number that the term is never below, or None."""
        if term.is_number:
            return term
        read = [s for s in self.symbols if term.has(s)]
        sides = [self.sides[self.symbols.index(s)] for s in read]
        if all(side.is_closed for side in sides):
            parser, box = Parser(read), boxes(side.closed(0, 0) for side in sides)[0]
            program = parser.builder.finish([parser.read(term, PLACE)])
            try:
                least = quietly(analyse)(program, box.lo, box.hi).outputs.lo[0]
            except DomainError:
                least = -np.inf
            if np.isfinite(least):
                return sp.Rational(least)
        real = term.xreplace({s: sp.Dummy(real=True) for s in read})
        weight, core = term.as_independent(*read, as_Add=False)
        is_root = weight.is_positive and core.is_Pow and core.exp.is_integer is False
        return sp.S.Zero if is_root or real.is_nonnegative else None

    def _ellipsoid(self, excess: Any) -> Iterator[tuple[Any, Any]]:
        """The box around {excess <= 0}, if that is a positive definite quadratic."""
        read = [s for s in self.symbols if excess.has(s)]
        if not excess.is_polynomial(*read):
            return
        polynomial = sp.Poly(excess, *read)
        if polynomial.total_degree() != 2 or not all(c.is_Rational for c in polynomial.coeffs()):
            return
        if not (curvature := sp.hessian(polynomial.as_expr(), read)).is_positive_definite:
            return
        inverse = curvature.inv()
        centre = -inverse * sp.Matrix([polynomial.coeff_monomial(s) for s in read])
        depth = sp.Max(-excess.xreplace(dict(zip(read, centre, strict=True))), 0)
        for i, symbol in enumerate(read):
            radius = sp.sqrt(2 * depth * inverse[i, i])
            yield from ((sign * (symbol - centre[i]), radius) for sign in (1, -1))

    def _solve(self) -> None:
        """Close what sides the rows close, as `polytope` does."""
        n, rows = len(self.symbols), sorted(self._rows, key=lambda row: sorted(row.terms.items()))
        for i, (low, high) in enumerate(self.sides):
            rows += [] if low is None else [low - Affine.variable(i)]
            rows += [] if high is None else [Affine.variable(i) - high]
        H = np.array([[float(row.terms.get(i, 0)) for i in range(n)] for row in rows])
        if (ends := extent(H, np.array([-float(row.constant) for row in rows]))) is None:
            self.empty = True
            return
        for i in np.flatnonzero(np.isfinite(ends[1] - ends[0])).tolist():
            wider = trusted_box(ends[0][i], ends[1][i])
            self._narrow(i, OpenRange(*(Fraction(float(end)) for end in wider)))
