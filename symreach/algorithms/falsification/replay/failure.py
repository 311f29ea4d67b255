"""What a replay proves."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from symreach.common.arrays import Array


class Failure(NamedTuple):
    """A trajectory that is proven to break the specification."""

    start: Array  # the augmented state
    signals: Array  # (steps + 1, signals), like the next three
    states: Array
    inputs: Array
    outputs: Array
    step: int
    unsafe: bool  # whether it is safety that fails, and not the goal
    time: float | None = None  # this and the next three are of a flow
    disturbances: Array | None = None  # with a row for each part of each step
    at_instant: tuple[tuple[str, float], ...] = ()  # those that `safe` reads, just as it fails
    instant: float = 0.0  # the share of the step that has passed by then
    requirement: int = 0  # the number of the one that fails
    ahead: int = 0  # the steps past `step` that its windows read
    clauses: tuple[int, ...] = ()  # those of its `conjuncts` that are known to fail at `step`

    def until_it_fails(self) -> Failure:
        """Of a map."""
        rows = slice(self.step + self.ahead + 1)
        tables = ("signals", "states", "inputs", "outputs")
        return self._replace(**{key: getattr(self, key)[rows] for key in tables})


# From the start, how far a real start may be from it, and each stage's exogenous inputs as a row.
Replay = Callable[[Array, Array, Array], Failure | None]
