"""The system with a counter for each response. Its counterexamples count only once they are
replayed on the requirements as they were given."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from symreach.algorithms.falsification.replay.enclosed import replay_of
from symreach.algorithms.falsification.replay.failure import Failure, Replay
from symreach.algorithms.initial_set.roots import roots_of
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.specification import Specification
from symreach.common.arrays import Array
from symreach.model.problem import Problem
from symreach.model.requirements.counters import with_counters
from symreach.model.requirements.windows import steps_ahead


@dataclass(frozen=True)
class Counting:
    given: Problem
    given_roots: InitialSet
    problem: Problem
    roots: InitialSet

    @staticmethod
    def of(given: Problem, roots: InitialSet) -> Counting | None:
        if (problem := with_counters(given)) is None:
            return None
        counters = len(problem.states) - len(given.states)
        return Counting(given, roots, problem, roots_of(given, counters) if counters else roots)

    def replay_for(self, numbers: Sequence[int]) -> Replay:
        given, counters = self.given, range(len(self.given.states), len(self.problem.states))
        replay = replay_of(Specification.of(given, self.given_roots, 0), numbers)
        ahead = max(steps_ahead(given.requirements[i], given) for i in numbers)

        def replayed(start: Array, error: Array, exogenous: Array) -> Failure | None:
            if given.steps == np.inf:  # an `until` can fail long before its window ends
                exogenous = np.pad(exogenous, ((0, ahead), (0, 0)), mode="edge")
            return replay(np.delete(start, counters), np.delete(error, counters), exogenous)

        return replayed
