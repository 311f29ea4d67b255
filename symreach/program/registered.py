"""Functions that a user has registered, and what compiled loops ask Python about a function."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.jit import callback
from symreach.program.jets import Jet, differentiate, enclose
from symreach.program.operations import Domain, Smooth
from symreach.program.program import Program

FINEST = 2.0**-8  # of the way to 0 or to an end of the domain: the least cell of a cover
KEPT = 2**16  # covers, of each function

_BY_KEY: WeakValueDictionary[int, Smooth] = WeakValueDictionary()


@dataclass(frozen=True)
class Calculus:
    """Enclosures of a function, from its values at points and a program for its derivative."""

    value: Callable[[Array], Array]
    derivative: Program
    accuracy: float

    def formula(self, x: Array) -> Array:
        return np.asarray(self.value(x), dtype=float)

    def at(self, x: Array) -> Interval:
        y = self.formula(x)
        return (
            Interval.around(y, y, self.accuracy) + Interval(-self.accuracy, self.accuracy)
        ).unbounded_where(~np.isfinite(y))

    def image(self, x: Interval) -> Interval:
        slope = self.first(x)
        ends = self.at(x.lo).hull(self.at(x.hi))
        mean = self.at(np.nan_to_num(x.mid)) + slope * Interval(-x.radius, x.radius)
        monotone = (slope.lo >= 0) | (slope.hi <= 0)
        return Interval(np.where(monotone, ends.lo, mean.lo), np.where(monotone, ends.hi, mean.hi))

    def first(self, x: Interval) -> Interval:
        return enclose(self.derivative, [x])[0]

    def _jet(self, x: Interval) -> Jet:
        start = Jet(x, [Interval.of(np.ones_like(x.lo))], [None])
        return differentiate(self.derivative, [start])[0]

    def second(self, x: Interval) -> Interval:
        return self._jet(x).gradient[0] or Interval.of(np.zeros_like(x.lo))

    def third(self, x: Interval) -> Array:
        found = self._jet(x).hessian[0]
        return np.zeros_like(x.lo) if found is None else found.magnitude


@quietly
def _bounds(function: Smooth, lo: float, hi: float) -> tuple[float, float, float]:
    """The least and greatest slope, and the third derivative's magnitude."""
    x = Interval(np.float64(lo), np.float64(hi))
    slope = function.first(x)
    third = np.fmin(function.third(x), np.inf) if function.third else np.inf
    return float(np.fmax(slope.lo, -np.inf)), float(np.fmin(slope.hi, np.inf)), float(third)


@dataclass(frozen=True, eq=False, kw_only=True)
class Registered(Smooth):
    calculus: Calculus

    @staticmethod
    def of(name: str, calculus: Calculus, domain: Domain) -> Registered:
        parts = calculus.formula, calculus.image, calculus.first, calculus.second
        errors, recipe = (calculus.accuracy,) * 2, (Registered.of, (name, calculus, domain))
        return Registered(name, *parts, domain, *errors, recipe, calculus.third, calculus=calculus)

    @cached_property
    def _kept_bounds(self) -> Any:
        return lru_cache(KEPT)(partial(_bounds, self))

    def bounds(self, lo: float, hi: float) -> tuple[float, float, float]:
        """As `_bounds`, but over a cover of dyadic cells, which many ranges share."""
        low, high = self.domain.low, self.domain.high
        cell = max((hi - lo) / 8, FINEST * min(max(-lo, hi), lo - low, high - hi))
        if 1 / 2**500 < cell < 2**500:
            cell = math.ldexp(0.5, math.frexp(cell)[1])
            start, end = min(lo, lo // cell * cell), max(hi, -(-hi // cell) * cell)
            found = self._kept_bounds(max(start, low), min(end, high))
            if math.isfinite(sum(found)):
                return found
        return self._kept_bounds(lo, hi)


def key_of(function: Smooth) -> int:
    """By which compiled loops ask for it."""
    _BY_KEY[id(function)] = function
    return id(function)


@callback
def registered_bounds(key: int, lo: float, hi: float) -> tuple[float, float, float]:
    """Over a range within the domain."""
    function = _BY_KEY[key]
    if isinstance(function, Registered):
        return function.bounds(float(lo), float(hi))
    return _bounds(function, lo, hi)


@callback
@quietly
def put_registered_values(key: int, address: int, count: int) -> None:
    """In place of so many floats at an address."""
    points = np.frombuffer(memoryview((ctypes.c_double * count).from_address(address)))
    points[:] = _BY_KEY[key].formula(points.copy())
