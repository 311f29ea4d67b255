"""Raises the inner bounds where the extreme trajectories graze a guard."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.methods.protocol import GrowingMethod
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.falsification.evolution import evolve, starts


@dataclass(frozen=True)
class Evolution(GrowingMethod):
    """A beam of trajectories; with no signals, four times as many at random."""

    first_beam: int = 800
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
        entries = self.growth * count * max(problem.steps, 100)
        return entries <= min(self.beam_entries, limits.memory / 40)
