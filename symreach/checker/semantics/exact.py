"""Nodes in exact arithmetic: their values at fractions, and their ranges from known ranges."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce

from ..arithmetic.spans import NONNEGATIVE, POSITIVE, Span, is_short
from .nodes import Node
from .operations import whole_root


def exact_value(node: Node, args: Sequence[Fraction]) -> Fraction | None:
    """None if it may be no fraction, or is too long."""
    value = _value(node, args)
    return None if value is None or not is_short(value) else value


def _value(node: Node, args: Sequence[Fraction]) -> Fraction | None:
    data = node.data
    match node.kind:
        case "number":
            return data if isinstance(data, Fraction) else None
        case "sum":
            return sum((w * x for w, x in zip(data.weights, args, strict=True)), data.constant)
        case "product" | "square":
            return args[0] * args[-1]
        case "max" | "abs":
            return max(args[:2])
        case "remainder":
            return args[0]
        case "above":
            return Fraction(
                args[0] > data.threshold if data.is_strict else args[0] >= data.threshold
            )
        case "floor":
            return Fraction(math.floor(args[0]))
        case "place":
            return Fraction(data[0].exact_place(data[1], args[0]))
        case "entry":
            return data.exact_entry([int(x) for x in args])
        case "table":
            return data.exact_value(args)
        case "not":
            return 1 - args[0]
        case "all":
            return min(args)
        case "smooth":
            return _smooth(node, args[0])
    return None


def _smooth(node: Node, x: Fraction) -> Fraction | None:
    function, name = node.data
    if x == function.exact[0]:
        return Fraction(function.exact[1])
    if name == "reciprocal":
        return 1 / x if x else None
    if isinstance(name, Fraction) and x >= 0 and name.numerator < 100:
        root = whole_root(x, name.denominator)
        return None if root is None else root**name.numerator
    return None


SPANNED = ("sum", "product", "square", "max", "abs", "smooth", "require", "cases")


def exact_span(node: Node, args: Sequence[Span]) -> Span:
    """Of a node whose kind is `SPANNED`, wherever it is defined."""
    match node.kind:
        case "sum":
            terms = (x.scaled(w) for w, x in zip(node.data.weights, args, strict=True))
            return reduce(Span.plus, terms, Span.of(node.data.constant))
        case "product":
            return args[0].sign_of_product(args[1])
        case "square":
            return args[0].sign_of_product(args[0]).meet(Span(NONNEGATIVE))
        case "max":
            return args[0].maximum(args[1])
        case "abs":
            return args[0].maximum(args[1]).meet(Span(NONNEGATIVE))
        case "require":
            return args[0]
        case "cases":
            return reduce(Span.hull, args[1::2], args[-1])
    name = node.data[1]
    if name in ("reciprocal", "tanh", "atan", "asinh", "asin", "erf"):
        return args[0].sign()
    if isinstance(name, Fraction):
        return Span(max(args[0].sign().low, NONNEGATIVE))
    return Span(POSITIVE) if name == "exp" else Span()
