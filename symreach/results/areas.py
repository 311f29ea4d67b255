"""Where a condition holds, for the picture of a verdict."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.model.expressions import TRUE, Expr
from symreach.model.monitors import MonitoredCondition
from symreach.model.problem import Problem, names_of
from symreach.model.programs import monitored, parser_of
from symreach.program.schedule import Schedule

# For "safe" and "goal": the names that the condition reads, that of time among them, and whether it
# holds at points given by their values and their steps.
Areas = dict[str, tuple[set[str], Callable[[dict[str, Array], Array], Array]]]


def areas(problem: Problem) -> Areas:
    return {name: _area(problem, c) for name, c in problem.conditions.items() if c is not TRUE}


def _area(problem: Problem, condition: Expr) -> tuple[set[str], Any]:
    """For a picture: in the states if they settle the condition, else in what it names."""
    symbols = problem.augmented
    if problem.behind([condition]) & {problem.time, *problem.signals}:
        symbols = sorted(condition.variables - {problem.time, *problem.fixed}, key=str)
    parser = parser_of(problem, symbols)
    forms, (read,) = monitored(problem, parser, [("the condition", condition)])
    program, names = parser.builder.finish(forms), names_of(symbols)
    used = program.inputs_behind({v for form in program.outputs for v in form.terms})
    return {names[i] for i in used if i < len(names)}, partial(
        _holds, Schedule(program), read, names
    )


@quietly
def _holds(
    schedule: Schedule,
    condition: MonitoredCondition,
    names: tuple[str, ...],
    values: dict[str, Array],
    steps: Array,
) -> Array:
    """At points with these values; what the condition does not read may be left out."""
    rows = [*(values.get(name, np.zeros(len(steps))) for name in names), steps]
    outputs = schedule.evaluate(np.array(rows[: schedule.inputs], dtype=float)).outputs
    return condition.holds(outputs)
