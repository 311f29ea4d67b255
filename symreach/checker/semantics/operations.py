"""The definition of each function and connective, in terms of the primitives."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import cache, reduce

from ..arithmetic.functions import FUNCTIONS, PI, power
from ..arithmetic.spans import MOST_BITS
from ..arithmetic.tables import Table
from .nodes import Edge, Form, Graph, Node, constant, of

HALF, ZERO, ONE = Fraction(1, 2), constant(0), constant(1)
MOST_EXPONENT = 10**6
MOST_UNFOLDED = 3  # maxima in one comparison
RECIPROCAL_OF = {"sec": "cos", "csc": "sin", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
OF_RECIPROCAL = {
    "acot": "atan",
    "asec": "acos",
    "acsc": "asin",
    "acoth": "atanh",
    "asech": "acosh",
    "acsch": "asinh",
}
_power = cache(power)  # so that equal powers are one node


class Operations(Graph):
    """Values are forms, and conditions are nodes. `jumps` lists the jumps as they are asked for."""

    def __init__(self, pulse: Callable[[], None]) -> None:
        super().__init__(pulse)
        self.jumps: list[Node] = []
        self._arguments: dict[Node, tuple[Form, Form]] = {}  # of each maximum
        self._derivatives: dict[Node, Node] = {}
        self.true, self.false = self.sum(ONE), self.sum(ZERO)
        self.pi = of(self.node("number", data=PI))
        self.undefined = self.required(ZERO, self.false)

    def _jump(self, kind: str, argument: Node, data: object = None) -> Node:
        self.jumps.append(self.node(kind, argument, data=data))
        return self.jumps[-1]

    # Conditions

    def positive(self, x: Form, is_strict: bool = True) -> Node:
        """x > 0, or else x >= 0."""
        base, scale = self.direction(x)
        edge = Edge(-x.constant / scale, is_strict == (scale > 0))
        above = self._jump("above", base, edge)
        return above if scale > 0 else self.negation(above)

    def comparison(self, sign: str, a: Form, b: Form) -> Node:
        if sign in ("==", "!="):
            equal = self.every([self.comparison(">=", a, b), self.comparison("<=", a, b)])
            return equal if sign == "==" else self.negation(equal)
        x, is_strict = a - b if ">" in sign else b - a, "=" not in sign
        if len(x.terms) == 1 or not self._cancels(x, MOST_UNFOLDED):
            return self.positive(x, is_strict)
        unfolded = self._unfolded(x, is_strict, MOST_UNFOLDED)
        is_total = not any(node.is_partial for node in x.terms)
        return unfolded if is_total else self.node("require", unfolded, self.is_defined(x))

    def _sides(self, x: Form) -> tuple[list[Form], bool]:
        """With its last maximum replaced by each argument; and whether it is the greater."""
        maxima = [node for node, weight in x.terms.items() if weight and node in self._arguments]
        if not maxima:
            return [], True
        last = max(maxima, key=lambda node: node.number)
        rest = Form({node: w for node, w in x.terms.items() if node is not last}, x.constant)
        return [rest + own * x.terms[last] for own in self._arguments[last]], x.terms[last] > 0

    def _cancels(self, x: Form, depth: int) -> bool:
        """Whether it is like x - Max(x, y), which rounding would never show to be exactly 0."""
        sides = self._sides(x)[0] if depth else []
        return not any(x.terms.values()) or any(self._cancels(own, depth - 1) for own in sides)

    def _unfolded(self, x: Form, is_strict: bool, depth: int) -> Node:
        """A maximum is positive if one of its arguments is, and a minimum if both are."""
        sides, is_greater = self._sides(x)
        if not (sides and depth):
            return self.positive(x, is_strict)
        parts = [self._unfolded(own, is_strict, depth - 1) for own in sides]
        return self.some(parts) if is_greater else self.every(parts)

    def is_defined(self, x: Form) -> Node:
        """A condition that is true where x is defined, and otherwise undefined."""
        return self.positive(x * 0 + 1)

    def negation(self, condition: Node) -> Node:
        return condition.args[0] if condition.kind == "not" else self.node("not", condition)

    def every(self, conditions: Sequence[Node]) -> Node:
        """A part need not be defined where another one fails. The safer parts are tried first."""
        total = [own for own in conditions if not own.is_partial and own is not self.true]
        partial = sorted((own for own in conditions if own.is_partial), key=lambda own: own.depth)
        guards = [total[0] if len(total) == 1 else self.node("all", *total)] if total else []
        *earlier, last = guards + partial or [self.true]
        failures = [node for own in earlier for node in (self.negation(own), self.false)]
        return self.node("cases", *failures, last) if earlier else last

    def some(self, conditions: Sequence[Node]) -> Node:
        return self.negation(self.every([self.negation(own) for own in conditions]))

    def connective(self, name: str, parts: Sequence[Node]) -> Node:
        def differ(a: Node, b: Node) -> Node:
            return self.node("cases", a, self.negation(b), b)

        match name:
            case "And":
                return self.every(parts)
            case "Or":
                return self.some(parts)
            case "Not":
                return self.negation(parts[0])
            case "Implies":
                return self.some([self.negation(parts[0]), parts[1]])
            case "ITE":
                return self.node("cases", *parts)
            case "Xor":
                return reduce(differ, parts)
        return self.negation(self.some([differ(parts[0], own) for own in parts]))  # Equivalent

    # Values

    def required(self, x: Form, condition: Node) -> Form:
        return of(self.node("require", self.sum(x), condition))

    def cases(self, cases: Sequence[tuple[Node, Form]], otherwise: Form) -> Form:
        args = [node for when, value in cases for node in (when, self.argument(value))]
        return of(self.node("cases", *args, self.argument(otherwise))) if args else otherwise

    def product(self, a: Form, b: Form) -> Form:
        if not (a.terms and b.terms):
            return self.bounded(a * b.constant if a.terms else b * a.constant)
        factors, scale = [], Fraction(1)
        for x in (a, b):
            node, own = (self.argument(x), Fraction(1)) if x.constant else self.direction(x)
            factors.append(node)
            scale *= own
        nodes = sorted(set(factors), key=lambda node: node.number)
        return self.bounded(of(self.node("product" if nodes[1:] else "square", *nodes)) * scale)

    def smooth(self, name: str, x: Form) -> Form:
        """With no check of its domain."""
        return of(self.node("smooth", self.argument(x), data=(FUNCTIONS[name], name)))

    def reciprocal(self, x: Form) -> Form:
        if not x.terms:
            return constant(1 / x.constant) if x.constant else self.undefined
        return self.required(self.smooth("reciprocal", x), self.comparison("!=", x, ZERO))

    def quotient(self, a: Form, b: Form) -> Form:
        return self.product(a, self.reciprocal(b))

    def power(self, x: Form, exponent: Form) -> Form:
        p = exponent.constant
        if exponent.terms or abs(p) > MOST_EXPONENT or p.denominator.bit_length() > MOST_BITS:
            return self.smooth("exp", self.product(exponent, self.function("log", x)))
        if p < 0:
            return self.power(self.reciprocal(x), -exponent)
        if p.denominator > 1:
            root = of(self.node("smooth", self.argument(x), data=(_power(p), p)))
            return self.required(root, self.positive(x, is_strict=False))
        if p < 2:
            return x if p else x * 0 + 1
        half = self.power(x, constant(p // 2))
        return self.product(self.product(half, half), x if p % 2 else ONE)

    def maximum(self, a: Form, b: Form, kind: str = "max") -> Form:
        node = self.node(kind, self.argument(a), self.argument(b), self.argument(b - a))
        self._arguments[node] = a, b
        return of(node)

    def extreme(self, forms: Sequence[Form], is_greatest: bool) -> Form:
        if not is_greatest:
            return -self.extreme([-x for x in forms], True)
        if len(forms) == 1:
            return forms[0]
        half = len(forms) // 2
        return self.maximum(self.extreme(forms[:half], True), self.extreme(forms[half:], True))

    def floor(self, x: Form) -> Form:
        return of(self._jump("floor", self.argument(x)))

    def modulo(self, x: Form, period: Form) -> Form:
        rest = x - self.product(period, self.floor(self.quotient(x, period)))
        return of(self.node("remainder", self.sum(rest), self.sum(period)))

    def by_sign(self, x: Form, below: Form, at_zero: Form, above: Form) -> Form:
        return self.cases([(self.positive(x), above), (self.positive(-x), below)], at_zero)

    def angle(self, y: Form, x: Form) -> Form:
        """atan2, which is undefined at the origin."""
        shallow, steep = (self.smooth("atan", self.quotient(a, b)) for a, b in ((y, x), (x, y)))
        halves = [
            (self.positive(x), shallow),
            (self.positive(y), self.pi * HALF - steep),
            (self.positive(-y), -self.pi * HALF - steep),
        ]
        return self.cases(halves, self.required(self.pi, self.positive(-x)))

    def argmax(self, scores: Sequence[Form]) -> Form:
        """The first score that no later one beats is the first greatest."""
        cases = [
            (self.every([self.positive(x - y, False) for y in scores[i + 1 :]]), constant(i))
            for i, x in enumerate(scores[:-1])
        ]
        return self.cases(cases, constant(len(cases))) + Form.total(scores) * 0

    def entry(self, index: Form, values: Sequence[Form]) -> Form:
        """The nearest one; the later of two."""
        cases = [(self.positive(-index + i + HALF), x) for i, x in enumerate(values[:-1])]
        inside = [self.positive(own, False) for own in (index, -index + len(cases))]
        return self.required(self.cases(cases, values[-1]), self.every(inside))

    def table(self, table: Table, args: Sequence[Form]) -> Form:
        nodes = [self.argument(x) for x in args]
        if table.method == "linear":
            return of(self.node("table", *nodes, data=table))
        places = [self._jump("place", node, (table, axis)) for axis, node in enumerate(nodes)]
        return of(self.node("entry", *places, data=table))

    def function(self, name: str, x: Form) -> Form:
        """One of one argument, by its name in SymPy."""
        f, exp = self.function, lambda z: self.smooth("exp", z)
        if name in RECIPROCAL_OF:
            return self.reciprocal(f(RECIPROCAL_OF[name], x))
        if name in OF_RECIPROCAL:
            return f(OF_RECIPROCAL[name], self.reciprocal(x))
        match name:
            case "log":
                return self.required(self.smooth(name, x), self.positive(x))
            case "asin":
                inside = self.every([self.positive(ONE - x, False), self.positive(ONE + x, False)])
                return self.required(self.smooth(name, x), inside)
            case "acos":
                return self.pi * HALF - f("asin", x)
            case "tan":
                return self.quotient(f("sin", x), f("cos", x))
            case "cot":
                return self.quotient(f("cos", x), f("sin", x))
            case "sinh":
                return (exp(x) - exp(-x)) * HALF
            case "cosh":
                half = f("sinh", x * HALF)
                return self.product(half, half) * 2 + 1
            case "acosh":
                return f("asinh", self.power((x - 1) * HALF, constant(HALF))) * 2
            case "atanh":
                return (f("log", ONE + x) - f("log", ONE - x)) * HALF
            case "erfc":
                return ONE - f("erf", x)
            case "Abs":
                return self.maximum(x, -x, "abs")
            case "sign":
                return self.by_sign(x, -ONE, ZERO, ONE)
            case "floor":
                return self.floor(x)
            case "ceiling":
                return -self.floor(-x)
            case "frac":
                return self.modulo(x, ONE)
        return self.smooth(name, x)

    def derivative(self, node: Node) -> Node:
        """Of a smooth node, with respect to its argument. It is undefined where there is none."""
        if node not in self._derivatives:
            self._derivatives[node] = self._derivative(node)
        return self._derivatives[node]

    def _derivative(self, node: Node) -> Node:
        x, y, name = of(node.args[0]), of(node), node.data[1]
        square, inverse_root = self.product(x, x), constant(-HALF)
        rules = {
            "exp": lambda: y,
            "log": lambda: self.reciprocal(x),
            "reciprocal": lambda: -self.product(y, y),
            "sin": lambda: self.smooth("cos", x),
            "cos": lambda: -self.smooth("sin", x),
            "sinc": lambda: self.quotient(self.smooth("cos", x) - y, x),
            "tanh": lambda: ONE - self.product(y, y),
            "asin": lambda: self.power(ONE - square, inverse_root),
            "atan": lambda: self.reciprocal(ONE + square),
            "asinh": lambda: self.power(ONE + square, inverse_root),
            "erf": lambda: (
                self.product(self.power(self.pi, inverse_root), self.smooth("exp", -square)) * 2
            ),
        }
        return self.sum(rules[name]() if name in rules else self.quotient(y, x) * name)


def whole_root(x: Fraction, degree: int) -> Fraction | None:
    """Of a number from 0 up, if it is a fraction and plain to see."""
    if x in (0, 1):
        return x
    root = Fraction(math.isqrt(x.numerator), math.isqrt(x.denominator))
    return root if degree == 2 and root * root == x else None
