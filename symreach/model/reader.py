"""Copies SymPy formulas into trees, node by node. No text is executed, and no constant rounded.

What cannot be copied becomes a Refused node, which is an error only where its value is needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import count
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from symreach.common.ranges import DIGITS, binary_value, name_of, read_number
from symreach.errors import ModelError
from symreach.model.constants import is_irrational
from symreach.model.derivatives import ONE, ZERO, UnknownDerivativeError, derivative
from symreach.model.expressions import (
    CONNECTIVES,
    FALSE,
    TRUE,
    UNDEFINED,
    Expr,
    every,
    number,
    some,
    substituted,
    tree,
    variable,
)
from symreach.model.formulas import formula, is_variable
from symreach.model.networks import NetworkOutput
from symreach.model.parser import Parser, supported_heads
from symreach.model.requirements.operators import TemporalOperator
from symreach.model.sympy_functions import Argmax, Interpolation
from symreach.model.time import as_typed

MOST_TERMS = 20_000  # of all the sums and products in one formula
USER_FUNCTIONS: dict[Any, Any] = {}  # for each SymPy class, the data of its Registered nodes
ESTIMATED = (sp.Integral, sp.Limit, sp.Sum, sp.Product)  # their digits are only a good guess
UNCHANGED = (sp.re, sp.conjugate, sp.UnevaluatedExpr)  # of a real argument


def constant(value: Any, what: str) -> Fraction:
    """A SymPy or Python number. An irrational one keeps its formula."""
    if not isinstance(value, sp.Expr) or value.is_Number or not value.is_number:
        return read_number(value, what)
    try:
        return Parser([]).read(Reader(()).read(value, what), what).constant
    except ModelError:
        raise ModelError(f"{what} must be a finite real number, not {value!r}.") from None


def spelling(value: Any, what: str) -> Expr:
    """A number as a tree, which tells a float from a fraction of the same value."""
    return Reader(()).read(value if isinstance(value, sp.Expr) else formula(value, what), what)


class Reader:
    """Knows the user's symbols. With `by_name`, the first symbol of each name becomes known."""

    def __init__(self, symbols: Iterable[Any], by_name: bool = False) -> None:
        self.symbols = {name_of(symbol): symbol for symbol in symbols}
        self.by_name = by_name

    def read(self, thing: Any, place: str, range_hint: str = "") -> Expr:
        try:
            return _Copier(self, place, {}, count(1)).copy(formula(thing, place, range_hint))
        except RecursionError:
            raise ModelError(f"The formula in {place} is nested too deeply to read.") from None

    def condition(self, given: Any, what: str, settled: bool = True) -> Expr:
        """From a condition, a list of them or None. If `settled`, SymPy's true or false will do."""
        parts = given if isinstance(given, list | tuple) else [] if given is None else [given]
        for part in parts:
            if isinstance(part, Mapping) or hasattr(part, "Gc"):
                raise ModelError(f"{what} must be a condition, such as (x > 0) & (x < 1).")
            if isinstance(part, bool | np.bool_) or (
                not settled and (part is sp.true or part is sp.false)
            ):
                raise ModelError(
                    f"A condition in {what[0].lower()}{what[1:]} was already {part} when it was "
                    "passed. Write Eq(a, b) and Ne(a, b), not == and !=. SymPy also settles x > 0 "
                    "by itself if x was declared positive: declare it only real."
                )
        trees = [self.read(part, what) for part in parts]
        for part, copy in zip(parts, trees, strict=True):
            if not copy.is_condition:
                raise ModelError(
                    f"{part} in {what} is no condition. Compare it with something, as in x > 0."
                )
        return every(*trees)

    def variable(self, symbol: Any) -> Expr:
        name = name_of(symbol)
        if self.by_name:
            self.symbols.setdefault(name, symbol)
        if self.symbols.get(name) == symbol:
            return variable(name)
        if name in self.symbols:
            return _refused(
                symbol,
                "is not the declared symbol of that name: their assumptions or kinds differ. "
                "Create each symbol once and use it throughout.",
            )
        hint = ", or if it is a function, add it with register_function"
        return _refused(
            symbol,
            "is not declared. Give it a value or a range in parameters=, disturbances= or inputs= "
            "(for graph and region, in the domain), or a formula of its own"
            f"{hint * isinstance(symbol, AppliedUndef)}.",
        )


def _refused(node: Any, reason: str) -> Expr:
    return tree("Refused", data=(str(node), reason))


class _Copier:
    """Of one formula. `indices` are those of the sums around it."""

    def __init__(
        self, reader: Reader, place: str, indices: dict[Any, Expr], terms: Iterator[int]
    ) -> None:
        self.reader, self.place, self.indices, self.terms = reader, place, indices, terms
        self._known = dict(indices)

    def _error(self, node: Any, reason: str) -> ModelError:
        return ModelError(f"{node} in {self.place} {reason}")

    def copy(self, node: Any) -> Expr:
        if node not in self._known:
            self._known[node] = self._copied(node)
        return self._known[node]

    def _copied(self, node: Any) -> Expr:
        if isinstance(node, sp.Indexed | MatrixElement):
            return self._indexed(node)
        if isinstance(node, sp.Derivative) and not is_variable(node):
            return self._derivative(node)
        if node.func in USER_FUNCTIONS and self.reader.symbols.get(name_of(node)) != node:
            return self._registered(node)
        if is_variable(node):
            return self.reader.variable(node)
        if not node.args:
            return _atom(node)
        if isinstance(node, sp.Sum | sp.Product):
            return self._series(node)
        if isinstance(node, sp.Piecewise):
            cases = [
                (UNDEFINED if a is sp.nan else self.copy(a), self.copy(b)) for a, b in node.args
            ]
            return tree("Piecewise", *(part for case in cases for part in case))
        if isinstance(node, NetworkOutput):
            return tree("Network", *map(self.copy, node.inputs), data=(node.network, node.index))
        if isinstance(node, Interpolation):
            return tree("Table", *map(self.copy, node.inputs), data=node.data)
        if isinstance(node, sp.Rel):
            return self._comparison(node)
        return self._applied(node.func, self._factors(node) if node.is_Mul else node.args, node)

    def _applied(self, function: Any, args: Sequence[Any], node: Any) -> Expr:
        head, copies = function.__name__, list(map(self.copy, args))
        if function in UNCHANGED or function is sp.im:
            return ZERO * copies[0] if function is sp.im else copies[0]
        if function in (sp.And, sp.Or):
            return (every if function is sp.And else some)(*copies)
        is_sympys = function is getattr(sp, head, None) and (head != "log" or len(args) == 1)
        is_known = head in ("Add", "Mul", "Pow", *CONNECTIVES) or head in supported_heads()
        if (is_sympys and is_known) or function is Argmax or isinstance(node, TemporalOperator):
            return tree(head, *copies)
        return self._unsupported(node, copies)

    def _unsupported(self, node: Any, args: list[Expr]) -> Expr:
        """A number is taken by its digits, such as factorial(i) in a sum, or besselj(0, 1)."""
        value = self._with_indices(node, args)
        if value.is_number and not value.has(*ESTIMATED):
            return _atom(value)
        names = ", ".join(sorted([*supported_heads(), "Piecewise"], key=str.lower))
        return _refused(
            node,
            f"uses {node.func.__name__}, which is not supported. Supported are arithmetic, powers, "
            f"{names}; register_function adds more.",
        )

    def _with_indices(self, node: Any, args: list[Expr]) -> Any:
        if not (node.free_symbols and node.free_symbols <= self.indices.keys()):
            return node
        values = list(map(self._rational, args))
        return node if None in values else node.func(*map(sp.Rational, values))

    def _rational(self, part: Expr) -> Fraction | None:
        """Its value, if that is a rational constant."""
        if part.variables or part.is_condition or part.has("Refused"):
            return None
        form = Parser([]).read(part, self.place)
        return form.constant if form.is_constant and not is_irrational(form.constant) else None

    def _whole(self, part: Expr) -> int | None:
        value = self._rational(part)
        return int(value) if value is not None and value.denominator == 1 else None

    def _registered(self, node: Any) -> Expr:
        if len(node.args) != 1:
            return _refused(node, "must have one argument.")
        return tree("Registered", self.copy(node.args[0]), data=USER_FUNCTIONS[node.func])

    def _comparison(self, node: Any) -> Expr:
        if {node.lhs, node.rhs} & {sp.oo, -sp.oo}:
            above = node.lhs is sp.oo or node.rhs is -sp.oo
            holds = {"==": False, "!=": True}.get(node.rel_op, above == (">" in node.rel_op))
            finite = [self.copy(side) for side in node.args if side not in (sp.oo, -sp.oo)]
            if finite and (finite[0].args or finite[0].head == "Refused"):  # it must be defined
                return tree("<" if holds else ">", ZERO * finite[0], ONE)
            return TRUE if holds else FALSE
        return tree(node.rel_op, *map(self.copy, node.args))

    def _series(self, node: Any) -> Expr:
        is_sum = isinstance(node, sp.Sum)

        def written_out(copier: _Copier, limits: Sequence[Any]) -> Expr:
            if not limits:
                return copier.copy(node.function)
            index, *ends = limits[-1]
            low, high = (copier._whole(copier.copy(end)) for end in ends)
            if low is None or high is None:
                raise self._error(node, "needs whole numbers for its limits.")
            backwards, terms = high < low, []  # SymPy then takes away the terms between the limits
            for value in range(high + 1, low) if backwards else range(low, high + 1):
                if next(self.terms) > MOST_TERMS:
                    raise self._error(node, f"takes the formula past {MOST_TERMS:,} terms.")
                indices = copier.indices | {index: number(value)}
                terms.append(
                    written_out(_Copier(self.reader, self.place, indices, self.terms), limits[:-1])
                )
            total = tree("Add" if is_sum else "Mul", *terms or [ZERO if is_sum else ONE])
            return total if not backwards else -total if is_sum else total**-1

        return written_out(self, node.limits)

    def _derivative(self, node: Any) -> Expr:
        """It is taken on the symbols' names, since those of its result may be the declared ones."""
        free = Reader((), by_name=True)
        copier = _Copier(free, self.place, self.indices, self.terms)
        result = copier.copy(node.expr)
        for symbol, times in node.variable_count:
            along, order = copier.copy(symbol), self._whole(self.copy(times))
            if order is None or along.head != "Variable":
                raise self._error(node, "needs a variable, and a whole number for its order.")
            for _ in range(order):
                try:
                    result = derivative(result, _slopes(free, free.symbols[along.name]))
                except UnknownDerivativeError as error:
                    reason = f"needs the derivative of {error.args[0]}, which is unknown."
                    raise self._error(node, reason) from None
        return substituted(
            result, {x: self.reader.variable(free.symbols[x.name]) for x in result.variables}
        )

    def _factors(self, product: Any) -> Sequence[Any]:
        """For a complex g, SymPy writes the slope of |g| as (re g re g' + im g im g') sign g / g.

        That has a pole where g is 0. With real variables the first factor is g g', and g cancels.
        """
        signed = {factor.args[0] for factor in product.args if isinstance(factor, sp.sign)}
        poles = [f for f in product.args if f.is_Pow and f.exp == -1 and f.base in signed]
        slopes = [f for f in product.args if poles and f.is_Add and _complex_slopes(f)]
        if not slopes:
            return product.args
        # In fractions, so that SymPy rounds nothing as it cancels.
        exact = {x: sp.Rational(x) for x in product.atoms(sp.Float)}
        quotient = sp.Mul(*(factor.xreplace(exact) for factor in (*slopes, *poles)))
        signed = {g.xreplace(exact) for g in signed}
        real = {
            d: sp.Derivative(_real(d.expr), *d.variable_count) for d in _complex_slopes(quotient)
        }
        quotient = sp.factor_terms(_real(quotient.xreplace(real)).doit())
        if any(f.is_Pow and f.base in signed and f.exp == -1 for f in sp.Mul.make_args(quotient)):
            raise self._error(
                product, "was differentiated as if complex. Create its symbols with real=True."
            )
        return [quotient, *(factor for factor in product.args if factor not in (*slopes, *poles))]

    def _indexed(self, node: Any) -> Expr:
        base, indices = node.args[0], list(map(self.copy, node.args[1:]))
        if isinstance(base, sp.IndexedBase | sp.MatrixSymbol):
            if None in (places := list(map(self._whole, indices))):
                raise self._error(
                    node, "needs whole numbers for indices. To choose by a formula, use an Array."
                )
            return self.reader.variable(node.func(base, *map(sp.Integer, places)))
        table = sp.Array(base.as_explicit() if isinstance(base, sp.MatrixExpr) else base)
        if len(indices) != table.rank() or 0 in table.shape:
            raise self._error(node, f"does not pick one entry of an array shaped {table.shape}.")
        return self._entry(table.tolist(), indices)

    def _entry(self, rows: Any, indices: Sequence[Expr]) -> Expr:
        if not indices:
            return self.copy(rows)
        index, *others = indices
        if (place := self._whole(index)) is not None and 0 <= place < len(rows):
            return self._entry(rows[place], others)
        return tree("Entry", index, *(self._entry(row, others) for row in rows))


def _atom(node: Any) -> Expr:
    if node is sp.true or node is sp.false:
        return TRUE if node else FALSE
    if node is sp.pi or node is sp.E:
        return tree("Constant", data=str(node))
    try:
        if node.is_Rational:
            return number(read_number(node, "it"))
        if node.is_Float:
            value = read_number(node, "it")
            is_double = float(value) == value
            typed = as_typed(float(value)) if is_double else Fraction(str(node))
            return tree("Float", data=(value, typed))
        read_number(node, "it")
        return tree("Constant", data=(str(node), binary_value(node.evalf(DIGITS[1] + 20))))
    except ModelError:
        kind = "complex" if node.is_finite and not node.is_real else "not a finite real number"
        return _refused(node, f"is {kind}; a model must be real and finite.")


def _slopes(reader: Reader, along: Any) -> Callable[[Expr], Expr]:
    """The derivative of each variable. That of q(t) along t is the variable q'."""

    def of_variable(x: Expr) -> Expr:
        if (symbol := reader.symbols[x.name]) == along:
            return ONE
        moves = isinstance(symbol, AppliedUndef | sp.Derivative) and along in symbol.free_symbols
        return reader.variable(sp.Derivative(symbol, along)) if moves else ZERO

    return of_variable


def _complex_slopes(node: Any) -> list[Any]:
    return [part for part in node.atoms(sp.Derivative) if isinstance(part.expr, sp.re | sp.im)]


def _real(node: Any) -> Any:
    """re(x) is x and im(x) is 0, for a variable x."""
    parts = (part for part in node.atoms(sp.re, sp.im) if is_variable(part.args[0]))
    return node.xreplace({p: p.args[0] if p.func is sp.re else sp.S.Zero for p in parts})
