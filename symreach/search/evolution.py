"""Finds extreme trajectories that neither chance nor a gradient would, by breeding them.

At each step every survivor tries a few signals. Those that end up outermost survive, with others
spread over the rest of the set, since any of them may be outermost later.
"""

from __future__ import annotations

import numpy as np

from symreach.common.arrays import Array
from symreach.common.deadline import Deadline
from symreach.propagate.problem import ReachProblem
from symreach.search.trajectories import take_step

LITTER = 4
DIRECTIONS = 96


def _survivors(outputs: Array, carried: int, count: int, random: np.random.Generator) -> Array:
    unit = outputs[:carried] - outputs[:carried].mean(axis=1, keepdims=True)
    unit /= np.abs(unit).max(axis=1, keepdims=True) + 1e-300
    variances, axes = np.linalg.eigh(unit @ unit.T)
    whitened = axes.T @ unit / np.sqrt(variances + 1e-6 * variances.max() + 1e-300)[:, None]
    along = np.vstack([outputs, random.normal(size=(DIRECTIONS, carried)) @ whitened])
    outermost = np.unique(np.r_[along.argmax(axis=1), along.argmin(axis=1)])
    # In each cell of a grid, the one that lies farthest out.
    cells = np.floor(
        whitened[-3:] / (np.abs(whitened).max() + 1e-300) * count ** (1 / min(carried, 3)) / 1.5
    )
    order = np.argsort(-(whitened**2).sum(axis=0))
    spread = order[np.unique(random.random(len(cells)) @ cells[:, order], return_index=True)[1]]
    return np.r_[outermost, random.permutation(spread)[:count]]


def breed(
    course: ReachProblem,
    roots: Array,
    factors: Array,
    random: np.random.Generator,
    deadline: Deadline,
) -> tuple[Array, Array]:
    """From a first generation: the ancestor and the choices of each step's extreme trajectories."""
    states, count = course.start.states(roots, factors), len(roots)
    generations = []
    for step in range(course.steps):
        if deadline.passed:
            break
        parents = np.repeat(np.arange(states.shape[1]), LITTER)
        signals = np.clip(random.uniform(-3, 3, (len(course.varying), len(parents))), -1.0, 1.0)
        outputs = take_step(course, step, states[:, parents], signals)[1].outputs
        kept = _survivors(outputs, course.carried, count, random)
        best = np.r_[outputs[:, kept].argmax(axis=1), outputs[:, kept].argmin(axis=1)]
        generations.append((parents[kept], signals[:, kept], best))
        states = outputs[: course.carried, kept]
    lines, choices = (
        np.zeros(0, dtype=int),
        np.zeros((course.choices, 2 * course.outputs * len(generations))),
    )
    for step, (parents, signals, best) in reversed(list(enumerate(generations))):
        lines = np.r_[lines, best]
        choices[course.signal_slice(step), : len(lines)] = signals[:, lines]
        lines = parents[lines]
    choices[: len(factors)] = factors[:, lines]
    return lines, choices
