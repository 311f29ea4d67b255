"""Follows a few small boxes, to learn the sub-steps that a flow needs and where the states go."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symreach.checker.arithmetic.intervals import Interval
from symreach.checker.proving.flow import Substep
from symreach.checker.proving.sweep import ROOT, Course, Limits, Obligation, Quantity, Sweep
from symreach.checker.reading.proof import MOST_FLOW_SUBSTEPS, Accuracy
from symreach.common.arrays import Array


@dataclass(frozen=True)
class PilotOptions:
    samples: int = 24
    width: float = 1 / 32  # of the samples' spread: the radius of the box around each
    share: float = 0.003  # of that spread, which the integrator may lose over the root of the steps
    floor: float = 1e-7  # likewise, of a state's size
    disturbed_share: float = 0.04  # of what disturbances add in a step, which may be lost besides
    most_halvings: int = 4  # for accuracy, past the longest sub-step that has an enclosure
    order: int = 4
    point_order: int = 8  # for a single trajectory


class PilotRun(NamedTuple):
    accuracy: Accuracy
    visited: Array  # (steps, samples, carried variables)


class _Step(Sweep):
    """One step, which adds up what the integrator loses."""

    lost: Array

    def along(self, substep: Substep, must_be_safe: bool) -> None:
        rows = [self.dynamics.carried.index(x) for x in substep.moving]
        self.lost[np.ix_(self.pieces, np.array(rows))] += substep.truncation.T


class Pilot:
    """`starts` has the carried variables of some trajectories, as rows."""

    def __init__(
        self,
        owed: Obligation,
        starts: Array,
        random: np.random.Generator,
        options: PilotOptions,
        is_single: bool = False,
    ) -> None:
        self._owed = replace(
            owed, steps=2**62, safe=None, safe_between=None, goal=None, timing=None
        )
        if is_single:  # a witness holds its disturbances, so its sub-steps need not allow for more
            middles = {
                w: own.outer[:1] for w, own in owed.ranges.items() if w in owed.dynamics.varying
            }
            self._owed = replace(
                self._owed, narrowed={w: Interval(x.lo, x.lo) for w, x in middles.items()}
            )
        self._random, self._options = random, options
        dynamics = owed.dynamics
        self._signals = [dynamics.nodes[w] for w in dynamics.system.signals]
        varying = sum(
            self._owed.ranges[w].outer.lo[0] < self._owed.ranges[w].outer.hi[-1]
            for w in self._signals
        )
        is_point = is_single or not (np.ptp(starts, axis=0).any() or varying)
        n = len(dynamics.carried)
        noise = min(max(12 * n, 24), 64 + 2 * n) + min(
            varying * min(owed.steps or 64, 64) * (1 + dynamics.is_flow), 96
        )
        self.accuracy = Accuracy(
            noise, options.point_order if is_point else options.order, np.ones(1, int)
        )
        self._states = starts[:1] if is_point else starts
        self._least = 1  # sub-steps with which there is an enclosure
        self._is_endless = owed.steps is None

    def run(self, steps: int) -> PilotRun:
        counts, visited, count = [], [self._states], 1
        for step in range(steps):
            limits = self._limits(step)
            count, states = self._paced(step, limits, count, steps)
            counts.append(count)
            if not len(whole := np.flatnonzero(np.isfinite(states).all(axis=1))):
                break
            states[np.setdiff1d(np.arange(len(states)), whole)] = states[whole[0]]
            visited.append(states)
            self._states = states
        substeps = np.array([max(counts, default=1)] if self._is_endless or not counts else counts)
        return PilotRun(replace(self.accuracy, substeps=substeps), np.array(visited))

    def _limits(self, step: int) -> list[Limits]:
        radius = self._options.width * np.ptp(self._states, axis=0) * self._owed.dynamics.is_flow
        found = []
        for i, state in enumerate(self._states):
            sides = zip(self._owed.roots(False), state - radius, state + radius, strict=True)
            own = {Quantity(step, ROOT, x): (lo, hi) for x, lo, hi in sides}
            for w in self._signals:  # a third stay at each end
                outer = self._owed.narrowed.get(w) or self._owed.ranges[w].outer
                ends = np.sort(np.r_[outer.lo, outer.hi])
                value = (ends[0], ends[-1], self._random.choice(ends))[i % 3]
                own[Quantity(step, 0, w)] = value, value
            found.append(own)
        return found

    def _paced(self, step: int, limits: list[Limits], count: int, steps: int) -> tuple[int, Array]:
        """The fewest sub-steps that are accurate enough, starting from those of the step before."""
        if not self._owed.dynamics.is_flow:
            return 1, self._try(step, limits, 1, steps)[0]
        states, excess = self._try(step, limits, count, steps)
        while math.isinf(excess) and 2 * count <= MOST_FLOW_SUBSTEPS // 16:
            count *= 2
            states, excess = self._try(step, limits, count, steps)
            self._least = count
        while excess > 1 and count < self._least * 2**self._options.most_halvings:
            count = count + 1 if count < 4 else count * 3 // 2
            states, excess = self._try(step, limits, count, steps)
        if count > 1 and excess < 0.3 and (step < 8 or step % 4 == 0):
            fewer = count * 2 // 3
            others, excess = self._try(step, limits, fewer, steps)
            if excess <= 1:
                self._least = min(self._least, fewer)
                return fewer, others
        return count, states

    def _try(self, step: int, limits: list[Limits], count: int, steps: int) -> tuple[Array, float]:
        """The next states, and what the integrator loses over what it may. That is infinite if
        there is no enclosure."""
        accuracy = replace(self.accuracy, substeps=np.array([count]))
        sweep = _Step(self._owed, accuracy, 0, Course(False, step, 1, 0, False), limits)
        sweep.lost = np.zeros_like(self._states)
        sweep.run()
        states, radii = np.full_like(self._states, np.nan), np.zeros_like(self._states)
        for piece, (box, _) in sweep.landed.items():
            states[piece], radii[piece] = box.ball()
            states[piece] = np.where(box.lo == box.hi, box.lo, states[piece])
        if "enclosure" in sweep.fault:
            return states, math.inf
        both = np.vstack([self._states, states[list(sweep.landed)]])
        spread = np.maximum(
            np.ptp(both[len(states) :], axis=0) if sweep.landed else 0, radii.max(axis=0)
        )
        allowed = self._options.share * spread + self._options.floor * np.abs(both).max(axis=0)
        allowed /= math.sqrt(steps)
        if not self._owed.narrowed.keys() >= {*self._owed.dynamics.varying}:
            allowed += self._options.disturbed_share * radii.max(axis=0)
        excess = sweep.lost[list(sweep.landed)] / (allowed + np.exp(-300))
        return states, float(np.nan_to_num(excess, posinf=1e300).max(initial=0.0))
