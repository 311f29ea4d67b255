"""Looks for the trajectories that come nearest to the open bounds of a batch of regions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.bounding import Bounding
from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.falsification.trajectories import Batch, ascend, simulate
from symreach.common.arrays import Array


class Tried(NamedTuple):
    batch: Batch
    regions: Array  # of each of its trajectories


class Falsifier:
    """`size` is the most trajectories in one batch, and `window` the most bounds aimed at first."""

    def __init__(
        self, bounding: Bounding, size: int, window: int, random: np.random.Generator
    ) -> None:
        self._bounding, self._problem = bounding, bounding.problem
        self._size, self._window, self._random = size, window, random

    def first_batch(self, gaps: Array, samples: int) -> Batch | None:
        """Where the models put each open bound, the middle of each open region, and at random."""
        problem, regions = self._problem, self._bounding.regions
        unsure = regions.maybe_undefined
        open_ = np.flatnonzero((gaps.max(axis=0) > 1) | unsure & ~self._bounding.empty)
        if not len(open_):
            return None
        parts = [self._peaks(gaps, open_), (open_, np.zeros((0, len(open_))))]
        drawn = self._random.choice(open_, min(samples + 2 * int(unsure.sum()), self._size))
        parts.append((drawn, self._random_places(len(drawn))))
        owners = np.concatenate([part[0] for part in parts])
        choices = np.hstack([self._within(*part) for part in parts])
        batch = simulate(problem, regions.roots[owners], choices, poles=bool(unsure.any()))
        self._tried = Tried(batch, owners)
        return batch

    def ascents(self, objectives: Array, goal: Goal, rounds: int) -> Iterator[Tried]:
        """From the best that was tried for each objective. The best batch is last."""
        (tried, owners), aims = self._tried, self._problem.objectives(objectives)
        starts = goal.starts(tried.paths, aims)
        last = int(aims.steps.max()) if goal.wants_all else None  # a condition is about all steps
        batch = simulate(
            self._problem, tried.roots[starts], tried.choices[:, starts], True, last=last
        )
        box = self._bounding.regions.box[:, owners[starts]]
        for found in ascend(self._problem, batch, objectives, box, goal.aim, rounds):
            yield Tried(found, owners[starts])

    def repeated(self, best: Tried, objectives: Array, period: int) -> Batch:
        """With the signals that lead up to each objective repeated from the start.

        A system that forgets within the period then comes to the same extreme once in each.
        Later ascents may start from these.
        """
        problem = self._problem
        choices = best.batch.choices
        ends = self._problem.objectives(objectives).depths
        steps = (np.arange(problem.stages)[:, None] - ends) % period + np.maximum(ends - period, 0)
        signals = choices[problem.shared :].reshape(problem.stages, len(problem.varying), -1)
        tiled = np.take_along_axis(signals, steps[:, None], axis=0).reshape(-1, len(ends))
        batch = simulate(problem, best.batch.roots, np.vstack([choices[: problem.shared], tiled]))
        earlier, owners = self._tried
        self._tried = Tried(earlier.beside(batch), np.r_[owners, best.regions])
        return batch

    def _peaks(self, gaps: Array, open_: Array) -> tuple[Array, Array]:
        """Of each open bound in the region where it is highest, and of each region's worst."""
        regions = self._bounding.regions
        most = min(self._size, self._window)
        objectives = self._random.permutation(np.flatnonzero(gaps.max(axis=1) > 1))[:most]
        heights = np.stack([regions.upper, -regions.lower], axis=1).reshape(gaps.shape)
        owners = np.r_[np.where(gaps > 1, heights, -np.inf)[objectives].argmax(axis=1), open_]
        places = self._bounding.peaks[np.r_[objectives, gaps[:, open_].argmax(axis=0)], :, owners].T
        hashes = owners + self._random.random(len(places)) @ places / 4 / (len(places) + 1)
        distinct = np.unique(hashes, return_index=True)[1]
        return owners[distinct], places[:, distinct]

    def _within(self, owners: Array, unit: Array) -> Array:
        """Choices from places in [-1, 1] within the boxes as they were swept."""
        swept = self._bounding.swept.regions.box[:, owners]
        left = self._bounding.regions.box[:, owners]
        unit = np.vstack([unit, np.zeros((len(swept.lo) - len(unit), len(owners)))])
        return np.clip(swept.mid + 0.5 * (swept.hi - swept.lo) * unit, left.lo, left.hi)

    def _random_places(self, count: int) -> Array:
        """Half of them at corners; in a third the signals change only now and then."""
        problem, own, random = self._problem, self._problem.shared, self._random
        unit = random.uniform(-1, 1, (problem.choices, count))
        unit[:, ::2] = np.sign(unit[:, ::2])
        if len(unit) > own and count:
            held = unit[own:, ::3].reshape(problem.stages, len(problem.varying), -1)
            changes = random.random(held.shape) < random.uniform(
                0, 3 / problem.stages, held.shape[2]
            )
            since = np.maximum.accumulate(
                changes * np.arange(problem.stages)[:, None, None], axis=0
            )
            unit[own:, ::3] = np.take_along_axis(held, since, axis=0).reshape(-1, held.shape[2])
        return unit
