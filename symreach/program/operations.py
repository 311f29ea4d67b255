"""The kinds of operation that a program is made of, and those that are not smooth."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval, library_error
from symreach.common.arrays import Array


@dataclass(frozen=True)
class Domain:
    """Where a function of one argument is defined."""

    low: float = -np.inf
    high: float = np.inf
    closed: bool = True  # whether the two ends belong to it
    pole: float | None = None
    period: float | None = None  # of the poles, if there are many

    def holds_pole(self, x: Interval) -> Array:
        if self.pole is None:
            return np.zeros(np.shape(x.lo), dtype=bool)
        if self.period is None:
            return (x.lo <= self.pole) & (self.pole <= x.hi)
        return x.meets(self.pole, self.period)

    def left_by(self, x: Interval, slack: Any) -> Array:
        """Whether part of `x` is outside. A closed end forgives `slack`, which is rounding."""
        if self.closed:
            return (x.lo + slack < self.low) | (x.hi - slack > self.high) | self.holds_pole(x)
        return (x.lo <= self.low) | (x.hi >= self.high) | self.holds_pole(x)

    def text(self, subject: str) -> str:
        if self.pole is not None:
            return f"{subject} away from its pole" + ("s" if self.period else f" at {self.pole:g}")
        less = "<=" if self.closed else "<"
        if self.high == np.inf:
            return f"{subject} {less.replace('<', '>')} {self.low:g}"
        return f"{self.low:g} {less} {subject} {less} {self.high:g}"


EVERYWHERE = Domain()


class Operation:
    """A function of `arity` real arguments. Outside a closed domain it repeats the edge's value."""

    name: str
    arity = 1
    domain = EVERYWHERE  # of the first argument

    def value(self, *args: Array) -> Array:
        raise NotImplementedError

    def exact(self, x: Fraction) -> Fraction:
        """The value of a kink or a jump, with no rounding."""
        raise NotImplementedError

    def enclose(self, *args: Interval) -> Interval:
        raise NotImplementedError

    def derivatives(self, *args: Interval) -> tuple[Sequence[Interval], Sequence[Interval]]:
        """The gradient, and the Hessian's upper triangle by rows; unbounded where there is none."""
        raise NotImplementedError

    @property
    def is_partial(self) -> bool:
        return self.domain != EVERYWHERE

    def may_be_undefined(self, args: Sequence[Interval], slack: Any) -> Array:
        return self.domain.left_by(args[0], slack)

    def requirement(self, subject: str) -> str:
        return self.domain.text(subject)

    def text(self, *args: str) -> str:
        return f"{self.name}({', '.join(args)})"


@dataclass(frozen=True, eq=False)
class Smooth(Operation):
    """A function of one argument with three derivatives inside its domain."""

    name: str
    formula: Callable[[Array], Array]
    image: Callable[[Interval], Interval]
    first: Callable[[Interval], Interval]
    second: Callable[[Interval], Interval]
    domain: Domain = EVERYWHERE
    relative_error: float = field(default_factory=library_error)  # of `formula`
    absolute_error: float = 0.0
    recipe: tuple[Any, ...] = ()  # how another process gets the same function
    # At least the third derivative's magnitude. It is for one that has no rules in `elementary`.
    third: Callable[[Interval], Array] | None = None

    def __reduce__(self) -> Any:
        return self.recipe

    def inside(self, x: Interval) -> Interval:
        return x.clip(self.domain.low, self.domain.high) if self.is_partial else x

    def value(self, *args: Array) -> Array:
        x = args[0]
        if self.is_partial:
            x = np.minimum(np.maximum(x, self.domain.low), self.domain.high)
        return self.formula(x)

    def enclose(self, *args: Interval) -> Interval:
        image = self.image(self.inside(args[0]))
        if self.domain.pole is None:
            return image
        return image.unbounded_where(self.domain.holds_pole(args[0]))

    def derivatives(self, *args: Interval) -> tuple[Sequence[Interval], Sequence[Interval]]:
        x = self.inside(args[0])
        first, second = self.first(x), self.second(x)
        if self.is_partial:
            outside = self.domain.left_by(args[0], 0.0)
            first, second = first.unbounded_where(outside), second.unbounded_where(outside)
        return [first], [second]

    def text(self, *args: str) -> str:
        if self.name.startswith("**"):
            return (args[0] if args[0].isidentifier() else f"({args[0]})") + self.name
        return super().text(*args)


@dataclass(frozen=True)
class Slope(Operation):
    """That of a function which has no formula for it in the others. It has only a range."""

    of: Smooth
    name = "slope"


class Kinked(Operation):
    """Continuous, and affine between its `kinks`."""

    kinks: tuple[float, ...]
    slopes: tuple[int, ...]  # one more than the kinks

    def derivatives(self, *args: Interval) -> tuple[Sequence[Interval], Sequence[Interval]]:
        (x,) = args
        first, last = np.searchsorted(self.kinks, x.lo, "right"), np.searchsorted(self.kinks, x.hi)
        smooth = first >= last
        slope = np.array(self.slopes, dtype=float)[first]
        gradient = Interval(
            np.where(smooth, slope, min(self.slopes)), np.where(smooth, slope, max(self.slopes))
        )
        return [gradient], [Interval.of(np.zeros_like(slope)).unbounded_where(~smooth)]


@dataclass(frozen=True)
class Magnitude(Kinked):
    name = "Abs"
    kinks = (0.0,)
    slopes = (-1, 1)

    def value(self, *args: Array) -> Array:
        return np.abs(args[0])

    def exact(self, x: Fraction) -> Fraction:
        return abs(x)

    def enclose(self, *args: Interval) -> Interval:
        return abs(args[0])


@dataclass(frozen=True)
class Clip(Kinked):
    """Saturation; either limit may be infinite."""

    low: float
    high: float
    name = "saturate"
    slopes = (0, 1, 0)

    @property
    def kinks(self) -> tuple[float, ...]:  # type: ignore[override]
        return self.low, self.high

    def value(self, *args: Array) -> Array:
        return np.minimum(np.maximum(args[0], self.low), self.high)

    def exact(self, x: Fraction) -> Fraction:
        return Fraction(self.low if x < self.low else self.high if x > self.high else x)

    def enclose(self, *args: Interval) -> Interval:
        return args[0].clip(self.low, self.high)

    def text(self, *args: str) -> str:
        if self.high == np.inf:
            return f"Max({self.low:g}, {args[0]})"
        if self.low == -np.inf:
            return f"Min({self.high:g}, {args[0]})"
        return f"saturate({args[0]}, {self.low:g}, {self.high:g})"


@dataclass(frozen=True)
class Within(Operation):
    """The identity, on a value that must lie in `domain`, or is known to if not `checked`."""

    domain: Domain = EVERYWHERE
    checked: bool = False
    name = ""

    @property
    def is_partial(self) -> bool:
        return self.checked

    def value(self, *args: Array) -> Array:
        return args[0]

    def enclose(self, *args: Interval) -> Interval:
        return args[0].clip(self.domain.low, self.domain.high)


class Jump(Operation):
    """Whole-numbered and rising."""

    def enclose(self, *args: Interval) -> Interval:
        return Interval(self.value(args[0].lo), self.value(args[0].hi))

    def preimage(self, values: Interval) -> Interval:
        """The closure of the arguments that give these whole values."""
        raise NotImplementedError


@dataclass(frozen=True)
class UnitStep(Jump):
    """1 where the argument is positive, else 0."""

    name = "step"

    def value(self, *args: Array) -> Array:
        return (args[0] > 0).astype(float)

    def exact(self, x: Fraction) -> Fraction:
        return Fraction(x > 0)

    def preimage(self, values: Interval) -> Interval:
        return Interval(np.where(values.lo > 0, 0.0, -np.inf), np.where(values.hi < 1, 0.0, np.inf))

    def text(self, *args: str) -> str:
        return f"({args[0]} > 0)"


@dataclass(frozen=True)
class Sign(Jump):
    name = "sign"

    def value(self, *args: Array) -> Array:
        return np.sign(args[0])

    def exact(self, x: Fraction) -> Fraction:
        return Fraction((x > 0) - (x < 0))

    def preimage(self, values: Interval) -> Interval:
        return Interval(
            np.where(values.lo > -1, 0.0, -np.inf), np.where(values.hi < 1, 0.0, np.inf)
        )


@dataclass(frozen=True)
class Floor(Jump):
    name = "floor"

    def value(self, *args: Array) -> Array:
        return np.floor(args[0])

    def exact(self, x: Fraction) -> Fraction:
        return Fraction(math.floor(x))

    def preimage(self, values: Interval) -> Interval:
        exact = np.abs(values.hi) < 2.0**53
        return Interval(values.lo, np.where(exact, values.hi + 1, np.inf))


@dataclass(frozen=True)
class Select(Operation):
    """The second argument where the first is 1, the third where it is 0."""

    name = "select"
    arity = 3

    def value(self, *args: Array) -> Array:
        return np.where(args[0] > 0.5, args[1], args[2])

    def enclose(self, *args: Interval) -> Interval:
        switch, on, off = args
        may_be_on, may_be_off = switch.hi > 0.5, switch.lo < 0.5
        return Interval(
            np.minimum(np.where(may_be_on, on.lo, off.lo), np.where(may_be_off, off.lo, on.lo)),
            np.maximum(np.where(may_be_on, on.hi, off.hi), np.where(may_be_off, off.hi, on.hi)),
        )


@dataclass(frozen=True)
class Gap(Within):
    """The value of a Piecewise where none of its conditions holds: never defined."""

    checked: bool = True

    def may_be_undefined(self, args: Sequence[Interval], slack: Any) -> Array:
        return np.ones(np.shape(args[0].lo), dtype=bool)
