"""Lets a long compiled loop heed the budget, and Ctrl-C."""

from __future__ import annotations

from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.jit.decorators import callback, inlined

STRETCH = 2e7  # operations between two looks at the clock: some milliseconds


@callback
def _spend() -> None:
    spend()


@inlined
def charge(meter: Array, operations: float) -> None:
    """`meter` has one entry, which starts at 0."""
    meter[0] += operations
    if meter[0] > STRETCH:
        meter[0] = 0.0
        _spend()
