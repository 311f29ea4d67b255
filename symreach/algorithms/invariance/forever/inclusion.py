"""Follows an initial set, in pieces, until each is proven to come to lie in winning cells."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.algorithms.invariance.cells import moves
from symreach.algorithms.invariance.cells.examine import batch_size
from symreach.algorithms.invariance.cells.trajectories import Aim, CellPropagation, CellTrajectories
from symreach.algorithms.invariance.game import Game, Side
from symreach.algorithms.invariance.options import SubdivisionOptions
from symreach.algorithms.propagation.initial import NARROWEST, InitialSet
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.boxing import reduce_order
from symreach.kernel.factors import FactorCuts
from symreach.kernel.induction import by_choice
from symreach.kernel.taylor import Basis, TaylorModels


@dataclass(frozen=True, eq=False)
class InitialCells:
    """Boxes of the factors of some roots, as columns."""

    initial: InitialSet
    roots: Array
    box: Interval

    @staticmethod
    def of(initial: InitialSet) -> InitialCells:
        ones = np.ones((initial.factors, len(initial.centres)))
        return InitialCells(initial, np.arange(len(initial.centres)), Interval(-ones, ones))

    def __len__(self) -> int:
        return len(self.roots)

    def take(self, which: Array) -> InitialCells:
        return InitialCells(self.initial, self.roots[which], self.box[:, which])

    def beside(self, other: InitialCells) -> InitialCells:
        ends = np.hstack([self.box.lo, other.box.lo]), np.hstack([self.box.hi, other.box.hi])
        return InitialCells(self.initial, np.r_[self.roots, other.roots], Interval(*ends))

    def models(self, dim: int) -> TaylorModels:
        """Plain zonotopes, within their bounds, that hold the first coordinates."""
        width = 1 + self.initial.factors
        return reduce_order(self.initial.models(self.roots, self.box, width).first(dim), width, 0)

    def trajectories(self, game: Game) -> CellTrajectories:
        tried = _moves(game)
        start = self.models(game.dim).take(np.repeat(np.arange(len(self)), math.prod(tried.shape)))
        first, later = (
            Interval(np.tile(x.lo, len(self)), np.tile(x.hi, len(self))) for x in tried[:2]
        )
        return CellTrajectories(start, Basis(self.initial.factors, 0), first, later, tried.shape)

    def batches(self, game: Game, options: SubdivisionOptions) -> list[InitialCells]:
        size = batch_size(game, _moves(game), options)
        return [
            self.take(np.arange(i, min(i + size, len(self)))) for i in range(0, len(self), size)
        ]

    def halved(
        self, scores: Array, game: Game, options: SubdivisionOptions
    ) -> tuple[InitialCells, Array] | None:
        """Each along its best factor, and the scores that are left. None if one is too narrow."""
        generators = np.abs(self.initial.generators[self.roots, : game.dim])
        spans = self.box.hi - self.box.lo
        widths = (generators / game.sizes[:, None]).sum(axis=1).T * spans * (spans > NARROWEST)
        if not widths.any(axis=0).all():
            return None
        merit = (scores + options.halving.width_share * widths / widths.sum(axis=0)) * (widths > 0)
        axes, scores = merit.argmax(axis=0), scores.copy()
        scores[axes, np.arange(len(self))] /= 2
        halves = InitialCells(self.initial, np.tile(self.roots, 2), self.box.halved(axes))
        kept = np.flatnonzero(~halves._is_outside())
        return halves.take(kept), np.tile(scores, 2)[:, kept]

    def _is_outside(self) -> Array:
        """Proven, by the half-spaces or the box of the root."""
        initial, cuts = self.initial, FactorCuts(self.initial.factors, len(self))
        initial.add_cuts(cuts, self.roots, self.box)
        bounds = self.models(initial.centres.shape[1]).bounds
        return cuts.empty | (bounds.lo > bounds.hi).any(axis=0)


def _moves(game: Game) -> moves.Moves:
    return moves.winning(game, moves.choices(game, 0), 0, closed=True)


class InclusionTask(NamedTuple):
    side: Side
    pieces: InitialCells
    horizon: int


class Inclusion(NamedTuple):
    included: Array
    ended: Array  # the last step that each piece was followed to
    scores: Array  # (factors, pieces): each one's share in the spread


@quietly
def check_inclusion(task: InclusionTask, deadline: Deadline) -> Inclusion | None:
    side, count = task.side, len(task.pieces)
    trajectories = task.pieces.trajectories(side.game)
    aim = Aim(side, np.full(count, side.proof), np.zeros(len(side.tree), dtype=bool))
    propagation = CellPropagation(side.game, trajectories, [aim], closed=True)
    if not propagation.run(task.horizon, deadline):
        return None
    spread = propagation.spread.reshape(
        len(propagation.spread), count, math.prod(trajectories.shape)
    ).sum(axis=2)
    return Inclusion(
        by_choice(propagation.values[0].reshape(-1, *trajectories.shape))[:, 0] <= side.proof,
        propagation.ended.reshape(count, -1).max(axis=1),
        np.nan_to_num(spread / spread.sum(axis=0)),
    )
