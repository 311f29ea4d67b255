"""Formulas at a point, in exact fractions where possible and otherwise in narrow intervals.

It shares no code with the rest, but for the enclosures of functions that it has no rule for.
Truth values are True, False or None for unknown.
"""

from __future__ import annotations

import math
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import mpmath
import numpy as np
from mpmath import libmp

from symreach.algorithms.falsification.replay.precise_networks import PreciseNetworks
from symreach.arithmetic.interval import Interval
from symreach.common.budget import spend
from symreach.model.expressions import Expr, as_tree, tree
from symreach.model.table_data import TableData
from symreach.program.functions import FUNCTIONS
from symreach.program.ranges import Range

GUARD_BITS = 20  # mpmath's functions are taken to be right but for these last bits
SHARP = 1e-12  # of a value: known this well, it is not worked out again with more digits
HIGHEST_EXACT_POWER = 100
LISTED_BITS = 1300  # that are right of a constant that is known by its digits alone
ZERO_AT = dict.fromkeys(("sin", "tan", "asin", "atan", "sinh", "tanh", "asinh", "atanh", "erf"), 0)
ZERO_AT |= dict.fromkeys(("log", "acos", "acosh"), 1)
ONE_AT_ZERO = ("cos", "cosh", "exp", "sinc")
SIGNS = {"<": [-1], "<=": [-1, 0], "==": [0], "!=": [-1, 1], ">=": [0, 1], ">": [1]}
MONOTONE = ("exp", "log", "asin", "acos", "atan", "sinh", "tanh", "asinh", "acosh", "atanh", "erf")
INVERTED = {"sec": "cos", "csc": "sin", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
OF_INVERSE = {
    "acot": "atan",
    "asec": "acos",
    "acsc": "asin",
    "acoth": "atanh",
    "asech": "acosh",
    "acsch": "asinh",
}


class Span(NamedTuple):
    """An interval, as two of mpmath's raw floats. One object stands for one real number."""

    lo: Any
    hi: Any


Number = Fraction | Span


class UndefinedError(ArithmeticError):
    """A value may not be a real number."""


def to_float(x: Number) -> float:
    """Infinite if it is past the largest float."""
    if not isinstance(x, Fraction):
        return float(libmp.to_float(libmp.mpi_mid(x, 60), rnd="n"))
    try:
        return float(x)
    except OverflowError:
        return math.inf if x > 0 else -math.inf


def is_sharp(x: Number) -> bool:
    """Whether it is known about as well as a float can say."""
    if isinstance(x, Fraction):
        return True
    return math.isclose(*map(libmp.to_float, x), rel_tol=SHARP, abs_tol=sys.float_info.min)


def _signs(x: Number) -> tuple[int, int]:
    """Of the two ends."""
    if isinstance(x, Fraction):
        return ((x.numerator > 0) - (x.numerator < 0),) * 2
    return libmp.mpf_sign(x.lo), libmp.mpf_sign(x.hi)


def _whole_root(number: int, degree: int) -> int:
    """Of a positive number; 0 if it has none."""
    with mpmath.workprec(number.bit_length() + GUARD_BITS):
        root = int(mpmath.nint(mpmath.root(number, degree)))
    return root if root**degree == number else 0


def _negated(truth: bool | None) -> bool | None:
    return None if truth is None else not truth


class Precise:
    def __init__(self, bits: int) -> None:
        self.bits = bits
        self._constants: dict[Expr, Any] = {}
        self._networks = PreciseNetworks(self)

    def value(self, expression: Expr, known: dict[Any, Any]) -> Any:
        """A number or a truth value. `known` has the variables, and gains each subexpression."""
        store = known if expression.variables else self._constants
        if expression not in store:
            store[expression] = self._work_out(expression, known)
        return store[expression]

    def exact(self, number: Fraction) -> Number:
        """An irrational one is worked out from its formula."""
        return self.value(as_tree(number), {})

    def _work_out(self, expression: Expr, known: dict[Any, Any]) -> Any:
        spend()
        head, data = expression.head, expression.data
        if expression.value is not None:
            return expression.value
        if expression.is_condition:
            return self._truth(expression, known)
        if head == "Piecewise":
            return self._piecewise(expression.cases, known)
        if head == "Entry":
            return self._entry(expression.args, known)
        if head == "Constant":
            return self._irrational(data)
        if not expression.args:
            raise UndefinedError
        args = [self.value(arg, known) for arg in expression.args]
        if head == "Network":
            if (key := (data[0]._digest, expression.args)) not in known:
                known[key] = self._networks.outputs(data[0], args)
            return known[key][data[1]]
        if head == "Table":
            return self._table(data, args)
        return (
            self._registered(data[0], args[0]) if head == "Registered" else self.apply(head, *args)
        )

    def _irrational(self, data: Any) -> Span:
        if not isinstance(data, str):
            return self.widened(data[1], min(self.bits, LISTED_BITS))
        digits = {"pi": libmp.mpf_pi, "E": libmp.mpf_e}[data](self.bits + GUARD_BITS)
        return self.widened(Span(digits, digits), self.bits)

    def _piecewise(self, cases: Sequence[Any], known: dict[Any, Any]) -> Number:
        """Only the branches that may be taken are computed."""
        values = []
        for case, condition in cases:
            if (holds := self.value(condition, known)) is not False:
                values.append(self.value(case, known))
                if holds:
                    return self.hull(values)
        raise UndefinedError

    def _entry(self, args: Sequence[Any], known: dict[Any, Any]) -> Number:
        """Only the entries that may be the nearest are computed."""
        index, values = self.value(args[0], known), args[1:]
        if _signs(index)[0] < 0 or _signs(self.subtract(index, Fraction(len(values) - 1)))[1] > 0:
            raise UndefinedError
        nearest = self.span(self._floor(self.add(index, Fraction(1, 2))))
        first, last = map(libmp.to_int, nearest)
        return self.hull([self.value(value, known) for value in values[first : last + 1]])

    def _argmax(self, scores: Sequence[Number]) -> Number:
        def may_win(i: int) -> bool:
            leads = (_signs(self.subtract(scores[i], other))[1] for other in scores)
            return all(lead > 0 if j < i else lead >= 0 for j, lead in enumerate(leads))

        return self.hull([Fraction(i) for i in range(len(scores)) if may_win(i)])

    def _difference(self, lhs: Expr, rhs: Expr, known: dict[Any, Any]) -> Number:
        """Equal terms cancel exactly, also where one of them is the winner of a Max or Min."""
        weights: dict[int, Fraction] = defaultdict(Fraction)
        values, pending = {}, [(lhs, Fraction(1)), (rhs, Fraction(-1))]
        while pending:
            term, weight = pending.pop()
            value = self.value(term, known)
            rivals = term.args if term.head in ("Max", "Min") else ()
            if winners := [rival for rival in rivals if self.value(rival, known) is value]:
                pending.append((winners[0], weight))
            elif term.head == "Add":
                pending += [(part, weight) for part in term.args]
            elif term.head == "Mul" and len(term.args) == 2 and (scale := term.args[0].value):
                pending.append((term.args[1], weight * scale))
            else:
                values[id(value)] = value
                weights[id(value)] += weight
        return reduce(self.add, (self.multiply(weights[key], x) for key, x in values.items()))

    def _truth(self, condition: Expr, known: dict[Any, Any]) -> bool | None:
        head, args = condition.head, condition.args
        parts = (self.value(part, known) for part in args)
        match head:
            case "And":
                return self._all_are(True, args, known)
            case "Or":
                return _negated(self._all_are(False, args, known))
            case "Implies":
                return _negated(self._all_are(False, [tree("Not", args[0]), args[1]], known))
            case "Not":
                return _negated(next(parts))
            case "ITE":
                test = next(parts)
                answers = set(parts) if test is None else {self.value(args[2 - test], known)}
            case "Xor" | "Equivalent":
                truths = list(parts)
                if None in truths:
                    return None
                return sum(truths) % 2 == 1 if head == "Xor" else len(set(truths)) == 1
            case _:
                low, high = _signs(self.subtract(*parts))
                if low < high:
                    low, high = _signs(self._difference(args[0], args[1], known))
                answers = {sign in SIGNS[head] for sign in range(low, high + 1)}
        return answers.pop() if len(answers) == 1 else None

    def _all_are(self, wanted: bool, parts: Sequence[Any], known: dict[Any, Any]) -> bool | None:
        """One part that settles it guards the others, in whatever order they stand."""
        answers, undefined = [], False
        for part in parts:
            try:
                answers.append(self.value(part, known))
            except UndefinedError:
                undefined = True
            if (not wanted) in answers:
                return False
        if undefined:
            raise UndefinedError
        return None if None in answers else True

    def within(self, value: float, allowed: Range | None) -> Number:
        """A range such as [1/3, 1/3] holds no float, so a point of it stands in for the nearest."""
        if allowed is None or value in allowed:
            return Fraction(value)
        end = allowed.low if value <= allowed.low else allowed.high
        return self.exact(end if end in allowed else (allowed.low + allowed.high) / 2)

    def span(self, x: Number) -> Span:
        if isinstance(x, Span):
            return x
        return Span(*(libmp.from_rational(x.numerator, x.denominator, self.bits, r) for r in "fc"))

    def between(self, lo: Any, hi: Any) -> Span:
        return Span(lo, hi)

    def signs(self, x: Number) -> tuple[int, int]:
        return _signs(x)

    def widened(self, x: Number, good_bits: int) -> Span:
        lo, hi = self.span(x)
        below, above = (libmp.mpf_shift(libmp.mpf_abs(end), -good_bits) for end in (lo, hi))
        return Span(
            libmp.mpf_sub(lo, below, self.bits, "f"), libmp.mpf_add(hi, above, self.bits, "c")
        )

    def _short(self, x: Fraction) -> Number:
        """Exact values double in length with each product, so long ones are given up."""
        long = x.numerator.bit_length() + x.denominator.bit_length() > 8 * self.bits
        return self.span(x) if long else x

    def add(self, a: Number, b: Number) -> Number:
        if isinstance(a, Fraction) and isinstance(b, Fraction):
            return self._short(a + b)
        return Span(*libmp.mpi_add(self.span(a), self.span(b), self.bits))

    def multiply(self, a: Number, b: Number) -> Number:
        if isinstance(a, Fraction) and isinstance(b, Fraction):
            return self._short(a * b)
        if _signs(a) == (0, 0) or _signs(b) == (0, 0):
            return Fraction(0)
        return Span(*libmp.mpi_mul(self.span(a), self.span(b), self.bits))

    def subtract(self, a: Number, b: Number) -> Number:
        return Fraction(0) if a is b else self.add(a, self._negative(b))

    def _negative(self, x: Number) -> Number:
        return -x if isinstance(x, Fraction) else Span(*libmp.mpi_neg(x))

    def _inverse(self, x: Number) -> Number:
        if math.prod(_signs(x)) <= 0:
            raise UndefinedError
        one = self.span(Fraction(1))
        return 1 / x if isinstance(x, Fraction) else Span(*libmp.mpi_div(one, x, self.bits))

    def hull(self, values: Sequence[Number]) -> Number:
        first = values[0]
        if all(x is first or (isinstance(x, Fraction) and x == first) for x in values):
            return first
        ends = [mpmath.make_mpf(end) for value in values for end in self.span(value)]
        return Span(min(ends)._mpf_, max(ends)._mpf_)

    def _larger(self, a: Number, b: Number) -> Number:
        low, high = _signs(self.subtract(a, b))
        if low >= 0 or high <= 0:
            return a if low >= 0 else b
        pairs = zip(self.span(a), self.span(b), strict=True)
        return Span(*(x if libmp.mpf_ge(x, y) else y for x, y in pairs))

    def _smaller(self, a: Number, b: Number) -> Number:
        low, high = _signs(self.subtract(a, b))
        if low >= 0 or high <= 0:
            return b if low >= 0 else a
        return self._negative(self._larger(self._negative(a), self._negative(b)))

    def _floor(self, x: Number) -> Number:
        if isinstance(x, Fraction):
            return Fraction(math.floor(x))
        if max(end[2] + end[3] for end in x) > 8 * self.bits:
            return self.add(x, self.hull([Fraction(-1), Fraction(0)]))
        return self.hull([Fraction(libmp.to_int(end, "f")) for end in x])

    def _by_sign(self, x: Number, values: Sequence[Number]) -> Number:
        low, high = _signs(x)
        return self.hull(values[low + 1 : high + 2])

    def _modulo(self, x: Number, period: Number) -> Number:
        whole = self._floor(self.multiply(x, self._inverse(period)))
        return self.subtract(x, self.multiply(period, whole))

    def _power(self, base: Number, exponent: Number) -> Number:
        if isinstance(exponent, Fraction) and exponent.denominator == 1:
            base, count = self._inverse(base) if exponent < 0 else base, abs(int(exponent))
            if isinstance(base, Fraction) and count < HIGHEST_EXACT_POWER:
                return self._short(base**count)
            return self.widened(
                Span(*libmp.mpi_pow_int(self.span(base), count, self.bits)), self.bits - GUARD_BITS
            )
        if _signs(base) == (0, 0) and _signs(exponent)[0] > 0:
            return Fraction(0)
        if isinstance(base, Fraction) and isinstance(exponent, Fraction) and base > 0:
            ratio, degree = base.as_integer_ratio(), exponent.denominator
            roots = [_whole_root(n, degree) for n in ratio if degree < HIGHEST_EXACT_POWER]
            if roots and all(roots):
                return self._power(Fraction(*roots), Fraction(exponent.numerator))
        return self.apply("exp", self.multiply(exponent, self.apply("log", base)))

    def _angle(self, y: Number, x: Number) -> Number:
        pi = self.value(tree("Constant", data="pi"), {})
        if math.prod(_signs(x)) <= 0:
            quarter = self.multiply(pi, Fraction(_signs(y)[0], 2))
            return self.subtract(quarter, self.apply("atan", self.multiply(x, self._inverse(y))))
        angle = self.apply("atan", self.multiply(y, self._inverse(x)))
        turn = self._by_sign(y, [self._negative(pi), pi, pi])
        return angle if _signs(x)[0] > 0 else self.add(angle, turn)

    def apply(self, name: str, *args: Number) -> Number:
        """The function that has this name in SymPy."""
        x, zero, one = args[0], Fraction(0), Fraction(1)
        match name:
            case "Add" | "Mul":
                return reduce(self.add if name == "Add" else self.multiply, args)
            case "Max" | "Min":
                return reduce(self._larger if name == "Max" else self._smaller, args)
            case "Argmax":
                return self._argmax(args)
            case "Pow":
                return self._power(*args)
            case "Abs":
                return abs(x) if isinstance(x, Fraction) else Span(*libmp.mpi_abs(x))
            case "sign":
                return self._by_sign(x, [-one, zero, one])
            case "Heaviside":
                return self._by_sign(x, [zero, args[1], one])
            case "floor":
                return self._floor(x)
            case "ceiling":
                return self._negative(self._floor(self._negative(x)))
            case "Mod" | "frac":
                return self._modulo(x, args[1] if name == "Mod" else one)
            case "atan2":
                return self._angle(*args)
        return self._elementary(name, x)

    def _elementary(self, name: str, x: Number) -> Number:
        if x == ZERO_AT.get(name) or (x == 0 and name in ONE_AT_ZERO):
            return Fraction(name in ONE_AT_ZERO)
        if name in INVERTED:
            return self._inverse(self.apply(INVERTED[name], x))
        if name in OF_INVERSE:
            return self.apply(OF_INVERSE[name], self._inverse(x))
        if name in ("tan", "cot"):
            sine, cosine = self.apply("sin", x), self.apply("cos", x)
            above, below = (sine, cosine) if name == "tan" else (cosine, sine)
            return self.multiply(above, self._inverse(below))
        if name == "erfc":
            return self.subtract(Fraction(1), self.apply("erf", x))
        if name == "cosh":
            return self._at_ends(mpmath.cosh, self.apply("Abs", x))
        if name in MONOTONE:
            return self._at_ends(getattr(mpmath, name), x)
        if name not in ("sin", "cos", "sinc"):
            return self._registered(FUNCTIONS[name], x)
        lo, hi = self.span(x)  # none of the three has a slope above 1
        if max(lo[2] + lo[3], hi[2] + hi[3]) > 8 * self.bits:
            return self.hull([Fraction(-1), Fraction(1)])
        width = libmp.mpf_sub(hi, lo, self.bits, "c")
        at_end = self._at_ends(getattr(mpmath, name), Span(lo, lo))
        return self.add(at_end, Span(libmp.mpf_neg(width), width))

    def _at_ends(self, function: Callable[[Any], Any], x: Number) -> Span:
        if any(end[2] + end[3] > 8 * self.bits for end in self.span(x)):
            raise UndefinedError  # exp would take for ever
        with mpmath.workprec(self.bits):
            values = [function(mpmath.make_mpf(end)) for end in set(self.span(x))]
        if not all(isinstance(y, mpmath.mpf) and mpmath.isfinite(y) for y in values):
            raise UndefinedError
        return self.widened(Span(min(values)._mpf_, max(values)._mpf_), self.bits - GUARD_BITS)

    def _registered(self, function: Any, x: Number) -> Number:
        """A function with no rule here is known only through its own enclosure in floats."""
        lo, hi = map(libmp.to_float, self.span(x), (False, False), "fc")
        if lo < function.domain.low or hi > function.domain.high:
            raise UndefinedError
        image = function.enclose(Interval(np.array([lo]), np.array([hi])))
        if not np.isfinite(image.hi - image.lo).all():
            raise UndefinedError
        return Span(libmp.from_float(image.lo[0]), libmp.from_float(image.hi[0]))

    def _table(self, table: TableData, args: list[Number]) -> Number:
        if any(abs(end[2]) > 64 * self.bits for x in args if isinstance(x, Span) for end in x):
            raise UndefinedError  # too long to write as a fraction
        box = [
            [x, x] if isinstance(x, Fraction) else [Fraction(*libmp.to_rational(end)) for end in x]
            for x in args
        ]
        return self.hull(list(map(self.exact, table.extremes(box))))
