"""The derivative of a tree, with every variable real and no constant rounded."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

from symreach.model.expressions import (
    UNDEFINED,
    Expr,
    number,
    parts_of,
    substituted,
    tree,
    variable,
)

ZERO, ONE, HALF = number(0), number(1), Fraction(1, 2)
ARGUMENT = variable("x")  # of the derivative of a registered function
ERF_SLOPE = tree("Constant", data="pi") ** -HALF * 2

# Each function's derivative, from its argument x and its value y.
SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "exp": lambda x, y: y,
    "log": lambda x, y: x**-1,
    "Abs": lambda x, y: tree("sign", x),
    "sin": lambda x, y: tree("cos", x),
    "cos": lambda x, y: -tree("sin", x),
    "tan": lambda x, y: y**2 + 1,
    "cot": lambda x, y: -(y**2) - 1,
    "sec": lambda x, y: y * tree("tan", x),
    "csc": lambda x, y: -y * tree("cot", x),
    "sinh": lambda x, y: tree("cosh", x),
    "cosh": lambda x, y: tree("sinh", x),
    "tanh": lambda x, y: ONE - y**2,
    "coth": lambda x, y: ONE - y**2,
    "sech": lambda x, y: -y * tree("tanh", x),
    "csch": lambda x, y: -y * tree("coth", x),
    "asin": lambda x, y: (ONE - x**2) ** -HALF,
    "acos": lambda x, y: -((ONE - x**2) ** -HALF),
    "atan": lambda x, y: (x**2 + 1) ** -1,
    "acot": lambda x, y: -((x**2 + 1) ** -1),
    "asec": lambda x, y: x**-2 * (ONE - x**-2) ** -HALF,
    "acsc": lambda x, y: -(x**-2) * (ONE - x**-2) ** -HALF,
    "asinh": lambda x, y: (x**2 + 1) ** -HALF,
    "acosh": lambda x, y: (x**2 - 1) ** -HALF,
    "atanh": lambda x, y: (ONE - x**2) ** -1,
    "acoth": lambda x, y: (ONE - x**2) ** -1,
    "asech": lambda x, y: -(x**-1) * (ONE - x**2) ** -HALF,
    "acsch": lambda x, y: -(x**-2) * (x**-2 + 1) ** -HALF,
    "erf": lambda x, y: ERF_SLOPE * tree("exp", -(x**2)),
    "erfc": lambda x, y: -ERF_SLOPE * tree("exp", -(x**2)),
    "sinc": lambda x, y: tree("cos", x) / x - tree("sin", x) * x**-2,
}


class UnknownDerivativeError(Exception):
    """Its argument is the subtree that has none."""


def derivative(formula: Expr, of_variable: Callable[[Expr], Expr]) -> Expr:
    """From that of each variable."""
    slopes: dict[Expr, Expr] = {}
    for part in parts_of(formula, lambda part: not part.is_condition):
        inner = [ZERO] if part.is_condition else [slopes[arg] for arg in part.args]
        if part.head == "Variable":
            slopes[part] = of_variable(part)
        elif part.head == "Refused":
            slopes[part] = part
        else:
            slopes[part] = ZERO if set(inner) <= {ZERO} else _chain_rule(part, inner)
    return slopes[formula]


def _sum(*terms: Expr) -> Expr:
    kept = [term for term in terms if term is not ZERO] or [ZERO]
    return tree("Add", *kept) if len(kept) > 1 else kept[0]


def _product(*factors: Expr) -> Expr:
    flat = [part for whole in factors for part in (whole.args if whole.head == "Mul" else [whole])]
    kept = [ZERO] if ZERO in flat else [factor for factor in flat if factor is not ONE] or [ONE]
    return tree("Mul", *kept) if len(kept) > 1 else kept[0]


def _chain_rule(part: Expr, slopes: list[Expr]) -> Expr:
    head, args, x = part.head, part.args, part.args[0]
    others = [(*args[:i], *args[i + 1 :]) for i in range(len(args) * (head != "Add"))]
    match head:
        case "Add":
            return _sum(*slopes)
        case "Mul":
            return _sum(*(_product(s, *rest) for s, rest in zip(slopes, others, strict=True)))
        case "Pow":
            power = args[1]
            lower = number(power.value - 1) if power.value is not None else power - 1
            along_base = _product(power, ONE if lower is ZERO else x**lower, slopes[0])
            return _sum(along_base, _product(part, tree("log", x), slopes[1]))
        case "atan2":
            cross = _sum(_product(args[1], slopes[0]), _product(-x, slopes[1]))
            return cross / (x**2 + args[1] ** 2)
        case "Max" | "Min":
            leads = (a - tree(head, *rest) for a, rest in zip(args, others, strict=True))
            shares = (tree("Heaviside", a if head == "Max" else -a, number(HALF)) for a in leads)
            return _sum(*map(_product, shares, slopes))
        case "Piecewise":
            pairs = zip(args, slopes, strict=True)
            return part.with_args(a if a.is_condition or a is UNDEFINED else s for a, s in pairs)
        case "Registered":
            return _product(substituted(part.data[1], {ARGUMENT: x}), slopes[0])
    if head not in SLOPES:
        raise UnknownDerivativeError(part)
    return _product(SLOPES[head](x, part), slopes[0])
