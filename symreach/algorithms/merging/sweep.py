"""The reached set as convex pieces that are cut at the guards, mapped, and merged at each step.

Splitting the initial set cannot help once signals or jumps have made trajectories forget it. Here
the cuts are made anew at every step, and pieces in the same mode that lie together become one, so
the work grows only in proportion to the steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from symreach.algorithms.merging.hulls import thinned
from symreach.algorithms.propagation.cases import first_open, modes_at, split_cases
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, ragged_range
from symreach.common.budget import Deadline, OutOfBudgetError
from symreach.kernel.guards import Guard
from symreach.kernel.local import HUGE
from symreach.kernel.polytopes import NEGLIGIBLE, Polytopes, Thinning
from symreach.kernel.taylor import Basis, TaylorModels, box_models, meet, reduce_order

MOST_SPLITS = 8  # at the guards of one piece in one step
SLANTED = 2  # generators of a piece's error that are not boxed
NEGLIGIBLE_IN_SPACE = 1e-5  # of the set's size: a smaller error would cost eight times the points
SHALLOW = 0.02  # of a piece: outside the plane, a limit that takes off less is not worth a cut
MOST_POINTS = 3_000_000  # within one step
KEPT_POINTS = 10_000_000  # over all steps


class TooLargeError(Exception):
    """The pieces are too many or unbounded, or the time has run out."""


@dataclass(frozen=True)
class Pieces:
    """Each is a polytope in some inputs of a step, times a box in the others."""

    shapes: Polytopes
    ranges: Interval  # (pieces, inputs): of the others, and what is known of the polytope's own
    cases: Array  # taken within this step
    errors: Array  # (pieces, axes): what curvature added in the last step, to guide the search

    def __len__(self) -> int:
        return len(self.shapes)

    def take(self, chosen: Array, shapes: Polytopes | None = None) -> Pieces:
        shapes = self.shapes.take(chosen) if shapes is None else shapes
        return Pieces(shapes, self.ranges[chosen], self.cases[..., chosen], self.errors[chosen])

    @staticmethod
    def of(shapes: Polytopes, ranges: Interval, errors: Array | None = None) -> Pieces:
        errors = np.zeros_like(shapes.margins) if errors is None else errors
        return Pieces(shapes, ranges, np.zeros((0, 4, len(shapes))), errors)

    @staticmethod
    def join(parts: Sequence[Pieces]) -> Pieces:
        arrays = ((part.ranges.lo, part.ranges.hi, part.errors) for part in parts)
        low, high, errors = map(np.vstack, zip(*arrays, strict=True))
        return Pieces.of(Polytopes.join([p.shapes for p in parts]), Interval(low, high), errors)

    def merged(self, groups: Array) -> Pieces:
        order = np.argsort(groups, kind="stable")
        starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
        low = np.minimum.reduceat(self.ranges.lo[order], starts)
        high = np.maximum.reduceat(self.ranges.hi[order], starts)
        errors = np.maximum.reduceat(self.errors[order], starts)
        return Pieces.of(self.shapes.merged(groups), Interval(low, high), errors)


class Resolution(NamedTuple):
    """How the search wants pieces kept. No choice here can lose a state."""

    axes: list[int]  # the carried values in which pieces have a shape; the others have ranges
    regroup: Callable[[Pieces, Array, Thinning], Pieces]  # given a number for each one's mode
    signal_parts: int  # of each signal that enters a curve
    vertices: int  # past which a piece is thinned
    depth: float  # of a piece's size: how far the vertices that are then dropped stand out


@dataclass
class Flowpipe:
    """Bounds on every output; and for the first steps, or all, pieces in the `continuous` axes."""

    bounds: Interval
    continuous: list[int]
    pieces: list[Pieces] = field(default_factory=list)
    steps_done: int = 0

    @property
    def nbytes(self) -> int:
        return sum(part.shapes.points.nbytes for part in self.pieces)

    def polytopes(self, step: int, states: int) -> Polytopes:
        """In the first `states` of the carried values."""
        pieces = self.pieces[step]
        others = [i for i in range(states) if i not in self.continuous]
        matrix = np.eye(pieces.ranges.lo.shape[1])[:states, self.continuous]
        return _lifted(pieces.shapes, matrix, pieces.ranges[:, :states], others)


def _lifted(shapes: Polytopes, matrix: Array, ranges: Interval, added: list[int]) -> Polytopes:
    """Placed by `matrix`, and with the `added` coordinates over their `ranges`."""
    axes = np.eye(len(matrix))[added]
    centres = ranges.mid[:, added] @ axes
    shapes = shapes.mapped(np.broadcast_to(matrix, (len(shapes), *matrix.shape)), centres)
    for axis, radii in zip(axes, ranges.radius[:, added].T, strict=True):
        shapes = shapes.swept(radii[:, None] * axis) if radii.any() else shapes
    return shapes.merged(np.arange(len(shapes)))


class MergedSweep:
    """`known` has bounds on every output at every step."""

    def __init__(self, problem: ReachProblem, known: Interval, resolution: Resolution) -> None:
        self._problem, self._resolution = problem, resolution
        layout, n = problem.transition.layout, problem.augmented
        self._continuous = resolution.axes
        self._discrete = [i for i in layout.discrete if i not in self._continuous]
        signals = (n + problem.varying).tolist()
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
        result, steps, self._deadline = self._result, self._problem.steps, deadline
        try:
            pieces = self._start()
            for step in range(steps + 1):
                pieces, result.steps_done = self._regrouped(pieces), step
                if len(pieces.shapes.points) * steps < KEPT_POINTS and len(result.pieces) == step:
                    result.pieces.append(pieces)
                if step in (steps, last) or deadline.passed:
                    break
                pieces = self._advance(step, pieces)
        except (TooLargeError, OutOfBudgetError):
            pass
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
        most, depth = (
            int(room * finer * self._resolution.vertices),
            self._resolution.depth / finer**2,
        )
        return thinned(shapes, most, depth)

    def _regrouped(self, pieces: Pieces) -> Pieces:
        values = pieces.ranges[:, self._discrete]
        modes = np.unique(np.hstack([values.lo, values.hi]), axis=0, return_inverse=True)[1].ravel()
        pieces = self._resolution.regroup(pieces, modes, self._tidy)
        return replace(pieces, shapes=self._tidy(pieces.shapes))

    def _advance(self, step: int, pieces: Pieces) -> Pieces:
        pieces, images, reached = self._with_signals(pieces), [], []
        for splits in range(MOST_SPLITS + 1):
            box, inputs = self._inputs(pieces)
            outputs, tape = self._problem.transition.enclose(
                step, inputs, self._basis, modes_at(pieces.cases, step)
            )
            empty = tape.status.empty | (box.lo > box.hi).any(axis=1)
            if (tape.status.unbounded & ~empty).any():
                raise TooLargeError
            frames = box[:, self._axes]
            guards = self._problem.transition.guards(tape) if splits < MOST_SPLITS else []
            chosen = first_open(guards, ~empty)
            if len(done := np.flatnonzero((chosen[0] < 0) & ~empty)):
                local = pieces.shapes.take(done).in_units_of(frames[done])
                image, bounds = self._image(step, local, outputs.take(done))
                images.append(image)
                reached.append(bounds)
            if not (chosen[0] >= 0).any():
                break
            if not len(pieces := self._split(step, pieces, frames, guards, chosen)):
                break
        if not sum(map(len, images)):
            raise TooLargeError
        known = self._result.bounds
        known.lo[step + 1] = np.min(
            [part.lo.min(axis=0, initial=np.inf) for part in reached], axis=0
        )
        known.hi[step + 1] = np.max(
            [part.hi.max(axis=0, initial=-np.inf) for part in reached], axis=0
        )
        return Pieces.join(images)

    def _with_signals(self, pieces: Pieces) -> Pieces:
        signals, parts = self._problem.signals.outer, self._resolution.signal_parts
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
            pieces, shapes=_lifted(pieces.shapes, matrix, pieces.ranges[:, self._axes], added)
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
        normals, (offsets, nodes, below, above) = (
            np.zeros((len(source), shapes.dim)),
            np.zeros((4, len(source))),
        )
        for index in np.unique(chosen[0, source]):
            guard, own = guards[index], np.flatnonzero(chosen[0, source] == index)
            at = chosen[1, source[own]], source[own]
            weights, offsets[own] = guard.halfspaces(*at, 1 - 2 * is_above[own], guard.edge[at])
            normals[own], nodes[own] = weights.T, guard.nodes[at[0]]
            below[own], above[own] = guard.below[at], guard.above[at]
        both = pieces.take(source, shapes)
        cases = split_cases(both.cases, np.full(len(source), step), nodes, below, above, is_above)
        heights = shapes.in_units_of(frames[source]).heights(normals, offsets)
        shapes, left = shapes.cut(heights, ratio(normals, frames[source].radius))
        return replace(both, cases=cases).take(left, shapes)

    def _image(self, step: int, local: Polytopes, outputs: TaylorModels) -> tuple[Pieces, Interval]:
        """The pieces one step on, and the range of every output over each."""
        fixed, own, n = 1 + local.dim, self._continuous, self._problem.augmented
        linear = outputs.coefficients[:, 1:fixed].transpose(2, 0, 1)
        values = local.mapped(linear, outputs.coefficients[:, 0].T)
        bounds = meet(
            values.widened(outputs.radius_past(fixed).T).box, self._result.bounds[step + 1]
        )
        bounds = meet(bounds, Interval(outputs.bounds.lo.T, outputs.bounds.hi.T))
        left = np.flatnonzero((bounds.lo <= bounds.hi).all(axis=1))
        if not (bounds[left].magnitude < HUGE).all():
            raise TooLargeError
        shapes = Polytopes(values.points[:, own], values.counts, values.margins[:, own])
        if local.dim > 2 or shapes.dim == 1:
            shapes = shapes.merged(np.arange(len(shapes)))
        errors = TaylorModels(
            outputs.coefficients[own], outputs.remainder[own], outputs.bounds[own]
        )
        shapes = self._with_errors(shapes, errors, fixed)
        bent = errors.radius_past(1 + n + len(self._problem.signals)).T
        pieces = Pieces.of(shapes, bounds[:, :n], bent).take(left)
        return self._within_ranges(pieces) if len(left) else pieces, bounds[left]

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


def continuous_axes(problem: ReachProblem) -> list[int]:
    """The carried values in which the pieces have a shape."""
    everything = list(range(problem.augmented))
    return [i for i in everything if i not in problem.transition.layout.discrete] or everything[:1]


def driving_axes(problem: ReachProblem, most: int) -> list[int]:
    """The continuous axes; while they are more than `most`, without one that no other reads."""
    axes, reads = continuous_axes(problem), problem.transition.layout.reads
    read_by = [*axes, *problem.transition.layout.discrete]
    while len(axes) > most:
        followers = [i for i in axes if not any(i in reads[j] for j in read_by if j != i)]
        if not followers:
            break
        axes, read_by = ([i for i in own if i != followers[-1]] for own in (axes, read_by))
    return axes
