"""Which states fit some measurements: pieces that are mapped by each step and cut by each reading.

A piece is linearised over its own box, and halved where that loses too much. Its factors and cuts
are kept for some steps, so the bounds are those of one LP over all of them. Then neighbours are
merged into polytopes, which keeps the size bounded.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.errors import DomainError
from symreach.kernel.constrained import CutZonotopes, composed, lean
from symreach.kernel.interval import Interval, quietly
from symreach.kernel.local import HUGE
from symreach.kernel.ranges import zero_unless
from symreach.kernel.rounding import ratio
from symreach.kernel.taylor import Basis, TaylorModels, affine_models, box_models, meet
from symreach.propagate.cases import enclose_cases
from symreach.propagate.initial import InitialSet
from symreach.search.templates import groups_of, polytopes
from symreach.steps.map import at_step
from symreach.steps.protocol import Transition

MOST_PASSES = 60  # of linearising, in one update or prediction
CONTRACTED = 0.7  # of its width: a piece that a cut leaves so narrow is linearised again whole
SLICES = 32  # cells in all, along the axes that outputs read, that intervals test first
GOLDEN = 0.618034


@dataclass(frozen=True, eq=False)
class Estimation:
    """`outputs` gives what can be measured. Both take the carried values and then the signals."""

    step: Transition
    outputs: Transition
    rtol: float
    most_pieces: int
    signals: int  # how many of them the outputs take

    @property
    def is_affine(self) -> bool:
        return not any(own.layout.nodes for own in (self.step, self.outputs))

    def window(self, dim: int) -> int:
        """Steps from one merging to the next."""
        return min(max(24 // dim, 2), 6) if self.is_affine else 4

    def normals(self, dim: int) -> int:
        plane = math.pi / 2 / math.sqrt(self.rtol * (0.4 if self.is_affine else 1))
        return int(min(plane * max(1, dim - 1) ** 1.5, 40 + 4 * dim))


class Estimate(NamedTuple):
    """An affine system has a `reserve`: the same set, with a younger past, that takes over when
    the window is full. So a merging, which loses a little, is never recent."""

    pieces: CutZonotopes
    reserve: CutZonotopes | None = None
    age: int = 0
    merged: int = 1  # how many pieces the last merging left
    loose: bool = False  # whether some piece wanted halving, but there were too many
    tight: bool = False  # whether the intervals are the least


class _Linearised(NamedTuple):
    pieces: CutZonotopes  # divided at their jumps
    values: TaylorModels  # on their factors, and then some more
    unbounded: Array
    errors: Array  # (values, pieces): due to curvature, and due to the signals
    noise: Array


@quietly
def initial_estimate(initial: InitialSet) -> Estimate:
    count, f = len(initial.centres), initial.factors
    whole = Interval(-np.ones((f, count)), np.ones((f, count)))
    box = Interval(initial.outer.lo.T, initial.outer.hi.T)
    models = affine_models(
        initial.centres.T, initial.generators.transpose(1, 2, 0), whole, box, 1 + f
    )
    pieces = CutZonotopes(models, initial.normals, initial.offsets)
    return Estimate(pieces.tightened()[0], merged=count)


def _inputs(boxes: Interval, signals: Interval) -> TaylorModels:
    models, varies = box_models(boxes.lo, boxes.hi), signals.hi > signals.lo
    if not len(varies):
        return models
    ranges = Interval(
        *(np.repeat(end[:, None], boxes.lo.shape[1], 1) for end in (signals.lo, signals.hi))
    )
    return models.extended(ranges, np.where(varies, len(boxes.lo) + np.cumsum(varies), -1))


def _linearised(
    transition: Transition, step: int, pieces: CutZonotopes, signals: Interval, rows: Array
) -> _Linearised:
    inputs, dim = _inputs(pieces.models.bounds, signals), len(pieces.models.remainder)
    found = enclose_cases(transition, step, inputs, Basis(dim, 0), np.ones(pieces.size, bool))
    local, unbounded = found.outputs.rows(rows), found.unbounded
    if found.sources is not None or found.empty.any():
        left = np.flatnonzero(~found.empty | unbounded)
        pieces = pieces.take(left if found.sources is None else found.sources[left])
        local, unbounded = local.take(left), unbounded[left]
    unbounded = unbounded | ~(local.radius_past(0) <= HUGE).all(axis=0)
    if unbounded.any():
        local.coefficients[..., unbounded] = local.remainder[:, unbounded] = 0.0
        local = local._replace(bounds=zero_unless(~unbounded, local.bounds))
    errors = local.radius_past(inputs.coefficients.shape[1])
    noise = np.abs(local.coefficients[:, 1 + dim : inputs.coefficients.shape[1]]).sum(axis=1)
    return _Linearised(pieces, composed(local, pieces.models), unbounded, errors, noise)


def _halved(
    transition: Transition,
    step: int,
    pieces: CutZonotopes,
    signals: Interval,
    rows: Array,
    scales: Array,
) -> tuple[CutZonotopes, Array]:
    """Each along the axis that lowers its errors most, in units of the `scales`: the halves of the
    pieces for which one does, and which those are. Only the intervals are cut."""
    boxes, count = pieces.models.bounds, pieces.size
    axes = np.flatnonzero((boxes.radius > 0).any(axis=1))
    lo, hi = (np.tile(end, 1 + len(axes)) for end in (boxes.lo, boxes.hi))
    for i, axis in enumerate(axes, 1):
        own = slice(i * count, (i + 1) * count)
        lo[axis, own], hi[axis, own] = (
            boxes.mid[axis] + side * boxes.radius[axis] / 2 for side in (-1, 1)
        )
    inputs = _inputs(Interval(lo, hi), signals)
    local, tape = transition.enclose(step, inputs, Basis(len(lo), 0))
    errors = local.rows(rows).radius_past(inputs.coefficients.shape[1])
    losses = np.nan_to_num(ratio(errors, np.tile(scales, 1 + len(axes))).max(axis=0), nan=np.inf)
    before, *after = np.where(tape.unbounded, np.inf, losses).reshape(-1, count)
    if not len(axes):
        return pieces.take(axes), np.zeros(count, dtype=bool)
    gains = np.nan_to_num(1 - np.array(after) / before, nan=0.0)
    # A jump, a pole or a saturated range shows no gain until it is left behind.
    curved = np.isin(axes, list(transition.layout.curved_inputs | transition.layout.guarded_inputs))
    widths = ratio(boxes.radius, boxes.magnitude.max(axis=1, keepdims=True))[axes]
    blind = 0.02 * ratio(widths, widths.max(axis=0)) * (curved[:, None] | ~curved.any())
    scores = np.where(widths > 1e-9, np.maximum(gains, 0) + blind, 0.0)
    chosen = np.flatnonzero(helps := scores.max(axis=0) > 0)
    halves, best = pieces.take(np.repeat(chosen, 2)), axes[scores.argmax(axis=0)][chosen]
    places, bounds = 2 * np.arange(len(chosen)), halves.models.bounds
    bounds.hi[best, places] = bounds.lo[best, places + 1] = boxes.mid[best, chosen]
    return halves, helps


@quietly
def updated(
    problem: Estimation,
    step: int,
    estimate: Estimate,
    signals: Interval,
    rows: Array,
    readings: Interval,
) -> Estimate:
    """With these outputs within the readings. It has no piece if that is proven impossible."""
    limits, open_, done, loose = readings[:, None], estimate.pieces, [], False
    signals = signals[: problem.signals]
    if not open_.size or not len(rows):
        return estimate
    if problem.outputs.layout.nodes:
        open_ = _sliced(problem.outputs, step, open_, signals, rows, limits)
    for passes in range(MOST_PASSES):
        if not open_.size:
            break
        found = _linearised(problem.outputs, step, open_, signals, rows)
        cut, left = _cut(found, limits, boxed=not problem.is_affine).tightened()
        errors, noise, unbounded = (
            found.errors[:, left],
            found.noise[:, left],
            found.unbounded[left],
        )
        scales = noise + problem.rtol * found.values.bounds.radius[:, left] * (noise == 0)
        fine = (errors <= problem.rtol * scales + 1e-12 * np.abs(limits.mid)).all(
            axis=0
        ) & ~unbounded
        if fine.all() or passes == MOST_PASSES - 1:
            done.append(cut)
            break
        before = found.pieces.take(left)
        narrower = (cut.models.bounds.radius < CONTRACTED * before.models.bounds.radius).any(axis=0)
        before = before._replace(models=before.models._replace(bounds=cut.models.bounds))
        wanted = np.flatnonzero(~fine & ~narrower)
        room = max(0, problem.most_pieces - cut.size - sum(part.size for part in done))
        loose, wanted = (
            loose or len(wanted) > room,
            wanted[np.argsort(-ratio(errors, scales).max(axis=0)[wanted])[:room]],
        )
        parts, going = [before.take(np.flatnonzero(~fine & narrower))], ~fine & narrower
        if len(wanted):
            halves, helps = _halved(
                problem.outputs, step, before.take(wanted), signals, rows, scales[:, wanted]
            )
            parts.append(halves)
            going[wanted[helps]] = True
        done.append(cut.take(np.flatnonzero(~going)))
        open_ = CutZonotopes.join(parts)
    pieces = CutZonotopes.join([part for part in done if part.size] or [open_.take(rows[:0])])
    reserve = estimate.reserve
    if reserve and pieces.size:
        reserve = _cut(
            _linearised(problem.outputs, step, reserve, signals, rows), limits, boxed=False
        )
    return estimate._replace(
        pieces=pieces, reserve=reserve if pieces.size else None, loose=loose, tight=True
    )


def _cut(found: _Linearised, limits: Interval, boxed: bool) -> CutZonotopes:
    """Nothing is learnt of a piece whose outputs are unbounded."""
    pieces, known = found.pieces, found.values.bounds
    values, both = lean(found.values, 1 + pieces.factors, own_columns=False), meet(known, limits)
    missed = (both.lo > both.hi).any(axis=0) & ~found.unbounded
    pieces = (pieces.boxed() if boxed else pieces).within(
        values, both.unbounded_where(found.unbounded)
    )
    return pieces.take(np.flatnonzero(~missed)) if missed.any() else pieces


def _sliced(
    outputs: Transition,
    step: int,
    pieces: CutZonotopes,
    signals: Interval,
    rows: Array,
    limits: Interval,
) -> CutZonotopes:
    """Each box without the cells of a grid that intervals rule out. That is cheaper than an LP."""
    dim, count = pieces.models.remainder.shape
    read = frozenset().union(*(outputs.layout.reads[row] for row in rows))
    axes = [i for i in range(dim) if i in read and i not in outputs.layout.discrete]
    if not axes or (side := int((SLICES**2 / count) ** (1 / len(axes)))) < 4:
        return pieces
    boxes, places = pieces.models.bounds, np.indices([side] * len(axes)).reshape(len(axes), -1)
    lo, hi = (
        np.repeat(
            np.vstack([own, np.repeat(end[:, None], count, 1)])[..., None], places.shape[1], 2
        )
        for own, end in ((boxes.lo, signals.lo), (boxes.hi, signals.hi))
    )
    for axis, place in zip(axes, places, strict=True):
        edges = np.linspace(boxes.lo[axis], boxes.hi[axis], side + 1, axis=1)
        lo[axis], hi[axis] = edges[:, place], edges[:, place + 1]
    values, unsure = outputs.enclose_boxes(
        step, Interval(lo.reshape(len(lo), -1), hi.reshape(len(lo), -1))
    )
    kept = (
        ~((values.lo[rows] > limits.hi) | (values.hi[rows] < limits.lo)).any(axis=0) | unsure
    ).reshape(count, -1)
    bounds = Interval(
        lo[:dim].min(axis=2, where=kept, initial=np.inf),
        hi[:dim].max(axis=2, where=kept, initial=-np.inf),
    )
    return pieces._replace(models=pieces.models._replace(bounds=bounds)).take(
        np.flatnonzero(kept.any(axis=1))
    )


@quietly
def predicted(problem: Estimation, step: int, estimate: Estimate, signals: Interval) -> Estimate:
    if not estimate.pieces.size:
        return estimate
    estimate = estimate if problem.is_affine else settled(problem, estimate)
    estimate, rows = (
        _merged(problem, step, estimate),
        np.arange(len(estimate.pieces.models.remainder)),
    )
    open_, done, loose = estimate.pieces, list[CutZonotopes](), False
    for passes in range(MOST_PASSES):
        found = _linearised(problem.step, step, open_, signals, rows)
        whole = found.values.bounds.hi.max(axis=1, initial=-np.inf) - found.values.bounds.lo.min(
            axis=1, initial=np.inf
        )
        scales = found.noise + 0.1 * whole[:, None] + 1e-9 * found.values.bounds.magnitude
        excess = np.where(
            found.unbounded, np.inf, ratio(found.errors, problem.rtol * scales).max(axis=0)
        )
        wanted, going = np.flatnonzero(excess > 1), np.zeros(found.pieces.size, dtype=bool)
        room = max(0, problem.most_pieces - len(going) - sum(part.size for part in done)) * (
            passes < MOST_PASSES - 1
        )
        loose, wanted = loose or len(wanted) > room, wanted[np.argsort(-excess[wanted])[:room]]
        if len(wanted):
            open_, helps = _halved(
                problem.step, step, found.pieces.take(wanted), signals, rows, scales[:, wanted]
            )
            going[wanted[helps]] = True
        if (found.unbounded & ~going).any():
            raise _lost(
                problem, step, found.pieces.take(np.flatnonzero(found.unbounded & ~going)), signals
            )
        moved = _moved(found, boxed=not problem.is_affine)
        done.append(moved.take(np.flatnonzero(~going)) if going.any() else moved)
        if not going.any() or not (open_ := open_.boxed().tightened()[0]).size:
            break
    reserve = estimate.reserve and _moved(
        _linearised(problem.step, step, estimate.reserve, signals, rows), boxed=False
    )
    return Estimate(CutZonotopes.join(done), reserve, estimate.age + 1, estimate.merged, loose)


def _moved(found: _Linearised, boxed: bool) -> CutZonotopes:
    pieces = found.pieces.boxed() if boxed else found.pieces
    return pieces._replace(models=lean(found.values, 1 + pieces.factors, own_columns=True))


def _lost(problem: Estimation, step: int, pieces: CutZonotopes, signals: Interval) -> DomainError:
    bounds = pieces.models.bounds
    tape = problem.step.enclose(step, _inputs(bounds, signals), Basis(len(bounds.lo), 0))[1]
    needs = (node := int(tape.trouble.max())) >= 0 and problem.step.requirement(step, node)
    cause = f" {needs}, and the estimate comes too near to breaking that." if needs else ""
    return at_step(
        step + 1,
        f"the estimate has no finite bounds.{cause} Narrow the initial set, or measure more.",
    )


def _merged(problem: Estimation, step: int, estimate: Estimate) -> Estimate:
    pieces, dim = estimate.pieces, len(estimate.pieces.models.remainder)
    if estimate.age < problem.window(dim) and pieces.size <= min(
        2 * estimate.merged, problem.most_pieces // 2
    ):
        return estimate
    groups = groups_of(
        pieces,
        list(problem.step.layout.discrete),
        max(1, problem.most_pieces // 4),
        step * GOLDEN % 1,
    )
    source = pieces if problem.is_affine else pieces.boxed()
    merged = CutZonotopes.between(*polytopes(source, groups, problem.normals(dim)))
    if problem.is_affine and pieces.size == 1 and merged.size:
        return Estimate(_with_bounds(estimate.reserve or pieces, pieces), merged)
    return Estimate(merged, merged=merged.size)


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
def watched(transition: Transition, step: int, pieces: CutZonotopes, signals: Interval) -> Interval:
    """The range of each of its outputs."""
    rows = np.arange(transition.layout.outputs)
    if not pieces.size:
        return Interval(np.full(len(rows), np.inf), np.full(len(rows), -np.inf))
    found = _linearised(transition, step, pieces, signals, rows)
    return hull(found.pieces.boxed().ranges(found.values)[0].unbounded_where(found.unbounded))


def hull(ranges: Interval) -> Interval:
    """Of the columns whose ends do not cross."""
    some = (ranges.lo <= ranges.hi).all(axis=0)
    return Interval(
        ranges.lo.min(axis=1, where=some, initial=np.inf),
        ranges.hi.max(axis=1, where=some, initial=-np.inf),
    )
