"""The one reader of a condition along trajectories.

Each comparison becomes a *monitored* value: one more output of the step, which is positive where
the comparison holds. The condition is then decided from those outputs, or from bounds on them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.model.expressions import Expr
from symreach.model.parser import Parser
from symreach.program.affine import Affine
from symreach.program.conditions import TRUE as ALWAYS
from symreach.program.conditions import (
    Comparison,
    Condition,
    Junction,
    all_of,
    comparisons,
    conjuncts,
    fold,
)

Monitors = Sequence[tuple[str, Expr]]  # variables and conditions, each with what to call it


def monitors_of(symbols: Iterable[Expr]) -> Monitors:
    return [(symbol.name, symbol) for symbol in symbols]


@dataclass(frozen=True)
class MonitoredCondition:
    """And and Or over comparisons of single outputs with zero.

    Its methods take arrays that end in (outputs, columns), and drop the axis of the outputs.
    """

    tree: Condition = ALWAYS

    @staticmethod
    def of(condition: Condition, first: int) -> MonitoredCondition:
        """Its comparisons, in order, are the outputs from `first` on."""
        outputs = count(first)
        return MonitoredCondition(_relabelled(condition, lambda _: next(outputs)))

    @staticmethod
    def all_of(parts: Iterable[MonitoredCondition]) -> MonitoredCondition:
        return MonitoredCondition(all_of(part.tree for part in parts))

    def shifted(self, by: int) -> MonitoredCondition:
        """For outputs that stand so many places later."""
        return MonitoredCondition(_relabelled(self.tree, lambda own: _output(own) + by))

    @property
    def always_holds(self) -> bool:
        return self.tree == ALWAYS

    @property
    def outputs(self) -> list[int]:
        return list(map(_output, comparisons(self.tree)))

    @property
    def is_comparison(self) -> bool:
        return isinstance(self.tree, Comparison)

    @property
    def needs_all(self) -> bool:
        """Of its `parts`; otherwise one of them is enough."""
        return isinstance(self.tree, Comparison) or self.tree.needs_all

    @property
    def parts(self) -> list[MonitoredCondition]:
        own = () if isinstance(self.tree, Comparison) else self.tree.parts
        return list(map(MonitoredCondition, own))

    @property
    def conjuncts(self) -> list[MonitoredCondition]:
        return list(map(MonitoredCondition, conjuncts(self.tree)))

    def holds(self, values: Array) -> Array:
        """Given lower bounds, where it surely holds. Given upper bounds, where it may."""

        def compare(comparison: Comparison) -> Array:
            value = values[..., _output(comparison), :]
            return value > 0 if comparison.strict else value >= 0

        def join(operation: Any, parts: list[Array]) -> Array:
            return operation(np.broadcast_arrays(*parts), axis=0)

        found = fold(self.tree, compare, partial(join, np.all), partial(join, np.any))
        return np.broadcast_to(found, _without_outputs(values))

    def truth(self, bounds: Interval) -> tuple[Array, Array]:
        """Where it surely holds, and where it may."""
        return self.holds(bounds.lo), self.holds(bounds.hi)

    def margin(self, values: Array) -> tuple[Array, Array]:
        """By how much it holds, and the output that decides that."""
        found = fold(
            self.tree,
            lambda own: (values[..., _output(own), :], _output(own)),
            partial(_deciding, np.argmin, np.inf),
            partial(_deciding, np.argmax, -np.inf),
        )
        margins, outputs = (np.broadcast_to(x, _without_outputs(values)) for x in found)
        return margins, outputs


def _output(comparison: Comparison) -> int:
    (output,) = comparison.form.terms
    return output


def _without_outputs(values: Array) -> tuple[int, ...]:
    return (*values.shape[:-2], values.shape[-1])


def _relabelled(condition: Condition, output_of: Callable[[Comparison], int]) -> Condition:
    if isinstance(condition, Comparison):
        return Comparison(Affine.variable(output_of(condition)), condition.strict)
    parts = tuple(_relabelled(part, output_of) for part in condition.parts)
    return Junction(condition.needs_all, parts)


def _deciding(choose: Any, neutral: float, parts: list[tuple[Array, Array]]) -> tuple[Any, Any]:
    """Of some margins, each with its output, the one that `choose` picks."""
    if not parts:
        return neutral, 0
    arrays = np.broadcast_arrays(*(array for part in parts for array in part))
    margins, outputs = np.array(arrays[::2]), np.array(arrays[1::2])
    best = choose(margins, axis=0)[None]
    return np.take_along_axis(margins, best, 0)[0], np.take_along_axis(outputs, best, 0)[0]


def read_monitors(
    parser: Parser, monitors: Monitors, first: int = 0
) -> tuple[list[Affine], list[MonitoredCondition]]:
    """The forms of the monitored values, which are to be the outputs from `first` on; and the
    conditions among the monitors."""
    forms, conditions = list[Affine](), []
    for what, item in monitors:
        if item.is_condition or item.head == "Slacks":
            condition = (
                parser.read_condition(item, what)
                if item.is_condition
                else _slacks(parser, item.args[0], what)
            )
            conditions.append(MonitoredCondition.of(condition, first + len(forms)))
            forms += [comparison.form for comparison in comparisons(condition)]
        else:
            forms.append(parser.bound[item])
    return forms, conditions


def _slacks(parser: Parser, condition: Expr, what: str) -> Condition:
    """Of a `normal_form`: a comparison of each difference as it was written, and nothing joined."""
    if not condition.is_comparison:
        parts = tuple(_slacks(parser, part, what) for part in condition.args)
        return Junction(condition.head == "And", parts)
    head, (left, right) = condition.head, condition.args
    difference = parser.read(left - right, what)
    if head in ("==", "!="):
        sides = (Comparison(side, strict=head == "!=") for side in (difference, -difference))
        return Junction(head == "==", tuple(sides))
    return Comparison(difference if ">" in head else -difference, strict="=" not in head)
