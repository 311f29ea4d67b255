"""Random questions, each asked in several ways that must not change the answer."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
import sympy as sp
from examples import KINKED, SMOOTH, numeric, random_formula, random_points, w, x, y
from scipy.integrate import solve_ivp
from sympy.physics.mechanics import dynamicsymbols

import symreach as sr

pytestmark = pytest.mark.slow

STEPS, DT, RTOL = 3, 0.25, 0.02
GAIN = sp.Symbol("gain")
METHODS = (None, "euler", "rk4", "exact")


@dataclass(frozen=True)
class Question:
    """The formulas read `GAIN`, whose value is a float32, so that each spelling is exact."""

    rows: tuple
    gain: float
    start: tuple
    method: str | None

    def system(self, symbols=(x, y), units=(1, 1), order=(0, 1), gain=None, **options):
        """A state in its new unit is the old one times `units`."""
        states = {old: new / unit for old, new, unit in zip((x, y), symbols, units, strict=True)}
        states[GAIN] = sp.Rational(self.gain) if gain is None else gain
        rows = {symbols[i]: units[i] * self.rows[i].xreplace(states) for i in order}
        if self.method is None:
            return sr.System(rows, **options)
        return sr.System.discretize(rows, DT, method=self.method, **options)

    def paths(self):
        """(steps + 1, starts, 2), without symreach."""
        f = numeric([x, y], [row.subs(GAIN, self.gain) for row in self.rows])

        def step(s):
            if self.method == "exact":
                flat = lambda _, z: f(z.reshape(-1, 2)).ravel()  # noqa: E731
                found = solve_ivp(flat, (0, DT), s.ravel(), "DOP853", rtol=1e-11, atol=1e-12)
                return found.y[:, -1].reshape(-1, 2)
            if self.method == "rk4":
                b = f(s + DT / 2 * (a := f(s)))
                c = f(s + DT / 2 * b)
                return s + DT / 6 * (a + 2 * b + 2 * c + f(s + DT * c))
            return s + DT * f(s) if self.method else f(s)

        path = [random_points(np.random.default_rng(0), self.start, 3000)]
        for _ in range(STEPS):
            path.append(step(path[-1]))
        return np.array(path)


@cache
def asked(seed):
    random, method = np.random.default_rng(seed), METHODS[seed % 4]
    unary = SMOOTH[:9] + KINKED[:2] * (method != "exact")
    a, b = (sp.nsimplify(random_formula(random, [x, y], 1, unary), rational=True) for _ in "ab")
    low = random.uniform(-0.5, 0.3, 2).round(2)
    start = tuple((sp.Rational(end), sp.Rational(end + 0.2)) for end in low)
    gain = float(np.float32(random.uniform(0.2, 0.6)))
    question = Question((GAIN * y + a / 4, b / 4 - x / 2), gain, start, method)
    return question, question.paths()


def check(seed, symbols=(x, y), units=(1, 1), order=(0, 1), **spelling):
    """It converges to the simulated range, and decides thresholds on both sides of it."""
    question, paths = asked(seed)
    system = question.system(symbols, units, order, **spelling)
    start = {symbols[i]: tuple(units[i] * end for end in question.start[i]) for i in (1, 0)}
    scale, least, greatest = np.array(units, dtype=float), paths.min(axis=1), paths.max(axis=1)
    tube = system.reach(start, STEPS, rtol=RTOL)
    lower, upper = (end / scale for end in tube.bounds(list(symbols)))
    assert tube.converged and (lower <= least + 1e-9).all() and (greatest <= upper + 1e-9).all()
    assert (upper - lower <= (1 + 2 * RTOL) * (greatest - least)).all()
    margin = 0.05 * (greatest - least)[-1, 0]
    for side, status in ((1, "verified"), (-1, "violated")):
        limit = units[0] * sp.Rational(greatest[:, 0].max() + side * margin)
        assert system.verify(start, STEPS, safe=symbols[0] <= limit).status == status
    first = {symbols[i]: paths[0, 0, i] * scale[i] for i in order}
    simulated = system.simulate(first, STEPS)[:, np.argsort(order)] / scale
    assert simulated == pytest.approx(paths[:, 0], abs=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_states_may_be_reordered(seed):
    check(seed, order=(1, 0))


@pytest.mark.parametrize("seed", range(4, 12))
def test_states_may_be_relabelled(seed):
    names = [("y", "x"), ("x10", "x9"), ("t", "E"), ("θ", "lambda")][seed // 2 % 4]
    check(seed, symbols=tuple(map(sp.Symbol, names)))


@pytest.mark.parametrize("seed", range(16))
def test_a_unit_may_change_by_1e9(seed):
    powers = [(9, 0), (-9, 0), (0, -9), (-9, 9)][seed // 4]
    check(seed, units=tuple(sp.Integer(10) ** power for power in powers))


@pytest.mark.parametrize("seed", range(8))
def test_states_may_be_functions_of_time_and_their_derivatives(seed):
    q, r = dynamicsymbols("q r")
    check(seed, symbols=(q, q.diff() if seed < 4 else r))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spelling", ["Float", "float32", "parameter", "range", "output"])
def test_a_constant_may_be_spelled_in_any_way(seed, spelling):
    value = asked(seed)[0].gain
    options = {
        "Float": {"gain": sp.Float(value)},
        "float32": {"gain": sp.sympify(np.float32(value))},
        "parameter": {"gain": w, "parameters": {w: np.float32(value)}},
        "range": {"gain": w, "parameters": {w: (value, value)}},
        "output": {"gain": w, "outputs": {w: value}},
    }
    check(seed, **options[spelling])
