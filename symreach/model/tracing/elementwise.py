"""What each elementwise function means, in trees. Nothing is rounded, and no domain is dropped."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import partial

from symreach.model.derivatives import ONE, ZERO
from symreach.model.expressions import FALSE, TRUE, UNDEFINED, Expr, number, tree
from symreach.model.time import as_typed

HALF, TWO = number(Fraction(1, 2)), number(2)
INFINITY, MINUS_INFINITY = (tree("Infinity", data=sign) for sign in (1, -1))
MOST_TERMS = 64  # of one sum or product, which is copied for each term that it gains
LARGEST_WHOLE = 2**53


def from_float(value: float) -> Expr:
    if not math.isfinite(value):
        return UNDEFINED if math.isnan(value) else INFINITY if value > 0 else MINUS_INFINITY
    if value.is_integer() and abs(value) <= LARGEST_WHOLE:
        return number(int(value))
    return tree("Float", data=(Fraction(value), as_typed(value)))


def as_number(x: Expr) -> Expr:
    return choice(x, ONE, ZERO) if x.is_condition else x


def as_condition(x: Expr) -> Expr:
    if x.value is not None:
        return TRUE if x.value else FALSE
    return x if x.is_condition else tree("!=", x, ZERO)


def choice(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if then.is_condition and otherwise.is_condition:
        return tree("ITE", condition, then, otherwise)
    then, otherwise = as_number(then), as_number(otherwise)
    if condition in (TRUE, FALSE):
        return then if condition is TRUE else otherwise
    later = otherwise.args if otherwise.head == "Piecewise" else (otherwise, TRUE)
    return tree("Piecewise", then, condition, *later)


def _opened(head: str, x: Expr) -> tuple[Expr, ...]:
    """So that a chain of operations does not nest once for each of them."""
    return x.args if x.head == head and len(x.args) < MOST_TERMS else (x,)


def add(a: Expr, b: Expr) -> Expr:
    if ZERO in (a, b):
        return b if a is ZERO else a
    return tree("Add", *_opened("Add", a), b)


def negative(x: Expr) -> Expr:
    if x.value is not None:
        return number(-x.data) if x.head == "Number" else from_float(-float(x.value))
    first, *others = _opened("Mul", x)
    if first.value is not None:
        return multiply(negative(first), tree("Mul", *others) if others[1:] else others[0])
    return tree("Mul", number(-1), first, *others)


def subtract(a: Expr, b: Expr) -> Expr:
    return add(a, negative(b))


def multiply(a: Expr, b: Expr) -> Expr:
    if b.value is not None and a.value is None:
        a, b = b, a
    if a is ONE or b is ONE:
        return b if a is ONE else a
    if a is ZERO and (b.head == "Variable" or b.value is not None):  # others may be undefined
        return ZERO
    if a.value is not None:
        return tree("Mul", a, *_opened("Mul", b))
    return a**2 if a is b else tree("Mul", *_opened("Mul", a), b)


def divide(a: Expr, b: Expr) -> Expr:
    return multiply(a, number(1 / b.data) if b.head == "Number" and b.data else b**-1)


def _extreme(head: str, neutral: Expr, a: Expr, b: Expr) -> Expr:
    if neutral in (a, b):
        return b if a is neutral else a
    return tree(head, *_opened(head, a), b)


maximum, minimum = partial(_extreme, "Max", MINUS_INFINITY), partial(_extreme, "Min", INFINITY)
_abs, _sign, _floor, _exp, _log = (partial(tree, f) for f in ("Abs", "sign", "floor", "exp", "log"))


def _clip(x: Expr, low: Expr, high: Expr) -> Expr:
    """As `saturate` if the limits are in order. Where they cross, NumPy takes the upper one."""
    if low.value is not None and high.value is not None and low.value <= high.value:
        return tree("Max", low, tree("Min", high, x))
    return minimum(maximum(x, low), high)


def trunc(x: Expr) -> Expr:
    return choice(tree("<", x, ZERO), tree("ceiling", x), _floor(x))


def _rint(x: Expr) -> Expr:
    """A tie goes to the even number."""
    return _floor(x + HALF) - as_number(tree("==", tree("Mod", x, TWO), HALF))


def _heaviside(x: Expr, at_zero: Expr) -> Expr:
    if at_zero.value is not None:
        return tree("Heaviside", x, at_zero)
    return choice(tree("==", x, ZERO), at_zero, tree("Heaviside", x, HALF))


def _fmod(a: Expr, b: Expr) -> Expr:
    size = _abs(b)
    return choice(tree("<", a, ZERO), -tree("Mod", -a, size), tree("Mod", a, size))


def _joined(head: str, a: Expr, b: Expr) -> Expr:
    if a in (TRUE, FALSE):
        a, b = b, a
    if b in (TRUE, FALSE):
        return a if b.head == head else b
    return tree(head, *_opened(head, a), b)


OF_CONDITIONS: dict[str, Callable[..., Expr]] = {
    "logical_and": partial(_joined, "And"),
    "logical_or": partial(_joined, "Or"),
    "logical_xor": lambda a, b: tree("ITE", a, tree("Not", b), b),
    "logical_not": partial(tree, "Not"),
}
# What NumPy takes these for when every operand is a condition.
AS_LOGICAL = {
    **dict.fromkeys(("bitwise_and", "multiply", "minimum"), "logical_and"),
    **dict.fromkeys(("bitwise_or", "add", "maximum"), "logical_or"),
    **dict.fromkeys(("bitwise_xor", "not_equal"), "logical_xor"),
    "invert": "logical_not",
}
TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "equal": "==",
    "not_equal": "!=",
    "greater_equal": ">=",
    "greater": ">",
}
# Each ufunc that is one node, with the head of that node.
HEADS = {
    **{name: name for name in (*TRIGONOMETRIC, "exp", "log", "sign", "floor", "erf", "erfc")},
    **{f"arc{name}": f"a{name}" for name in (*TRIGONOMETRIC, "tan2")},
    **COMPARISONS,
    "absolute": "Abs",
    "ceil": "ceiling",
    "power": "Pow",
    "remainder": "Mod",
}
OF_NUMBERS: dict[str, Callable[..., Expr]] = {
    **{name: partial(tree, head) for name, head in HEADS.items()},
    "add": add,
    "subtract": subtract,
    "multiply": multiply,
    "divide": divide,
    "negative": negative,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": _abs,
    "float_power": partial(tree, "Pow"),
    "reciprocal": lambda x: x**-1,
    "square": lambda x: x**2,
    "sqrt": lambda x: x**HALF,
    "cbrt": lambda x: _sign(x) * _abs(x) ** Fraction(1, 3),
    "hypot": lambda a, b: (a**2 + b**2) ** HALF,
    "exp2": lambda x: TWO**x,
    "expm1": lambda x: _exp(x) + -1,
    "expit": lambda x: (ONE + _exp(negative(x))) ** -1,
    "log2": lambda x: _log(x) / _log(TWO),
    "log10": lambda x: _log(x) / _log(number(10)),
    "log1p": lambda x: _log(ONE + x),
    "logaddexp": lambda a, b: _log(_exp(a) + _exp(b)),
    **dict.fromkeys(("deg2rad", "radians"), partial(multiply, from_float(math.pi / 180))),
    **dict.fromkeys(("rad2deg", "degrees"), partial(multiply, from_float(180 / math.pi))),
    **dict.fromkeys(("maximum", "fmax"), maximum),
    **dict.fromkeys(("minimum", "fmin"), minimum),
    "clip": _clip,
    "heaviside": _heaviside,
    "copysign": lambda a, b: choice(tree("<", b, ZERO), negative(_abs(a)), _abs(a)),
    "trunc": trunc,
    "rint": _rint,
    "fmod": _fmod,
    "floor_divide": lambda a, b: _floor(divide(a, b)),
}


def applied(name: str, *operands: Expr) -> Expr | None:
    """The ufunc of this name; None if it is not supported."""
    if all(x.is_condition for x in operands):
        name = AS_LOGICAL.get(name, name)
    if name in OF_CONDITIONS:
        return OF_CONDITIONS[name](*map(as_condition, operands))
    return OF_NUMBERS[name](*map(as_number, operands)) if name in OF_NUMBERS else None
