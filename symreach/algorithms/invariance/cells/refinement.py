"""Subdivision: propagate the open cells, conclude what follows, and split those that stay open."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from symreach.algorithms.invariance.cells import moves
from symreach.algorithms.invariance.cells.examine import (
    CellTask,
    Findings,
    batch_size,
    examine_cells,
)
from symreach.algorithms.invariance.cells.trajectories import Provisional, UndecidedConstraints
from symreach.algorithms.invariance.game import Game, Side
from symreach.algorithms.invariance.options import SubdivisionOptions
from symreach.algorithms.limits import GRACE
from symreach.algorithms.propagation.initial import NARROWEST
from symreach.algorithms.workers import WorkerPool
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import enforced
from symreach.errors import ContradictionError
from symreach.kernel.induction import by_choice, coinductive, inductive
from symreach.kernel.subdivision import Subdivision


class Refinement:
    """The winning side is the first of `sides`. At all times, what they say is proven.

    With `closed`, each win can be traced by zonotopes that step into one another. With `refute`
    there are losing sides. Each node has `inputs` that won it and the `fineness` that they had.
    """

    def __init__(
        self,
        game: Game,
        tree: Subdivision,
        options: SubdivisionOptions,
        closed: bool,
        refute: bool = True,
    ) -> None:
        self.game, self.tree, self.closed, self._options = game, tree, closed, options
        unknown, count = np.full(len(tree), np.inf), moves.scenarios(game).lo.shape[1] * refute
        nothing = np.zeros(len(tree)) if game.is_graded else unknown
        self.sides = [Side(game, tree, True, unknown), *[Side(game, tree, False, nothing)] * count]
        self.inputs = np.zeros((len(tree), game.controls))
        self.finenesses = np.zeros(len(tree), dtype=np.int8)
        self.horizon = int(min(options.horizons.first, game.steps))
        self.fineness = self.examined = 0
        self._scores = np.zeros((len(tree), game.dim), dtype=np.float32)
        self._known = Provisional.none(len(tree))  # of each node, or of one that held it
        self.deferred = np.zeros(0, dtype=int)  # open cells that are left to contraction
        self.contracted: list[Side] | None = None  # for the next round: the sides, contracted
        # These two are of the deferred cells, and of the cells of the last round.
        self.constraints: list[UndecidedConstraints] = []
        self.provisional = unknown
        self._usual = self.horizon  # with which a round begins; `horizon` is the longest so far

    @property
    def won(self) -> Array:
        return self.sides[0].proven

    @property
    def lost(self) -> Array:
        return np.any(
            [side.proven for side in self.sides[1:]] or [np.zeros(len(self.tree))], axis=0
        )

    @property
    def undecided(self) -> Array:
        return self.tree.cells[~(self.won | self.lost)[self.tree.cells]]

    @property
    def open(self) -> Array:
        """The undecided cells; where steps count, also those whose steps are not known."""
        if not self.game.is_graded:
            return self.undecided
        least = -np.min([side.values for side in self.sides[1:]], axis=0)
        return self.tree.cells[(least < self.sides[0].values)[self.tree.cells]]

    @property
    def active(self) -> Array:
        """The open cells that are not deferred."""
        return np.setdiff1d(self.open, self.deferred, assume_unique=True)

    @property
    def coarse(self) -> Array:
        """The active cells that are large enough to be worth splitting."""
        cells = self.active
        volumes = self.volumes(cells)
        typical = np.exp(np.average(np.log(volumes), weights=volumes))
        return cells[volumes >= self._options.halving.small_cell * typical]

    @property
    def gap(self) -> float:
        """The undecided share of the volume that is not lost."""
        undecided, outer = self.undecided, self.outer_volume
        return self.volume(undecided) / outer if outer else float(len(undecided) > 0)

    @property
    def outer_volume(self) -> float:
        cells = self.tree.cells
        return self.volume(cells[~self.lost[cells]])

    def volume(self, cells: Array) -> float:
        return float(self.volumes(cells).sum())

    def volumes(self, cells: Array) -> Array:
        """As a share of the domain at one value of each listed state."""
        widths = (self.tree.upper[cells] - self.tree.lower[cells]) / self.game.sizes
        return np.asarray(widths[:, self.game.continuous].prod(axis=1))

    @property
    def node_bytes(self) -> int:
        return 8 * (5 * self.game.dim + 4 * len(self.sides) + self.game.controls + 8)

    def bytes_for(self, cells: int) -> int:
        """About what a round on so many cells needs."""
        nodes = len(self.tree) + 2 * cells
        if self.contracted:
            nodes += len(self.contracted[0].tree) // 2  # it keeps less of each
        return nodes * self.node_bytes + cells * self._options.linking.nbytes

    def examine(self, cells: Array, pool: WorkerPool) -> None:
        """Those that are still undecided at the horizon may be followed again, for longer."""
        self._forget_margins()
        horizon, needed = self._usual, [np.zeros(0)]
        inputs = moves.choices(self.game, self.fineness)
        while len(cells) and (found := self._propagated(cells, inputs, horizon, pool)):
            before = (self.won | self.lost)[found.cells]
            with enforced(pool.deadline.later(GRACE)):
                self._conclude(found, inputs)
            decided = (self.won | self.lost)[found.cells] & ~before
            needed.append(found.ended[decided & self.won[found.cells]])
            self.horizon, cells = max(self.horizon, horizon), self._waiting(found, horizon, decided)
            horizon = int(min(2 * horizon, self.game.steps))
        self.contracted = None
        if len(steps := np.concatenate(needed)):
            usual = 2 ** math.ceil(
                math.log2(max(np.quantile(steps, 0.9), self._options.horizons.first))
            )
            self._usual = int(min(usual, self.game.steps))

    def _forget_margins(self) -> None:
        """The deferred cells keep theirs: a provisional value needs all its constraints."""
        constraints = UndecidedConstraints.join(self.constraints, self.tree.dim)
        self.constraints = [constraints.take(np.isin(constraints.owners, self.deferred))]
        provisional = np.full(len(self.tree), np.inf)
        provisional[self.deferred] = self.provisional[self.deferred]
        self.provisional = provisional

    def _propagated(
        self, cells: Array, inputs: Interval, horizon: int, pool: WorkerPool
    ) -> Findings | None:
        game, options, fineness = self.game, self._options, self.fineness
        tried = [moves.winning(game, inputs, fineness, self.closed)]
        if len(game.signals.varying):
            tried += [moves.losing(game, i, fineness) for i in range(len(self.sides) - 1)]
        roomy = max(1, options.linking.cheap // len(cells))
        link_nodes = options.linking.cells * 2 ** len(game.continuous) * roomy
        task = partial(
            CellTask,
            self.sides,
            tried,
            known=None if self.closed or game.controls else self._known,
            contracted=self.contracted,
            horizon=horizon,
            closed=self.closed,
            link_nodes=link_nodes,
            options=options,
        )
        count = min(options.round_tasks, -(-len(cells) // batch_size(game, tried[0], options)))
        results = pool.run(examine_cells, [task(part) for part in np.array_split(cells, count)])
        found = list(filter(None, results))
        return Findings.join(found) if found else None

    def _conclude(self, found: Findings, inputs: Interval) -> None:
        cells = found.cells
        self.examined += len(cells)
        self._scores[cells] = found.scores
        self.constraints += found.constraints
        self.provisional[cells] = np.minimum(self.provisional[cells], found.provisional.values)
        own = found.provisional.values < np.inf
        self._known.values[cells[own]], self._known.steps[cells[own]] = found.provisional.take(own)
        for index in range(len(self.sides)):
            chosen = self._induce(index, found)
            if not index:
                own = cells[chosen >= 0]
                self.inputs[own] = inputs.mid.T[chosen[chosen >= 0]]
                self.finenesses[own] = self.fineness
        check_consistent(self.sides)

    def _induce(self, index: int, found: Findings) -> Array:
        """For each cell, the choice that has improved this side's value, or -1."""
        side = self.sides[index]
        cells = found.cells
        trajectories = found.trajectories[index]
        links = found.links[index]
        options, graded, direct = self._options, self.game.is_graded, by_choice(trajectories)
        values = side.values.copy()
        chosen = np.where(direct.min(axis=1) < values[cells], direct.argmin(axis=1), -1)
        values[cells] = np.minimum(values[cells], direct.min(axis=1))
        lasts = side.wins == (self.game.target is None)  # whether the claim is about all time
        if len(links.trajectories) and lasts:
            values, again = coinductive(
                self.tree, values, cells, trajectories, links, 0.0 if side.wins else -np.inf
            )
            chosen = np.where(again >= 0, again, chosen)
        if len(links.trajectories) and (graded or not lasts):
            settled = min(side.proof, 0.0) if graded else side.proof
            values, again = inductive(
                self.tree, values, cells, trajectories, links, settled, options.linking.rounds
            )
            chosen = np.where(again >= 0, again, chosen)
        self.sides[index] = replace(side, values=side.clamped(values))
        return chosen

    def _waiting(self, found: Findings, horizon: int, decided: Array) -> Array:
        """The cells that were still undecided, if more steps were paying, or are cheap while
        little is won."""
        options, cells = self._options, self.tree.cells
        waiting = found.cells[(found.ended >= horizon) & ~decided]
        late = np.count_nonzero(decided & (2 * found.ended > horizon))
        paying = (
            late
            > options.horizons.late_share * len(waiting)
            > options.horizons.late_share**2 * len(decided)
        )
        early = self.volume(cells[self.won[cells]]) < options.horizons.late_share * self.volume(
            waiting
        )
        work = horizon * (len(waiting) + options.horizons.step_overhead * bool(self.won.any()))
        # Under a disturbance the sets stop shrinking, so only smaller cells can make them fit.
        game = self.game
        shaken = game.target is None and len(game.signals) > game.controls + game.parameters
        cheap = early and work < options.horizons.cheap_steps and not shaken
        room = horizon < min(options.horizons.most, self.game.steps)
        return waiting if room and (cheap or paying) else waiting[:0]

    def split(self, cells: Array, halvings: int, by_width: bool = False) -> bool:
        """Each along the sides that keep it open most. False if none can be split."""
        options, game, grown = self._options, self.game, False
        scores = self._scores[cells] * np.float64(not by_width)
        for _ in range(halvings):
            lower, upper = self.tree.lower[cells], self.tree.upper[cells]
            widths = (upper - lower) / game.sizes
            widths *= upper - lower > NARROWEST * np.maximum(game.sizes, np.abs(lower))
            if not len(own := np.flatnonzero(widths.any(axis=1))):
                break
            cells, scores, widths, grown = cells[own], scores[own], widths[own], True
            typical = np.exp(np.log(widths + (widths == 0)).sum(axis=1) / (widths > 0).sum(axis=1))
            axes = (
                (scores + options.halving.width_share * widths / typical[:, None]) * (widths > 0)
            ).argmax(axis=1)
            self.cut(cells, axes, 0.5 * lower[own, axes] + 0.5 * upper[own, axes])
            scores[np.arange(len(cells)), axes] /= 2
            scores = np.repeat(
                scores / np.maximum(scores.sum(axis=1, keepdims=True), 0.5), 2, axis=0
            )
            cells = (self.tree.first[cells, None] + [0, 1]).ravel()
        return grown

    def cut(self, cells: Array, axes: Array, cuts: Array) -> None:
        """What is known of a cell holds of its halves."""
        source = np.r_[np.arange(len(self.tree)), np.repeat(cells, 2)]
        self.tree = self.tree.split(cells, axes, cuts)
        self.sides = [
            replace(side, tree=self.tree, values=side.values[source]) for side in self.sides
        ]
        self.inputs, self.finenesses = self.inputs[source], self.finenesses[source]
        self._scores, self._known = self._scores[source], self._known.take(source)

    def surround(self, point: Array) -> None:
        """Cut nested boxes around a point at which trajectories rest: one may map into itself."""
        game, cell = self.game, self.tree.locate(point[None])
        for radius in self._options.halving.nest:
            for axis in game.continuous:
                for side in (-1, 1):
                    cut = point[axis] + side * radius * game.sizes[axis]
                    if self.tree.lower[cell, axis] < cut < self.tree.upper[cell, axis]:
                        self.cut(cell, np.array([axis]), np.array([cut]))
                        cell = self.tree.first[cell] + (side < 0)


def check_consistent(sides: list[Side]) -> None:
    """No cell can need more steps than suffice for it."""
    winner, *losers = sides
    for loser in losers:
        if (wrong := (winner.values < -loser.values)[winner.tree.cells]).any():
            cell = winner.tree.cells[wrong.argmax()]
            raise ContradictionError(
                f"the states from {winner.tree.lower[cell]} to {winner.tree.upper[cell]} were "
                "proven both to have the property and to lack it"
            )
