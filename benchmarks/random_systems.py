"""Seeded random systems, each written twice: in SymPy, and as Python functions on Arb's balls.

The second is the oracle. It never sees the SymPy formulas.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import arb, ctx, fmpq

import symreach as sr

ctx.prec = 256


class TieError(Exception):
    """Arb cannot tell on which side of a jump a value lies."""


class Term(NamedTuple):
    formula: Any
    value: Callable[[list[arb]], arb]


def ball(number: Any) -> arb:
    return arb(fmpq(*Fraction(number).as_integer_ratio()))


def _positive(x: arb) -> bool:
    if not (x > 0 or x <= 0):
        raise TieError
    return x > 0


def _whole(x: arb) -> arb:
    if not x.is_exact():
        raise TieError
    return x


def _rising(x: arb) -> arb:
    return x.max(arb(0)).nonnegative_part()


SMOOTH = [
    (sp.sin, arb.sin),
    (sp.cos, arb.cos),
    (sp.tanh, arb.tanh),
    (sp.atan, arb.atan),
    (sp.erf, arb.erf),
    (sp.sinc, arb.sinc),
    (lambda a: a**2, lambda a: a * a),
    (lambda a: a**2, lambda a: a * a),
    (lambda a: a**3 / 4, lambda a: a * a * a / 4),
    (lambda a: sp.exp(-(a**2)), lambda a: (-a * a).exp()),
    (lambda a: sp.log(1 + a**2), lambda a: (1 + a * a).log()),
    (lambda a: 1 / (2 + sp.cos(a)), lambda a: 1 / (2 + a.cos())),
    (lambda a: sp.atan(sp.exp(300 * sp.sin(a))), lambda a: (300 * a.sin()).exp().atan()),
]
BENDS = [  # each is 0 at 0
    (lambda a: a**2, lambda a: a * a),
    (lambda a: 1 - sp.cos(2 * a), lambda a: 1 - (2 * a).cos()),
    (lambda a: a * sp.tanh(a), lambda a: a * a.tanh()),
]
KINKED = [
    (lambda a: sp.Abs(a, evaluate=False), abs),
    (lambda a: sr.saturate(a, -0.5, 0.75), lambda a: a.max(arb(-0.5)).min(arb(0.75))),
    (lambda a: sp.sqrt(sp.Max(a, 0, evaluate=False)), lambda a: _rising(a).sqrt()),
]
JUMPING = [
    (lambda a: sp.sign(a, evaluate=False), lambda a: _whole(a.sgn())),
    (lambda a: sp.floor(a, evaluate=False), lambda a: _whole(a.floor())),
    (lambda a: sp.Mod(a, 2, evaluate=False), lambda a: a - 2 * _whole((a / 2).floor())),
]
CYCLE = (lambda a: sp.Mod(a + 1, 3), lambda a: arb(int(a.unique_fmpz() + 1) % 3))
# Defined only where the argument is above 1/8, so they stand in a branch.
PARTIAL = [(sp.sqrt, arb.sqrt), (sp.log, arb.log), (lambda a: 1 / (8 * a), lambda a: 1 / (8 * a))]
PAIRED = [
    (operator.mul, operator.mul),
    (operator.mul, operator.mul),
    (operator.add, operator.add),
    (lambda a, b: a / (1 + b**2), lambda a, b: a / (1 + b * b)),
    (lambda a, b: sp.atan2(a, 1 + b**2, evaluate=False), lambda a, b: arb.atan2(a, 1 + b * b)),
    (lambda a, b: (2 + sp.cos(a)) ** sp.sin(b), lambda a, b: (2 + a.cos()) ** b.sin()),
    (lambda a, b: sp.Max(a, b, evaluate=False), arb.max),
]


def _applied(pair: tuple[Any, Any], *args: Term) -> Term:
    return Term(
        pair[0](*(arg.formula for arg in args)), lambda z: pair[1](*(arg.value(z) for arg in args))
    )


def _mixed(weights: list[Fraction], terms: list[Term], constant: Fraction) -> Term:
    parts = (sp.Rational(w) * term.formula for w, term in zip(weights, terms, strict=True))
    balls, start = list(map(ball, weights)), ball(constant)
    return Term(
        sp.Add(sp.Rational(constant), *parts),
        lambda z: sum((w * term.value(z) for w, term in zip(balls, terms, strict=True)), start),
    )


def _branch(test: Term, edge: Fraction, then: Term, otherwise: Term) -> Term:
    when, level = sp.Gt(test.formula, sp.Rational(edge), evaluate=False), ball(edge)
    return Term(
        sp.Piecewise((then.formula, when), (otherwise.formula, True), evaluate=False),
        lambda z: (then if _positive(test.value(z) - level) else otherwise).value(z),
    )


class _Writer:
    def __init__(self, random: np.random.Generator, variables: list[Term], jumps: bool) -> None:
        self.random, self.variables, self.jumps = random, variables, jumps

    def number(self, low: float, high: float) -> Fraction:
        return Fraction(int(self.random.uniform(low, high) * 100) or 1, 100)

    def pick(self, options: list[Any]) -> Any:
        return options[self.random.integers(len(options))]

    def affine(self) -> Term:
        chosen = self.random.permutation(len(self.variables))[: self.random.integers(1, 3)]
        weights = [self.number(0.3, 1.5) * self.pick([-1, 1]) for _ in chosen]
        return _mixed(weights, [self.variables[i] for i in chosen], self.number(-0.5, 0.5))

    def term(self, depth: int, plain: bool = False) -> Term:
        """A `plain` one has no Piecewise, so it can stand in a condition."""
        if not depth:
            return self.affine()
        kind = self.random.random()
        if kind < 0.4 and self.jumps and not plain:
            test, inner = self.term(int(0.12 < kind < 0.2), plain=True), self.term(depth - 1)
            curved = _applied(self.pick(SMOOTH + JUMPING), inner)
            if kind < 0.15:  # both sides meet at the guard, so no jump hides a wrong bound
                level = _mixed([], [], Fraction(0))
                return _branch(test, Fraction(0), _applied(self.pick(BENDS), test), level)
            if 0.3 < kind < 0.4:
                return _branch(test, Fraction(1, 8), _applied(self.pick(PARTIAL), test), inner)
            return _branch(test, self.number(-0.3, 0.3), curved, self.term(depth - 1))
        first = self.term(depth - 1, plain)
        if kind < 0.75:
            return _applied(self.pick(SMOOTH + KINKED + JUMPING * self.jumps), first)
        return _applied(self.pick(PAIRED), first, self.term(self.random.integers(depth), plain))


@dataclass
class RandomSystem:
    """The variables are the states, then any parameter, then the disturbances."""

    states: dict[Any, tuple[float, float]]
    parameters: dict[Any, tuple[float, float]]
    disturbances: dict[Any, tuple[float, float]]
    rows: list[Term]
    steps: int

    def system(self) -> sr.System:
        dynamics = {x: row.formula for x, row in zip(self.states, self.rows, strict=True)}
        return sr.System(dynamics, parameters=self.parameters, disturbances=self.disturbances)

    def step(self, variables: list[arb]) -> list[arb]:
        """The next states and parameters."""
        n = len(self.rows)
        return [row.value(variables) for row in self.rows] + variables[n : n + len(self.parameters)]

    def path(self, start: Any, signals: Any) -> list[list[arb]] | None:
        """From the states and parameters, and a row of signals for each step. None at a tie."""
        path = [list(map(arb, map(float, start)))]
        try:
            for row in signals:
                path.append(self.step(path[-1] + list(map(arb, map(float, row)))))
        except TieError:
            return None
        return path if all(x.is_finite() for x in path[-1]) else None

    def paths(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Balls, shaped (trajectories, steps + 1, states); a third of the choices are at an end."""

        def draw(ranges: dict[Any, tuple[float, float]], *shape: int) -> np.ndarray:
            low, high = np.reshape(list(ranges.values()), (-1, 2)).T
            return np.clip(
                low + random.uniform(-0.25, 1.25, (*shape, len(low))) * (high - low), low, high
            )

        starts = draw(self.states | self.parameters, count)
        found = map(self.path, starts, draw(self.disturbances, count, self.steps))
        shape = (-1, self.steps + 1, starts.shape[1])
        return np.array(list(filter(None, found)), dtype=object).reshape(shape)[
            ..., : len(self.rows)
        ]


def random_system(
    seed: int, most_states: int = 3, jumps: bool | None = None, modes: bool = False
) -> RandomSystem:
    """A third of them have variables far from 1 in size, or far from 0 beside their range.

    With `modes`, a counter and a relay with hysteresis are two more states, which the others read.
    """
    random = np.random.default_rng(seed)
    n, extreme = int(random.integers(1, most_states + 1)), random.random() < 1 / 3
    counts = n, int(random.random() < 0.2 and n < most_states), int(random.choice([0, 1, 1, 2]))
    groups: list[dict[Any, tuple[float, float]]] = []
    variables, frames = [], []
    for letter, count, widest in zip("xpw", counts, (1.0, 0.2, 0.2), strict=True):
        groups.append({})
        for symbol in sp.symbols(f"{letter}:{count}", real=True, seq=True) if count else ():
            scale = Fraction(10) ** int(random.integers(-30, 31) * extreme)
            offset = Fraction(int(random.choice([0, 0, 1000, -100_000]) * extreme))
            middle, radius = random.uniform(-0.5, 0.5), widest * random.choice([1, 1, 0.3, 0.01])
            ends = (float(scale * offset) + float(scale) * (middle + r) for r in (-radius, radius))
            groups[-1][symbol] = tuple(ends)
            raw = Term(symbol, operator.itemgetter(len(variables)))
            variables.append(_mixed([1 / scale], [raw], -offset))
            frames.append((scale, offset))
        for symbol in sp.symbols("c m", real=True) if modes and letter == "x" else ():
            groups[0][symbol] = (0.0, 0.0)
            variables.append(Term(symbol, operator.itemgetter(len(variables))))
    writer = _Writer(random, variables, random.random() < 0.7 if jumps is None else jumps)
    rows = []
    for scale, offset in frames[:n]:
        parts = [writer.affine(), writer.term(int(random.integers(1, 3)))]
        weights = [writer.number(0.3, 0.9) * scale, writer.number(-0.9, 0.9) * scale]
        if groups[2]:
            parts, weights = [*parts, variables[-1]], [*weights, writer.number(0.1, 1) * scale]
        rows.append(_mixed(weights, parts, scale * offset))
    if modes:
        (counter, mode), test = variables[n : n + 2], writer.affine()
        off, on = (_mixed([], [], Fraction(value)) for value in (0, 1))
        rows.append(_applied(CYCLE, counter))
        rows.append(_branch(test, Fraction(1, 7), on, _branch(test, Fraction(-1, 7), mode, off)))
    result = RandomSystem(*groups, rows, int(random.choice([1, 1, 2, 2, 3, 3, 4, 8])))
    while result.steps > 1:  # stop before it blows up
        ends = result.paths(random, 12)[:, -1]
        if all(abs(variables[i].value(list(x))) < 8 for x in ends for i in range(n)):
            break
        result.steps //= 2
    return result


def outside(values: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """Which balls are certainly outside their bounds. A bound that is NaN holds nothing."""
    test = np.frompyfunc(lambda x, a, b: x < float(a) or x > float(b) or a != a or b != b, 3, 1)
    with np.errstate(all="ignore"):
        return test(values, lower, upper).astype(bool)


def floats(values: np.ndarray) -> np.ndarray:
    return np.frompyfunc(float, 1, 1)(values).astype(float)
