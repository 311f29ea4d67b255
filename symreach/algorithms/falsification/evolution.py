"""Finds extreme trajectories that neither chance nor a gradient would, by evolutionary search.

Those of a switching system graze a guard, and start from the middle of the set as often as from
its edge. So the beam keeps the edge of the states in each mode and in each cell of a grid.
"""

from __future__ import annotations

import numpy as np

from symreach.algorithms.falsification.trajectories import check_finite
from symreach.algorithms.propagation.floats import Simulation
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, axis_directions
from symreach.common.budget import Deadline

FLAT = 1e-6  # of the greatest variance: less than this is not blown up by whitening
LITTER = 3  # signals tried from each survivor: two opposite corners, and one at random
DIRECTIONS = 48  # along which the whole beam's outermost survive
FINEST_MOVE = 12  # halvings of a choice's range
FINEST = 1e-6  # of the states' range: the least cell of the grid


def starts(problem: ReachProblem, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Roots and the shared choices; many lie on a face, an edge or a corner."""
    factors = np.clip(random.uniform(-1.3, 1.3, (problem.shared, count)), -1.0, 1.0)
    return random.integers(len(problem.initial.centres), size=count), factors


def mutated(problem: ReachProblem, choices: Array, random: np.random.Generator) -> Array:
    """Each moved by a little, of any scale: its start, or its signals over a stretch of steps."""
    count, signals = choices.shape[1], len(problem.varying)
    scales, moves = 2.0 ** random.uniform(-FINEST_MOVE, 0, count), np.zeros_like(choices)
    at_start = random.random(count) < (0.25 if signals else 1.0)
    moves[: problem.shared] = random.normal(size=(problem.shared, count)) * scales * at_start
    steps = np.arange(problem.stages)[:, None]
    for _ in range(2 if signals else 0):
        first = random.integers(problem.stages, size=count)
        length = problem.stages ** random.random(count)
        sizes = random.normal(size=(signals, count)) * scales**0.5 * 2 * ~at_start
        stretch = ((steps >= first) & (steps < first + length))[:, None]
        moves[problem.shared :] += (stretch * sizes).reshape(-1, count)
    return np.clip(choices + moves, -1.0, 1.0)


class _Selection:
    """The grid adapts, so that about `count` survive."""

    def __init__(self, problem: ReachProblem, count: int, random: np.random.Generator) -> None:
        self._count, self._random, self._axes = count, random, problem.continuous
        self._discrete = list(problem.transition.layout.discrete)
        self._dim = min(len(self._axes), 3)
        self._side = (count / (4 * self._dim)) ** (1 / self._dim)

    def __call__(self, outputs: Array) -> Array:
        random, states = self._random, outputs[self._axes]
        unit = states - states.mean(axis=1, keepdims=True)
        unit = ratio(unit, np.abs(unit).max(axis=1, keepdims=True))
        variances, axes = np.linalg.eigh(unit @ unit.T)
        round_ = ratio(axes.T @ unit, np.sqrt(variances + FLAT * variances.max())[:, None])
        along = np.vstack([outputs, random.normal(size=(DIRECTIONS // 2, len(unit))) @ round_])
        outermost = [along.argmax(axis=1), along.argmin(axis=1)]
        main = ratio(round_[-self._dim :], 2 * np.abs(round_).max())
        cells = np.floor(main * self._side + random.random((self._dim, 1)))
        keys = np.vstack([cells, outputs[self._discrete]])
        order = np.argsort(keys := random.random(len(keys)) @ keys)
        first = np.flatnonzero(np.diff(keys[order], prepend=np.nan) != 0)
        sizes = np.diff(first, append=len(order))
        turn = np.linalg.qr(random.normal(size=(len(unit),) * 2))[0]
        heights = axis_directions(self._dim) @ turn[: self._dim] @ round_[:, order]
        tops = np.repeat(np.maximum.reduceat(heights, first, axis=1), sizes, axis=1)
        # Of equal trajectories one is enough.
        places = np.where(heights == tops, np.arange(len(order)), 0)
        kept = np.unique(
            np.r_[*outermost, order[np.maximum.reduceat(places, first, axis=1).ravel()]]
        )
        self._side = min(
            self._side * min(self._count / len(kept), 4) ** (0.7 / self._dim), 1 / FINEST
        )
        return (
            kept
            if len(kept) <= 2 * self._count
            else np.unique(np.r_[*outermost, random.choice(kept, self._count)])
        )


def evolve(
    problem: ReachProblem,
    roots: Array,
    shared: Array,
    levels: Array,
    random: np.random.Generator,
    deadline: Deadline,
) -> tuple[Array, Array]:
    """From the roots and the shared choices of a first generation: the ancestor and the choices of
    each trajectory that was found to pass one of the `levels`, shaped like `Extremes.values`."""
    start = problem.initial.states(roots, shared[: problem.initial.factors])
    simulation = Simulation(problem.stage, np.tile(start, LITTER))
    select = _Selection(problem, len(roots), random)
    ancestors = np.arange(len(roots))
    generations = []
    signals = np.zeros(0)

    def offspring(step: int) -> Array:
        nonlocal signals
        corners = np.sign(random.random((len(problem.varying), len(ancestors))) - 0.5)
        signals = np.hstack([corners, -corners, random.uniform(-1, 1, corners.shape)])
        return problem.exogenous_of(np.tile(shared[:, ancestors], LITTER), signals)

    for trace in simulation.run(problem.stages * (not deadline.passed), offspring):
        check_finite(simulation)
        outputs, moves = trace.outputs, trace.step < problem.steps
        kept = select(outputs) if moves else np.arange(outputs.shape[1])
        signed = np.vstack([outputs[:, kept], -outputs[:, kept]])
        wanted = levels.swapaxes(1, 2)[problem.entries(trace.step)].T.ravel()
        best = signed.argmax(axis=1)[signed.max(axis=1) > wanted]
        parents = (kept % len(ancestors)).astype(np.int32)
        generations.append((parents, signals[:, kept], np.unique(best)))
        if deadline.passed or not moves:
            break
        simulation.states = np.tile(simulation.states[:, kept], LITTER)
        ancestors = ancestors[parents]
    return _traced_back(problem, shared, generations)


def _traced_back(
    problem: ReachProblem, shared: Array, generations: list[tuple[Array, Array, Array]]
) -> tuple[Array, Array]:
    lines = np.zeros(0, dtype=int)
    choices = np.zeros((problem.choices, sum(len(best) for *_, best in generations)))
    for step, (parents, signals, best) in reversed(list(enumerate(generations))):
        lines = np.r_[lines, np.setdiff1d(best, lines)]
        choices[problem.signal_slice(step), : len(lines)] = signals[:, lines]
        lines = parents[lines]
    choices[: len(shared), : len(lines)] = shared[:, lines]
    return lines, choices[:, : len(lines)]
