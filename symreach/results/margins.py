"""The margins of a verdict's requirements, which are sought when one is first read."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from symreach.algorithms.limits import Limits
from symreach.algorithms.requirements.margins import endless_margins, finite_margins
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
            problem, found = self.question.problem, np.full(len(self.is_verified), -np.inf)
            is_endless = math.isinf(problem.steps)
            if len(numbers := np.flatnonzero(self.is_verified | (not is_endless))):
                own = problem.only(problem.requirements[i] for i in numbers)
                search = endless_margins if is_endless else finite_margins
                found[numbers] = search(
                    own, self.question.roots, Limits(Deadline(SECONDS), progress=False)
                )
            self.known = np.where(self.is_verified, np.maximum(found, 0.0), found)
        return self.known
