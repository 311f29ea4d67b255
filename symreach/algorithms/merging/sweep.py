"""Carries convex pieces through the steps: cut at the guards, mapped, and merged."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.merging.followers import Followers
from symreach.algorithms.merging.options import Resolution, signals_at_ends, signals_in_parts
from symreach.algorithms.merging.pieces import Flowpipe, Pieces
from symreach.algorithms.merging.reshaping import (
    MOST_POINTS,
    AffineMaps,
    Reshaper,
    Sums,
    TooLargeError,
    value_ranges,
)
from symreach.algorithms.propagation.cases import both_cases, first_open, modes_at
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import HUGE
from symreach.common.arrays import Array, ragged_range
from symreach.common.budget import Deadline, OutOfBudgetError, enforced
from symreach.kernel.boxing import reduce_order
from symreach.kernel.flow import flattened
from symreach.kernel.guards import Guard
from symreach.kernel.polytopes import NEGLIGIBLE, Polytopes
from symreach.kernel.taylor import Basis, TaylorModels, box_models, meet

MOST_SPLITS = 8  # at the guards of one piece in one step
SLANTED = 2  # generators of a piece's error that are not boxed
NEGLIGIBLE_IN_SPACE = 1e-5  # of the set's size: a smaller error would cost eight times the points
SHALLOW = 0.02  # of a piece: outside the plane, a limit that takes off less is not worth a cut
KEPT_POINTS = 10_000_000  # over all steps


class _Decided(NamedTuple):
    """Some pieces that have no open guard, with the stage's outputs on the factors of boxes."""

    pieces: Pieces
    sources: Array  # among those
    frames: Interval
    outputs: TaylorModels
    dwelt: Array  # as in `Pieces`, with this step

    @property
    def shapes(self) -> Polytopes:
        return self.pieces.shapes

    def take(self, chosen: Array) -> _Decided:
        """Each at most once, in order."""
        if len(chosen) == len(self.sources):
            return self
        own = self.sources[chosen], self.frames[chosen], self.outputs.take(chosen)
        return _Decided(self.pieces, *own, self.dwelt[chosen])

    def linear_part(self, models: TaylorModels) -> AffineMaps:
        own = models.coefficients[:, : 1 + self.shapes.dim].transpose(2, 0, 1)
        return AffineMaps.of(own[..., 1:], own[..., 0], self.frames)

    def ranges(self, models: TaylorModels) -> Interval:
        """(pieces, variables), of models on the same factors as the outputs."""
        linear = value_ranges(self.shapes, self.sources, self.linear_part(models))
        rest = flattened(models, 1 + self.shapes.dim, models.bounds).remainder.T
        return linear + Interval(-rest, rest)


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
        # Where the step is affine in a signal, it lies between what the two ends of that give.
        self._at_ends, self._curved = signals_at_ends(problem), signals_in_parts(problem)
        self._axes = self._continuous + self._guarded
        others = [i for i in problem.continuous if i not in self._continuous]
        slopes = np.zeros((len(others), len(self._continuous)))
        self._followers = Followers(others, self._continuous, slopes)
        self._basis = Basis(len(self._axes), 0)
        # A cut across a signal's range adds vertices at every step, and thinning must keep up.
        self._reshaper = Reshaper(resolution.vertices * 2 ** len(self._guarded))
        self._result = Flowpipe(Interval(known.lo.copy(), known.hi.copy()), self._continuous)

    def run(self, deadline: Deadline, last: int | None = None) -> Flowpipe:
        """Up to step `last`, as far as time and memory allow; later steps keep the known bounds."""
        problem, result = self._problem, self._result
        last = problem.steps if last is None else last
        stages = problem.until(last).stages
        with suppress(TooLargeError, OutOfBudgetError), enforced(deadline):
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
        initial, own, change = self._problem.initial, self._continuous, self._reshaper.changed
        count, _, factors = initial.generators.shape
        generators, everyone = initial.generators[:, own], np.arange(count)
        if not (initial.normals.size and factors <= 4):
            sums = Sums(
                generators.transpose(0, 2, 1).copy(),
                NEGLIGIBLE * np.abs(generators).sum(axis=(0, 2)),
            )
            shapes, _ = change(Polytopes.at(initial.centres[:, own]), everyone, sums=sums)
            return self._at_start(shapes, initial.outer)
        cubes = Sums(np.tile(np.eye(factors), (count, 1, 1)), np.full(factors, NEGLIGIBLE))
        cuts = AffineMaps.of(initial.normals, -initial.offsets)
        shapes, left = change(
            Polytopes.at(np.zeros((count, factors))), everyone, sums=cubes, cuts=cuts
        )
        maps = AffineMaps.of(generators[left], initial.centres[left][:, own])
        return self._at_start(change(shapes, np.arange(len(left)), maps)[0], initial.outer[left])

    def _at_start(self, shapes: Polytopes, ranges: Interval) -> Pieces:
        dwelt = np.zeros((len(shapes), len(self._problem.transition.longest_dwells)), dtype=int)
        return Pieces.of(shapes, ranges, ranges[:, self._followers.states], dwelt)

    def _regrouped(self, pieces: Pieces) -> Pieces:
        modes = np.zeros(len(pieces), dtype=int)
        ranges = pieces.ranges[:, self._discrete]
        for column in np.hstack([ranges.lo, ranges.hi, pieces.dwelt]).T:
            values, own = np.unique(column, return_inverse=True)
            modes = np.unique(modes * len(values) + own, return_inverse=True)[1]
        return self._resolution.regroup(pieces, modes, self._reshaper)

    def _advance(self, step: int, pieces: Pieces) -> Pieces:
        """Through one stage. A readout bounds its outputs, and leaves the pieces as they are."""
        images, reached, followers = list[Pieces](), [], self._followers
        for part in self._cases(step, self._with_signals(step, pieces)):
            bounds = self._bounds(step, part)
            left = np.flatnonzero((bounds.lo <= bounds.hi).all(axis=1))
            if not (bounds[left].magnitude < HUGE).all():
                raise TooLargeError
            reached.append(bounds[left])
            if step < self._problem.steps and len(left):
                part = part.take(left)
                if followers.states and not images:
                    followers = followers.fitted(part.outputs, 1 + part.shapes.dim)
                images.append(self._image(part, bounds[left], followers))
        self._followers = followers
        if not any(len(part.lo) for part in reached):
            raise TooLargeError
        known, at = self._result.bounds, self._problem.entries(step)
        known.lo[at] = np.vstack([part.lo for part in reached]).min(axis=0)
        known.hi[at] = np.vstack([part.hi for part in reached]).max(axis=0)
        if not images:
            return pieces
        found = Pieces.join(images)
        return found.merged(self._reshaper, found.families) if self._at_ends else found

    def _cases(self, step: int, pieces: Pieces) -> Iterator[_Decided]:
        stage = self._problem.stage(step)
        for splits in range(MOST_SPLITS + 1):
            box, inputs = self._inputs(pieces)
            outputs, tape = stage.enclose(step, inputs, self._basis, modes_at(pieces.cases, step))
            empty = tape.status.empty | (box.lo > box.hi).any(axis=1)
            dwelt = pieces.dwelt
            if dwelt.size and step < self._problem.steps:
                dwelt = (dwelt + 1) * stage.dwelling(tape).T
                empty |= (dwelt > stage.longest_dwells).any(axis=1)
            if (tape.status.unbounded & ~empty).any():
                raise TooLargeError
            frames, guards = box[:, self._axes], stage.guards(tape) if splits < MOST_SPLITS else []
            chosen = first_open(guards, ~empty)
            if len(done := np.flatnonzero((chosen[0] < 0) & ~empty)):
                yield _Decided(pieces, np.arange(len(pieces)), frames, outputs, dwelt).take(done)
            if not (chosen[0] >= 0).any():
                return
            if not len(pieces := self._split(step, pieces, frames, guards, chosen)):
                return

    def _with_signals(self, step: int, pieces: Pieces) -> Pieces:
        signals, parts = self._problem.exogenous.outer, self._resolution.signal_parts
        low, high = (
            np.hstack([own, np.tile(end, (len(pieces), 1))])
            for own, end in ((pieces.ranges.lo, signals.lo), (pieces.ranges.hi, signals.hi))
        )
        pieces = replace(pieces, ranges=Interval(low, high))
        for i in self._curved if parts > 1 else ():
            source, part = ragged_range(np.full(len(pieces), parts))
            pieces = pieces.take(source, pieces.shapes.take(source))
            edges = np.linspace(low[0, i], high[0, i], parts + 1)
            pieces.ranges.lo[:, i], pieces.ranges.hi[:, i] = edges[part], edges[part + 1]
        pieces = replace(pieces, families=np.arange(len(pieces)))
        for i in self._at_ends if step < self._problem.steps else ():
            source, end = ragged_range(np.full(len(pieces), 2))
            pieces = pieces.take(source, pieces.shapes.take(source))
            ends = self._problem.exogenous.ends[end, i - self._problem.dim]
            pieces.ranges.lo[:, i], pieces.ranges.hi[:, i] = ends.lo, ends.hi
        if len(pieces) * self._problem.transition.layout.variables**2 > 10 * MOST_POINTS:
            raise TooLargeError
        if not self._guarded:
            return pieces
        own, dim, count = len(self._continuous), len(self._axes), len(pieces)
        ranges, is_added = pieces.ranges[:, self._axes], np.arange(dim) >= own
        maps = AffineMaps.of(np.tile(np.eye(dim, own), (count, 1, 1)), ranges.mid * is_added)
        sides = ranges.radius[:, own:, None] * np.eye(dim)[own:]
        sums = Sums(np.ascontiguousarray(sides), np.where(is_added, 0.0, np.inf))
        shapes, _ = self._reshaper.changed(pieces.shapes, np.arange(count), maps, sums)
        return replace(pieces, shapes=shapes)

    def _inputs(self, pieces: Pieces) -> tuple[Interval, TaylorModels]:
        """Each piece's box, and that as Taylor models whose first factors are the piece's axes."""
        box = Interval(pieces.ranges.lo.copy(), pieces.ranges.hi.copy())
        own = meet(pieces.shapes.box, box[:, self._axes])
        box.lo[:, self._axes], box.hi[:, self._axes] = own.lo, own.hi
        lo, hi, followers = np.minimum(box.lo, box.hi).T, box.hi.T.copy(), self._followers.states
        lo[followers], hi[followers] = pieces.offsets.lo.T, pieces.offsets.hi.T
        models = box_models(lo, hi)
        if followers:
            known = Interval(box.lo.T[followers], box.hi.T[followers])
            models = self._followers.restored(models, known)
            left = models.bounds[followers]
            box.lo[:, followers], box.hi[:, followers] = left.lo.T, left.hi.T
            models.bounds.lo[followers] = np.minimum(left.lo, left.hi)
        others = [i for i in range(box.lo.shape[1]) if i not in self._axes]
        order = np.r_[-1, self._axes, others].astype(int) + 1
        return box, models._replace(coefficients=models.coefficients[:, order])

    def _split(
        self, step: int, pieces: Pieces, frames: Interval, guards: Sequence[Guard], chosen: Array
    ) -> Pieces:
        """Both cases of each piece's chosen guard, each cut down to where it can be taken."""
        parents = np.flatnonzero(chosen[0] >= 0)
        source = np.tile(parents, 2)
        is_above = np.arange(len(source)) >= len(source) // 2
        normals, offsets = np.zeros((len(source), pieces.shapes.dim)), np.zeros(len(source))
        for index in np.unique(chosen[0, source]):
            guard, own = guards[index], np.flatnonzero(chosen[0, source] == index)
            at = chosen[1, source[own]], source[own]
            weights, offsets[own] = guard.halfspaces(*at, 1 - 2 * is_above[own], guard.edge[at])
            normals[own] = weights.T
        cuts = AffineMaps.of(normals[:, None], -offsets[:, None], frames[source])
        both, left = pieces.cut(self._reshaper, source, cuts)
        return replace(
            both, cases=both_cases(pieces.cases, step, guards, chosen, parents)[..., left]
        )

    def _bounds(self, step: int, part: _Decided) -> Interval:
        """Of every output over each piece."""
        known, own = self._result.bounds[self._problem.entries(step)], part.outputs.bounds
        return meet(meet(part.ranges(part.outputs), known), Interval(own.lo.T, own.hi.T))

    def _image(self, part: _Decided, bounds: Interval, followers: Followers) -> Pieces:
        """One step on: the linear part, plus the zonotope of the errors, within the `bounds`."""
        own, fixed = np.array(self._continuous), 1 + part.shapes.dim
        reduced = reduce_order(part.outputs.rows(own), fixed, SLANTED)
        limits, maps = bounds[:, own], part.linear_part(reduced)
        size = limits.hi.max(axis=0) - limits.lo.min(axis=0)
        small = (NEGLIGIBLE if len(own) <= 2 else NEGLIGIBLE_IN_SPACE) * size + 1 / HUGE
        sums = Sums(reduced.coefficients[:, fixed:].transpose(2, 1, 0).copy(), small)
        if len(own) > 2:
            whole = part.ranges(reduced)
            least = SHALLOW * (whole.hi - whole.lo)
            low = np.where(limits.lo > whole.lo + least, limits.lo, -np.inf)
            limits = Interval(low, np.where(limits.hi < whole.hi - least, limits.hi, np.inf))
        cuts = AffineMaps.slabs(limits)
        shapes, left = self._reshaper.changed(part.shapes, part.sources, maps, sums, cuts)
        offsets = (
            part.ranges(followers.offsets(part.outputs)) if followers.states else bounds[:, :0]
        )
        found = Pieces.of(
            shapes, bounds[left, : self._problem.dim], offsets[left], part.dwelt[left]
        )
        return replace(found, families=part.pieces.families[part.sources[left]])
