"""Splits pieces until the checker proves each.

Some pieces try every split, and keep the best. The others go by what their ancestors found, as in
the reliability branching of a MILP solver.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from symreach.algorithms.certification.bench import Bench
from symreach.algorithms.certification.subjects import Box, Key
from symreach.algorithms.certification.trials import Report, Trial
from symreach.checker.arithmetic.intervals import Interval
from symreach.checker.proving.covers import quantity_of
from symreach.checker.proving.sweep import ROOT, Course
from symreach.checker.reading.proof import MOST_LEVEL
from symreach.checker.semantics.nodes import Node
from symreach.common.budget import spend

FINER: Key = (-1, -1, -1, -1)  # in place of a split: a flow takes twice the sub-steps


@dataclass(frozen=True)
class TreeOptions:
    tried_share: float = 0.25  # of a round's work, for trying splits that are not kept
    most_candidates: int = 14
    better_half: float = 0.15  # the weight of the half that gains more
    error_weight: float = 0.15  # of a fall in the logarithm of the errors, beside the margin
    finer: float = 0.5  # the weight of what finer sub-steps gain; all later splits pay for them
    least_finer: float = 0.1  # a smaller gain of theirs does not count
    decay: float = 0.35  # of a split's expected gain, once it has been made
    coarse_depth: int = 16  # up to which a piece may be given up before it fails
    most_depth: int = 120
    cell_depth: int = 4  # of the tree of a cell, and two more for each state
    most_cases: int = 10  # that are split before a landing, whether or not the piece is proven
    rounds_of: int = 8  # batches


class HopelessError(Exception):
    """No split can prove a piece."""

    def __init__(self, node: SplitNode) -> None:
        self.node = node


@dataclass(eq=False, slots=True)
class SplitNode:
    course: Course
    box: Box
    gains: dict[Key, float] = field(default_factory=dict)  # that each split is expected to bring
    depth: int = 0
    age: int = 2**20  # splits since those gains were measured
    cases: int = 0
    report: Report = field(default_factory=Report)
    split: tuple[Key, float] | None = None
    halves: tuple[SplitNode, ...] = ()

    def preorder(self) -> Iterator[SplitNode]:
        """Its splits and leaves. A node that only takes finer sub-steps is neither."""
        pending = [self]
        while pending:
            spend()
            node = pending.pop()
            pending += reversed(node.halves)
            if len(node.halves) != 1:
                yield node


Split = tuple[Key, float]  # a quantity, and a threshold


class TreeSearch:
    """Call `advance` until nothing is `open`. `frame` is a box around the start's variables."""

    def __init__(
        self,
        bench: Bench,
        frame: dict[Node, tuple[float, float]],
        random: np.random.Generator,
        options: TreeOptions,
    ) -> None:
        self.bench, self._frame, self._random, self._options = bench, frame, random, options
        self._owed, self._names = bench.subject.owed, bench.subject.names
        self._is_conditioned = bench.subject.is_conditioned
        self.open: list[SplitNode] = []
        self._dives = False
        self.size = 0  # in nodes
        self._latest: dict[Key, float] = {}  # gains, for roots that have tried nothing

    def add(self, roots: Sequence[SplitNode]) -> None:
        reports = self.bench.run([Trial(root.course, root.box) for root in roots])
        for root, report in zip(roots, reports, strict=True):
            root.report = report
        self._keep(roots)

    def _keep(self, nodes: Sequence[SplitNode]) -> None:
        self.size += len(nodes)
        for node in nodes:
            report = node.report
            if not report.is_proven or self._is_blurred(node):
                self.open.append(node)
                if self._is_hopeless(node):
                    raise HopelessError(node)
            else:
                node.gains, node.report = {}, Report(landing=report.landing)

    def _is_hopeless(self, node: SplitNode) -> bool:
        """A piece may hold no trajectory if it has cases, or a condition on its start. A cell may
        hold states that no trajectory reaches, and is then better replaced than split."""
        options, course = self._options, node.course
        if not course.is_start:
            most = options.cell_depth + 2 * len(self._owed.roots(False))
            is_false = node.report.is_false and (not node.cases or node.depth > most // 2)
            return is_false or node.depth - node.cases // 2 > most
        is_real = not (node.cases or self._is_conditioned)
        return (node.report.is_false and is_real) or node.depth > options.most_depth

    def _is_blurred(self, node: SplitNode) -> bool:
        """Whether it lands with both sides of a jump in one box."""
        report = node.report
        return bool(report.landing and report.jumps and node.cases < self._options.most_cases)

    def advance(self) -> None:
        """Split the newest open nodes once. Every other round takes just the deepest one that
        breaks the claim, if any does: it soon turns out to be empty, or else ends the search."""
        size = self.bench.size(self.open[-1].course.is_start)
        taken = self.open[-self._options.rounds_of * size :]
        deepest = max(taken, key=lambda own: (own.report.is_false, own.depth))
        self._dives = not self._dives and deepest.report.is_false and deepest.course.is_start
        taken = [deepest] if self._dives else taken
        chosen = set(taken)
        self.open = [node for node in self.open if node not in chosen]
        spare = max(size // 2, int(2 * self._options.tried_share * len(taken)))
        plans: list[tuple[SplitNode, list[Split]]] = []
        ages = np.array([own.age for own in taken])
        for i in np.lexsort((self._random.random(len(taken)), -ages)):
            spend()
            splits = self._candidates(node := taken[i])
            if node.report.is_proven:
                splits = node.report.jumps[:1]
            elif not splits:
                raise HopelessError(node)
            elif spare > 0:
                spare -= 2 * len(splits) - 2
            else:
                splits = splits[:1]
            plans.append((node, splits))
        tried = [[self._halves(node, split) for split in splits] for node, splits in plans]
        everyone = [
            (half, own[0])
            for own, row in zip(plans, tried, strict=True)
            for halves in row
            for half in halves
        ]
        reports = self.bench.run(
            [
                Trial(h.course, h.box, parent.report.step, h.depth < self._options.coarse_depth)
                for h, parent in everyone
            ]
        )
        for (half, _), report in zip(everyone, reports, strict=True):
            half.report = report
        for (node, splits), row in zip(plans, tried, strict=True):
            spend()
            self._choose(node, splits, row)

    def _choose(
        self, node: SplitNode, splits: list[Split], tried: list[tuple[SplitNode, ...]]
    ) -> None:
        measured = [
            self._gain(node, key, halves) for (key, _), halves in zip(splits, tried, strict=True)
        ]
        gains, best = dict(node.gains or self._latest), int(np.argmax(measured))
        gains |= {key: gain for (key, _), gain in zip(splits, measured, strict=True)}
        if len(splits) > 1:
            self._latest = gains
        node.split, node.halves = splits[best], tried[best]
        gains = gains | {splits[best][0]: self._options.decay * measured[best]}
        for half in node.halves:
            half.gains, half.age = gains, 0 if len(splits) > 1 else node.age + 1
        node.gains, node.report, node.box = {}, Report(), {}  # only leaves need these
        self._keep(node.halves)

    def _gain(self, parent: SplitNode, key: Key, halves: tuple[SplitNode, ...]) -> float:
        """About the share of the parent's shortfall that the split removes."""
        options, before, gains = self._options, parent.report, []
        has_margin = -math.inf < before.margin < 0
        for half in halves:
            after, gain = half.report, 0.0
            if after.watched_errors is None:  # it is empty, or it ended sooner
                gains.append(1.5 if after.is_proven else 0.0)
                continue
            if has_margin:
                gain = float(np.clip(1 - after.watched_margin / before.margin, -0.25, 1.0))
            elif after.step > before.step:
                gain = 0.25
            falls = np.clip(before.errors - after.watched_errors, -1, 2)
            gain += (options.error_weight if has_margin else 1.0) * float(falls.mean())
            gains.append(gain + 0.25 * after.is_proven)
        gain = (1 - options.better_half) * min(gains) + options.better_half * max(gains)
        if key == FINER:
            gain = options.finer * max(gain - options.least_finer, 0.0)
        return max(gain, 0.0) + self._fairness(parent, key)

    def _fairness(self, node: SplitNode, key: Key) -> float:
        """A little for what has been split least, so that each gets its turn if none gains."""
        if key == FINER:
            return 0.01 / 16 ** (1 + node.course.level)
        if any(key == own for own, _ in node.report.jumps):
            return 0.05 if key == node.report.jumps[0][0] else 0.02
        if key not in node.box:
            return 0.01
        lo, hi = node.box[key]
        return 0.01 * self._share(key, lo, hi)

    def _share(self, key: Key, lo: float, hi: float) -> float:
        low, high = self._frame.get(quantity_of(self._owed.dynamics, *key).node, (lo, hi))
        if not 0 < high - low < math.inf:
            return 0.5
        return min(1.0, (min(hi, high) - max(lo, low)) / (high - low))

    def _candidates(self, node: SplitNode) -> list[Split]:
        """The most promising first."""
        course, dynamics = node.course, self._owed.dynamics
        variables = [(course.first, ROOT, x) for x in self._owed.roots(course.is_start)]
        signals = [
            dynamics.nodes[w]
            for w in dynamics.system.signals
            if self._is_sampled(dynamics.nodes[w])
        ]
        steps = np.arange(course.first, node.report.step + 1)
        if len(steps) > self._options.most_candidates:
            steps = np.union1d(steps[-3:], self._random.choice(steps, 4))
        variables += [(int(step), 0, w) for step in steps for w in signals]
        splits = list(node.report.jumps)
        for step, stage, x in variables:
            key = step, stage, *self._names[x]
            if (threshold := self._middle(node, key, x)) is not None:
                splits.append((key, threshold))
        if first := next((own for own in splits if self._comes_first(node, own)), None):
            return [first]
        if dynamics.is_flow and course.level < MOST_LEVEL // 2:
            splits.append((FINER, 0.0))
        gains = node.gains or self._latest
        jumps = {key for key, _ in node.report.jumps[:1]}
        splits.sort(key=lambda own: -gains.get(own[0], math.inf if own[0] in jumps else 0.03))
        return splits[: self._options.most_candidates]

    def _is_sampled(self, w: Node) -> bool:
        return w in self._owed.dynamics.read_at_sample or w not in self._owed.dynamics.varying

    def _comes_first(self, node: SplitNode, split: Split) -> bool:
        """Whether it tells the pieces of a start apart, or cuts an unbounded one at its frame."""
        key, threshold = split
        if not (node.course.is_start and key[1] == ROOT and self._is_conditioned):
            return False
        x = quantity_of(self._owed.dynamics, *key).node
        is_in_gap = self._owed.ranges[x].outer.misses(Interval(threshold, threshold)).all()
        return bool(is_in_gap) or threshold in self._frame.get(x, ())

    def _middle(self, node: SplitNode, key: Key, x: Node) -> float | None:
        """Where to split a variable; None if it cannot be."""
        lo, hi = node.report.start.get(key) or node.box.get(key, (-math.inf, math.inf))
        if key[1] != ROOT or node.course.is_start:
            ranges = self._owed.ranges[x]
            if own := self._owed.narrowed.get(x):
                lo, hi = max(lo, float(own.lo[0])), min(hi, float(own.hi[0]))
            inside = ~ranges.outer.misses(Interval(lo, hi))
            lows, highs = np.sort(ranges.outer.lo[inside]), np.sort(ranges.outer.hi[inside])
            if len(lows) > 1 and highs[len(lows) // 2 - 1] < lows[len(lows) // 2]:
                lo, hi = highs[len(lows) // 2 - 1], lows[len(lows) // 2]
            elif len(lows):
                lo, hi = max(lo, lows[0]), min(hi, highs[-1])
        if math.isinf(hi - lo):
            low, high = self._frame.get(x, (-1.0, 1.0))
            if lo < low and math.isinf(lo) and low < hi:
                return low
            if high < hi and math.isinf(hi) and lo < high:
                return high
            return 2 * hi - high if math.isinf(lo) else 2 * lo - low
        middle = float(0.5 * lo + 0.5 * hi)
        return middle if lo < middle < hi else None

    def _halves(self, node: SplitNode, split: Split) -> tuple[SplitNode, ...]:
        key, threshold = split
        if key == FINER:
            course = node.course._replace(level=node.course.level + 1)
            return (SplitNode(course, node.box, depth=node.depth + 1, cases=node.cases),)
        depth = node.depth + (not self._comes_first(node, split))
        lo, hi = node.box.get(key, (-math.inf, math.inf))
        cases = node.cases + (split in node.report.jumps)
        sides = (lo, min(hi, threshold)), (max(lo, threshold), hi)
        return tuple(
            SplitNode(node.course, node.box | {key: own}, depth=depth, cases=cases) for own in sides
        )
