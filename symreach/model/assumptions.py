"""A symbol's assumption, such as positive=True, is a domain like a logarithm's.

SymPy has simplified the formulas by it, so they say nothing of values that break it.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from symreach.common.ranges import name_of
from symreach.errors import DomainError, ModelError
from symreach.program import functions
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.lattices import Lattices
from symreach.program.operations import Clip, Domain, Magnitude, Select, Within
from symreach.program.program import Node
from symreach.program.ranges import Range

NEGATIVE, ZERO, POSITIVE = -1, 0, 1
Signs = frozenset[int]  # that a value may have
ANY_SIGN: Signs = frozenset([NEGATIVE, ZERO, POSITIVE])
SIGN_NAMES = {
    (POSITIVE,): "positive",
    (ZERO, POSITIVE): "nonnegative",
    (NEGATIVE,): "negative",
    (NEGATIVE, ZERO): "nonpositive",
    (NEGATIVE, POSITIVE): "nonzero",
    (ZERO,): "zero",
}
WHOLE_NAMES = {(1, 0): "integer", (2, 0): "even", (2, 1): "odd"}


@dataclass(frozen=True)
class Assumption:
    """The value has one of `signs`. With a `lattice` (m, r), it is m k + r for a whole k."""

    name: str  # of its symbol
    signs: Signs = ANY_SIGN
    lattice: tuple[int, int] | None = None

    def __bool__(self) -> bool:
        return self.signs != ANY_SIGN or self.lattice is not None

    def __str__(self) -> str:
        words = SIGN_NAMES.get(tuple(sorted(self.signs))), WHOLE_NAMES.get(self.lattice or (0, 0))
        return " and ".join(filter(None, words))

    @staticmethod
    def of(symbol: Any) -> Assumption:
        """From the `is_` properties of a SymPy symbol."""
        denied = {NEGATIVE: "negative", ZERO: "zero", POSITIVE: "positive"}
        signs = [sign for sign, word in denied.items() if _is(symbol, word) is not False]
        lattices = [lattice for lattice, word in WHOLE_NAMES.items() if _is(symbol, word)]
        others = [word for word in ("irrational", "prime", "composite") if _is(symbol, word)]
        others += [word for word in ("rational", "algebraic") if _is(symbol, word) and not lattices]
        others += [f"non-{word}" for word in ("real", "integer") if _is(symbol, word) is False]
        if others:
            raise ModelError(
                f"{name_of(symbol)} was declared {others[0]}, which symreach cannot check. Declare "
                "a symbol only real or integer, or give it a sign."
            )
        return Assumption(name_of(symbol), frozenset(signs), lattices[-1] if lattices else None)

    def over(self, ranges: Sequence[Range], what: str) -> Assumption:
        """What is left to check of a variable that starts in these ranges; DomainError if they
        break it. Where they only touch its limit, that limit counts as allowed."""
        for span in ranges:
            ends = {_sign(span.low), _sign(span.high)}
            inner = ends - {ZERO} | ({ZERO} if ends == {NEGATIVE, POSITIVE} else set())
            step, rest = self.lattice or (0, 0)
            if not inner <= self.signs or (
                step and (span.low < span.high or span.low % step != rest)
            ):
                hint = ", such as {0, 1, 2}" if step else ""
                raise DomainError(
                    f"{self.name} was declared {self}, but {what} gives it {span}. SymPy has "
                    f"simplified the formulas by that. Give it values that fit{hint}, or declare "
                    "it only real."
                )
        if ZERO in self.signs or not any(0 in span for span in ranges):
            return self
        warnings.warn(
            f"{self.name} was declared {self}, but {what} lets it be 0. That value is allowed "
            "here, and for what is computed from it, though SymPy may have dropped a condition "
            "that rules it out.",
            stacklevel=2,
        )
        return self.closed

    @property
    def closed(self) -> Assumption:
        return replace(self, signs=self.signs | {ZERO})

    @property
    def domain(self) -> Domain:
        low = -math.inf if NEGATIVE in self.signs else 0.0
        high = math.inf if POSITIVE in self.signs else 0.0
        if ZERO not in self.signs and low < 0 < high:
            return Domain(pole=0.0)
        return Domain(low, high, closed=ZERO in self.signs)


def _is(symbol: Any, word: str) -> bool | None:
    return getattr(symbol, f"is_{word}", None)


def _sign(value: Fraction | float) -> int:
    return (value > 0) - (value < 0)


@dataclass(frozen=True)
class Declared(Within):
    """The check of an assumption."""

    checked: bool = True
    assumption: Assumption | None = None

    def requirement(self, subject: str) -> str:
        assert self.assumption is not None
        return f"to be {self.assumption}, as {self.assumption.name} was declared"


class AssumptionChecks:
    """Adds the checks to a program, but for those that the assumptions on its inputs imply."""

    def __init__(self, builder: Builder, inputs: Sequence[Assumption | None]) -> None:
        self._builder = builder
        self._signs = [own.signs if own else ANY_SIGN for own in inputs]
        self._whole = {i for i, own in enumerate(inputs) if own and own.lattice}

    def require(self, form: Affine, assumption: Assumption) -> None:
        builder = self._builder
        if not self.signs(form) <= assumption.signs:
            builder.apply(Declared(assumption.domain, assumption=assumption), form)
        if assumption.lattice:
            step, rest = assumption.lattice
            count = (form - rest) * Fraction(1, step)
            lattices = Lattices(builder.so_far, self._whole)
            if lattices.of(count) != 1:
                check = Declared(Domain(0.0, 0.0), assumption=assumption)
                builder.apply(check, builder.remainder(count))

    def require_of_solution(self, state: int, rate: Affine, assumption: Assumption) -> None:
        """Of an input that moves at this rate, and keeps the assumption at the start."""
        if rate == Affine.number(0) or self._keeps(state, rate, assumption):
            return
        if assumption.lattice:
            raise ModelError(
                f"{assumption.name} was declared {assumption}, but changes continuously. Declare "
                "it only real."
            )
        check = Declared(assumption.domain, assumption=assumption)
        self._builder.apply(check, Affine.variable(state))

    def _keeps(self, state: int, rate: Affine, assumption: Assumption) -> bool:
        """Whether a solution cannot leave the half-line on which all inputs keep theirs: the rate
        is the state times anything, plus terms that push it inwards."""
        sides = assumption.signs - {ZERO}
        rest = {v: w for v, w in rate.terms.items() if not self._is_multiple(v, state)}
        inwards = self.signs(Affine(rest, rate.constant)) <= sides | {ZERO}
        return len(sides) == 1 and not assumption.lattice and inwards

    def _is_multiple(self, variable: int, state: int) -> bool:
        """Of the state, by a factor that is defined everywhere, and so bounded near 0."""
        node = self._builder.sole_node(Affine.variable(variable))
        if node is None:
            return variable == state
        if not (isinstance(node.operation, functions.Multiply) or _whole_power(node)):
            return False
        nodes = self._builder.so_far
        behind = (nodes.node(v) for v in nodes.behind({variable}) if not nodes.is_input(v))
        return not any(own.operation.is_partial for own in behind) and any(
            not arg.constant and all(self._is_multiple(v, state) for v in arg.terms)
            for arg in node.args
        )

    def signs(self, form: Affine) -> Signs:
        nodes, first = self._builder.nodes, len(self._builder.inputs)
        while len(self._signs) <= max(form.terms, default=-1):
            self._signs.append(self._of_node(nodes[len(self._signs) - first]))
        terms = [{_sign(w) * s for s in self._signs[v]} for v, w in form.terms.items()]
        terms.append({_sign(form.constant)})
        sides = set().union(*terms) - {ZERO}
        may_vanish = len(sides) == 2 or all(ZERO in term for term in terms)
        return frozenset(sides | {ZERO} if may_vanish else sides)

    def _of_node(self, node: Node) -> Signs:
        """Wherever it is defined."""
        operation, args = node.operation, list(map(self.signs, node.args))
        if isinstance(operation, functions.Multiply):
            return frozenset(a * b for a in args[0] for b in args[1])
        if isinstance(operation, Select):
            return args[1] | args[2]
        if isinstance(operation, Clip):
            limits = _sign(operation.low), _sign(operation.high)
            return frozenset(min(max(sign, limits[0]), limits[1]) for sign in args[0])
        if operation is functions.exp:
            return frozenset([POSITIVE])
        if (exponent := functions.exponent_of(operation)) or isinstance(operation, Magnitude):
            return args[0] if exponent % 2 == 1 else frozenset(map(abs, args[0]))
        return args[0] if isinstance(operation, Within) else ANY_SIGN


def _whole_power(node: Node) -> bool:
    exponent = functions.exponent_of(node.operation)
    return exponent > 0 and exponent.denominator == 1
