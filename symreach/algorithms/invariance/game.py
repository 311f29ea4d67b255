"""A game on a box of states: free inputs try to stay safe or reach a target; the rest resist."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symreach.algorithms.propagation.floats import Simulation
from symreach.arithmetic.interval import LARGEST, Interval
from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.dynamics.protocol import Transition
from symreach.kernel.factors import Signals
from symreach.kernel.subdivision import Ceilings, Subdivision
from symreach.model.monitors import MonitoredCondition


@dataclass(frozen=True, eq=False)
class Game:
    """Without a target, a state wins if it can stay in the domain and safe for ever."""

    transition: Transition  # it does not read the time
    readout: Transition
    outer: Interval  # the floats around the domain, and those within it
    inner: Interval
    listed: dict[int, Array]  # the states that have only some values
    signals: Signals  # the free inputs, the disturbances, then the uncertain parameters
    controls: int
    parameters: int
    places: dict[int, Array]  # the signals that have only some values: a place for each
    safe: MonitoredCondition
    target: MonitoredCondition | None
    steps: float = np.inf
    between: MonitoredCondition = MonitoredCondition()  # what must hold until the next sample
    flowing: frozenset[int] = frozenset()  # signals that may change within a step, unless a point

    @property
    def dim(self) -> int:
        return len(self.outer.lo)

    @cached_property
    def continuous(self) -> Array:
        return np.array([i for i in range(self.dim) if i not in self.listed], dtype=int)

    @cached_property
    def sizes(self) -> Array:
        """Of the domain, with 1 for a side of no width."""
        return np.where(self.outer.hi > self.outer.lo, self.outer.hi - self.outer.lo, 1.0)

    @property
    def is_graded(self) -> bool:
        """Whether cells need their time to the target, and not only whether they win."""
        return bool(np.isfinite(self.steps) and len(self.signals.varying))

    def at_rest(self, bounds: Interval) -> tuple[Array, Array, Array, Array]:
        """From the readout: where it is surely safe, maybe safe, surely arrived, maybe arrived."""
        safe = self.safe.shifted(-self.dim).truth(bounds)
        if self.target is None:
            return *safe, np.zeros_like(safe[0]), np.zeros_like(safe[0])
        return *safe, *self.target.shifted(-self.dim).truth(bounds)

    def simulation(self, states: Array) -> Simulation:
        return Simulation(lambda _: self.transition, states)

    def strays(self, boxes: Interval) -> Array:
        """(states, boxes): False where a box, which is a column, is proven to be in the domain."""
        strays = ~((boxes.lo >= self.inner.lo[:, None]) & (boxes.hi <= self.inner.hi[:, None]))
        for axis, values in self.listed.items():
            strays[axis] = (boxes.lo[axis] != boxes.hi[axis]) | ~np.isin(boxes.lo[axis], values)
        return strays

    def clipped(self, boxes: Interval) -> Interval:
        """Around what they have of the domain. Ends that cross prove that they have nothing."""
        lo = np.fmax(boxes.lo, self.outer.lo[:, None])
        hi = np.fmin(boxes.hi, self.outer.hi[:, None])
        for axis, values in self.listed.items():
            lo[axis] = np.r_[values, np.inf][np.searchsorted(values, lo[axis])]
            hi[axis] = np.r_[-np.inf, values][np.searchsorted(values, hi[axis], "right")]
        return Interval(lo, hi)


@dataclass(frozen=True, eq=False)
class Side(PickledByFields):
    """What is proven of each cell for one player, as values in the sense of `kernel.induction`.

    For the winning side, a value bounds the steps to the target, or is 0 if the cell stays safe.
    For a losing side it is minus a lower bound on those steps, and -inf where they are too many.
    """

    game: Game
    tree: Subdivision
    wins: bool
    values: Array  # for each node; only those of cells count
    rough: bool = True  # whether any bound on the steps will do, where they are not limited

    @property
    def cost(self) -> int:
        """What one step adds to a value."""
        return (1 if self.wins else -1) * (self.game.target is not None)

    @property
    def proof(self) -> float:
        """The greatest value that proves this side's claim."""
        return min(self.game.steps, LARGEST) if self.wins else -np.inf

    @property
    def proven(self) -> Array:
        return self.values <= self.proof

    def clamped(self, values: Array) -> Array:
        """Without the distinctions that the question does not need."""
        if self.wins:
            return np.where(values > self.game.steps, np.inf, values)
        values = np.where(values < -self.game.steps, -np.inf, values)
        return values if self.game.is_graded else np.where(values > -np.inf, np.inf, values)

    @cached_property
    def ceilings(self) -> Ceilings:
        return Ceilings(self.tree, self.values, self.rough and not np.isfinite(self.game.steps))
