"""Carries convex pieces through the steps: cut at the guards, mapped, and merged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from symreach.algorithms.merging.hulls import thinned
from symreach.algorithms.merging.options import Resolution
from symreach.algorithms.merging.pieces import MOST_POINTS, Flowpipe, Pieces, TooLargeError, lifted
from symreach.algorithms.propagation.cases import both_cases, first_open, modes_at
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE, ratio
from symreach.common.arrays import Array, ragged_range
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.kernel.boxing import reduce_order
from symreach.kernel.guards import Guard
from symreach.kernel.polytopes import NEGLIGIBLE, Polytopes
from symreach.kernel.taylor import Basis, TaylorModels, box_models, meet

MOST_SPLITS = 8  # at the guards of one piece in one step
SLANTED = 2  # generators of a piece's error that are not boxed
NEGLIGIBLE_IN_SPACE = 1e-5  # of the set's size: a smaller error would cost eight times the points
SHALLOW = 0.02  # of a piece: outside the plane, a limit that takes off less is not worth a cut
KEPT_POINTS = 10_000_000  # over all steps


class MergedSweep:
    """`known` has bounds on every output at every step."""

    def __init__(self, problem: ReachProblem, known: Interval, resolution: Resolution) -> None:
        self._problem, self._resolution = problem, resolution
        layout, n = problem.transition.layout, problem.dim
        self._continuous = resolution.axes
        self._discrete = [i for i in layout.discrete if i not in self._continuous]
        signals = (n + problem.exogenous.varying).tolist()
        # A signal that a jump reads is an axis of the pieces within the step, so that cuts see it.
        self._guarded = [i for i in signals if i in layout.guarded_inputs][
            : 4 - len(self._continuous)
        ]
        self._curved = [i for i in signals if i in layout.curved_inputs]
        self._axes = self._continuous + self._guarded
        self._basis = Basis(len(self._axes), 0)
        self._result = Flowpipe(Interval(known.lo.copy(), known.hi.copy()), self._continuous)

    def run(self, deadline: Deadline, last: int | None = None) -> Flowpipe:
        """Up to step `last`, as far as time and memory allow; later steps keep the known bounds."""
        problem, result, self._deadline = self._problem, self._result, deadline
        last = problem.steps if last is None else last
        stages = problem.until(last).stages
        with suppress(TooLargeError, OutOfBudgetError):
            pieces = self._start()
            for step in range(last + 1):
                pieces, result.steps_done = self._regrouped(pieces), step
                fits = len(pieces.shapes.points) * problem.steps < KEPT_POINTS
                if fits and len(result.pieces) == step:
                    result.pieces.append(pieces)
                if deadline.passed or step == stages:
                    break
                pieces = self._advance(step, pieces)
        return result

    def _start(self) -> Pieces:
        initial, own = self._problem.initial, self._continuous
        count, _, factors = initial.generators.shape
        if not (initial.normals.size and factors <= 4):
            shapes = Polytopes.at(initial.centres[:, own])
            for generators in initial.generators[:, own].transpose(2, 0, 1):
                shapes = self._tidy(shapes.swept(generators))
            return Pieces.of(shapes, initial.outer)
        shapes, left = Polytopes.at(np.zeros((count, factors))), np.arange(count)
        for axis in np.eye(factors):
            shapes = shapes.swept(np.tile(axis, (count, 1)))
        for normals, offsets in zip(
            initial.normals.transpose(1, 0, 2), initial.offsets.T, strict=True
        ):
            shapes, kept = shapes.cut(shapes.heights(normals[left], offsets[left]))
            shapes, left = self._tidy(shapes), left[kept]
        shapes = shapes.mapped(initial.generators[left][:, own], initial.centres[left][:, own])
        return Pieces.of(shapes.merged(np.arange(len(left))), initial.outer[left])

    def _tidy(self, shapes: Polytopes, room: float = 1) -> Polytopes:
        most_points = MOST_POINTS if shapes.dim <= 2 else MOST_POINTS // shapes.dim**2
        if len(shapes.points) > most_points or self._deadline.passed:
            raise TooLargeError
        # A cut across a signal's range adds vertices at every step, and thinning must keep up.
        finer = 2 ** len(self._guarded)
        most = int(room * finer * self._resolution.vertices)
        depth = self._resolution.depth / finer**2
        return thinned(shapes, most, depth)

    def _regrouped(self, pieces: Pieces) -> Pieces:
        values = pieces.ranges[:, self._discrete]
        modes = np.unique(np.hstack([values.lo, values.hi]), axis=0, return_inverse=True)[1].ravel()
        pieces = self._resolution.regroup(pieces, modes, self._tidy)
        return replace(pieces, shapes=self._tidy(pieces.shapes))

    def _advance(self, step: int, pieces: Pieces) -> Pieces:
        """Through one stage. A readout bounds its outputs, and leaves the pieces as they are."""
        images, reached = [], []
        for local, outputs in self._cases(step, self._with_signals(pieces)):
            values, bounds = self._values(step, local, outputs)
            left = np.flatnonzero((bounds.lo <= bounds.hi).all(axis=1))
            if not (bounds[left].magnitude < HUGE).all():
                raise TooLargeError
            reached.append(bounds[left])
            if step < self._problem.steps:
                images.append(self._image(values, outputs, bounds, left))
        if not any(len(part.lo) for part in reached):
            raise TooLargeError
        known, at = self._result.bounds, self._problem.entries(step)
        known.lo[at] = np.vstack([part.lo for part in reached]).min(axis=0)
        known.hi[at] = np.vstack([part.hi for part in reached]).max(axis=0)
        return Pieces.join(images) if images else pieces

    def _cases(self, step: int, pieces: Pieces) -> Iterator[tuple[Polytopes, TaylorModels]]:
        """Parts that have no open guard, in the units of their boxes, with the stage's outputs."""
        stage = self._problem.stage(step)
        for splits in range(MOST_SPLITS + 1):
            box, inputs = self._inputs(pieces)
            outputs, tape = stage.enclose(step, inputs, self._basis, modes_at(pieces.cases, step))
            empty = tape.status.empty | (box.lo > box.hi).any(axis=1)
            if (tape.status.unbounded & ~empty).any():
                raise TooLargeError
            frames, guards = box[:, self._axes], stage.guards(tape) if splits < MOST_SPLITS else []
            chosen = first_open(guards, ~empty)
            if len(done := np.flatnonzero((chosen[0] < 0) & ~empty)):
                yield pieces.shapes.take(done).in_units_of(frames[done]), outputs.take(done)
            if not (chosen[0] >= 0).any():
                return
            if not len(pieces := self._split(step, pieces, frames, guards, chosen)):
                return

    def _with_signals(self, pieces: Pieces) -> Pieces:
        signals, parts = self._problem.exogenous.outer, self._resolution.signal_parts
        low, high = (
            np.hstack([own, np.tile(end, (len(pieces), 1))])
            for own, end in ((pieces.ranges.lo, signals.lo), (pieces.ranges.hi, signals.hi))
        )
        pieces = replace(pieces, ranges=Interval(low, high))
        for i in self._curved if parts > 1 else ():
            source, part = ragged_range(np.full(len(pieces), parts))
            pieces, edges = pieces.take(source), np.linspace(low[0, i], high[0, i], parts + 1)
            pieces.ranges.lo[:, i], pieces.ranges.hi[:, i] = edges[part], edges[part + 1]
        if len(pieces) * self._problem.transition.layout.variables**2 > 10 * MOST_POINTS:
            raise TooLargeError
        if not self._guarded:
            return pieces
        own = len(self._continuous)
        matrix, added = np.eye(len(self._axes), own), list(range(own, len(self._axes)))
        return replace(
            pieces, shapes=lifted(pieces.shapes, matrix, pieces.ranges[:, self._axes], added)
        )

    def _inputs(self, pieces: Pieces) -> tuple[Interval, TaylorModels]:
        """Each piece's box, and that as Taylor models whose first factors are the piece's axes."""
        box = Interval(pieces.ranges.lo.copy(), pieces.ranges.hi.copy())
        own = meet(pieces.shapes.box, box[:, self._axes])
        box.lo[:, self._axes], box.hi[:, self._axes] = own.lo, own.hi
        models = box_models(np.minimum(box.lo, box.hi).T, box.hi.T)
        others = [i for i in range(box.lo.shape[1]) if i not in self._axes]
        order = np.r_[-1, self._axes, others].astype(int) + 1
        return box, models._replace(coefficients=models.coefficients[:, order])

    def _split(
        self, step: int, pieces: Pieces, frames: Interval, guards: Sequence[Guard], chosen: Array
    ) -> Pieces:
        """Both cases of each piece's chosen guard, each cut down to where it can be taken."""
        parents = np.flatnonzero(chosen[0] >= 0)
        source, shapes = np.tile(parents, 2), pieces.shapes.take(parents)
        if len(pieces.cases):  # before the first cut they are thin already
            shapes = self._tidy(shapes)
        shapes = shapes.take(np.tile(np.arange(len(parents)), 2))
        is_above = np.arange(len(source)) >= len(source) // 2
        normals, offsets = np.zeros((len(source), shapes.dim)), np.zeros(len(source))
        for index in np.unique(chosen[0, source]):
            guard, own = guards[index], np.flatnonzero(chosen[0, source] == index)
            at = chosen[1, source[own]], source[own]
            weights, offsets[own] = guard.halfspaces(*at, 1 - 2 * is_above[own], guard.edge[at])
            normals[own] = weights.T
        both = pieces.take(source, shapes)
        cases = both_cases(pieces.cases, step, guards, chosen, parents)
        heights = shapes.in_units_of(frames[source]).heights(normals, offsets)
        shapes, left = shapes.cut(heights, ratio(normals, frames[source].radius))
        return replace(both, cases=cases).take(left, shapes)

    def _values(
        self, step: int, local: Polytopes, outputs: TaylorModels
    ) -> tuple[Polytopes, Interval]:
        """The linear part of every output over each piece, and its whole range."""
        fixed = 1 + local.dim
        linear = outputs.coefficients[:, 1:fixed].transpose(2, 0, 1)
        values = local.mapped(linear, outputs.coefficients[:, 0].T)
        known = self._result.bounds[self._problem.entries(step)]
        bounds = meet(values.widened(outputs.radius_past(fixed).T).box, known)
        return values, meet(bounds, Interval(outputs.bounds.lo.T, outputs.bounds.hi.T))

    def _image(
        self, values: Polytopes, outputs: TaylorModels, bounds: Interval, left: Array
    ) -> Pieces:
        """The pieces that are `left`, one step on."""
        own, n = self._continuous, self._problem.dim
        shapes = Polytopes(values.points[:, own], values.counts, values.margins[:, own])
        if len(self._axes) > 2 or shapes.dim == 1:
            shapes = shapes.merged(np.arange(len(shapes)))
        errors = outputs.rows(np.array(own))
        shapes = self._with_errors(shapes, errors, 1 + len(self._axes))
        pieces = Pieces.of(shapes, bounds[:, :n]).take(left)
        return self._within_ranges(pieces) if len(left) else pieces

    def _with_errors(self, shapes: Polytopes, errors: TaylorModels, fixed: int) -> Polytopes:
        """Plus the zonotope of all columns past the `fixed` ones."""
        coefficients = np.pad(errors.coefficients, ((0, 0), (0, SLANTED + 1), (0, 0)))
        reduced = reduce_order(errors._replace(coefficients=coefficients), fixed, SLANTED)
        size = np.ptp(shapes.points, axis=0) + errors.radius_past(fixed).max(axis=1)
        small = (NEGLIGIBLE if shapes.dim <= 2 else NEGLIGIBLE_IN_SPACE) * size
        generators = reduced.coefficients[:, fixed:].transpose(2, 0, 1)
        return shapes.plus(generators, small, partial(self._tidy, room=8))

    def _within_ranges(self, pieces: Pieces) -> Pieces:
        """Without the corners that pass what intervals and known bounds allow."""
        for axis, i in enumerate(self._continuous):
            limits, extent = pieces.ranges[:, i], pieces.shapes.extent[:, axis]
            least = SHALLOW * (extent.hi - extent.lo) * (pieces.shapes.dim > 2)
            low = np.where(limits.lo > extent.lo + least, limits.lo, -np.inf)
            high = np.where(limits.hi < extent.hi - least, limits.hi, np.inf)
            shapes, left = pieces.shapes.slab(axis, low, high, self._tidy)
            pieces = pieces if shapes is pieces.shapes else pieces.take(left, shapes)
        return pieces
