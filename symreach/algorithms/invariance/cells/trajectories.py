"""Carries many sets through a game's steps at once, each until it is proven to win or to lose.

A set is kept as Taylor models for as long as that lasts, and looked up in the cells only now and
then. Boxing it at every step would lose about one cell's width each time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from symreach.algorithms.invariance.game import Game, Side
from symreach.algorithms.propagation.cases import Enclosed
from symreach.algorithms.propagation.models import Propagation, StageInputs
from symreach.algorithms.propagation.reduction import Growing
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.induction import by_choice
from symreach.kernel.margins import Margins
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.model.monitors import MonitoredCondition

MOST_BRANCHES = 8  # into which the jumps may divide one cell trajectory
LOOK_UP_PERIOD = 16  # steps, between the checkpoints
TOO_WIDE = 0.6  # of the domain: a wider set is given up
BOXING_ORDER = 16  # generators for each state, where only their number keeps a set from wrapping


class CellTrajectories(NamedTuple):
    """Sets of states, as columns, each with ranges for the signals: at the first step, and later.

    The last `held` factors of `basis` are spare, for the last signals to keep one value.
    """

    start: TaylorModels
    basis: Basis
    first: Interval
    later: Interval
    shape: tuple[int, int, int]  # of the cell trajectories of one cell, as in `kernel.induction`
    held: int = 0


class Provisional(NamedTuple):
    """For some sets: the winning value of the states that break no limit up to a step."""

    values: Array
    steps: Array

    @staticmethod
    def none(count: int) -> Provisional:
        return Provisional(np.full(count, np.inf), np.zeros(count, dtype=np.int32))

    def take(self, chosen: Array) -> Provisional:
        return Provisional(self.values[chosen], self.steps[chosen])


class Aim(NamedTuple):
    """What one side wants of the cell trajectories."""

    side: Side
    enough: Array  # for each cell that they start from: a value that ends the work on it
    lost: Array  # for each node: whether a set centred there is of no more use to this side
    contracted: Side | None = None  # what was proven for that side on another tree


class Stops(NamedTuple):
    """Cell trajectories at one step. Each has the greatest value of its mode branches that have
    ended, and the boxes of its other branches as rows."""

    step: int
    trajectories: Array
    floors: Array
    boxes: Interval


class IntermediateStep(NamedTuple):
    """Zonotopes of some cell trajectories at one step. Each steps into those of the next."""

    step: int
    trajectories: Array
    models: TaylorModels


class UndecidedConstraints(NamedTuple):
    """Limits that some states of a cell, or of a cell trajectory, may break. Those have lost."""

    owners: Array
    needed: Array  # whether the winning side's value holds only where the margin is positive
    sides: Array  # if not 0, a side for which all is lost where it is negative
    margins: Margins

    @staticmethod
    def join(parts: Sequence[UndecidedConstraints], dim: int) -> UndecidedConstraints:
        nothing = np.zeros(0, dtype=int), np.zeros(0, dtype=bool), np.zeros(0, dtype=int)
        owners, needed, sides = map(
            np.concatenate, zip(nothing, *(p[:3] for p in parts), strict=True)
        )
        return UndecidedConstraints(
            owners, needed, sides, Margins.join([part.margins for part in parts], dim)
        )

    def take(self, chosen: Array) -> UndecidedConstraints:
        margins = self.margins.take(chosen)
        return UndecidedConstraints(
            self.owners[chosen], self.needed[chosen], self.sides[chosen], margins
        )


@dataclass
class _Branches:
    trajectories: Array
    models: TaylorModels
    best: Array  # (aims, branches)
    alive: Array  # (aims, branches): whether all that the side needs has held so far


def is_checkpoint(step: int) -> bool:
    """1, 2, 3, 4, 6, 8, 12, 16 and so on."""
    return step > 0 and step // (step & -step) <= 3


class CellPropagation:
    """After `run`, `values` has a row for each aim, and `stops` a list.

    With `closed`, each step starts from a plain zonotope and holds for all of it. With `traced`,
    `intermediates` has those that the first aim passes, and every step is looked up. Otherwise, if
    steps do not count, a cell trajectory that may break a limit goes on: it is `conditional`, its
    winning value holds of the states that do not, and `constraints` says which those are.
    """

    def __init__(
        self,
        game: Game,
        trajectories: CellTrajectories,
        aims: Sequence[Aim],
        closed: bool,
        traced: bool = False,
    ) -> None:
        self._game, self._trajectories, self._aims, self._closed = game, trajectories, aims, closed
        self._traced, self._each = traced, int(np.prod(trajectories.shape))
        self._winning = np.array([aim.side.wins for aim in aims])[:, None]
        count = trajectories.start.remainder.shape[1]
        self.values = np.full((len(aims), count), -np.inf)
        self.stops: list[list[Stops]] = [[] for _ in aims]
        self.intermediates: list[IntermediateStep] = []
        self._branched = np.zeros(count, dtype=bool)
        self.constraints: list[UndecidedConstraints] = []
        self.last_limits = np.full(count, -1)  # the last step of those that it needs
        self._step = 0
        self._keeps_constraints = not (closed or game.is_graded)
        # To guide the search: the last step of each, and how much each factor had spread it.
        self.ended = np.zeros(count, dtype=int)
        self.spread = np.zeros((trajectories.basis.factors, count))

    @property
    def conditional(self) -> Array:
        return self.last_limits >= 0

    def run(self, horizon: int, deadline: Deadline, known: Provisional | None = None) -> bool:
        """False if time ran out first. `known` is of each cell, under any signals."""
        game, given, shape = self._game, self._trajectories, self.values.shape
        best, alive = np.full(shape, np.inf), np.ones(shape, dtype=bool)
        branches = _Branches(np.arange(shape[1]), given.start, best, alive)
        inputs = given.start

        def inputs_of(step: int, models: TaylorModels) -> StageInputs:
            nonlocal inputs
            if self._traced and step:
                self.intermediates.append(IntermediateStep(step, branches.trajectories, models))
            inputs = self._with_signals(step, models, branches.trajectories)
            counts = np.bincount(branches.trajectories)[branches.trajectories]
            return StageInputs(inputs, divisible=counts < MOST_BRANCHES)

        reduction = Growing(given.basis.width, self._closed, len(game.signals.varying) > given.held)
        if not (reduction.plain or reduction.absorbs):
            reduction = replace(reduction, most_order=BOXING_ORDER)
        propagation = Propagation(lambda _: game.transition, given.start, given.basis, reduction)
        if deadline.passed:
            return False
        for step, found in enumerate(
            propagation.run(range(horizon + 1 if shape[1] else 0), inputs_of)
        ):
            self._step = step
            branches = self._judged(step, branches, inputs, found)
            if step == horizon:
                break
            if deadline.passed:
                return False
            self._arrive(step + 1, branches)
            if known:
                self._take_over(known.take(branches.trajectories // self._each), branches)
            if self._traced or is_checkpoint(step + 1) or step + 1 == horizon:
                self._look_up(step + 1, branches)
                self._stop(step + 1, branches)
            elif (step + 1) % LOOK_UP_PERIOD == 0:
                self._look_up(step + 1, branches)
            if not len((branches := self._retire(step + 1, branches)).trajectories):
                break
            propagation.models = branches.models
        branches.alive[:] = False
        self._retire(horizon, branches)
        return True

    def _take_over(self, known: Provisional, branches: _Branches) -> None:
        """A part of a cell need be followed only as far as the whole might break a limit."""
        is_past = (known.steps == self._step) & (known.values < np.inf)
        own = branches.alive & is_past & self._winning
        branches.best[:] = np.where(own, np.minimum(branches.best, known.values), branches.best)
        branches.alive &= ~is_past

    def _gain(self, branches: _Branches, winning: bool, where: Any, value: float) -> None:
        if where.any():
            own = branches.alive & where & (self._winning == winning)
            np.minimum(branches.best, value, out=branches.best, where=own)

    def _end(self, branches: _Branches, winning: bool, where: Any) -> None:
        branches.alive &= ~(where & (self._winning == winning))

    def _arrive(self, step: int, branches: _Branches) -> None:
        """What has left the domain has lost, so only the rest is followed."""
        game, bounds = self._game, branches.models.bounds
        strays = game.strays(bounds)
        bounds = game.clipped(bounds)
        self._gain(branches, False, gone := (bounds.lo > bounds.hi).any(axis=0), -np.inf)
        self._end(
            branches,
            True,
            strays[list(game.listed) if self._keeps_constraints else ...].any(axis=0),
        )
        if self._keeps_constraints:
            self._keep_face_constraints(branches, strays & ~gone)
        wide = ((bounds.hi - bounds.lo) > TOO_WIDE * game.sizes[:, None])[game.continuous]
        self._note_spread(branches, strays & ~gone)
        branches.alive &= ~(gone | wide.any(axis=0) & (step > 2))
        branches.models = branches.models._replace(bounds=bounds)

    def _keep_face_constraints(self, branches: _Branches, strays: Array) -> None:
        game, bounds = self._game, branches.models.bounds
        strays[list(game.listed)] = False
        low, high = Interval(game.outer.lo, game.inner.lo), Interval(game.inner.hi, game.outer.hi)
        self._keep_constraints(
            branches, branches.models, strays & ~(bounds.lo >= low.hi[:, None]), low, 1.0
        )
        self._keep_constraints(
            branches, branches.models, strays & ~(bounds.hi <= high.lo[:, None]), high, -1.0
        )

    def _keep_constraints(
        self,
        branches: _Branches,
        models: TaylorModels,
        marked: Array,
        limits: Interval,
        sign: float,
    ) -> None:
        """That sign · (model - limit) is positive, for the marked (models, branches)."""
        rows, own = np.nonzero(marked & branches.alive.any(axis=0))
        if not len(own):
            return
        trajectories, alive = branches.trajectories[own], branches.alive[:, own]
        needed = (alive & self._winning).any(axis=0)
        # A mode branch's models hold only of its own trajectories, which are not known.
        losing = (alive & ~self._winning).any(axis=0) & ~self._branched[trajectories]
        parts = models.coefficients[rows, :, own], models.remainder[rows, own], limits[rows]
        margins = Margins.of(*parts, np.full(len(own), sign), self._game.dim)
        self.constraints.append(
            UndecidedConstraints(trajectories, needed, losing.astype(int), margins)
        )
        self.last_limits[trajectories[needed]] = self._step

    def _look_up(self, step: int, branches: _Branches) -> None:
        bounds = Interval(branches.models.bounds.lo.T, branches.models.bounds.hi.T)
        centres = self._aims[0].side.tree.locate(bounds.mid)
        for aim, best, alive in zip(self._aims, branches.best, branches.alive, strict=True):
            alive &= ~aim.lost[centres]
            hopeful = alive & (aim.side.values[centres] + aim.side.cost * step < best)
            _land(aim.side, step, bounds, np.flatnonzero(hopeful), best)
            if aim.contracted:
                _land(aim.contracted, step, bounds, np.flatnonzero(alive & (best == np.inf)), best)
        self._prune(branches)

    def _stop(self, step: int, branches: _Branches) -> None:
        bounds = Interval(branches.models.bounds.lo.T, branches.models.bounds.hi.T)
        for index, alive in enumerate(branches.alive):
            floors = self.values[index].copy()
            np.maximum.at(floors, branches.trajectories[~alive], branches.best[index, ~alive])
            alive = alive & ~(self.conditional[branches.trajectories] & self._winning[index])
            own = branches.trajectories[alive]
            self.stops[index].append(Stops(step, own, floors[own], bounds[alive]))

    def _prune(self, branches: _Branches) -> None:
        """End the mode branches that have done enough, and those of cells that cannot gain."""
        cells = branches.trajectories // self._each
        for aim, ended, best, alive in zip(
            self._aims, self.values, branches.best, branches.alive, strict=True
        ):
            best[:] = aim.side.clamped(best)
            alive &= best > aim.enough[cells]
            if self._each > 1 or len(np.unique(branches.trajectories)) < len(branches.trajectories):
                now, hoped = ended.copy(), ended.copy()
                np.maximum.at(now, branches.trajectories, best)
                np.maximum.at(hoped, branches.trajectories[~alive], best[~alive])
                alive &= hoped[branches.trajectories] < now[branches.trajectories]
                now, hoped = (
                    by_choice(x.reshape(-1, *self._trajectories.shape)).min(axis=1)
                    for x in (now, hoped)
                )
                alive &= ((now > aim.enough) & (hoped < now))[cells]

    def _retire(self, step: int, branches: _Branches) -> _Branches:
        if not (done := ~branches.alive.any(axis=0)).any():
            return branches
        for aim, values, best in zip(self._aims, self.values, branches.best, strict=True):
            np.maximum.at(values, branches.trajectories[done], aim.side.clamped(best[done]))
        self.ended[branches.trajectories[done]] = step
        self._note_spread(branches, np.broadcast_to(done, branches.models.remainder.shape))
        return _taken(branches, np.flatnonzero(~done))

    def _note_spread(self, branches: _Branches, states: Array) -> None:
        """Along the marked states, in the cell trajectories that have no note yet."""
        own = np.flatnonzero(states.any(axis=0))
        own = own[~self.spread[:, branches.trajectories[own]].any(axis=0)]
        terms = np.abs(branches.models.coefficients[:, self._trajectories.basis.linear, own])
        weights = states[:, own] / self._game.sizes[:, None]
        self.spread[:, branches.trajectories[own]] = (terms * weights[:, None]).sum(axis=0)

    def _judged(
        self, step: int, branches: _Branches, inputs: TaylorModels, found: Enclosed
    ) -> _Branches:
        """The branches after a step, in which some may have divided."""
        status = found.status
        if (found.maybe_undefined | status.unbounded).any():
            self._judge_at_rest(step, branches, inputs, found)
        if found.sources is not None:
            self._branched[branches.trajectories[np.bincount(found.sources) > 1]] = True
            branches = _taken(branches, found.sources)
        branches.alive &= ~status.unbounded
        self._end(branches, True, found.maybe_undefined)
        for winning in (True, False):
            self._gain(branches, winning, status.empty, -np.inf)
        branches.alive &= ~status.empty
        self._judge(step, branches, found.outputs)
        branches.models = found.outputs.first(self._game.dim)
        return branches

    def _judge_at_rest(
        self, step: int, branches: _Branches, inputs: TaylorModels, found: Enclosed
    ) -> None:
        """What is unsafe has lost, and what is in the target has arrived, even if no further step
        is defined there. What else may be undefined has not lost by that, unless an input could be
        to blame: it stays open, so that the error is found."""
        game, unsure = self._game, np.zeros(len(branches.trajectories), dtype=bool)
        cases = found.maybe_undefined
        unsure[cases if found.sources is None else found.sources[cases]] = True
        outputs, tape = game.readout.enclose(step, inputs, self._trajectories.basis)
        defined = tape.status.is_defined
        safe, maybe_safe, arrived, maybe_arrived = game.at_rest(outputs.bounds)
        self._gain(branches, False, defined & ~maybe_safe, -np.inf)
        self._gain(branches, True, arrived := defined & safe & arrived, step)
        branches.alive &= ~arrived
        self._end(branches, False, unsure & (~defined | maybe_arrived | (not game.controls)))

    def _judge(self, step: int, branches: _Branches, outputs: TaylorModels) -> None:
        """By the conditions. To arrive, a state must be safe too, but need not stay so."""
        game = self._game
        self._require(game.safe, branches, outputs)
        if game.target is not None:
            surely, maybe = game.target.truth(outputs.bounds)
            self._gain(branches, True, surely, step)
            self._gain(branches, False, ~maybe, -step - 1)
            self._end(branches, False, maybe)
            branches.alive &= ~surely
        self._require(game.between, branches, outputs)

    def _require(
        self, condition: MonitoredCondition, branches: _Branches, outputs: TaylorModels
    ) -> None:
        """What breaks it has lost."""
        if condition.always_holds:
            return
        surely, maybe = condition.truth(outputs.bounds)
        self._gain(branches, False, ~maybe, -np.inf)
        branches.alive &= maybe
        self._note_open(branches, outputs, maybe & ~surely)
        if self._keeps_constraints:
            parts, marked = condition.conjuncts, np.zeros(outputs.remainder.shape, dtype=bool)
            for part in parts:
                if part.is_comparison:
                    marked[part.outputs] |= ~part.holds(outputs.bounds.lo)
            self._keep_constraints(
                branches, outputs, marked, Interval.of(np.zeros(len(marked))), 1.0
            )
            others = MonitoredCondition.all_of(part for part in parts if not part.is_comparison)
            surely = others.holds(outputs.bounds.lo)
        self._end(branches, True, ~surely)

    def _note_open(self, branches: _Branches, outputs: TaylorModels, undecided: Array) -> None:
        """The spread of the comparisons that are open."""
        own, n = np.flatnonzero(undecided), self._game.dim
        own = own[~self.spread[:, branches.trajectories[own]].any(axis=0)]
        terms = np.abs(outputs.coefficients[n:, self._trajectories.basis.linear, own])
        is_open = (outputs.bounds.lo[n:, own] <= 0) & (outputs.bounds.hi[n:, own] >= 0)
        self.spread[:, branches.trajectories[own]] = (terms * is_open[:, None]).sum(axis=0)

    def _with_signals(self, step: int, models: TaylorModels, owners: Array) -> TaylorModels:
        given, count = self._trajectories, len(self._game.signals)
        ranges = (given.later if step else given.first)[:, owners]
        wide = (ranges.hi > ranges.lo).any(axis=1)
        columns = np.where(wide, models.coefficients.shape[1] + np.cumsum(wide) - 1, -1)
        columns[count - given.held :] = np.arange(-given.held, 0) + given.basis.linear.stop
        return models.extended(ranges, columns)


def _land(side: Side, step: int, boxes: Interval, chosen: Array, best: Array) -> None:
    """Lowers `best` to what the side proves of the chosen boxes, which are rows."""
    found = side.clamped(side.ceilings.over(boxes[chosen]) + side.cost * step)
    best[chosen] = np.minimum(best[chosen], found)


def _taken(branches: _Branches, chosen: Array) -> _Branches:
    return _Branches(
        branches.trajectories[chosen],
        branches.models.take(chosen),
        branches.best[:, chosen],
        branches.alive[:, chosen],
    )
