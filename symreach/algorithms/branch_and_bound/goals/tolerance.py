"""The goal of `reach`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.goals.influence import influence
from symreach.algorithms.branch_and_bound.goals.protocol import Goal
from symreach.algorithms.falsification.extremes import LONG, Extremes
from symreach.algorithms.falsification.superposition import superposed
from symreach.algorithms.falsification.trajectories import Batch, too_large
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import Deadline

SHAPE = 4  # times the tolerance on the bounds: how far a piece may stray from the true set
NOISE = 8  # times an integrator's errors: they count on both sides, in bounds and in trajectories
SPARED = 0.5  # of the tolerance: the most that enclosing a real trajectory may take up
RESOLUTION = 1e-9  # of a state's size: no tolerance is finer, since rounding would never meet it


class Tolerances(NamedTuple):
    rtol: float
    atol: Array  # for each output: NaN for the default, and infinite if it does not matter
    names: tuple[str, ...]
    states: int  # the first outputs, which make the sets
    noise: Array | float = 0.0  # of each one's size: what an integrator adds, and no split removes
    slopes: Array | None = None  # see `influence`

    def fitted_to(self, problem: ReachProblem) -> Tolerances:
        noise = NOISE * problem.transition.error_floors * problem.stages
        return self._replace(noise=noise, slopes=influence(problem))


@dataclass(frozen=True)
class ToleranceGoal(Goal):
    """Bounds within atol + rtol · width of what trajectories attain."""

    tolerances: Tolerances
    attained: Extremes
    slack: Array  # (steps + 1, 2, outputs): from the proven bounds to what is attained
    is_proven: bool = False  # whether what is attained has been enclosed, and shows no rounding
    known: Array | None = None  # the values that superposition has proven, which need no witness

    @staticmethod
    def of(tolerances: Tolerances, attained: Extremes) -> ToleranceGoal:
        return ToleranceGoal(tolerances, attained, np.full_like(attained.values, np.inf))

    @cached_property
    def allowed(self) -> Array:
        rtol, atol = self.tolerances.rtol, self.tolerances.atol
        widths = np.maximum(self.greatest - self.least, 0.0)
        size = np.maximum(np.maximum(-self.least, self.greatest), 0.0).max(axis=0)
        # By default a state need not be known better than to a hundredth of rtol of its widest.
        default = 0.01 * rtol * widths.max(axis=0) + (RESOLUTION + self.tolerances.noise) * size
        if (slopes := self.tolerances.slopes) is not None:
            # One that has no width may be a difference, whose errors are those of its terms.
            floors = (RESOLUTION / 1000 + self.tolerances.noise) * size
            blur = (
                slopes[:, :-1] @ floors[: slopes.shape[1] - 1] + RESOLUTION / 1000 * slopes[:, -1]
            )
            default += blur * (widths.max(axis=0) <= (0.0 if self.is_proven else blur))
        given = atol + RESOLUTION / 100 * size
        return np.where(np.isnan(atol), default, given) + 1 / HUGE + rtol * widths

    def coarsened(self, problem: ReachProblem) -> ReachProblem:
        """For enclosing single trajectories: a step may err as much as the tolerance can spare."""
        so_far = problem.depths * np.maximum(-self.least, self.greatest).max(axis=0)
        spare = SPARED * np.min(self.allowed / so_far, initial=np.inf, where=so_far > 0)
        dynamics = replace(problem.dynamics, step=problem.transition.coarsened(spare))
        return replace(problem, dynamics=dynamics)

    @property
    def stray(self) -> Array:
        return np.where(
            np.arange(len(self.tolerances.names)) < self.tolerances.states,
            SHAPE * self.allowed,
            np.inf,
        )

    @cached_property
    def _shares(self) -> Array:
        """What one side leaves unused of the tolerance, the other may have."""
        allowed = self.allowed[:, None]
        return 0.999 * np.fmax(0.5 * allowed, allowed - self.slack[:, ::-1])

    @property
    def cutoffs(self) -> Array:
        return (np.stack([self.greatest, -self.least], axis=1) + 0.97 * self._shares).ravel()

    def gaps(self, bounds: Interval) -> Array:
        share, count = self._shares, bounds.lo.shape[2]
        beyond = np.stack(
            [bounds.hi - self.greatest[..., None], self.least[..., None] - bounds.lo], axis=1
        )
        ratio = np.where(np.isinf(share)[..., None], 0.0, beyond / share[..., None])
        return ratio.reshape(-1, count) if count else np.zeros((share.size, 0))

    def seeing(self, batch: Batch) -> ToleranceGoal:
        if not (batch.paths.min() >= -HUGE and batch.paths.max() <= HUGE):  # in what is monitored
            raise too_large(int((np.abs(batch.paths) <= HUGE).all(axis=(1, 2)).argmin()))
        return replace(self, attained=self.attained.joined(batch.extremes))

    def foreseeing(self, problem: ReachProblem, deadline: Deadline) -> ToleranceGoal:
        is_costly = problem.steps > LONG and len(problem.varying)  # to search for every bound
        known = superposed(problem, deadline) if is_costly and self.known is None else None
        if known is None:
            return self
        return replace(self, attained=self.attained.at_least(known), known=known)

    def joined(self, other: ToleranceGoal) -> ToleranceGoal:
        known = other.known if self.known is None else self.known
        return replace(self, attained=self.attained.joined(other.attained), known=known)

    def under(self, bounds: Interval) -> ToleranceGoal:
        # Floats may stray past a bound. Whether a real trajectory does is checked at the end.
        return replace(
            self,
            slack=np.maximum(
                np.stack([bounds.hi - self.greatest, self.least - bounds.lo], axis=1), 0.0
            ),
        )
