"""Exact identities for formulas whose value is tame although a part of them is not.

sin(x) / x has a pole only as written, and 1 / (1 + exp(x)) overflows only on the way. Each becomes
functions of the table that have no such part.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from functools import partial, reduce
from typing import Any, NamedTuple

from symreach.model.constants import folded
from symreach.program import functions
from symreach.program.affine import ONE, ZERO, Affine
from symreach.program.builder import Builder
from symreach.program.functions import HALF, exponent_of
from symreach.program.operations import Domain, Magnitude, Sign
from symreach.program.program import Origin

MOST_POWER = 16  # higher powers stay as written, since constants are raised to them
NOT_NEGATIVE = Domain(low=0.0)


class Factor(NamedTuple):
    """form**exponent, or log(form)**exponent if there is a `logarithm`."""

    form: Affine
    exponent: Fraction
    logarithm: Origin | None

    @property
    def is_whole(self) -> bool:
        return self.exponent.denominator == 1


class Join(NamedTuple):
    """Some factors of a product, and how to build them as one."""

    members: list[Any]
    build: Callable[[], Affine]
    singular: Affine | None  # as written they are undefined where this is zero


def joins(builder: Builder, factors: dict[Any, Factor]) -> Iterator[Join]:
    """No factor is in two of them."""
    for rule in (_damped_logarithms, _cancelling_zeros, _shares):
        for join in list(rule(builder, factors)) if len(factors) > 1 else ():
            if all(member in factors for member in join.members):
                factors = {key: f for key, f in factors.items() if key not in join.members}
                yield join


def _product(builder: Builder, forms: Iterable[Affine]) -> Affine:
    return reduce(builder.multiply, forms, Affine.number(1))


def _ratio(form: Affine, other: Affine) -> Fraction | None:
    """r, if form = r · other."""
    if form.terms.keys() != other.terms.keys():
        return None
    ratio = form.lead / other.lead
    return ratio if form == other * ratio else None


# Sums of two exponentials


class _Pair(NamedTuple):
    """weights[0] · exp(rates[0]) + weights[1] · exp(rates[1]), with weights of one sign."""

    weights: list[Fraction]
    rates: list[Affine]  # the second is zero if that term is a constant

    @property
    def log_odds(self) -> Affine:
        """The logarithm of the first term over the second."""
        return self.rates[0] - self.rates[1] + _log(self.weights[0] / self.weights[1])


def _log(number: Fraction) -> Fraction:
    return folded("log", number)


def _exponentials(builder: Builder, form: Affine) -> dict[Affine, Fraction]:
    """The weight of each rate, if the form is a sum of at most two exponentials or constants."""
    if len(form.terms) + bool(form.constant) > 2:
        return {}
    weights: dict[Affine, Fraction] = {}
    for variable, weight in form.terms.items():
        node = builder.sole_node(Affine.variable(variable))
        if not node or node.operation is not functions.exp or node.args[0].is_constant:
            return {}
        weights[node.args[0]] = weights.get(node.args[0], ZERO) + weight
    return weights | ({Affine.number(0): form.constant} if form.constant else {})


def _pair(builder: Builder, form: Affine) -> _Pair | None:
    terms = _exponentials(builder, form)
    weights, rates = list(terms.values()), list(terms)
    if len(terms) == 2 and weights[0] * weights[1] > 0 and rates[0].terms != rates[1].terms:
        return _Pair(weights, rates)
    return None


def power(builder: Builder, base: Affine, exponent: Fraction) -> Affine:
    """base**exponent; 1 / cosh(x) is sech(x), and 1 / (1 + exp(x)) is logistic(-x)."""
    if -MOST_POWER < exponent < 0 and exponent.denominator == 1:
        node, pair = builder.sole_node(base), _pair(builder, base)
        if node and node.operation is functions.cosh and not base.constant:
            inverse, scale = builder.apply(functions.sech, node.args[0]), base.lead
        elif pair and base.constant:
            inverse, scale = builder.apply(functions.logistic, -pair.log_odds), base.constant
        else:
            return builder.power(base, exponent)
        return builder.power(inverse, -exponent) * _raised(scale, exponent)
    return builder.power(base, exponent)


def _raised(number: Fraction, whole: Fraction | int) -> Fraction:
    """By multiplying, which lets an irrational constant keep its formula."""
    result = reduce(lambda total, _: total * number, range(abs(int(whole))), ONE)
    return result if whole >= 0 else 1 / result


def logarithm(builder: Builder, x: Affine) -> Affine:
    """log(x); log(1 + exp(x)) is softplus(x)."""
    pair = _pair(builder, x)
    if pair and pair.weights[1] > 0:
        rest = pair.rates[1] + _log(pair.weights[1])
        return builder.apply(functions.softplus, pair.log_odds) + rest
    return builder.apply(functions.log, x)


def _shares(builder: Builder, factors: dict[Any, Factor]) -> Iterator[Join]:
    """(p A + q B) / (A + B), for exponentials A and B, is a sum of two logistic functions."""

    def build(top: dict[Affine, Fraction], pair: _Pair, bottom: Factor) -> Affine:
        first, second = (top.get(r, 0) / w for r, w in zip(pair.rates, pair.weights, strict=True))
        if first:
            share = builder.apply(functions.logistic, pair.log_odds) * (first - second) + second
        else:
            share = builder.apply(functions.logistic, -pair.log_odds) * second
        return builder.multiply(share, power(builder, bottom.form, bottom.exponent + 1))

    plain = {key: f for key, f in factors.items() if f.is_whole and not f.logarithm}
    for key, bottom in plain.items():
        if bottom.exponent < 0 and (pair := _pair(builder, bottom.form)):
            for other, factor in plain.items():
                top = _exponentials(builder, factor.form)
                if factor.exponent == 1 and top and top.keys() <= set(pair.rates):
                    yield Join([key, other], partial(build, top, pair, bottom), None)


# Removable singularities


def _damped_logarithms(builder: Builder, factors: dict[Any, Factor]) -> Iterator[Join]:
    """t**p · log(t)**m, which tends to 0 with t if p > 0. The logarithm may be of |t| or t**k."""
    for key, log in factors.items():
        if not (log.logarithm and log.is_whole and log.exponent > 0):
            continue
        for other, factor in factors.items():
            if not factor.logarithm and factor.exponent > 0:
                inner = _logarithm_in(builder, log.form, factor)
                if inner:
                    build = partial(_damped, builder, factor, int(log.exponent), inner)
                    yield Join([other, key], build, factor.form)


class _Logarithm(NamedTuple):
    """times · log(scale · t), or with |scale · t| if it is `even`."""

    times: Fraction
    scale: Fraction
    even: bool


def _logarithm_in(builder: Builder, argument: Affine, factor: Factor) -> _Logarithm | None:
    """log(argument) in terms of the factor's base t."""
    times, even, ratio = ONE, False, _ratio(argument, factor.form)
    node = builder.sole_node(argument)
    if ratio is None and node and not argument.constant and argument.lead > 0:
        times = exponent_of(node.operation)
        if isinstance(node.operation, Magnitude):
            ratio, times, even = _ratio(node.args[0] * argument.lead, factor.form), ONE, True
        elif times > 0 and argument.lead == 1:
            ratio, even = _ratio(node.args[0], factor.form), times % 2 == 0
    if ratio is None or (ratio < 0 and not even and not factor.is_whole):
        return None
    return _Logarithm(times, abs(ratio) if even else ratio, even and factor.is_whole)


def _damped(builder: Builder, factor: Factor, m: int, log: _Logarithm) -> Affine:
    """For s > 0, s**p · log(s)**m = (m / p · xlogx(s**(p / m)))**m."""
    p, s = factor.exponent, factor.form * log.scale

    def positive(s: Affine) -> Affine:
        root = builder.apply(functions.xlogx, builder.power(s, p / m))
        return builder.power(root, Fraction(m))

    if log.even:
        above, below = (positive(builder.clip(side, Fraction(0), math.inf)) for side in (s, -s))
        value = above - below if p % 2 else above + below
    else:
        if p / m % 2 == 0:  # the power hides the sign
            builder.require(s, NOT_NEGATIVE)
        value = positive(s)
    return value * _raised(log.times * m / p, Fraction(m)) * folded("Pow", log.scale, -p)


def _sinhc(builder: Builder, u: Affine) -> Affine:
    return (builder.apply(functions.exprel, u) + builder.apply(functions.exprel, -u)) * HALF


def _tanhc(builder: Builder, u: Affine) -> Affine:
    size = builder.magnitude(u)  # so that nothing overflows
    rise = builder.apply(functions.tanh, size) + 1
    return builder.multiply(builder.apply(functions.exprel, size * -2), rise)


def _sinc(builder: Builder, u: Affine) -> Affine:
    return builder.apply(functions.sinc, u)


def _tanc(builder: Builder, u: Affine) -> Affine:
    secant = builder.power(builder.apply(functions.cos, u), -ONE)
    return builder.multiply(_sinc(builder, u), secant)


def _exprel(builder: Builder, u: Affine) -> Affine:
    return builder.apply(functions.exprel, u)


Quotient = Callable[[Builder, Affine], Affine]


def _of_inverse(name: str, quotient: Quotient, shift: int = 0) -> Quotient:
    """With v = g(u), g(u) / u is 1 over the quotient of g's inverse at v."""
    return lambda b, u: b.power(quotient(b, b.apply(functions.named(name), u + shift)), -ONE)


def _halved(quotient: Quotient, sign: int) -> Quotient:
    return lambda b, u: b.power(quotient(b, u * HALF), Fraction(2)) * (sign * HALF)


# For each f: f(0), the order m of the zero of f(u) - f(0), and (f(u) - f(0)) / u**m.
QUOTIENTS: dict[Any, tuple[int, int, Quotient]] = {
    functions.sin: (0, 1, _sinc),
    functions.tan: (0, 1, _tanc),
    functions.sinh: (0, 1, _sinhc),
    functions.tanh: (0, 1, _tanhc),
    functions.exp: (1, 1, _exprel),
    functions.cos: (1, 2, _halved(_sinc, -1)),
    functions.cosh: (1, 2, _halved(_sinhc, 1)),
    functions.asin: (0, 1, _of_inverse("asin", _sinc)),
    functions.named("atan"): (0, 1, _of_inverse("atan", _tanc)),
    functions.named("asinh"): (0, 1, _of_inverse("asinh", _sinhc)),
    functions.named("atanh"): (0, 1, _of_inverse("atanh", _tanhc)),
}


class _Zero(NamedTuple):
    """A factor as (scale · u**order · quotient(u))**exponent."""

    u: Affine
    order: int
    scale: Fraction
    quotient: Quotient | None
    factor: Factor


def _zero(builder: Builder, factor: Factor) -> _Zero | None:
    form = factor.form
    if factor.logarithm:
        found = _Zero(form - 1, 1, ONE, _of_inverse("log", _exprel, shift=1), factor)
        return found if factor.is_whole else None
    node = builder.sole_node(form)
    if factor.is_whole and node and node.operation in QUOTIENTS and node.args[0].terms:
        at_zero, order, quotient = QUOTIENTS[node.operation]
        if form.constant == -at_zero * form.lead:
            return _Zero(node.args[0], order, form.lead, quotient, factor)
    return _Zero(form, 1, ONE, None, factor)


class _Monomial(NamedTuple):
    """scale · base**degree, or scale · |base| if it is a `magnitude`."""

    base: Affine
    degree: Fraction = ONE
    scale: Fraction = ONE
    magnitude: bool = False


def _monomial(builder: Builder, zero: _Zero) -> _Monomial:
    """Its `u`."""
    u, node = zero.u, builder.sole_node(zero.u)
    if node and not u.constant and zero.factor.is_whole and node.args[0].terms:
        if isinstance(node.operation, Magnitude):
            return _Monomial(node.args[0], ONE, u.lead, magnitude=True)
        if 0 < (degree := exponent_of(node.operation)) < MOST_POWER:
            return _Monomial(node.args[0], degree, u.lead)
    return _Monomial(u)


def _cancelling_zeros(builder: Builder, factors: dict[Any, Factor]) -> Iterator[Join]:
    """Factors that vanish together, with at least as high an order above the line as below."""
    groups: dict[Affine, dict[Any, tuple[_Zero, _Monomial]]] = defaultdict(dict)
    for key, factor in factors.items():
        if zero := _zero(builder, factor):
            u = _monomial(builder, zero)
            groups[u.base * (1 / u.base.lead)][key] = zero, u
    for t, group in groups.items():
        zeros = list(group.values())
        orders = [zero.order * zero.factor.exponent * u.degree for zero, u in zeros]
        roots = {u.base for zero, u in zeros if not zero.factor.is_whole or u.degree % 1}
        if min(orders) < 0 <= sum(orders) and len(roots) <= 1:
            base = roots.pop() if roots else t
            yield Join(list(group), partial(_cancelled, builder, base, zeros), base)


def _cancelled(builder: Builder, t: Affine, zeros: list[tuple[_Zero, _Monomial]]) -> Affine:
    """Away from t = 0. Each base is a multiple of `t`, and is `t` itself under a root."""
    origin, scale, order, signs, parts = builder.origin, ONE, ZERO, ZERO, []
    for zero, u in zeros:
        exponent, ratio = zero.factor.exponent, u.base.lead / t.lead
        count = zero.order * exponent  # of the factors u
        order += count * u.degree
        signs += count * u.magnitude
        if zero.factor.is_whole:
            slope = u.scale * _raised(abs(ratio) if u.magnitude else ratio, u.degree // 1)
            scale *= _raised(zero.scale, exponent) * _raised(slope, count)
        if zero.quotient is _exprel and exponent < 0:
            parts.append(builder.power(builder.apply(functions.bernoulli, zero.u), -exponent))
        elif zero.quotient:
            builder.origin = zero.factor.logarithm or origin
            parts.append(builder.power(zero.quotient(builder, zero.u), exponent))
    builder.origin = origin
    if signs % 2:
        parts.append(builder.jump(Sign(), t))
    if order.denominator == 1 and any(not zero.factor.is_whole for zero, _ in zeros):
        builder.require(t, NOT_NEGATIVE)  # the root is gone, but not its domain
    return _product(builder, [builder.power(t, order), *parts]) * scale
