"""A Piecewise as a balanced tree of choices: n cases take about n nodes, log n deep."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import partial, reduce
from itertools import groupby, pairwise
from operator import and_, or_
from typing import NamedTuple

from symreach.program.affine import Affine
from symreach.program.builder import Builder, Built, Limit
from symreach.program.conditions import (
    FALSE,
    TRUE,
    Comparison,
    Condition,
    all_of,
    always_holds,
    any_of,
    compare,
    comparisons,
    conjuncts,
    fold,
    tightest,
)
from symreach.program.operations import Gap
from symreach.program.program import Origin

ZERO, ONE = Affine.number(0), Affine.number(1)
MOST_FACTS = 16  # of what a run of failed conditions tells later cases


class Alternative(NamedTuple):
    """Each part is read in the branch where it matters."""

    condition: Callable[[], Condition]
    value: Callable[[], Affine] | None  # None where the Piecewise is undefined


def piecewise(builder: Builder, cases: Sequence[Alternative], origin: Origin) -> Affine:
    """The value of the first case whose condition holds."""
    tree = _BalancedTree(builder, [*cases, Alternative(lambda: TRUE, None)], origin)
    tree.read(0, len(tree.cases))
    conditions = tree.conditions
    directions = {c.form.direction for whole in conditions.values() for c in comparisons(whole)}
    if len(directions) == 1 and len(conditions) > 2:
        return tree.by_thresholds(Thresholds.of(directions.pop(), conditions))
    *earlier, last = conditions
    if always_holds(any_of(conditions[case] for case in earlier)):
        del conditions[last]
    return tree.by_order(0, len(tree.cases))


def as_kinks(builder: Builder, cases: Sequence[tuple[Condition, Affine]]) -> Affine | None:
    """As a sum of clips, if the cases compare one quantity, differ by lines in it, and meet."""
    conditions = dict(enumerate(when for when, _ in cases))
    directions = {c.form.direction for whole in conditions.values() for c in comparisons(whole)}
    if len(directions) != 1 or not always_holds(any_of(conditions.values())):
        return None
    line = Thresholds.of(z := directions.pop(), conditions)
    edges = [-c.form.constant / c.form.lead for cut in line.cuts for c in comparisons(cut)]
    values = [cases[owner][1] for owner in line.owners]
    base = min(range(len(values)), key=lambda place: len(values[place].terms))
    rises = [value - values[base] for value in values]
    if any(rise.terms and rise.direction != z for rise in rises):
        return None
    lines = [(rise.lead / z.lead if rise.terms else Fraction(0), rise.constant) for rise in rises]
    for edge, ((a, b), (c, d)) in zip(edges, pairwise(lines), strict=True):
        if a * edge + b != c * edge + d:
            return None
    result, ends = values[base], list[Limit]([-math.inf, *edges, math.inf])
    for place, (low, high) in enumerate(pairwise(ends)):
        if slope := lines[place][0]:
            result += (builder.clip(z, low, high) - edges[place - (place > base)]) * slope
    return result


@dataclass(frozen=True)
class Thresholds:
    """The line of one quantity, cut into stretches that each belong to one case."""

    cuts: list[Condition]  # in rising order; each holds above its edge
    owners: list[int]  # one more than the cuts

    @staticmethod
    def of(direction: Affine, conditions: dict[int, Condition]) -> Thresholds:
        """The conditions compare only `direction`, and the last of them always holds."""

        def edge(comparison: Comparison) -> Fraction:
            return -comparison.form.constant / comparison.form.lead

        # Sets of places are bit masks. Place 2i + 1 is edge i; even places lie between edges.
        edges = sorted({edge(c) for whole in conditions.values() for c in comparisons(whole)})
        place_of = {value: 2 * i + 1 for i, value in enumerate(edges)}
        owners = [0] * (2 * len(edges) + 1)
        free = line = (1 << len(owners)) - 1

        def places(comparison: Comparison) -> int:
            place = place_of[edge(comparison)]
            if comparison.form.lead > 0:
                return line & -(1 << place + comparison.strict)
            return (1 << place + 1 - comparison.strict) - 1

        every, some = partial(reduce, and_), partial(reduce, or_)
        for case, condition in conditions.items():
            mine = free & fold(condition, places, lambda m: every(m, line), lambda m: some(m, 0))
            free -= mine
            while mine:
                place = mine.bit_length() - 1
                owners[place], mine = case, mine - (1 << place)
        cuts = [
            compare(direction - edges[place // 2], strict=place % 2 == 1)
            for place in range(len(owners) - 1)
            if owners[place] != owners[place + 1]
        ]
        return Thresholds(cuts, [owner for owner, _ in groupby(owners)])

    def span(self, start: int, stop: int) -> tuple[Condition, Condition]:
        """The stretches from `start` up to `stop` are where the first holds and not the second."""
        above = self.cuts[start - 1] if start else TRUE
        return above, self.cuts[stop - 1] if stop < len(self.owners) else FALSE


class _BalancedTree:
    """Runs of cases, from `start` up to `stop`, are halved down to single ones."""

    def __init__(self, builder: Builder, cases: list[Alternative], origin: Origin) -> None:
        self.builder, self.cases, self.origin = builder, cases, origin
        self.conditions: dict[int, Condition] = {}  # in order; none is FALSE, and the last is TRUE
        self._runs: dict[tuple[int, int], tuple[Affine, Condition]] = {}

    def read(self, start: int, stop: int) -> tuple[Affine, Condition]:
        """1 where a condition of the run holds, else 0; and what is known where none does."""
        builder, middle = self.builder, (start + stop) // 2
        if stop - start == 1:
            condition = self.cases[start].condition()
            if condition != FALSE:
                self.conditions[start] = condition
            taken, failed = builder.indicator(condition), ~condition
        else:
            taken, failed = self.read(start, middle)
            if failed != FALSE:
                later, rest = self._where(1 - taken, failed, partial(self.read, middle, stop))
                taken, failed = self._select(taken, ONE, later), _joint(failed, rest)
        self._runs[start, stop] = taken, failed
        return taken, failed

    def by_order(self, start: int, stop: int) -> Affine:
        """In a branch where the case that applies is in this run."""
        middle = (start + stop) // 2
        if stop - start == 1:
            return self._value(start)
        first, second = (
            [case for case in run if case in self.conditions]
            for run in (range(start, middle), range(middle, stop))
        )
        if not (first and second):
            return self.by_order(start, middle) if first else self.by_order(middle, stop)
        taken, failed = self._runs[start, middle]
        own_first, own_second = (
            self.conditions[run[0]] if len(run) == 1 else TRUE for run in (first, second)
        )
        on = self._where(taken, own_first, partial(self.by_order, start, middle))
        known = all_of([failed, own_second])
        off = self._where(1 - taken, known, partial(self.by_order, middle, stop))
        return self._select(taken, on, off)

    def by_thresholds(self, line: Thresholds) -> Affine:
        """Every branch's indicator is a sum of steps, so all the values are built side by side."""
        builder = self.builder

        def inside(start: int, stop: int) -> tuple[Affine, Condition]:
            above, past = line.span(start, stop)
            return builder.indicator(above) - builder.indicator(past), all_of([above, ~past])

        stretches: dict[int, list[int]] = defaultdict(list)
        for place, owner in enumerate(line.owners):
            stretches[owner].append(place)
        values = {}
        for case, places in sorted(stretches.items()):
            switches, parts = zip(*(inside(place, place + 1) for place in places), strict=True)
            switch = Affine.combine((1, part) for part in switches)
            known = all_of([inside(places[0], places[-1] + 1)[1], any_of(parts)])
            values[case] = self._where(switch, known, partial(self._value, case))

        def choose(start: int, stop: int) -> Affine:
            if stop - start == 1:
                return values[line.owners[start]]
            middle = (start + stop) // 2
            switch = builder.indicator(line.cuts[middle - 1])
            pick = partial(self._select, switch, choose(middle, stop), choose(start, middle))
            return self._where(*inside(start, stop), pick)

        return choose(0, len(line.owners))

    def _where(self, switch: Affine, known: Condition, build: Callable[[], Built]) -> Built:
        self.builder.origin = self.origin
        return build() if switch == ONE else self.builder.where(switch, known, build)

    def _select(self, switch: Affine, on: Affine, off: Affine) -> Affine:
        self.builder.origin = self.origin
        return self.builder.select(switch, on, off)

    def _value(self, case: int) -> Affine:
        if value := self.cases[case].value:
            return value()
        self.builder.origin = self.origin
        return self.builder.apply(Gap(), ZERO)


def _joint(first: Condition, second: Condition) -> Condition:
    """Something that both together imply, kept short so that long runs stay cheap."""
    return all_of(conjuncts(tightest([first, second]))[:MOST_FACTS])
