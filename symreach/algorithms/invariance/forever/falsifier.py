"""Falsification with no last step. It also learns where a proof should look."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal
from symreach.algorithms.branch_and_bound.options import Limits
from symreach.algorithms.branch_and_bound.verify import Failure, Replay
from symreach.algorithms.falsification.ensembles import (
    Cloud,
    Ensemble,
    GivenSignals,
    RandomSignals,
    Stretch,
)
from symreach.algorithms.falsification.evolution import evolve, starts
from symreach.algorithms.falsification.trajectories import ascend, simulate
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.flow.step import Flow
from symreach.errors import DomainError
from symreach.program.conditions import TRUE, comparisons

ENSEMBLE = 96  # trajectories that are followed all the way
WIDE = 1024  # fresh ones in each turn, for a few steps
CLIMBERS = 16
BEAM = 200
MOST_CLIMBED = 4096  # steps of an ascent
MOST_BRED = 1024  # steps of the evolutionary search
REPLAYS = 3  # in one turn
CHAOTIC = 1024  # steps that a replay goes on for, since it may part from the floats


class Candidate(NamedTuple):
    """A real start and constant signals that were not seen to meet the goal."""

    start: Array
    signals: Array
    start_box: Interval  # each holds real values
    signal_box: Interval
    cloud: Cloud


class LongRunFalsifier:
    """`seen` has the states visited, and `on_the_way` those up to the goal."""

    def __init__(
        self, problem: ReachProblem, wanted: SpecificationGoal, replay: Replay, limits: Limits
    ) -> None:
        self._problem, self._wanted, self._replay, self._limits = problem, wanted, replay, limits
        self._random = np.random.default_rng(limits.seed)
        self._ensemble, self._replays = self._fresh(ENSEMBLE), 0
        outer = problem.initial.outer
        self.seen, self.on_the_way = (Cloud.of(np.vstack([outer.lo, outer.hi])) for _ in range(2))
        self.nearest = np.inf, 0  # the least margin of safety, and its step
        self.arrival = 0  # the latest step at which the goal was first met
        self._approach = np.full(ENSEMBLE, -np.inf)  # of each to the goal; infinite once it is met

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
        roots, factors = starts(self._problem, count, self._random)
        factors[:, 0] = 0
        names = [
            self._problem.names[self._problem.augmented + i] for i in self._problem.signals.varying
        ]
        signals = RandomSignals(names, count, self._random)
        return Ensemble(self._problem, roots, factors, signals)

    def turn(self, steps: int) -> Failure | None:
        """Up to so many steps; the costlier searches take fewer."""
        self._replays = REPLAYS
        for ensemble, until in self._ensembles(steps):
            if failure := self._follow(ensemble, until):
                return failure
        return None

    def _ensembles(self, steps: int) -> Iterator[tuple[Ensemble, int]]:
        yield self._ensemble, steps
        if self._wanted.safe == TRUE or self._limits.deadline.passed:
            return
        yield self._fresh(WIDE), min(steps // 16, MOST_BRED)
        climbed = steps // (4 if len(self._problem.varying) else 16)
        counts = min(climbed, MOST_CLIMBED), min(steps // 16, MOST_BRED)
        for search, count in zip((self._climbed, self._bred), counts, strict=True):
            problem, found = replace(self._problem, steps=max(1, count)), None
            with suppress(DomainError):  # the flocks report it, with its step
                found = None if self._limits.deadline.passed else search(problem)
            if found and len(found[0]):
                roots, choices = found
                factors, signals = (
                    choices[: problem.initial.factors],
                    GivenSignals(problem, choices),
                )
                yield Ensemble(self._problem, roots, factors, signals), problem.steps

    def _climbed(self, problem: ReachProblem) -> tuple[Array, Array] | None:
        """Towards failing: half where they come nearest, and half at the last step."""
        wanted, ensemble = self._wanted, self._fresh(CLIMBERS)
        if not problem.choices or not list(comparisons(wanted.safe)):
            return None
        signals = ensemble.signals(0, problem.steps).reshape(-1, CLIMBERS)
        batch = simulate(
            problem, ensemble.roots, np.vstack([ensemble.factors, signals]), traced=True
        )
        margins, outputs = wanted.margin(wanted.safe, batch.paths)
        columns = np.arange(CLIMBERS)
        steps = np.where(columns % 2, margins.argmin(axis=0), problem.steps - 1)
        shape = problem.steps + 1, 2, problem.outputs
        aims = np.ravel_multi_index(
            (steps + 1, np.ones_like(steps), outputs[steps, columns]), shape
        )
        ones = np.ones_like(batch.choices)
        rounds = self._limits.options.ascents
        for tried in ascend(problem, batch, aims, Interval(-ones, ones), wanted.aim, rounds):
            batch = tried
            if self._limits.deadline.passed:
                break
        return batch.roots, batch.choices

    def _bred(self, problem: ReachProblem) -> tuple[Array, Array] | None:
        if not len(problem.varying):
            return None
        roots, factors = starts(problem, BEAM, self._random)
        # Only the extremes of a few steps are traced back.
        levels = np.full((problem.steps + 1, 2, problem.outputs), np.inf)
        levels[:: -max(1, problem.steps // 32)] = -np.inf
        lines, choices = evolve(
            problem, roots, factors, levels, self._random, self._limits.deadline
        )
        return roots[lines], choices

    def _follow(self, ensemble: Ensemble, until: int) -> Failure | None:
        wanted, late = self._wanted, []
        approach = (
            self._approach if ensemble is self._ensemble else np.full(len(ensemble.roots), -np.inf)
        )
        for stretch in ensemble.run(until, self._limits.deadline):
            known = ~np.isnan(stretch.paths[1:, 0])
            points = stretch.paths[:-1, : self._problem.augmented].transpose(0, 2, 1)
            self.seen.add(points[known], self._random)
            if 4 * ensemble.step > 3 * until and known.any():
                late += [points[known].min(axis=0), points[known].max(axis=0)]
            if wanted.goal != TRUE:
                self._note_goal(approach, stretch, points, known)
            margins = np.where(known, wanted.margin(wanted.safe, stretch.paths)[0], np.inf)
            least = float(margins.min()), stretch.step + int(margins.min(axis=1).argmin())
            self.nearest = min(self.nearest, least)
            unsafe = known & ~wanted.holds(wanted.safe, stretch.paths)
            if unsafe.any() and self._replays:
                self._replays -= 1
                column = int(np.where(unsafe, margins, np.inf).min(axis=0).argmin())
                step = stretch.step + int(np.where(unsafe, margins, np.inf)[:, column].argmin())
                if failure := self._replayed(ensemble, column, step):
                    return failure
            if wanted.safe == TRUE and self.all_arrive:
                break
        if late and ensemble is self._ensemble:
            self.seen.late = Cloud.of(np.array(late)).box
        return None

    def _note_goal(self, approach: Array, stretch: Stretch, points: Array, known: Array) -> None:
        wanted = self._wanted
        met = known & wanted.holds(wanted.goal, stretch.paths)
        going = known & (np.cumsum(met, axis=0) - met == 0) & (approach < np.inf)
        self.on_the_way.add(points[going], self._random)
        if (going & met).any():
            self.arrival = max(self.arrival, stretch.step + int(np.nonzero(going & met)[0].max()))
        margins = np.where(known, wanted.margin(wanted.goal, stretch.paths)[0], -np.inf)
        np.maximum(approach, np.where(met, np.inf, margins).max(axis=0), out=approach)

    def _signals(self, ensemble: Ensemble, column: int, steps: int) -> Array:
        choices = ensemble.signals(0, steps, slice(column, column + 1))[..., 0]
        return self._problem.signals.values(choices.T).T

    def _replayed(self, ensemble: Ensemble, column: int, step: int) -> Failure | None:
        start, error = ensemble.starts[:, column], self._problem.initial.error
        if isinstance(self._problem.transition, Flow):  # it may fail on the way to the next sample
            failure = self._replay(start, error, self._signals(ensemble, column, step + 2))
            return failure if failure and failure.unsafe else None
        for steps in (step + 1, step + CHAOTIC)[: 1 + (step < CHAOTIC)]:
            failure = self._replay(start, error, self._signals(ensemble, column, steps))
            if failure and failure.unsafe:
                signals, states, inputs, outputs = (x[: failure.step + 1] for x in failure[1:5])
                return Failure(start, signals, states, inputs, outputs, failure.step, True)
        return None

    def candidate(self) -> Candidate | None:
        """The one that stays farthest from the goal."""
        ensemble, problem = self._ensemble, self._problem
        assert isinstance(ensemble.signals, RandomSignals)
        approach = np.where(ensemble.signals.held & ~ensemble.escaped, self._approach, np.inf)
        if approach[column := int(approach.argmin())] == np.inf:
            return None
        own = slice(column, column + 1)
        roots, factors, held = (
            ensemble.roots[own],
            ensemble.factors[:, own],
            ensemble.signals(0, 1, own)[0],
        )
        signals = GivenSignals(replace(problem, steps=1), np.vstack([factors, held]))
        alone, rows = Ensemble(problem, roots, factors, signals), [ensemble.starts[:, own].T]
        for stretch in alone.run(min(ensemble.step, MOST_CLIMBED), self._limits.deadline):
            rows.append(stretch.paths[1:, : problem.augmented, 0])
        return Candidate(
            ensemble.starts[:, column],
            problem.signals.values(held)[:, 0],
            problem.initial.enclosure(roots, factors)[:, 0],
            problem.signals.around(held)[:, 0],
            Cloud.of(np.vstack(rows)),
        )
