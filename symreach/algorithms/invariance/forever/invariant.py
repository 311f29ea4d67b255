"""A proof that a whole initial set wins a game in which nobody steers.

Cells are refined only where trajectories go. The initial set is followed until it is in cells that
have won. Without a target, those cells and all that was passed through make an invariant set.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symreach.algorithms.falsification.ensembles import Cloud
from symreach.algorithms.invariance.cells.intermediates import (
    IntermediateSets,
    intermediates_of,
    trace,
)
from symreach.algorithms.invariance.cells.refinement import Refinement
from symreach.algorithms.invariance.forever.inclusion import (
    Inclusion,
    InclusionTask,
    InitialCells,
    check_inclusion,
)
from symreach.algorithms.invariance.game import Game
from symreach.algorithms.invariance.options import SubdivisionOptions
from symreach.algorithms.limits import Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.workers import WorkerPool
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.errors import DomainError
from symreach.kernel.subdivision import Subdivision
from symreach.sets import derived
from symreach.sets.lazy import LazySet
from symreach.sets.paved import Paved
from symreach.sets.unions import ZonotopeUnion

FEW_AXES = 3  # up to so many, cells can fill the space
FEW_PIECES = 128  # cost no more to follow than one
LATE_SCALES = (8.0, 4.0, 2.0, 1.3)  # of the box where trajectories end up: nested cells
PROBES = 8192  # trajectories that show which cells an open one leads to
PROBE_STEPS = 12
STEP_WORK = 8  # cells that cost as much as NumPy's calls for one more step
EDGE_ROUNDS = 5  # after which open cells at the edge of the domain show it to be too small


class InvariantSearch:
    """Call `advance` until it `is_proven` or has a `cause` to stop.

    `edges` has, for each state, values at which cells should end.
    """

    def __init__(
        self,
        game: Game,
        initial: InitialSet,
        cloud: Cloud,
        edges: list[list[float]],
        limits: Limits,
        options: SubdivisionOptions,
    ) -> None:
        self.game, self.cloud, self._limits, self._options = game, cloud, limits, options
        self._random = np.random.default_rng(limits.seed)
        tree, lasting = Subdivision.of(game.outer, game.listed), game.target is None
        self.search = Refinement(game, tree, self._options, closed=lasting, refute=False)
        self.waiting = InitialCells.of(initial)
        self._included = self.waiting.take(np.zeros(0, dtype=int))
        self.horizon = 4 * self._options.horizons.first  # for which the pieces are followed
        self.work, self.rounds, self.cause, self.is_cramped = 0, 0, "", False
        self.is_proven = False
        self.invariant: LazySet | None = None
        if lasting:
            self._nest()
        for axis in game.continuous:
            for edge in edges[axis]:
                self._cut(self.search.tree.cells, axis, edge)
        if len(game.continuous) <= FEW_AXES:
            while (
                len(cells := self.relevant())
                and len(cells) < self._options.halving.first_cells // 8
            ):
                if len(self.search.tree) > self._options.halving.first_cells:
                    break
                if not self.search.split(cells, 1, by_width=True):
                    break

    def _cut(self, cells: Array, axis: int, value: float) -> None:
        spend()
        tree = self.search.tree
        cells = cells[(tree.lower[cells, axis] < value) & (value < tree.upper[cells, axis])]
        self.search.cut(cells, np.full(len(cells), axis), np.full(len(cells), value))

    def _nest(self) -> None:
        """Boxes around where the trajectories end up. One of them may map into itself."""
        game, late = self.game, self.cloud.late
        for scale, share in zip(LATE_SCALES, self._options.halving.nest, strict=False):
            radius = np.maximum(scale * late.radius, share * game.sizes)
            for axis in game.continuous:
                for side in (-1, 1):
                    cell = self.search.tree.locate(late.mid[None])
                    self._cut(cell, axis, late.mid[axis] + side * radius[axis])

    def is_settled(self) -> bool:
        """Whether each of the latest states that were seen lies in a winning cell."""
        points = self.cloud.points
        points = points[((points >= self.cloud.late.lo) & (points <= self.cloud.late.hi)).all(1)]
        return bool(len(points) and self.search.won[self.search.tree.locate(points)].all())

    def relevant(self) -> Array:
        """The open cells that trajectories were seen in, and those that these lead to."""
        game, tree, random = self.game, self.search.tree, self._random
        marked = np.zeros(len(tree), dtype=bool)
        marked[tree.locate(self.cloud.points)] = True
        if self.rounds and len(self.waiting):  # they may hold starts that no simulation had
            pieces = self.waiting.take(random.integers(len(self.waiting), size=FEW_PIECES))
            for states, _ in self._probed(pieces.models(game.dim).bounds.mid, self.search.horizon):
                marked[tree.locate(states)] = True
        if len(cells := np.flatnonzero(marked & ~self.search.won)):
            cells = random.choice(cells, min(8 * len(cells), PROBES))
            # A little past each cell, since enclosures overlap its neighbours.
            shares = random.choice([-0.3, 0.0, 1.0, 1.3], (len(cells), game.dim))
            near = tree.lower[cells] + shares * tree.widths[cells]
            for states, _ in self._probed(near.T, PROBE_STEPS):
                marked[tree.locate(states)] = True
        return np.flatnonzero(marked & ~self.search.won)

    def _probed(self, states: Array, steps: int) -> Iterator[tuple[Array, Array]]:
        """From columns, with signals held at corners: each step's states as rows, and outputs."""
        game = self.game
        corners = self._random.choice([-1.0, 1.0], (len(game.signals.varying), states.shape[1]))
        signals = game.signals.values(corners)
        low = game.outer.lo[:, None]
        high = game.outer.hi[:, None]
        simulation = game.simulation(np.clip(np.nan_to_num(states), low, high))
        with suppress(DomainError):  # perhaps only where no trajectory goes
            for taken in simulation.run(steps, lambda _: signals):
                simulation.states = np.clip(np.nan_to_num(simulation.states), low, high)
                yield taken.inputs[: game.dim].T, taken.outputs

    def _seems_lost(self, steps: int) -> bool:
        """Whether states that were seen fail once the parameters may change."""
        game, points = self.game, self.cloud.points
        drawn = points[self._random.integers(len(points), size=PROBES // 8)]
        probes = self._probed(drawn.T, steps)
        return not all(game.safe.holds(outputs).all() for _, outputs in probes)

    def advance(self, pool: WorkerPool) -> None:
        search, limits, few = self.search, self._limits, len(self.game.continuous) <= FEW_AXES
        if not self.rounds and self.game.parameters and self._seems_lost(self.horizon):
            self.cause = "thin"
            return
        self.rounds += 1
        before = search.examined
        if len(cells := search.open):
            search.examine(cells, pool)
            self.work += search.examined - before + STEP_WORK * search.horizon
        grown = False
        if self.game.target is not None or search.won.any():
            grown = self._check_inclusion(pool)
        if not len(self.waiting):
            self._conclude()
            grown = True
        if self.is_proven or limits.deadline.passed:
            return
        cells = self.relevant()
        self.is_cramped = self.rounds >= EDGE_ROUNDS and self._at_edge(cells)
        halvings = self._options.halving.halvings if len(self.game.continuous) > 1 else 1
        pieces = len(self.waiting) + len(self._included)
        if search.bytes_for(len(search.open) + len(cells) * 2**halvings + pieces) > limits.memory:
            self.cause = "memory"
        elif not few and grown and self.is_settled():
            return
        elif not (search.split(cells, halvings) or grown):
            self.cause = "thin"
        if len(self.game.signals.varying):
            search.fineness = min(self.rounds // EDGE_ROUNDS, self._options.most_fineness)

    def _at_edge(self, cells: Array) -> bool:
        """Whether one touches a side of the domain that no trajectory was seen near."""
        tree, game, box = self.search.tree, self.game, self.cloud.box
        low = (tree.lower[cells] <= game.outer.lo) & (tree.upper[cells] < box.lo)
        high = (tree.upper[cells] >= game.outer.hi) & (tree.lower[cells] > box.hi)
        return bool((low | high)[:, game.continuous].any())

    def _check_inclusion(self, pool: WorkerPool) -> bool:
        """Whether another try may do better, even with the same cells."""
        side, options = self.search.sides[0], self._options
        tasks = [
            InclusionTask(side, own, self.horizon)
            for own in self.waiting.batches(self.game, options)
        ]
        results = list(filter(None, pool.run(check_inclusion, tasks)))
        if len(results) < len(tasks) or not tasks:
            return False
        included, ended, scores = Inclusion(*map(np.hstack, zip(*results, strict=True)))
        self.work += len(included) + STEP_WORK * int(ended.max())
        self._included = self._included.beside(self.waiting.take(included))
        late = ~included & (ended >= self.horizon) & (self.horizon < options.horizons.most)
        if late.any():
            self.horizon *= 2
        grown = bool(late.any())
        late &= np.count_nonzero(~included) >= FEW_PIECES  # few cost nothing to split as well
        failed = ~included & ~late
        pieces, scores = self.waiting.take(failed), scores[:, failed]
        # Until the cells hold where trajectories end up, small pieces would fail as well.
        eager = self.game.target is not None or self.is_settled()
        for halving in range(8):
            if not len(pieces) or (len(pieces) >= FEW_PIECES and (halving >= 2 or not eager)):
                break
            if (halves := pieces.halved(scores, self.game, options)) is None:
                break
            (pieces, scores), grown = halves, True
        self.waiting = self.waiting.take(late).beside(pieces)
        return grown

    def _conclude(self) -> None:
        """Traces every way again, step by step. What cannot be traced is open once more."""
        search, limits, game = self.search, self._limits, self.game
        if game.target is not None:
            self.is_proven = True
            return
        side, won = search.sides[0], search.tree.cells[search.won[search.tree.cells]]
        parts = [intermediates_of(search, won, self._options, limits.deadline)]
        if len(parts[0].failed):
            values = side.values.copy()
            values[parts[0].failed] = np.inf
            search.sides[0] = replace(side, values=values)
            if not search.split(parts[0].failed, 1):
                self.cause = "thin"
            return
        batches, nothing = self._included.batches(game, self._options), np.zeros(0, dtype=int)
        self._included = self._included.take(nothing)
        for pieces in batches:
            enough = np.zeros(len(pieces))
            found = trace(side, pieces.trajectories(game), enough, self.horizon, limits.deadline)
            self.waiting = self.waiting.beside(pieces.take(found.failed))
            self._included = self._included.beside(
                pieces.take(np.setdiff1d(np.arange(len(pieces)), found.failed))
            )
            models = pieces.models(game.dim)
            bounds = Interval(models.bounds.lo.T, models.bounds.hi.T)
            table = models.coefficients.transpose(2, 0, 1)
            own = ZonotopeUnion(table[..., 0], table[..., 1:], bounds.lo, bounds.hi)
            parts += [found, IntermediateSets(own, nothing, nothing, nothing)]
        if not len(self.waiting):
            zonotopes = IntermediateSets.join(parts, game.dim).zonotopes
            self.invariant = derived.Union((Paved(search.tree, search.won), zonotopes))
            self.is_proven = True
