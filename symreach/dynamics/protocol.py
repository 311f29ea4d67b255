"""All that an algorithm knows of a system: one step, as a `Transition`.

Arrays have a column for each trajectory or piece.

- The *inputs* are the augmented state (the states, then the uncertain parameters), then the
  signals, and last the *instant* if the step has one: a share of the step, from 0 to 1.
- The *outputs* are the next augmented state, then the *monitored* values. These belong to the step
  that is being taken: to its sample, or to its instant.
- A *readout* is a transition that gives the monitored values at a sample, and no next state.
- Whatever may jump or be undefined within a step is a numbered *node*.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.errors import DomainError
from symreach.kernel.attribution import Losses
from symreach.kernel.guards import Guard
from symreach.kernel.majorants import AffineBound
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, box_models
from symreach.program.points import LEAST_NUDGE, NUDGE


class Layout(NamedTuple):
    """What is known of a transition before it runs."""

    states: int  # the first outputs, which are the next augmented state; 0 for a readout
    outputs: int
    reads: tuple[frozenset[int], ...]  # for each output, the inputs on which it depends
    curved_inputs: frozenset[int]  # those on which the step depends other than piecewise affinely
    guarded_inputs: frozenset[int] = frozenset()  # those on which a jump depends
    affine_inputs: frozenset[int] = frozenset()  # in each of which it is affine, for any others
    discrete: tuple[int, ...] = ()  # the states that are always whole numbers

    # The work of one step, which sets the size of batches.
    variables: int = 8  # values that it computes
    nodes: int = 1  # the nonlinear ones among them
    depth: int = 1  # layers of nodes
    repeated: int = 0  # values that it computes again, as in sub-steps

    # Whether the step is the problem's own formulas, which `simulate` gives to within rounding.
    # Then a counterexample is replayed from those formulas; otherwise it is enclosed.
    is_formula: bool = True
    is_total: bool = False  # whether no node can be undefined, so that no domain needs a proof
    is_affine: bool = False  # with one matrix throughout, so that trajectories can be superposed
    is_smooth: bool = False  # and mostly products, so that models of a higher degree lose less
    has_constraints: bool = False  # whether its guards cut pieces even with no modes


class Trace(NamedTuple):
    """One step of some trajectories, in floats."""

    step: int
    inputs: Array
    outputs: Array
    details: Any = None  # the transition's own
    nbytes: int = 0  # about what it holds


class StepTape(NamedTuple):
    """The record of one step of some pieces."""

    step: int
    inputs: Interval
    outputs: Interval
    status: Status
    details: Any = None  # the transition's own
    nbytes: int = 0  # about what it holds


class Modes(NamedTuple):
    """The cases taken at guards: in each of `pieces`, a node lies from `least` to `greatest`."""

    pieces: Array
    nodes: Array
    least: Array
    greatest: Array

    def repeated(self, pieces: Array, count: int, times: int) -> Modes:
        """Those of some of `count` pieces, for so many copies of them, one after another."""
        places = np.full(count, -1)
        places[pieces] = np.arange(len(pieces))
        own = places[self.pieces] >= 0
        copies = places[self.pieces[own]] + len(pieces) * np.arange(times)[:, None]
        return Modes(copies.ravel(), *(np.tile(part[own], times) for part in self[1:]))


class Poles(NamedTuple):
    """The nodes that have poles, along some trajectories."""

    nodes: Array
    arguments: Array
    sides: Array  # which stretch between poles each argument is in; NaN outside its branch


class Transition(ABC):
    """A subclass must give `layout`, `enclose` and `simulate`. The other methods have defaults
    that are sound, and that it may better.

    It may be sent to another process, so it must be picklable.
    """

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    # What proves.

    @abstractmethod
    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        """The outputs, at each point of the inputs that meets the modes and is defined.

        They keep the inputs' columns, and may add more. Their bounds are `Status.settled`.
        """

    def enclose_boxes(self, step: int, inputs: Interval) -> tuple[Interval, Array]:
        """The outputs over boxes, and the pieces that may be undefined or unbounded."""
        models, tape = self.enclose(step, box_models(inputs.lo, inputs.hi), Basis(0, 0))
        return models.bounds, ~tape.status.is_defined

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> AffineBound:
        """On direction · outputs in each of `pieces`; tight at those columns of `hint`."""
        constant = AffineBound(direction, np.zeros(len(pieces))).over(tape.outputs[:, pieces])
        return AffineBound(np.zeros((len(tape.inputs.lo), len(pieces))), constant)

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        """Where pieces can be split into cases. Each comes after those that it depends on."""
        return []

    @property
    def longest_dwells(self) -> Array:
        """For some cases of jumps: the most steps in a row at which a trajectory can take each."""
        return np.zeros(0, dtype=int)

    def dwelling(self, tape: StepTape) -> Array:
        """(those cases, pieces): where it is certain to be taken."""
        return np.zeros((0, len(tape.status.empty)), dtype=bool)

    def coarsened(self, floor: float) -> Transition:
        """For single trajectories: the same, but free to add this share of each state's size."""
        return self

    # What only guides.

    @abstractmethod
    def simulate(self, step: int, inputs: Array) -> Trace:
        """In floats. A trajectory that is undefined raises a DomainError."""

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        """Of direction · outputs along the inputs, at these columns of the trace."""
        inputs, outputs = trace.inputs[:, columns], trace.outputs[:, columns]
        slopes = np.zeros_like(inputs)
        for i, move in enumerate(nudge(inputs)):
            moved = inputs + np.outer(np.arange(len(inputs)) == i, move)
            with suppress(DomainError):  # only just past the edge of a domain
                change = self.simulate(trace.step, moved).outputs - outputs
                slopes[i] = (direction * change).sum(axis=0) / move
        return slopes

    def slopes(self, trace: Trace) -> Array:
        """(inputs, outputs), at the first column of the trace."""
        count = len(trace.outputs)
        return self.gradient(trace, np.eye(count), np.zeros(count, dtype=int))

    def losses(self, tape: StepTape, direction: Array, pieces: Array, suspects: Array) -> Losses:
        """Of a bound on direction · outputs. Each node among the `suspects` loses 1 more."""
        return Losses.none(len(tape.inputs.lo), 0, len(pieces))

    def poles(self, trace: Trace) -> Poles:
        nothing = np.zeros((0, trace.inputs.shape[1]))
        return Poles(np.zeros(0, dtype=int), nothing, nothing)

    @property
    def error_floors(self) -> Array:
        """Of each output's size: what `enclose` may add in one step, however small the piece."""
        return np.zeros(self.layout.outputs)

    def gains_within(self, gains: Array) -> Array:
        """From how much each output reads of each input at the end: the same during the step."""
        return gains

    # What explains. A step that has no nodes needs none of it.

    def requirement(self, step: int, node: int) -> str | None:
        """What a node needs in order to be defined, if anything."""
        return None

    def describe(self, step: int, node: int) -> str:
        """Where a node stands in the user's formulas."""
        return f"the model at step {step}"

    def undefined(self, step: int, node: int, inputs: Array, how: str) -> DomainError:
        """The error for a real trajectory that fails a requirement."""
        error = DomainError(f"{self.requirement(step, node)}, but a real trajectory {how}.")
        error.step = step + 1
        return error


def nudge(values: Array) -> Array:
    """A move for a slope by differences."""
    return NUDGE * np.abs(values) + LEAST_NUDGE


def at_step(step: int, what: str) -> DomainError:
    error = DomainError(f"At step {step}, {what}")
    error.step = step
    return error
