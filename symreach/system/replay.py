"""Runs one trajectory on the user's own SymPy formulas, sharing no code with the compiler."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy as sp

from symreach.arrays import Array
from symreach.frontend.parser import USER_FUNCTIONS
from symreach.labelled import labelled
from symreach.reach.verdict import Counterexample
from symreach.system.equations import Equations

DIGITS = 50
MOST_BITS = 600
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


def _value(expression: Any, known: dict[Any, Any]) -> Any:
    """A rational, exact until it gets long; or a truth value. Only the branch taken is computed."""
    if expression not in known:
        if isinstance(expression, sp.Piecewise):
            result = next(
                (_value(case, known) for case, when in expression.args if _value(when, known)),
                sp.nan,
            )
        elif expression.args:
            result = _apply(expression.func, [_value(arg, known) for arg in expression.args])
        else:
            result = expression
        known[expression] = _shortened(result)
    return known[expression]


def _shortened(value: Any) -> Any:
    """A number as a rational of modest length; as a Float if, like exp(-1e10), it has none."""
    if not (isinstance(value, sp.Expr) and value.is_number and value.is_finite):
        return value
    if value.is_Rational and max(abs(value.p), value.q).bit_length() < MOST_BITS:
        return value
    digits = value if value.is_Float else value.evalf(DIGITS)
    if digits.is_Float and abs(digits._mpf_[2]) > 4 * MOST_BITS:
        return digits
    return sp.Rational(digits)


def _apply(head: Any, args: list[Any]) -> Any:
    if head in USER_FUNCTIONS:
        return sp.Float(float(USER_FUNCTIONS[head].value(np.array([float(args[0])]))[0]))
    if head is sp.UnevaluatedExpr:
        return args[0]
    exact = (
        head in RATIONAL
        or not issubclass(head, sp.Expr)
        or (head is sp.Pow and args[1].is_Integer and abs(args[1]) < 100)
    )
    return head(*(arg if exact or not arg.is_Rational else sp.Float(arg, DIGITS) for arg in args))


def replay(
    equations: Equations,
    safe: Any,
    goal: Any,
    watched_laws: list[Any],
    start: Array,
    signals: Array,
) -> tuple[Counterexample, str] | None:
    """The trajectory and what it breaks; None if in exact arithmetic it breaks nothing."""
    constants = {p: sp.Rational(value) for p, value in equations.fixed.items()}
    state = dict(zip(equations.carried, map(sp.Rational, start.tolist()), strict=True))
    states, inputs, unsafe, met = [], [], [], False
    try:
        for step in range(len(signals) + 1):
            known = constants | state
            states.append([float(state[x]) for x in equations.dynamics])
            for u in watched_laws:
                known[u] = _value(equations.control[u], known)
            unsafe += [] if _value(safe, known) else [step]
            met = met or bool(_value(goal, known))
            if step < len(signals):
                known |= zip(
                    equations.signals, map(sp.Rational, signals[step].tolist()), strict=True
                )
                for symbol, value in (*equations.control.items(), *equations.stages):
                    known[symbol] = _value(value, known)
                inputs.append([float(known[u]) for u in equations.inputs])
                state |= {x: _value(row, known) for x, row in equations.dynamics.items()}
    except (TypeError, ValueError):
        return None  # a value is not real: it passes a domain's edge by rounding
    if met and not unsafe:
        return None
    names, step = equations.signature, unsafe[0] if unsafe else len(signals)
    counterexample = Counterexample(
        labelled(states, names.states),
        labelled(np.reshape(inputs, (len(signals), len(names.inputs))), names.inputs),
        labelled(signals[:, len(names.free) :], names.disturbances),
        labelled(start[len(names.states) :], names.parameters),
        step,
        names.states,
    )
    what = f"breaks {safe} at step {step}" if unsafe else f"never meets {goal} in {step} steps"
    return counterexample, f"a real trajectory {what}."
