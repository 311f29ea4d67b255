"""The formulas of a NumPy function are that function, or tracing says why there are none."""

import copy
import math
import threading
from collections import namedtuple
from fractions import Fraction
from functools import partial
from math import atan2
from types import ModuleType

import numpy as np
import pytest
import sympy as sp
from certificates import certified
from numpy import r_, sin, zeros
from scipy import linalg, special
from trees import precise_value

import symreach as sr
from symreach.algorithms.falsification.replay.precise import to_float

STATE = x, y, z = sp.symbols("x y z")
A = np.array([[0.0, 1.0, 0.0], [-2.5, -0.1, 0.3], [0.7, 0.0, -1.0]])
B = np.array([[0.0], [1.0], [0.5]])
POINTS = [(0.75, -1.3, 2.1), (-2.2, 0.4, -0.6), (2.5, 2.5, 0.0)]


def assigned(s):
    rates, unset, like = np.zeros(3), np.empty((2, 2)), np.zeros_like(s)
    rates[0], rates[1:] = s[1], -s[:2]
    tail = rates[1:]
    tail += s[2]
    rates[0] *= 3
    unset[:], like[2] = s[0], s[0] > 0
    unset[0].fill(2)
    np.reshape(unset, -1)[3] = s[1]
    return np.concatenate([rates, unset.ravel(), like, np.full(1, s[0]), np.ones_like(s)])


def copied(s):
    total, turn, own = A[0].copy(), np.eye(2), copy.deepcopy(s)
    total += s
    turn[0, 1] = s[2]
    own[own > 1] = 1
    np.fill_diagonal(turn, s[0])
    return np.hstack([total, turn @ s[:2], own, s])


def imported(s):
    from numpy import ones

    rates, more = zeros(2), ones(1)
    rates[0], more[0] = sin(s[0]), atan2(s[0], s[1])
    return r_[rates, more, s[2], 1.5]


def mass_matrix(s):
    mass = np.array([[3 + np.cos(s[0]), s[1] / 9, 0], [0.2, 2, s[2]], [0, 0.1, 7]])
    return np.r_[np.linalg.solve(mass, s), np.linalg.inv(mass)[1], np.linalg.det(mass)]


class Cart:
    def __init__(self, mass):
        self.mass = mass

    def force(self, s):
        self.last = np.array([s[0], 1.0])
        return np.maximum(self.last, 0)

    def __call__(self, s):
        return self.force(s) / self.mass


def joined(*parts):
    return np.concatenate([np.ravel(part) for part in parts])


UNARY = "sin cos tan arctan sinh cosh tanh arcsinh exp exp2 expm1 abs fabs sign floor ceil trunc"
UNARY += " rint square cbrt negative positive deg2rad rad2deg sinc round"
BINARY = "add subtract multiply divide arctan2 hypot maximum minimum fmax mod fmod floor_divide"
BINARY += " copysign heaviside logaddexp"
FUNCTIONS = {
    "assignment": assigned,
    "copies and masks": copied,
    "imported names": imported,
    "object": Cart(2.0),
    "method": Cart(0.3).force,
    "partial": partial(lambda gain, s: gain * s, 0.3),
    "numpy's own": np.linalg.norm,
    "ufuncs of one": lambda s: joined(*(getattr(np, name)(s) for name in UNARY.split())),
    "ufuncs of two": lambda s: joined(*(getattr(np, f)(s, [1, -0.7, 2]) for f in BINARY.split())),
    "domains": lambda s: joined(
        *(f(s**2 + 1.5) for f in (np.sqrt, np.log, np.log2, np.log10, np.log1p, np.arccosh)),
        *(f(s / 4) for f in (np.arcsin, np.arccos, np.arctanh, special.erf, special.expit)),
    ),
    "operators": lambda s: joined(s % -0.7, 5 % s[0], s // 0.3, 2**s, abs(s) ** 1.5, *divmod(s, 2)),
    "lists": lambda s: joined(np.sin([s[0], 1]), np.maximum([s[0], s[1]], 0), np.sum([s[0], 2])),
    "math": lambda s: [
        math.sin(s[0]) * math.sqrt(2) + math.erf(s[1]) + math.floor(s[2]),
        math.hypot(*s) + math.log(1 + s[0] ** 2, 3) + math.atan(s[1]) + math.pow(s[2], 2),
    ],
    "builtins": lambda s: [max(min(s[0], 1), -1), max(s), sum(s), min(abs(v) for v in s), len(s)],
    "products": lambda s: joined(
        A @ s + B @ s[:1],
        s @ A @ s,
        np.dot(A, s) + A.dot(s) + s.dot(A) + np.cross(s, A[1]),
        np.outer(s, s).T @ s + np.diag(s) @ s + np.einsum("ij,j", A, s),
    ),
    "norms": lambda s: joined(
        *(np.linalg.norm(s, order) for order in (None, 1, 2, 3, np.inf, -np.inf)),
        *(np.linalg.norm(A * s, order) for order in ("fro", 1, np.inf)),
        np.linalg.norm(A * s, axis=1),
        np.linalg.norm(A * s, 1, axis=0, keepdims=True),
    ),
    "inverses": mass_matrix,
    "fixed matrices": lambda s: linalg.expm(np.array(A) / 10) @ np.linalg.solve(A, s),
    "stacking": lambda s: joined(
        np.stack([s, A[0]], axis=1),
        np.vstack([s, s[::-1]]),
        np.append(s, s[0]),
        np.c_[s, A[1]],
        np.block([[np.eye(1), s[None, :2]]]),
        np.roll(s, 1) + np.tile(s[0], 3) + np.hstack([s[0], 1, s[1]]),
    ),
    "reductions": lambda s: joined(
        [s.sum(), s.mean(), s.prod(), s.min(), np.max(s), s.std(), s.argmax(), np.argmin(s)],
        (A * s).sum(axis=0) + np.mean(A * s, 1) + np.cumsum(s) + np.maximum.accumulate(s),
        np.diff(s),
    ),
    "conditions": lambda s: joined(
        np.where((s > 0) & ~(s >= 2) | (s == 2.5), s, -1),
        np.select([s < -1, np.logical_and(s < 1, s != 0)], [s**2, 3], default=-s),
        (s > 0) * s + (s < 1).astype(float) + ((s > 0) + (s > 1)) + ((s > 0) ^ (s[0] > 0)),
        [np.sum(s > 0), np.any(s > 2.2), np.all(s > -1), np.isclose(s[0], s[1])],
        np.piecewise(s, [s < 1, s < 0], [np.cos, 2, lambda v: -v]) + np.count_nonzero(s[0][None]),
        np.where(np.where(s > 0, s, -2 * s) > 1, 1, 0),
    ),
    "limits": lambda s: joined(
        np.clip(s, -1, [1, 2, 0.5]), s.clip(None, 1), np.clip(s[0], s[1], s[2]), s.clip(0, np.inf)
    ),
    "tables": lambda s: joined(
        np.interp(s, [-1, 0, 2], [3, 1, 4]),
        np.interp(s, [-1, 2], [0, 1], left=-5, right=s[1]),
        np.polyval([0.5, -1, 2], s) + np.poly1d([1, 0.1])(s),
    ),
    "conversions": lambda s: joined(
        np.asarray(s, dtype=float),
        np.array(s.tolist(), ndmin=2),
        s.astype(int),
        np.atleast_1d(s[0]),
    ),
    "guarded": lambda s: joined(
        np.where(s > 0, np.log(s), 0), np.divide(1, s, out=np.zeros_like(s), where=s != 0)
    ),
}


def at(formula, *point):
    return precise_value(formula, dict(zip(STATE, map(Fraction, point), strict=False)), 100)


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_the_formulas_give_what_the_function_does(kind):
    formulas = np.ravel(sr.trace(FUNCTIONS[kind], STATE))
    for point in POINTS:
        with np.errstate(all="ignore"):
            expected = np.ravel(FUNCTIONS[kind](np.array(point)))
        assert [to_float(at(f, *point)) for f in formulas] == pytest.approx(expected, abs=1e-12)


def test_results_go_straight_into_a_system_and_a_certificate(tmp_path):
    u = sp.Symbol("u")
    rates = sr.trace(lambda t, s, u: A @ s + B @ u - np.sin(s), 0, STATE, [u])
    for law in (lambda s: -B.T @ s, lambda s: -B[:, 0] @ s, lambda s: (-s[1] - s[2] / 2,)):
        control = {u: sr.trace(law, sp.Matrix(STATE))}
        system = sr.System.discretize(rates, 0.5, states=STATE, control=control)
        start = np.array(POINTS[0])
        after = start + (A @ start - B @ B.T @ start - np.sin(start)) / 2
        assert system.simulate(start, 1)[1] == pytest.approx(after)
    assert sr.System(dict(zip(STATE, rates, strict=True)), control=control).states == STATE
    safe = sr.trace(lambda s: np.all(abs(s) < 1), STATE)
    verdict = system.verify(dict.fromkeys(STATE, (-0.1, 0.1)), 1, safe=safe)
    assert verdict.status == "verified" and certified(verdict, tmp_path)


def test_a_result_keeps_its_structure():
    pair = namedtuple("pair", "y x")
    rates, more = sr.trace(lambda a, b: (np.array([[a, b]]), {"k": pair(a, 2), x: [b]}), x, y)
    assert rates.tolist() == [[x, y]] and more["k"] == pair(x, 2) and list(more[x]) == [y]
    assert sr.trace(lambda a, n: sum(a for _ in range(n)), x, 1) == x
    assert sr.trace(lambda m: m[1, 0], [[x, y], [z, 1]]) == z


def test_the_formulas_are_ordinary_sympy():
    formula = sr.trace(lambda a, b: np.where((a > 0) & (b < 9), a * b / 4, max(a, b) - 1), x, y)
    assert formula.subs({x: 2, y: 6}) == 3 and formula.diff(y).subs({x: 2, y: 6}) == sp.S.Half
    assert sp.lambdify((x, y), formula, "math")(-1, 5) == 4 and sp.latex(formula)
    assert sr.trace(lambda a: np.clip(a, -1, 2), x) == sr.saturate(x, -1, 2)
    assert sr.trace(lambda a: np.interp(a, [0, 1], [2, 5]), x) == sr.interp(x, [0, 1], [2, 5])


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (lambda a: 0.1 * (0.3 * a), Fraction(0.1) * Fraction(0.3) * 7),
        (lambda a: a / 0.3 + 0.1 + 1e17 - 1e17, 7 / Fraction(0.3) + Fraction(0.1)),
        (lambda a: np.pi * a, Fraction(np.pi) * 7),
        (lambda a: (0.1 * a % 0.3) % 0.07, Fraction(0.1) * 7 % Fraction(0.3) % Fraction(0.07)),
        (lambda a: np.dot([0.1, 1], [0.3, a]), Fraction(0.1) * Fraction(0.3) + 7),
        (lambda a: np.linalg.solve([[3.0, 1], [0, 0.1]], [a, 1])[0], (7 - 1 / Fraction(0.1)) / 3),
    ],
)
def test_no_constant_is_rounded(function, exact):
    assert at(sr.trace(function, x), 7) == exact


def test_an_exact_number_stays_exact():
    assert at(sr.trace(lambda a, k: a * k * k, x, Fraction(1, 3)), 9) == 1
    assert sr.trace(np.sin, sp.pi).has(sp.pi)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: a / a,
        lambda a: np.sqrt(a) ** 2,
        lambda a: 0 * np.log(a),
        lambda a: np.log(a) - np.log(a),
        lambda a: np.where(a > 0, a, np.nan),
    ],
)
def test_no_domain_is_dropped(function):
    system = sr.System({x: sr.trace(function, x)})
    with pytest.raises(sr.DomainError):
        system.reach({x: (-1, 0)}, 1)


def test_shared_parts_are_not_written_out():
    """Written out, the result would grow severalfold with each step."""

    def rates(s):
        return np.array([s[1], np.clip(-np.sin(s[0]) - 0.1 * s[1], -5, 5)])

    def step(s, h=0.05):
        for _ in range(10):
            k1 = rates(s)
            k2 = rates(s + h / 2 * k1)
            k3 = rates(s + h / 2 * k2)
            s = s + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(s + h * k3))
        return s

    system = sr.System(sr.trace(step, [x, y]), states=[x, y])
    assert system.simulate([1, 0.5], 1)[1] == pytest.approx(step(np.array([1, 0.5])))


def test_single_precision_is_taken_as_real():
    formulas = sr.trace(lambda s: np.array(s / 3, dtype=np.float32) * 3, [x])
    assert at(formulas[0], 0.1) == Fraction(0.1)


def test_the_points_keep_to_the_assumptions_and_vary_in_size():
    seen = []
    symbols = [sp.Symbol("p", positive=True), sp.Symbol("n", odd=True, negative=True), x]
    for _ in range(2):
        sr.trace(lambda s: seen.append(s) or s, symbols)
    first, second = np.split(np.array([s for s in seen if isinstance(s, np.ndarray)]), 2)
    p, n, free = first.T
    assert (first == second).all() and (p > 0).all() and (n < 0).all() and (n % 2 == 1).all()
    assert free.min() < -1e3 and free.max() > 1e3 and 0 < p.min() < 1e-3


def test_a_narrow_domain_is_found():
    formula = sr.trace(lambda a: math.sqrt(a - 300) * math.sqrt(301 - a), x)
    assert to_float(at(formula, 300.5)) == pytest.approx(0.5)


class Integrator:
    total = 0.0

    def __call__(self, a):
        self.total += a
        return self.total


def caught_branch(a):
    try:
        return 1.0 if a == 0.123 else a
    except ValueError:
        return a


def caught_domain(a):
    try:
        return math.sqrt(a)
    except ValueError:
        return 0.0


def half_set(a):
    rates = np.empty(2)
    rates[0] = a
    return rates


def preallocated(a, rates=np.zeros(1)):  # noqa: B008
    rates[0] = a
    return rates


REFUSED = [
    (lambda a: a if a > 0 else 0, r"line \d+ of .*test_tracing.*a if a > 0.*numpy\.where"),
    (lambda a: 0 < a < 1, r"numpy\.where"),
    (lambda a: float(a), "Leave out float"),
    (preallocated, "within the function"),
    (lambda a: A[0][np.argmax([a, 0])], "cannot be an index"),
    (lambda a: np.array([a])[np.array([a]) > 0].sum(), "cannot be an index"),
    (lambda a: special.gamma(a), "gamma of a traced number is not supported"),
    (lambda a: math.lgamma(a), "math.lgamma cannot be traced"),
    (lambda a: np.linalg.eigvalsh([[a]]), "eigvalsh cannot be traced"),
    (lambda a: np.linalg.inv(np.eye(7) * a), "7 rows"),
    (lambda a: np.interp(a, [1, 0], [0, 1]), "rise strictly"),
    (lambda a: a * 1j, "real numbers"),
    (lambda a: None, "result is None"),
    (lambda a: a * y, "Pass each symbol"),
    (lambda a, b: a, "missing 1 required"),
    (Integrator(), "called twice"),
    (partial(lambda random, a: a + random.normal() / 1e9, np.random.default_rng(0)), "twice"),
    (lambda a: a * (1 + 1e-8 * isinstance(a, float)), "traced formula gives"),
    (lambda a: min(a, 1e4) if isinstance(a, float) else a, "traced formula gives"),
    (lambda a: [a] * (1 + isinstance(a, float)), "another shape"),
    (caught_branch, "caught this error"),
    (caught_domain, "formula gives nan"),
    (half_set, "leave an entry unset|called twice|undefined at each"),
    (lambda a: [a, np.log(-1 - a**2)], r"result\[1\] .* undefined at each"),
]


@pytest.mark.parametrize(("function", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_a_refusal_names_its_cause_and_leaves_nothing_changed(function, reason):
    before = dict(globals())
    with pytest.raises(sr.ModelError, match=reason):
        sr.trace(function, x)
    assert {k: id(v) for k, v in globals().items()} == {k: id(v) for k, v in before.items()}
    assert type(np) is type(np.linalg) is type(math) is ModuleType


def test_an_argument_may_be_a_formula():
    found = sr.trace(lambda a, b: np.abs(a) * b[1] - b[0], 1 - x, [x * y, y])
    assert found.subs({x: 3, y: 5}) == -5


@pytest.mark.parametrize("argument", ["x", x > 1, {x: 1}, [x, sp.Symbol("x", real=True)], sp.I])
def test_an_argument_must_be_formulas_or_numbers(argument):
    with pytest.raises(sr.ModelError, match=r"rgument 1"):
        sr.trace(lambda a: a, argument)


def test_other_threads_and_libraries_see_numpy_as_it_is():
    seen, real = [], np.zeros

    def look():
        seen.extend([np.zeros is real, type(zeros(1)) is np.ndarray, max([], default=True)])

    def function(a):
        if not isinstance(a, float):
            (thread := threading.Thread(target=look)).start()
            thread.join()
            seen.append(type(linalg.hilbert(2)) is np.ndarray)
            seen.append(type(np.random.default_rng(0).normal(size=2)) is np.ndarray)  # compiled
            raise KeyboardInterrupt
        return a

    with pytest.raises(KeyboardInterrupt):
        sr.trace(function, x)
    assert seen == [True] * 5 and zeros is real and type(np) is ModuleType
