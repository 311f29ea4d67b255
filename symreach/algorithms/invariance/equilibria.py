"""Finds points at which a game's trajectories come to rest, by simulation."""

from __future__ import annotations

import numpy as np

from symreach.algorithms.invariance.game import Game
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.errors import DomainError

STARTS = 256
MOST_STEPS = 4096
MOST_POINTS = 4
STRIDE = 32  # steps between two looks at the trajectories
AT_REST = 1e-6  # of the domain: a trajectory that moves less in one stride has arrived
APART = 0.01  # of the domain: points that are nearer count as one


def resting_points(game: Game, random: np.random.Generator, deadline: Deadline) -> Array:
    """As rows, with every signal at the middle of its range."""
    shrink = np.minimum(1.0, 2 * random.random(STARTS) ** 2)  # a basin is often small and central
    unit = random.uniform(-1, 1, (game.dim, STARTS)) * shrink
    states = game.outer.mid[:, None] + game.outer.radius[:, None] * unit
    for axis, values in game.listed.items():
        states[axis] = random.choice(values, STARTS)
    found: list[Array] = []
    for _ in range(MOST_STEPS // STRIDE):
        if deadline.passed or not states.size:
            break
        both = _after_stride(game, states)
        resting = (np.abs(both[1] - both[0]) < AT_REST * game.sizes[:, None]).all(axis=0)
        found += list(both[1][:, resting].T)
        states = both[1][:, ~resting]
    points: list[Array] = []
    for point in found:
        if all((np.abs(point - other) > APART * game.sizes).any() for other in points):
            points.append(point)
    return np.reshape(points[:MOST_POINTS], (-1, game.dim))


def _after_stride(game: Game, states: Array) -> Array:
    """Those that stay in the domain, before and after."""
    simulation, signals = game.simulation(states), game.signals.outer.mid[:, None]

    def held(step: int) -> Array:
        return np.repeat(signals, simulation.states.shape[1], axis=1)

    try:
        for _ in simulation.run(STRIDE, held):
            now = simulation.states.T
            inside = ((game.outer.lo <= now) & (game.outer.hi >= now)).all(axis=1)
            states, simulation.states = states[:, inside], simulation.states[:, inside]
            if not states.size:
                break
    except DomainError:  # perhaps at a state that is not safe anyway
        return np.zeros((2, game.dim, 0))
    return np.stack([states, simulation.states])
