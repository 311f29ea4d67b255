"""What an algorithm asks of the dynamics of a `Problem`, and what it gets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.dynamics.protocol import Transition
from symreach.kernel.factors import Signals
from symreach.model.expressions import Expr
from symreach.model.monitors import MonitoredCondition, Monitors
from symreach.program.program import Program

NO_SIGNALS = Signals(Interval.of(np.zeros(0)), Interval.of(np.zeros(0)))


@dataclass(frozen=True)
class Request:
    """`at_samples` and `throughout` say what to monitor, and when."""

    at_samples: Monitors = ()
    throughout: Monitors = ()
    reads_out: bool = True  # whether they are also needed at a sample from which no step is taken
    searched: bool = True  # see `Problem.search_ranges`; it also holds each law to its range
    start_whole: Sequence[int] = ()  # the augmented states that start at whole numbers
    parsed: Program | None = None  # the `step_program` with no monitors, if it is at hand

    # For a flow.
    start: Interval | None = None  # around the augmented start, to tune the integrator
    steps: int = 0  # over which the integrator's errors add up
    constant: Sequence[Expr] = ()  # disturbances that do not change within a step
    separate_readings: bool = True  # whether a disturbance at the sample is a signal apart
    all_instants: bool = False  # whether the step is to monitor them all itself, and take none
    parts: int = 0  # or else so many equal parts of it: each condition then comes once for each


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`readout` takes the same inputs as `step`. The `conditions` are on the outputs of `step`, in
    the order in which they were asked for."""

    step: Transition
    readout: Transition | None = None
    conditions: Sequence[MonitoredCondition] = ()
    signals: Signals = NO_SIGNALS
    signal_names: tuple[str, ...] = ()
    instant: Signals | None = None  # its range, if the step has one
    # For each of the problem's signals that may change within a step: the signals that it is held
    # at over equal parts of the step. Where those are ranges, they stand for all that it can do.
    parts: dict[int, Array] = field(default_factory=dict)

    def name_of(self, signal: int) -> str:
        return self.signal_names[signal] if self.signal_names else f"signal {signal + 1}"
