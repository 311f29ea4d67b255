"""A kink or a table less any polynomial, against rational arithmetic."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy as sp
from posing import step_schedule

import symreach as sr
from symreach.kernel.residuals import residual_range
from symreach.program.code import Kind

x, y = sp.symbols("x y")
XS, YS = [-1, -0.25, 0, 0.125, 1.5], [-0.5, 0.25, 1]
HEIGHTS = [[1, 0, 2], [-1, 0.5, 0], [0, 0, 3], [2, -2, 1], [0.25, 1, 1]]
POWERS = [(0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (1, 1), (2, 1), (0, 2), (1, 2), (0, 3)]


def interpolated(at, points, values):
    points, values = list(map(Fraction, points)), list(map(Fraction, values))
    at = min(max(at, points[0]), points[-1])
    i = max(i for i, point in enumerate(points[:-1]) if point <= at)
    return values[i] + (at - points[i]) / (points[i + 1] - points[i]) * (values[i + 1] - values[i])


FUNCTIONS = {
    "abs": (sp.Abs(x), lambda a, b: abs(a)),
    "ramp": (sp.Max(x, 0), lambda a, b: max(a, 0)),
    "saturation": (sr.saturate(x, -0.25, 0.125), lambda a, b: min(max(a, XS[1]), XS[3])),
    "line": (
        sr.interp(x, XS, [1, -1, 0, 2, 3]),
        lambda a, b: interpolated(a, XS, [1, -1, 0, 2, 3]),
    ),
    "surface": (
        sr.interp((x, y), (XS, YS), HEIGHTS),
        lambda a, b: interpolated(a, XS, [interpolated(b, YS, row) for row in HEIGHTS]),
    ),
}


def found_for(formula, polynomial, wide, tall):
    code = step_schedule(sr.System({x: formula, y: y})).code
    (stage,) = code.stages[code.stages["kind"] != Kind.NOTHING].view(np.recarray)
    code = code._replace(grids=code.grids.view(np.recarray))
    with np.errstate(all="ignore"):
        return residual_range(code, stage, np.array(polynomial), wide, tall, np.zeros(1))


def gap(function, polynomial, a, b):
    a, b, (centre_a, centre_b, *weights) = Fraction(a), Fraction(b), map(Fraction, polynomial)
    terms = zip(weights, POWERS, strict=False)
    fitted = sum(w * (a - centre_a) ** i * (b - centre_b) ** j for w, (i, j) in terms)
    return Fraction(function(a, b)) - fitted


def points_of(span, knots, count):
    return {*np.linspace(*span, count).tolist(), *np.clip(knots, *span).tolist()}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("seed", range(6))
def test_the_range_holds_every_gap_and_little_more(name, seed):
    rng, (formula, function) = np.random.default_rng(seed), FUNCTIONS[name]
    wide, tall = map(tuple, np.sort(rng.uniform(-2, 2, (2, 2)) * [[1], [name == "surface"]]))
    polynomial = rng.normal(size=12 if name == "surface" else 6).tolist()
    lo, hi = found_for(formula, polynomial, wide, tall)
    count = 20 if name == "surface" else 200
    places = product(points_of(wide, XS, count), points_of(tall, YS, count))
    gaps = [gap(function, polynomial, *place) for place in places]
    assert lo <= min(gaps) and max(gaps) <= hi
    assert hi - lo < 1.1 * (max(gaps) - min(gaps))


def test_a_parabola_that_peaks_between_two_corners_is_covered():
    lo, hi = found_for(sp.Max(x, 0), [-6.5, 0, 0, 0, 1, 0], (-12.0, 0.0), (0.0, 0.0))
    assert lo <= -42.25 and 0 <= hi < 1e-9


def test_a_line_along_one_side_of_a_kink_leaves_only_rounding():
    lo, hi = found_for(sp.Abs(x), [0.3, 0, 0.3, 1, 0, 0], (0.0, 0.7), (0.0, 0.0))
    assert -1e-14 < lo <= 0 <= hi < 1e-14
