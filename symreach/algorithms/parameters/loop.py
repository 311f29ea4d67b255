"""The subdivision of the parameters' box. Each round halves the cells, or the regions, that are
still open and hold the most volume for their cost."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.tree import children
from symreach.algorithms.falsification.enclosures import enclose
from symreach.algorithms.invariance.bracket import CAUSES, Bracketed
from symreach.algorithms.limits import GRACE, Limits
from symreach.algorithms.parameters.examine import (
    OPTIONS,
    CellFindings,
    CellRegions,
    ParameterTask,
    examine_cells,
)
from symreach.algorithms.parameters.space import ParameterSpace
from symreach.algorithms.progress import Progress
from symreach.algorithms.propagation.cases import padded
from symreach.algorithms.propagation.initial import NARROWEST, InitialSet
from symreach.algorithms.propagation.specification import Specification
from symreach.algorithms.requirements.finite import FINER, MOST_PARTS
from symreach.algorithms.workers import WorkerPool
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.arrays import Array
from symreach.common.budget import OutOfBudgetError, spend
from symreach.errors import ContradictionError
from symreach.kernel.subdivision import Subdivision
from symreach.model.problem import Problem
from symreach.model.requirements.windows import divisions
from symreach.sets.paved import Paved

STUCK = "No part is left that could be split. Leave the conditions more margin"
NODE_BYTES = 400  # of a node of the tree, with its copies
SAMPLED = 8  # witnesses, to see whether a flow's step needs more parts
COPIES = 8  # of the regions, that a round makes


@dataclass(frozen=True)
class ParameterOptions:
    first_regions: int = 32
    round_regions: int = 8192
    lag: float = 64  # a cell with this much less volume for each region than the best one waits
    thin: float = 1e-5  # of a parameter's range: cells are not cut finer
    width_share: float = 0.1  # of the best score, given by width so that no side stays long
    # A flow's step gets more parts if this share of the regions is open off the boundary, and this
    # share of their witnesses cannot be proven either.
    blurred: float = 0.1
    # A stale witness draws a false boundary. So all are sought anew in a round of few regions, and
    # whenever the regions have multiplied so many times.
    few_regions: int = 400
    stale: int = 8


DEFAULTS = ParameterOptions()


def safe_parameters(
    problem: Problem,
    roots: InitialSet,
    space: ParameterSpace,
    rtol: float,
    limits: Limits,
    options: ParameterOptions = DEFAULTS,
) -> Bracketed:
    search = _ParameterSearch(problem, roots, space, limits, options)
    try:
        with limits.enforced(GRACE):
            cause = search.run(rtol)
    except OutOfBudgetError as error:
        cause = error.cause
    tree, gap, warning = search.tree, search.gap, ""
    if gap > rtol:
        nothing = "" if search.won.any() else " No value was proven to belong."
        warning = (
            f"The tolerance was not met: {100 * gap:.3g} % of the outer set is undecided, where "
            f"{100 * rtol:.3g} % was asked for.{nothing} Both sets are sound. "
            f"{CAUSES.get(cause, STUCK)}, or loosen rtol."
        )
    lower, upper = (
        np.clip(end, space.inner.lo, space.inner.hi) for end in (tree.lower, tree.upper)
    )
    inner = Paved(replace(tree, lower=lower, upper=upper), search.won)
    return Bracketed(inner, Paved(tree, ~search.lost), gap, warning)


class _ParameterSearch:
    """Each trajectory with parameters in a cell that is not decided is in a proven region, or in
    one of that cell's `_regions`."""

    def __init__(
        self,
        problem: Problem,
        roots: InitialSet,
        space: ParameterSpace,
        limits: Limits,
        options: ParameterOptions,
    ) -> None:
        self._problem, self._roots, self._space = problem, roots, space
        self._limits, self._options, self._rounds = limits, options, 0
        self._renewed = 0  # how many witnesses were last sought anew
        self.tree = Subdivision.of(space.outer, space.listed)
        self.won, self.lost, self._stuck = np.zeros((3, len(self.tree)), dtype=bool)

    def _sides(self, cells: Array) -> Array:
        """As shares of the continuous parameters' ranges."""
        axes = self._space.continuous
        return np.asarray(self.tree.widths[cells][:, axes] / self.tree.widths[0, axes])

    def _volume(self, chosen: Array) -> float:
        return float(self._sides(self.tree.cells[chosen[self.tree.cells]]).prod(axis=1).sum())

    @property
    def gap(self) -> float:
        outer = self._volume(~self.lost)
        return self._volume(~(self.won | self.lost)) / outer if outer else 0.0

    def _boxes(self, cells: Array) -> Interval:
        return Interval(self.tree.lower[cells], self.tree.upper[cells])

    @quietly
    def run(self, rtol: float) -> str:
        """Why it has stopped, unless it has met the tolerance."""
        self._wanted = Specification.of(self._problem, self._roots, int(self._problem.steps))
        self._begin()
        with self._limits.pool() as pool, Progress(self._limits.progress) as progress:
            while (gap := self.gap) > rtol:
                progress.show(gap / rtol, len(self.tree))
                if self._limits.deadline.passed:
                    return "time"
                held = sum(array.nbytes for array in self._regions)
                if COPIES * held + NODE_BYTES * len(self.tree) > self._limits.memory:
                    return "memory"
                if not len(chosen := self._next()):
                    return "stuck" if self.won.any() else "thin"
                self._round(chosen, pool)
        return ""

    def _begin(self) -> None:
        cells, choices = self.tree.cells, self._wanted.posed.choices
        spend(16 * len(cells) * len(self._roots.centres) * len(self._space.rows))
        which, roots = self._space.roots_in(self._boxes(cells), self._roots)
        spend(16 * choices * len(roots))
        ones = np.ones((choices, len(roots)))
        self._regions = CellRegions(
            cells[which], roots, -ones, ones, np.zeros((0, 4, len(roots))), ones * np.nan
        )
        while (
            len(self._space.continuous)
            and 2 * len(self._regions.cells) <= self._options.first_regions
        ):
            self._halve(self.tree.cells, self._sides(self.tree.cells).argmax(axis=1))

    def _next(self) -> Array:
        """The regions to examine: all those of some cells."""
        owners = self._regions.cells
        cells, counts = np.unique(owners[~self._stuck[owners]], return_counts=True)
        worth = self._sides(cells).prod(axis=1) / counts
        order = np.argsort(-worth, kind="stable")
        is_taken = np.cumsum(counts[order]) - counts[order] < self._options.round_regions
        is_taken &= worth[order] * self._options.lag >= worth.max(initial=0.0)
        return np.flatnonzero(np.isin(owners, cells[order[is_taken]]))

    def _round(self, chosen: Array, pool: WorkerPool) -> None:
        posed, self._rounds = self._wanted.posed, self._rounds + 1
        if not self._options.few_regions < len(chosen) <= self._options.stale * self._renewed:
            self._regions.witnesses[:, chosen], self._renewed = np.nan, len(chosen)
        most = OPTIONS.batching.sizes(posed, OPTIONS.sweeping.order_for(posed))[1]
        parts = np.array_split(chosen, -(-len(chosen) // most))
        tasks = [
            ParameterTask(
                posed,
                self._wanted.monitors,
                self._space,
                own,
                self._boxes(own.cells),
                (self._limits.seed, self._rounds, i),
            )
            for i, own in enumerate(map(self._regions.take, parts))
        ]
        done = [pair for pair in zip(parts, pool.run(examine_cells, tasks), strict=True) if pair[1]]
        if done:
            places, results = zip(*done, strict=True)
            found = CellFindings(
                *(np.concatenate(own, axis=-1) for own in zip(*results, strict=True))
            )
            self._take_in(np.concatenate(places), found)

    def _take_in(self, chosen: Array, found: CellFindings) -> None:
        cells, left = self._regions.cells[chosen], np.ones(len(self._regions.cells), dtype=bool)
        left[chosen] = ~found.is_proven
        self.lost[cells[found.is_lost]] = True
        self._regions.witnesses[:, chosen] = found.witnesses
        self.won[np.setdiff1d(cells, self._regions.cells[left])] = True
        if (self.won & self.lost).any():
            raise ContradictionError("some parameters are proven to be both safe and not safe")
        left &= ~self.lost[self._regions.cells]
        is_open = left[chosen]
        places = (np.cumsum(left) - 1)[chosen[is_open]]
        self._regions = self._regions.take(np.flatnonzero(left))
        is_tame = ~np.isnan(found.witnesses).any(axis=0)
        self._take_more_parts(places[(is_tame & ~found.on_boundary)[is_open]])
        self._split(places, CellFindings(*(array[..., is_open] for array in found)))

    def _split(self, chosen: Array, found: CellFindings) -> None:
        """A cell is halved if most of its regions ask for that, or one lies on the boundary."""
        regions, factors = self._regions.take(chosen), self._space.factors(self._roots)
        cells, owner = np.unique(regions.cells, return_inverse=True)
        sides = self._sides(cells)
        can_cut = sides > self._options.thin
        scores = found.scores * ((regions.high - regions.low)[: len(found.scores)] > NARROWEST)
        on_cell, scores[factors] = scores[factors].T * can_cut[owner], 0.0
        best, has_jump = scores.max(axis=0, initial=0.0), found.jumps[0] >= 0
        asks = (on_cell.max(axis=1, initial=0.0) >= best) & ~has_jump
        can_split = (best > 0) | has_jump
        is_wanted = np.bincount(owner, found.on_boundary, len(cells)) > 0
        is_halved = is_wanted | (
            2 * np.bincount(owner, asks, len(cells)) >= np.bincount(owner, minlength=len(cells))
        )
        is_halved &= can_cut.any(axis=1)
        is_split = can_split & ~is_halved[owner] & ~(is_wanted[owner] & bool(len(factors)))
        self._stuck[cells] = ~is_halved & ~(np.bincount(owner, is_split, len(cells)) > 0)
        self._split_regions(chosen[is_split], scores[:, is_split], found.jumps[:, is_split])
        if is_halved.any():
            merit = self._options.width_share * sides / sides.max(axis=1, keepdims=True)
            shares = np.nan_to_num(on_cell / on_cell.max(axis=1, keepdims=True))
            np.add.at(merit, owner, shares / np.bincount(owner)[owner, None])
            self._halve(cells[is_halved], (merit * can_cut)[is_halved].argmax(axis=1))

    def _split_regions(self, chosen: Array, scores: Array, jumps: Array) -> None:
        """At a jump if they have one to split, and else along their best factor."""
        if not len(chosen):
            return
        given, parts = self._regions.take(chosen), np.ones(scores.shape, dtype=int)
        if len(plain := np.flatnonzero(jumps[0] < 0)):
            parts[scores[:, plain].argmax(axis=0), plain] = 2
        box, cases, parent = children(Interval(given.low, given.high), given.cases, parts, jumps)
        others = self._regions.take(np.delete(np.arange(len(self._regions.cells)), chosen))
        others = others._replace(cases=padded(others.cases, len(cases)))
        halves = (
            given.cells[parent],
            given.roots[parent],
            box.lo,
            box.hi,
            padded(cases, len(others.cases)),
            given.witnesses[:, parent],
        )
        self._regions = CellRegions(
            *(np.concatenate(pair, axis=-1) for pair in zip(others, halves, strict=True))
        )

    def _halve(self, cells: Array, along: Array) -> None:
        """Each along one of the continuous axes. Both halves get its regions."""
        axes = self._space.continuous[along]
        self.tree = self.tree.split(
            cells, axes, self._boxes(cells).mid[np.arange(len(cells)), axes]
        )
        self.won, self.lost, self._stuck = (
            np.pad(x, (0, 2 * len(cells))) for x in (self.won, self.lost, self._stuck)
        )
        below = self.tree.first[self._regions.cells]
        kept, cut = np.flatnonzero(below < 0), np.flatnonzero(below >= 0)
        owners = np.r_[self._regions.cells[kept], below[cut], below[cut] + 1]
        self._regions = regions = self._regions.take(np.r_[kept, cut, cut])._replace(cells=owners)
        ranges, factors = (
            self._space.in_factors(self._boxes(owners), self._roots),
            self._space.factors(self._roots),
        )
        regions.low[factors], regions.high[factors] = ranges.lo, ranges.hi

    def _take_more_parts(self, chosen: Array) -> None:
        """Of a flow's step, if they keep even single trajectories of these regions unproven."""
        wanted, regions = self._wanted, self._regions.take(chosen[:: 1 + len(chosen) // SAMPLED])
        if not (
            0 < FINER * wanted.parts <= MOST_PARTS
            and len(chosen) > self._options.blurred * len(self._regions.cells)
        ):
            return
        lower = enclose(wanted.posed, regions.roots, regions.witnesses, self._limits.deadline).lo
        is_proven = np.all([monitor.holds(lower) for monitor in wanted.monitors], axis=0)
        if (~is_proven).mean() >= self._options.blurred:
            fineness = FINER * wanted.parts // divisions(self._problem)
            self._wanted = Specification.of(
                self._problem, self._roots, wanted.posed.steps, fineness
            )
