"""Runs one trajectory on the user's own SymPy formulas, sharing no code with the compiler.

Arithmetic is exact where it can be. Every value that has to be rounded is pushed up in one run and
down in another, by far more than the rounding, and the two runs must agree.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symreach.arrays import Array
from symreach.frontend.constants import formula_of
from symreach.frontend.parser import USER_FUNCTIONS
from symreach.labelled import labelled
from symreach.reach.verdict import Counterexample
from symreach.system.equations import Equations

PRECISIONS = (50, 200, 800)  # digits, tried in turn
RATIONAL = (
    sp.Add,
    sp.Mul,
    sp.Abs,
    sp.Min,
    sp.Max,
    sp.sign,
    sp.Heaviside,
    sp.floor,
    sp.ceiling,
    sp.frac,
    sp.Mod,
)


@dataclass(frozen=True)
class _Arithmetic:
    digits: int
    side: int  # 1 or -1

    def value(self, expression: Any, known: dict[Any, Any]) -> Any:
        """A rational or a truth value. Only the branch taken is computed."""
        if expression not in known:
            if isinstance(expression, sp.Piecewise):
                taken = (case for case, when in expression.args if self.value(when, known))
                result = self.value(next(taken, sp.nan), known)
            elif expression.args:
                args = [self.value(arg, known) for arg in expression.args]
                result = self._apply(expression.func, args)
            else:
                result = sp.Rational(expression) if expression.is_Float else expression
            known[expression] = self.shortened(result)
        return known[expression]

    def _push(self, seeds: list[Any]) -> Any:
        """It differs from value to value, so that two which round alike are still told apart."""
        return self.side * (
            1 + sp.Rational(hash(tuple(x.p for x in seeds if x.is_Rational)) % 997, 997)
        )

    def shortened(self, value: Any, seeds: list[Any] | None = None) -> Any:
        """A number as a rational of modest length; as a Float if, like exp(-1e10), it has none."""
        if not (isinstance(value, sp.Expr) and value.is_number and value.is_finite):
            return value
        if value.is_Rational and max(abs(value.p), value.q).bit_length() < 12 * self.digits:
            return value
        push = self._push(seeds or [value]) / 10 ** (self.digits - 5)
        digits = value.evalf(self.digits) * (1 + push)
        if digits.is_Float and abs(digits._mpf_[2]) > 40 * self.digits:
            return digits
        return sp.Rational(digits)

    def _apply(self, head: Any, args: list[Any]) -> Any:
        if function := USER_FUNCTIONS.get(head):
            value = float(function.value(np.array([float(args[0])]))[0])
            error = function.absolute_error + function.relative_error * abs(value)
            return sp.Rational(value) + self._push(args) * sp.Rational(error)
        if head is sp.UnevaluatedExpr:
            return args[0]
        if (
            head in RATIONAL
            or not issubclass(head, sp.Expr)
            or (head is sp.Pow and args[1].is_Integer and abs(args[1]) < 100)
            or (len(args) == 1 and args[0] in (0, 1))
        ):
            return head(*args)
        result = head(*(sp.Float(arg, self.digits) if arg.is_Rational else arg for arg in args))
        if head is sp.Pow and result.is_Float and args[1].is_Rational and args[1].q < 10:
            root = sp.Rational(float(result)) if abs(result) < 1e300 else sp.nan
            if abs(args[1].p) < 100 and root ** args[1].q == args[0] ** args[1].p:
                return root
        return self.shortened(result, args)


class _Run(NamedTuple):
    states: Array
    inputs: Array
    failure: tuple[int, bool] | None  # the step, and whether it is safety that fails


@dataclass(frozen=True)
class Replay:
    equations: Equations
    safe: Any
    goal: Any
    watched_laws: list[Any]

    def __call__(
        self, start: Array, doubt: Array, signals: Array
    ) -> tuple[Counterexample, str] | None:
        """The trajectory and what it breaks; None unless it breaks something whatever the rounding.

        The initial set has a point within `doubt` of `start`.
        """
        for digits in PRECISIONS:
            up, down = (self._run(_Arithmetic(digits, side), start, signals) for side in (1, -1))
            if up.failure == down.failure and (
                not up.failure or np.allclose(up.states, down.states, rtol=1e-9, atol=0)
            ):
                break
        moves = doubt * np.random.default_rng(0).uniform(1, 2, len(doubt))
        nearby = (start + side * moves for side in (1, -1) if doubt.any())
        if (
            not up.failure
            or up.failure != down.failure
            or not all(self._run(_Arithmetic(digits, 1), x, signals).failure for x in nearby)
        ):
            return None
        names, (step, unsafe) = self.equations.signature, up.failure
        counterexample = Counterexample(
            labelled(up.states, names.states),
            labelled(np.reshape(up.inputs, (len(signals), len(names.inputs))), names.inputs),
            labelled(signals[:, len(names.free) :], names.disturbances),
            labelled(start[len(names.states) :], names.parameters),
            step,
            names.states,
        )
        if unsafe:
            return counterexample, f"a real trajectory breaks {self.safe} at step {step}."
        return counterexample, f"a real trajectory never meets {self.goal} in {step} steps."

    def _run(self, arithmetic: _Arithmetic, start: Array, signals: Array) -> _Run:
        equations, value = self.equations, arithmetic.value
        constants = {p: arithmetic.shortened(formula_of(x)) for p, x in equations.fixed.items()}
        state = dict(zip(equations.carried, map(sp.Rational, start.tolist()), strict=True))
        states, inputs, unsafe, met = [], [], [], False
        try:
            for step in range(len(signals) + 1):
                known = constants | state
                states.append([float(state[x]) for x in equations.dynamics])
                for u in self.watched_laws:
                    known[u] = value(equations.control[u], known)
                unsafe += [] if value(self.safe, known) else [step]
                met = met or bool(value(self.goal, known))
                if step < len(signals):
                    drawn = map(sp.Rational, signals[step].tolist())
                    known |= zip(equations.signals, drawn, strict=True)
                    for symbol, formula in (*equations.control.items(), *equations.stages):
                        known[symbol] = value(formula, known)
                    inputs.append([float(known[u]) for u in equations.inputs])
                    state |= {x: value(row, known) for x, row in equations.dynamics.items()}
        except (TypeError, ValueError):
            # A value is not real: it passes a domain's edge by rounding.
            unsafe, met = [], True
        failure = (unsafe[0], True) if unsafe else None if met else (len(signals), False)
        return _Run(np.array(states), np.array(inputs), failure)
