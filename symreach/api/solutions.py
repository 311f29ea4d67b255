"""Trajectories of a differential equation under a sampled controller, in floats."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from symreach.api.flows import CLOCK, INSTANT, Roles, rates_program, watch_map
from symreach.api.solvers import EndedError, Solver
from symreach.common.arrays import Array
from symreach.errors import DomainError
from symreach.model.expressions import Expr
from symreach.model.problem import Problem
from symreach.model.programs import variables_watch, watching
from symreach.program.schedule import Schedule
from symreach.steps.map import Map, at_step


def solutions(
    problem: Problem,
    carried: Array,
    signals: Sequence[Array],
    readings: Sequence[Array],
    steps: int,
    shown: Sequence[Expr] | None,
    points: int,
) -> Array:
    """The states, or what is `shown`, at so many `points` of each step and at the last sample.

    Each signal is shaped (samples, parts of a step, trajectories), and has `readings` at the
    samples themselves. What is shown needs both at the last sample too.
    """
    roles, n, count = Roles.of(problem, shown), len(problem.rates), carried.shape[1]
    sampled = [symbol for symbol in roles.held if symbol is not INSTANT]
    schedules, _ = watching(problem, variables_watch(sampled), searched=False)
    sample = Map(schedules, steps, timed=problem.time is not None)
    rates = Schedule(rates_program(problem, roles))
    watch = None if shown is None else watch_map(problem, roles, variables_watch(shown), ())[0]
    pushes = [signals[list(problem.signals).index(w)] for w in roles.disturbances]
    parts = math.lcm(points, *(push.shape[1] for push in pushes))
    solver, rows = Solver(rates, count), []
    for step in range(steps + (watch is not None)):
        after = sample.simulate(step, np.vstack([carried, *(s[step] for s in readings)])).outputs
        moving = np.vstack([carried[:n], *[np.full(count, step)] * (CLOCK in roles.moving)])
        for part in range(parts if step < steps else 1):
            instant = [np.full(count, part / parts)] * (watch is not None)
            pushed = (push[step, part * push.shape[1] // parts] for push in pushes)
            held = np.vstack([after[len(carried) :], *instant, *pushed])
            if part * points % parts == 0:
                rows.append(
                    watch.simulate(step, np.vstack([moving, held])).outputs
                    if watch
                    else np.vstack([moving[:n], carried[n : len(problem.states)]])
                )
            if step < steps:
                try:
                    moving = solver.advance(moving, held, 1 / parts)
                except EndedError as end:
                    raise _ended(problem, rates, end, step, part / parts) from None
        carried = np.vstack([moving[:n], after[n : len(carried)]])
    rows += [carried[: len(problem.states)]] * (watch is None)
    return np.stack([row.T for row in rows])


def _ended(
    problem: Problem, rates: Schedule, end: EndedError, step: int, share: float
) -> DomainError:
    program, steps = rates.program, step + share + end.time
    time = steps * float(problem.dt) if problem.has_dt else None
    when = f"after {steps:.6g} steps" if time is None else f"at time {time:.6g}"
    if end.node < 0:
        read = list(range(len(problem.rates)))
        what = f"a solution or its rate blows up {when}"
    else:
        read = program.inputs_behind({end.node})
        what = f"{program.node(end.node).complaint()}, but a solution breaks that {when}"
    where = ", ".join(f"{program.inputs[i]} = {end.inputs[i]:.6g}" for i in read)
    error = at_step(step + 1, f"{what}{', once it has come to ' * bool(where)}{where}.")
    error.time = time
    return error
