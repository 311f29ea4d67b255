"""Writes out sums, derivatives and indexed arrays, so that every reader sees plain formulas.

What surrounds them is rebuilt unevaluated: SymPy would round floats and cancel poles.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from symreach.errors import ModelError
from symreach.frontend.indexing import Entry

MOST_TERMS = 20_000  # of all the sums and products in one formula


def is_variable(thing: Any) -> bool:
    """A symbol, an entry such as x[0], a function of time such as q(t), or a derivative of one."""
    if isinstance(thing, sp.Derivative):
        named = isinstance(thing.expr, sp.Symbol | AppliedUndef)
        return named and thing.expr not in thing.variables
    if isinstance(thing, sp.Indexed | MatrixElement):
        base, *indices = thing.args
        named = isinstance(base, sp.IndexedBase | sp.MatrixSymbol)
        return named and all(index.is_Integer for index in indices)
    return isinstance(thing, sp.Symbol | AppliedUndef)


def written_out(expression: Any, place: str) -> Any:
    """The same object, if it is plain already."""
    try:
        return _Writer(place, {}, count(1)).plain(expression)
    except RecursionError:
        raise ModelError(f"The formula in {place} is nested too deeply to read.") from None


class _Writer:
    def __init__(self, place: str, indices: dict[Any, Any], terms: Iterator[int]) -> None:
        self.place, self.indices, self.terms = place, indices, terms
        self._known = dict(indices)
        self._complex: set[Any] = set()  # what holds a derivative of re(x) or im(x)

    def _refuse(self, expression: Any, reason: str) -> ModelError:
        return ModelError(f"{expression} in {self.place} {reason}")

    def plain(self, node: Any) -> Any:
        if node in self._known:
            return self._known[node]
        if not node.args or (is_variable(node) and not self.indices):
            return node
        if isinstance(node, sp.Sum | sp.Product):
            result = self._series(node)
        elif isinstance(node, sp.Derivative):
            result = self._derivative(node)
        elif isinstance(node, sp.Indexed | MatrixElement):
            result = self._indexed(node)
        else:
            args = list(map(self.plain, node.args))
            if self._complex and not self._complex.isdisjoint(node.args):
                result = self._made_real(node, args)
            else:
                result = _rebuilt(node, args)
        self._known[node] = result
        return result

    def _series(self, node: Any) -> Any:
        *inner, (index, *limits) = node.limits
        term = node.func(node.function, *inner) if inner else node.function
        low, high = map(self.plain, limits)
        if not (low.is_Integer and high.is_Integer):
            raise self._refuse(node, "needs whole numbers for its limits.")
        backwards = high < low  # SymPy then takes away the terms between the limits
        terms = []
        for value in range(high + 1, low) if backwards else range(low, high + 1):
            if next(self.terms) > MOST_TERMS:
                raise self._refuse(node, f"takes the formula past {MOST_TERMS:,} terms.")
            indices = self.indices | {index: sp.Integer(value)}
            terms.append(_Writer(self.place, indices, self.terms).plain(term))
        if isinstance(node, sp.Sum):
            total = sp.Add(*terms, evaluate=False)
            return sp.Mul(-1, total, evaluate=False) if backwards else total
        total = sp.Mul(*terms, evaluate=False)
        return sp.Pow(total, -1, evaluate=False) if backwards else total

    def _derivative(self, node: Any) -> Any:
        """With every variable taken as real."""
        inner = self.plain(node.expr)
        if isinstance(inner, sp.re | sp.im):
            self._complex.add(node)
        orders = [sp.Tuple(self.plain(x), self.plain(n)) for x, n in node.variable_count]
        whole = sp.Tuple(_without_parts(inner), *orders)
        variables = whole.atoms(sp.Symbol, sp.Indexed, MatrixElement)
        real = {x: sp.Dummy(real=True) for x in sorted(variables, key=str)}
        result = sp.diff(*whole.xreplace(real)).xreplace({new: x for x, new in real.items()})
        for left in result.atoms(sp.Derivative):
            if isinstance(left.expr, sp.re | sp.im):  # of a function of time
                return self.plain(result)
            if not is_variable(left):
                raise self._refuse(node, f"needs the derivative of {left.expr}, which is unknown.")
        return result

    def _made_real(self, node: Any, args: list[Any]) -> Any:
        """For a complex g, SymPy writes the slope of |g| with a factor g / g, which must go."""
        self._complex.add(node)
        result = node.func(*map(_without_parts, args))
        if not result.is_Mul:
            return result
        result = sp.factor_terms(result)
        poles = {f.base for f in sp.Mul.make_args(result) if f.is_Pow and f.exp.is_negative}
        if any(sign.args[0] in poles for sign in result.atoms(sp.sign)):
            raise self._refuse(
                node, "was differentiated as if complex. Create its symbols with real=True."
            )
        return result

    def _indexed(self, node: Any) -> Any:
        base, indices = node.args[0], list(map(self.plain, node.args[1:]))
        if isinstance(base, sp.IndexedBase | sp.MatrixSymbol):
            if not all(index.is_Integer for index in indices):
                raise self._refuse(
                    node, "needs whole numbers for indices. To choose by a formula, use an Array."
                )
            return node.func(base, *indices)
        table = sp.Array(base.as_explicit() if isinstance(base, sp.MatrixExpr) else base)
        if len(indices) != table.rank() or 0 in table.shape:
            raise self._refuse(node, f"does not pick one entry of an array shaped {table.shape}.")
        return self._entry(table.tolist(), indices)

    def _entry(self, rows: Any, indices: Sequence[Any]) -> Any:
        if not indices:
            return self.plain(rows)
        index, *others = indices
        if index.is_Integer and 0 <= index < len(rows):
            return self._entry(rows[index], others)
        if isinstance(index, sp.Mod) and index.args[1].is_Integer and index.args[1] > 0:
            # No whole remainder is greater, though the range of a real one is.
            index = sp.Min(index, index.args[1] - 1, evaluate=False)
        return Entry(index, *(self._entry(row, others) for row in rows), evaluate=False)


def _without_parts(expression: Any) -> Any:
    """re(x) is x and im(x) is 0, for a variable x."""
    parts = (part for part in expression.atoms(sp.re, sp.im) if is_variable(part.args[0]))
    return expression.xreplace({p: p.args[0] if p.func is sp.re else sp.S.Zero for p in parts})


def _rebuilt(node: Any, args: list[Any]) -> Any:
    if all(new is old or new == old for new, old in zip(args, node.args, strict=True)):
        return node
    can_wait = isinstance(node, sp.Add | sp.Mul | sp.Pow | sp.Function | sp.Max | sp.Min | sp.Rel)
    if can_wait and not all(arg.is_Rational for arg in args):
        return node.func(*args, evaluate=False)
    return node.func(*args)
