"""The time and the memory that a call may take.

A search reads its `Deadline` to choose what to do next. Under `enforced`, the innermost loops call
`spend`, which stops whatever is running once the budget is gone. Whoever catches that keeps what
was proven before, so no loop needs to know who called it.
"""

from __future__ import annotations

import math
import numbers
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from typing import Literal, NamedTuple

from symreach.errors import ModelError, SolverError

OVERHEAD = 2**27  # bytes that one computation may hold whatever the memory limit
SHARE = 0.4  # of the limit, that it may hold besides. The rest is for what a search keeps.


class _Pauses:
    """The time that no limit counts."""

    seconds = 0.0
    since: float | None = None


def _now() -> float:
    since, seconds = _Pauses.since, _Pauses.seconds
    return (time.monotonic() if since is None else since) - seconds


@contextmanager
def off_the_clock() -> Iterator[None]:
    """Every deadline waits meanwhile. It is for one thread at a time."""
    _Pauses.since = since = time.monotonic()
    try:
        yield
    finally:
        _Pauses.seconds, _Pauses.since = _Pauses.seconds + time.monotonic() - since, None


class Deadline:
    """The moment `seconds` from now; None never expires."""

    def __init__(self, seconds: float | None) -> None:
        if seconds is not None and not (isinstance(seconds, numbers.Real) and float(seconds) >= 0):
            raise ModelError(f"time_limit must be a number of seconds or None, not {seconds!r}.")
        self._end = math.inf if seconds is None else _now() + seconds

    @property
    def remaining(self) -> float:
        return max(0.0, self._end - _now())

    @property
    def passed(self) -> bool:
        return _now() >= self._end

    def later(self, seconds: float) -> Deadline:
        """Another one, which does not expire with this."""
        other = copy(self)
        other._end += seconds
        return other

    def share(self, part: float) -> Deadline:
        """When this part of the remaining time is over."""
        return self.later((part - 1) * self.remaining if self._end < math.inf else 0.0)

    def expire(self) -> None:
        """Tell all who share it to stop."""
        self._end = -math.inf


class OutOfBudgetError(SolverError):
    def __init__(self, cause: Literal["time", "memory"]) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"The {self.cause} limit was reached before there was any result to give. "
            f"Raise {self.cause}_limit."
        )


class Budget(NamedTuple):
    deadline: Deadline
    memory: float  # bytes


_CURRENT: ContextVar[Budget | None] = ContextVar("budget", default=None)


@contextmanager
def enforced(deadline: Deadline, memory: float | None = None) -> Iterator[None]:
    """Within it, `spend` consults these. By default the memory stays as it is."""
    token = _CURRENT.set(Budget(deadline, memory_limit() if memory is None else memory))
    try:
        yield
    finally:
        _CURRENT.reset(token)


def memory_limit() -> float:
    return budget.memory if (budget := _CURRENT.get()) else math.inf


def current_deadline(seconds: float) -> Deadline:
    """The one that is enforced; if there is none, so many seconds from now."""
    budget = _CURRENT.get()
    return budget.deadline if budget and budget.deadline.remaining < math.inf else Deadline(seconds)


def room() -> float:
    """The bytes that one computation may hold."""
    return OVERHEAD + SHARE * memory_limit()


def fits(nbytes: float) -> bool:
    return nbytes <= room()


def spend(nbytes: float = 0.0) -> None:
    """Before a bounded amount of work, which will hold so much memory."""
    if budget := _CURRENT.get():
        if budget.deadline.passed:
            raise OutOfBudgetError("time")
        if nbytes and not fits(nbytes):
            raise OutOfBudgetError("memory")
