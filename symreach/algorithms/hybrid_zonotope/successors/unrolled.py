"""Many steps of a pipeline for many regions at once: as zonotopes, and along single paths.

A step's *probes* are the initial states and the constraint rows of their piece, which are 0 after
the first step, then the arguments of its stages, and then its outputs. The *choices* of a path are
the factors of its initial piece, and then each step's signals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio, upper_bound
from symreach.common.arrays import Array, within
from symreach.dynamics.compiled.cells import Cells
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.kernel.relaxation import Forms, offsets_from
from symreach.program.affine import Rows
from symreach.sets.convex import ConstrainedZonotope

LONGEST_SWEEP = 60_000_000  # entries of one region's forms
TOUCHING = 1e-6  # the weight, in a mean of slopes, of a cell that is only touched


class Regions(NamedTuple):
    """The paths from an initial piece whose choices and probes stay within ranges."""

    piece: Array
    lower: Array  # (regions, choices)
    upper: Array
    floor: Array  # (regions, steps, probes)
    ceiling: Array
    past: Array  # likewise: the middle of the cell that a path takes is above this
    up_to: Array  # and at most this

    def take(self, chosen: Array) -> Regions:
        return Regions(*(part[chosen] for part in self))


class Step(NamedTuple):
    """One step of a sweep, for the regions that go so far."""

    probes: Forms  # (probes, regions)
    reached: Array  # (probes, regions): False if no path of the region gets to the probe
    relaxed: Array  # (2, leaves, regions): the shares of each leaf's error from bends and jumps
    limits: Interval  # (probes, regions): where they lie on the paths that go on
    pivots: Array  # (probes, regions): between the middles of the cells met, or NaN


class _Relaxation(NamedTuple):
    """In the regions that meet a stage's mesh, leaves = slopes @ args + offsets."""

    met: Array
    slopes: Array
    offsets: Interval
    shares: Array  # of each offset's width, from bends and from jumps; the rest is a band's
    limits: Interval
    pivots: Array


class Unrolled:
    """A sweep's factors are the choices, and then for each step its leaves and its outputs."""

    def __init__(
        self,
        pipeline: Pipeline,
        cells: list[Cells],
        state_inputs: Array,
        pieces: list[ConstrainedZonotope],
        steps: int,
    ) -> None:
        self.pipeline, self.cells, self.state_inputs, self.steps = (
            pipeline,
            cells,
            state_inputs,
            steps,
        )
        self.signals = np.setdiff1d(np.arange(pipeline.inputs), state_inputs)
        self.leaves, self._slack = pipeline.size - pipeline.inputs, pipeline.slack(pipeline.outputs)
        self._pieces, cuts = pieces, max(len(piece.rows) for piece in pieces)
        self.firsts = np.cumsum([len(state_inputs) + cuts, *(len(stage.args) for stage in cells)])
        self.probes = int(self.firsts[-1]) + len(pipeline.outputs)
        self.feeds = np.zeros((self.leaves, self.probes))  # which probes each leaf depends on
        for stage, first in zip(cells, self.firsts, strict=False):
            self.feeds[self._own(stage), first : first + len(stage.args)] = 1.0
        self._opening = max(piece.generators.shape[1] for piece in pieces)
        self.choices = self._opening + steps * len(self.signals)
        # From a piece's factors and 1 to the states and then the constraint rows.
        self._maps = np.zeros((len(pieces), len(state_inputs) + cuts, self._opening + 1))
        for padded, piece in zip(self._maps, pieces, strict=True):
            both = np.vstack([piece.generators, piece.rows])
            padded[: len(both), : both.shape[1]], padded[: len(state_inputs), -1] = (
                both,
                piece.centre,
            )

    def _own(self, stage: Cells) -> slice:
        inputs = self.pipeline.inputs
        return slice(stage.leaves.start - inputs, stage.leaves.stop - inputs)

    def _signals(self, step: int) -> Array:
        return self._opening + step * len(self.signals) + np.arange(len(self.signals))

    def width(self, steps: Array | int) -> Array:
        """The number of factors after so many steps."""
        return np.asarray(self.choices + len(self.state_inputs) * steps + self.leaves * steps)

    @property
    def fits(self) -> bool:
        """Whether a sweep is small enough to hold in memory."""
        return bool(self.probes * self.steps * self.width(self.steps) <= LONGEST_SWEEP)

    def bands(self, step: int) -> slice:
        """The factors of a step's leaves, counting steps from 0."""
        end = int(self.width(step + 1))
        return slice(end - self.leaves, end)

    def whole(self) -> Regions:
        count, ones = len(self._pieces), np.ones(self._opening)
        ends = (
            np.tile(np.r_[sign * ones, np.tile(end[self.signals], self.steps)], (count, 1))
            for sign, end in ((-1, self.pipeline.lower), (1, self.pipeline.upper))
        )
        far = np.full((count, self.steps, self.probes), np.inf)
        whole = Regions(np.arange(count), next(ends), next(ends), -far, far.copy(), -far, far)
        for i, piece in enumerate(self._pieces):
            rows = len(self.state_inputs) + np.arange(len(piece.rows))
            whole.floor[i, 0, rows], whole.ceiling[i, 0, rows] = piece.low, piece.high
        return whole

    def _start(self, regions: Regions, box: Interval) -> Forms:
        count, opening = len(regions.piece), self._opening
        sides = np.eye(opening)[:, None] * box.radius[:, :opening]
        factors = Forms.of(
            np.vstack([box.mid[:, :opening].T, np.ones(count)]),
            np.concatenate([sides, np.zeros((1, count, opening))]),
            np.zeros((opening + 1, count)),
        )
        states = [factors.combined(row) for row in self._maps[regions.piece].transpose(1, 2, 0)]
        return Forms(*map(np.stack, zip(*states, strict=True)))

    def sweep(self, regions: Regions, horizons: Array) -> list[Step]:
        """Each region for its own number of steps; those must not increase down the list."""
        box, size, n = (
            Interval(regions.lower, regions.upper),
            self.pipeline.size,
            len(self.state_inputs),
        )
        states = start = self._start(regions, box)
        alive, found = np.ones(len(horizons), dtype=bool), []
        for step in range(horizons[0]):
            count, width = int((horizons > step).sum()), int(self.width(step + 1))
            states, alive = states.take(np.s_[:n, :count]), alive[:count]
            values, probes = _blank(size, count, width), _blank(self.probes, count, width)
            values.centres[self.state_inputs] = states.centres
            values.generators[self.state_inputs, :, : states.generators.shape[2]] = (
                states.generators
            )
            # As a factor, the rounding follows the dynamics and does not grow like an interval.
            own = self.width(step) + np.arange(n)
            values.generators[self.state_inputs, :, own] = states.remainder
            values.spread[self.state_inputs] = upper_bound(states.spread + states.remainder, 2)
            if len(columns := self._signals(step)):
                signals = box[:count, columns]
                values.centres[self.signals] = signals.mid.T
                values.generators[self.signals, :, columns] = signals.radius.T
                values.spread[self.signals] = signals.radius.T
            ranges = [part[:count, step].T.copy() for part in regions[3:]]
            limits, pivots = Interval(*ranges[:2]), np.full((self.probes, count), np.nan)
            reached, relaxed = np.tile(alive, (self.probes, 1)), np.zeros((2, self.leaves, count))
            for row in range(0 if step else self.firsts[0]):
                probes.put(row, start.take(row).padded(width))
            for stage, first in zip(self.cells, self.firsts.tolist(), strict=False):
                args = _rows(values, stage.args, stage.slack)
                places = slice(first, first + len(stage.args))
                probes.put(places, args)
                cover = _relaxation(stage, args.range, *(part[places].T for part in ranges))
                reached[places], alive, leaves = alive, alive & cover.met, self._own(stage)
                column = width - self.leaves + leaves.start
                values.put(stage.leaves, args.leaves(cover.slopes, cover.offsets, column))
                relaxed[:, leaves], pivots[places] = cover.shares.T, cover.pivots.T
                limits.lo[places], limits.hi[places] = cover.limits.lo.T, cover.limits.hi.T
            states = _rows(values, self.pipeline.outputs, self._slack)
            probes.put(slice(self.firsts[-1], None), states)
            reached[self.firsts[-1] :] = alive
            found.append(Step(probes, reached, relaxed, limits, pivots))
        return found

    def starts(self, piece: Array, choices: Array) -> tuple[Array, Array]:
        """The initial states, and which meet the constraints of their piece."""
        maps, n = self._maps[piece], len(self.state_inputs)
        values = (
            np.einsum("rif,rf->ri", maps[..., :-1], choices[:, : self._opening]) + maps[..., -1]
        )
        valid = np.ones(len(piece), dtype=bool)
        for i, own in enumerate(self._pieces):
            valid &= (piece != i) | within(values[:, n : n + len(own.low)], own.low, own.high)
        return values[:, :n], valid

    def simulate(self, starts: Array, choices: Array, bands: Array) -> Array:
        """Each path's probes, shaped (steps, probes, paths); NaN once it has left the meshes.

        `bands` has the places within the bands, in [-1, 1], shaped (steps, leaves, paths).
        """
        count, outputs = len(starts), self.pipeline.outputs
        found = np.zeros((len(bands), self.probes, count))
        values, alive = np.zeros((self.pipeline.size, count)), np.ones(count, dtype=bool)
        values[self.state_inputs] = found[0, : len(self.state_inputs)] = starts.T
        for step, places in enumerate(bands):
            values[self.signals] = choices[:, self._signals(step)].T
            for stage, first in zip(self.cells, self.firsts.tolist(), strict=False):
                rows = stage.args
                args = (rows.weights @ values[rows.used]).T + rows.constant
                found[step, first : first + len(rows)] = np.where(alive, args.T, np.nan)
                path, met = stage.meeting(args - stage.slack, args + stage.slack)
                cell = np.full(count, -1)
                cell[path] = met
                alive &= cell >= 0
                rise = np.einsum("rla,ra->rl", stage.slopes[cell], args - stage.anchors[cell])
                band = stage.radii[cell].T * places[self._own(stage)]
                values[stage.leaves] = (stage.centres[cell] + rise).T + band
            after = outputs.weights @ values[outputs.used] + outputs.constant[:, None]
            found[step, self.firsts[-1] :] = np.where(alive, after, np.nan)
            values[self.state_inputs] = after * alive
        return found


def _blank(rows: int, regions: int, width: int) -> Forms:
    centres, remainder, spread = np.zeros((3, rows, regions))
    return Forms(centres, np.zeros((rows, regions, width)), remainder, spread)


def _rows(values: Forms, rows: Rows, slack: Array) -> Forms:
    return values.take(rows.used).mapped(rows.weights, rows.constant, slack)


def _relaxation(
    stage: Cells, args: Interval, floor: Array, ceiling: Array, past: Array, up_to: Array
) -> _Relaxation:
    # A form that has overflowed gives NaN, which must rule out no cell.
    low = np.fmax(np.fmax(args.lo.T, floor), stage.lower.min(axis=0))
    high = np.fmin(np.fmin(args.hi.T, ceiling), stage.upper.max(axis=0))
    count, leaves = len(low), stage.centres.shape[1]
    slopes, pivots = np.zeros((count, leaves, low.shape[1])), np.full(low.shape, np.nan)
    (bottom, top), shares = np.zeros((2, count, leaves)), np.zeros((count, leaves, 2))
    region, cell = stage.meeting(low, high)
    box = Interval(
        np.maximum(low[region], stage.lower[cell]), np.minimum(high[region], stage.upper[cell])
    )
    middles = 0.5 * (stage.lower[cell] + stage.upper[cell])
    taken = ((box.lo <= box.hi) & (past[region] < middles) & (middles <= up_to[region])).all(axis=1)
    if not taken.all():
        region, cell, box, middles = region[taken], cell[taken], box[taken], middles[taken]
    counts = np.bincount(region, minlength=count)
    met = counts > 0
    if len(region):
        first, own = (np.cumsum(counts) - counts)[met], stage.slopes[cell]
        # The mean slope, which in one dimension is that of the chord.
        weights = (ratio(box.hi - box.lo, (high - low)[region]) + TOUCHING).prod(axis=1)
        weights /= np.bincount(region, weights)[region]
        slopes[met] = np.add.reduceat(own * weights[:, None, None], first)
        radii = stage.radii[cell] + 2 * stage.remainder[cell]
        each = offsets_from(
            slopes[region], box, stage.anchors[cell], stage.centres[cell], own, radii
        )
        bottom[met], top[met] = (
            np.minimum.reduceat(each.lo, first),
            np.maximum.reduceat(each.hi, first),
        )
        width = (top - bottom)[met]
        beyond = (width - 2 * np.minimum.reduceat(radii, first)) * (counts[met] > 1)[:, None]
        turns = (np.abs(own - slopes[region]) * (box.hi - box.lo)[:, None]).sum(axis=2)
        bends = np.minimum(beyond, np.add.reduceat(turns + 2 * radii, first))
        shares[met] = ratio(np.stack([bends, beyond - bends], axis=2), width[..., None])
        low[met], high[met] = np.minimum.reduceat(box.lo, first), np.maximum.reduceat(box.hi, first)
        least, most = np.minimum.reduceat(middles, first), np.maximum.reduceat(middles, first)
        pivots[met] = np.where(least < most, 0.5 * (least + most), np.nan)
    offsets, limits = Interval(bottom, top), Interval(low, high)
    return _Relaxation(met, slopes, offsets, np.maximum(shares, 0.0), limits, pivots)
