"""A continuous Piecewise on a grid is read as a table."""

from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
import sympy as sp
from trees import SympyParser

import symreach as sr
from symreach.arithmetic.interval import Interval, quietly
from symreach.kernel.evaluator import Evaluator
from symreach.program.schedule import Schedule
from symreach.program.tables import Table

x, y, w = sp.symbols("x y w")
XS, YS = np.linspace(-2.1, 2.1, 8).tolist(), np.linspace(-2.2, 2.3, 6).tolist()
LINE, GRID = np.tanh(XS).tolist(), np.tanh(np.add.outer(XS, np.multiply(YS, 0.4))).tolist()


def cases(*pairs):
    return sp.Piecewise(*pairs, evaluate=False)


def bilinear(closed):
    """With closed cells and nothing outside, or with outer cells that go on for ever."""
    pairs = []
    for (i, (a, b)), (j, (c, d)) in product(enumerate(pairwise(XS)), enumerate(pairwise(YS))):
        s, t = (x - a) / (b - a), (y - c) / (d - c)
        value = (1 - s) * ((1 - t) * GRID[i][j] + t * GRID[i][j + 1])
        value += s * ((1 - t) * GRID[i + 1][j] + t * GRID[i + 1][j + 1])
        sides = [x >= a, x <= b, y >= c, y <= d] if closed else [i == 6 or x < b, j == 4 or y < d]
        pairs.append((value, sp.And(*sides)))
    return cases(*pairs)


def program(formula):
    parser = SympyParser([x, y])
    return parser.builder.finish([parser.read(formula, "the test")])


def is_table(formula):
    return any(isinstance(node.operation, Table) for node in program(formula).nodes)


NEARLY = cases((0.3 * x, x < -1), (x + 0.7, x <= 0), (0.7 + 5e-12, x < 1), (1.7 - x, True))
FORMULAS = {
    "spline": lambda: sp.interpolating_spline(1, x, XS, LINE),
    "closed": lambda: bilinear(True),
    "open": lambda: bilinear(False),
    "nearly": lambda: NEARLY,
    "sum": lambda: NEARLY.xreplace({x: x - 2 * y}),
}


@pytest.mark.parametrize("name", FORMULAS)
@quietly
def test_the_table_encloses_the_piecewise_in_exact_arithmetic(name):
    formula = FORMULAS[name]()
    assert is_table(formula)
    reach = 2 if name in ("spline", "closed") else 5
    points = np.random.default_rng(0).uniform(-reach, reach, (2, 16))
    points[0, :6], points[1, 4:8] = [*XS[1:5], 0, 0.5], YS[1:5]
    image, unsure = Evaluator(Schedule(program(formula))).on_intervals(Interval(points, points))
    assert not unsure.any()
    for point, low, high in zip(points.T, image.lo[0], image.hi[0], strict=True):
        at = dict(zip((x, y), map(sp.Rational, point), strict=True))
        value = next(v for v, when in formula.args if exact(when).xreplace(at))
        assert float(low) <= Fraction(exact(value).xreplace(at)) <= float(high) < low + 1e-10


def exact(formula):
    return formula.xreplace({f: sp.Rational(f) for f in formula.atoms(sp.Float)})


@pytest.mark.parametrize(
    "formula",
    [
        cases((0, x < -1), (x + 1, x < 0), (1.001, x < 1), (2 - x, True)),
        cases((0, x < -1), (7, sp.Eq(x, 0)), (x + 1, x < 1), (2, True)),
        cases((1, x < -1), (x**2, x < 0), (x, x < 1), (1, True)),
        cases((0, x < -1), (x + 1, x < 0), (1 + x * y, x < 1), (1 + y, True)),
        cases((x, (x >= 0) & (x < 1)), (x, (x > 1) & (x <= 2))),
    ],
    ids=["jump", "point", "curve", "other", "hole"],
)
def test_other_piecewise_formulas_are_no_tables(formula):
    assert not is_table(formula)


def test_a_spline_stays_undefined_past_its_ends():
    with pytest.raises(sr.DomainError, match="one of its conditions to hold"):
        sr.graph(FORMULAS["spline"](), {x: (0, 3)})


def with_max(points, values, arg):
    slopes = np.diff(np.r_[0, np.diff(values) / np.diff(points), 0])
    return values[0] + sum(s * sp.Max(0, arg - p) for s, p in zip(slopes, points, strict=True))


@pytest.mark.parametrize("name", ["spline", "closed", "open"])
def test_a_stable_loop_is_as_tight_as_with_max_or_interp(name):
    def widths(law):
        dynamics = {x: 0.9 * x - 0.3 * law + w, y: 0.8 * y + 0.1 * x}
        system = sr.System(dynamics, disturbances={w: (-0.05, 0.05)})
        tube = system.reach({x: (-1, 1), y: (-1, 1)}, 15, rtol=0.02, memory_limit=2e8)
        assert tube.converged
        lower, upper = tube.bounds()
        return upper - lower

    same = with_max(XS, LINE, x) if name == "spline" else sr.interp((x, y), (XS, YS), GRID)
    assert (widths(FORMULAS[name]()) <= 1.05 * widths(same)).all()
