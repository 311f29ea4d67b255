"""Finds extreme trajectories that neither chance nor a gradient would, by evolutionary search.

At each step every survivor tries a few signals. Those that end up outermost survive, with others
spread over the rest of the set, since any of them may be outermost later.
"""

from __future__ import annotations

import numpy as np

from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.kernel.rounding import ratio
from symreach.propagate.problem import ReachProblem
from symreach.search.trajectories import take_step

FLAT = 1e-6  # of the greatest variance: less than this is not blown up by whitening
LITTER = 4
DIRECTIONS = 96


def _survivors(outputs: Array, carried: int, count: int, random: np.random.Generator) -> Array:
    unit = outputs[:carried] - outputs[:carried].mean(axis=1, keepdims=True)
    unit = ratio(unit, np.abs(unit).max(axis=1, keepdims=True))
    variances, axes = np.linalg.eigh(unit @ unit.T)
    whitened = ratio(axes.T @ unit, np.sqrt(variances + FLAT * variances.max())[:, None])
    along = np.vstack([outputs, random.normal(size=(DIRECTIONS, carried)) @ whitened])
    outermost = np.unique(np.r_[along.argmax(axis=1), along.argmin(axis=1)])
    # In each cell of a grid, the one that lies farthest out.
    cells = np.floor(
        ratio(whitened[-3:], np.abs(whitened).max()) * count ** (1 / min(carried, 3)) / 1.5
    )
    order = np.argsort(-(whitened**2).sum(axis=0))
    spread = order[np.unique(random.random(len(cells)) @ cells[:, order], return_index=True)[1]]
    return np.r_[outermost, random.permutation(spread)[:count]]


def evolve(
    problem: ReachProblem,
    roots: Array,
    factors: Array,
    random: np.random.Generator,
    deadline: Deadline,
) -> tuple[Array, Array]:
    """From a first generation: the ancestor and the choices of each step's extreme trajectories."""
    states, count = problem.initial.states(roots, factors), len(roots)
    generations = []
    for step in range(problem.steps):
        if deadline.passed:
            break
        parents = np.repeat(np.arange(states.shape[1]), LITTER)
        signals = np.clip(random.uniform(-3, 3, (len(problem.varying), len(parents))), -1.0, 1.0)
        outputs = take_step(problem, step, states[:, parents], signals).outputs
        kept = _survivors(outputs, problem.carried, count, random)
        best = np.r_[outputs[:, kept].argmax(axis=1), outputs[:, kept].argmin(axis=1)]
        generations.append((parents[kept], signals[:, kept], best))
        states = outputs[: problem.carried, kept]
    lines, choices = (
        np.zeros(0, dtype=int),
        np.zeros((problem.choices, 2 * problem.outputs * len(generations))),
    )
    for step, (parents, signals, best) in reversed(list(enumerate(generations))):
        lines = np.r_[lines, best]
        choices[problem.signal_slice(step), : len(lines)] = signals[:, lines]
        lines = parents[lines]
    choices[: len(factors)] = factors[:, lines]
    return lines, choices
