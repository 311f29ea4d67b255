"""What a method of the search is."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.search import Agenda, Search
from symreach.algorithms.propagation.problem import ReachProblem

Queue = list["Method"]  # the methods whose turn is yet to come, of the list that one was taken from


class Method(ABC):
    """A frozen dataclass of its settings. It changes the partition only when it has finished, so
    that a limit can break it off anywhere."""

    def applies(self, problem: ReachProblem) -> bool:
        return True

    @abstractmethod
    def run(self, search: Search[Any], agenda: Agenda, queue: Queue) -> None:
        """It may put itself back in the `queue`, or take others out."""


@dataclass(frozen=True)
class GrowingMethod(Method):
    """One that returns, larger each time, for as long as it helps."""

    growth: int = 4
    most_turns: int = 5
    helpful: float = 0.3  # the least fall of some normalised gap that counts as help
    second_chances: int = 1  # turns in a row in which it may fail to help
    turn: int = 0
    failures: int = 0

    @abstractmethod
    def attempt(self, search: Search[Any], size: int) -> bool:
        """At this multiple of its first size. Returns whether it could be larger."""

    def run(self, search: Search[Any], agenda: Agenda, queue: Queue) -> None:
        before = search.gaps()
        can_grow = self.attempt(search, self.growth**self.turn)
        fall = before - np.maximum(search.gaps(), 1 - self.helpful)
        failures = 0 if (fall > self.helpful)[before > 1].any() else self.failures + 1
        if can_grow and self.turn + 1 < self.most_turns and failures <= self.second_chances:
            queue.append(replace(self, turn=self.turn + 1, failures=failures))
