"""Long simulations: where trajectories go, and those that seem to break a condition."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.floats import Simulation
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import Deadline

STRIDE = 64  # steps between two looks at the trajectories
LEVELS = 127  # of a signal on each side of its middle, so that a byte holds its history
MOST_POINTS = 40_000
SLOWEST = 1e-3  # the least chance in a step that a signal which changes does so


@dataclass
class Cloud:
    """Some of the states that were visited, as rows, and the box around them all."""

    points: Array
    box: Interval
    late: Interval  # around those of the latest steps

    @staticmethod
    def of(points: Array) -> Cloud:
        return Cloud(points, _around(points), _around(points[-1 - len(points) // 4 :]))

    def add(self, points: Array, random: np.random.Generator) -> None:
        if not len(points):
            return
        points = np.vstack([self.points, _thinned(points, MOST_POINTS // 16, random)])
        self.box = _around(np.vstack([points, self.box.lo, self.box.hi]))
        self.points = points
        if len(points) > MOST_POINTS:  # the first are the transient, which is seen only once
            first, rest = np.split(points, [MOST_POINTS // 4])
            self.points = np.vstack([first, _thinned(rest, MOST_POINTS // 2, random)])

    def first(self, count: int) -> Cloud:
        return Cloud(self.points[:, :count], self.box[:count], self.late[:count])


def _around(points: Array) -> Interval:
    return Interval(points.min(axis=0), points.max(axis=0))


def _thinned(points: Array, count: int, random: np.random.Generator) -> Array:
    """The outermost are kept."""
    if len(points) <= count:
        return points
    drawn = random.integers(len(points), size=count)
    return points[np.r_[points.argmin(axis=0), points.argmax(axis=0), drawn]]


class Stretch(NamedTuple):
    """Some rows of the table of each trajectory, from `step` on."""

    step: int
    paths: Array  # (steps, outputs, trajectories); NaN once one is to grow past all bounds


class Ensemble:
    """Trajectories, as columns, that can be taken further and further."""

    def __init__(
        self,
        problem: ReachProblem,
        roots: Array,
        shared: Array,
        signals: RandomSignals | GivenSignals,
    ) -> None:
        self.problem, self.roots, self.shared, self.signals = problem, roots, shared, signals
        self.starts = problem.initial.states(roots, shared[: problem.initial.factors])
        self.escaped = np.zeros(len(roots), dtype=bool)
        self._simulation = Simulation(lambda _: problem.transition, self.starts)

    @property
    def step(self) -> int:
        return self._simulation.step

    def exogenous(self, first: int, steps: int, columns: slice = slice(None)) -> Array:
        """(steps, inputs, trajectories)."""
        choices = np.vstack([self.shared[:, columns], *self.signals(first, steps, columns)])
        return self.problem.exogenous_in(range(steps), choices)

    def run(self, until: int, deadline: Deadline) -> Iterator[Stretch]:
        while self.step < until and not deadline.passed and not self.escaped.all():
            yield self._stretch(self.step, min(STRIDE, until - self.step))

    def _stretch(self, first: int, steps: int) -> Stretch:
        simulation, n, values = self._simulation, self.problem.dim, self.exogenous(first, steps)
        paths = np.empty((steps, self.problem.outputs, len(self.roots)))
        ended = np.where(self.escaped, 0, steps)
        for k, trace in enumerate(simulation.run(steps, lambda step: values[step - first])):
            paths[k, :n], paths[k, n:] = trace.inputs[:n], trace.outputs[n:]
            if not np.abs(simulation.states).max() <= HUGE:
                far = ~(np.abs(simulation.states).max(axis=0) <= HUGE)
                ended[far] = np.minimum(ended[far], k)
                simulation.states = np.where(far, self.starts, simulation.states)
        self.escaped = ended < steps
        return Stretch(
            first, np.where((np.arange(steps)[:, None] >= ended)[:, None], np.nan, paths)
        )


class RandomSignals:
    """Half are held for ever, and the rest change at all rates. Most keep to the corners.

    Signals of one name are the parts of a step for one disturbance, and are held at one value.
    """

    def __init__(self, names: list[str], count: int, random: np.random.Generator) -> None:
        varying = len(names)
        self._random, self._shape, kinds = random, (varying, count), np.arange(count) % 8
        self.held = (kinds < 4) | (varying == 0)
        self._rates = np.where(self.held, 0.0, SLOWEST ** (random.random(count) ** 2))
        self._cornered = kinds % 4 > 0
        self._history = self._drawn(1)
        self._history[..., 0] = 0
        first = self._history[:, [names.index(name) for name in names]]
        self._history = np.where(self.held, first, self._history)

    def _drawn(self, steps: int) -> Array:
        values = self._random.integers(-LEVELS, LEVELS + 1, (steps, *self._shape), dtype=np.int8)
        return np.where(self._cornered, np.where(values < 0, -LEVELS, LEVELS), values).astype("i1")

    def __call__(self, first: int, steps: int, columns: slice = slice(None)) -> Array:
        while (known := len(self._history)) < first + steps:
            more = min(max(known, STRIDE), STRIDE**2)
            fresh = np.concatenate([self._history[-1:], self._drawn(more)])
            changes = self._random.random(fresh.shape) < self._rates
            since = np.maximum.accumulate(changes * np.arange(more + 1)[:, None, None], axis=0)
            self._history = np.concatenate([self._history, np.take_along_axis(fresh, since, 0)[1:]])
        return self._history[first : first + steps, :, columns] / LEVELS


class GivenSignals:
    """From choices, as in `ReachProblem`. The last are held."""

    def __init__(self, problem: ReachProblem, choices: Array) -> None:
        shape = problem.stages, len(problem.varying), choices.shape[1]
        self._table = choices[problem.shared :].reshape(shape)

    def __call__(self, first: int, steps: int, columns: slice = slice(None)) -> Array:
        rows = np.minimum(np.arange(first, first + steps), len(self._table) - 1)
        return self._table[..., columns][rows]
