"""For one or two carried values: the reached set as polygons, cut to a grid and merged each step.

Splitting the initial set cannot help once signals or jumps have made trajectories forget it.
Here the cuts are made anew at every step, and pieces that meet in a cell become one, so the work
grows only in proportion to the steps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array, ragged_range
from symreach.common.deadline import Deadline
from symreach.kernel.interval import Interval
from symreach.kernel.local import HUGE
from symreach.kernel.polygons import HULL_ERROR, Polygons, convex_hulls, zonogons
from symreach.kernel.rounding import EPS, TINY
from symreach.kernel.taylor import Basis, Evaluator, Tape, TaylorModels, box_models
from symreach.program.operations import Jump, Kinked
from symreach.propagate.problem import ReachProblem
from symreach.propagate.sweep import reduce_order

MOST_FORKS = 4  # at the jumps and kinks of one piece in one step
SLANTED = 2  # generators of a piece's noise that are not boxed
MOST_POINTS = 3_000_000  # within one step
KEPT_POINTS = 10_000_000  # over all steps


class Atlas(NamedTuple):
    """Bounds on every output, and polygons that hold the carried values to within `margins`."""

    lower: Array
    upper: Array
    shapes: list[Polygons]
    margins: list[Array]


@dataclass(frozen=True)
class _Pieces:
    shapes: Polygons
    signals: Interval  # (signals, pieces)
    limits: list[Interval | None]  # for each group, (nodes, pieces)

    def take(self, chosen: Array, shapes: Polygons | None = None) -> _Pieces:
        limits = [limit and limit[:, chosen] for limit in self.limits]
        return _Pieces(
            self.shapes.take(chosen) if shapes is None else shapes, self.signals[:, chosen], limits
        )


class _TooLargeError(Exception):
    pass


def _gridded(shapes: Polygons, cells: int) -> Polygons:
    """The hull of all that lies in each cell of a grid over the polygons."""
    keys = np.zeros(len(shapes), dtype=int)
    for axis in range(2):
        values = shapes.points[:, axis]
        if np.ptp(values) > 1e-9 * np.abs(values).max():
            edges = np.linspace(values.min(), values.max(), cells + 1)
            first, last = (np.searchsorted(edges[1:-1], end) for end in shapes.ranges(values))
            if (last - first + 1) @ shapes.counts > MOST_POINTS:
                raise _TooLargeError
            source, strip = ragged_range(last - first + 1)
            strip += first[source]
            shapes, left = shapes.take(source).between(axis, edges[strip], edges[strip + 1])
            keys = (keys[source] * cells + strip)[left]
    return convex_hulls(
        shapes.points, np.unique(keys, return_inverse=True)[1][shapes.owner], shapes.marks
    )


class PlaneSweep:
    def __init__(self, course: ReachProblem, known: Interval, cells: int) -> None:
        """`known` has bounds on every output at every step; `cells` is the grid's side."""
        self.course, self.known, self.n = course, known, course.carried
        self.cells = cells if self.n == 2 else 8 * cells
        self._carriers = {
            schedule: Evaluator(schedule, Basis(self.n, 0)) for schedule in course.schedules
        }
        # A signal that enters a leaf is cut into parts too.
        nonlinear = {
            v for s in course.schedules for v in s.program.inputs_behind({*range(s.inputs, s.size)})
        }
        self._cut_signals = [j for j in course.varying.tolist() if self.n + j in nonlinear]
        self._signal_parts = int(
            max(1.0, (cells / 8) ** (1 / max(1, len(self._cut_signals)))) + 1e-9
        )

    def run(self, deadline: Deadline) -> Atlas:
        """As far as time and memory allow; later steps keep the known bounds."""
        atlas = Atlas(self.known.lo.copy(), self.known.hi.copy(), [], [])
        shapes, margin = self._start()
        try:
            for step in range(self.course.steps + 1):
                shapes = _gridded(shapes, self.cells)
                margin = (
                    margin
                    + 4 * HULL_ERROR * np.ptp(shapes.points, axis=0)
                    + 32 * EPS * np.abs(shapes.points).max(axis=0)
                )
                if (
                    len(shapes.points) * self.course.steps < KEPT_POINTS
                    and len(atlas.shapes) == step
                ):
                    atlas.shapes.append(shapes)
                    atlas.margins.append(margin)
                if step == self.course.steps or deadline.passed:
                    break
                shapes, margin = self._advance(step, shapes, margin, atlas), np.zeros(2)
        except _TooLargeError:
            pass
        return atlas

    def _start(self) -> tuple[Polygons, Array]:
        start, pad = self.course.start, np.eye(2, self.n)
        centres, generators = start.centres @ pad.T, pad @ start.generators
        shapes, margins = zonogons(centres, generators)
        if start.normals.size and start.factors == 2:  # cut the square of factors, then map it
            square = np.broadcast_to(np.eye(2) * (1 + 1e-12), generators.shape)
            shapes, left = zonogons(0 * centres, square)[0], np.arange(len(centres))
            for normals, offsets in zip(
                start.normals.transpose(1, 0, 2), start.offsets.T, strict=True
            ):
                own, spare = left[shapes.owner], 1e-12 * np.abs(normals).sum(axis=1)
                shapes, kept = shapes.clip(
                    (shapes.points * normals[own]).sum(axis=1) - (offsets + spare)[own]
                )
                left = left[kept]
            own = left[shapes.owner]
            points = centres[own] + (generators[own] * shapes.points[:, None]).sum(axis=2)
            shapes = convex_hulls(points, shapes.owner, shapes.marks)
        return shapes, margins.max(axis=0)

    def _with_signals(self, step: int, shapes: Polygons) -> _Pieces:
        signals, count = self.course.signals, len(shapes)
        limits: list[Interval | None] = []
        for group in self.course.schedule(step).groups:
            everything = np.full((len(group.variables), count), np.inf)
            limits.append(
                Interval(-everything, everything)
                if isinstance(group.operation, Jump | Kinked)
                else None
            )
        pieces = _Pieces(
            shapes,
            Interval(*(np.repeat(end[:, None], count, axis=1) for end in (signals.lo, signals.hi))),
            limits,
        )
        for j in self._cut_signals:
            source, part = ragged_range(np.full(len(pieces.shapes), self._signal_parts))
            pieces, edges = (
                pieces.take(source),
                np.linspace(signals.lo[j], signals.hi[j], self._signal_parts + 1),
            )
            pieces.signals.lo[j], pieces.signals.hi[j] = edges[part], edges[part + 1]
        if len(pieces.shapes) * self.course.schedule(step).size ** 2 > 10 * MOST_POINTS:
            raise _TooLargeError
        return pieces

    def _advance(self, step: int, shapes: Polygons, margin: Array, atlas: Atlas) -> Polygons:
        pieces, n, images, ranges = self._with_signals(step, shapes), self.n, [], []
        for forks in range(MOST_FORKS + 1):
            low, high = pieces.shapes.ranges(pieces.shapes.points[:, :n])
            box = Interval(low - margin[:n], high + margin[:n]).clip(
                atlas.lower[step, :n], atlas.upper[step, :n]
            )
            inputs = box_models(
                np.vstack([box.lo.T, pieces.signals.lo]), np.vstack([box.hi.T, pieces.signals.hi])
            )
            tape = self._carriers[self.course.schedule(step)].carry(inputs, pieces.limits)
            if (tape.lost & ~tape.empty).any():
                raise _TooLargeError
            # The points in the units of their box, and how far the true set may lie from them.
            scale, owner = (
                np.where(box.radius > 0, 1 / (box.radius + TINY), 0.0),
                pieces.shapes.owner,
            )
            factors, blur = (
                (pieces.shapes.points[:, :n] - box.mid[owner]) * scale[owner],
                2 * margin[:n] * scale,
            )
            fork = (
                self._choose_forks(step, tape) if forks < MOST_FORKS else np.full((2, len(low)), -1)
            )
            done = (fork[0] < 0) & ~tape.empty
            if done.any():
                image, reached = self._image(
                    pieces.shapes, factors, blur, tape.outputs, np.flatnonzero(done)
                )
                images.append(image)
                ranges.append(reached)
            fork[0, tape.empty] = -1
            if not (fork[0] >= 0).any() or not len(
                (pieces := self._fork(step, pieces, factors, blur, tape, fork)).shapes
            ):
                break
        if not sum(map(len, images)):
            raise _TooLargeError
        atlas.lower[step + 1] = np.maximum(
            atlas.lower[step + 1], np.min([r.lo for r in ranges], axis=0)
        )
        atlas.upper[step + 1] = np.minimum(
            atlas.upper[step + 1], np.max([r.hi for r in ranges], axis=0)
        )
        return Polygons(
            *(
                np.concatenate([getattr(image, name) for image in images])
                for name in ("points", "counts", "marks")
            )
        )

    def _choose_forks(self, step: int, tape: Tape) -> Array:
        """For each piece a group, or -1, and a node in it: the first open jump, else a kink."""
        fork = np.full((2, len(tape.lost)), -1)
        records = list(enumerate(zip(self.course.schedule(step).groups, tape.records, strict=True)))
        for kind in (Jump, Kinked):
            for index, (group, record) in records:
                if isinstance(group.operation, kind):
                    open_ = record.model.error > 1e-6 * record.model.radius[0] * (kind is Kinked)
                    open_ &= np.isfinite(record.spread[0])  # an unbounded argument has no form
                    fresh = open_.any(axis=0) & (fork[0] < 0)
                    fork[0, fresh], fork[1, fresh] = (
                        index,
                        (record.model.error * open_).argmax(axis=0)[fresh],
                    )
        return fork

    def _fork(
        self, step: int, pieces: _Pieces, factors: Array, blur: Array, tape: Tape, fork: Array
    ) -> _Pieces:
        """Both sides of each piece's fork, each cut down to where its side can be taken."""
        count = len(pieces.shapes)
        slopes, room, edge = np.zeros((count, self.n)), np.zeros((2, count)), np.zeros((2, count))
        for index in np.unique(fork[0, fork[0] >= 0]).tolist():
            operation, record = (
                self.course.schedule(step).groups[index].operation,
                tape.records[index],
            )
            own = np.flatnonzero(fork[0] == index)
            place = fork[1, own]
            if isinstance(operation, Jump):
                value = np.floor(record.model.image.mid[place, own] - 0.25)
                edge[:, own], meeting = (
                    (value, value + 1),
                    operation.preimage(Interval(value + 1, value + 1)).lo,
                )
            else:
                kinks = np.array(operation.kinks)
                edge[:, own] = meeting = kinks.take(
                    np.searchsorted(kinks, record.model.args.lo[0, place, own], "right"),
                    mode="clip",
                )
            slopes[own], offset = (
                record.linear[0, place, :, own],
                meeting - record.form_centre[0, place, own],
            )
            rest = record.spread[0, place, own] * (1 + 1e-12) + (
                np.abs(slopes[own]) * (blur[own] - 1)
            ).sum(axis=1)
            room[:, own] = rest + offset, rest - offset
        source, side = (
            np.tile(np.flatnonzero(fork[0] >= 0), 2),
            np.repeat([0, 1], np.count_nonzero(fork[0] >= 0)),
        )
        local = replace(pieces.shapes, points=factors).take(source)
        heights = (local.points * (slopes[source] * (1 - 2 * side)[:, None])[local.owner]).sum(
            axis=1
        )
        shapes, left = pieces.shapes.take(source).clip(heights - room[side, source][local.owner])
        source, side = source[left], side[left]
        result = pieces.take(source, shapes)
        for index, limit in enumerate(result.limits):
            for which, ends in enumerate((limit.hi, limit.lo) if limit else ()):
                own = np.flatnonzero((fork[0, source] == index) & (side == which))
                ends[fork[1, source[own]], own] = edge[which, source[own]]
        return result

    def _image(
        self, shapes: Polygons, factors: Array, blur: Array, outputs: TaylorModels, chosen: Array
    ) -> tuple[Polygons, Interval]:
        """The chosen pieces one step on, and the range of every output over them."""
        n, local = self.n, replace(shapes, points=factors).take(chosen)
        coefficients, bounds = outputs.coefficients[:, :, chosen], outputs.bounds[:, chosen]
        linear = coefficients[:, 1 : 1 + n].transpose(2, 0, 1)
        sizes = np.abs(coefficients[:, 1:]).sum(axis=1)
        remainder = (
            outputs.remainder[:, chosen] + (np.abs(linear) * blur[chosen, None]).sum(axis=2).T
        )
        remainder += (SLANTED + 4) * HULL_ERROR * sizes + 32 * EPS * np.abs(coefficients[:, 0])
        values = coefficients[:, 0].T[local.owner] + (
            linear[local.owner] * local.points[:, None]
        ).sum(axis=2)
        (low, high), noise = (
            local.ranges(values),
            (np.abs(coefficients[:, 1 + n :]).sum(axis=1) + remainder).T,
        )
        low, high = np.maximum(low - noise, bounds.lo.T), np.minimum(high + noise, bounds.hi.T)
        if not (np.maximum(-low, high) < HUGE).all():
            raise _TooLargeError
        pad = np.eye(2, n)
        image = replace(local, points=values[:, :n] @ pad.T)
        generators = reduce_order(
            np.pad(coefficients[:n], ((0, 0), (0, SLANTED + 1), (0, 0))),
            remainder[:n],
            1 + n,
            SLANTED,
        )[:, 1 + n :]
        upright = np.count_nonzero(generators, axis=0) == 1
        sides = (np.abs(generators) * upright).sum(axis=1)
        for generator in (
            *(generators * ~upright).transpose(1, 2, 0),
            *(sides.T * axis for axis in np.eye(n)),
        ):
            if generator.any():
                image = image.swept(generator @ pad.T)
        left = np.arange(len(image))
        for axis in range(n):
            image, kept = image.between(
                axis, (low - remainder.T)[left, axis], (high + remainder.T)[left, axis]
            )
            left = left[kept]
        return image, Interval(low.min(axis=0), high.max(axis=0))
