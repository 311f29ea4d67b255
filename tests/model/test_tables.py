"""Lookup tables as users write them, against NumPy and SciPy."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from scipy.interpolate import RegularGridInterpolator

import symreach as sr

x, y, w = sp.symbols("x y w")
XS, YS = np.array([-1, -0.6, -0.1, 0.3, 1]), np.array([-1, 0.2, 0.5, 1])
LINE = np.array([0.5, -0.2, 0.1, 0.7, 0.4])
GRID = np.random.default_rng(0).uniform(-1, 1, (5, 4))


def reference(method, *args):
    axes, values = ([XS], LINE) if len(args) == 1 else ([XS, YS], GRID)
    args = [np.clip(arg, -1, 1) for arg in args]
    if method == "linear":
        return RegularGridInterpolator(axes, values)(np.stack(args, axis=-1))
    return values[tuple(np.digitize(arg, axis) - 1 for arg, axis in zip(args, axes, strict=True))]


def table(method, *args):
    if len(args) == 1:
        return sr.interp(args[0], XS, LINE, method)
    return sr.interp(args, (XS, YS), GRID, method)


def test_a_table_is_an_ordinary_sympy_object():
    f = sr.interp(x, [0, 1, 3], [0, 10, 20])
    same = sr.interp(x, np.array([0.0, 1, 3]), sp.Matrix([0, 10, 20]))
    assert f == same == pickle.loads(pickle.dumps(f))
    assert len({f, same, sr.interp(x, [0, 1, 3], [0, 10, 21])}) == 2
    assert f.free_symbols == {x}
    assert [f.subs(x, at) for at in (-1, sp.Rational(1, 3), 9)] == [0, sp.Rational(10, 3), 20]
    assert float(f.subs(x, sp.sqrt(2))) == pytest.approx(5 + 5 * 2**0.5)
    assert float(f.evalf(subs={x: 2.5})) == 17.5
    assert str(f) == "interp(x, <3 points>)"
    assert sp.latex(f**2) == r"\operatorname{interp}_{3}^{2}\left(x\right)"
    assert sp.expand(2 * (f + table("linear", x, y))).has(f)


def test_typed_points_are_exact():
    f, tenth = sr.interp(x, [0, 0.1], [1, 2], "previous"), sp.Rational(1, 10)
    assert f.subs(x, tenth) == 1  # the float 0.1 is above 1/10
    assert f.data.as_typed(lambda p: Fraction(repr(p)), [True]).at([Fraction(1, 10)]) == 2


@pytest.mark.parametrize(
    ("args", "cause"),
    [
        ((x, [0, 2, 1], [0, 1, 2]), "unsorted"),
        ((x, [0, 1, 1], [0, 1, 2]), "repeated"),
        (((x, y), ([0, 1], [0, 1]), [[0, 1], [2]]), "ragged"),
        ((x, [0, 1], [0, np.nan]), r"\[1\] of the values of interp is NaN"),
        ((x, [0, np.inf], [0, 1]), "infinite"),
        ((x, [0, 1], [0, 1e200]), "exceeds"),
        ((x, [0], [0]), "too few"),
        ((x, [0, 1], [0, 1, 2]), "shape"),
        (((x, y), (XS, YS), GRID.T), "Transpose"),
        (((x, y), XS, GRID), "pair"),
        (((x, y, w), (XS, XS, XS), GRID), "one or two"),
        ((x, [0, 1], [0, 1], "cubic"), "method"),
        ((x, ["0", "1"], [0, 1]), "text"),
        ((x, "01", [0, 1]), "text"),
        (("x", [0, 1], [0, 1]), "Text"),
        ((x, [0, 1], [0, y]), "finite real number"),
        ((x > 0, [0, 1], [0, 1]), "number as its value"),
        ((x, range(10**9), range(10**9)), "limit is 250,000"),
    ],
)
def test_a_bad_table_is_refused_by_its_cause(args, cause):
    with pytest.raises(sr.ModelError, match=cause):
        sr.interp(*args)


@pytest.mark.parametrize("method", ["linear", "previous"])
@pytest.mark.parametrize("args", [(x,), (x, y)])
def test_a_graph_holds_the_table_and_little_else(method, args):
    graph = sr.graph(table(method, *args), dict.fromkeys(args, (-1.2, 0.9)), tol=0.05)
    off = 0.051 if (method, len(args)) == ("linear", 2) else 1e-6
    for point in np.random.default_rng(1).uniform(-1.2, 0.9, (6, len(args))):
        value = reference(method, *point[:, None])[0]
        assert [*point, value] in graph
        assert [*point, value + off] not in graph
        assert [*point, value - off] not in graph


@pytest.mark.parametrize("method", ["linear", "previous"])
@pytest.mark.parametrize("arity", [1, 2])
def test_a_loop_through_a_table_converges_around_its_trajectories(method, arity):
    system = sr.System({x: 0.7 * x + 0.2 * table(method, *(x, y)[:arity]), y: 0.8 * y - 0.1 * x})
    tube = system.reach({x: (-0.7, 0.4), y: (0.1, 0.6)}, 5, memory_limit=2e8)
    assert tube.converged
    lower, upper = tube.bounds()
    a, b = np.random.default_rng(2).uniform([-0.7, 0.1], [0.4, 0.6], (5000, 2)).T
    for step in range(1, 6):
        a, b = 0.7 * a + 0.2 * reference(method, *(a, b)[:arity]), 0.8 * b - 0.1 * a
        assert (lower[step] <= np.c_[a, b]).all()
        assert (np.c_[a, b] <= upper[step]).all()


def test_a_counterexample_through_a_table_is_replayed():
    system = sr.System({x: table("linear", sp.sin(x))})
    assert system.verify({x: (-1, 1)}, 1, safe=(x < 1.1) & (x > -1.1)).status == "verified"
    assert system.verify({x: (0, 0.5)}, 1, safe=x < 0.6).status == "violated"


@pytest.mark.parametrize(("method", "cells"), [("linear", 4), ("previous", 5)])
def test_a_table_of_one_argument_takes_a_binary_for_each_cell(method, cells):
    assert sr.graph(table(method, x), {x: (-1, 1)}).nb == cells


@pytest.mark.parametrize("method", ["linear", "previous"])
def test_a_table_too_fine_to_mesh_is_refused_unless_the_domain_is_narrow(method):
    f = sr.interp(x, np.arange(20_000.0), np.arange(20_000.0) % 7, method)
    with pytest.raises(sr.ModelError, match="limit is 10,000"):
        sr.graph(f, {x: (0, 19_999)})
    assert sr.graph(f, {x: (0.5, 9.5)}).nb == 10


def test_a_range_that_ends_on_a_point_does_not_spill_past_it():
    system = sr.System({x: sr.interp(x, [-2, -0.5, 0.5, 1], [-9, 0, 1, 2], "previous")})
    tube = system.reach({x: (-0.5, 0.75)}, 1, memory_limit=2e7)
    assert np.array(tube.bounds())[:, 1, 0] == pytest.approx([0, 1])


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([0, 0.1, 0.3, 0.7], [1, 2, 2, 5, 5, 5, 5, -1, -1]),
        ([0, 0.25, 0.5, 1], [1, 1, 1, 2, 2, 5, 5, 5, 5, 5, -1]),
    ],
)
def test_a_table_of_the_time_switches_at_the_step_that_was_typed(points, expected):
    t = sp.Symbol("t")
    schedule = sr.interp(t, points, [1, 2, 5, -1], "previous")
    lower, upper = (
        sr.System({x: schedule}, time=t, dt=0.1)
        .reach({x: 0}, len(expected), memory_limit=2e7)
        .bounds()
    )
    for ends in (lower, upper):
        assert ends[1:, 0] == pytest.approx(expected)
