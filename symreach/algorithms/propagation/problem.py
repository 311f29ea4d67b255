"""A reach problem: the dynamics, the set that they start from, and the horizon, all in numbers.

Its values form a table shaped (steps + 1, outputs). Row k has the augmented state at sample k, and
then the values that are monitored in step k. The table is filled by *stages*: each step, and last
the readout, which gives what is monitored at the last sample.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.initial import InitialSet
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.dynamics.kinds import dynamics_of
from symreach.dynamics.protocol import Transition
from symreach.dynamics.request import Dynamics, Request
from symreach.kernel.factors import Signals
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.model.problem import Problem, names_of

MOST_TRACKED = 48  # signals, over all steps, that keep a column of their own and can be split
MOST_SQUARED = 14  # factors that keep their second-order terms
HIGHEST_DEGREE = 5


class Objectives(NamedTuple):
    """Bounds that are sought: each is an upper bound on sign · output at a step."""

    steps: Array
    signs: Array
    outputs: Array
    depths: Array  # how many stages lead to it


@dataclass(frozen=True, eq=False)
class ReachProblem(PickledByFields):
    """A trajectory is fixed by a root of `initial` and its *choices*, each in [-1, 1]: the root's
    factors, the instant if there is one, and then each stage's signals.

    All steps are monitored at the same instant. That loses nothing, since it moves no state.
    Without a readout, the monitored values of the last row are 0 and stand for nothing.
    """

    dynamics: Dynamics
    initial: InitialSet
    steps: int
    state_names: tuple[str, ...]  # of the augmented state
    most_columns: int = 130  # of a basis whose degree is above two

    @staticmethod
    def of(
        problem: Problem, initial: InitialSet, steps: int, request: Request | None = None
    ) -> ReachProblem:
        """The `request` says what to monitor."""
        request = replace(
            request or Request(), start_whole=initial.whole, start=initial.hull, steps=steps
        )
        names = names_of(problem.augmented)
        return ReachProblem(dynamics_of(problem, request), initial, steps, names)

    def until(self, last: int) -> ReachProblem:
        """With no more stages than the rows up to `last` need. It may have one row more."""
        if last >= self.steps:
            return self
        dynamics = replace(self.dynamics, readout=None)
        return replace(self, dynamics=dynamics, steps=last + (self.outputs > self.dim))

    # The stages and the table.

    @property
    def transition(self) -> Transition:
        return self.dynamics.step

    @property
    def dim(self) -> int:
        """Of the augmented state."""
        return self.initial.centres.shape[1]

    @property
    def outputs(self) -> int:
        return self.transition.layout.outputs

    @property
    def continuous(self) -> list[int]:
        """The states that are not whole numbers; the first, if all are."""
        return [i for i in range(self.dim) if i not in self.transition.layout.discrete] or [0]

    @property
    def has_jumps(self) -> bool:
        """Whether some jump depends on the augmented state."""
        return min(self.transition.layout.guarded_inputs, default=self.dim) < self.dim

    @property
    def stages(self) -> int:
        return self.steps + (self.dynamics.readout is not None)

    def stage(self, step: int) -> Transition:
        readout = self.dynamics.readout
        return readout if readout and step == self.steps else self.transition

    def entries(self, step: int) -> tuple[Array | int, Array | slice]:
        """The index of a stage's outputs in a table."""
        if step == self.steps:
            return step, slice(self.dim, None)
        if self.outputs == self.dim:
            return step + 1, slice(None)
        columns = np.arange(self.outputs)
        return step + (columns < self.dim), columns

    def depths_of(self, steps: Array, outputs: Array) -> Array:
        """How many stages lead to these entries of the table."""
        depths = steps + (outputs >= self.dim)
        return np.where(depths > self.stages, 0, depths)

    @cached_property
    def depths(self) -> Array:
        """Of the whole table."""
        return self.depths_of(np.arange(self.steps + 1)[:, None], np.arange(self.outputs))

    def start_table(self, start: Interval) -> Interval:
        """For boxes of augmented states, as columns: tables in which no stage is known yet."""
        upper = np.full((self.steps + 1, self.outputs, start.lo.shape[1]), np.inf)
        table = Interval(-upper, upper)
        table.lo[0, : self.dim], table.hi[0, : self.dim] = start.lo, start.hi
        if self.stages == self.steps:
            table.lo[-1, self.dim :] = table.hi[-1, self.dim :] = 0.0
        return table

    def objectives(self, numbers: Array) -> Objectives:
        """Numbered as the entries of a (steps + 1, 2, outputs) array: above, then below."""
        steps, side, outputs = np.unravel_index(numbers, (self.steps + 1, 2, self.outputs))
        return Objectives(steps, 1 - 2 * side, outputs, self.depths_of(steps, outputs))

    def directions(self, objectives: Objectives) -> Array:
        """Each objective's weights on the outputs, as a column."""
        weights = np.zeros((self.outputs, len(objectives.steps)))
        weights[objectives.outputs, np.arange(len(objectives.steps))] = objectives.signs
        return weights

    # The choices.

    @property
    def signals(self) -> Signals:
        return self.dynamics.signals

    @property
    def varying(self) -> Array:
        """The signals that have a range."""
        return self.signals.varying

    @property
    def has_instant(self) -> bool:
        return self.dynamics.instant is not None

    @cached_property
    def exogenous(self) -> Signals:
        """A stage's inputs after the augmented state: the signals, then any instant."""
        instant = self.dynamics.instant
        return self.signals if instant is None else self.signals.followed_by(instant)

    @property
    def shared(self) -> int:
        """How many choices come before the signals, and serve all stages."""
        return self.initial.factors + self.has_instant

    @property
    def choices(self) -> int:
        return self.shared + self.stages * len(self.varying)

    def signal_slice(self, step: int) -> slice:
        """Within the choices."""
        first = self.shared + step * len(self.varying)
        return slice(first, first + len(self.varying))

    def choices_at(self, step: int) -> Array:
        """The choice behind each of a stage's `exogenous` inputs that has a range."""
        own = self.signal_slice(step)
        signals = np.arange(own.start, own.stop)
        return np.append(signals, self.initial.factors) if self.has_instant else signals

    def exogenous_of(self, shared: Array, signals: Array) -> Array:
        """From the shared choices and those of one stage's signals, as columns."""
        return self.exogenous.values(np.vstack([signals, shared[self.initial.factors :]]))

    def choices_in(self, steps: range, choices: Array) -> Array:
        """Those of some stages' `exogenous` inputs: the columns of one stage after another."""
        count, varying = choices.shape[1], len(self.varying)
        signals = choices[
            self.signal_slice(steps.start).start : self.signal_slice(steps.stop).start
        ]
        by_signal = signals.reshape(len(steps), varying, count).swapaxes(0, 1)
        instants = np.tile(choices[self.initial.factors : self.shared], len(steps))
        return np.vstack([by_signal.reshape(varying, len(steps) * count), instants])

    def exogenous_in(self, steps: range, choices: Array) -> Array:
        """Shaped (stages, inputs, trajectories)."""
        values = self.exogenous.values(self.choices_in(steps, choices))
        return values.reshape(len(values), len(steps), choices.shape[1]).swapaxes(0, 1)

    def with_exogenous(self, models: TaylorModels) -> TaylorModels:
        """With a stage's `exogenous` inputs too, each that has a range on a new factor."""
        _, width, pieces = models.coefficients.shape
        columns, varying = np.full(len(self.exogenous), -1), self.exogenous.varying
        columns[varying] = width + np.arange(len(varying))
        return models.extended(self.exogenous.outer.repeated(pieces), columns)

    @cached_property
    def basis(self) -> Basis:
        own = self.shared
        tracked = self.choices if self.choices - own <= MOST_TRACKED else own
        squared = next((count for count in (tracked, own) if count <= MOST_SQUARED), 0)
        squared *= bool(self.transition.layout.curved_inputs)
        if squared and self.transition.layout.is_smooth and not len(self.varying):
            # No state depends on the instant, so its powers would be columns of zeros.
            for degree in range(HIGHEST_DEGREE, 2, -1):
                basis = Basis(tracked, self.initial.factors, False, degree)
                if basis.squared and basis.width <= self.most_columns:
                    return basis
        return Basis(tracked, squared, diagonals=squared < self.choices)

    @property
    def tracks_signals(self) -> bool:
        return self.basis.factors == self.choices

    def name_of_choice(self, root: int, choice: int) -> str:
        """Of what it moves most."""
        if choice >= self.shared:
            signal = self.varying[(choice - self.shared) % len(self.varying)]
            return self.dynamics.name_of(signal)
        if choice == self.initial.factors:
            return "the time since the sample"
        return self.state_names[np.abs(self.initial.generators[root, :, choice]).argmax()]
