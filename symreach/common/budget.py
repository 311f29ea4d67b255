"""A time limit that is handed down through nested calls."""

from __future__ import annotations

import math
import numbers
import time

from symreach.errors import ModelError


class Deadline:
    """The moment `seconds` from now; None never expires."""

    def __init__(self, seconds: float | None) -> None:
        if seconds is not None and not (isinstance(seconds, numbers.Real) and float(seconds) >= 0):
            raise ModelError(f"time_limit must be a number of seconds or None, not {seconds!r}.")
        self._end = math.inf if seconds is None else time.monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(0.0, self._end - time.monotonic())

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self._end

    def expire(self) -> None:
        """Tell all who share it to stop."""
        self._end = -math.inf
