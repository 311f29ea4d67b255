"""Runs one trajectory on the user's own SymPy formulas, to prove that it breaks a condition."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from symreach.analyses.verify import Failure
from symreach.api.equations import Equations
from symreach.api.precise import Number, Precise, UndefinedError, is_sharp, to_float
from symreach.api.starting import Start
from symreach.common.arrays import Array
from symreach.frontend.constants import formula_of

PRECISIONS = (200, 700, 2700)  # bits, tried in turn


class _Run(NamedTuple):
    failure: Failure | None
    settled: bool  # whether more digits would change nothing


@dataclass(frozen=True)
class Replay:
    equations: Equations
    safe: Any
    goal: Any
    initial: Start

    def __call__(self, start: Array, error: Array, signals: Array) -> Failure | None:
        """The trajectory and what it breaks; None unless that is proven.

        The initial set has a point within `error` of `start`. The last step has signals too.
        """
        for bits in PRECISIONS:
            if (run := self._run(arithmetic := Precise(bits), start, signals)).settled:
                break
        moves = error * np.random.default_rng(0).uniform(1, 2, len(error))
        nearby = (start + side * moves for side in (1, -1) if error.any())
        if run.failure and all(self._run(arithmetic, x, signals).failure for x in nearby):
            return run.failure
        return None

    def _run(self, arithmetic: Precise, start: Array, signals: Array) -> _Run:
        equations = self.equations
        if (exact := self.initial.exact(arithmetic, start)) is None:
            return _Run(None, False)
        try:
            steps = list(self._steps(arithmetic, exact, signals))
        except UndefinedError:
            return _Run(None, False)
        safe, met = ([known[condition] for known in steps] for condition in (self.safe, self.goal))
        settled = None not in safe and (True in met or None not in met)
        if False not in safe and not all(truth is False for truth in met):
            return _Run(None, settled)

        def table(symbols: Collection[Any]) -> Array:
            rows = [
                [to_float(known[s]) if s in known else np.nan for s in symbols] for known in steps
            ]
            return np.reshape(rows, (len(steps), len(symbols)))

        groups = equations.signals, equations.dynamics, equations.inputs, equations.outputs
        signals, states, inputs, outputs = map(table, groups)
        step = safe.index(False) if False in safe else len(steps) - 1
        failure = Failure(start, signals, states, inputs, outputs, step, False in safe)
        return _Run(
            failure, settled and all(is_sharp(k[x]) for k in steps for x in equations.dynamics)
        )

    def _steps(
        self, arithmetic: Precise, start: list[Number], signals: Array
    ) -> Iterator[dict[Any, Any]]:
        """Every value at each step. A law or output that nothing needs may be missing."""
        equations, value = self.equations, arithmetic.value
        state = {p: value(formula_of(x), {}) for p, x in equations.fixed.items()}
        state |= zip(equations.carried, start, strict=True)
        watched = equations.behind([self.safe, self.goal])
        needed = watched | equations.behind([*equations.control, *equations.rows])
        for step, row in enumerate(signals.tolist()):
            known, moves = dict(state), step < len(signals) - 1
            known[equations.time] = arithmetic.multiply(
                Fraction(step), value(formula_of(equations.dt), {})
            )
            for (w, allowed), x in zip(equations.signals.items(), row, strict=True):
                known[w] = (
                    value(formula_of(equations.value_at(w, x)), {})
                    if w in equations.finite
                    else arithmetic.within(x, allowed)
                )
            for symbol, formula in equations.definitions.items():
                try:
                    if equations.reads(formula) <= known.keys():
                        known[symbol] = value(formula, known)
                except UndefinedError:
                    if symbol in (needed if moves else watched):
                        raise
            truths = {condition: value(condition, known) for condition in (self.safe, self.goal)}
            yield {s: known[s] for s in equations.declared if s in known} | truths
            if moves:
                for symbol, formula in equations.stages:
                    known[symbol] = value(formula, known)
                state |= {x: value(formula, known) for x, formula in equations.dynamics.items()}
