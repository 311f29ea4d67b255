"""A reach problem: a step, the set that it starts from, its signals and its horizon."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.initial import InitialSet
from symreach.common.arrays import Array
from symreach.dynamics.protocol import Transition
from symreach.kernel.factors import Signals
from symreach.kernel.taylor import Basis

MOST_TRACKED = 48  # signals, over all steps, that keep a column of their own and can be split
MOST_SQUARED = 14  # factors that keep their second-order terms


class Objectives(NamedTuple):
    """Bounds that are sought: each is an upper bound on sign · output at a step."""

    steps: Array
    signs: Array
    outputs: Array


@dataclass(frozen=True, eq=False)
class ReachProblem:
    """A trajectory is fixed by a root of `initial` and a choice in [-1, 1]: the root's factors,
    then each step's signals."""

    transition: Transition
    initial: InitialSet
    signals: Signals
    steps: int
    names: tuple[str, ...]  # of the carried values, then the signals

    @property
    def augmented(self) -> int:
        return self.initial.centres.shape[1]

    @property
    def outputs(self) -> int:
        return self.transition.layout.outputs

    @property
    def varying(self) -> Array:
        """The signals that have a range."""
        return self.signals.varying

    @property
    def choices(self) -> int:
        return self.initial.factors + self.steps * len(self.varying)

    def signal_slice(self, step: int) -> slice:
        """Within a choice."""
        first = self.initial.factors + step * len(self.varying)
        return slice(first, first + len(self.varying))

    @cached_property
    def basis(self) -> Basis:
        own = self.initial.factors
        tracked = self.choices if self.choices - own <= MOST_TRACKED else own
        squared = next((count for count in (tracked, own) if count <= MOST_SQUARED), 0)
        return Basis(tracked, squared, diagonals=squared < self.choices)

    @property
    def tracks_signals(self) -> bool:
        return self.basis.factors == self.choices

    def objectives(self, numbers: Array) -> Objectives:
        """Numbered as the entries of a (steps + 1, 2, outputs) array: above, then below."""
        steps, side, outputs = np.unravel_index(numbers, (self.steps + 1, 2, self.outputs))
        return Objectives(steps, 1 - 2 * side, outputs)

    def directions(self, objectives: Objectives) -> Array:
        """Each objective's weights on the outputs, as a column."""
        weights = np.zeros((self.outputs, len(objectives.steps)))
        weights[objectives.outputs, np.arange(len(objectives.steps))] = objectives.signs
        return weights
