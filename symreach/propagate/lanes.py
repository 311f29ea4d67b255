"""Carries many sets through a game's steps at once, each until it is proven to win or to lose.

A set is kept as Taylor models for as long as that lasts, and looked up in the cells only now and
then. Boxing it at every step would lose about one cell's width each time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.absorption import absorbed
from symreach.kernel.induction import by_choice
from symreach.kernel.interval import Interval
from symreach.kernel.margins import Margins
from symreach.kernel.taylor import Basis, TaylorModels, reduce_order
from symreach.program.conditions import TRUE, Comparison, Condition, all_of, conjuncts, holds
from symreach.propagate.cases import Enclosed, enclose_cases
from symreach.propagate.game import MOVING, WATCHING, Game, Side

MOST_FORKS = 8  # into which the jumps may divide one lane
TOO_WIDE = 0.6  # of the domain: a wider set is given up
MOST_ORDER = 8  # generators kept for each state
FEW_STEPS = 48  # for which boxing the errors costs less than absorbing them


class Lanes(NamedTuple):
    """Sets of states, as columns, each with ranges for the signals: at the first step, and later.

    The last `held` factors of `basis` are spare, for the last signals to keep one value.
    """

    start: TaylorModels
    basis: Basis
    first: Interval
    later: Interval
    shape: tuple[int, int, int]  # of the lanes of one cell, as in `kernel.induction`
    held: int = 0


class Aim(NamedTuple):
    """What one side wants of the lanes."""

    side: Side
    enough: Array  # for each cell that they start from: a value that ends the work on it
    lost: Array  # for each node: whether a set centred there is of no more use to this side


class Stops(NamedTuple):
    """Lanes at one step, each with the greatest value of its forks that have ended, and the boxes
    of its other forks as rows."""

    step: int
    lanes: Array
    floors: Array
    boxes: Interval


class Passage(NamedTuple):
    """Zonotopes of some lanes at one step, each of which steps into its lane's next ones."""

    step: int
    lanes: Array
    models: TaylorModels


class Doubts(NamedTuple):
    """Limits that some trajectories of a lane or a cell may break. Those that do have lost."""

    owners: Array
    needed: Array  # whether the winning side's value holds only where the margin is positive
    sides: Array  # if not 0, a side for which all is lost where it is negative
    margins: Margins

    @staticmethod
    def join(parts: Sequence[Doubts], dim: int) -> Doubts:
        nothing = np.zeros(0, dtype=int), np.zeros(0, dtype=bool), np.zeros(0, dtype=int)
        owners, needed, sides = map(
            np.concatenate, zip(nothing, *(p[:3] for p in parts), strict=True)
        )
        return Doubts(owners, needed, sides, Margins.join([part.margins for part in parts], dim))

    def take(self, chosen: Array) -> Doubts:
        margins = self.margins.take(chosen)
        return Doubts(self.owners[chosen], self.needed[chosen], self.sides[chosen], margins)


@dataclass
class _Forks:
    lanes: Array
    models: TaylorModels
    best: Array  # (aims, forks)
    alive: Array  # (aims, forks): whether all that the side needs has held so far


def is_checkpoint(step: int) -> bool:
    """1, 2, 3, 4, 6, 8, 12, 16 and so on."""
    return step > 0 and step // (step & -step) <= 3


class Play:
    """After `run`, `values` has a row for each aim, and `stops` a list.

    With `closed`, each step starts from a plain zonotope and holds for all of it. With `traced`,
    `passages` has those on the first aim's way, and every step is looked up. Otherwise, if steps
    do not count, a lane that may break a limit goes on: it is `doubted`, its winning value holds of
    the trajectories that do not, and `doubts` says which those are.
    """

    def __init__(
        self, game: Game, lanes: Lanes, aims: Sequence[Aim], closed: bool, traced: bool = False
    ) -> None:
        self._game, self._lanes, self._aims, self._closed = game, lanes, aims, closed
        self._traced, self._each = traced, int(np.prod(lanes.shape))
        self._winning = np.array([aim.side.wins for aim in aims])[:, None]
        count = lanes.start.remainder.shape[1]
        self.values = np.full((len(aims), count), -np.inf)
        self.stops: list[list[Stops]] = [[] for _ in aims]
        self.passages: list[Passage] = []
        self._forked = np.zeros(count, dtype=bool)
        self.doubts: list[Doubts] = []
        self.doubted, self._doubting = np.zeros(count, dtype=bool), not (closed or game.is_graded)
        # To guide the search: each lane's last step, and how much each factor had spread it.
        self.ended, self.spread = np.zeros(count, dtype=int), np.zeros((lanes.basis.factors, count))

    def run(self, horizon: int, deadline: Deadline) -> bool:
        """False if time ran out first."""
        shape = self.values.shape
        forks = _Forks(
            np.arange(shape[1]), self._lanes.start, np.full(shape, np.inf), np.ones(shape, bool)
        )
        for step in range(horizon + 1):
            if deadline.passed:
                return False
            if step:
                self._arrive(step, forks)
                if self._traced or is_checkpoint(step) or step == horizon:
                    self._look_up(step, forks)
            if not len((forks := self._retire(step, forks)).lanes):
                break
            forks = self._advance(step, forks)
        forks.alive[:] = False
        self._retire(horizon, forks)
        return True

    def _gain(self, forks: _Forks, winning: bool, where: Any, value: float) -> None:
        own = forks.alive & where & (self._winning == winning)
        forks.best[own] = np.minimum(forks.best[own], value)

    def _end(self, forks: _Forks, winning: bool, where: Any) -> None:
        forks.alive &= ~(where & (self._winning == winning))

    def _arrive(self, step: int, forks: _Forks) -> None:
        """What has left the domain has lost, so only the rest is followed."""
        game, bounds = self._game, forks.models.bounds
        strays = game.strays(bounds)
        bounds = game.clipped(bounds)
        self._gain(forks, False, gone := (bounds.lo > bounds.hi).any(axis=0), -np.inf)
        self._end(forks, True, strays[list(game.listed) if self._doubting else ...].any(axis=0))
        if self._doubting:
            self._doubt_faces(forks, strays & ~gone)
        wide = ((bounds.hi - bounds.lo) > TOO_WIDE * game.sizes[:, None])[game.continuous]
        self._note_spread(forks, strays & ~gone)
        forks.alive &= ~(gone | wide.any(axis=0) & (step > 2))
        forks.models = forks.models._replace(bounds=bounds)

    def _doubt_faces(self, forks: _Forks, strays: Array) -> None:
        game, bounds = self._game, forks.models.bounds
        strays[list(game.listed)] = False
        low, high = Interval(game.outer.lo, game.inner.lo), Interval(game.inner.hi, game.outer.hi)
        self._doubt(forks, forks.models, strays & ~(bounds.lo >= low.hi[:, None]), low, 1.0)
        self._doubt(forks, forks.models, strays & ~(bounds.hi <= high.lo[:, None]), high, -1.0)

    def _doubt(
        self, forks: _Forks, models: TaylorModels, marked: Array, limits: Interval, sign: float
    ) -> None:
        """That sign · (model - limit) is positive, for the marked (models, forks)."""
        rows, own = np.nonzero(marked & forks.alive.any(axis=0))
        if not len(own):
            return
        lanes, alive = forks.lanes[own], forks.alive[:, own]
        needed = (alive & self._winning).any(axis=0)
        # A fork's models hold only of its own trajectories, which are not known.
        losing = (alive & ~self._winning).any(axis=0) & ~self._forked[lanes]
        parts = models.coefficients[rows, :, own], models.remainder[rows, own], limits[rows]
        margins = Margins.of(*parts, np.full(len(own), sign), self._game.dim)
        self.doubts.append(Doubts(lanes, needed, losing.astype(int), margins))
        self.doubted[lanes[needed]] = True

    def _look_up(self, step: int, forks: _Forks) -> None:
        bounds = Interval(forks.models.bounds.lo.T, forks.models.bounds.hi.T)
        centres = self._aims[0].side.tree.locate(bounds.mid)
        for (side, _, lost), best, alive in zip(self._aims, forks.best, forks.alive, strict=True):
            alive &= ~lost[centres]
            own = np.flatnonzero(alive & (side.values[centres] + side.cost * step < best))
            found = side.clamped(side.ceilings.over(bounds[own]) + side.cost * step)
            best[own] = np.minimum(best[own], found)
        self._prune(forks)
        for index, alive in enumerate(forks.alive):
            floors = self.values[index].copy()
            np.maximum.at(floors, forks.lanes[~alive], forks.best[index, ~alive])
            alive = alive & ~(self.doubted[forks.lanes] & self._winning[index])
            own = forks.lanes[alive]
            self.stops[index].append(Stops(step, own, floors[own], bounds[alive]))

    def _prune(self, forks: _Forks) -> None:
        """End the forks that have done enough, and those of cells that cannot gain."""
        cells = forks.lanes // self._each
        for aim, ended, best, alive in zip(
            self._aims, self.values, forks.best, forks.alive, strict=True
        ):
            best[:] = aim.side.clamped(best)
            alive &= best > aim.enough[cells]
            if self._each > 1 or len(np.unique(forks.lanes)) < len(forks.lanes):
                now, hoped = ended.copy(), ended.copy()
                np.maximum.at(now, forks.lanes, best)
                np.maximum.at(hoped, forks.lanes[~alive], best[~alive])
                alive &= hoped[forks.lanes] < now[forks.lanes]
                now, hoped = (
                    by_choice(x.reshape(-1, *self._lanes.shape)).min(axis=1) for x in (now, hoped)
                )
                alive &= ((now > aim.enough) & (hoped < now))[cells]

    def _retire(self, step: int, forks: _Forks) -> _Forks:
        if not (done := ~forks.alive.any(axis=0)).any():
            return forks
        for aim, values, best in zip(self._aims, self.values, forks.best, strict=True):
            np.maximum.at(values, forks.lanes[done], aim.side.clamped(best[done]))
        self.ended[forks.lanes[done]] = step
        self._note_spread(forks, np.broadcast_to(done, forks.models.remainder.shape))
        return _taken(forks, np.flatnonzero(~done))

    def _note_spread(self, forks: _Forks, states: Array) -> None:
        """Along the marked states, in the lanes that have no note yet."""
        own = np.flatnonzero(states.any(axis=0))
        own = own[~self.spread[:, forks.lanes[own]].any(axis=0)]
        terms = np.abs(forks.models.coefficients[:, self._lanes.basis.linear, own])
        weights = states[:, own] / self._game.sizes[:, None]
        self.spread[:, forks.lanes[own]] = (terms * weights[:, None]).sum(axis=0)

    def _advance(self, step: int, forks: _Forks) -> _Forks:
        game, basis = self._game, self._lanes.basis
        forks.models = self._reduced(step, forks.models)
        if self._traced and step:
            self.passages.append(Passage(step, forks.lanes, forks.models))
        room = np.bincount(forks.lanes)[forks.lanes] < MOST_FORKS
        inputs = self._with_signals(step, forks)
        found = enclose_cases(game.transition, MOVING, inputs, basis, room)
        outputs, known = found.outputs, ~found.unbounded
        if (found.troubled | ~known).any():
            self._judge_at_rest(step, forks, inputs, found)
        if found.sources is not None:
            self._forked[forks.lanes[np.bincount(found.sources) > 1]] = True
            forks = _taken(forks, found.sources)
        forks.alive &= known
        self._end(forks, True, found.troubled)
        for winning in (True, False):
            self._gain(forks, winning, found.empty, -np.inf)
        forks.alive &= ~found.empty
        self._judge(step, forks, outputs)
        forks.models = outputs.first(game.dim)
        return forks

    def _judge_at_rest(
        self, step: int, forks: _Forks, inputs: TaylorModels, found: Enclosed
    ) -> None:
        """What is unsafe has lost, and what is in the target has arrived, even if no further step
        is defined there. What else may be undefined has not lost by that, unless an input could be
        to blame: it stays open, so that the error is found."""
        game, troubled = self._game, np.zeros(len(forks.lanes), dtype=bool)
        troubled[found.troubled if found.sources is None else found.sources[found.troubled]] = True
        outputs, tape = game.transition.enclose(WATCHING, inputs, self._lanes.basis)
        defined, (safe, maybe_safe) = tape.status.is_defined, self._truth(game.safe, outputs)
        self._gain(forks, False, defined & ~maybe_safe, -np.inf)
        may_arrive = ~defined
        if game.target is not None:
            surely, maybe = self._truth(game.target, outputs)
            self._gain(forks, True, arrived := defined & safe & surely, step)
            forks.alive &= ~arrived
            may_arrive |= maybe
        self._end(forks, False, troubled & (may_arrive | (not game.controls)))

    def _judge(self, step: int, forks: _Forks, outputs: TaylorModels) -> None:
        """By the conditions. To arrive, a state must be safe too, but need not stay so."""
        game = self._game
        self._require(game.safe, forks, outputs)
        if game.target is not None:
            surely, maybe = self._truth(game.target, outputs)
            self._gain(forks, True, surely, step)
            self._gain(forks, False, ~maybe, -step - 1)
            self._end(forks, False, maybe)
            forks.alive &= ~surely
        if game.between != TRUE:
            self._require(game.between, forks, outputs)

    def _truth(self, condition: Condition, outputs: TaylorModels) -> tuple[Array, Array]:
        """Where it holds surely, and where it may."""
        ends = np.stack([outputs.bounds.lo, outputs.bounds.hi])
        found = holds(condition, self._game.watched, ends)
        surely, maybe = np.broadcast_to(found, ends[:, 0].shape)
        return surely, maybe

    def _require(self, condition: Condition, forks: _Forks, outputs: TaylorModels) -> None:
        """What breaks it has lost."""
        surely, maybe = self._truth(condition, outputs)
        self._gain(forks, False, ~maybe, -np.inf)
        forks.alive &= maybe
        self._note_open(forks, outputs, maybe & ~surely)
        if self._doubting:
            parts, marked = conjuncts(condition), np.zeros(outputs.remainder.shape, dtype=bool)
            for part in parts:
                if isinstance(part, Comparison):
                    marked[self._game.watched[part.form]] |= ~self._truth(part, outputs)[0]
            self._doubt(forks, outputs, marked, Interval.of(np.zeros(len(marked))), 1.0)
            others = all_of(part for part in parts if not isinstance(part, Comparison))
            surely = self._truth(others, outputs)[0]
        self._end(forks, True, ~surely)

    def _note_open(self, forks: _Forks, outputs: TaylorModels, doubtful: Array) -> None:
        """The spread of the comparisons that are open."""
        own, n = np.flatnonzero(doubtful), self._game.dim
        own = own[~self.spread[:, forks.lanes[own]].any(axis=0)]
        terms = np.abs(outputs.coefficients[n:, self._lanes.basis.linear, own])
        is_open = (outputs.bounds.lo[n:, own] <= 0) & (outputs.bounds.hi[n:, own] >= 0)
        self.spread[:, forks.lanes[own]] = (terms * is_open[:, None]).sum(axis=0)

    def _reduced(self, step: int, models: TaylorModels) -> TaylorModels:
        """Boxing wraps, so the order grows with the steps. Passages are kept, and so are lean."""
        n, fixed, width = self._game.dim, self._lanes.basis.width, models.coefficients.shape[1]
        keep = n * min(MOST_ORDER, 2 + step // (16 if self._closed else 4))
        if step > FEW_STEPS and len(self._game.signals.varying) > self._lanes.held:
            due = width > fixed + 2 * keep
            return absorbed(models, fixed, keep) if due else reduce_order(models, fixed, width)
        due = self._closed or step % 3 == 0 or width > fixed + 3 * keep
        return reduce_order(models, fixed, keep) if step and due else models

    def _with_signals(self, step: int, forks: _Forks) -> TaylorModels:
        lanes, count = self._lanes, len(self._game.signals)
        if not count:
            return forks.models
        ranges = (lanes.later if step else lanes.first)[:, forks.lanes]
        wide = (ranges.hi > ranges.lo).any(axis=1)
        columns = np.where(wide, forks.models.coefficients.shape[1] + np.cumsum(wide) - 1, -1)
        columns[count - lanes.held :] = np.arange(-lanes.held, 0) + lanes.basis.linear.stop
        return forks.models.extended(ranges, columns)


def _taken(forks: _Forks, chosen: Array) -> _Forks:
    return _Forks(
        forks.lanes[chosen],
        forks.models.take(chosen),
        forks.best[:, chosen],
        forks.alive[:, chosen],
    )
