"""One step of a problem as formulas: its updates, and Euler's method or RK4 along its rates."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

from symreach.model.angles import wrapped
from symreach.model.expressions import Expr, as_tree, auxiliary, substituted, tree
from symreach.model.problem import Problem

Values = dict[Expr, Expr]  # for each state


class Intermediate(NamedTuple):
    """An intermediate value. Written out, the formulas would grow with each."""

    variable: Expr
    formula: Expr
    place: str  # what to call it in an error


class StepFormulas(NamedTuple):
    stages: list[Intermediate]  # each after those that it reads
    next_states: Values


def assumed(problem: Problem, symbol: Expr, value: Expr) -> Expr:
    """A value for a variable, with the check of its assumption."""
    assumption = problem.assumptions.get(symbol)
    return tree("Assumed", value, data=assumption) if assumption else value


def moving_outputs(problem: Problem) -> Values:
    """Each written out: unlike a law, an output is not held over the step."""
    outputs: Values = {}
    for symbol, formula in problem.definitions.items():
        if symbol in problem.outputs:
            outputs[symbol] = assumed(problem, symbol, substituted(formula, outputs))
    return outputs


def checked_outputs(problem: Problem) -> Values:
    """Those with an assumption, which must hold wherever the rates are taken."""
    return {y: formula for y, formula in moving_outputs(problem).items() if y in problem.declared}


def moving_rates(problem: Problem) -> Values:
    outputs = moving_outputs(problem)
    return {x: substituted(rate, outputs) for x, rate in problem.rates.items()}


def step_formulas(problem: Problem) -> StepFormulas:
    """The states of a flow stand still in them."""
    states = {x: x for x in problem.rates}
    stepper, count = _Stepper(problem), problem.substeps
    if problem.method != "map" and not problem.is_flow:
        method = {"euler": stepper.euler, "rk4": stepper.rk4}[problem.method]
        for done in range(count):
            start = stepper.point(states, f"t{done}") if done else states
            states = method(start, Fraction(done, count))
    states |= problem.updates
    if problem.wraps:
        states |= {h: wrapped(states[h]) for h in problem.angles if states.get(h, h) is not h}
    return StepFormulas(stepper.stages, states)


class _Stepper:
    """A `share` is how far a point lies through the whole step."""

    def __init__(self, problem: Problem) -> None:
        self.stages: list[Intermediate] = []
        self._problem, self._rates = problem, moving_rates(problem)
        self._checked, self._span = checked_outputs(problem), Fraction(1, problem.substeps)
        self._h = as_tree(problem.length or 1) * self._span

    def _named(self, values: Values, suffix: str, role: str = "the update of") -> Values:
        names = {x: auxiliary(f"{x.name}_{suffix}, stage {len(self.stages)}") for x in values}
        self.stages += [Intermediate(names[x], values[x], f"{role} {x}") for x in values]
        return names

    def point(self, values: Values, suffix: str) -> Values:
        return self._named({x: assumed(self._problem, x, v) for x, v in values.items()}, suffix)

    def _rates_at(self, point: Values, share: Fraction) -> Values:
        time, changes = self._problem.time, dict(point)
        if time is not None and share:
            changes[time] = time + share * self._problem.dt
        checks = {y: substituted(formula, changes) for y, formula in self._checked.items()}
        self._named(checks, "checked", "the output")
        return {x: substituted(rate, changes) for x, rate in self._rates.items()}

    def euler(self, start: Values, share: Fraction) -> Values:
        return {x: start[x] + self._h * rate for x, rate in self._rates_at(start, share).items()}

    def rk4(self, start: Values, share: Fraction) -> Values:
        slopes = [self._named(self._rates_at(start, share), "k1")]
        for number, part in enumerate((Fraction(1, 2), Fraction(1, 2), Fraction(1)), 2):
            moved = {x: start[x] + self._h * part * slopes[-1][x] for x in start}
            rates = self._rates_at(self.point(moved, f"s{number}"), share + part * self._span)
            slopes.append(self._named(rates, f"k{number}"))
        a, b, c, d = slopes
        return {x: start[x] + self._h * ((a[x] + b[x] * 2 + c[x] * 2 + d[x]) / 6) for x in start}
