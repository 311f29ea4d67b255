"""Trajectories in floats: simulated in batches, searched for poles, and improved."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from symreach.algorithms.falsification.extremes import Extremes
from symreach.algorithms.propagation.floats import Simulation
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.algorithms.propagation.reverse import reverse_pass
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.dynamics.protocol import Trace, at_step
from symreach.errors import DomainError

Merit = Callable[[Array, Array], tuple[Array, Array]]  # see Goal.aim
STRETCH_ENTRIES = 50_000  # of the signals that are worked out at once
CONTINUOUS = 1e-10  # of its first size: a change that bisection shrinks this far is no jump


@dataclass
class Batch:
    """Trajectories as columns."""

    roots: Array
    choices: Array
    paths: Array  # (steps + 1, outputs, count), for all the steps or the first
    traces: list[Trace]  # if they were kept
    steps: int  # of the problem
    enclosure: Interval | None = None  # of the real paths, if floats have proven misleading

    @property
    def extremes(self) -> Extremes:
        paths = self.enclosure or Interval.of(self.paths)
        return Extremes.of(paths, self.roots, self.choices).padded(self.steps)

    def beside(self, other: Batch) -> Batch:
        """The trajectories of both, without their traces."""
        pairs = (self.roots, other.roots), (self.choices, other.choices), (self.paths, other.paths)
        roots, choices, paths = (np.concatenate(pair, axis=-1) for pair in pairs)
        return Batch(roots, choices, paths, [], self.steps)


def too_large(step: int) -> DomainError:
    return at_step(
        step,
        f"a real trajectory grows past {HUGE:g}. "
        "Take fewer steps, narrow the initial set, or rescale the variables.",
    )


def check_finite(simulation: Simulation) -> None:
    if not np.abs(simulation.states).max() <= HUGE:
        raise too_large(simulation.step)


def traces_of(problem: ReachProblem, roots: Array, choices: Array, stages: int) -> Iterator[Trace]:
    start = problem.initial.states(roots, choices[: problem.initial.factors])
    simulation, values = Simulation(problem.stage, start), np.zeros((0, 0, 0))
    stretch = max(1, STRETCH_ENTRIES // max(1, len(roots) * len(problem.exogenous)))

    def exogenous_at(step: int) -> Array:
        nonlocal values
        if not step % stretch:
            values = problem.exogenous_in(range(step, min(step + stretch, stages)), choices)
        return np.asarray(values[step % stretch])

    for trace in simulation.run(stages, exogenous_at):
        check_finite(simulation)
        yield trace


def simulate(
    problem: ReachProblem,
    roots: Array,
    choices: Array,
    traced: bool = False,
    poles: bool = False,
    last: int | None = None,
) -> Batch:
    """Up to row `last`. With `poles`, look for one between trajectories on either side of it."""
    last = problem.steps if last is None else last
    own = problem.until(last)
    spend(held := 8 * (own.steps + 1) * problem.outputs * len(roots))
    paths, traces = np.zeros((own.steps + 1, problem.outputs, len(roots))), []
    paths[0, : problem.dim] = problem.initial.states(roots, choices[: problem.initial.factors])
    for trace in traces_of(own, roots, choices, own.stages):
        paths[own.entries(trace.step)] = trace.outputs
        if traced:
            traces.append(trace)
            spend(held := held + trace.nbytes)
        if poles:
            _seek_poles(own, trace, roots, choices)
    return Batch(roots, choices, paths[: last + 1], traces, problem.steps)


def _seek_poles(problem: ReachProblem, trace: Trace, roots: Array, choices: Array) -> None:
    """Bisect between two such trajectories. Unless a jump lies between them, a pole does."""
    stage = problem.stage(trace.step)
    nodes, arguments, sides = stage.poles(trace)
    sides = np.where(roots == roots[-1], sides, np.nan)
    for place in np.flatnonzero(np.fmin.reduce(sides, axis=1) < np.fmax.reduce(sides, axis=1)):
        ends = [np.nanargmin(sides[place]), np.nanargmax(sides[place])]
        (a, b), size = choices[:, ends].T, np.ptp(arguments[place, ends])
        for _ in range(8):
            line = a[:, None] + np.outer(b - a, np.linspace(0, 1, 65))
            *_, last = traces_of(problem, np.full(65, roots[-1]), line, trace.step + 1)
            along = stage.poles(last)
            crossings = np.flatnonzero(np.abs(np.diff(along.sides[place])) > 0)
            if not len(crossings):
                break
            k = crossings[0]
            a, b = line[:, k : k + 2].T
            if np.ptp(along.arguments[place, k : k + 2]) < CONTINUOUS * size:
                node, inputs = int(nodes[place]), last.inputs[:, k]
                raise stage.undefined(trace.step, node, inputs, "meets it")


def gradient(problem: ReachProblem, batch: Batch, numbers: Array) -> Array:
    """Of each trajectory's own objective, along its choices, up to a positive scale for each."""
    objectives, result = problem.objectives(numbers), np.zeros_like(batch.choices)

    exogenous = problem.dim + problem.exogenous.varying

    def back(step: int, columns: Array, direction: Array) -> Array:
        weights = problem.stage(step).gradient(batch.traces[step], direction, columns)
        result[problem.choices_at(step)[:, None], columns] += weights[exogenous]
        return weights

    at_start = reverse_pass(problem, objectives.depths, problem.directions(objectives), back)
    generators = problem.initial.generators[batch.roots]
    result[: problem.initial.factors] = np.einsum("bnf,nb->fb", generators, at_start)
    return np.nan_to_num(result)


def ascend(
    problem: ReachProblem, batch: Batch, objectives: Array, box: Interval, aim: Merit, rounds: int
) -> Iterator[Batch]:
    """Rprop within a box of choices for each trajectory; yields each batch tried, the best last.

    The first move is to a corner, which is where most extremes are. A move halves whenever its
    slope changes sign, which finds the others.
    """
    moves, last = box.hi - box.lo, np.zeros_like(box.lo)
    again = partial(simulate, problem, batch.roots, traced=True, last=len(batch.paths) - 1)
    values, targets = aim(batch.paths, objectives)
    best, chosen = values, batch.choices
    for _ in range(rounds):
        signs = np.sign(gradient(problem, batch, targets))
        moves = np.where(signs * last < 0, 0.5 * moves, moves)
        choices, last = np.clip(batch.choices + signs * moves, box.lo, box.hi), signs
        if (choices == batch.choices).all():
            break
        batch = again(choices)
        yield batch
        values, targets = aim(batch.paths, objectives)
        chosen, best = np.where(values > best, choices, chosen), np.maximum(values, best)
    is_best = (chosen == batch.choices).all()
    yield batch if is_best else again(chosen)
