"""The ranges of the variables that a trajectory chooses: its start, parameters and signals."""

from __future__ import annotations

from fractions import Fraction
from functools import reduce

import numpy as np

from ..arithmetic.intervals import Array, Interval, float_above
from ..arithmetic.models import Model
from ..arithmetic.spans import UNLIMITED, LowerLimit, Span
from ..reading.archive import UnprovenError
from ..reading.claim import Range
from ..semantics.dynamics import Dynamics
from ..semantics.nodes import Node, constant, of
from ..semantics.scope import Batch, Columns, Enclosure, Scope, Value


class Ranges:
    """Those of one variable. It lies in one of them."""

    def __init__(self, dynamics: Dynamics, ranges: list[Range]) -> None:
        self._ops, self._ranges = dynamics.ops, ranges
        self._scope = Scope(Batch(dynamics.ops, 1, Columns(0), names_errors=False), {}, {}, {})
        self._ends = [dynamics.ends(own) for own in ranges]
        if any(end and self._scope.doubt(end).any() for ends in self._ends for end in ends):
            raise UnprovenError("the end of a range may be undefined")
        spans = [
            Span(self._limit(low, 1, own.open_low), self._limit(high, -1, own.open_high))
            for own, (low, high) in zip(ranges, self._ends, strict=True)
        ]
        self._exact = [
            span
            for span, ends in zip(spans, self._ends, strict=True)
            if all(end is None or isinstance(self._scope.value(end), Fraction) for end in ends)
        ]
        self.span = reduce(Span.hull, spans)
        self.outer = Interval(*np.array([(own.outer.lo, own.outer.hi) for own in spans]).T)
        self.is_finite_set = all(low is high is not None for low, high in self._ends)

    def _limit(self, end: Node | None, way: int, is_open: bool) -> LowerLimit:
        if end is None:
            return UNLIMITED
        if isinstance(value := self._scope.value(end), Fraction):
            return LowerLimit(way * value, is_open)
        bounds = self._scope.bounds(end)
        outer = float(bounds.lo[0] if way > 0 else -bounds.hi[0])
        return LowerLimit(Fraction(outer), is_open) if np.isfinite(outer) else UNLIMITED

    def within(self, limits: Interval) -> tuple[Interval, Array]:
        """Bounds on its values within each piece's limits; and the pieces in which it has none."""
        lo = np.maximum(self.outer.lo[:, None], limits.lo)
        hi = np.minimum(self.outer.hi[:, None], limits.hi)
        is_empty = (lo > hi).all(axis=0)
        least = np.where(lo > hi, np.inf, lo).min(axis=0)
        most = np.where(lo > hi, -np.inf, hi).max(axis=0)
        return Interval(np.where(is_empty, 0.0, least), np.where(is_empty, 0.0, most)), is_empty

    def member(self, wanted: Fraction) -> Value:
        """A value that is proven to be in one of them: that one, or else an end or the middle of
        the nearest."""
        if any(Span.of(wanted).is_within(own) for own in self._exact):
            return wanted
        near = np.clip(float_above(wanted), -1e308, 1e308)
        distances = np.maximum(self.outer.lo - near, near - self.outer.hi)
        for i in np.flatnonzero(distances <= max(distances.min(), 0.0)):
            if (found := self._member(wanted, self._ranges[i], *self._ends[i])) is not None:
                return found
        raise UnprovenError("a value of the counterexample is not proven to be in its range")

    def _member(
        self, wanted: Fraction, own: Range, low: Node | None, high: Node | None
    ) -> Value | None:
        ops, scope = self._ops, self._scope
        tried = [constant(wanted)]
        if low and high:
            middle = (of(low) + of(high)) * Fraction(1, 2)
            is_below = wanted <= float(scope.bounds(ops.sum(middle)).hi[0])
            tried += [of(low if is_below else high), middle]
        for x in tried:
            ends = (low, 1, own.open_low), (high, -1, own.open_high)
            sides = [
                ops.positive((x - of(end)) * way, is_open) for end, way, is_open in ends if end
            ]
            if all(scope.holds(side).all() for side in sides):
                value, bounds = scope.value(ops.sum(x)), scope.bounds(ops.sum(x))
                # Not its model, whose noise columns mean something else in another scope.
                return value if isinstance(value, Fraction) else Enclosure(Model.of(bounds), bounds)
        return None
