"""Natural SymPy spellings mean the same in simulate, reach, verify and compile."""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from trees import precise_value

import symreach as sr
from symreach.algorithms.falsification.replay.precise import UndefinedError
from symreach.model.formulas import by_entry, formula

x, y, k, u, i, j = sp.symbols("x y k u i j")
SMALL = {"memory_limit": 2**22}
a, b = sp.sin(x) + 2, x / 3
NET = sr.Network([[[1.0], [-1.0]], [[0, 1], [0, 0], [1, 0]]], [[0, 0], [0, 0.5, 0]])


def flag(condition):
    return sp.Piecewise((1, condition), (0, True))


# Each formula, and its value as a monotone function for x in [1, 1.25].
CASES = {
    "argmax": (sr.argmax([b, a, -x, 1]), lambda t: 1),
    "argmax of equals": (sr.argmax([b, a, a]), lambda t: 1),
    "argmax that changes": (sr.argmax([0, 1.1, x]), lambda t: 1 + (t > 1.1)),
    "argmax of many": (
        sr.argmax([n * x - n**2 / 30 for n in range(18)]),
        lambda t: 15 + 2 * (t > 1),
    ),
    "argmax of a network": (sr.argmax(NET(x)), lambda t: 2),
    "argmax equals": (flag(sp.Eq(sr.argmax([b, a, -x]), 1)), lambda t: 1),
    "argmax at least": (flag(2 * sr.argmax([b, a, -x]) >= 2), lambda t: 1),
    "argmax below": (flag(sr.argmax([b, a, -x]) < 1), lambda t: 0),
    "entry at argmax": (sp.Array([7, 2 * x, 9])[sr.argmax([b, a, -x])], lambda t: 2 * t),
    "entry at floor": (sp.Array([sp.log(-x), x, 9])[sp.floor(x + 0.5)], lambda t: t),
    "entry at remainder": (sp.Array([4, 5, 6])[sp.Mod(sp.floor(x + 3.5), 3)], lambda t: 5),
    "entry of two": (sp.Array([[1, 2], [3, 4]])[sp.floor(x + 0.5), sp.floor(b)], lambda t: 3),
    "entry of a matrix": (sp.Matrix([[1, 2], [3, 4]])[sp.floor(b), 1], lambda t: 2),
    "wins": (flag(a >= sp.Max(a, b)), lambda t: 1),
    "loses": (flag(b >= sp.Max(a, b, 0)), lambda t: 0),
    "equals the greatest": (flag(sp.Eq(sp.Max(a, b, x), a)), lambda t: 1),
    "is not the least": (
        flag(sp.Ne(sp.Min(a + 1, 5 - x, sp.exp(x) + 3), 5 - x)),
        lambda t: t < 1.2,
    ),
    "never exceeds": (flag(a > sp.Max(a, b)), lambda t: 0),
    "is the least": (flag(sp.cos(x) <= sp.Min(a, sp.cos(x))), lambda t: 1),
    "wins, on one side": (flag(2 * a - 2 * sp.Max(a, b) >= 0), lambda t: 1),
    "is not saturated": (flag(sp.Eq(a, sr.saturate(a, -4, 4))), lambda t: 1),
    "is saturated": (flag(sr.saturate(a, -0.3, 0.3) >= 0.3), lambda t: 1),
    "sum": (sp.Sum(x**i / sp.factorial(i), (i, 0, 2)), lambda t: 1 + t + t * t / 2),
    "nested sum": (sp.Sum(j * x, (j, 1, i), (i, 1, 3)), lambda t: 10 * t),
    "empty sum": (x + sp.Sum(x, (i, 1, 0)), lambda t: t),
    "backward sum": (sp.Sum(i * x, (i, 4, 1)), lambda t: -5 * t),
    "sum of entries": (sp.Sum(sp.Array([2, 3])[i] * x**i, (i, 0, 1)), lambda t: 2 + 3 * t),
    "product": (sp.Product(x + i, (i, 0, 1)), lambda t: t * (t + 1)),
    "repeated factor": (
        sp.Mul(sp.sin(x), sp.sin(x), 1 / x, evaluate=False) + x,
        lambda t: math.sin(t) ** 2 / t + t,
    ),
    "derivative": (sp.Derivative(x**4, x, 2) + 1, lambda t: 12 * t * t + 1),
    "derivative of abs": (sp.Derivative(abs(x - 1) ** 3, x), lambda t: 3 * (t - 1) ** 2),
    "complex slope": (sp.diff(abs(x - 1) ** 3, x), lambda t: 3 * (t - 1) ** 2),
    "scaled complex slope": (sp.diff(abs(2 * x - 2) ** 3, x), lambda t: 24 * (t - 1) ** 2),
}


@pytest.mark.parametrize("name", CASES)
def test_a_spelling_has_its_value_everywhere(name):
    expression, truth = CASES[name]
    ends = [float(truth(t)) for t in (1, 1.25)]
    low, high = sorted(ends)
    system, start = sr.System({x: x, y: expression}), {x: (1, 1.25), y: 0}
    assert system.simulate([[1, 0], [1.25, 0]], 1)[1, :, 1] == pytest.approx(ends)
    for bounds in (
        [side[1, 1] for side in system.reach(start, 1, **SMALL).bounds()],
        [side[1] for side in sr.graph(expression, {x: (1, 1.25)}, tol=0.01).bounds()],
    ):
        assert bounds == pytest.approx([low, high], abs=0.05)
        assert bounds[0] <= low + 1e-12 and high - 1e-12 <= bounds[1]
    start[y] = low
    assert system.verify(start, 1, safe=y < high + 0.1, **SMALL).status == "verified"
    start[y] = low - 1
    assert system.verify(start, 1, safe=y < high - 0.01, **SMALL).status == "violated"


@pytest.mark.parametrize("size", [1, 2, 3, 9, 20])
def test_argmax_is_numpys_at_ties_too(size):
    scores = sp.symbols(f"s:{size}")
    points = np.random.default_rng(size).integers(0, 4, (40, size))
    system = sr.System({y: sr.argmax(scores)} | {s: s for s in scores})
    found = system.simulate(np.c_[np.zeros(40), points], 1)[1, :, 0]
    replayed = [
        precise_value(sr.argmax(scores), dict(zip(scores, map(Fraction, p), strict=True)))
        for p in points.tolist()
    ]
    assert found.tolist() == replayed == points.argmax(axis=1).tolist()


@pytest.mark.parametrize("relation", [sp.Lt, sp.Le, sp.Eq, sp.Ne, sp.Ge, sp.Gt])
def test_comparisons_with_an_extreme_or_an_index_are_exact_on_a_grid(relation):
    pairs = [(x, sp.Max(x, y, 0)), (sp.Min(x, y), y), (0, sp.Max(x, 0)), (sp.Min(1, x, y), 1)]
    pairs += [(side, sr.saturate(x, y, 1)) for side in (x, y, 1)]
    pairs += [(w * sr.argmax([x, y, 0]), c) for w in (2, -2) for c in (-2, 1, 2)]
    grid = [(p, q) for p in range(-2, 3) for q in range(-2, 3)]
    for lhs, rhs in pairs:
        condition = relation(lhs, rhs, evaluate=False)
        found = sr.System({x: flag(condition), y: y}).simulate(grid, 1)[1, :, 0]
        assert found.tolist() == [bool(condition.xreplace({x: p, y: q})) for p, q in grid]


def test_a_comparison_sees_the_extreme_behind_a_law():
    system = sr.System({x: x, y: flag(a >= u)}, control={u: sp.Max(a, b)})
    start = {x: (1, 2), y: 0}
    assert system.reach(start, 1, **SMALL).bounds().lower[1, 1] == pytest.approx(1)
    assert system.verify(start, 1, safe=sp.Eq(a, u), **SMALL).status == "verified"
    assert system.verify(start, 1, safe=y < 0.5, **SMALL).status == "violated"


def test_a_comparison_with_an_extreme_still_guards_its_branch():
    for gap in (sp.Max(x, 0), sp.Max(x, -x) + x, x - sr.saturate(x, -2, 0)):
        guarded = sp.Piecewise((gap * sp.log(gap), gap > 0), (0, True))
        lowest = sr.graph(guarded, {x: (-1, 1)}, tol=0.01).bounds().lower[1]
        assert lowest == pytest.approx(-1 / math.e, abs=0.02)
        with pytest.raises(sr.DomainError):
            sr.graph(sp.Piecewise((gap * sp.log(gap), x > -0.5), (0, True)), {x: (-1, 1)})


def test_the_replay_does_not_take_equal_intervals_for_equal_numbers():
    near = sp.sin(x + sp.Rational(1, 2**5000))
    either = sp.Piecewise((sp.sin(x), sp.sin(x) > near), (near, True))
    assert precise_value(sp.Eq(either, sp.sin(x), evaluate=False), {x: Fraction(1, 3)}) is None


def test_a_counter_indexes_an_array_until_it_runs_out():
    entry = sp.Array([1, 10, 100])[k]
    system, start = sr.System({x: x + entry, k: k + 1}), {x: (0, 1), k: 0}
    assert [side[3, 0] for side in system.reach(start, 3, **SMALL).bounds()] == pytest.approx(
        [111, 112]
    )
    for run in (
        lambda: system.simulate([0, 0], 4),
        lambda: system.simulate([0, -1], 1),
        lambda: system.reach(start, 4, **SMALL),
        lambda: system.compile({x: (0, 1), k: (0, 3)}),
    ):
        with pytest.raises(sr.DomainError, match="0 <= k <= 2"):
            run()
    with pytest.raises(UndefinedError):
        precise_value(formula(entry, "it"), {k: Fraction(3)})


def test_the_time_indexes_an_array_in_typed_decimals():
    system = sr.System({x: x + sp.Array([1, 10, 100])[k / 0.3]}, time=k, dt=0.3)
    assert system.verify({x: (0, 1)}, 3, safe=x < 100, **SMALL).status == "violated"
    assert r"1 & 10 & 100\end{matrix}\right]}_{" in system._repr_latex_()


@pytest.mark.parametrize("base", [sp.IndexedBase("z"), sp.MatrixSymbol("z", 4, 1)])
def test_entries_are_states_inputs_and_parameters(base):
    p, q, push, gain = (base[n] for n in range(4))
    system = sr.System.discretize(
        {p: q, q: gain * push}, 1, method="rk4", inputs={push: (0, 1)}, parameters={gain: 2}
    )
    start = {p: (0, 1), q: 0}
    assert system.simulate({p: 1, q: 0}, 1, inputs={push: 1})[1] == pytest.approx([2, 2])
    assert system.reach(start, 1, **SMALL).bounds().upper[1] == pytest.approx([2, 2])
    assert system.verify(start, 1, safe=p < 1.9, **SMALL).status == "violated"
    image = system.compile({p: (0, 1), q: (0, 1)}).successor(start)
    assert image.project([q]).bounds().upper == pytest.approx([2])
    with pytest.raises(sr.ModelError, match=r"z\[1.* is not declared"):
        sr.System({p: q})


def test_dynamics_may_be_a_matrix_expression():
    X, U = sp.MatrixSymbol("X", 2, 1), sp.MatrixSymbol("U", 2, 1)
    rows = sp.Matrix([[1, 1], [0, 1]]) * X + U
    laws = by_entry({U: sr.saturate(-2 * X, -1, [1, 3])}, "control")
    for system in (sr.System(rows, states=X, control=laws), sr.System({X: rows}, control=laws)):
        assert system.simulate([1, -2], 1)[1].tolist() == [-2, 1]
    assert by_entry({U: (0, [1, 2])}, "inputs") == {U[0]: (0, 1), U[1]: (0, 2)}
    with pytest.raises(sr.ModelError, match="a range or two values"):
        by_entry({U: [0, 1]}, "inputs")
    with pytest.raises(sr.ModelError, match="twice"):
        by_entry({U: 0, U[0]: 1}, "inputs")


@pytest.mark.parametrize("kind", [list, np.array, sp.Matrix])
def test_saturate_limits_each_entry(kind):
    limited = sr.saturate(kind([3 * x, -3 * x, x]), -1, np.array([2, 2, np.inf]))
    assert isinstance(limited, np.ndarray if kind is np.array else sp.Matrix)
    assert [float(entry.subs(x, 5)) for entry in limited] == [2, -1, 5]


def test_the_slope_of_a_magnitude_has_no_pole():
    system = sr.System({x: sp.diff(abs(0.3 * x + 0.7) ** 3, x)})
    lower, upper = system.reach({x: (-4, 1)}, 1).bounds()
    assert (lower[1, 0], upper[1, 0]) == pytest.approx((-0.225, 0.9), abs=0.012)


def test_a_plain_formula_is_left_as_it_is():
    q = sp.Function("q")(k)
    plain = sp.Mul(x, 1 / x, evaluate=False) + q.diff(k)
    assert formula(plain, "it") is plain
    point = {q: Fraction(3), q.diff(k): Fraction(5)}
    assert precise_value(sp.Derivative(q**2, k), point) == 2 * 3 * 5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sp.Sum(x**i, (i, 0, sp.oo)), "whole numbers for its limits"),
        (lambda: sp.Sum(x, (i, 0, 10**9)), "past 20,000 terms"),
        (lambda: sp.Derivative(sp.floor(x), x), "derivative of floor"),
        (lambda: sp.IndexedBase("z")[x], "use an Array"),
        (lambda: sp.Array([[1, 2], [3, 4]])[x], "one entry"),
        (lambda: sr.argmax([]), "at least one score"),
        (lambda: sr.argmax(["x"]), "never parsed"),
        (lambda: sr.saturate([x, x, x], [0, 0], 1), "2 entries"),
    ],
)
def test_a_spelling_that_cannot_be_used_says_why(build, message):
    with pytest.raises(sr.ModelError, match=message):
        sr.System({x: build()})
