"""The margins of a verdict's requirements, which are sought when one is first read."""

from __future__ import annotations

from dataclasses import dataclass

from symreach.algorithms.limits import Limits
from symreach.algorithms.requirements.margins import margins_of
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.results.question import Question

SECONDS = 10.0


@dataclass(eq=False)
class RequirementMargins:
    """It is shared by a verdict and those of its named requirements."""

    question: Question
    is_verified: Array  # for each requirement
    known: Array | None = None

    @property
    def values(self) -> Array:
        if self.known is None:
            limits = Limits(Deadline(SECONDS), progress=False)
            self.known = margins_of(
                self.question.problem, self.question.roots, self.is_verified, limits
            )
        return self.known
