"""The values of nodes over a batch of pieces, at one moment.

A node has a model and bounds, which hold wherever it is defined, or else one exact value for all
pieces. Its *doubt* marks the pieces in which it may be undefined.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..arithmetic import models
from ..arithmetic.functions import applied
from ..arithmetic.intervals import Array, Interval, where
from ..arithmetic.layers import through
from ..arithmetic.models import Model
from ..arithmetic.spans import Span, side
from ..reading.archive import UnprovenError
from .exact import SPANNED, exact_span, exact_value
from .nodes import JUMPS, Graph, Node

MOST_GUARDS = 4  # nested more deeply, a branch is evaluated without knowing its condition
NO_DOUBT = np.False_


class Enclosure(NamedTuple):
    """Either part may be None, and is then worked out when it is needed."""

    model: Model | None
    bounds: Interval | None


Value = Fraction | Enclosure
Facts = dict[Node, Span]


class Columns:
    """Hands out noise columns. `free` is past the last that any model of the batch uses."""

    def __init__(self, d: int, used: int = 0) -> None:
        self.d, self.free = d, max(used, models.polynomial_width(d))

    def named(self, model: Model) -> Model:
        """With its error as a new factor, so that it can cancel later."""
        self.free += 1
        return model.on_column(self.free - 1, self.d)


class Batch(NamedTuple):
    graph: Graph
    pieces: int
    columns: Columns
    names_errors: bool = True  # whether each nonlinear node's error becomes a factor


class Scope:
    """Its `variables` have values, and `facts` are known. In each piece, the jumps of `cases` lie
    within those bounds if they are defined.

    The scope of a branch has a `parent`. What it finds holds only where the branch is taken.
    """

    def __init__(
        self,
        batch: Batch,
        variables: Mapping[Node, Value],
        facts: Facts,
        cases: Mapping[Node, Interval],
        parent: Scope | None = None,
    ) -> None:
        self.batch, self.facts, self.cases, self._parent = batch, facts, cases, parent
        self.values: dict[Node, Value] = dict(variables)
        self._depth: int = parent._depth + 1 if parent else 0
        self._doubts: dict[Node, Array] = {}
        self._bounds: dict[Node, Interval] = {}
        self._spans: dict[Node, Span] = {}
        self.branches: list[Scope] = []  # no proof reads these; a search looks for jumps in them

    def value(self, node: Node) -> Value:
        if node not in self.values:
            self.batch.graph.pulse()
            if self._parent and self._is_inherited(node):
                self.values[node] = self._parent.value(node)
                self._doubts[node] = self._parent.doubt(node)
            else:
                self.values[node], self._doubts[node] = self._evaluated(node)
        return self.values[node]

    def doubt(self, node: Node) -> Array:
        if not node.is_partial:
            return NO_DOUBT
        self.value(node)
        return self._doubts[node]

    def model(self, node: Node) -> Model:
        value = self.value(node)
        if isinstance(value, Fraction) or value.model is None:
            return Model.of(self.bounds(node))
        return value.model

    def bounds(self, node: Node) -> Interval:
        if node not in self._bounds:
            self.batch.graph.pulse()
            value = self.value(node)
            if isinstance(value, Fraction):
                found = Interval.of(value, self.batch.pieces)
            elif self._parent and self._is_inherited(node):
                found = self._parent.bounds(node)
            else:
                found = value.bounds or self._arithmetic_bounds(node)
                found = found.meet(value.model.bounds) if value.model else found
            self._bounds[node] = found.meet(self.facts[node].outer) if node in self.facts else found
        return self._bounds[node]

    def enclosure(self, node: Node) -> Value:
        """With both of its parts."""
        if isinstance(value := self.value(node), Fraction):
            return value
        return Enclosure(models.or_bounds(self.model(node), self.bounds(node)), self.bounds(node))

    def holds(self, condition: Node) -> Array:
        """The pieces in which it is surely defined and true."""
        return (self.bounds(condition).lo == 1) & ~self.doubt(condition)

    def fails(self, condition: Node) -> Array:
        return (self.bounds(condition).hi == 0) & ~self.doubt(condition)

    def span(self, node: Node) -> Span:
        """An exact range that holds in all pieces."""
        if node not in self._spans:
            found = self.facts.get(node, Span())
            if self._parent:
                found = found.meet(self._parent.span(node))
            known = node.data if node.kind == "number" else self.values.get(node)
            if node.kind in ("number", "variable") and isinstance(known, Fraction):
                found = Span.of(known)
            elif node.kind in SPANNED:
                found = found.meet(exact_span(node, [self.span(arg) for arg in node.args]))
            self._spans[node] = found
        return self._spans[node]

    def enter_cases(self) -> Array:
        """Narrow the argument of each jump to its case. The pieces for which that leaves nothing
        hold no trajectory, and are returned."""
        is_empty = np.zeros(self.batch.pieces, dtype=bool)
        for jump in sorted(self.cases, key=lambda jump: jump.args[0].number):
            (x,), case = jump.args, self.cases[jump]
            is_empty |= (case.lo > case.hi) & ~self.doubt(x)
            is_empty |= self._jump(jump).misses(case) & ~self.doubt(x)
            self._bounds[x] = self.bounds(x).meet(_arguments_for(jump, case))
        return is_empty

    # Branches

    def _is_inherited(self, node: Node) -> bool:
        """Whether a branch knows no more of its arguments. Networks are never evaluated again."""
        reads = self.batch.graph.reads
        return node.kind in ("layers", "row") or not any(reads(node, other) for other in self.facts)

    def _where(self, facts: Facts) -> Scope:
        if not facts or self._depth >= MOST_GUARDS:
            return self
        self.branches.append(Scope(self.batch, {}, facts, self.cases, self))
        return self.branches[-1]

    def _cases(self, node: Node) -> tuple[Value, Array]:
        """Each condition is read where none before it holds, and each value where it is taken."""
        is_open, doubt = np.ones(self.batch.pieces, dtype=bool), NO_DOUBT
        facts: Facts = {}
        taken: list[tuple[Array, Scope, Node]] = []
        is_exact = True  # so far, each condition has had one value for all pieces
        for condition, value in zip(node.args[:-1:2], node.args[1::2], strict=True):
            scope = self._where(facts)
            truth = scope.bounds(condition)
            is_exact &= isinstance(scope.value(condition), Fraction)
            doubt = doubt | (scope.doubt(condition) & is_open)
            if (may_hold := is_open & (truth.hi == 1)).any():
                own = facts if is_exact else implied(facts, condition, True)
                taken.append((may_hold, self._where(own), value))
            facts = facts if is_exact else implied(facts, condition, False)
            if not (is_open := is_open & (truth.lo < 1)).any():
                break
        else:
            taken.append((is_open, self._where(facts), node.args[-1]))
        for pieces, scope, value in taken:
            doubt = doubt | (scope.doubt(value) & pieces)
        if is_exact and isinstance(only := taken[0][1].value(taken[0][2]), Fraction):
            return only, doubt
        return self._joined(taken), doubt

    def _joined(self, taken: list[tuple[Array, Scope, Node]]) -> Enclosure:
        (seen, scope, value), *others = taken
        model, bounds = scope.model(value), scope.bounds(value)
        for pieces, scope, value in others:
            new, around, both = scope.model(value), scope.bounds(value), seen & pieces
            if both.any():
                new = models.choose(both, models.either(model, new), new)
                around = where(both, around.hull(bounds), around)
            model, bounds = models.choose(pieces, new, model), where(pieces, around, bounds)
            seen = seen | pieces
        return self._nonlinear(model, bounds)

    # The rules

    def _evaluated(self, node: Node) -> tuple[Value, Array]:
        if node.kind == "cases":
            return self._cases(node)
        args, doubt = [self.value(arg) for arg in node.args], NO_DOUBT
        for arg in node.args if node.is_partial else ():
            doubt = doubt | self.doubt(arg)
        if node.kind == "require":
            x, condition = node.args
            is_exact = isinstance(args[0], Fraction)
            own = args[0] if is_exact else Enclosure(self.model(x), self.bounds(x))
            return own, doubt | ~self.holds(condition)
        fractions = [x for x in args if isinstance(x, Fraction)]
        if len(fractions) == len(args) and (exact := exact_value(node, fractions)) is not None:
            return exact, doubt
        return self._enclosed(node), doubt

    def _enclosed(self, node: Node) -> Enclosure:
        args, data, model, bounds = node.args, node.data, self.model, self.bounds
        match node.kind:
            case "number":
                own = Interval.of(data) if isinstance(data, Fraction) else data
                return Enclosure(None, own.repeated(self.batch.pieces))
            case "sum":
                *weights, constant = data.rounded
                return Enclosure(
                    models.combination(weights, [model(x) for x in args], constant), None
                )
            case "product":
                return Enclosure(self._named(models.product(model(args[0]), model(args[1]))), None)
            case "square":
                return Enclosure(self._named(models.square(model(args[0]), bounds(args[0]))), None)
            case "smooth":
                return self._nonlinear(*applied(data[0], model(args[0]), bounds(args[0])))
            case "max" | "abs":
                a, b, difference = args
                greater = abs(bounds(a)) if node.kind == "abs" else bounds(a).maximum(bounds(b))
                return self._nonlinear(
                    models.maximum(model(a), model(b), bounds(difference)), greater
                )
            case "remainder":
                period = bounds(args[1]).hull(Interval(0.0, 0.0))
                return self._nonlinear(model(args[0]), bounds(args[0]).meet(period))
            case "table":
                found = data.interpolated([model(x) for x in args], [bounds(x) for x in args])
                return self._nonlinear(*found)
            case "entry":
                return Enclosure(None, data.entries([bounds(x) for x in args]))
            case "layers":
                columns = self.batch.columns
                vector, box = through(data, models.vector([model(x) for x in args]), columns.free)
                columns.free = max(columns.free, len(vector.terms))
                return Enclosure(vector, box)
            case "row":
                whole = model(args[0]).entry(data)
                return self._nonlinear(whole, bounds(args[0])[:, data])
            case "not":
                truth = bounds(args[0])
                return Enclosure(None, Interval(1 - truth.hi, 1 - truth.lo))
            case "all":
                lo, hi = np.min([(bounds(x).lo, bounds(x).hi) for x in args], axis=0)
                return Enclosure(None, Interval(lo, hi))
        if node.kind not in JUMPS:
            raise UnprovenError(f"{node.data!a:.80} is read where it has no value")
        found = self._jump(node)
        found = found.meet(self.cases[node]) if node in self.cases else found
        if node.kind != "floor":
            return Enclosure(None, found)
        sloped = models.combination([1.0], [model(args[0])], -0.5, 0.5)  # it is within 1 below x
        is_wide = found.hi - found.lo > 1
        return self._nonlinear(models.choose(is_wide, sloped, Model.of(found)), found)

    def _named(self, model: Model) -> Model:
        return self.batch.columns.named(model) if self.batch.names_errors else model

    def _nonlinear(self, model: Model, bounds: Interval) -> Enclosure:
        """Even a constant is named, or a piece's result would depend on the others in its batch."""
        return Enclosure(self._named(models.or_bounds(model, bounds)), bounds)

    def _arithmetic_bounds(self, node: Node) -> Interval:
        """Of a sum, a product or a square. They are slow to find, and seldom needed."""
        args = [self.bounds(arg) for arg in node.args]
        if node.kind != "sum":
            return args[0] * args[1] if node.kind == "product" else args[0].squared()
        (*numerators, total), divisor = node.data.over_divisor
        for x, weight, numerator in zip(args, node.data.weights, numerators, strict=True):
            self.batch.graph.pulse()
            is_unit = divisor == 1 and abs(weight) == 1
            total = total + ((x if weight > 0 else -x) if is_unit else x * numerator)
        return total if divisor == 1 else total.divided(divisor)

    def _jump(self, node: Node) -> Interval:
        x, data = self.bounds(node.args[0]), node.data
        if node.kind == "place":
            return data[0].places(data[1], x)
        if node.kind == "floor":
            found = Interval(np.floor(x.lo), np.floor(x.hi))
        else:
            found = Interval(1.0 * (x.lo >= data.least), 1.0 * (x.hi >= data.least))
        if not (found.lo < found.hi).any():
            return found
        return found.meet(_jump_over(node, self.span(node.args[0])))


def _jump_over(node: Node, x: Span) -> Interval:
    if node.kind == "above":
        sides = (side(node.data.threshold, node.data.is_strict, holds) for holds in (True, False))
        holds, fails = map(x.is_within, sides)
        return Interval(1.0 * holds, 1.0 - fails) if holds != fails else Interval(0.0, 1.0)
    low, (end, is_open) = x.low.end, x.negated
    if not -(2**53) < min(low, end) <= max(low, end) < 2**53:
        return Interval(-math.inf, math.inf)
    last = math.ceil(-end) - 1 if is_open else math.floor(-end)
    return Interval(float(math.floor(low)), float(last))


def _arguments_for(jump: Node, case: Interval) -> Interval:
    """Bounds on the arguments at which a jump lies within a case."""
    if jump.kind == "floor":
        return case + Interval(0.0, 1.0)
    if jump.kind == "place":
        return Interval(-np.inf, np.inf)
    edge = Interval.of(jump.data.threshold)
    return Interval(
        np.where(case.lo >= 1, edge.lo, -np.inf), np.where(case.hi <= 0, edge.hi, np.inf)
    )


def implied(facts: Facts, condition: Node, holds: bool) -> Facts:
    """The facts, and what plainly follows where a condition is defined and has this truth value."""
    facts, pending, seen = dict(facts), [(condition, holds)], set()
    while pending:
        node, truth = item = pending.pop()
        if item in seen:
            continue
        seen.add(item)
        if node.kind == "not":
            pending.append((node.args[0], not truth))
        elif node.kind == "all" and truth:
            pending += [(arg, True) for arg in node.args]
        elif node.kind == "above":
            known = side(node.data.threshold, node.data.is_strict, truth)
            facts[node.args[0]] = known.meet(facts.get(node.args[0], Span()))
    return facts
