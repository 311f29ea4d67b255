"""The atoms of a temporal requirement at each position of some steps, and what follows from them.

A step of a map is one position. A step of a flow in parts has two for each part: its beginning, and
the times up to the next. Values are truths, or anything else in which more is truer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from ..arithmetic.intervals import Array
from ..reading.archive import UnprovenError
from ..reading.formulas import Formula
from ..semantics.timing import Clause, Timing

MOST_ENTRIES = 2**27


class History:
    """From the sample of step `first` to that of `last`. Each position starts with `unread`, which
    has a value for each piece. An atom is only ever asked for where it has been read."""

    def __init__(
        self,
        timing: Timing,
        parts: int,
        first: int,
        last: int,
        unread: Array,
        pulse: Callable[[], None],
    ) -> None:
        self._pulse = pulse
        self._timing, self._first, self._last, self.stride = timing, first, last, max(1, 2 * parts)
        self._rows = (last - first) * self.stride + 1
        if self._rows * len(unread) * len(timing.atoms) > MOST_ENTRIES:
            raise UnprovenError("a temporal requirement has too many positions")
        self._atoms = {atom: np.tile(unread, (self._rows, 1)) for atom in timing.atoms}
        self._false: float = False if unread.dtype == bool else -np.inf
        self._true: float = True if unread.dtype == bool else np.inf
        self._is_sample = (np.arange(self._rows) % self.stride == 0)[:, None]
        self._known: dict[Clause, Array] = {}

    def at(self, atom: Formula, step: int) -> Array:
        """The rows from that sample on, to be filled in."""
        return self._atoms[atom][(step - self._first) * self.stride :]

    def outcome(self, since: int) -> Array:
        """For each piece: that the formula holds at each position from that step on whose windows
        end by the last; for a goal, at some such sample."""
        end = math.floor((self._last - self._first - self._timing.ahead) * self.stride) + 1
        rows = slice((since - self._first) * self.stride, max(end, 0))
        if self._timing.is_goal:
            return self._sampled(self._timing.whole)[rows].max(axis=0, initial=self._false)
        return self._value(self._timing.whole)[rows].min(axis=0, initial=self._true)

    def _sampled(self, clause: Clause) -> Array:
        return np.where(self._is_sample, self._value(clause), self._false)

    def _later(self, values: Array, rows: int) -> Array:
        """The last rows wrap around. Nothing that is asked for reads those."""
        return np.roll(values, -rows, axis=0)

    def _value(self, clause: Clause) -> Array:
        if clause not in self._known:
            self._known[clause] = self._atoms[clause.atom] if clause.atom else self._found(clause)
        return self._known[clause]

    def _found(self, clause: Clause) -> Array:
        if clause.head in ("And", "Or"):
            join = np.minimum if clause.head == "And" else np.maximum
            return reduce(join, map(self._value, clause.parts))
        first, last = math.ceil(clause.first * self.stride), math.floor(clause.last * self.stride)
        needs_one = clause.head in ("Eventually", "Until")
        across, along = (np.maximum, np.minimum) if needs_one else (np.minimum, np.maximum)
        ends = (self._sampled if needs_one else self._value)(clause.parts[-1])
        result = np.full_like(ends, self._false if needs_one else self._true)
        before = so_far = np.full_like(ends, self._true if needs_one else self._false)
        if clause.parts[1:]:
            before = (self._value if needs_one else self._sampled)(clause.parts[0])
        for offset in range(min(last + 1, self._rows)):
            self._pulse()
            if offset >= first:
                result = across(result, along(so_far, self._later(ends, offset)))
            if clause.parts[1:]:
                so_far = along(so_far, self._later(before, offset))
        return result
