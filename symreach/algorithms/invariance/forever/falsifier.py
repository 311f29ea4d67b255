"""Falsification with no last step. It also learns where a proof should look."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal
from symreach.algorithms.falsification.ensembles import (
    Cloud,
    Ensemble,
    GivenSignals,
    RandomSignals,
    Stretch,
)
from symreach.algorithms.falsification.evolution import evolve, starts
from symreach.algorithms.falsification.replay.failure import Failure, Replay
from symreach.algorithms.falsification.trajectories import ascend, simulate
from symreach.algorithms.invariance.options import FalsifierOptions
from symreach.algorithms.limits import Limits
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.propagation.specification import Specification
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.errors import DomainError
from symreach.model.requirements.monitor import all_plain


class Candidate(NamedTuple):
    """A real start and constant signals that were not seen to meet the goal."""

    start: Array
    exogenous: Array
    start_box: Interval  # each holds real values
    signal_box: Interval
    cloud: Cloud


class LongRunFalsifier:
    """`seen` has the states visited, and `on_the_way` those up to the goal."""

    def __init__(
        self, wanted: Specification, replay: Replay, limits: Limits, options: FalsifierOptions
    ) -> None:
        problem = wanted.posed
        self._problem, self._replay, self._limits, self._options = problem, replay, limits, options
        self._wanted = SpecificationGoal.of(wanted)
        self.safe, self.goal = (all_plain(wanted.monitors, is_goal) for is_goal in (False, True))
        self._random = np.random.default_rng(limits.seed)
        self._ensemble, self._replays = self._fresh(options.ensemble), 0
        outer = problem.initial.outer
        self.seen, self.on_the_way = (Cloud.of(np.vstack([outer.lo, outer.hi])) for _ in range(2))
        self.nearest = np.inf, 0  # the least margin of safety, and its step
        self.arrival = 0  # the latest step at which the goal was first met
        # Of each to the goal; infinite once it is met.
        self._approach = np.full(options.ensemble, -np.inf)

    @property
    def steps(self) -> int:
        return self._ensemble.step

    @property
    def escapes(self) -> bool:
        return bool(self._ensemble.escaped.any())

    @property
    def all_arrive(self) -> bool:
        return bool((self._approach == np.inf).all())

    def _fresh(self, count: int) -> Ensemble:
        roots, shared = starts(self._problem, count, self._random)
        shared[:, 0] = 0
        names = [self._problem.dynamics.name_of(i) for i in self._problem.signals.varying]
        signals = RandomSignals(names, count, self._random)
        return Ensemble(self._problem, roots, shared, signals)

    def turn(self, steps: int) -> Failure | None:
        """Up to so many steps; the costlier searches take fewer."""
        self._replays = self._options.replays
        for ensemble, until in self._ensembles(steps):
            if failure := self._follow(ensemble, until):
                return failure
        return None

    def _ensembles(self, steps: int) -> Iterator[tuple[Ensemble, int]]:
        yield self._ensemble, steps
        if self.safe.always_holds or self._limits.deadline.passed:
            return
        yield self._fresh(self._options.fresh), min(steps // 16, self._options.most_bred)
        climbed = steps // (4 if len(self._problem.varying) else 16)
        counts = min(climbed, self._options.most_climbed), min(steps // 16, self._options.most_bred)
        for search, count in zip((self._climbed, self._bred), counts, strict=True):
            problem, found = replace(self._problem, steps=max(0, count - 1)), None
            with suppress(DomainError):  # the ensembles report it, with its step
                found = None if self._limits.deadline.passed else search(problem)
            if found and len(found[0]):
                roots, choices = found
                shared = choices[: problem.shared]
                signals = GivenSignals(problem, choices)
                yield Ensemble(self._problem, roots, shared, signals), problem.stages

    def _climbed(self, problem: ReachProblem) -> tuple[Array, Array] | None:
        """Towards failing: half where they come nearest, and half at the last step."""
        wanted, ensemble = self._wanted, self._fresh(self._options.climbers)
        if not problem.choices or not self.safe.outputs:
            return None
        signals = ensemble.signals(0, problem.stages).reshape(-1, self._options.climbers)
        batch = simulate(
            problem, ensemble.roots, np.vstack([ensemble.shared, signals]), traced=True
        )
        margins, outputs = self.safe.margin(batch.paths)
        columns = np.arange(self._options.climbers)
        steps = np.where(columns % 2, margins.argmin(axis=0), problem.steps)
        shape = problem.steps + 1, 2, problem.outputs
        aims = np.ravel_multi_index((steps, np.ones_like(steps), outputs[steps, columns]), shape)
        ones = np.ones_like(batch.choices)
        rounds = self._options.ascents
        for tried in ascend(problem, batch, aims, Interval(-ones, ones), wanted.aim, rounds):
            batch = tried
            if self._limits.deadline.passed:
                break
        return batch.roots, batch.choices

    def _bred(self, problem: ReachProblem) -> tuple[Array, Array] | None:
        if not len(problem.varying):
            return None
        roots, shared = starts(problem, self._options.beam, self._random)
        # Only the extremes of a few steps are traced back.
        levels = np.full((problem.steps + 1, 2, problem.outputs), np.inf)
        levels[:: -max(1, problem.steps // 32)] = -np.inf
        lines, choices = evolve(problem, roots, shared, levels, self._random, self._limits.deadline)
        return roots[lines], choices

    def _follow(self, ensemble: Ensemble, until: int) -> Failure | None:
        late = []
        approach = (
            self._approach if ensemble is self._ensemble else np.full(len(ensemble.roots), -np.inf)
        )
        for stretch in ensemble.run(until, self._limits.deadline):
            known = ~np.isnan(stretch.paths[:, 0])
            points = stretch.paths[:, : self._problem.dim].transpose(0, 2, 1)
            self.seen.add(points[known], self._random)
            if 4 * ensemble.step > 3 * until and known.any():
                late += [points[known].min(axis=0), points[known].max(axis=0)]
            if not self.goal.always_holds:
                self._note_goal(approach, stretch, points, known)
            margins = np.where(known, self.safe.margin(stretch.paths)[0], np.inf)
            least = float(margins.min()), stretch.step + int(margins.min(axis=1).argmin())
            self.nearest = min(self.nearest, least)
            unsafe = known & ~self.safe.holds(stretch.paths)
            if unsafe.any() and self._replays:
                self._replays -= 1
                column = int(np.where(unsafe, margins, np.inf).min(axis=0).argmin())
                step = stretch.step + int(np.where(unsafe, margins, np.inf)[:, column].argmin())
                if failure := self._replayed(ensemble, column, step):
                    return failure
            if self.safe.always_holds and self.all_arrive:
                break
        if late and ensemble is self._ensemble:
            self.seen.late = Cloud.of(np.array(late)).box
        return None

    def _note_goal(self, approach: Array, stretch: Stretch, points: Array, known: Array) -> None:
        met = known & self.goal.holds(stretch.paths)
        going = known & (np.cumsum(met, axis=0) - met == 0) & (approach < np.inf)
        self.on_the_way.add(points[going], self._random)
        if (going & met).any():
            self.arrival = max(self.arrival, stretch.step + int(np.nonzero(going & met)[0].max()))
        margins = np.where(known, self.goal.margin(stretch.paths)[0], -np.inf)
        np.maximum(approach, np.where(met, np.inf, margins).max(axis=0), out=approach)

    def _replayed(self, ensemble: Ensemble, column: int, step: int) -> Failure | None:
        start, error = ensemble.starts[:, column], self._problem.initial.error
        own = slice(column, column + 1)
        if self._problem.has_instant:  # it may fail on the way to the next sample
            failure = self._replay(start, error, ensemble.exogenous(0, step + 2, own)[..., 0])
            return failure if failure and failure.unsafe else None
        for steps in (step + 1, step + self._options.chaotic)[: 1 + (step < self._options.chaotic)]:
            failure = self._replay(start, error, ensemble.exogenous(0, steps, own)[..., 0])
            if failure and failure.unsafe:
                return failure.until_it_fails()
        return None

    def candidate(self) -> Candidate | None:
        """The one that stays farthest from the goal."""
        ensemble, problem = self._ensemble, self._problem
        assert isinstance(ensemble.signals, RandomSignals)
        approach = np.where(ensemble.signals.held & ~ensemble.escaped, self._approach, np.inf)
        if approach[column := int(approach.argmin())] == np.inf:
            return None
        own = slice(column, column + 1)
        roots = ensemble.roots[own]
        shared = ensemble.shared[:, own]
        held = ensemble.signals(0, 1, own)[0]
        signals = GivenSignals(replace(problem, steps=0), np.vstack([shared, held]))
        alone, rows = Ensemble(problem, roots, shared, signals), [ensemble.starts[:, own].T]
        for stretch in alone.run(
            min(ensemble.step, self._options.most_climbed), self._limits.deadline
        ):
            rows.append(stretch.paths[:, : problem.dim, 0])
        return Candidate(
            ensemble.starts[:, column],
            problem.exogenous_of(shared, held)[:, 0],
            problem.initial.enclosure(roots, shared[: problem.initial.factors])[:, 0],
            problem.signals.around(held)[:, 0],
            Cloud.of(np.vstack(rows)),
        )
