"""Builds a program from affine forms, sharing equal nodes and keeping track of branches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import TypeVar

from symreach.common.budget import spend
from symreach.program import functions
from symreach.program.affine import Affine, as_fraction
from symreach.program.conditions import (
    FALSE,
    TRUE,
    Comparison,
    Condition,
    all_of,
    any_of,
    compare,
    conjuncts,
    fold,
    holes,
    tightest,
)
from symreach.program.operations import (
    Clip,
    Domain,
    Floor,
    Jump,
    Kinked,
    Magnitude,
    Operation,
    Select,
    UnitStep,
    Within,
)
from symreach.program.program import Branch, Node, Origin, Program
from symreach.program.ranges import Range

Limit = Fraction | float  # a float only when infinite
Built = TypeVar("Built")
MOST_NESTED = 3  # how deep in Max and Min the other side of a comparison is looked for
MOST_PAIRED = 16  # argmax compares every pair of so many scores, and splits a longer list


class Builder:
    def __init__(self, inputs: Sequence[str]) -> None:
        self.inputs = tuple(inputs)
        self.nodes: list[Node] = []
        self.origin = Origin("", "", "")
        self.branch: Branch | None = None
        self.enclosing: list[
            Branch | None
        ] = []  # branches that contain it, whose nodes it may read
        self._known: dict[Node, Affine] = {}
        self._extremes: dict[int, dict[Affine, tuple[Sequence[Affine], int]]] = {}  # by last node
        self._indices: dict[Affine, Affine] = {}  # each argmax, by its direction
        self._as_written: dict[tuple[Condition, Branch | None], Condition] = {}  # see `positive`

    def finish(self, outputs: Sequence[Affine]) -> Program:
        """The nodes that the outputs need, and those that check a domain."""
        whole, first = Program(self.inputs, tuple(self.nodes), tuple(outputs)), len(self.inputs)
        checks = {v for v, node in enumerate(self.nodes, first) if node.operation.is_partial}
        needed = whole.behind(checks.union(*(form.terms for form in outputs)))
        return whole.only(sorted(needed | set(range(first))), outputs)

    def graft(
        self,
        program: Program,
        inputs: Sequence[Affine],
        instead: Callable[[int, Node], Affine | None] = lambda variable, node: None,
    ) -> list[Affine]:
        """The outputs of another program, given its first inputs; it reads no others.

        `instead` may give a form in place of a variable, from its node in this builder's terms.
        """
        values = dict(enumerate(inputs))
        for variable, node in enumerate(program.nodes, len(program.inputs)):
            args = tuple(arg.substitute(values.__getitem__) for arg in node.args)
            branch = node.branch and node.branch.rewritten(
                lambda form: form.substitute(values.__getitem__), values.keys()
            )
            own = replace(node, args=args, branch=branch)
            other = instead(variable, own)
            values[variable] = self._add(own) if other is None else other
        return [form.substitute(values.__getitem__) for form in program.outputs]

    @property
    def so_far(self) -> Program:
        return Program(self.inputs, tuple(self.nodes), ())

    def inputs_behind(self, variables: set[int]) -> set[int]:
        return set(self.so_far.inputs_behind(variables))

    def _node(self, variable: int) -> Node | None:
        return self.nodes[variable - len(self.inputs)] if variable >= len(self.inputs) else None

    def apply(self, operation: Operation, *args: Affine) -> Affine:
        node = Node(operation, args, None, self.origin)
        if self.branch and node not in self._known and not self._is_harmless(node):
            node = replace(node, branch=self.branch)
        return self._add(node)

    def _add(self, node: Node) -> Affine:
        fresh = Affine.variable(len(self.inputs) + len(self.nodes))
        if (value := self._known.setdefault(node, fresh)) is fresh:
            self.nodes.append(node)
            spend()
        return value

    def _is_harmless(self, node: Node) -> bool:
        """Whether it costs nothing to compute outside its branch too, where it can be shared."""
        sources = filter(None, map(self._node, node.reads))
        exact = isinstance(node.operation, Kinked | UnitStep | Select)
        return exact and all(source.branch is None for source in sources)

    def within(self, condition: Condition, build: Callable[[], Built]) -> Built:
        """Build what matters only where `condition` holds."""
        if condition == TRUE:
            return build()
        return self.where(self.indicator(condition), condition, build)

    def where(self, switch: Affine, known: Condition, build: Callable[[], Built]) -> Built:
        """Build what matters only where `switch` is 1, which implies `known`."""
        outer, depth = self.branch, len(self.enclosing)
        self.enclosing.append(outer)
        known = all_of([known, *self._written_forms(known)])
        chosen = list(filter(None, map(self._chosen, conjuncts(known))))
        sources = (self._node(variable) for part in chosen for variable in part.form.terms)
        self.enclosing += [node.branch for node in sources if node and node.branch]
        known = all_of([known, *chosen])
        facts = tuple(part.form for part in conjuncts(known) if isinstance(part, Comparison))
        inner = Branch(switch, facts, tuple(holes(known)))
        gaps = (*inner.holes, *self._nonzero_arguments(inner))
        if outer:
            switch = self._both(outer.active, switch)
            facts, gaps = facts + outer.facts, gaps + outer.holes
        self.branch = Branch(switch, tuple(dict.fromkeys(facts)), tuple(dict.fromkeys(gaps)))
        try:
            return build()
        finally:
            self.branch = outer
            del self.enclosing[depth:]

    def _written_forms(self, known: Condition) -> Iterator[Condition]:
        """The comparisons that `positive` put as parts of `known`."""
        parts = conjuncts(known)
        for (result, branch), written in self._as_written.items():
            if all(part in parts for part in conjuncts(result)) and branch in self.enclosing:
                yield written

    def _chosen(self, fact: Condition) -> Comparison | None:
        """A comparison of a choice that its constant side fails holds of the other side."""
        if not isinstance(fact, Comparison) or not (node := self.sole_node(fact.form)):
            return None
        if not isinstance(node.operation, Select):
            return None
        on, off = (side * fact.form.lead + fact.form.constant for side in node.args[1:])
        if on.is_constant or not off.is_constant or fact.holds_at(off.constant):
            return None
        return Comparison(on, fact.strict)

    def _nonzero_arguments(self, branch: Branch) -> Iterator[Affine]:
        """A guard that keeps |x| or a power of x from zero keeps x from it."""
        for form in (*branch.facts, *branch.holes):
            inner = self._under_size(form)
            if inner and branch.excludes(form.direction):
                yield inner

    def _under_size(self, form: Affine) -> Affine | None:
        """x, if the one variable of `form` is |x| or a positive power of x."""
        node = self.sole_node(form)
        is_size = node and (
            isinstance(node.operation, Magnitude) or functions.exponent_of(node.operation) > 0
        )
        return node.args[0] if node and is_size else None

    def is_nonzero(self, form: Affine) -> bool:
        """Whether the guards of the present branch keep `form` from zero."""
        if self.branch is None:
            return False
        inner = None if form.constant else self._under_size(form)
        return self.branch.excludes(form) or (inner is not None and self.is_nonzero(inner))

    def sole_node(self, form: Affine) -> Node | None:
        """The node of which `form` is a multiple plus a constant."""
        return self._node(next(iter(form.terms))) if len(form.terms) == 1 else None

    def _both(self, outer: Affine, inner: Affine) -> Affine:
        """Valid everywhere, though `inner` is valid only where `outer` is 1."""
        branch, self.branch = self.branch, None
        both = self.select(outer, inner, Affine.number(0))
        self.branch = branch
        return both

    def choose(
        self, condition: Condition, then: Callable[[], Affine], otherwise: Callable[[], Affine]
    ) -> Affine:
        if condition in (TRUE, FALSE):
            return then() if condition == TRUE else otherwise()
        origin = self.origin
        on, off = self.within(condition, then), self.within(~condition, otherwise)
        self.origin = origin
        return self.select(self.indicator(condition), on, off)

    def select(self, switch: Affine, on: Affine, off: Affine) -> Affine:
        if on.terms == off.terms and all(
            node.branch in (None, self.branch) for node in filter(None, map(self._node, on.terms))
        ):
            return off + switch * (on.constant - off.constant)
        if switch.is_constant:
            return on if switch.constant else off
        return self.apply(Select(), switch, on, off)

    def indicator(self, condition: Condition) -> Affine:
        """1 where the condition holds, else 0."""

        def step(comparison: Comparison) -> Affine:
            if comparison.strict:
                return self.apply(UnitStep(), comparison.form)
            return 1 - self.apply(UnitStep(), -comparison.form)

        def every(parts: list[Affine]) -> Affine:
            result = Affine.number(1)
            for part in parts:
                result = self.select(part, result, Affine.number(0))
            return result

        return fold(condition, step, every, lambda parts: 1 - every([1 - p for p in parts]))

    def multiply(self, a: Affine, b: Affine) -> Affine:
        if a.is_constant or b.is_constant:
            return b * a.constant if a.is_constant else a * b.constant
        scale = a.lead if b.lead == 1 else b.lead if a.lead == 1 else a.lead * b.lead
        a, b = sorted((a.monic, b.monic), key=lambda form: list(form.terms))
        if a == b:
            return self.power(a, Fraction(2)) * scale
        return self.apply(functions.Multiply(), a, b) * scale

    def power(self, base: Affine, exponent: Fraction) -> Affine:
        if exponent in (0, 1):
            return base if exponent else Affine.number(1)

        def plain() -> Affine:
            return self.apply(functions.power(exponent), base)

        if self.branch and exponent < 0 and exponent.denominator == 1:
            low, high = self.branch.limits(base)
            if low < 0 < high:
                # A guard such as |x| > 0.1 leaves a range on each side of the pole.
                return self.choose(compare(base, strict=True), plain, plain)
        return plain()

    def angle(self, y: Affine, x: Affine) -> Affine:
        """atan2, with its jump on the negative x axis made explicit."""

        def folded() -> Affine:
            upper = self.apply(functions.Angle(), self.apply(Magnitude(), y), x)
            return self.select(self.indicator(compare(y, strict=False)), upper, -upper)

        return self.choose(
            compare(-x, strict=True), folded, lambda: self.apply(functions.Angle(), y, x)
        )

    def magnitude(self, x: Affine) -> Affine:
        if x.is_constant:
            return Affine.number(abs(x.constant))
        return self.apply(Magnitude(), x.monic) * abs(x.lead)

    def clip(self, x: Affine, low: Limit, high: Limit) -> Affine:
        if x.is_constant or low >= high:
            return Affine.number(as_fraction(min(max(x.constant, low), high)))
        if (low, high) == (-math.inf, math.inf):
            return x
        inner = self._node(next(iter(x.terms)))
        if inner and isinstance(inner.operation, Clip) and len(x.terms) == 1 and x == x.direction:
            kinks = [k if math.isinf(k) else Fraction(k) for k in inner.operation.kinks]
            return self.clip(inner.args[0], *(min(max(kink, low), high) for kink in kinks))
        if float(low) == low and float(high) == high:
            return self.apply(Clip(float(low), float(high)), x)
        # A limit such as 1/3 is no float: move it into the forms, which are exact.
        if low == -math.inf:
            return -self.clip(-x, -high, math.inf)
        start = as_fraction(low)
        if high == math.inf:
            return self.apply(Clip(0.0, math.inf), x - start) + start
        width = as_fraction(high) - start
        return self.apply(Clip(0.0, 1.0), (x - start) * (1 / width)) * width + start

    def required_within(self, x: Affine, allowed: Range) -> Affine:
        """`x`, with a check that it stays in range unless it plainly does."""
        inner = self.sole_node(x)
        if (
            inner
            and isinstance(inner.operation, Clip)
            and all(map(math.isfinite, inner.operation.kinks))
        ):
            ends = [x.lead * Fraction(kink) + x.constant for kink in inner.operation.kinks]
            if all(end in allowed for end in ends):
                return x
        for end, side, is_open in zip(allowed, (1, -1), allowed.opens, strict=True):
            if is_open:
                self.require((x - end) * side, Domain(low=0.0, closed=False))
        return self.apply(Within(Domain(*allowed.outer), checked=True), x)

    def require(self, x: Affine, domain: Domain) -> None:
        """Check that `x` stays in `domain`."""
        self.apply(Within(domain, checked=True), x)

    def extreme(self, forms: Sequence[Affine], largest: bool) -> Affine:
        """Max or Min. Constants come last, so that the result's range shows them."""
        result, *others = sorted(forms, key=lambda form: form.is_constant)
        for other in others:
            limit = other.constant if other.is_constant else Fraction(0)
            limits = (limit, math.inf) if largest else (-math.inf, limit)
            if other.is_constant:
                result = self.clip(result, *limits)
            else:
                result = other + self.clip(result - other, *limits)
        if result.terms and result not in forms:
            self._extremes.setdefault(max(result.terms), {})[result] = forms, 1 if largest else -1
        return result

    def positive(self, form: Affine) -> Condition:
        """form > 0, put so that it is decided even where the form rests at exactly 0.

        A branch on the result also knows the comparison as written, so it may divide by the form.
        """
        if form.is_constant:
            return compare(form, strict=True)
        if index := self._indices.get(form.direction):
            scale = form.lead / index.lead
            signed, rest = index * (1 if scale > 0 else -1), form - index * scale
            edge = math.floor(-rest.constant / abs(scale)) + Fraction(1, 2)
            return compare(signed - edge, strict=True)
        for extreme in self._extremes.get(max(form.terms), ()):
            for member in self._members(extreme, MOST_NESTED):
                gap = extreme - member
                if gap.terms and gap.monic == form.monic:
                    side = 1 if form.lead / gap.lead > 0 else -1
                    result = tightest([self._beyond(extreme, member, side, MOST_NESTED)])
                    if result not in (TRUE, FALSE):
                        self._as_written[result, self.branch] = compare(form, strict=True)
                    return result
        return compare(form, strict=True)

    def _arguments(self, form: Affine, depth: int) -> tuple[Sequence[Affine], int]:
        """If it is a Max, its arguments and 1; if a Min, its arguments and -1."""
        alike = self._extremes.get(max(form.terms), {}) if depth and form.terms else {}
        return alike.get(form, ((), 0))

    def _members(self, form: Affine, depth: int) -> Iterator[Affine]:
        for argument in self._arguments(form, depth)[0]:
            yield argument
            yield from self._members(argument, depth - 1)

    def _beyond(self, form: Affine, member: Affine, side: int, depth: int) -> Condition:
        """side · (form - member) > 0, with each Max and Min that holds the member opened up."""
        if form == member or member not in self._members(form, depth):
            return compare((form - member) * side, strict=True)
        arguments, sign = self._arguments(form, depth)
        parts = (self._beyond(argument, member, side, depth - 1) for argument in arguments)
        return any_of(parts) if sign == side else all_of(parts)

    def argmax(self, forms: Sequence[Affine]) -> Affine:
        """The index of the first greatest."""
        index = self._first_greatest(forms)
        if index.terms:
            self._indices[index.direction] = index
        return index

    def _first_greatest(self, forms: Sequence[Affine]) -> Affine:
        """It is the first that no later one exceeds."""
        if len(forms) > MOST_PAIRED:
            middle = len(forms) // 2
            early, late = forms[:middle], forms[middle:]
            lead = self.extreme(late, largest=True) - self.extreme(early, largest=True)
            switch = self.jump(UnitStep(), lead)
            return self.select(switch, self.argmax(late) + middle, self.argmax(early))
        unbeaten = [
            1 - self._any([self.jump(UnitStep(), later - form) for later in forms[i + 1 :]])
            for i, form in enumerate(forms)
        ]

        def first(start: int, stop: int) -> Affine:
            if stop - start == 1:
                return Affine.number(start)
            middle = (start + stop) // 2
            switch = self._any(unbeaten[start:middle])
            return self.select(switch, first(start, middle), first(middle, stop))

        return first(0, len(forms))

    def _any(self, switches: Sequence[Affine]) -> Affine:
        """1 where one of the switches is, by a balanced tree."""
        if len(switches) < 2:
            return switches[0] if switches else Affine.number(0)
        middle = len(switches) // 2
        return self.select(
            self._any(switches[:middle]), Affine.number(1), self._any(switches[middle:])
        )

    def jump(self, operation: Jump, x: Affine) -> Affine:
        if x.is_constant:
            return Affine.number(operation.exact(x.constant))
        return self.apply(operation, x)

    def remainder(self, x: Affine, period: Fraction = Fraction(1)) -> Affine:
        """x - period · floor(x / period). Unscaled, so that whole numbers stay whole."""
        part = x - self.jump(Floor(), x * (1 / period)) * period
        span = Domain(*Range(min(Fraction(0), period), max(Fraction(0), period)).outer)
        return part if part.is_constant else self.apply(Within(span), part)
