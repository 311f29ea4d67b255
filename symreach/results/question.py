"""What a verdict answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from symreach.algorithms.initial_set.roots import roots_of
from symreach.algorithms.propagation.initial import InitialSet
from symreach.model.problem import Problem

if TYPE_CHECKING:
    from symreach.system import System


@dataclass(eq=False)
class Question:
    """A loaded one finds its roots only once they are needed."""

    system: System
    problem: Problem
    _roots: InitialSet | None = None

    @property
    def roots(self) -> InitialSet:
        if self._roots is None:
            self._roots = roots_of(self.problem)
        return self._roots

    def only(self, numbers: Sequence[int]) -> Question:
        """With some of its requirements."""
        return replace(
            self, problem=self.problem.only(self.problem.requirements[i] for i in numbers)
        )
