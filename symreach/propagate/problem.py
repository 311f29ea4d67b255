"""What is to be explored: a program, the set it starts from, its signals and its horizon."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.interval import Interval
from symreach.kernel.rounding import EPS
from symreach.kernel.taylor import Basis, Evaluator
from symreach.program.schedule import Schedule
from symreach.propagate.initial import InitialSet, or_whole

MOST_TRACKED = 48  # signals, over all steps, that keep a column of their own and can be split
MOST_SQUARED = 14


@dataclass(frozen=True, eq=False)
class ReachProblem:
    """Each schedule takes the carried values, then the signals. It gives the next carried values,
    then any that are only watched. The last schedule serves all remaining steps.

    A trajectory is fixed by a root of `start` and a choice in [-1, 1]: the root's factors, then
    each step's signals.
    """

    schedules: tuple[Schedule, ...]
    start: InitialSet
    signals: Interval
    real_signals: Interval  # rounded inwards
    steps: int
    first_step: int = 1  # the number, in messages, of the step that the first schedule computes

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def schedule(self, step: int) -> Schedule:
        return self.schedules[min(step, len(self.schedules) - 1)]

    def carrier(self, step: int) -> Evaluator:
        return self._carriers[min(step, len(self.schedules) - 1)]

    @cached_property
    def _carriers(self) -> list[Evaluator]:
        return [Evaluator(schedule, self.basis) for schedule in self.schedules]

    @property
    def carried(self) -> int:
        return self.start.centres.shape[1]

    @property
    def outputs(self) -> int:
        return len(self.schedules[-1].outputs)

    @cached_property
    def varying(self) -> Array:
        """The signals that have a range."""
        return np.flatnonzero(self.signals.hi > self.signals.lo)

    @property
    def choices(self) -> int:
        return self.start.factors + self.steps * len(self.varying)

    def signal_slice(self, step: int) -> slice:
        """Within a choice."""
        first = self.start.factors + step * len(self.varying)
        return slice(first, first + len(self.varying))

    @cached_property
    def basis(self) -> Basis:
        own = self.start.factors
        tracked = self.choices if self.choices - own <= MOST_TRACKED else own
        squared = next((count for count in (tracked, own) if count <= MOST_SQUARED), 0)
        return Basis(tracked, squared)

    @property
    def tracks_signals(self) -> bool:
        return self.basis.factors == self.choices

    def signal_values(self, choices: Array) -> Array:
        """Real signals, (signals, count), for one step's choices given as columns."""
        values = np.repeat(self.signals.mid[:, None], choices.shape[1], axis=1)
        values[self.varying] += self.radii * choices
        return np.minimum(
            np.maximum(values, self.real_signals.lo[:, None]), self.real_signals.hi[:, None]
        )

    def signal_enclosure(self, choices: Array) -> Interval:
        """Boxes that each hold real signals at or near `signal_values`."""
        return or_whole(Interval.of(self.signal_values(choices)), self.signals[:, None])

    @cached_property
    def radii(self) -> Array:
        return self.signals.radius[self.varying, None]

    @cached_property
    def grain(self) -> Array:
        """In a choice, what rounding may do to each varying signal."""
        return 8 * EPS * (1 + self.signals.magnitude[self.varying, None] / self.radii)

    def signal_ranges(self, step: int, low: Array, high: Array) -> Interval:
        """All signals over boxes of choices given as columns."""
        part, own = self.signal_slice(step), self.signals[self.varying, None]
        lower, upper = (
            np.repeat(end[:, None], low.shape[1], axis=1)
            for end in (self.signals.lo, self.signals.hi)
        )
        lower[self.varying] = np.maximum(own.mid + self.radii * (low[part] - self.grain), own.lo)
        upper[self.varying] = np.minimum(own.mid + self.radii * (high[part] + self.grain), own.hi)
        return Interval(lower, upper)
