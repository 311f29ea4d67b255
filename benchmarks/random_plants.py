"""Small seeded systems with time, modes, finite sets, tables, inputs and outputs.

As in `random_systems`, each is written twice, and the oracle never sees the SymPy formulas.
"""

from __future__ import annotations

import itertools
import operator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from flint import arb
from scipy.integrate import solve_ivp

import symreach as sr
from benchmarks.random_systems import (
    KINKED,
    SMOOTH,
    Term,
    _applied,
    _branch,
    _mixed,
    _positive,
    _Writer,
    ball,
)

TIME, DT = sp.Symbol("t", real=True), Fraction(3, 10)
LIPSCHITZ = SMOOTH[:-1] + KINKED[:2]  # and not stiff, so that SciPy's solver can be trusted


def _weights(x: arb, knots: list[float], method: str) -> list[arb]:
    """Of the value at each knot."""
    passed = [
        ((x - a) / (b - a)).max(arb(0)).min(arb(1))
        if method == "linear"
        else arb(int(not _positive(b - x)))
        for a, b in itertools.pairwise(knots)
    ]
    return [a - b for a, b in itertools.pairwise([arb(1), *passed, arb(0)])]


def _table(writer: _Writer, method: str) -> Term:
    random = writer.random
    args = [writer.affine() for _ in range(random.integers(1, 3))]
    axes = [(np.sort(random.permutation(25)[:4] - 12) / 8).tolist() for _ in args]
    values = random.integers(-16, 17, [4] * len(args)) / 16

    def value(z: list[arb]) -> arb:
        rest = np.frompyfunc(arb, 1, 1)(values)
        for arg, knots in zip(args, axes, strict=True):
            rest = np.array(_weights(arg.value(z), knots, method), dtype=object) @ rest
        return rest

    if len(args) == 1:
        return Term(sr.interp(args[0].formula, axes[0], values, method), value)
    return Term(sr.interp(tuple(arg.formula for arg in args), tuple(axes), values, method), value)


def draw(random: np.random.Generator, ranges: dict[Any, Any]) -> list[float]:
    """A third of the values from ranges are at an end."""
    return [
        float(random.choice(sorted(span)))
        if isinstance(span, set)
        else float(np.clip(span[0] + random.uniform(-0.25, 1.25) * (span[1] - span[0]), *span))
        for span in ranges.values()
    ]


@dataclass
class Plant:
    """The variables are the states, parameters, inputs and disturbances, then the time in steps."""

    states: dict[Any, Any]
    parameters: dict[Any, Any]
    inputs: dict[Any, Any]
    disturbances: dict[Any, Any]
    rows: list[Term]
    outputs: dict[Any, Term]
    timed: bool

    def system(self, flow: bool = False) -> sr.System:
        rows = {x: row.formula for x, row in zip(self.states, self.rows, strict=True)}
        given = {
            "parameters": self.parameters,
            "inputs": self.inputs,
            "disturbances": self.disturbances,
            "outputs": {y: term.formula for y, term in self.outputs.items()},
            "time": TIME if self.timed else None,
        }
        if flow:
            return sr.System.discretize(rows, float(DT), method="exact", **given)
        return sr.System(rows, dt=float(DT) if self.timed else None, **given)

    def step(self, state: Any, others: Any, step: float = 0) -> list[arb]:
        """The next states, or the rates, then the present outputs."""
        z = [arb(x) for x in (*state, *others, step)]
        return [term.value(z) for term in (*self.rows, *self.outputs.values())]

    def path(self, start: Any, others: Any) -> np.ndarray:
        """Balls: the states and outputs, for each row of parameters, inputs and disturbances."""
        state, n, found = list(map(arb, start)), len(self.rows), []
        for step, row in enumerate(others):
            result = self.step(state, row, step)
            found.append(state + result[n:])
            state = result[:n]
        return np.array(found, dtype=object)

    def choices(self, random: np.random.Generator, steps: int) -> np.ndarray:
        """For `path`. Half of the time the signals never change, which is often the worst."""
        fixed, signals = draw(random, self.parameters), self.inputs | self.disturbances
        rows = [fixed + draw(random, signals) for _ in range(steps + 1)]
        return np.array(rows if random.random() < 0.5 else rows[:1] * len(rows))

    def solution(self, start: Any, others: Any, begin: float, end: float) -> np.ndarray:
        """Five states from `begin` to `end`, which are in steps, with the other values held."""

        def rates(step: float, state: np.ndarray) -> list[float]:
            return [float(DT) * float(x) for x in self.step(state, others, step)]

        at = np.linspace(begin, end, 5)
        return solve_ivp(rates, (begin, end), start, "DOP853", at, rtol=1e-11, atol=1e-12).y.T


def random_plant(
    random: np.random.Generator, timed: bool = False, outputs: int = 0, flow: bool = False
) -> Plant:
    """A `timed` map may have a relay as its last state. Each output has noise of its own."""

    def ranges(letter: str, count: int, widest: float, finite: float = 0) -> dict[Any, Any]:
        found: dict[Any, Any] = {}
        for i in range(count):
            middle, radius = random.uniform(-widest, widest), widest * random.choice([1, 0.3])
            span = float(middle - radius), float(middle + radius)
            values = set((random.permutation(9)[: random.integers(2, 4)] / 8 - 0.5).tolist())
            found[sp.Symbol(f"{letter}{i}", real=True)] = (
                values if random.random() < finite else span
            )
        return found

    n, relay = int(random.integers(1, 3)), timed and not flow and random.random() < 0.5
    states = ranges("x", n, 0.2 if flow else 0.5)
    states |= {sp.Symbol("m", real=True): {0, 1}} if relay else {}
    parameters = ranges("p", int(random.random() < 0.2), 0.1, 0.3)
    inputs = ranges("u", int(random.random() < 0.4), 0.4, 0.4)
    disturbances = ranges("w", int(random.random() < (0.8 if flow else 0.5)), 0.1, 0.3)
    noises = {sp.Symbol(f"v{i}", real=True): (-0.125, 0.125) for i in range(outputs)}
    symbols = [*states, *parameters, *inputs, *disturbances, *noises]
    variables = [Term(symbol, operator.itemgetter(i)) for i, symbol in enumerate(symbols)]
    plain, others = variables[: len(variables) - outputs], variables[n : len(variables) - outputs]
    clock = Term(TIME / sp.Rational(DT), operator.itemgetter(-1))
    time = Term(TIME, lambda z: z[-1] * ball(DT))
    writer = _Writer(random, plain + [time] * timed, not flow and random.random() < 0.3)

    def curve() -> Term:
        if random.random() < (0.08 if flow else 0.35):  # a flow is slow across kinks
            return _table(writer, "linear" if flow else writer.pick(["linear", "previous"]))
        if flow:
            return _applied(writer.pick(LIPSCHITZ), writer.affine())
        if timed and random.random() < 0.3:  # which switches exactly at a step
            return _branch(
                clock, Fraction(int(random.integers(3))), writer.term(1), writer.affine()
            )
        return writer.term(1)

    rows = []
    for i in range(n):
        parts = [variables[i], variables[n - 1 - i], curve(), *others]
        weights = [writer.number(-0.8, 0.8) for _ in parts]
        rows.append(_mixed(weights, parts, Fraction(0)))
    if relay:
        off, on = (_mixed([], [], Fraction(value)) for value in (0, 1))
        kept = _branch(variables[0], Fraction(-1, 7), variables[n], off)
        rows.append(_branch(variables[0], Fraction(1, 7), on, kept))
    measured = {
        sp.Symbol(f"y{i}", real=True): _mixed(
            [writer.number(-1, 1), writer.number(-1, 1), Fraction(1)],
            [variables[i % n], curve(), noise],
            Fraction(0),
        )
        for i, noise in enumerate(variables[len(plain) :])
    }
    return Plant(states, parameters, inputs, disturbances | noises, rows, measured, timed)
