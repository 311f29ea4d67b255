"""Tells a solver when a sub-step may have passed over a pulse in the rates.

A solver judges a sub-step by the rates at a few points, and a pulse between them leaves no trace.
It does leave one in the terms that the rates are made of, or in their ranges between the points.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.kernel.evaluator import Evaluator
from symreach.program.affine import Affine
from symreach.program.operations import Kinked, Smooth
from symreach.program.schedule import Evaluation, Schedule
from symreach.program.tables import Table

POINTS = np.linspace(0, 1, 9)  # of a sub-step
ROUGH = 0.05  # of a term's range: a greater fourth difference shows a kink or a steep edge
PEAKED = 4  # times its usual range in a quarter of the sub-step: a term has a peak in that quarter
BLUR = 100  # times the solver's tolerance: what the states' errors make of a term is no feature
NOTHING = 1e-100  # a term that changes by less is in the far tail of an exponential
NARROWEST = 1e-5, 1e-10  # of a step: down to these, kinks are told apart and peaks are sought


class PulseDetector:
    def __init__(self, rates: Schedule) -> None:
        program, self._rates = rates.program, rates
        terms = tuple(map(Affine.variable, range(rates.inputs, rates.size)))
        self._ranges = Evaluator(Schedule(replace(program, outputs=terms)))

    def suspects(self, path: Array, held: Array, tolerance: Array, lengths: Array) -> Array:
        """For each trajectory. `path` is shaped (states, `POINTS`, trajectories)."""
        count = path.shape[2]
        if not self._rates.groups:
            return np.zeros(count, dtype=bool)
        inputs = np.concatenate([path, np.repeat(held[:, None], len(POINTS), axis=1)])
        found = self._rates.evaluate(inputs.reshape(len(inputs), -1))
        values = found.values[len(inputs) :].reshape(-1, len(POINTS), count)
        blur = np.vstack([BLUR * tolerance, 0 * held])
        *quarters, noise = self._widths(inputs, blur).swapaxes(0, 1)
        noise = noise + NOTHING
        seen, peaked = np.ptp(values, axis=1), np.zeros(noise.shape, dtype=bool)
        for widths in (quarters, self._widths_by_arguments(found, count)):
            _, usual, _, widest = np.sort(widths, axis=0)
            peaked |= (widest > PEAKED * usual + 2 * seen + noise) & np.isfinite(widest)
        rough = np.abs(np.diff(values, 4, axis=1)).max(axis=1) > ROUGH * seen + 16 * noise
        rough |= self._passes_kink(found, count) & (seen > 16 * noise)
        crowded = rough.any(axis=0) | self._passes_points(found, count)
        return crowded & (lengths > NARROWEST[0]) | peaked.any(axis=0) & (lengths > NARROWEST[1])

    def _widths(self, inputs: Array, blur: Array) -> Array:
        """Of each term over each quarter of the path, and last over the blur around its middle."""
        parts = np.stack([inputs[:, :-1:2], inputs[:, 1::2], inputs[:, 2::2]])
        middle = inputs[:, len(POINTS) // 2]
        lo = np.concatenate([parts.min(axis=0), (middle - blur)[:, None]], axis=1)
        hi = np.concatenate([parts.max(axis=0), (middle + blur)[:, None]], axis=1)
        boxes = Interval(lo.reshape(len(lo), -1), hi.reshape(len(lo), -1))
        ranges, _ = self._ranges.ranges(boxes)
        return np.asarray(ranges.hi - ranges.lo).reshape(-1, *lo.shape[1:])

    def _widths_by_arguments(self, found: Evaluation, count: int) -> Array:
        """The same from parabolas through each argument, whose terms cancel as intervals do not."""
        widths = np.zeros((4, self._rates.size, count))
        for group in self._rates.groups:
            if isinstance(group.operation, Smooth) and not group.operation.is_partial:
                x = found.args(group)[0].reshape(-1, len(POINTS), count).swapaxes(0, 1)
                first, middle, last = x[:-1:2], x[1::2], x[2::2]
                slope, bend = (last - first) / 2, first + last - 2 * middle
                turn = np.clip(ratio(-slope, bend), -1, 1)
                ends = first, last, middle + turn * (slope + turn * bend / 2)
                image = group.operation.enclose(Interval(np.min(ends, 0), np.max(ends, 0)))
                widths[:, group.variables] = image.hi - image.lo
        return widths[:, self._rates.inputs :]

    def _passes_kink(self, found: Evaluation, count: int) -> Array:
        """For each term. A kink near either end of the sub-step hardly shows in differences."""
        passes = np.zeros((self._rates.size, count), dtype=bool)
        for group in self._rates.groups:
            if isinstance(group.operation, Kinked):
                sides = np.searchsorted(group.operation.kinks, found.args(group)[0])
                passes[group.variables] = np.ptp(sides.reshape(-1, len(POINTS), count), axis=1) > 0
        return passes[self._rates.inputs :]

    def _passes_points(self, found: Evaluation, count: int) -> Array:
        """Whether it passes several points of a table, whose pulse may lie on a steeper slope."""
        several = np.zeros(count, dtype=bool)
        for group in self._rates.groups:
            if isinstance(group.operation, Table):
                for axis, x in zip(group.operation.lookup.axes, found.args(group), strict=True):
                    cells = axis.searchsorted(x).reshape(-1, len(POINTS), count)
                    several |= (np.ptp(cells, axis=1) > 1).any(axis=0)
        return several
