"""The most extreme values that trajectories attain, and the trajectories that do."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from symreach.algorithms.falsification.enclosures import enclose, enclosing_bytes
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, room
from symreach.errors import ContradictionError

LONG, EARLY = 200, 0.3  # steps, and a share of them
SHORT = 1e-4  # of an output's spread: a witness that is proven to attain so much less is nudged
NUDGE, NEIGHBOURS = 1e-8, 4  # of the choices; and how many are tried


@dataclass(frozen=True)
class Extremes:
    """`values` is shaped (steps + 1, 2, outputs): the greatest, then minus the least."""

    values: Array
    witnesses: Array  # for each value, a column of `choices`
    roots: Array
    choices: Array

    @staticmethod
    def none(problem: ReachProblem) -> Extremes:
        shape = (problem.steps + 1, 2, problem.outputs)
        first = np.zeros(1, dtype=int), np.zeros((problem.choices, 1))
        return Extremes(np.broadcast_to(-np.inf, shape), np.broadcast_to(0, shape), *first)

    @staticmethod
    def of(paths: Interval, roots: Array, choices: Array) -> Extremes:
        """What trajectories that lie within `paths` are sure to attain."""
        rows, outputs = np.ogrid[: len(paths.lo), : paths.lo.shape[1]]
        best = paths.lo.argmax(axis=2), paths.hi.argmin(axis=2)
        values = paths.lo[rows, outputs, best[0]], -paths.hi[rows, outputs, best[1]]
        return Extremes(np.stack(values, axis=1), np.stack(best, axis=1), roots, choices)

    @property
    def fills_memory(self) -> bool:
        """Whether there is no room for more witnesses, with the copies that joining makes."""
        return 4 * self.choices.nbytes > room()

    @property
    def greatest(self) -> Array:
        return self.values[:, 0]

    @property
    def least(self) -> Array:
        return -self.values[:, 1]

    def padded(self, steps: int) -> Extremes:
        """Up to this step, with nothing attained at those that it lacks."""
        if not (missing := steps + 1 - len(self.values)):
            return self
        more = ((0, missing), (0, 0), (0, 0))
        values = np.pad(self.values, more, constant_values=-np.inf)
        return replace(self, values=values, witnesses=np.pad(self.witnesses, more))

    def at_least(self, values: Array | float) -> Extremes:
        """With values that other trajectories attain. A witness may then fall short of its own."""
        return replace(self, values=np.maximum(self.values, values))

    def joined(self, other: Extremes) -> Extremes:
        better = other.values > self.values
        if not better.any():
            return self
        count = len(self.roots)
        columns = np.where(better, count + other.witnesses, self.witnesses)
        is_used = np.bincount(columns.ravel()) > 0
        used, witnesses = np.flatnonzero(is_used), (is_used.cumsum() - 1)[columns]
        own, others = used[used < count], used[used >= count] - count
        return Extremes(
            np.where(better, other.values, self.values),
            witnesses,
            np.r_[self.roots[own], other.roots[others]],
            np.hstack([self.choices[:, own], other.choices[:, others]]),
        )

    def proven(
        self, problem: ReachProblem, deadline: Deadline, wanted: Array | None = None
    ) -> Extremes:
        """What the witnesses, of the `wanted` values or of all, attain in exact arithmetic."""
        wanted = np.ones(self.values.shape, dtype=bool) if wanted is None else wanted
        found = self._enclosed(problem, deadline, wanted)
        if not problem.transition.layout.guarded_inputs:
            return found
        # A witness on a guard has no one side. Some of its neighbours lie on the side that it took.
        spread = np.fmax(self.greatest - self.least, 0.0).max(axis=0)
        is_short, random = wanted, np.random.default_rng(0)
        for _ in range(NEIGHBOURS):
            is_short = is_short & (self.values - found.values > SHORT * spread)
            if not is_short.any():
                break
            moves = NUDGE * random.normal(size=self.choices.shape)
            near = replace(self, choices=np.clip(self.choices + moves, -1.0, 1.0))
            before, found = found, found.joined(near._enclosed(problem, deadline, is_short))
            if found is before and len(np.unique(self.witnesses[is_short])) > NEIGHBOURS:
                break  # so many would not all have missed their sides
        return found

    def _enclosed(self, problem: ReachProblem, deadline: Deadline, wanted: Array) -> Extremes:
        lasts = np.full(len(self.roots), -1)
        np.maximum.at(lasts, self.witnesses[wanted], np.nonzero(wanted)[0])
        found = replace(self, values=np.full_like(self.values, -np.inf))
        for group in _groups(problem, lasts):
            if deadline.passed:
                break
            roots = self.roots[group]
            choices = self.choices[:, group]
            last = int(lasts[group].max())
            paths = enclose(problem.until(last), roots, choices, deadline)[: last + 1]
            found = found.joined(Extremes.of(paths, roots, choices).padded(problem.steps))
        return found

    def gap(self, bounds: Interval) -> Array:
        """How much wider the bounds are than what is attained."""
        return np.fmin(
            (bounds.hi - self.greatest) + (self.least - bounds.lo), bounds.hi - bounds.lo
        )

    def beyond(self, bounds: Interval) -> Array:
        return self.values > np.stack([bounds.hi, -bounds.lo], axis=1)

    def check_within(self, bounds: Interval) -> None:
        """For proven values: one that passes a proven bound means that a rule is wrong."""
        if (crossed := (bounds.lo > bounds.hi).any(axis=1)).any():
            raise ContradictionError(
                f"at step {crossed.argmax()}, a proof says that no state is left, though the "
                "initial set is not empty"
            )
        if (beyond := self.beyond(bounds)).any():
            row, side, output = np.argwhere(beyond)[0]
            raise ContradictionError(
                f"at step {row}, a real trajectory takes quantity {output + 1} "
                f"to {(self.greatest, self.least)[side][row, output]:.17g}, outside its bounds "
                f"[{bounds.lo[row, output]:.17g}, {bounds.hi[row, output]:.17g}]"
            )


def _groups(problem: ReachProblem, lasts: Array) -> Iterator[Array]:
    """The witnesses to enclose together, from the last step at which each is wanted, or -1."""
    # Over a long horizon, those that matter only at first need not go all the way.
    is_early = (lasts <= EARLY * problem.steps) & (problem.steps > LONG)
    for mask in filter(np.any, (is_early & (lasts >= 0), ~is_early & (lasts >= 0))):
        group = np.flatnonzero(mask)
        needed = enclosing_bytes(problem, lasts[group].max(), len(group))
        if (parts := min(len(group), 1 + int(needed / room()))) > 1:
            group = group[np.argsort(lasts[group], kind="stable")]
        yield from np.array_split(group, parts)
