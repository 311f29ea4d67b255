"""Runs pieces through the checker's sweep, and notes what guides the search."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from symreach.algorithms.certification.subjects import Box, Key, Subject
from symreach.arithmetic.rounding import HUGE
from symreach.checker.arithmetic.intervals import Interval
from symreach.checker.proving.flow import Substep
from symreach.checker.proving.steps import Values
from symreach.checker.proving.sweep import ROOT, Course, Sweep
from symreach.checker.reading.formulas import Formula
from symreach.checker.reading.proof import Accuracy
from symreach.checker.semantics.dynamics import behind
from symreach.checker.semantics.nodes import JUMPS, Node
from symreach.checker.semantics.scope import Facts, Scope
from symreach.common.arrays import Array

MOST_JUMPS = 3  # undecided ones that are reported for a piece, the earliest first
LONG = 100  # steps, from which on a piece is given up early if its errors take over
FURTHER_STEPS = 8  # for which a piece is followed once it may be unsafe; more in a long run
FURTHER_GROWTH = 1.5  # of the logarithm of its errors, which ends that sooner
CALL_WORK = 40  # pieces that cost as much as NumPy's calls for one batch


class Trial(NamedTuple):
    course: Course
    box: Box
    watched: int = -1  # the step at which the piece that it is a part of failed
    is_coarse: bool = False  # so that it had better be split than followed, if its errors take over


@dataclass
class Report:
    """A piece that may be unsafe is followed a little further, to see how much worse it gets.

    A margin is the least up to some step: negative where a condition is not proven. Errors are the
    logarithms of what each state's model has beyond its linear part.
    """

    is_proven: bool = True
    is_false: bool = False  # whether it breaks a condition throughout
    fault: str = ""  # what is not proven of it, in words
    step: int = -1  # up to which it was followed, if it is not proven
    margin: float = math.inf
    errors: Array | None = None
    watched_margin: float = math.inf
    watched_errors: Array | None = None  # None if it did not get that far
    jumps: list[tuple[Key, float]] = field(default_factory=list)  # each with a threshold
    landing: tuple[Interval, bool] | None = None
    start: Box = field(default_factory=dict)  # its variables, as the start's conditions narrow them


def margin(scope: Scope, condition: Node, holds: bool = True) -> Array:
    """By how much a condition, or its opposite, is proven to hold."""
    if condition.kind == "not":
        return margin(scope, condition.args[0], not holds)
    if condition.kind == "all":
        parts = [margin(scope, arg, holds) for arg in condition.args]
        return np.min(parts, axis=0) if holds else np.max(parts, axis=0)
    is_sure = scope.holds(condition) if holds else scope.fails(condition)
    if condition.kind != "above" or condition.args[0].data == ("clock",):
        return np.where(is_sure, np.inf, -np.inf)
    x, edge = scope.bounds(condition.args[0]), condition.data.least
    return x.lo - edge if holds else edge - x.hi


class WatchedSweep(Sweep):
    """It fills in a report for each trial. Its arrays have a row for each, open or not."""

    def __init__(
        self, subject: Subject, accuracy: Accuracy, lead: int, trials: Sequence[Trial]
    ) -> None:
        limits = [subject.limits(trial.box) for trial in trials]
        super().__init__(subject.owed, accuracy, lead, trials[0].course, limits)
        self._names, self.reports = subject.names, [Report() for _ in trials]
        self._is_conditioned = subject.is_conditioned
        self._watched = np.array([trial.watched for trial in trials])
        self._nearest = np.full(len(trials), -np.inf)  # to the goal, so far
        self._errors = np.zeros((len(trials), len(self.dynamics.carried)))
        self._may_have_met = np.zeros(len(trials), dtype=bool)
        self._scopes: list[tuple[int, Scope]] = []
        self._margins, self._watched_margins = np.full((2, len(trials)), np.inf)
        self._unsafe_since, self._first_errors = np.full(len(trials), -1), self._errors.copy()
        self._was_open = self.is_open
        starts = (self.owed.ranges.get(x) for x in self.dynamics.carried)
        radii = [(own.outer.hi.max() - own.outer.lo.min()) / 2 if own else 0.0 for own in starts]
        self._widest = self._errors + np.nan_to_num(radii, posinf=0.0)  # that each state has been
        is_long = (subject.owed.steps or 0) >= LONG and not self.dynamics.system.signals
        is_long &= not subject.has_jumps  # whose hulls are large errors that often do no harm
        self._is_coarse = np.array([trial.is_coarse and is_long for trial in trials])
        self.work = 0

    def start_box(self, limits: dict[Node, Interval]) -> dict[Node, Interval]:
        box = super().start_box(limits)
        for x, own in box.items() if self._is_conditioned else ():
            for report, lo, hi in zip(self.reports, own.lo.tolist(), own.hi.tolist(), strict=True):
                report.start[0, ROOT, *self._names[x]] = lo, hi
        return box

    def enter(self, values: Values, facts: Facts, stage: int) -> Scope:
        self._scopes.append((stage, scope := super().enter(values, facts, stage)))
        return scope

    def reduce(self, values: Values) -> None:
        self._note_jumps()
        self.work += CALL_WORK + len(self.pieces)
        super().reduce(values)

    def _note_jumps(self) -> None:
        for stage, top in self._scopes:
            found: dict[Node, Interval] = {}
            if stage and self.dynamics.is_flow:
                held = behind(self.dynamics.rates.values()) & self._names.keys()
                found = {
                    j: top.bounds(j) for j in held if j.kind in JUMPS and self.dynamics.is_held(j)
                }
            scopes = [top]
            for scope in scopes:
                scopes += scope.branches
                own = (j for j in scope.values if j.kind in JUMPS and j in self._names)
                found = {jump: scope.bounds(jump) for jump in own} | found
            for jump in sorted(found, key=lambda jump: jump.number):
                lo, hi = found[jump].lo, found[jump].hi
                for i in np.flatnonzero((lo < hi) & (hi - lo < 2**40) & self._was_open):
                    if len(jumps := self.reports[self.pieces[i]].jumps) < MOST_JUMPS:
                        key = self.step, stage, *self._names[jump]
                        jumps.append((key, math.floor((lo[i] + hi[i]) / 2 - 0.25) + 0.5))
        self._scopes = []

    def _note_margins(self, margins: Array, pieces: Array, is_between: bool = False) -> None:
        own = self.pieces[chosen := pieces & self.is_open]
        self._margins[own] = np.fmin(self._margins[own], margins[chosen])
        is_watched = chosen & (self._watched[self.pieces] >= self.step + is_between)
        own = self.pieces[is_watched]
        self._watched_margins[own] = np.fmin(self._watched_margins[own], margins[is_watched])

    def _note_false(self, pieces: Array) -> None:
        for piece in self.pieces[pieces & self.is_open]:
            self.reports[piece].is_false = True

    def check(self, scope: Scope, conditions: Iterable[Node]) -> None:
        for condition in conditions:
            self._note_false(scope.fails(condition))
            super().check(scope, [condition])

    def at_sample(self, sample: Scope, must_be_safe: bool) -> None:
        owed, own = self.owed, self.pieces
        self._was_open = self.is_open & (self._unsafe_since[own] < 0)
        sizes = np.array([sample.model(x).sizes for x in self.dynamics.carried])
        centres, linear, tails, _ = sizes.transpose(1, 2, 0)
        self._widest[own] = widest = np.fmax(self._widest[own], linear)
        is_lost = ((tails > widest + centres / 1000) & (widest > 0)).mean(axis=1) > 0.5
        self._errors[own] = np.log(np.fmin(tails, np.exp(300)))
        for piece in own[self._watched[own] == self.step]:
            self.reports[piece].watched_errors = self._errors[piece].copy()
        if owed.safe and must_be_safe:
            self._note_margins(margin(sample, owed.safe), self.is_open)
            self._note_false(sample.fails(owed.safe))
        super().at_sample(sample, must_be_safe)
        if owed.goal and not self.has_met.all():
            self._nearest[own] = np.fmax(self._nearest[own], margin(sample, owed.goal))
            self._may_have_met[own] |= ~sample.fails(owed.goal)
            if self.step == owed.steps:
                self._note_margins(self._nearest[own], ~self.has_met)
                self._note_false(~self._may_have_met[own] & self.course.is_start)
        waited = self.step - self._unsafe_since[own]
        has_grown = (self._errors[own] - self._first_errors[own]).mean(axis=1) > FURTHER_GROWTH
        is_over = (
            (waited >= max(FURTHER_STEPS, self.step // 4))
            | (has_grown & (waited > 2))
            | (self.step == owed.steps)
        )
        self.fail((self._unsafe_since[own] >= 0) & is_over, "it is given up")
        self.fail(is_lost & self._is_coarse[own] & (self.step > 4), "its errors have taken over")

    def unread(self) -> Array:
        """A piece has two columns: its margin, and the most that this could be."""
        return np.full(2 * len(self.reports), np.inf)

    def note(self, atom: Formula, places: int | slice, scope: Scope, condition: Node) -> None:
        sure = np.nan_to_num(margin(scope, condition), nan=-np.inf)
        sure = np.where(scope.holds(condition), np.maximum(sure, 0.0), np.minimum(sure, -1 / HUGE))
        own, columns = self.history.at(atom, self.step), self.pieces + len(self.reports)
        own[places, self.pieces] = np.minimum(own[places, self.pieces], sure)
        if places == 0:
            own[0, columns] = np.where(scope.fails(condition), -1.0, 1.0)

    def outcome_of(self, first: int) -> Array:
        margins, most = (own[self.pieces] for own in np.split(self.history.outcome(first), 2))
        is_due = not self.owed.has_goal or self.step < self.course.first + (
            self.course.landing or math.inf
        )
        if is_due:
            self._note_margins(margins, ~self.has_met | (not self.owed.has_goal))
            self._note_false((most < 0) & (self.course.is_start or not self.owed.has_goal))
        return margins >= 0

    def along(self, substep: Substep, must_be_safe: bool) -> None:
        """A margin must be measured alike in all pieces, so it is that of the whole sub-step."""
        if (safe := self.owed.safe_between) and must_be_safe:
            whole = Fraction(0), Fraction(1)
            unsure = ~substep.over(substep.box, is_open=True).holds(safe) & self.is_open
            if unsure.any():
                self._note_margins(margin(substep.during(*whole, is_open=True), safe), unsure, True)
                self.bisect(substep, safe, *whole, unsure)
                if (self._unsafe_since[self.pieces] >= 0).any():
                    half = Fraction(1, 2)
                    self._note_false(substep.during(half, half, is_open=False).fails(safe))

    def bisect(
        self, substep: Substep, safe: Node, first: Fraction, last: Fraction, unsure: Array
    ) -> None:
        super().bisect(substep, safe, first, last, unsure & (self._unsafe_since[self.pieces] < 0))

    def unsafe(self, pieces: Array) -> None:
        new = self.pieces[pieces & self.is_open & (self._unsafe_since[self.pieces] < 0)]
        self._unsafe_since[new], self._first_errors[new] = self.step, self._errors[new]

    def fail(self, pieces: Array, what: str) -> None:
        for piece in self.pieces[pieces & self.is_open]:
            since = self._unsafe_since[piece]
            self.reports[piece].fault = (
                f"at step {since}, it may not be safe"
                if since >= 0
                else f"at step {self.step}, {what}"
            )
        super().fail(pieces, what)

    def close(self, pieces: Array) -> None:
        """One that was unsafe has failed, however it ends."""
        is_failure = self.has_failed | (self._unsafe_since[self.pieces] >= 0)
        for piece in self.pieces[pieces & self.is_open & is_failure]:
            report = self.reports[piece]
            report.is_proven, report.step = False, self.step
            report.errors = self._errors[piece].copy()
        super().close(pieces)

    def run(self) -> None:
        super().run()
        for piece, report in enumerate(self.reports):
            report.margin, report.landing = self._margins[piece], self.landed.get(piece)
            report.watched_margin = self._watched_margins[piece]

    def compact(self) -> bool:
        self._note_jumps()
        return super().compact()
