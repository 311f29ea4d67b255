"""Follows a batch of pieces from their root, for as long as their leaves say."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arithmetic import models
from ..arithmetic.intervals import Array, Interval
from ..arithmetic.models import Model
from ..reading.formulas import Formula
from ..reading.proof import Accuracy
from ..semantics.dynamics import Dynamics
from ..semantics.nodes import JUMPS, Node
from ..semantics.scope import Enclosure, Facts, Scope, implied
from ..semantics.timing import Timing
from .contraction import Box, contracted
from .flow import Substep
from .history import History
from .ranges import Ranges
from .steps import Cases, Stepper, Values

ROOT = -1  # the stage at which a root's own variables have their values
MOST_FACTORS = 10  # with more variables than this, a root's all enter linearly
BISECTIONS = 3  # of a sub-step's time, to prove a condition over it


class Quantity(NamedTuple):
    """A number that each trajectory has: a node's value at some stage of some step."""

    step: int
    stage: int
    node: Node


Limits = dict[Quantity, tuple[float, float]]  # a piece: the trajectories that keep within these


class Course(NamedTuple):
    """What the pieces of one batch have in common."""

    is_start: bool  # whether their root is the start, and not a cell
    first: int  # the step of their root
    landing: int  # the steps after which they are to lie in cells; 0 if they go on to the end
    level: int
    owes_goal: bool


@dataclass(frozen=True)
class Obligation:
    """What is to be shown of every trajectory whose choices lie within `narrowed`."""

    dynamics: Dynamics
    steps: int | None
    safe: Node | None  # at the samples
    safe_between: Node | None
    goal: Node | None
    narrowed: Mapping[Node, Interval] = field(default_factory=dict)
    timing: Timing | None = None  # a temporal requirement, in place of those three

    @property
    def has_goal(self) -> bool:
        return self.timing.is_goal if self.timing else self.goal is not None

    @property
    def ahead(self) -> int:
        return math.ceil(self.timing.ahead) if self.timing else 0

    @cached_property
    def ranges(self) -> dict[Node, Ranges]:
        own = self.dynamics.choices | self.dynamics.system.signals
        return {self.dynamics.nodes[x]: Ranges(self.dynamics, ranges) for x, ranges in own.items()}

    def roots(self, is_start: bool) -> list[Node]:
        """The variables of the start, or of a cell."""
        dynamics = self.dynamics
        return [dynamics.nodes[x] for x in dynamics.choices] if is_start else dynamics.carried

    def factors(self, is_start: bool) -> list[Node]:
        """Those of them that keep their terms of second order."""
        wide = [x for x in self.roots(is_start) if not (is_start and self.ranges[x].is_finite_set)]
        return wide if len(wide) <= MOST_FACTORS else []


class Sweep(Stepper):
    """After `run`, each piece `has_failed`, or is proven up to its landing. `pieces` numbers those
    that are still in the batch."""

    def __init__(
        self,
        owed: Obligation,
        accuracy: Accuracy,
        lead: int,
        course: Course,
        limits: Sequence[Limits],
    ) -> None:
        self._factors = owed.factors(course.is_start)
        super().__init__(owed.dynamics, accuracy, course.level, len(limits), len(self._factors))
        self.owed, self.course, self._lead = owed, course, lead
        self.step, self.pieces = course.first, np.arange(len(limits))
        self.has_met = np.full(len(limits), not course.owes_goal)
        self.landed: dict[int, tuple[Interval, bool]] = {}  # a piece's box, and whether it has met
        self.failures: list[int] = []
        self._limits: dict[tuple[int, int], dict[Node, Array]] = defaultdict(dict)
        for piece, own in enumerate(limits):
            for (step, stage, node), ends in own.items():
                if node not in (rows := self._limits[step, stage]):
                    rows[node] = np.tile([-math.inf, math.inf], (len(limits), 1))
                rows[node][piece] = ends
        self._signals = [self.dynamics.nodes[w] for w in self.dynamics.system.signals]
        constant = self.dynamics.carried[len(self.dynamics.system.states) :]
        self.facts = {x: owed.ranges[x].span for x in (*constant, *self._signals)}

    def limits(self, stage: int, node: Node) -> Interval:
        if (rows := self._limits.get((self.step, stage), {}).get(node)) is None:
            return Interval(-math.inf, math.inf).repeated(len(self.pieces))
        return Interval(*rows[self.pieces].T)

    def cases(self, stage: int) -> Cases:
        jumps = [node for node in self._limits.get((self.step, stage), ()) if node.kind in JUMPS]
        found = {jump: self.limits(stage, jump) for jump in jumps}
        return {jump: Interval(np.ceil(own.lo), np.floor(own.hi)) for jump, own in found.items()}

    def _chosen(self, x: Node, limits: Interval) -> Interval:
        """The values that a variable may take within these limits."""
        self.dynamics.ops.pulse()
        if own := self.owed.narrowed.get(x):
            limits = Interval(np.maximum(limits.lo, own.lo), np.minimum(limits.hi, own.hi))
        bounds, is_empty = self.owed.ranges[x].within(limits)
        self.close(is_empty)
        return bounds

    def _free(self, x: Node, bounds: Interval, is_root: bool = False) -> Enclosure:
        """A variable that may be anywhere in its bounds, on a factor of its own."""
        model, d = Model.of(bounds), self.columns.d
        if is_root and x in self._factors:
            return Enclosure(model.on_column(1 + self._factors.index(x), d), bounds)
        return Enclosure(self.columns.named(model), bounds)

    def start_box(self, limits: Box) -> Box:
        """Around the starts that keep within these limits."""
        condition = self.dynamics.start_condition
        facts = {} if condition.is_partial else implied({}, condition, True)
        box = {x: self._chosen(x, own) for x, own in limits.items()}
        return contracted(box, facts, self._chosen)

    def _begin(self) -> Facts:
        """Set the first values. It returns what else is known at the first sample."""
        dynamics, roots = self.dynamics, self.owed.roots(self.course.is_start)
        boxes = {x: self.limits(ROOT, x) for x in roots}
        if not self.course.is_start:
            self.close(np.any([own.lo > own.hi for own in boxes.values()], axis=0))
            self.values = {x: self._free(x, own, True) for x, own in boxes.items()}
            return {}
        given: Values = {x: self._free(x, own, True) for x, own in self.start_box(boxes).items()}
        facts = {x: self.owed.ranges[x].span for x in roots}
        self.close(self.scope(given, facts, {}).fails(dynamics.start_condition))
        facts = implied(facts, dynamics.start_condition, True)
        scope = self.scope(given, facts, {})
        found = given | self.outcome(scope, dynamics.start)
        self.values = {x: found[x] for x in dynamics.carried}
        return facts if all(x is row for x, row in dynamics.start.assigns.items()) else {}

    def run(self) -> None:
        owed, course = self.owed, self.course
        landing = course.first + course.landing if course.landing else math.inf
        last = min(
            landing + self._lead + owed.ahead, math.inf if owed.steps is None else owed.steps
        )
        safe_from = course.first + self._lead * (not course.is_start)
        facts = self._begin()
        if owed.timing:
            parts = owed.timing.parts << (self.level + 1)
            self.history = History(
                owed.timing, parts, course.first, int(last), self.unread(), self.dynamics.ops.pulse
            )
        while self.compact():
            signals = {w: self._free(w, self._chosen(w, self.limits(0, w))) for w in self._signals}
            sample = self.enter(self.values | signals | self.clock(), facts, 0)
            self.at_sample(sample, self.step >= safe_from)
            if self.step == landing:
                self._land(sample)
            if self.step >= last:
                if owed.timing:
                    self.conclude(course.first if owed.has_goal else safe_from)
                self.fail(~self.has_met & (self.step < landing), "the goal may not have been met")
                self.close(np.True_)
            if self.is_open.any():
                self.leave(sample, self._signals)
                self._between(self.step >= safe_from)
                self.arrive()
            facts = {}

    def at_sample(self, sample: Scope, must_be_safe: bool) -> None:
        owed = self.owed
        self.check(sample, self.dynamics.sample_checks)
        if owed.safe and must_be_safe:
            self.unsafe(~sample.holds(owed.safe))
        if owed.goal and not self.has_met.all():
            self.has_met = self.has_met | sample.holds(owed.goal)
        if owed.timing:
            for atom in owed.timing.atoms:
                self.note(atom, 0, sample, self.dynamics.atoms[atom])
        elif owed.steps is None and not owed.safe:  # nothing is claimed past the goal
            self.close(self.has_met)

    def unread(self) -> Array:
        """For each piece, what its history has for an atom until that is read."""
        return np.ones(len(self.pieces), dtype=bool)

    def note(self, atom: Formula, places: int | slice, scope: Scope, condition: Node) -> None:
        """The scope has some of the times of these positions of the step."""
        self.history.at(atom, self.step)[places, self.pieces] &= scope.holds(condition)

    def outcome_of(self, first: int) -> Array:
        return np.asarray(self.history.outcome(first)[self.pieces])

    def conclude(self, first: int) -> None:
        """A temporal requirement, from that step on."""
        holds = self.outcome_of(first)
        if not self.owed.has_goal:
            return self.unsafe(~holds)
        self.has_met = self.has_met | holds
        for piece in self.pieces[holds]:  # nothing is claimed past a goal that has no last step
            if piece in self.landed and self.owed.steps is None:
                del self.landed[piece]
            elif piece in self.landed:
                self.landed[piece] = self.landed[piece][0], True
        return None

    def _land(self, sample: Scope) -> None:
        boxes = [sample.bounds(x) for x in self.dynamics.carried]
        lo, hi = np.array([own.lo for own in boxes]).T, np.array([own.hi for own in boxes]).T
        for i in np.flatnonzero(self.is_open):
            self.landed[int(self.pieces[i])] = Interval(lo[i], hi[i]), bool(self.has_met[i])

    def _between(self, must_be_safe: bool) -> None:
        if not self.dynamics.is_flow:
            return
        anything = Interval(-math.inf, math.inf).repeated(len(self.pieces))
        varying = {w: self._chosen(w, anything) for w in self.dynamics.varying}
        for substep in self.flow(Fraction(0), Fraction(1), varying):
            self.along(substep, must_be_safe)
            if self.owed.timing and self.owed.timing.between:
                self._note_parts(substep, self.owed.timing.between)

    def _note_parts(self, substep: Substep, atoms: Sequence[Formula]) -> None:
        """A part holds its beginning, and not its end. The first one leaves that to the sample."""
        parts, since = self.history.stride // 2, substep.time - self.step
        for part in range(math.floor(since * parts), math.ceil((since + substep.length) * parts)):
            first, last = (
                (Fraction(end, parts) - since) / substep.length for end in (part, part + 1)
            )
            scope = substep.during(max(first, Fraction(0)), min(last, Fraction(1)), is_open=True)
            for atom in atoms:
                places = slice(max(1, 2 * part), 2 * part + 2)
                self.note(atom, places, scope, self.dynamics.atoms_between[atom])

    def along(self, substep: Substep, must_be_safe: bool) -> None:
        """The end of a sub-step belongs to the next one, or to the next sample."""
        if (safe := self.owed.safe_between) and must_be_safe:
            unsure = ~substep.over(substep.box, is_open=True).holds(safe)
            self.bisect(substep, safe, Fraction(0), Fraction(1), unsure)

    def bisect(
        self, substep: Substep, safe: Node, first: Fraction, last: Fraction, unsure: Array
    ) -> None:
        if not (unsure & self.is_open).any():
            return
        unsure = unsure & ~substep.during(first, last, is_open=True).holds(safe)
        if last - first > 2.0**-BISECTIONS:
            self.bisect(substep, safe, first, (first + last) / 2, unsure)
            self.bisect(substep, safe, (first + last) / 2, last, unsure)
        else:
            self.unsafe(unsure)

    def unsafe(self, pieces: Array) -> None:
        self.fail(pieces, "it may not be safe")

    def compact(self) -> bool:
        """Drop the pieces that are no longer open. It returns whether any are left."""
        self.failures += self.pieces[self.has_failed].tolist()
        if not (kept := self.is_open).all():
            self.pieces, self.has_met = self.pieces[kept], self.has_met[kept]
            for x, value in self.values.items():
                if isinstance(value, Enclosure) and value.model and value.bounds:
                    self.values[x] = Enclosure(value.model.take(kept), value.bounds[kept])
            self.is_open, self.has_failed = kept[kept], ~kept[kept]
        return bool(len(self.pieces))


def footprint(owed: Obligation, accuracy: Accuracy, is_start: bool) -> int:
    """About the numbers that one piece holds at once. A node may add a column to all later ones."""
    nodes = max(owed.dynamics.size, owed.dynamics.start_size * is_start)
    held = nodes * (_width(owed, accuracy, is_start) + nodes // 2)
    if timing := owed.timing:
        positions = (owed.steps or 2 * owed.ahead) * max(1, 4 * timing.parts)
        held += 16 * positions * len(timing.atoms)
    return held


def _width(owed: Obligation, accuracy: Accuracy, is_start: bool) -> int:
    return models.polynomial_width(len(owed.factors(is_start))) + accuracy.noise


def batch_size(owed: Obligation, accuracy: Accuracy, is_start: bool) -> int:
    """Enough pieces that NumPy's calls cost little beside their work, and no more."""
    cached = 2**15 // _width(owed, accuracy, is_start)
    return max(4, min(1024, cached, 2**24 // footprint(owed, accuracy, is_start)))
