"""Models and random formulas that several test files use."""

from functools import cache

import numpy as np
import sympy as sp

import symreach as sr

x, y, z, u, w, p = sp.symbols("x y z u w p")
x1, x2 = sp.symbols("x1 x2")
START = {x1: (-sp.pi, sp.pi), x2: (-0.1, 0.1)}
DOMAIN = {x1: (-4, 4), x2: (-8, 8)}


@cache
def pendulum():
    return sr.System(
        {x1: x1 + 0.1 * x2, x2: sp.sin(x1) + x2 + 0.1 * u},
        control={u: sr.saturate(-17.60 * x1 - 5.61 * x2, -20, 20)},
        inputs={u: (-20, 20)},
    )


@cache
def paper_model():
    return pendulum().compile(DOMAIN, cells=20, error="uniform")


@cache
def paper_tube():
    return paper_model().reach(START, 12)


def pendulum_paths(count, steps):
    random = np.random.default_rng(0)
    state = random.uniform(-1, 1, (2, count))
    state[:, ::4] = np.sign(state[:, ::4])
    state[1, ::2] = np.sign(state[1, ::2])
    path = [state * [[np.pi], [0.1]]]
    for _ in range(steps):
        a, b = path[-1]
        path.append([a + 0.1 * b, np.sin(a) + b + 0.1 * np.clip(-17.6 * a - 5.61 * b, -20, 20)])
    return np.array(path).transpose(0, 2, 1)


SMOOTH = [
    sp.sin, sp.cos, sp.tanh, sp.atan, sp.erf, sp.asinh, sp.sinc,
    lambda a: a**2, lambda a: a**3 / 4, lambda a: sp.exp(-(a**2)), lambda a: sp.log(1 + a**2),
    lambda a: 1 / (2 + sp.cos(a)), lambda a: sp.sqrt(1 + a**2), lambda a: sp.asin(sp.sin(a) / 2),
]  # fmt: skip
KINKED = [
    sp.Abs,
    lambda a: sr.saturate(a, -0.5, 0.75),
    lambda a: sp.sqrt(sp.Abs(a)),
    lambda a: sp.Max(a, 0) ** 1.5,
]
JUMPING = [
    sp.sign,
    sp.floor,
    sp.Heaviside,
    lambda a: sp.Mod(a, 1.5),
    lambda a: sp.Piecewise((sp.sqrt(a), a > 0.25), (a / 2, True)),
]
PAIRED = [
    lambda a, b: a * b, lambda a, b: a + b, lambda a, b: a - b / 2, lambda a, b: a / (1 + b**2),
    lambda a, b: sp.sqrt(a**2 + b**2), lambda a, b: sp.atan2(a, 1 + b**2),
    lambda a, b: (1 + a**2) ** sp.sin(b),
    lambda a, b: sp.Max(a, b, evaluate=False),
]  # fmt: skip


def random_formula(random, symbols, depth, unary):
    """Defined everywhere."""
    if depth == 0:
        chosen = random.permutation(len(symbols))[: random.integers(1, 3)]
        return sum(
            round(random.uniform(0.3, 1.5), 2) * int(random.choice([-1, 1])) * symbols[i]
            for i in chosen
        ) + round(random.uniform(-0.5, 0.5), 2)
    first = random_formula(random, symbols, depth - 1, unary)
    if random.random() < 0.6:
        return unary[random.integers(len(unary))](first)
    return PAIRED[random.integers(len(PAIRED))](
        first, random_formula(random, symbols, random.integers(depth), unary)
    )


def random_points(random, ranges, count):
    """As rows; a third of the entries lie at an end of their range."""
    low, high = np.array(list(ranges), dtype=float).reshape(-1, 2).T
    inside = np.clip(low + random.random((count, len(low))) * (high - low), low, high)
    return np.where(
        random.random(inside.shape) < 1 / 3,
        np.where(random.random(inside.shape) < 0.5, low, high),
        inside,
    )


def numeric(symbols, formulas):
    function = sp.lambdify(symbols, list(formulas), ["scipy", "numpy"])

    def rows(points):
        with np.errstate(all="ignore"):
            return np.column_stack(
                np.broadcast_arrays(points[:, 0], *function(*points.T))[1:]
            ).astype(float)

    return rows
