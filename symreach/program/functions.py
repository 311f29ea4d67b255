"""The table of smooth functions on arrays: their values, enclosures, derivatives and domains.

An entry's name is that of its SymPy function, if there is one; `rewriting` reaches the others.
`elementary` has what compiled loops need of each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval, library_error, mean_value, power_error
from symreach.arithmetic.rounding import upper_bound
from symreach.common.arrays import Array
from symreach.program.operations import Domain, Operation, Smooth

FUNCTIONS: dict[str, Smooth] = {}
HALF = Fraction(1, 2)
ERF_SLOPE = Interval(np.float64(1.128379167095512), np.float64(1.128379167095513))  # 2 / √π


def named(name: str) -> Smooth:
    return FUNCTIONS[name]


def define(name: str, formula: Any, **parts: Any) -> Smooth:
    """Add a function to the table. Without an `image` it is taken to be increasing."""
    parts.setdefault("image", lambda x: x.increasing(formula))
    FUNCTIONS[name] = Smooth(name, formula, recipe=(named, (name,)), **parts)
    return FUNCTIONS[name]


def _room(x: Any) -> Any:
    """1 - x², without cancellation near ±1."""
    return (1 - x) * (1 + x)


def _erf(x: Array) -> Array:
    from scipy.special import erf  # a third of the package's import time

    return erf(x)


def _sinc(x: Array) -> Array:
    return np.where(x == 0, 1.0, np.sin(x) / x)


def _sinc_derivative(order: int, x: Interval) -> Interval:
    """From the midpoint: the derivative of order n is at most 1 / (n + 1) anywhere.

    Each of the two divisions by |t| >= 0.1 magnifies an error about twenty times. Nearer to zero,
    the series leave out less than ten library errors.
    """
    t, square = x.mid, x.mid**2
    slope = (np.cos(t) - _sinc(t)) / t
    if order == 1:
        far, near = slope, -t / 3 * (1 - square / 10 * (1 - square / 28 * (1 - square / 54)))
    else:
        far = -_sinc(t) - 2 * slope / t
        near = -1 / 3 + square / 10 - square**2 / 168 + square**3 / 6480
    at_mid = np.nan_to_num(np.where(np.abs(t) < 0.1, near, far))
    return mean_value(at_mid, x, 1 / (order + 2), growth=512).clip(-1.0, 1.0)


def _sinc_image(x: Interval) -> Interval:
    at_mid = np.nan_to_num(_sinc(x.mid))
    near = Interval.around(at_mid, at_mid) + _sinc_derivative(1, x) * Interval(-x.radius, x.radius)
    decay = upper_bound(1 / x.least_magnitude, 2)
    return near.clip(np.maximum(-0.2173, -decay), np.minimum(1.0, decay))


def _sech(x: Array) -> Array:
    decay = np.exp(-np.abs(x))
    return 2 * decay / (1 + decay * decay)


def _logistic(x: Array) -> Array:
    decay = np.exp(-np.abs(x))
    return np.where(x >= 0, 1.0, decay) / (1 + decay)


def _xlogx(x: Array) -> Array:
    return x * np.log(np.where(x == 0, 1.0, x))


def _xlogx_image(x: Interval) -> Interval:
    """It is convex, and least at 1 / e, where it is -1 / e."""
    a, b = _xlogx(x.lo), _xlogx(x.hi)
    ends, turn = Interval.around(np.minimum(a, b), np.maximum(a, b)), exp.image(Interval.of(-1.0))
    return Interval(
        np.where((x.lo <= turn.hi) & (x.hi >= turn.lo), -turn.hi, ends.lo),
        np.where(x.hi <= 1, np.minimum(ends.hi, 0.0), ends.hi),
    )


def _exprel(x: Array, order: int = 0) -> Array:
    """A derivative of (exp(x) - 1) / x: the integral of s**order · exp(s x) over [0, 1]."""
    x = np.minimum(x, 1000.0)  # it has overflowed by then
    size, root = np.abs(x), np.exp(np.maximum(x, 0.0) / 2)
    decay, divisor = np.exp(np.minimum(x, 0.0)), np.where(x == 0, 1.0, x)
    scaled = np.where(x == 0, 1.0, -np.expm1(-size) / np.abs(divisor))
    for n in range(1, order + 1):  # by parts, which cancels near zero
        scaled = (decay - n * scaled) / divisor
    far = root * (root * scaled)
    if not order:
        return far
    # Two series of positive terms; what 28 of them leave out is far below a rounding.
    rising = [1 / (math.factorial(k) * (order + k + 1)) for k in reversed(range(28))]
    falling = [math.factorial(order) / math.factorial(order + k + 1) for k in reversed(range(28))]
    near = np.where(x > 0, np.polyval(rising, size), decay * np.polyval(falling, size))
    return np.where(size < 2, near, far)


def _exprel_derivative(order: int, x: Interval) -> Interval:
    """Each is increasing. A step by parts less than triples the error that it is given."""
    return Interval.around(_exprel(x.lo, order), _exprel(x.hi, order), library_error(3**order))


def _bernoulli_derivatives(x: Array) -> tuple[Interval, Interval]:
    """The first two at points, from -|x|, where exprel is small: B(x) = B(-x) - x."""
    left = Interval.of(-np.abs(x))
    inverse, rise = exprel.image(left) ** -1, exprel.first(left)
    slope = -rise * inverse**2
    slope = Interval(*np.where(x > 0, [(-1 - slope).lo, (-1 - slope).hi], [slope.lo, slope.hi]))
    return slope, 2 * rise**2 * inverse**3 - exprel.second(left) * inverse**2


def _bernoulli_first(x: Interval) -> Interval:
    """It rises from -1 to 0."""
    low, high = _bernoulli_derivatives(x.lo)[0].lo, _bernoulli_derivatives(x.hi)[0].hi
    return Interval(np.fmax(low, -1.0), np.fmin(high, 0.0))


def _bernoulli_second(x: Interval) -> Interval:
    """It is even, and falls from 1 / 6 to 0 as |x| grows."""
    far, near = (_bernoulli_derivatives(end)[1] for end in (x.magnitude, x.least_magnitude))
    return Interval(np.fmax(far.lo, 0.0), np.fmin(near.hi, 0.17))


sin: Smooth = define(
    "sin",
    np.sin,
    image=lambda x: x.wave(np.sin, np.pi / 2),
    first=lambda x: cos.image(x),
    second=lambda x: -sin.image(x),
)
cos: Smooth = define(
    "cos",
    np.cos,
    image=lambda x: x.wave(np.cos, 0.0),
    first=lambda x: -sin.image(x),
    second=lambda x: -cos.image(x),
)
tan: Smooth = define(
    "tan",
    np.tan,
    first=lambda x: 1 + tan.image(x) ** 2,
    second=lambda x: 2 * tan.image(x) * tan.first(x),
    domain=Domain(pole=np.pi / 2, period=np.pi),
)
exp: Smooth = define(
    "exp",
    np.exp,
    image=lambda x: x.increasing(np.exp).clip(0.0, np.inf),
    first=lambda x: exp.image(x),
    second=lambda x: exp.image(x),
)
log: Smooth = define(
    "log",
    np.log,
    first=lambda x: x**-1,
    second=lambda x: -(x**-2),
    domain=Domain(low=0.0, closed=False),
)
asin: Smooth = define(
    "asin",
    np.arcsin,
    first=lambda x: _room(x) ** -HALF,
    second=lambda x: x * _room(x) ** (-3 * HALF),
    domain=Domain(-1.0, 1.0),
)
define(
    "acos",
    np.arccos,
    image=lambda x: Interval.around(np.arccos(x.hi), np.arccos(x.lo)).clip(0.0, np.inf),
    first=lambda x: -asin.first(x),
    second=lambda x: -asin.second(x),
    domain=asin.domain,
)
define(
    "atan",
    np.arctan,
    first=lambda x: 1 / (1 + x**2),
    second=lambda x: -2 * x * (1 + x**2) ** -2,
)
sinh: Smooth = define(
    "sinh",
    np.sinh,
    first=lambda x: cosh.image(x),
    second=lambda x: sinh.image(x),
)
cosh: Smooth = define(
    "cosh",
    np.cosh,
    image=lambda x: abs(x).increasing(np.cosh).clip(1.0, np.inf),
    first=lambda x: sinh.image(x),
    second=lambda x: cosh.image(x),
)
tanh: Smooth = define(
    "tanh",
    np.tanh,
    image=lambda x: x.increasing(np.tanh).clip(-1.0, 1.0),
    first=lambda x: cosh.image(x) ** -2,
    second=lambda x: -2 * tanh.image(x) * tanh.first(x),
)
define(
    "asinh",
    np.arcsinh,
    first=lambda x: (1 + x**2) ** -HALF,
    second=lambda x: -x * (1 + x**2) ** (-3 * HALF),
)
define(
    "acosh",
    np.arccosh,
    image=lambda x: x.increasing(np.arccosh).clip(0.0, np.inf),
    first=lambda x: (-_room(x)) ** -HALF,
    second=lambda x: -x * (-_room(x)) ** (-3 * HALF),
    domain=Domain(low=1.0),
)
define(
    "atanh",
    np.arctanh,
    first=lambda x: 1 / _room(x),
    second=lambda x: 2 * x * _room(x) ** -2,
    domain=Domain(-1.0, 1.0, closed=False),
)
erf: Smooth = define(
    "erf",
    _erf,
    image=lambda x: x.increasing(_erf).clip(-1.0, 1.0),
    first=lambda x: ERF_SLOPE * exp.image(-(x**2)),
    second=lambda x: -2 * x * erf.first(x),
)
sinc: Smooth = define(
    "sinc",
    _sinc,
    image=_sinc_image,
    first=lambda x: _sinc_derivative(1, x),
    second=lambda x: _sinc_derivative(2, x),
)
sech: Smooth = define(
    "sech",
    _sech,
    image=lambda x: (-abs(x)).increasing(_sech).clip(0.0, 1.0),
    first=lambda x: -sech.image(x) * tanh.image(x),
    second=lambda x: sech.image(x) * (1 - 2 * sech.image(x) ** 2),
)
logistic: Smooth = define(
    "logistic",  # 1 / (1 + exp(-x))
    _logistic,
    image=lambda x: x.increasing(_logistic).clip(0.0, 1.0),
    first=lambda x: sech.image(x * 0.5) ** 2 * 0.25,
    second=lambda x: -logistic.first(x) * tanh.image(x * 0.5),
)
softplus: Smooth = define(
    "softplus",  # log(1 + exp(x))
    lambda x: np.logaddexp(0.0, x),
    image=lambda x: x.increasing(softplus.formula).clip(0.0, np.inf),
    first=logistic.image,
    second=logistic.first,
)
exprel: Smooth = define(
    "exprel",  # (exp(x) - 1) / x, and 1 at 0
    _exprel,
    image=lambda x: x.increasing(_exprel).clip(0.0, np.inf),
    first=lambda x: _exprel_derivative(1, x),
    second=lambda x: _exprel_derivative(2, x),
)
bernoulli: Smooth = define(
    "reciprocal_exprel",  # x / (exp(x) - 1), which is the sum of x exp(-k x) over k >= 1
    lambda x: 1 / _exprel(x),
    image=lambda x: (exprel.image(x) ** -1).clip(0.0, np.inf),
    first=_bernoulli_first,
    second=_bernoulli_second,
)
xlogx: Smooth = define(
    "xlogx",  # x log(x), and 0 at 0
    _xlogx,
    image=_xlogx_image,
    first=lambda x: log.image(x) + 1,
    second=lambda x: x**-1,
    domain=Domain(low=0.0),
)


@cache
def power(exponent: Fraction) -> Smooth:
    """x**exponent, for a constant exponent other than 0 and 1."""
    p = float(exponent)
    if exponent.denominator != 1:
        domain = Domain(low=0.0, closed=exponent > 0)
    else:
        domain = Domain(pole=0.0 if exponent < 0 else None)
    return Smooth(
        "sqrt" if exponent == HALF else f"**{p:.6g}",
        lambda x: x**p,
        image=lambda x: x**exponent,
        first=lambda x: x ** (exponent - 1) * exponent,
        second=lambda x: x ** (exponent - 2) * (exponent * (exponent - 1)),
        domain=domain,
        relative_error=power_error(exponent),
        recipe=(power, (exponent,)),
    )


SQUARE = power(Fraction(2))


def exponent_of(operation: Operation) -> Fraction:
    """That of a constant power, and 0 for any other operation."""
    if isinstance(operation, Smooth) and operation.recipe[0] is power:
        return operation.recipe[1][0]
    return Fraction(0)


@dataclass(frozen=True)
class Multiply(Operation):
    name = "*"
    arity = 2

    def value(self, *args: Array) -> Array:
        return args[0] * args[1]

    def enclose(self, *args: Interval) -> Interval:
        return args[0] * args[1]

    def derivatives(self, *args: Interval) -> tuple[Sequence[Interval], Sequence[Interval]]:
        return [args[1], args[0]], [Interval.of(0.0), Interval.of(1.0), Interval.of(0.0)]

    def text(self, *args: str) -> str:
        return "*".join(f"({arg})" if " " in arg else arg for arg in args)


@dataclass(frozen=True)
class VariablePower(Operation):
    """x**y, for x > 0, or for x = 0 and y > 0."""

    name = "Pow"
    arity = 2
    domain = Domain(low=0.0)

    def value(self, *args: Array) -> Array:
        return np.maximum(args[0], 0.0) ** args[1]

    def enclose(self, *args: Interval) -> Interval:
        return exp.image(args[1] * log.enclose(args[0]))

    def derivatives(self, *args: Interval) -> tuple[Sequence[Interval], Sequence[Interval]]:
        x, y = args
        logarithm, whole = log.enclose(x), self.enclose(x, y)
        once, twice = self.enclose(x, y - 1), self.enclose(x, y - 2)
        gradient = [y * once, logarithm * whole]
        hessian = [y * (y - 1) * twice, once * (1 + y * logarithm), logarithm**2 * whole]
        edge = x.lo <= 0
        return [g.unbounded_where(edge) for g in gradient], [
            h.unbounded_where(edge) for h in hessian
        ]

    def may_be_undefined(self, args: Sequence[Interval], slack: Any) -> Array:
        return self.domain.left_by(args[0], slack) | (args[0].lo <= 0) & (args[1].lo < 0)

    def requirement(self, subject: str) -> str:
        return f"{subject} > 0, or {subject} = 0 with an exponent that is not negative"


@dataclass(frozen=True)
class Angle(Operation):
    """atan2(y, x). The parser keeps it off the negative x axis, where it jumps."""

    name = "atan2"
    arity = 2

    @property
    def is_partial(self) -> bool:
        return True

    def value(self, *args: Array) -> Array:
        return np.arctan2(args[0] + 0.0, args[1])

    def _is_torn(self, y: Interval, x: Interval) -> Array:
        return (x.lo < 0) & (y.lo < 0) & (y.hi >= 0) | self.may_be_undefined([y, x], 0.0)

    def enclose(self, *args: Interval) -> Interval:
        y, x = args
        corners = np.array([self.value(a, b) for a in (y.lo, y.hi) for b in (x.lo, x.hi)])
        image = Interval.around(corners.min(axis=0), corners.max(axis=0))
        return image.unbounded_where(self._is_torn(y, x)).clip(-3.1416, 3.1416)

    def derivatives(self, *args: Interval) -> tuple[Sequence[Interval], Sequence[Interval]]:
        y, x = args
        inverse, torn = 1 / (x**2 + y**2), self._is_torn(y, x)
        twist = 2 * x * y * inverse**2
        gradient = [x * inverse, -y * inverse]
        hessian = [-twist, (y**2 - x**2) * inverse**2, twist]
        return [g.unbounded_where(torn) for g in gradient], [
            h.unbounded_where(torn) for h in hessian
        ]

    def may_be_undefined(self, args: Sequence[Interval], slack: Any) -> Array:
        return (args[0].least_magnitude == 0) & (args[1].least_magnitude == 0)

    def requirement(self, subject: str) -> str:
        return f"{subject} and the second argument not both zero"
