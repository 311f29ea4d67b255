"""The signals that each side of a game tries. Its own are points; the other's are parts that cover.

A higher `fineness` tries more points and cuts more parts.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.algorithms.invariance.cells.trajectories import CellTrajectories
from symreach.algorithms.invariance.game import Game
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.kernel.factors import or_whole
from symreach.kernel.taylor import Basis, box_models

MOST_CHOICES = 27  # of held inputs, at the least fineness
MOST_REPLIES = 8  # of held disturbances or parameters
MOST_SQUARED = 6  # factors that keep their second-order terms


class Moves(NamedTuple):
    """A column for each cell trajectory of a cell."""

    first: Interval
    later: Interval
    shape: tuple[int, int, int]
    held: int = 0

    def trajectories(self, boxes: Interval, closed: bool) -> CellTrajectories:
        """From boxes given as rows."""
        count, dim = boxes.lo.shape
        start = box_models(
            *(np.repeat(end.T, math.prod(self.shape), 1) for end in (boxes.lo, boxes.hi))
        )
        factors = dim + self.held
        basis = Basis(factors, 0 if closed or factors > MOST_SQUARED else factors)
        padded = np.pad(start.coefficients, ((0, 0), (0, basis.width - 1 - dim), (0, 0)))
        first, later = (Interval(np.tile(x.lo, count), np.tile(x.hi, count)) for x in self[:2])
        return CellTrajectories(
            start._replace(coefficients=padded), basis, first, later, self.shape, self.held
        )


def _combined(sides: Sequence[Interval], most: float = np.inf) -> Interval:
    """A column for each way to take one entry of each; a fixed sample if they are too many."""
    counts = [len(side.lo) for side in sides]
    if math.prod(counts) <= most:
        picks = np.indices(counts).reshape(len(counts), math.prod(counts))
    else:
        picks = np.random.default_rng(0).integers(
            np.array(counts)[:, None], size=(len(counts), int(most))
        )
    ends = np.reshape(
        [(s.lo[own], s.hi[own]) for s, own in zip(sides, picks, strict=True)],
        (-1, 2, picks.shape[1]),
    )
    return Interval(ends[:, 0], ends[:, 1])


def _crossed(a: Interval, b: Interval) -> Interval:
    """Each column of `a` on top of each of `b`."""
    lo, hi = (
        np.vstack([np.repeat(x, y.shape[1], axis=1), np.tile(y, x.shape[1])])
        for x, y in ((a.lo, b.lo), (a.hi, b.hi))
    )
    return Interval(lo, hi)


def real(game: Game, signals: range, values: Array) -> Interval:
    """Boxes, as columns, that each hold real values of these signals: these, if they are."""
    return or_whole(Interval.of(values), game.signals.outer[signals.start : signals.stop, None])


def points(game: Game, signals: range, count: int, most: int) -> Interval:
    """Up to `count` evenly spread values of each signal, and `most` combinations."""
    spans = {i: game.signals.inner[i] for i in signals}
    values = (
        game.places.get(i, np.unique(np.linspace(s.lo, s.hi, count))) for i, s in spans.items()
    )
    return real(game, signals, _combined(list(map(Interval.of, values)), most).lo)


def parts(game: Game, signals: range, most: int) -> Interval:
    """About `most` boxes that cover these signals. One that may change within a step stays whole,
    since it need not keep to one part."""
    sides, room, cut = [], most * MOST_REPLIES, [i for i in signals if i not in game.flowing]
    wide = [i for i in cut if i in game.signals.varying and i not in game.places]
    count = int(round(most ** (1 / max(1, len(wide))), 6))
    for i in signals:
        if i in cut and i in game.places and (room := room // len(game.places[i])):
            sides.append(Interval.of(game.places[i]))
            continue
        span = game.signals.outer[i]
        edges = np.linspace(span.lo, span.hi, 1 + (count if i in wide else 1))
        sides.append(Interval(edges[:-1], edges[1:]))
    return _combined(sides)


def _whole_where(game: Game, signals: Interval, rows: slice) -> Interval:
    result = Interval(signals.lo.copy(), signals.hi.copy())
    result.lo[rows] = game.signals.outer.lo[rows, None]
    result.hi[rows] = game.signals.outer.hi[rows, None]
    return result


def choices(game: Game, fineness: int) -> Interval:
    """The inputs that the winning side tries to hold."""
    return points(
        game, range(game.controls), 2 ** (fineness + 1) + 1, MOST_CHOICES * (1 + fineness)
    )


def winning(game: Game, inputs: Interval, fineness: int, closed: bool) -> Moves:
    """With `closed`, the parameters may change at every step, as the controller must assume."""
    count = len(game.signals)
    cases = parts(game, range(game.controls, count), 2**fineness)
    first, held = _crossed(inputs, cases), 0 if closed else game.parameters
    later = _whole_where(game, first, slice(game.controls, count - held))
    return Moves(first, later, (inputs.lo.shape[1], cases.lo.shape[1], 1), held)


def scenarios(game: Game) -> Interval:
    """Values of the parameters. Each has a losing side of its own, since it cannot change."""
    own = range(len(game.signals) - game.parameters, len(game.signals))
    return points(game, own, 3 if game.parameters == 1 else 2, MOST_REPLIES)


def losing(game: Game, scenario: int, fineness: int) -> Moves:
    cases = parts(game, range(game.controls), 2**fineness)
    disturbances = range(game.controls, len(game.signals) - game.parameters)
    replies = points(game, disturbances, 2 + (fineness > 1), MOST_REPLIES)
    first = _crossed(_crossed(cases, replies), scenarios(game)[:, [scenario]])
    later = _whole_where(game, first, slice(game.controls))
    return Moves(first, later, (1, cases.lo.shape[1], replies.lo.shape[1]))
