"""Decides a requirement from a table of monitored values, or of bounds on them.

A table is shaped (steps + 1, outputs, columns). A formula is read at *positions*. Those of a map
are its samples. A flow's step may be monitored in equal parts, and then each part gives two
positions: its beginning, and the open stretch up to the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.kernel.temporal import at_samples, evaluate, sliding
from symreach.model.expressions import TEMPORAL, Expr
from symreach.model.monitors import MonitoredCondition
from symreach.model.requirements.windows import horizon, window_of
from symreach.program.affine import Affine
from symreach.program.conditions import Comparison, Condition, comparisons, fold
from symreach.program.temporal import Temporal

Reading = Callable[[MonitoredCondition], Array]  # of a condition at each step, from some table
Undecided = Iterator[tuple[MonitoredCondition, Array]]  # each with the steps at which it matters


@dataclass(frozen=True)
class StateAtom:
    """A condition at the sample; and in each part of the step, if it is read there."""

    sample: MonitoredCondition
    parts: tuple[MonitoredCondition, ...] = ()

    def values(self, read: Reading, stride: int) -> Array:
        sampled = read(self.sample)
        if stride == 1:
            return sampled
        values = at_samples(np.repeat(sampled, stride, axis=0), stride)
        for place, part in enumerate(self.parts):  # the bounds of a part hold at its ends too
            values[2 * place + 1 :: stride] = own = read(part)
            if place:
                values[2 * place :: stride] = own
        return values[: 1 - stride]


@dataclass(frozen=True)
class ClockAtom:
    """Comparisons of the step's number with constants. They are exact, where bounds over a part
    could not tell its end from its inside."""

    condition: Condition

    def is_on_grid(self, parts: int) -> bool:
        """Whether it changes only where a part begins. If not, it has no one value over each."""
        forms = (own.form for own in comparisons(self.condition))
        return all((form.constant / form.lead * parts).denominator == 1 for form in forms)

    def values(self, read: Reading, stride: int) -> Array:
        like = read(MonitoredCondition())
        positions = np.arange((len(like) - 1) * stride + 1)

        def compare(comparison: Comparison) -> Array:
            edge = -comparison.form.constant / comparison.form.lead * stride
            edge = min(max(edge, Fraction(-1)), Fraction(len(positions)))
            if comparison.form.lead > 0:
                return positions >= (math.floor(edge) + 1 if comparison.strict else math.ceil(edge))
            return positions <= (math.ceil(edge) - 1 if comparison.strict else math.floor(edge))

        holds = fold(self.condition, compare, partial(np.all, axis=0), partial(np.any, axis=0))
        holds = np.broadcast_to(np.reshape(holds, (-1, 1)), (len(positions), like.shape[1]))
        return holds if like.dtype == bool else np.where(holds, np.inf, -np.inf)


Atom = StateAtom | ClockAtom


@dataclass(frozen=True, eq=False)
class Monitor:
    """The formula must hold at each position whose windows end in the table; or if it `is_goal`,
    at some such sample."""

    is_goal: bool
    formula: Temporal
    atoms: tuple[Atom, ...]
    stride: int = 1  # positions in a step
    ahead: Fraction = Fraction(0)  # steps

    @staticmethod
    def of(is_goal: bool, formula: Expr, atoms: dict[Expr, Atom], parts: int = 0) -> Monitor:
        """The formula is `in_steps`, and a step has so many `parts` if it is monitored in any."""
        stride, numbers = max(1, 2 * parts), {atom: i for i, atom in enumerate(atoms)}

        @cache
        def node(part: Expr) -> Temporal:
            operator: Any = part.head.lower()
            if not part.is_temporal:
                return Temporal("atom", atom=numbers[part])
            if part.head not in TEMPORAL:
                return Temporal(operator, tuple(map(node, part.args)))
            first, last = (end * stride for end in window_of(part))
            window = math.ceil(first), math.floor(last)
            return Temporal(operator, tuple(map(node, part.args[:-2])), *window)

        return Monitor(is_goal, node(formula), tuple(atoms.values()), stride, horizon(formula))

    @staticmethod
    def on_truths(is_goal: bool, formula: Expr, atoms: Sequence[Expr]) -> Monitor:
        """For tables of a map that have the truth of each of these atoms."""
        read = (MonitoredCondition(Comparison(Affine.variable(i), True)) for i in range(len(atoms)))
        return Monitor.of(is_goal, formula, dict(zip(atoms, map(StateAtom, read), strict=True)))

    @property
    def plain(self) -> MonitoredCondition | None:
        """Its condition, if that is all that it is, and a row of the table settles a step."""
        if self.formula.parts or self.stride > 1 or not isinstance(self.atoms[0], StateAtom):
            return None
        return self.atoms[0].sample

    @cached_property
    def outputs(self) -> list[int]:
        read = (atom for atom in self.atoms if isinstance(atom, StateAtom))
        return [i for atom in read for own in (atom.sample, *atom.parts) for i in own.outputs]

    def _evaluated(self, read: Reading) -> dict[Temporal, Array]:
        atoms = [atom.values(read, self.stride) for atom in self.atoms]
        return evaluate(self.formula, atoms, self.stride)

    def _required(self, values: Array, steps: int) -> Array:
        values = values[: max(0, math.floor((steps - self.ahead) * self.stride) + 1)]
        return at_samples(values, self.stride) if self.is_goal else values

    def truths(self, table: Array) -> Array:
        """(positions, columns). Given lower bounds, where the formula surely holds; given upper
        bounds, where it may."""
        values = self._evaluated(lambda own: own.holds(table))
        return self._required(values[self.formula], len(table) - 1)

    def holds(self, table: Array) -> Array:
        """Likewise of the requirement, for each column."""
        truths = self.truths(table)
        return np.asarray(truths.any(axis=0) if self.is_goal else truths.all(axis=0))

    def slacks(self, table: Array) -> Array:
        """As `truths`, by how much."""
        values = self._evaluated(lambda own: own.margin(table)[0])
        return self._required(values[self.formula], len(table) - 1)

    def slack(self, table: Array) -> Array:
        slacks = self.slacks(table)
        if self.is_goal:
            return np.asarray(slacks.max(axis=0, initial=-np.inf))
        return np.asarray(slacks.min(axis=0, initial=np.inf))

    # What only guides.

    def deciding(self, table: Array) -> tuple[Array, Array, Array]:
        """The `slack`, and the step and the output that have that value. It must have outputs."""
        slack, own = self.slack(table), table[:, self.outputs]
        nearest = np.abs(own - slack).reshape(-1, len(slack)).argmin(axis=0)
        steps, places = np.unravel_index(nearest, own.shape[:2])
        return slack, steps, np.array(self.outputs)[places]

    def undecided(self, bounds: Interval) -> Undecided:
        """What is to be proven next: all that must hold, and the best of any alternatives."""
        if (plain := self.plain) and not self.is_goal:
            yield plain, ~plain.holds(bounds.lo)
            return
        middle = bounds.mid

        def promise(own: MonitoredCondition) -> Array:
            guess = np.clip(np.nan_to_num(own.margin(middle)[0], nan=HUGE), -HUGE, HUGE)
            guess = guess if plain else np.where(own.holds(bounds.hi), guess, -HUGE)
            return np.where(own.holds(bounds.lo), np.inf, guess)

        values = self._evaluated(promise)
        whole = self._required(values[self.formula], len(middle) - 1)
        wanted = np.ones(whole.shape, dtype=bool)
        if self.is_goal:
            wanted = np.arange(len(whole))[:, None] == whole.argmax(axis=0)
        yield from self._traced({self.formula: wanted}, values, len(middle))

    def _traced(
        self, asked: dict[Temporal, Array], values: dict[Temporal, Array], rows: int
    ) -> Undecided:
        """Each part comes once, after all that read it."""
        for node, own in reversed(values.items()):
            if node not in asked:
                continue
            if not (wanted := _fitted(asked.pop(node), len(own), False) & (own < np.inf)).any():
                continue
            if isinstance(atom := self.atoms[node.atom], StateAtom) and not node.parts:
                by_step = _fitted(wanted, rows * self.stride, False).reshape(rows, self.stride, -1)
                yield atom.sample, by_step[:, 0]
                for place, condition in enumerate(atom.parts):
                    places = slice(max(1, 2 * place), 2 * place + 2)
                    yield condition, np.asarray(by_step[:, places].any(axis=1))
            first = 0 if node.operator in ("until", "release") else node.first
            for part in node.parts:
                least = np.where(wanted, own, np.inf)
                needed = _covering(least, first, node.last, len(values[part]))
                chosen = needed < np.inf
                if node.operator in ("or", "eventually"):
                    chosen &= values[part] >= needed
                asked[part] = chosen | asked.get(part, False)


def _fitted(values: Array, rows: int, fill: float) -> Array:
    missing = np.full((max(0, rows - len(values)), *values.shape[1:]), fill, dtype=values.dtype)
    return np.concatenate([values[:rows], missing])


def _covering(values: Array, first: int, last: int, rows: int) -> Array:
    """For each of so many rows, the least value of the positions whose windows hold it."""
    shifted = np.concatenate([_fitted(values[:0], last, np.inf), values])
    return sliding(np.minimum, _fitted(shifted, rows + last - first, np.inf), 0, last - first)


def all_plain(monitors: Sequence[Monitor], is_goal: bool) -> MonitoredCondition:
    """Those of one kind as one condition."""
    own = (monitor.plain for monitor in monitors if monitor.is_goal == is_goal)
    return MonitoredCondition.all_of(filter(None, own))
