"""One update and one prediction: pieces are cut by a reading, and mapped by a step.

A piece is linearised over its own box, and halved where that loses too much. Its factors and cuts
are kept for some steps, so the bounds are those of one LP over all of them. Then neighbours are
merged into polytopes, which keeps the size bounded.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.algorithms.estimation.linearising import (
    Linearised,
    halved,
    linearised,
    sliced,
    unbounded_error,
)
from symreach.algorithms.estimation.options import EstimationOptions
from symreach.algorithms.estimation.templates import THIN, groups_by_cover, groups_of, polytopes
from symreach.algorithms.propagation.initial import InitialSet
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.dynamics.protocol import Transition
from symreach.kernel.constrained import CutZonotopes

GOLDEN = 0.618034  # its multiples spread evenly over [0, 1]


@dataclass(frozen=True, eq=False)
class Estimation:
    """`outputs` gives what can be measured. Both take the augmented state and then the signals."""

    step: Transition
    outputs: Transition
    rtol: float
    most_pieces: int
    signals: int  # how many of them the outputs take
    options: EstimationOptions = EstimationOptions()
    outliers: int = 0  # how many readings may be arbitrary
    offset: float = 0.0  # of the grid that merges pieces, in cells

    @property
    def is_affine(self) -> bool:
        return not any(own.layout.nodes for own in (self.step, self.outputs))

    def window(self, dim: int) -> int:
        """Steps from one merging to the next."""
        return min(max(24 // dim, 2), 6) if self.is_affine else 4

    def normals(self, dim: int) -> int:
        plane = math.pi / 2 / math.sqrt(self.rtol * (0.4 if self.is_affine else 1))
        return int(min(plane * max(1, dim - 1) ** 1.5, 40 + 4 * dim))

    def leaders(self, dim: int) -> int:
        """How many overlapping pieces a merging may keep apart. Only outliers make such pieces."""
        share = self.options.overlapping / max(1, dim - 1)
        return int(share * self.most_pieces) if self.outliers else 0


class Estimate(NamedTuple):
    """An affine system has a `reserve`: the same set, with a younger past, that takes over when
    the window is full. So a merging, which loses a little, is never recent."""

    pieces: CutZonotopes
    reserve: CutZonotopes | None = None
    age: int = 0
    merged: int = 1  # how many pieces the last merging left
    loose: bool = False  # whether some piece wanted halving, but there were too many
    tight: bool = False  # whether the intervals are the least
    updates: int = 0  # since the last prediction or merging
    maybe_undefined: bool = False  # whether the step that led to it may be undefined in some piece


@quietly
def initial_estimate(initial: InitialSet) -> Estimate:
    count, f = len(initial.centres), initial.factors
    whole = Interval(-np.ones((f, count)), np.ones((f, count)))
    models = initial.models(np.arange(count), whole, 1 + f)
    pieces = CutZonotopes(models, initial.normals, initial.offsets)
    return Estimate(pieces.tightened()[0], merged=count)


@quietly
def updated(
    problem: Estimation,
    sensors: Transition,
    step: int,
    estimate: Estimate,
    signals: Interval,
    readings: Interval,
) -> Estimate:
    """With the `sensors`, some of the outputs, within the readings. It has no piece if that is
    proven impossible."""
    if estimate.updates >= problem.options.most_updates:
        estimate = merged(problem, step, estimate)
    if not estimate.pieces.size:
        return estimate
    limits, signals = readings[:, None], signals[: problem.signals]
    pieces, loose = _fitting(problem, sensors, step, estimate.pieces, signals, limits)
    for _ in range(problem.options.most_restarts):
        if not _is_blurred(sensors, step, pieces, signals, problem.options.blurred):
            break
        fresh = CutZonotopes.between(*polytopes(pieces, np.arange(pieces.size), 1))
        estimate = Estimate(fresh, merged=estimate.merged)
        pieces, loose = _fitting(problem, sensors, step, fresh, signals, limits)
    reserve = estimate.reserve if pieces.size else None
    if reserve:
        reserve = linearised(sensors, step, reserve, signals).cut(limits, boxed=False)
    return estimate._replace(
        pieces=pieces,
        reserve=reserve,
        loose=loose or estimate.loose,
        tight=True,
        updates=estimate.updates + 1,
    )


def _is_blurred(
    sensors: Transition, step: int, pieces: CutZonotopes, signals: Interval, blurred: float
) -> bool:
    """Whether the cuts have left next to nothing of some zonotope."""
    if not (pieces.models.radius_past(1) > blurred * pieces.models.bounds.radius).any():
        return False
    found = linearised(sensors, step, pieces, signals)
    return bool(((found.values.radius_past(1) > blurred * found.noise) & (found.noise > 0)).any())


def _fitting(
    problem: Estimation,
    sensors: Transition,
    step: int,
    pieces: CutZonotopes,
    signals: Interval,
    limits: Interval,
) -> tuple[CutZonotopes, bool]:
    """Cuts each piece, and tries again on a smaller box where the errors were large. Also whether
    there was no room for that."""
    done, loose, nothing = list[CutZonotopes](), False, pieces.take(np.arange(0))
    options = problem.options.linearising
    if sensors.layout.nodes:
        pieces = sliced(sensors, step, pieces, signals, limits)
    for passes_left in reversed(range(options.most_passes)):
        if not pieces.size:
            break
        found = linearised(sensors, step, pieces, signals).near(limits)
        cut, left = found.cut(limits, boxed=not problem.is_affine).tightened()
        found = found if len(left) == found.pieces.size else found.take(left)
        scales = np.where(found.noise > 0, found.noise, problem.rtol * found.extents.radius)
        excess = _excess(found, problem.rtol * scales + options.resolved * found.extents.magnitude)
        if not (passes_left and sensors.layout.nodes and (excess > 1).any()):
            done.append(cut)
            break
        before, after = found.pieces.models.bounds, cut.models.bounds
        again = (excess > 1) & (after.radius < options.contracted * before.radius).any(axis=0)
        wanted, crowded = _worst(np.where(again, 0.0, excess), problem.most_pieces, done)
        if crowded and options.most_passes - passes_left < options.singular_passes:
            singular = np.flatnonzero(found.maybe_undefined & (excess > 1) & ~again)
            wanted = np.union1d(wanted, singular[: options.singular_pieces])
        narrowed = _with_bounds(found.pieces, cut)
        parts, loose = [narrowed.take(np.flatnonzero(again))], loose or crowded
        if len(wanted):
            halves, helps = halved(sensors, step, narrowed.take(wanted), signals, scales[:, wanted])
            parts.append(halves)
            again[wanted[helps]] = True
        done.append(cut.take(np.flatnonzero(~again)))
        pieces = CutZonotopes.join(parts).distinct()  # the cases of a jump may have the same box
    return CutZonotopes.join([part for part in done if part.size] or [nothing]), loose


def _excess(found: Linearised, allowed: Array) -> Array:
    """Each piece's errors over those allowed."""
    return np.where(found.unbounded, np.inf, ratio(found.errors, allowed + THIN).max(axis=0))


def _worst(excess: Array, most: int, done: list[CutZonotopes]) -> tuple[Array, bool]:
    """The pieces to halve, and whether there is no room for some others."""
    wanted = np.flatnonzero(excess > 1)
    room = max(0, most - len(excess) - sum(part.size for part in done))
    return wanted[np.argsort(-excess[wanted])[:room]], len(wanted) > room


@quietly
def predicted(problem: Estimation, step: int, estimate: Estimate, signals: Interval) -> Estimate:
    """One step on."""
    estimate = estimate if problem.is_affine else settled(problem, estimate)
    most = min(2 * estimate.merged, problem.most_pieces // 2)
    if (
        estimate.age >= problem.window(len(estimate.pieces.models.remainder))
        or estimate.pieces.size > most
    ):
        estimate = merged(problem, step, estimate)
    if not estimate.pieces.size:
        return estimate
    pieces, loose, maybe_undefined = _images(problem, step, estimate.pieces, signals)
    reserve = estimate.reserve
    if reserve:
        reserve = linearised(problem.step, step, reserve, signals).moved(boxed=False)
    return Estimate(
        pieces, reserve, estimate.age + 1, estimate.merged, loose, maybe_undefined=maybe_undefined
    )


def _images(
    problem: Estimation, step: int, pieces: CutZonotopes, signals: Interval
) -> tuple[CutZonotopes, bool, bool]:
    """Maps each piece, or its halves where the errors were large. Also whether there was no room
    for that, and whether the step may be undefined."""
    done, loose, maybe_undefined = list[CutZonotopes](), False, False
    options = problem.options.linearising
    for passes_left in reversed(range(options.most_passes)):
        found = linearised(problem.step, step, pieces, signals)
        extent = _covered(found.extents)
        scales = (
            found.noise + options.extent * extent + options.least_noise * found.extents.magnitude
        )
        excess = _excess(found, problem.rtol * scales) * bool(problem.step.layout.nodes)
        wanted, crowded = _worst(excess, problem.most_pieces if passes_left else 0, done)
        again, loose = np.zeros(found.pieces.size, dtype=bool), loose or crowded
        if len(wanted):
            pieces, helps = halved(
                problem.step, step, found.pieces.take(wanted), signals, scales[:, wanted]
            )
            again[wanted[helps]] = True
        kept = found.take(np.flatnonzero(~again)) if again.any() else found
        if (moved := kept.moved(boxed=not problem.is_affine)) is None:
            lost = kept.pieces.take(np.flatnonzero(kept.unbounded))
            raise unbounded_error(problem.step, step, lost, signals)
        done.append(moved)
        maybe_undefined |= bool(kept.maybe_undefined.any())
        if not again.any():
            break
        pieces = pieces.boxed().tightened()[0]
        if not pieces.size:
            break
    return CutZonotopes.join(done), loose, maybe_undefined


def _covered(boxes: Interval) -> Array:
    """How much of each axis they cover, as a column: a gap between two parts does not count."""
    lo, hi = np.sort(boxes.lo, axis=1), np.sort(boxes.hi, axis=1)
    lo[:, 1:] = np.maximum(lo[:, 1:], hi[:, :-1])
    return np.asarray((hi - lo).sum(axis=1, keepdims=True))


def merged(problem: Estimation, step: int, estimate: Estimate) -> Estimate:
    pieces, dim = estimate.pieces, len(estimate.pieces.models.remainder)
    if not pieces.size:
        return estimate
    groups = groups_of(
        pieces,
        list(problem.step.layout.discrete),
        max(1, problem.most_pieces // 4),
        (problem.offset + step * GOLDEN) % 1,
    )
    source = pieces if problem.is_affine else pieces.boxed()
    if overlapping := bool(groups.max() < problem.leaders(dim)):
        slack = problem.options.covered * problem.rtol
        groups = groups_by_cover(source, problem.leaders(dim), slack, 2 * dim)
    hulls = CutZonotopes.between(*polytopes(source, groups, problem.normals(dim), overlapping))
    if problem.is_affine and pieces.size == 1 and hulls.size:
        return Estimate(_with_bounds(estimate.reserve or pieces, pieces), hulls)
    return Estimate(hulls, merged=hulls.size)


def _with_bounds(pieces: CutZonotopes, same: CutZonotopes) -> CutZonotopes:
    """With the intervals of another enclosure of the same set."""
    return pieces._replace(models=pieces.models._replace(bounds=same.models.bounds))


@quietly
def settled(problem: Estimation, estimate: Estimate) -> Estimate:
    """With the least intervals, which a prediction leaves undone."""
    if estimate.tight or not estimate.pieces.size:
        return estimate
    pieces = estimate.pieces if problem.is_affine else estimate.pieces.boxed()
    return estimate._replace(pieces=pieces.tightened()[0], tight=True)


@quietly
def output_ranges(
    transition: Transition, step: int, pieces: CutZonotopes, signals: Interval
) -> Interval:
    """The range of each of its outputs."""
    rows = np.arange(transition.layout.outputs)
    if not pieces.size:
        return Interval(np.full(len(rows), np.inf), np.full(len(rows), -np.inf))
    found = linearised(transition, step, pieces, signals)
    return hull(found.pieces.boxed().ranges(found.values)[0].unbounded_where(found.unbounded))


def hull(ranges: Interval) -> Interval:
    """Of the columns whose ends do not cross."""
    some = (ranges.lo <= ranges.hi).all(axis=0)
    return Interval(
        ranges.lo.min(axis=1, where=some, initial=np.inf),
        ranges.hi.max(axis=1, where=some, initial=-np.inf),
    )
