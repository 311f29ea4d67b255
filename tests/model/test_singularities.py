"""Formulas that are tame although a part of them has a pole or overflows."""

import numpy as np
import pytest
import sympy as sp
from examples import x, y
from oracles import in_arb
from sympy import Eq, Ne, Piecewise, cos, cosh, exp, log, sin, tanh
from trees import SympyParser

import symreach as sr
from symreach.arithmetic.interval import quietly
from symreach.program.schedule import Schedule

pytestmark = pytest.mark.slow

DOMAIN = {x: (-1, 1)}
HALF, QUARTER = sp.Rational(1, 2), sp.Rational(1, 4)


def patched(formula, value, at=0):
    return Piecewise((formula, Ne(x, at)), (value, True))


@pytest.mark.parametrize(
    ("formula", "low", "high"),
    [
        (Piecewise((x * log(x), x > 0), (0, True)), -1 / np.e, 0),
        (Piecewise((1, Eq(x, 0)), (sin(x) / x, True)), np.sin(1), 1),
        (Piecewise((0, x <= 0), (sp.sqrt(x) * log(x), True)), -2 / np.e, 0),
        (patched((exp(x) - 1) / x, 1), 1 - 1 / np.e, np.e - 1),
        (patched((1 - cos(x)) / x**2, HALF), 1 - np.cos(1), 0.5),
        (patched(tanh(500 * x) / x, 500), 1, 500),
        (patched(x / (1 - exp(-400 * x)), sp.Rational(1, 400)), 0, 1),
        (1 / (1 + exp(-240 * x)), 0, 1),
        (3 / (2 + 5 * exp(2000 * x)), 0, 1.5),
        (exp(900 * x) / (1 + exp(900 * x)), 0, 1),
        (log(1 + exp(1000 * x)), 0, 1000),
        (1 / cosh(900 * x), 0, 1),
    ],
    ids=str,
)
def test_every_route_gives_the_true_range(formula, low, high):
    system, close = sr.System({x: formula}), 0.01 * (high - low)
    for lower, upper in (
        (end[1] for end in sr.graph(formula, DOMAIN).bounds()),
        (end[1] for end in system.compile(DOMAIN).phi.bounds()),
        (end[1, 0] for end in system.reach(DOMAIN, 1, rtol=0.005).bounds()),
    ):
        assert low - close <= lower <= low + 1e-12 and high - 1e-12 <= upper <= high + close
    monitored = sr.System({x: x, y: formula})
    start = DOMAIN | {y: (low + high) / 2}
    safe = (y > low - close) & (y < high + close)
    assert monitored.verify(start, 1, safe=safe).status == "verified"
    assert monitored.verify(start, 1, safe=y < high - close).status == "violated"


ODD = [sin, sp.tan, sp.sinh, tanh, sp.asin, sp.atan, sp.asinh, sp.atanh]
T = x - QUARTER


@pytest.mark.parametrize(
    "formula",
    [
        *(patched(f(-T / 2) / (3 * T), 0, QUARTER) for f in ODD),
        patched(T**2 / (cosh(2 * T) - 1), 0, QUARTER),
        patched((2 - 2 * cos(3 * T)) / T, 0, QUARTER),
        patched(sin(sp.pi * x) ** 2 / (sp.pi * x) ** 2, 1),
        patched(sin(2 * x) / sin(x), 2),
        patched((1 - exp(-3 * x**2)) / x, 0),
        patched(sin(2 * T**2) / (1 - 4 * x) ** 2, 0, QUARTER),
        patched(tanh(T) / sp.Abs(1 - 4 * x), 0, QUARTER),
        patched(x / sp.Abs(x), 0),
        patched(T**2 / (exp(3 * T) - 1) ** 2, 0, QUARTER),
        Piecewise((sin(3 * sp.sqrt(-T)) / sp.sqrt(-T), T < 0), (3, True)),
        patched(exp(x) * log(1 + x / 2) / x, 0),
        patched(x * log(sp.Abs(3 * x)), 0),
        patched(x**2 * log(x**2), 0),
        Piecewise((sin(x) / x, sp.Abs(x) > 0), (1, True)),
        Piecewise((sin(x) / x, x**2 > 0), (1, True)),
        Piecewise((sin(x) / x, (x < 0) | (x > 0)), (1, True)),
        Piecewise((sin(sp.Abs(x)) / sp.Abs(x), Ne(x, 0)), (1, True)),
        Piecewise((0, x < -HALF), (1, Eq(x, 0)), (sin(x) / x, x < HALF), (2, True)),
        Piecewise((sin(3 * x) / sp.sqrt(x), x > 0), (0, True)),
        Piecewise((T**2 * log(-2 * T), T < 0), (0, True)),
        Piecewise((T * log(-2 * T) ** 2, T < 0), (0, True)),
        Piecewise((x**1.5 * log(3 * x) ** 3, x > 0), (0, True)),
        Piecewise((x * log(sp.sqrt(x)), x > 0), (0, True)),
        (1 - 3 * exp(800 * x)) / (2 + exp(800 * x)),
        exp(-800 * x) / (-3 - exp(-800 * x)) ** 2,
        exp(700 * x) / (exp(700 * x) + 2 * exp(-300 * x)),
        log(3 * exp(800 * x) + 2 * exp(-800 * x)) / 800,
        (2 * cosh(800 * x)) ** -2,
    ],
    ids=str,
)
@quietly
def test_their_kin_are_the_same_function_as_written(formula):
    near = np.outer([-1, 1], [1e-12, 1e-6, 1e-3]).ravel()
    points = np.r_[np.linspace(-1, 1, 17), near, 0.25 + near]
    truth = [float(in_arb(formula, {x: point})) for point in points]
    parser = SympyParser([x])
    found = Schedule(parser.builder.finish([parser.read(formula, "")])).evaluate(points[None])
    assert found.outputs[0] == pytest.approx(truth, rel=1e-9, abs=1e-14)
    assert (found.undefined < 0).all()
    assert sr.graph(formula, DOMAIN, tol=0.05).contains(np.column_stack([points, truth])).all()


@pytest.mark.parametrize(
    "formula",
    [
        sin(x) / x,
        x * log(x),
        Piecewise((x * log(x), x >= 0), (0, True)),
        Piecewise((sin(x) / x, x >= 0), (0, True)),
        patched(x * log(x), 0),
        patched(x**2 * log(x), 0),
        patched(sin(x) / x, 1, HALF),
    ],
    ids=str,
)
def test_a_pole_that_no_guard_excludes_is_a_domain_error(formula):
    system = sr.System({x: formula})
    for attempt in (
        lambda: sr.graph(formula, DOMAIN),
        lambda: system.compile(DOMAIN),
        lambda: system.reach(DOMAIN, 1),
        lambda: system.verify(DOMAIN, 1, safe=x < 5),
    ):
        with pytest.raises(sr.DomainError):
            attempt()


def test_a_radial_quotient_is_defined_at_the_origin():
    r = sp.sqrt(x**2 + y**2)
    envelope = sr.graph(
        Piecewise((sin(r) / r, r > 0), (1, True)), {x: (-1, 1), y: (0, 1)}, tol=0.05
    )
    assert envelope.contains([[0, 0, 1], [1, 0, np.sin(1)], [0, 0, 0.9]]).tolist() == [1, 1, 0]


def test_a_true_pole_is_not_cancelled():
    with pytest.raises(sr.DomainError):
        sr.graph(patched(sin(x) / x**2, 0), DOMAIN)


def test_a_quotient_near_its_removable_pole_loses_no_digits():
    lower, upper = sr.System({x: (1 - cos(x)) / x**2}).reach({x: (1e-8, 1e-7)}, 1).bounds()
    assert 0.5 - 1e-12 < lower[1, 0] < 0.5 - 4e-16 and 0.5 <= upper[1, 0] < 0.5 + 1e-12


def test_the_far_tail_of_a_logistic_function_keeps_its_digits():
    lower, upper = sr.System({x: 1 / (1 + exp(-x))}).reach({x: -100}, 1).bounds()
    assert [lower[1, 0], upper[1, 0]] == pytest.approx([np.exp(-100)] * 2, rel=1e-9, abs=0)
