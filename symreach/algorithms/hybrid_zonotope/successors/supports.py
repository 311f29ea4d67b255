"""Supports of a model's reachable sets at many steps at once, by branch and bound.

Zonotopes give the outer bounds, and paths of the compiled model the inner ones. At first all
objectives share regions, which are halved. Then each gets its own, narrowed to the paths that
could pass its cutoff, and halved or parted by cells if that gains little.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.constraints import constrained
from symreach.algorithms.hybrid_zonotope.successors.unrolled import Regions, Step, Unrolled
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.kernel.relaxation import Forms, factors_past, range_past
from symreach.kernel.tolerances import compiled_gap

BATCH_ENTRIES = 12_000_000  # of the forms of one sweep
MOST_ENTRIES = 10_000_000  # of the ranges of all open regions
SHARED = 32  # regions that all objectives share, before each gets its own
MOST_OPEN = 512  # regions for one objective; with more, it is given up
MOST_ROUNDS = 60
CUTOFF = 0.5  # of the tolerance: how far past the best path the cutoff lies
PROGRESS = 0.6  # a region is halved unless a round left at most this share of its excess
PATHS = 16  # regions of each objective in which a round tries paths
WORTH = 0.003  # of a region's excess: an argument that costs less is not narrowed


class Supports(NamedTuple):
    outer: Array  # proven
    inner: Array  # attained, to within rounding
    met: Array  # whether the outer bound meets its goal


class _Open(NamedTuple):
    """Pairs of a region and an objective whose bound is not yet good enough."""

    region: Array
    objective: Array
    bound: Array

    def take(self, chosen: Array) -> _Open:
        return _Open(*(part[chosen] for part in self))


@dataclass
class Search:
    """Objective i is weights[i] @ the probes of step steps[i], counted from 1.

    The second half of the objectives are the opposites of the first. The goal is `enough` if that
    is given, and otherwise `compiled_gap`.

    With a `corridor` of boxes for the states after each step, only paths that stay in it count,
    and the weights are on the probes of the first step.
    """

    model: Unrolled
    is_start: Callable[[Array], Array] | None  # of points of the model's pieces; None if unknown
    steps: Array
    weights: Array
    enough: Array | None = None
    corridor: Interval | None = None

    def __post_init__(self) -> None:
        self._inner = np.full(len(self.steps), -np.inf)
        self._closed = self._inner.copy()  # the bound on all paths outside the open regions
        terms = max(1, np.count_nonzero(self.weights, axis=1).max())
        self._probes = np.argsort(self.weights == 0, axis=1, kind="stable")[:, :terms]
        self._terms = np.take_along_axis(self.weights, self._probes, axis=1)
        self._last = (self._probes * (self._terms != 0)).max(axis=1)
        states = self.model.pipeline.magnitudes[self.model.state_inputs]
        on_states, self._read = self.weights[:, -len(states) :], self.steps - 1
        # A path counts if it meets the constraints on all probes before this place.
        self._heeded = self._read * self.model.probes + self._last
        if self.corridor is not None:
            on_states, self._read = self.weights[:, : len(states)], 0 * self.steps
            self._last[:], self._heeded = self.model.probes - 1, self.steps * self.model.probes
        self._magnitudes = np.abs(on_states) @ states

    def _goal(self, share: float = 1.0) -> Array:
        if self.enough is not None:
            return self.enough
        width = self._inner + np.roll(self._inner, len(self._inner) // 2)
        gap = share * compiled_gap(np.maximum(width, 0.0), self._magnitudes)
        return np.where(self._inner > -np.inf, self._inner + gap, -np.inf)

    @quietly
    def run(self, deadline: Deadline) -> Supports:
        """The first batch is examined whatever the time."""
        regions, count = self.model.whole(), len(self.steps)
        if self.corridor is not None:
            after = np.s_[..., self.model.firsts[-1] :]
            regions.floor[after], regions.ceiling[after] = self.corridor.lo, self.corridor.hi
        region, objective = np.divmod(np.arange(len(regions.piece) * count), count)
        pairs, shared = _Open(region, objective, np.full(len(region), np.inf)), True
        for round_ in range(MOST_ROUNDS):
            shared = shared and round_ < 4 and len(regions.piece) < SHARED
            results: list[tuple[Regions, _Open]] = []
            for batch, own in self._batches(regions, pairs):
                if (round_ or results) and deadline.passed:
                    self._close(own)
                else:
                    results.append(self._examine(batch, own, shared))
            if not results:
                break
            regions, pairs = _joined(results)
            crowded = np.bincount(pairs.objective, minlength=count) > MOST_OPEN
            stop = crowded | (self._inner > self._goal()) | (regions.floor.size > MOST_ENTRIES)
            done = stop[pairs.objective] | (pairs.bound <= self._goal()[pairs.objective])
            self._close(pairs.take(done))
            if not len((pairs := pairs.take(~done)).region):
                break
        self._close(pairs)
        return Supports(self._closed, self._inner, self._closed <= self._goal())

    def _close(self, pairs: _Open) -> None:
        np.maximum.at(self._closed, pairs.objective, pairs.bound)

    def _horizons(self, regions: Regions, pairs: _Open) -> Array:
        horizons = np.zeros(len(regions.piece), dtype=int)
        np.maximum.at(horizons, pairs.region, self.steps[pairs.objective])
        return horizons

    def _batches(self, regions: Regions, pairs: _Open) -> list[tuple[Regions, _Open]]:
        """Of the regions that are still open, the longest first."""
        horizons = self._horizons(regions, pairs)
        order = np.argsort(-horizons, kind="stable")[: np.count_nonzero(horizons)]
        rows = horizons * self.model.probes // 2 + np.bincount(
            pairs.region, minlength=len(horizons)
        )
        entries = np.cumsum((rows * self.model.width(horizons))[order])
        batches = []
        for chosen in np.split(order, 1 + np.flatnonzero(np.diff(entries // BATCH_ENTRIES))):
            place = np.full(len(horizons), -1)
            place[chosen] = np.arange(len(chosen))
            own = pairs._replace(region=place[pairs.region])
            batches.append((regions.take(chosen), own.take(own.region >= 0)))
        return batches

    def _examine(self, regions: Regions, pairs: _Open, shared: bool) -> tuple[Regions, _Open]:
        """Bounds the pairs, and gives the smaller regions that replace those left open."""
        sweep = self.model.sweep(regions, self._horizons(regions, pairs))
        objectives, reached = self._objectives(sweep, pairs)
        before, lowest, plain = pairs.bound, objectives.range.lo, objectives.generators
        bound = np.where(reached, np.fmin(before, objectives.range.hi), -np.inf)
        heeded = self._heeded[pairs.objective] * (bound > self._goal()[pairs.objective])
        objectives, points = constrained(sweep, objectives, pairs.region, heeded)
        bound = np.fmin(bound, objectives.range.hi)
        pairs = pairs._replace(bound=np.where(bound < lowest, -np.inf, bound))  # no path is left
        self._try_paths(regions, pairs, points, len(sweep))
        keep = pairs.bound > self._goal()[pairs.objective]
        self._close(pairs.take(~keep))
        pairs, objectives, before = pairs.take(keep), objectives.take(keep), before[keep]
        if not keep.any():
            return regions, pairs
        cutoffs = self._goal(CUTOFF)[pairs.objective]
        excess = pairs.bound - np.where(cutoffs > -np.inf, cutoffs, objectives.range.lo)
        influence = np.abs(objectives.generators)
        if self.corridor is not None:  # errors at the end let in paths that miss the target
            last = sweep[-1].probes.take(np.s_[self.model.firsts[-1] :])
            shares = ratio(np.abs(last.generators), last.spread[..., None]).mean(axis=0)
            influence += excess[:, None] * shares[pairs.region]
        costs, scores = self._costs(sweep, pairs, influence)
        # Where nothing is relaxed, constraints keep a bound open.
        scores += WORTH * np.abs(plain[keep, : self.model.choices])
        if shared:
            total = np.zeros(regions.lower.shape)
            np.add.at(total, pairs.region, ratio(scores, objectives.spread[:, None]))
            for _ in range(2):
                regions, pairs, total = _halved(regions, pairs, total)
            return regions, pairs
        np.maximum.at(self._closed, pairs.objective, cutoffs)
        box = Interval(regions.lower, regions.upper)[pairs.region]
        left = factors_past(box, objectives, cutoffs)
        own = regions.take(pairs.region)._replace(lower=left.lo, upper=left.hi)
        for step, (found, cost) in enumerate(zip(sweep, costs, strict=True)):
            pair, probe = np.nonzero(
                (cost > WORTH * excess[:, None]) & (cutoffs > -np.inf)[:, None]
            )
            forms = found.probes.take((probe, pairs.region[pair]))
            ends = range_past(
                forms, _first(objectives, pair, forms.generators.shape[1]), cutoffs[pair]
            )
            place = pair, step, probe
            own.floor[place] = np.maximum(own.floor[place], ends.lo)
            own.ceiling[place] = np.minimum(own.ceiling[place], ends.hi)
        kept = ratio(left.hi - left.lo, box.hi - box.lo)
        stalled = ~(excess <= PROGRESS * (before - cutoffs)) | (cutoffs == -np.inf)
        pivots = np.full((len(kept), len(sweep), self.model.probes), np.nan)
        for step, found in enumerate(sweep):
            there = np.flatnonzero(pairs.region < found.pivots.shape[1])
            pivots[there, step] = found.pivots.T[pairs.region[there]]
        at_cells = np.where(np.isnan(pivots), 0.0, np.stack(costs, axis=1)).reshape(len(kept), -1)
        scores = np.hstack([scores * kept, at_cells]) * stalled[:, None]
        pairs = pairs._replace(region=np.arange(len(excess)))
        return _halved(own, pairs, scores, pivots)[:2]

    def _objectives(self, sweep: list[Step], pairs: _Open) -> tuple[Forms, Array]:
        count, steps = len(pairs.region), self.steps[pairs.objective]
        centres, remainder, spread = np.zeros((3, count))
        generators = np.zeros((count, self.model.width(len(sweep))))
        reached = np.zeros(count, dtype=bool)
        for step in np.unique(steps).tolist():
            own, found = np.flatnonzero(steps == step), sweep[step - 1]
            region, objective = pairs.region[own], pairs.objective[own]
            terms = sweep[self._read[objective[0]]].probes.take((self._probes[objective].T, region))
            forms = terms.combined(self._terms[objective].T)
            centres[own], remainder[own], spread[own] = forms.centres, forms.remainder, forms.spread
            generators[own, : forms.generators.shape[1]] = forms.generators
            reached[own] = found.reached[self._last[objective], region]
        return Forms(centres, generators, remainder, spread), reached

    def _try_paths(self, regions: Regions, pairs: _Open, points: Array, steps: int) -> None:
        """Those that the most promising zonotopes point to, and the middles of their regions."""
        if self.is_start is None:
            return
        model, order = self.model, np.lexsort((-pairs.bound, pairs.objective))
        objective = pairs.objective[order]
        best = order[np.arange(len(order)) - np.searchsorted(objective, objective) < PATHS]
        signs, region = points[best], np.tile(pairs.region[best], 2)
        box = Interval(regions.lower, regions.upper)[region]
        corners = signs[:, : model.choices]
        choices = np.clip(box.mid + box.radius * np.vstack([corners, 0 * corners]), box.lo, box.hi)
        bands = np.stack([np.tile(signs[:, model.bands(step)].T, 2) for step in range(steps)])
        starts, valid = model.starts(regions.piece[region], choices)
        probes = model.simulate(starts, choices, bands)
        if self.corridor is not None:
            after = probes[:, model.firsts[-1] :].T
            valid &= ((after >= self.corridor.lo.T) & (after <= self.corridor.hi.T)).all(
                axis=(1, 2)
            )
        probes[..., ~(valid & self.is_start(starts))] = np.nan
        near = np.flatnonzero(self.steps <= steps)
        terms = self._terms[near, :, None]
        values = terms * probes[self._read[near, None], self._probes[near]]
        values = np.where(terms == 0, 0.0, values).sum(axis=1)
        values[np.isnan(probes[self.steps[near] - 1, self._last[near]])] = np.nan
        self._inner[near] = np.fmax(self._inner[near], np.fmax.reduce(values, axis=1))

    def _costs(
        self, sweep: list[Step], pairs: _Open, influence: Array
    ) -> tuple[list[Array], Array]:
        """How much of each bound is due to the width of each step's probes, and of each choice."""
        model, costs = self.model, []
        scores = np.zeros((len(pairs.region), model.choices))
        for step, found in enumerate(sweep):
            own = np.flatnonzero(self.steps[pairs.objective] > step)
            region, cost = pairs.region[own], np.zeros((len(pairs.region), model.probes))
            errors = influence[own, model.bands(step)]
            bends, jumps = found.relaxed[..., region].transpose(0, 2, 1)
            smooth, abrupt = (errors * bends) @ model.feeds, (errors * jumps) @ model.feeds
            scores[own] += _traced(smooth, found.probes, region, slice(model.choices))
            if abrupt.any():  # a jump that an earlier one decides is best parted there
                deciding = _traced(abrupt, found.probes, region, model.bands(step))
                abrupt += 2 * (deciding * jumps) @ model.feeds
            cost[own] = smooth + abrupt
            costs.append(cost)
        return costs, scores


def _traced(costs: Array, probes: Forms, region: Array, factors: slice) -> Array:
    """Each probe's cost, shared among the factors that make it wide; for these factors."""
    shares = ratio(np.abs(probes.generators[..., factors]), probes.spread[..., None])
    return np.einsum("rp,prf->rf", costs, shares[:, region])


def _first(forms: Forms, rows: Array, width: int) -> Forms:
    """These rows over the first factors, with the later ones as one remainder."""
    later = Forms.of(0 * forms.centres, forms.generators[:, width:], forms.remainder)
    return Forms.of(forms.centres, forms.generators[:, :width], later.range.hi).take(rows)


def _halved(
    regions: Regions, pairs: _Open, scores: Array, pivots: Array | None = None
) -> tuple[Regions, _Open, Array]:
    """Each region where its score is highest, if any is positive; and the halves' scores.

    The scores are of the choices and then, with `pivots`, of parting the cells of each probe.
    """
    count, cut = len(scores), np.flatnonzero((scores > 0).any(axis=1))
    if not len(cut):
        return regions, pairs, scores
    axis, source = scores[cut].argmax(axis=1), np.r_[np.arange(count), cut]
    halves, scores, fresh = regions.take(source), scores[source], count + np.arange(len(cut))
    choice = axis < regions.lower.shape[1]
    sides = Interval(regions.lower, regions.upper)[cut[choice], axis[choice]]
    halves.upper[cut[choice], axis[choice]] = halves.lower[fresh[choice], axis[choice]] = sides.mid
    if pivots is not None:
        place = np.divmod(axis[~choice] - regions.lower.shape[1], pivots.shape[2])
        below, above = (cut[~choice], *place), (fresh[~choice], *place)
        halves.up_to[below] = halves.past[above] = pivots[below]
    scores[np.r_[cut, fresh], np.tile(axis, 2)] *= 0.5
    twin = np.full(count, -1)
    twin[cut] = fresh
    copies = pairs._replace(region=twin[pairs.region]).take(twin[pairs.region] >= 0)
    return halves, _Open(*map(np.concatenate, zip(pairs, copies, strict=True))), scores


def _joined(results: list[tuple[Regions, _Open]]) -> tuple[Regions, _Open]:
    firsts = np.cumsum([0, *(len(regions.piece) for regions, _ in results)])
    moved = (
        p._replace(region=p.region + first) for (_, p), first in zip(results, firsts, strict=False)
    )
    return (
        Regions(*map(np.concatenate, zip(*(regions for regions, _ in results), strict=True))),
        _Open(*map(np.concatenate, zip(*moved, strict=True))),
    )
