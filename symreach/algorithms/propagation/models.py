"""The loop that carries Taylor models through the steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from symreach.algorithms.propagation.cases import Enclosed, enclose_cases
from symreach.algorithms.propagation.reduction import Reduction
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.dynamics.protocol import Modes, Transition
from symreach.kernel.taylor import Basis, TaylorModels


class StageInputs(NamedTuple):
    models: TaylorModels  # the augmented state, with the stage's other inputs after it
    modes: Modes | None = None  # the cases that are assumed
    divisible: Array | None = None  # or else, the pieces to divide at their open jumps


@dataclass
class Propagation:
    """`models` has the augmented state of each piece.

    Between two stages, the caller may replace it: to narrow it by what else is known, or to drop
    pieces. It must heed the status of each stage, since the models hold only as far as that says.
    """

    stage: Callable[[int], Transition]
    models: TaylorModels
    basis: Basis
    reduction: Reduction

    def run(
        self, steps: range, inputs_of: Callable[[int, TaylorModels], StageInputs]
    ) -> Iterator[Enclosed]:
        """`inputs_of` is given each step and its models, once their order has been reduced."""
        for step in steps:
            spend()
            transition = self.stage(step)
            models = self.models if step == steps.start else self.reduction(step, self.models)
            inputs, modes, divisible = inputs_of(step, models)
            if divisible is None:
                found = Enclosed.of(*transition.enclose(step, inputs, self.basis, modes))
            else:
                found = enclose_cases(transition, step, inputs, self.basis, divisible)
            if count := transition.layout.states:
                self.models = found.outputs.first(count)
            yield found
