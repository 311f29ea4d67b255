"""Raises the inner bounds where the extreme trajectories graze a guard."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.methods.protocol import GrowingMethod
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.falsification.evolution import evolve, mutated, starts

FAR = 100  # a normalised gap, past which none counts for more


@dataclass(frozen=True)
class Evolution(GrowingMethod):
    """A beam of trajectories; with no signals, four times as many at random."""

    first_beam: int = 800
    most_mutants: int = 4000  # in one generation
    most_generations: int = 200
    patience: int = 5  # generations, in which the open gaps must fall by `progress` in all
    progress: float = 0.01
    beam_entries: int = 20_000_000  # of its ancestry

    def attempt(self, search: Search[Any], size: int) -> bool:
        problem, limits, attained = search.problem, search.limits, search.goal.attained
        count = size * self.first_beam * (1 if search.has_signals else 4)
        random = np.random.default_rng([limits.seed, size])
        roots, choices = starts(problem, count, random)
        if problem.choices > problem.shared:
            is_open = search.gaps().reshape(attained.values.shape) > 1
            levels = np.where(is_open, attained.values, np.inf)
            lines, choices = evolve(problem, roots, choices, levels, random, limits.deadline)
            roots = roots[lines]
        search.try_trajectories(roots, choices)
        self._climb(search, min(count, self.most_mutants), random)
        entries = self.growth * count * max(problem.steps, 100)
        return entries <= min(self.beam_entries, limits.memory / 40)

    def _climb(self, search: Search[Any], count: int, random: np.random.Generator) -> None:
        """Towards the guards that the best trajectories nearly graze."""
        totals: list[float] = []
        for _ in range(self.most_generations):
            if search.limits.deadline.passed:
                return
            gaps, seen = search.gaps(), search.goal.attained
            weights = np.sqrt(np.where(gaps > 1, np.minimum(gaps, FAR), 0.0))
            totals.append(weights.sum())
            earlier = totals[-1 - self.patience] if len(totals) > self.patience else np.inf
            if not 0 < totals[-1] < (1 - self.progress) * earlier or search.goal.is_decided:
                return
            chances = 0.8 * weights / weights.sum() + 0.2 / len(weights)
            parents = random.choice(seen.witnesses.ravel(), count, p=chances)
            mutants = mutated(search.problem, seen.choices[:, parents], random)
            search.try_trajectories(seen.roots[parents], mutants)
