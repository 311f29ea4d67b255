"""Runs one trajectory on the user's own SymPy formulas, to prove that it breaks a condition."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from symreach.analyses.verify import Failure
from symreach.api.equations import Equations
from symreach.api.precise import Precise, UndefinedError, is_sharp, to_float
from symreach.api.starting import Start
from symreach.common.arrays import Array
from symreach.frontend.constants import formula_of

PRECISIONS = (200, 700, 2700)  # bits, tried in turn


class _Run(NamedTuple):
    states: Array
    inputs: Array
    failure: tuple[int, bool] | None  # the step, and whether it is safety that fails
    settled: bool  # whether more digits would change nothing


@dataclass(frozen=True)
class Replay:
    equations: Equations
    safe: Any
    goal: Any
    watched_laws: list[Any]
    initial: Start

    def __call__(self, start: Array, doubt: Array, signals: Array) -> Failure | None:
        """The trajectory and what it breaks; None unless that is proven.

        The initial set has a point within `doubt` of `start`.
        """
        for bits in PRECISIONS:
            if (run := self._run(arithmetic := Precise(bits), start, signals)).settled:
                break
        moves = doubt * np.random.default_rng(0).uniform(1, 2, len(doubt))
        nearby = (start + side * moves for side in (1, -1) if doubt.any())
        if not run.failure or not all(self._run(arithmetic, x, signals).failure for x in nearby):
            return None
        return Failure(start, signals, run.states, run.inputs, *run.failure)

    def _run(self, arithmetic: Precise, start: Array, signals: Array) -> _Run:
        equations, value = self.equations, arithmetic.value
        if (exact := self.initial.exact(arithmetic, start)) is None:
            return _Run(np.zeros(0), np.zeros(0), None, False)
        state = {p: value(formula_of(x), {}) for p, x in equations.fixed.items()}
        state |= zip(equations.carried, exact, strict=True)
        states, inputs, safe, met = [], [], [], []
        try:
            for step in range(len(signals) + 1):
                known = dict(state)
                states.append([state[x] for x in equations.dynamics])
                for u in self.watched_laws:
                    known[u] = value(equations.control[u], known)
                safe.append(value(self.safe, known))
                met.append(value(self.goal, known))
                if step < len(signals):
                    for (w, allowed), x in zip(
                        equations.signals.items(), signals[step], strict=True
                    ):
                        known[w] = arithmetic.within(float(x), allowed)
                    for symbol, formula in (*equations.control.items(), *equations.stages):
                        known[symbol] = value(formula, known)
                    inputs.append([known[u] for u in equations.inputs])
                    state |= {x: value(row, known) for x, row in equations.dynamics.items()}
        except UndefinedError:
            return _Run(np.zeros(0), np.zeros(0), None, False)
        failure = None
        if False in safe:
            failure = safe.index(False), True
        elif all(truth is False for truth in met):
            failure = len(signals), False
        settled = None not in safe and (True in met or None not in met)
        settled &= not failure or all(is_sharp(x) for row in states for x in row)
        floats = (np.array([list(map(to_float, row)) for row in rows]) for rows in (states, inputs))
        return _Run(next(floats), next(floats), failure, settled)
