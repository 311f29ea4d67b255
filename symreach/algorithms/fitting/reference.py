"""What is known of the real trajectories, which a model is measured against."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.algorithms.branch_and_bound.goals.tolerance import ToleranceGoal, Tolerances
from symreach.algorithms.branch_and_bound.reach import refined
from symreach.algorithms.branch_and_bound.search import Search
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.errors import SolverError
from symreach.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Reference:
    """Its arrays are shaped (steps + 1, augmented state)."""

    problem: Problem
    search: Search[ToleranceGoal]
    warning: str  # empty if the search met the tolerance

    @staticmethod
    def of(
        problem: Problem, roots: InitialSet, rtol: float, atol: Array, limits: Limits
    ) -> Reference:
        """`atol` is for each state, and NaN for the default."""
        with limits.enforced(LAST_GRACE):
            posed = ReachProblem.of(problem, roots, int(problem.steps))
            atol = np.r_[atol, [np.inf] * len(problem.uncertain)]
            tolerances = Tolerances(rtol, atol, posed.state_names, len(problem.states))
            found = Reference(problem, *refined(posed, tolerances, limits))
        if not (is_bounded := np.isfinite(found.bounds.radius).all(axis=1)).all():
            raise SolverError(
                f"No domain was found, since step {is_bounded.argmin()} has no finite bounds. "
                + found.warning.replace(" The tube is sound.", "")
            )
        return found

    @property
    def bounds(self) -> Interval:
        return self.search.partition.bounds

    @property
    def gap(self) -> Array:
        return self.search.goal.attained.gap(self.bounds)

    @property
    def allowed(self) -> Array:
        """The most that each gap may be."""
        return self.search.goal.allowed
