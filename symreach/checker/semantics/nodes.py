"""The primitives that every formula is written in, and affine forms of them.

A truth value is the number 0 or 1. A node is undefined where an argument is, unless it says so.

| Kind | Value | Data |
|---|---|---|
| variable | Given | A name |
| number | A constant | A fraction, or an interval that holds it |
| sum | constant + Σ weight × argument | A `Sum` |
| product, square | a b; a² | |
| smooth | f(a), within its domain | A `Smooth`, and its name or exponent |
| max, abs | The greater of a and b, the third argument being b - a. For abs, b is -a. | |
| remainder | a, which lies between 0 and b | |
| above | 1 if a > threshold or, unless that is strict, a = threshold; else 0 | An `Edge` |
| floor | | |
| place | The number of a table's last point that is at most a, or 0 | The table and axis |
| entry, table | A table's value at those places; between its points | The table |
| layers, row | The vector from some dense layers; one entry of it | The layers; its number |
| not, all | The opposite of a truth value; whether all hold | |
| cases | The value after the first true condition, or the last. The rest may be undefined. | |
| require | a, but undefined unless b holds | |
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..arithmetic.intervals import Interval, float_above, float_below
from ..arithmetic.spans import is_short
from ..reading.archive import expect

JUMPS = ("above", "floor", "place")  # their values are whole, so a proof can split into cases
MOST_NODES = 1_000_000  # that are asked for, new or not
MOST_NODE_DEPTH = 3000
LONGEST_FORM = 200  # terms; a longer sum is not written out in those that use it


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    number: int  # greater than those of its arguments
    kind: str
    args: tuple[Node, ...]
    data: Any
    depth: int
    is_partial: bool  # whether it may be undefined


@dataclass(frozen=True)
class Edge:
    threshold: Fraction
    is_strict: bool

    @cached_property
    def least(self) -> float:
        """The least double that passes it."""
        below = float_below(self.threshold)
        return math.nextafter(below, math.inf) if self.is_strict else float_above(self.threshold)


@dataclass(frozen=True)
class Sum:
    weights: tuple[Fraction, ...]
    constant: Fraction

    @cached_property
    def rounded(self) -> list[float]:
        """The weights, then the constant."""
        numbers = (*self.weights, self.constant)
        return [float(x) if abs(x) < 1e308 else math.nan for x in numbers]

    @cached_property
    def over_divisor(self) -> tuple[list[Interval], float]:
        """The same as numerators. With an odd divisor taken out, (x + 1) / 3 is exact at 2."""
        numbers = (*self.weights, self.constant)
        divisor = math.lcm(*(x.denominator for x in numbers))
        divisor //= divisor & -divisor
        if divisor > 2**40:
            divisor = 1
        return [Interval.of(x * divisor) for x in numbers], np.float64(divisor)


class Form:
    """constant + Σ weight × node. A node that may be undefined stays even if its weight is 0."""

    def __init__(self, terms: dict[Node, Fraction], constant: Fraction | int = 0) -> None:
        self.terms = {node: w for node, w in terms.items() if w or node.is_partial}
        self.constant = Fraction(constant)

    @staticmethod
    def total(forms: Iterable[Form]) -> Form:
        terms: dict[Node, Fraction] = {}
        constant = Fraction(0)
        for form in forms:
            constant += form.constant
            for node, weight in form.terms.items():
                terms[node] = terms.get(node, 0) + weight
        return Form(terms, constant)

    def __add__(self, other: Form | Fraction | int) -> Form:
        return Form.total([self, other if isinstance(other, Form) else Form({}, other)])

    def __mul__(self, factor: Fraction | int) -> Form:
        return Form({node: w * factor for node, w in self.terms.items()}, self.constant * factor)

    def __neg__(self) -> Form:
        return self * -1

    def __sub__(self, other: Form | Fraction | int) -> Form:
        return self + -other


def of(node: Node) -> Form:
    return Form({node: Fraction(1)})


def written_out(node: Node) -> Form:
    """A sum as its terms."""
    if node.kind != "sum":
        return of(node)
    return Form(dict(zip(node.args, node.data.weights, strict=True)), node.data.constant)


def constant(value: Fraction | int) -> Form:
    return Form({}, value)


class Graph:
    """Makes nodes, so that equal ones are one object.

    All long loops call `pulse`, so that a caller can keep a time limit by raising.
    """

    def __init__(self, pulse: Callable[[], None]) -> None:
        self.pulse = pulse
        self._nodes: dict[Hashable, Node] = {}
        self._requests = 0
        self._reads: dict[tuple[Node, Node], bool] = {}

    def node(self, kind: str, *args: Node, data: Any = None) -> Node:
        self.pulse()
        key, self._requests = (kind, args, data), self._requests + 1
        expect(self._requests <= MOST_NODES, "its formulas are too large")
        if key not in self._nodes:
            depth = 1 + max((arg.depth for arg in args), default=0)
            expect(depth <= MOST_NODE_DEPTH, "its formulas are nested too deeply")
            is_partial = kind == "require" or any(arg.is_partial for arg in args)
            self._nodes[key] = Node(len(self._nodes), kind, args, data, depth, is_partial)
        return self._nodes[key]

    def sum(self, form: Form) -> Node:
        """The node that has the value of a form."""
        if not form.terms:
            return self.node("number", data=form.constant)
        nodes = sorted(form.terms, key=lambda node: node.number)
        weights = tuple(form.terms[node] for node in nodes)
        if weights == (1,) and not form.constant:
            return nodes[0]
        return self.node("sum", *nodes, data=Sum(weights, form.constant))

    def bounded(self, form: Form) -> Form:
        """The same value, as one node if its numbers or its terms would grow without limit."""
        is_small = len(form.terms) <= LONGEST_FORM and all(map(is_short, form.terms.values()))
        return form if is_small and is_short(form.constant) else of(self.sum(form))

    def direction(self, form: Form) -> tuple[Node, Fraction]:
        """A node and a scale whose product is the form less its constant. Forms that are multiples
        of one another get the same node, so what is known of one is known of all."""
        weights = [form.terms[node] for node in sorted(form.terms, key=lambda node: node.number)]
        if not any(weights):
            return self.sum(form - form.constant), Fraction(1)
        numerators, denominators = zip(*(w.as_integer_ratio() for w in weights), strict=True)
        scale = Fraction(math.gcd(*numerators), math.lcm(*denominators))
        scale *= 2 ** (int(max(map(abs, weights)) / scale).bit_length() - 1)
        scale *= 1 if next(filter(None, weights)) > 0 else -1
        return self.sum((form - form.constant) * (1 / scale)), scale

    def argument(self, form: Form) -> Node:
        """As `sum`, but by way of its direction."""
        base, scale = self.direction(form)
        return self.sum(of(base) * scale + form.constant if form.terms else form)

    def reads(self, node: Node, other: Node) -> bool:
        """Whether the other is among its arguments, or theirs, and so on."""
        if node.number <= other.number:
            return False
        if (node, other) not in self._reads:
            found = False
            for arg in node.args:
                found = found or arg is other or self.reads(arg, other)
            self._reads[node, other] = found
        return self._reads[node, other]
