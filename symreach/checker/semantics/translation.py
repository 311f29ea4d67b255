"""A claim's formulas as nodes, once it is said what each variable stands for."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

from ..arithmetic.intervals import Interval, float_above, float_below
from ..reading.archive import expect
from ..reading.claim import Assumption, Range, Rows
from ..reading.formulas import COMPARISONS, CONNECTIVES, Formula
from . import networks
from .nodes import Form, Node, constant, of
from .operations import ONE, ZERO, Operations

DIGITS_ERROR = Fraction(1, 10**30)  # relative, of a constant that is known only by its digits
MOST_DEFINITIONS = 400  # laws and outputs that read one another in a chain

Jumps = dict[int, list[Node]]  # for a formula's number, those asked for in translating it


class Translation:
    """`bound` has the variables' values. The `definitions` give others in terms of those."""

    def __init__(
        self, ops: Operations, jumps: Jumps, bound: dict[Formula, Form], definitions: Rows
    ) -> None:
        self.ops, self._jumps, self._definitions = ops, jumps, definitions
        self._done: dict[Any, Any] = dict(bound)
        self._open: set[Formula] = set()

    def value(self, formula: Formula) -> Form:
        return self._translated(formula)

    def condition(self, formula: Formula | None) -> Node:
        return self.ops.true if formula is None else self._translated(formula)

    def _translated(self, formula: Formula) -> Any:
        if formula in self._done:
            return self._done[formula]
        if formula.head == "Variable":
            self._done[formula] = self._defined(formula)
            return self._done[formula]
        expect(not formula.is_temporal, "it looks ahead in time where it cannot")
        args = [self._translated(arg) for arg in formula.args]
        first = len(self.ops.jumps)
        if formula.head in CONNECTIVES:
            self._done[formula] = self.ops.connective(formula.head, args)
        elif formula.head in COMPARISONS:
            self._done[formula] = self.ops.comparison(formula.head, *args)
        else:
            self._done[formula] = self.ops.bounded(self._value(formula, args))
        self._jumps.setdefault(formula.number, []).extend(self.ops.jumps[first:])
        return self._done[formula]

    def _defined(self, variable: Formula) -> Form:
        name = ascii(variable.data)
        expect(variable in self._definitions, f"{name:.80} is read where it has no value")
        expect(variable not in self._open, f"{name:.80} is defined in a circle")
        expect(len(self._open) < MOST_DEFINITIONS, "its definitions are nested too deeply")
        self._open.add(variable)
        value = self.value(self._definitions[variable])
        self._open.remove(variable)
        return value

    def _value(self, formula: Formula, args: list[Any]) -> Form:
        ops, data = self.ops, formula.data
        match formula.head:
            case "Number":
                return constant(data)
            case "Float":
                return constant(data[0])
            case "Constant" if isinstance(data, str):
                return ops.pi if data == "pi" else ops.function("exp", ONE)
            case "Constant":
                low, high = sorted(data[1] * (1 + way * DIGITS_ERROR) for way in (-1, 1))
                return of(ops.node("number", data=Interval(float_below(low), float_above(high))))
            case "Undefined" | "Refused" | "Registered":
                return ops.undefined
            case "Add":
                return Form.total(args)
            case "Mul":
                return reduce(ops.product, args)
            case "Pow":
                return ops.power(*args)
            case "Max" | "Min":
                return ops.extreme(args, formula.head == "Max")
            case "Mod":
                return ops.modulo(*args)
            case "Heaviside":
                return ops.by_sign(args[0], ZERO, args[1], ONE)
            case "atan2":
                return ops.angle(*args)
            case "Piecewise":
                return ops.cases(list(zip(args[1::2], args[::2], strict=True)), ops.undefined)
            case "Argmax":
                return ops.argmax(args)
            case "Entry":
                return ops.entry(args[0], args[1:])
            case "Table":
                return ops.table(data, args)
            case "Network":
                if (key := (data[0], formula.args)) not in self._done:
                    self._done[key] = networks.outputs(ops, data[0], args)
                return self._done[key][data[1]]
        return ops.function(formula.head, args[0])

    def within(self, x: Form, ranges: Sequence[Range]) -> Node:
        """That it lies in one of them."""
        ops = self.ops

        def inside(span: Range) -> Node:
            ends = (span.low, 1, span.open_low), (span.high, -1, span.open_high)
            sides = [
                ops.positive((x - self.value(end)) * way, own) for end, way, own in ends if end
            ]
            return ops.every(sides)

        return ops.some([inside(span) for span in ranges])

    def keeps(self, x: Form, assumption: Assumption) -> Node:
        ops, signs = self.ops, assumption.signs
        parts = [ops.positive(x * -way, is_strict=0 not in signs) for way in {-1, 1} - signs]
        if signs == {-1, 1}:
            parts.append(ops.comparison("!=", x, ZERO))
        if assumption.lattice:
            count = (x - assumption.lattice[1]) * Fraction(1, assumption.lattice[0])
            parts.append(ops.positive(ops.floor(count) - count, is_strict=False))
        return ops.every(parts)
