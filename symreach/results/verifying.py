"""Sets up the search behind `System.verify`, and builds its verdict."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.goals.specification import SpecificationGoal
from symreach.algorithms.branch_and_bound.shortfall import CAUSES
from symreach.algorithms.branch_and_bound.verify import Decision, Failure, verify
from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.falsification.replay.enclosed import ValidatedRun
from symreach.algorithms.falsification.replay.exact import Replay
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.simulation.simulate import retraced
from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError
from symreach.common.labelled import labelled
from symreach.dynamics.flow.building import flow_problem
from symreach.errors import DomainError
from symreach.model.expressions import TRUE, Expr
from symreach.model.problem import Problem, names_of
from symreach.model.programs import Monitored, monitoring, numbered, outputs_of, parser_of
from symreach.program.conditions import TRUE as ALWAYS
from symreach.program.conditions import Condition, holds
from symreach.program.schedule import Schedule
from symreach.results.reaching import Exploration, map_problem
from symreach.results.verdict import Areas, Counterexample, Verdict


def verdict_of(exploration: Exploration) -> Verdict:
    problem = exploration.problem
    try:
        return _searched(exploration)
    except DomainError as error:
        # A trajectory often stops being defined just after it has stopped being safe.
        if error.step and problem.steps and problem.safe is not TRUE:
            steps = min(error.step, problem.steps) - 1
            shorter = replace(problem.asking(safe=problem.safe), steps=steps)
            try:
                earlier = verdict_of(replace(exploration, problem=shorter))
            except DomainError:
                raise error from None
            if earlier.status == "violated":
                return earlier
        raise


def posed(
    problem: Problem, roots: InitialSet, steps: int
) -> tuple[ReachProblem, SpecificationGoal]:
    """A flow's safety is watched all through a step, and its goal at the samples."""
    safe, goal = [("safe", problem.safe)], [("goal", problem.goal)]
    if problem.is_flow:
        throughout = None if problem.safe is TRUE else safe
        task, read = flow_problem(problem, (goal, throughout), roots, steps)
        (met, *kept), monitored = numbered(read, task.augmented)
        conditions = [*(kept or [ALWAYS]), met]
    else:
        schedules, conditions = monitoring(problem, safe + goal)
        task = map_problem(problem, schedules, roots, steps)
        monitored = outputs_of(conditions, task.augmented)
    return task, SpecificationGoal(conditions[0], conditions[1], monitored, Extremes.none(task))


def replay_of(
    problem: Problem, task: ReachProblem, wanted: SpecificationGoal
) -> Replay | ValidatedRun:
    validated = ValidatedRun(problem, task, wanted)
    return validated if problem.is_flow else Replay(problem, validated.fails)


def breach(problem: Problem, failure: Failure) -> str:
    when = "" if failure.time is None else f"time {failure.time:.6g}, from "
    values = ", ".join(f"{name} = {value:.9g}" for name, value in failure.at_instant)
    then = f", with {values} at that instant" * bool(values)
    return f"a real trajectory breaks {problem.safe} at {when}step {failure.step}{then}."


def _searched(exploration: Exploration) -> Verdict:
    problem, limits = exploration.problem, exploration.limits
    try:
        with limits.enforced(limits.options.last_grace):
            task, wanted = posed(problem, exploration.roots, exploration.steps)
            replay = replay_of(problem, task, wanted)
            answer = verify(task, wanted, limits, replay, len(problem.states))
    except OutOfBudgetError as error:
        cause, remedy = CAUSES[error.cause]
        reason = f"no step was bounded. {cause} {remedy}."
        answer = Decision("unknown", *exploration.unreached(len(problem.states)), 0, None, reason)
    message, found = answer.reason or claim(problem, exploration.steps), None
    if failure := answer.failure:
        found = counterexample(problem, failure)
        message = breach(problem, failure)
        if not failure.unsafe:
            message = f"a real trajectory never meets {problem.goal} in {failure.step} steps."
    tube = exploration.tube(answer.sets, answer.bounds, {})
    return Verdict(answer.status, message, tube, found, answer.step, areas(problem))


def areas(problem: Problem) -> Areas:
    return {name: _area(problem, c) for name, c in problem.conditions.items() if c is not TRUE}


def claim(problem: Problem, steps: int | None) -> str:
    """None stands for all time."""
    during, by = f"at every step from 0 to {steps}", f"by step {steps}"
    if problem.is_flow:
        during = f"at all times from step 0 to {steps}"
    if steps is None:
        during, by = "for ever", "at some step"
    claims = [f"{problem.safe} holds {during}"] * (problem.safe is not TRUE)
    if problem.goal is not TRUE:
        claims.append(f"every trajectory meets {problem.goal} {by}")
    return (", and ".join(claims) or "the condition always holds") + "."


def counterexample(problem: Problem, failure: Failure) -> Counterexample:
    """It has signals and inputs at the last step too, if the conditions read a signal."""
    names = problem.signature
    last = bool(problem.behind(problem.conditions.values()) & problem.signals.keys())
    rows = slice(len(failure.states) - 1 + last)
    disturbances = (
        failure.signals[rows, len(names.free) :]
        if failure.disturbances is None
        else failure.disturbances
    )
    at_sample = float(failure.step * problem.dt) if problem.has_dt else None
    steps, path, readings = len(failure.states) - 1, None, None
    if problem.is_flow:
        values = _values(problem, failure.signals[:steps])
        free = dict(zip(names.free, values.T, strict=False))
        readings = labelled(values[:, len(names.free) :], names.disturbances)
        disturbances = _as_read(problem, disturbances, readings)
        given = free, disturbances, failure.start[len(names.states) :], readings
        path = partial(retraced, problem, failure.states[0], given, steps)
    return Counterexample(
        labelled(failure.states, names.states),
        labelled(failure.inputs[rows], names.inputs),
        labelled(disturbances, names.disturbances),
        labelled(failure.start[len(names.states) :], names.parameters),
        failure.step,
        names.states,
        labelled(failure.outputs, names_of(problem.outputs)),
        at_sample if failure.time is None else failure.time,
        readings,
        path,
    )


def _area(problem: Problem, condition: Expr) -> tuple[set[str], Any]:
    """For a picture: in the states if they settle the condition, else in what it names."""
    symbols = problem.augmented
    if problem.behind([condition]) & {problem.time, *problem.signals}:
        symbols = sorted(condition.variables - {problem.time, *problem.fixed}, key=str)
    parser = parser_of(problem, symbols)
    forms, (read,) = Monitored.read(problem, parser, [("the condition", condition)])
    program, names = parser.builder.finish(forms), names_of(symbols)
    used = program.inputs_behind({v for form in program.outputs for v in form.terms})
    return {names[i] for i in used if i < len(names)}, partial(
        _holds, Schedule(program), read, names
    )


def _values(problem: Problem, places: Array) -> Array:
    """Of the signals at the samples, from where a search has put them."""
    values = places[:, : len(problem.signals)].copy()
    for i, signal in enumerate(problem.signals):
        if signal in problem.finite:
            values[:, i] = [float(problem.value_at(signal, place)) for place in places[:, i]]
    return values


def _as_read(problem: Problem, disturbances: Array, readings: Array) -> Array:
    """Noise that only the controller passes on to the states is given as it was read."""
    in_rates = problem.behind(problem.rates.values(), problem.control)
    sampled = problem.behind([*problem.control, *problem.updates.values()])
    noise = [w in sampled and w not in in_rates for w in problem.disturbances]
    held = np.repeat(np.asarray(readings), len(disturbances) // max(len(readings), 1), axis=0)
    return np.where(noise, held, disturbances)


@quietly
def _holds(
    schedule: Schedule,
    condition: Condition,
    names: tuple[str, ...],
    values: dict[str, Array],
    steps: Array,
) -> Array:
    """At points with these values; what the condition does not read may be left out."""
    rows = [*(values.get(name, np.zeros(len(steps))) for name in names), steps]
    outputs = schedule.evaluate(np.array(rows[: schedule.inputs], dtype=float)).outputs
    found = holds(condition, outputs_of([condition], 0), outputs[None])
    return np.broadcast_to(found, (1, len(steps)))[0]
