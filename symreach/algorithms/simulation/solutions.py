"""Trajectories of a differential equation under a sampled controller, in floats."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from symreach.algorithms.simulation.solvers import EndedError, Solver
from symreach.common.arrays import Array
from symreach.dynamics.flow.programs import CLOCK, Roles, monitor_program, rates_program
from symreach.dynamics.map import Map
from symreach.dynamics.protocol import at_step
from symreach.errors import DomainError
from symreach.model.expressions import Expr
from symreach.model.monitors import monitors_of
from symreach.model.problem import Problem
from symreach.model.programs import readout_program, step_program
from symreach.program.schedule import Schedule


def solutions(
    problem: Problem,
    augmented: Array,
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
    roles, n, count = Roles.of(problem, shown or ()), len(problem.rates), augmented.shape[1]
    held_values = monitors_of(roles.held)
    sample = Map.of(problem, step_program(problem, held_values, searched=False)[0])
    rates = Schedule(rates_program(problem, roles))
    monitor, readout = None, sample
    if shown is not None:
        monitor = Map.readout(problem, monitor_program(problem, roles, monitors_of(shown))[0])
        readout = Map.readout(problem, readout_program(problem, held_values, searched=False))
    disturbances = [signals[list(problem.signals).index(w)] for w in roles.disturbances]
    parts = math.lcm(points, *(series.shape[1] for series in disturbances))
    solver, rows = Solver(rates, count), []
    for step in range(steps + (monitor is not None)):
        stage = sample if step < steps else readout
        after = stage.simulate(step, np.vstack([augmented, *(s[step] for s in readings)])).outputs
        moving = np.vstack([augmented[:n], *[np.full(count, step)] * (CLOCK in roles.moving)])
        for part in range(parts if step < steps else 1):
            acting = (series[step, part * series.shape[1] // parts] for series in disturbances)
            held = np.vstack([after[stage.states :], *acting])
            if part * points % parts == 0:
                rows.append(
                    monitor.simulate(
                        step, np.vstack([moving, held, np.full(count, part / parts)])
                    ).outputs
                    if monitor
                    else np.vstack([moving[:n], augmented[n : len(problem.states)]])
                )
            if step < steps:
                try:
                    moving = solver.advance(moving, held, 1 / parts)
                except EndedError as end:
                    raise _ended(problem, rates, end, step, part / parts) from None
        augmented = np.vstack([moving[:n], after[n : stage.states]])
    rows += [augmented[: len(problem.states)]] * (monitor is None)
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
