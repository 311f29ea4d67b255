"""Carries a batch of regions through every step, compiling each step over what they reach."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.interval import Interval
from symreach.kernel.local import HUGE
from symreach.kernel.rounding import EPS, TINY
from symreach.kernel.taylor import Tape, TaylorModels, narrowed
from symreach.program.schedule import Schedule
from symreach.propagate.problem import ReachProblem
from symreach.propagate.regions import NARROWEST, Regions

CARRY_FUZZ = 6  # steps before rounding errors, which grow like intervals, become generators


class StepResult(NamedTuple):
    """The outputs at one step, and the tape that led to them (None at the start)."""

    forms: TaylorModels
    tape: Tape | None


def reduce_order(coefficients: Array, remainder: Array, fixed: int, keep: int) -> Array:
    """Girard's reduction: past the `fixed` columns, keep the most slanted and box the rest."""
    count, _, pieces = coefficients.shape
    pool = coefficients[:, fixed:]
    sizes = np.abs(pool)
    if pool.shape[1] > keep:
        unit = sizes / (sizes.sum(axis=1, keepdims=True) + TINY)
        order = np.argpartition(unit.max(axis=0) - unit.sum(axis=0), keep, axis=0)[None, :keep]
        pool = np.take_along_axis(pool, order, axis=1)
        np.put_along_axis(sizes, order, 0.0, axis=1)
        remainder = (remainder + sizes.sum(axis=1)) * (1 + (sizes.shape[1] + 2) * EPS)
    box = np.zeros((count, count, pieces))
    box[np.arange(count), np.arange(count)] = remainder
    return np.concatenate([coefficients[:, :fixed], pool, box], axis=1)


@dataclass
class Sweep:
    """Iterate over it for the strides. The other fields are complete once that is done."""

    course: ReachProblem
    regions: Regions
    order: int  # generators kept for each carried value
    narrow: Callable[[int, TaylorModels], Interval] | None = (
        None  # more that is known of a step's states
    )

    def __post_init__(self) -> None:
        count, tracked = len(self.regions), self.course.basis.factors
        self.empty = np.zeros(count, dtype=bool)
        self.horizon = np.full(count, self.course.steps)  # past it a region's forms mean nothing
        self.doubt = np.full((2, count), -1)
        # What the cuts leave of each region's own factors, and how much they slant across each.
        self.low, self.high = -np.ones((tracked, count)), np.ones((tracked, count))
        self.overhang = np.zeros((tracked, count))
        self._halfspaces: list[tuple[Array, Array, Array | slice]] = []
        self._cut_steps = set(np.unique(self.regions.cuts[:, 0]).tolist())

    def __iter__(self) -> Iterator[StepResult]:
        course, regions, n = self.course, self.regions, self.course.carried
        forms, fixed = self._start(), course.basis.width
        yield StepResult(forms, None)
        keep, since = self.order * n, 0
        for step in range(course.steps):
            if self.narrow:
                bounds = self.narrow(step, forms)
                self.empty |= (bounds.lo > bounds.hi).any(axis=0) & (self.horizon > step)
                forms = forms._replace(bounds=Interval(np.minimum(bounds.lo, bounds.hi), bounds.hi))
            limits = self._limits(step) if step in self._cut_steps else None
            tape = course.carrier(step).carry(self._with_signals(step, forms), limits)
            self._note(step, tape, limits)
            coefficients, remainder, _ = tape.outputs
            known = Interval(regions.lower[step + 1], regions.upper[step + 1])
            forms = self._settle(
                step, TaylorModels(coefficients, remainder, narrowed(tape.outputs)), known
            )
            yield StepResult(forms, tape)
            coefficients, remainder, since = forms.coefficients[:n], forms.remainder[:n], since + 1
            if coefficients.shape[1] > fixed + 2 * keep + n or since >= CARRY_FUZZ:
                coefficients, remainder, since = (
                    reduce_order(coefficients, remainder, fixed, keep),
                    0 * remainder,
                    0,
                )
            forms = TaylorModels(coefficients, remainder, forms.bounds[:n])

    def _start(self) -> TaylorModels:
        start, regions, f = self.course.start, self.regions, self.course.start.factors
        factors = Interval(regions.low[:f], regions.high[:f])
        middle, radius = factors.mid, factors.radius
        generators, centres = (
            start.generators[regions.roots].transpose(1, 2, 0),
            start.centres[regions.roots].T,
        )
        coefficients = np.zeros((len(centres), self.course.basis.width, len(regions)))
        coefficients[:, 0], coefficients[:, 1 : 1 + f] = (
            centres + (generators * middle).sum(axis=1),
            generators * radius,
        )
        sizes = np.abs(generators).sum(axis=1)
        remainder = ((f + 4) * EPS * (sizes + np.abs(centres)) + TINY) * (sizes > 0)
        for normal, offset in zip(
            start.normals[regions.roots].transpose(1, 2, 0),
            start.offsets[regions.roots].T,
            strict=True,
        ):
            self._hold_below(
                normal * radius,
                offset - (normal * middle).sum(axis=0) + (f + 4) * EPS * np.abs(normal).sum(axis=0),
                slice(None),
            )
        outer = start.outer[regions.roots]
        bounds = narrowed(TaylorModels(coefficients, remainder, Interval(outer.lo.T, outer.hi.T)))
        return TaylorModels(coefficients, remainder, bounds)

    def _hold_below(self, weights: Array, room: Array, chosen: Array | slice) -> None:
        """In the chosen regions, weights @ ξ <= room, for the first of their own factors."""
        sizes, f = np.abs(weights), len(weights)
        total = sizes.sum(axis=0)
        spare = room + total + 1e-12 * (total + np.abs(room))
        self.empty[chosen] |= spare < 0
        self._halfspaces.append((weights, room + 1e-12 * (total + np.abs(room)), chosen))
        reach = np.maximum(spare, 0.0) / (sizes + TINY) * (1 + 1e-12) - 1
        self.high[:f, chosen] = np.minimum(self.high[:f, chosen], np.where(weights > 0, reach, 1.0))
        self.low[:f, chosen] = np.maximum(self.low[:f, chosen], np.where(weights < 0, -reach, -1.0))
        self.overhang[:f, chosen] += (
            sizes / (total + TINY) * np.clip((total - room) / (total + TINY), 0.0, 1.0)
        )

    def _with_signals(self, step: int, forms: TaylorModels) -> TaylorModels:
        course = self.course
        if not len(course.signals.lo):
            return forms
        ranges, varying = (
            course.signal_ranges(step, self.regions.low, self.regions.high),
            course.varying,
        )
        n, width, count = forms.coefficients.shape
        extra = 0 if course.tracks_signals else len(varying)
        coefficients = np.zeros((n + len(ranges.lo), width + extra, count))
        coefficients[:n, :width], coefficients[n:, 0] = forms.coefficients, ranges.mid
        first = width if extra else 1 + course.signal_slice(step).start
        coefficients[n + varying, first + np.arange(len(varying))] = ranges.radius[varying]
        bounds = Interval(
            np.vstack([forms.bounds.lo, ranges.lo]), np.vstack([forms.bounds.hi, ranges.hi])
        )
        return TaylorModels(
            coefficients, np.vstack([forms.remainder, np.zeros_like(ranges.lo)]), bounds
        )

    def _limits(self, step: int) -> list[Interval | None]:
        schedule, cuts = self.course.schedule(step), self.regions.cuts
        slot, region = np.nonzero(cuts[:, 0] == step)
        _, jumps, least, greatest = cuts[slot, :, region].T
        limits: list[Interval | None] = []
        for group in schedule.groups:
            places = np.minimum(np.searchsorted(group.variables, jumps), len(group.variables) - 1)
            own = group.variables[places] == jumps
            limit = None
            if own.any():
                everything = np.full((len(group.variables), len(self.regions)), np.inf)
                limit = Interval(-everything, everything)
                np.maximum.at(limit.lo, (places[own], region[own]), least[own])
                np.minimum.at(limit.hi, (places[own], region[own]), greatest[own])
            limits.append(limit)
        return limits

    def _note(self, step: int, tape: Tape, limits: list[Interval | None] | None) -> None:
        schedule: Schedule = self.course.schedule(step)
        sound = self.horizon > step
        self.empty |= tape.empty & sound
        for index, (group, record) in enumerate(zip(schedule.groups, tape.records, strict=True)):
            if record.doubt is not None or tape.lost.any():
                trouble = record.unbounded & tape.lost
                if record.doubt is not None:
                    trouble |= record.doubt
                if (fresh := trouble.any(axis=0) & sound & (self.doubt[0] < 0)).any():
                    self.doubt[0, fresh], self.doubt[1, fresh] = (
                        step,
                        group.variables[trouble.argmax(axis=0)[fresh]],
                    )
            if limits and (limit := limits[index]):
                allowed = group.operation.preimage(limit)  # type: ignore[attr-defined]
                for place in np.flatnonzero(
                    np.isfinite(limit.lo).any(axis=1) | np.isfinite(limit.hi).any(axis=1)
                ):
                    weights, centre = record.linear[0, place], record.form_centre[0, place]
                    rest = record.spread[0, place] * (1 + 1e-12) - np.abs(weights).sum(axis=0)
                    # A cut says nothing of a trajectory that does not take the jump's branch.
                    holds = sound & ~tape.lost
                    if record.taken is not None:
                        holds &= record.taken[place]
                    for sign, end in ((1, allowed.hi[place]), (-1, allowed.lo[place])):
                        chosen = np.flatnonzero(np.isfinite(end) & holds)
                        self._hold_below(
                            sign * weights[:, chosen],
                            (sign * (end - centre) + rest)[chosen],
                            chosen,
                        )
        self.horizon[tape.lost & sound] = step

    def _settle(self, step: int, forms: TaylorModels, known: Interval) -> TaylorModels:
        """Meet the bounds known before; put a plain box where a form has grown useless."""
        coefficients, remainder, bounds = forms
        lo, hi = np.maximum(bounds.lo, known.lo), np.minimum(bounds.hi, known.hi)
        sound = self.horizon > step
        self.empty |= (lo > hi).any(axis=0) & sound
        self.horizon[~((lo >= -HUGE) & (hi <= HUGE)).all(axis=0) & sound] = step
        if (gone := (self.horizon <= step) | self.empty).any():
            lo[:, gone] = hi[:, gone] = remainder[:, gone] = coefficients[:, :, gone] = 0.0
        bounds = Interval(lo, hi)
        if step % 2:
            useless = ~(
                np.abs(coefficients[:, 1:]).sum(axis=1) + remainder
                <= 1e4 * (hi - lo) + 1e-6 * bounds.magnitude
            )
            if useless.any():
                coefficients = np.where(useless[:, None], 0.0, coefficients)
                coefficients[:, 0] = np.where(useless, bounds.mid, coefficients[:, 0])
                remainder = np.where(useless, bounds.radius, remainder)
        return TaylorModels(coefficients, remainder, bounds)

    def cut_boxes(self) -> CutBoxes | None:
        """Each region's own factors, within the half-spaces that cut them."""
        (tracked, count), rows = self.low.shape, self._halfspaces
        if not rows or not tracked:
            return None
        normals, offsets = np.zeros((count, len(rows), tracked)), np.ones((count, len(rows)))
        used = np.zeros(count, dtype=int)
        for weights, room, chosen in rows:
            cutting = room < np.abs(weights).sum(axis=0)
            own = np.arange(count)[chosen][cutting]
            normals[own, used[own], : len(weights)] = weights.T[cutting]
            offsets[own, used[own]] = room[cutting]
            used[own] += 1
        most = used.max()
        return CutBoxes(normals[:, :most], offsets[:, :most]) if most else None

    def contracted(self) -> tuple[Array, Array]:
        """The regions' boxes, without the parts that their cuts rule out."""
        low, high, f = self.regions.low.copy(), self.regions.high.copy(), len(self.low)
        own = Interval(low[:f].copy(), high[:f].copy())
        low[:f] = np.where(
            self.low > -1, np.maximum(own.lo, own.mid + own.radius * self.low - 16 * EPS), own.lo
        )
        high[:f] = np.where(
            self.high < 1, np.minimum(own.hi, own.mid + own.radius * self.high + 16 * EPS), own.hi
        )
        self.empty |= (low > high).any(axis=0)
        # The bounds are still those of the whole box, so what is left must stay fit to split.
        room = np.maximum(own.radius / 16, 4 * NARROWEST)
        low[:f], high[:f] = (
            np.maximum(own.lo, np.minimum(low[:f], high[:f] - room)),
            np.minimum(own.hi, np.maximum(high[:f], low[:f] + room)),
        )
        return low, high
