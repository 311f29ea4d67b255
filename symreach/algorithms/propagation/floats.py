"""The loop that carries points through the steps, in floats. It proves nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.dynamics.protocol import Trace, Transition


@dataclass
class Simulation:
    """`states` has a column for each trajectory. Between two stages, the caller may replace it."""

    stage: Callable[[int], Transition]
    states: Array
    step: int = 0

    def run(self, stages: int, exogenous: Callable[[int], Array]) -> Iterator[Trace]:
        """So many more. `exogenous` gives a stage's inputs after the augmented state."""
        for step in range(self.step, self.step + stages):
            spend()
            transition, others = self.stage(step), exogenous(step)
            inputs = np.concatenate([self.states, others]) if len(others) else self.states
            trace = transition.simulate(step, inputs)
            if count := transition.layout.states:
                self.states, self.step = trace.outputs[:count], step + 1
            yield trace
