"""All that the search, the falsifier and the sweeps know of a system.

Arrays have a column for each trajectory or piece. A step's inputs are the carried values, then the
signals. Its outputs are the next carried values, then any that are only watched. Within a step,
whatever may jump or be undefined is a numbered *node*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.errors import DomainError
from symreach.kernel.guards import Guard
from symreach.kernel.majorants import AffineBound
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels


class Layout(NamedTuple):
    outputs: int
    variables: int  # these three measure the work of one step
    nodes: int
    depth: int
    curved_inputs: frozenset[int]  # those on which the step depends other than piecewise affinely
    guarded_inputs: frozenset[int]  # those on which a jump depends
    discrete: tuple[int, ...]  # the carried values that are always whole numbers
    reads: tuple[frozenset[int], ...]  # for each output, the inputs on which it depends
    is_formula: bool = True  # whether a point's step is known to within rounding
    is_total: bool = False  # whether no node can be undefined


class Trace(NamedTuple):
    """One step of some trajectories, in floats."""

    step: int
    inputs: Array
    outputs: Array
    details: Any  # the transition's own
    nbytes: int = 0  # about what it holds


class StepTape(NamedTuple):
    """The record of one step of some pieces."""

    step: int
    inputs: Interval
    status: Status
    details: Any  # the transition's own
    nbytes: int  # about what it holds


class Modes(NamedTuple):
    """The cases taken at guards: in each of `pieces`, a node lies from `least` to `greatest`."""

    pieces: Array
    nodes: Array
    least: Array
    greatest: Array


class ErrorSource(NamedTuple):
    """Some nodes, as they bear on one bound in each piece. Arrays end in (nodes, pieces)."""

    nodes: Array
    loss: Array  # what each adds to the bound
    shares: Array  # (factors, nodes, pieces): how much of its arguments' spread each factor makes
    split: Array | None  # for jumps, the greatest value on the lower side of a split


class Poles(NamedTuple):
    """The nodes that have poles, along some trajectories."""

    nodes: Array
    arguments: Array
    sides: Array  # which stretch between poles each argument is in; NaN outside its branch


class ForwardStep(Protocol):
    """All that a game needs of a step. `simulate` only guides."""

    @property
    def layout(self) -> Layout: ...

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        """The outputs, at each point of the inputs that meets the modes and is defined.

        Their bounds are `Status.settled`.
        """

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        """Each after those that it depends on."""

    def simulate(self, step: int, inputs: Array) -> Trace:
        """A trajectory that is undefined raises a DomainError."""


class Transition(ForwardStep, Protocol):
    # What proves:

    def enclose_boxes(self, step: int, inputs: Interval) -> tuple[Interval, Array]:
        """The outputs by intervals alone, and the pieces that may be undefined or unbounded."""

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> AffineBound:
        """On direction · outputs in each of `pieces`; tight at those columns of `hint`."""

    # What only guides:

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        """Of direction · outputs along the inputs, at these columns of the trace."""

    def error_sources(
        self, tape: StepTape, direction: Array, pieces: Array
    ) -> tuple[Array, list[ErrorSource]]:
        """The direction pulled back to the inputs, and the errors on the way, the last first."""

    def poles(self, trace: Trace) -> Poles: ...

    def requirement(self, step: int, node: int) -> str | None:
        """What a node needs in order to be defined, if anything."""

    def describe(self, step: int, node: int) -> str:
        """Where a node stands in the user's formulas."""

    def undefined(self, step: int, node: int, inputs: Array, how: str) -> DomainError:
        """The error for a real trajectory that fails a requirement."""
