"""Runs one trajectory on the formulas and ranges as they were given, to prove that it breaks a
condition. It takes its own steps of Euler's method or RK4, and reads no program."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from symreach.algorithms.falsification.replay.failure import Failure
from symreach.algorithms.falsification.replay.precise import (
    Number,
    Precise,
    UndefinedError,
    is_sharp,
    to_float,
)
from symreach.algorithms.falsification.replay.start import exact_start
from symreach.common.arrays import Array
from symreach.model.expressions import Expr, conjuncts
from symreach.model.problem import Problem
from symreach.model.regions import within
from symreach.model.requirements.monitor import Monitor
from symreach.model.requirements.windows import atoms_of, in_steps

PRECISIONS = (200, 700, 2700)  # bits, tried in turn
# For each slope: how far along the last one it is taken, and its weight in the step.
TABLEAUX = {
    "euler": [(Fraction(0), Fraction(1))],
    "rk4": [(Fraction(a, 2), Fraction(b, 6)) for a, b in ((0, 1), (1, 2), (1, 2), (2, 1))],
}

Values = dict[Expr, Any]


class _Run(NamedTuple):
    failure: Failure | None
    settled: bool  # whether more digits would change nothing


@dataclass(frozen=True)
class ExactReplay:
    """It looks at the requirements of these `numbers`, in that order."""

    problem: Problem
    numbers: Sequence[int]
    # Whether one is broken from every start within the error.
    fails_around: Callable[[int, Array, Array, Array], bool]

    def __call__(self, start: Array, error: Array, signals: Array) -> Failure | None:
        """The trajectory and what it breaks; None unless that is proven.

        The initial set has a point within `error` of `start`. The last step has signals too.
        """
        is_exact = not error.any()
        for bits in PRECISIONS:
            if (run := self._run(Precise(bits), start, is_exact, signals)).settled:
                break
        if (found := run.failure) and (
            is_exact or self.fails_around(found.requirement, start, error, signals)
        ):
            return found
        return None

    def _run(self, arithmetic: Precise, start: Array, is_exact: bool, signals: Array) -> _Run:
        problem, steps = self.problem, list[Values]()
        if (exact := exact_start(problem, arithmetic, start, is_exact)) is None:
            return _Run(None, False)
        formulas = {i: in_steps(problem.requirements[i].condition, problem) for i in self.numbers}
        atoms = list(dict.fromkeys(x for own in formulas.values() for x in atoms_of(own)))
        with suppress(UndefinedError):  # it may have stopped being safe before that
            steps.extend(_Trajectory(problem, arithmetic, atoms).steps(exact, signals))
        is_whole = len(steps) == len(signals)
        truths = [[known[atom] for atom in atoms] for known in steps]
        sure = np.reshape([[x is True for x in row] for row in truths], (len(steps), len(atoms), 1))
        possible = np.reshape([[x is not False for x in row] for row in truths], sure.shape)
        settled, broken = is_whole, []
        for number, formula in formulas.items():
            monitor = Monitor.on_truths(problem.requirements[number].kind == "goal", formula, atoms)
            if len(steps) <= monitor.ahead or (monitor.is_goal and not is_whole):
                continue
            must, may = monitor.truths(sure)[:, 0], monitor.truths(possible)[:, 0]
            settled &= bool((must == may).all() or (monitor.is_goal and must.any()))
            if not monitor.holds(possible)[0]:
                broken.append(
                    (number, monitor, len(steps) - 1 if monitor.is_goal else int(may.argmin()))
                )
        if not broken:
            return _Run(None, settled)

        def table(symbols: Collection[Expr]) -> Array:
            rows = [[to_float(k[s]) if s in k else np.nan for s in symbols] for k in steps]
            return np.reshape(rows, (len(steps), len(symbols)))

        groups = problem.signals, problem.states, problem.inputs, problem.outputs
        signals, states, inputs, outputs = map(table, groups)
        number, monitor, step = broken[0]
        failure = Failure(start, signals, states, inputs, outputs, step, not monitor.is_goal)
        clauses = enumerate(conjuncts(problem.requirements[number].condition))
        failure = failure._replace(
            requirement=number,
            ahead=int(monitor.ahead) * failure.unsafe,
            clauses=tuple(i for i, own in clauses if _is_false(own, steps[step], arithmetic)),
        )
        sharp = all(is_sharp(known[x]) for known in steps for x in problem.states)
        return _Run(failure, settled and sharp)


def _is_false(condition: Expr, known: Values, arithmetic: Precise) -> bool:
    with suppress(UndefinedError):
        return not condition.is_temporal and arithmetic.value(condition, dict(known)) is False
    return False


@dataclass(frozen=True)
class _Trajectory:
    """UndefinedError unless it is proven to be one."""

    problem: Problem
    arithmetic: Precise
    conditions: Sequence[Expr]

    def steps(self, start: list[Number], signals: Array) -> Iterator[Values]:
        """Every value and condition at each step. A law or output that is undefined is missing."""
        problem, arithmetic = self.problem, self.arithmetic
        state = {p: arithmetic.exact(value) for p, value in problem.fixed.items()}
        state |= zip(problem.augmented, start, strict=True)
        conditions = self.conditions
        for step, row in enumerate(signals.tolist()):
            known = state | self._signals(row) | self._time(Fraction(step))
            self._define(known, conditions)
            truths = {condition: arithmetic.value(condition, known) for condition in conditions}
            for symbol in problem.definitions:
                with suppress(UndefinedError):
                    self._define(known, [symbol])
            yield {s: value for s, value in known.items() if _is_variable(s)} | truths
            if step < len(signals) - 1:
                state |= self._next_states(known, step)

    def _signals(self, row: list[float]) -> Values:
        problem, arithmetic = self.problem, self.arithmetic
        return {
            w: arithmetic.exact(problem.value_at(w, x))
            if w in problem.finite
            else arithmetic.within(x, allowed)
            for (w, allowed), x in zip(problem.signals.items(), row, strict=True)
        }

    def _time(self, steps: Fraction) -> Values:
        time, dt = self.problem.time, self.arithmetic.exact(self.problem.dt)
        return {} if time is None else {time: self.arithmetic.multiply(steps, dt)}

    def _define(self, known: Values, formulas: Iterable[Expr]) -> None:
        """Add the laws and outputs that these read."""
        needed = self.problem.behind(formulas, known)
        for symbol, formula in self.problem.definitions.items():
            if symbol in needed and symbol not in known:
                known[symbol] = self._as_declared(symbol, self.arithmetic.value(formula, known))

    def _as_declared(self, symbol: Expr, value: Number) -> Number:
        if assumption := self.problem.assumptions.get(symbol):
            low, high = self.arithmetic.signs(value)
            step, rest = assumption.lattice or (0, 0)
            is_off = step and not (isinstance(value, Fraction) and value % step == rest)
            if is_off or not set(range(low, high + 1)) <= assumption.signs:
                raise UndefinedError
        return value

    def _next_states(self, known: Values, step: int) -> Values:
        problem, value = self.problem, self.arithmetic.value
        self._define(known, [*problem.formulas, *problem.declared])
        for u in problem.control:
            if (allowed := problem.inputs[u]) and not value(within(u, [allowed]), known):
                raise UndefinedError
        states = {x: known[x] for x in problem.rates}
        for done in range(problem.substeps * bool(states)):
            states = self._substep(known, states, step + Fraction(done, problem.substeps))
        updated = {x: self._as_declared(x, value(row, known)) for x, row in problem.updates.items()}
        return states | updated

    def _substep(self, sampled: Values, start: Values, steps: Fraction) -> Values:
        """Signals, laws and the controller's states are held at their `sampled` values."""
        problem, arithmetic = self.problem, self.arithmetic
        share, held = Fraction(1, problem.substeps), {}
        for symbol, value in sampled.items():
            if _is_variable(symbol) and symbol not in problem.outputs:
                held[symbol] = value
        assert problem.length is not None
        h = arithmetic.multiply(arithmetic.value(problem.length, sampled), share)

        def moved(terms: list[tuple[Fraction, Values]]) -> Values:
            point = {}
            for x in start:
                rates = (arithmetic.multiply(weight, slopes[x]) for weight, slopes in terms)
                change = arithmetic.multiply(h, reduce(arithmetic.add, rates))
                point[x] = self._as_declared(x, arithmetic.add(start[x], change))
            return point

        taken: list[tuple[Fraction, Values]] = []
        for ahead, weight in TABLEAUX[problem.method]:
            point = moved([(ahead, taken[-1][1])]) if taken else start
            known = held | point | self._time(steps + ahead * share)
            self._define(known, [*problem.rates.values(), *problem.declared])
            taken.append(
                (weight, {x: arithmetic.value(f, known) for x, f in problem.rates.items()})
            )
        return moved(taken)


def _is_variable(key: object) -> bool:
    return isinstance(key, Expr) and key.head == "Variable"
