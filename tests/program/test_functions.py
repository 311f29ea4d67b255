"""The function table, against Arb."""

from fractions import Fraction

import numpy as np
import pytest
from flint import arb, arb_series
from model_runs import range_of
from oracles import ctx

from symreach.arithmetic.interval import LIBRARY_ERROR, Interval, quietly
from symreach.program import elementary
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.functions import FUNCTIONS, power
from symreach.program.operations import Slope
from symreach.program.schedule import Schedule
from symreach.program.series import DERIVATIVES

AT_POINTS = {  # those that Arb has no name for
    "logistic": lambda x: 1 / (1 + (-x).exp()),
    "softplus": lambda x: x.exp().log1p(),
    "exprel": lambda x: x.expm1() / x,
    "reciprocal_exprel": lambda x: x / x.expm1(),
    "xlogx": lambda x: x * x.log(),
}


def arguments(function, random, count):
    low, high = function.domain.low, function.domain.high
    sizes = 10.0 ** random.uniform(-8, 2.5, count) * random.choice([-1, 1], count)
    if np.isfinite(high):
        return np.where(
            random.random(count) < 0.5, np.tanh(sizes % 3), np.sign(sizes) * (1 - abs(sizes) % 1)
        )
    return low + np.abs(sizes) if np.isfinite(low) else sizes


def scheduled(function):
    builder = Builder(["x"])
    return Schedule(builder.finish([builder.apply(function, Affine.variable(0))]))


def series(name, x):
    """The value and three derivatives, each divided by its factorial."""
    ctx.cap = 4
    t = arb_series([x, 1])
    forms = {
        "sinh": lambda: (t.exp() - (-t).exp()) / 2,
        "cosh": lambda: (t.exp() + (-t).exp()) / 2,
        "tanh": lambda: 1 - 2 / ((2 * t).exp() + 1),
        "asinh": lambda: (t + (t * t + 1).sqrt()).log(),
        "acosh": lambda: (t + (t * t - 1).sqrt()).log(),
        "atanh": lambda: ((1 + t) / (1 - t)).log() / 2,
        "sinc": lambda: t.sin() / t,
        "sech": lambda: 2 / (t.exp() + (-t).exp()),
        "logistic": lambda: 1 / (1 + (-t).exp()),
        "softplus": lambda: (1 + t.exp()).log(),
        "exprel": lambda: (t.exp() - 1) / t,
        "reciprocal_exprel": lambda: t / (t.exp() - 1),
        "xlogx": lambda: t * t.log(),
    }
    result = forms[name]() if name in forms else getattr(t, name)()
    return [result[k].mid() for k in range(4)]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("is_compiled", [False, True])
def test_values_are_as_accurate_as_the_enclosures_assume(name, is_compiled):
    function = FUNCTIONS[name]
    points = arguments(function, np.random.default_rng(0), 3000)
    if name in ("sin", "cos", "tan"):
        points = np.r_[points, np.pi * np.arange(1, 200) / 2, 10.0 ** np.arange(3, 22)]
    values = (
        scheduled(function).evaluate(points[None]).outputs[0]
        if is_compiled
        else function.formula(points)
    )
    for x, computed in zip(points.tolist(), values.tolist(), strict=True):
        exact = AT_POINTS[name](arb(x)) if name in AT_POINTS else getattr(arb(x), name)()
        assert abs(exact - computed) <= abs(exact) * LIBRARY_ERROR / 2, x


@pytest.mark.parametrize("name", FUNCTIONS)
@quietly
def test_a_function_and_its_derivatives_are_enclosed_over_intervals(name):
    function, random = FUNCTIONS[name], np.random.default_rng(1)
    a, b = arguments(function, random, 300), arguments(function, random, 300)
    b[::2] = a[::2] + (b - a)[::2] * 1e-4
    x = Interval(np.minimum(a, b), np.maximum(a, b))
    (first,), (second,) = function.derivatives(x)
    image, compiled = function.enclose(x), range_of(function, x.lo, x.hi)
    stage = scheduled(function).code.stages[0]
    third = [elementary.third(stage, *ends) for ends in zip(x.lo, x.hi, strict=True)]
    third = np.where(np.isfinite(image.hi - image.lo), np.fmin(third, np.inf), np.inf)
    is_bounded = image.magnitude < 1e99
    assert ((compiled.hi - compiled.lo) <= 2 * (image.hi - image.lo) + 1e-12)[is_bounded].all()
    is_rough = name not in DERIVATIVES
    slopes = range_of(Slope(function), x.lo, x.hi) if is_rough else first
    for share in (0.0, 0.37, 1.0):
        for i, point in enumerate(np.clip(x.lo + share * (x.hi - x.lo), x.lo, x.hi).tolist()):
            value, slope, half, sixth = series(name, point)
            bounds = image, compiled, first, slopes, second
            for exact, bound in zip((value, value, slope, slope, 2 * half), bounds, strict=True):
                assert float(bound.lo[i]) <= exact + 1e-70 and exact - 1e-70 <= float(
                    bound.hi[i]
                ), point
            assert abs(6 * sixth) <= float(third[i]) * (1 + 1e-9) + 1e-60, point


@pytest.mark.parametrize("exponent", ["2", "3", "-1", "-2", "1/2", "1/3", "-3/2", "27/10", "11"])
@pytest.mark.parametrize("is_compiled", [False, True])
@quietly
def test_powers_are_enclosed_tightly(exponent, is_compiled):
    exponent = Fraction(exponent)
    points = arguments(power(exponent), np.random.default_rng(2), 300)
    image = power(exponent).enclose(Interval(points, points))
    image = range_of(power(exponent), points, points) if is_compiled else image
    for x, low, high in zip(points.tolist(), image.lo.tolist(), image.hi.tolist(), strict=True):
        exact = arb(x) ** (
            int(exponent)
            if exponent.denominator == 1
            else arb(exponent.numerator) / exponent.denominator
        )
        assert low <= exact <= high
        assert high - low <= 1e-12 * abs(float(exact))


def test_exp_is_enclosed_where_mpmath_misses_it():
    x = 3893924827815215 / 2**50
    image = FUNCTIONS["exp"].enclose(Interval.of(x))
    assert float(image.lo) < arb(x).exp() < float(image.hi)
