"""Real trajectories: simulated in batches, checked against each function's domain, and improved."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from symreach.common.arrays import Array
from symreach.common.errors import DomainError
from symreach.kernel.interval import Interval
from symreach.kernel.local import HUGE
from symreach.program.operations import Jump, Operation, Select, Within
from symreach.program.schedule import Evaluation, Group, Schedule
from symreach.propagate.problem import ReachProblem
from symreach.search.extremes import Extremes

Aim = Callable[[Array, Array], tuple[Array, Array]]  # see Goal.aim


@dataclass
class Batch:
    """Trajectories as columns."""

    roots: Array
    choices: Array
    paths: Array  # (steps + 1, outputs, count)
    args: list[list[Array]]  # for each step and group, if they were kept
    enclosure: Interval | None = None  # of the real paths, if floats have proven misleading

    @property
    def extremes(self) -> Extremes:
        paths = self.enclosure or Interval.of(self.paths)
        return Extremes.of(paths, self.roots, self.choices)


def _at_step(step: int, what: str) -> DomainError:
    error = DomainError(f"At step {step}, {what}")
    error.step = step
    return error


def undefined(
    schedule: Schedule, variable: int, step: int, inputs: Array, how: str = "breaks that"
) -> DomainError:
    program = schedule.program
    where = ", ".join(
        f"{program.inputs[i]} = {inputs[i]:.6g}" for i in program.inputs_behind({variable})
    )
    node = program.node(variable)
    is_law = type(node.operation) is Within
    return _at_step(
        step,
        f"{node.complaint()}, but a real trajectory {how}"
        f"{', once it has come to ' * bool(where)}{where}. Narrow the initial set or the signals, "
        f"or {'saturate the law' if is_law else 'guard the term with Piecewise or Max'}.",
    )


def evaluate(schedule: Schedule, inputs: Array, step: int) -> Evaluation:
    """One step of real trajectories, none of which may leave a function's domain."""
    result = schedule.evaluate(inputs)
    if result.undefined.max(initial=-1) >= 0:
        at = int(result.undefined.argmax())
        raise undefined(schedule, int(result.undefined[at]), step, inputs[:, at])
    return result


def take_step(
    course: ReachProblem, step: int, states: Array, signals: Array
) -> tuple[Array, Evaluation]:
    """The inputs, from the carried values and this step's choices, and what comes of them."""
    inputs = (
        np.vstack([states, course.signal_values(signals)]) if len(course.signals.lo) else states
    )
    result = evaluate(course.schedule(step), inputs, step + course.first_step)
    if not np.abs(result.outputs).max() <= HUGE:
        raise _at_step(
            step + course.first_step,
            f"a real trajectory grows past {HUGE:g}. "
            "Take fewer steps, narrow the initial set, or rescale the variables.",
        )
    return inputs, result


def _steps(
    course: ReachProblem, roots: Array, choices: Array, last: int
) -> Iterator[tuple[Array, Evaluation]]:
    states = course.start.states(roots, choices[: course.start.factors])
    for step in range(last):
        inputs, result = take_step(course, step, states, choices[course.signal_slice(step)])
        yield inputs, result
        states = result.outputs[: course.carried]


def simulate(
    course: ReachProblem, roots: Array, choices: Array, keep_args: bool = False, poles: bool = False
) -> Batch:
    """With `poles`, look for one between trajectories that pass it on either side."""
    paths, args = np.zeros((course.steps + 1, course.outputs, len(roots))), []
    paths[0, : course.carried] = course.start.states(roots, choices[: course.start.factors])
    for step, (_, result) in enumerate(_steps(course, roots, choices, course.steps)):
        paths[step + 1] = result.outputs
        if keep_args:
            args.append(result.args)
        for index, group in enumerate(course.schedule(step).groups if poles else ()):
            if group.operation.domain.pole is not None:
                _seek_pole(course, step, index, result, roots, choices)
    return Batch(roots, choices, paths, args)


def _sides(group: Group, result: Evaluation, index: int) -> Array:
    """Which stretch between poles each argument is in; NaN outside the node's branch."""
    domain, x = group.operation.domain, result.args[index][0]
    assert domain.pole is not None
    sides = (
        np.floor((x - domain.pole) / domain.period) if domain.period else np.sign(x - domain.pole)
    )
    return (
        sides
        if group.active is None
        else np.where(group.active.at(result.values) > 0.5, sides, np.nan)
    )


def _seek_pole(
    course: ReachProblem, step: int, index: int, result: Evaluation, roots: Array, choices: Array
) -> None:
    """Bisect between two such trajectories. Unless a jump lies between them, a pole does."""
    schedule = course.schedule(step)
    group = schedule.groups[index]
    sides = np.where(roots == roots[-1], _sides(group, result, index), np.nan)
    for place in np.flatnonzero(np.fmin.reduce(sides, axis=1) < np.fmax.reduce(sides, axis=1)):
        ends = [np.nanargmin(sides[place]), np.nanargmax(sides[place])]
        (a, b), size = choices[:, ends].T, np.ptp(result.args[index][0, place, ends])
        for _ in range(8):
            line = a[:, None] + np.outer(b - a, np.linspace(0, 1, 65))
            *_, (inputs, along) = _steps(course, np.full(65, roots[-1]), line, step + 1)
            crossings = np.flatnonzero(np.abs(np.diff(_sides(group, along, index)[place])) > 0)
            if not len(crossings):
                break
            k = crossings[0]
            (a, b), x = line[:, k : k + 2].T, along.args[index][0, place, k : k + 2]
            if np.ptp(x) < 1e-10 * size and group.operation.domain.holds_pole(
                Interval(x.min(), x.max())
            ):
                raise undefined(
                    schedule,
                    int(group.variables[place]),
                    step + course.first_step,
                    inputs[:, k],
                    "meets it",
                )


def _slopes(operation: Operation, args: Array) -> Array:
    """By differences: they only steer the search."""
    if isinstance(operation, Select):
        return np.stack([0 * args[0], args[0] > 0.5, args[0] <= 0.5])
    if isinstance(operation, Jump | Within):
        return np.full_like(args, isinstance(operation, Within))
    slopes, here = np.empty_like(args), operation.value(*args)
    for axis, x in enumerate(args):
        move = 1e-7 * np.abs(x) + 1e-11
        slopes[axis] = (operation.value(*args[:axis], x + move, *args[axis + 1 :]) - here) / move
    return slopes if np.isfinite(slopes).all() else np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def seeds(course: ReachProblem, objectives: Array) -> tuple[Array, Array]:
    """Each objective's step, and its weights on the outputs as a column.

    Objectives are numbered as the entries of a (steps + 1, 2, outputs) array: above, then below.
    """
    steps, side, output = np.unravel_index(objectives, (course.steps + 1, 2, course.outputs))
    weights = np.zeros((course.outputs, len(objectives)))
    weights[output, np.arange(len(objectives))] = 1 - 2 * side
    return steps, weights


def gradient(course: ReachProblem, batch: Batch, objectives: Array) -> Array:
    """Of each trajectory's own objective, along its choices, up to a positive scale for each."""
    (steps, weights), n = seeds(course, objectives), course.carried
    result, adjoint = np.zeros_like(batch.choices), np.zeros_like(weights)
    for step in reversed(range(steps.max())):
        schedule = course.schedule(step)
        values = schedule.pull_back(adjoint + weights * (steps == step + 1))
        for group, args in zip(schedule.groups[::-1], batch.args[step][::-1], strict=True):
            group.pull_back(values, _slopes(group.operation, args) * values[group.variables])
        adjoint[:n], result[course.signal_slice(step)] = values[:n], values[n + course.varying]
    adjoint += weights * (steps == 0)
    result[: course.start.factors] = np.einsum(
        "bnf,nb->fb", course.start.generators[batch.roots], adjoint[:n]
    )
    return np.nan_to_num(result)


def climb(
    course: ReachProblem, batch: Batch, objectives: Array, box: Interval, aim: Aim, rounds: int
) -> Iterator[Batch]:
    """Rprop within a box of choices for each trajectory; yields each batch tried, the best last.

    The first move is to a corner, which is where most extremes are. A move halves whenever its
    slope changes sign, which finds the others.
    """
    moves, last = box.hi - box.lo, np.zeros_like(box.lo)
    values, targets = aim(batch.paths, objectives)
    best, chosen = values, batch.choices
    for _ in range(rounds):
        signs = np.sign(gradient(course, batch, targets))
        moves = np.where(signs * last < 0, 0.5 * moves, moves)
        choices, last = np.clip(batch.choices + signs * moves, box.lo, box.hi), signs
        if (choices == batch.choices).all():
            break
        batch = simulate(course, batch.roots, choices, keep_args=True)
        yield batch
        values, targets = aim(batch.paths, objectives)
        chosen, best = np.where(values > best, choices, chosen), np.maximum(values, best)
    yield (
        batch
        if (chosen == batch.choices).all()
        else simulate(course, batch.roots, chosen, keep_args=True)
    )
