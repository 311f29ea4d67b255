"""Linearises a step or some outputs over each piece's box, and narrows the boxes for that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.cases import enclose_cases
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import HUGE, ratio
from symreach.common.arrays import Array
from symreach.dynamics.protocol import Transition, at_step
from symreach.errors import DomainError
from symreach.kernel.constrained import CutZonotopes, composed, lean
from symreach.kernel.taylor import Basis, TaylorModels, box_models, meet, zero_unless

SLICES = 32  # squared, the cells that intervals test first, along the axes that outputs read
NARROWEST = 1e-9  # of an axis's greatest value: a narrower side is not halved


class Linearised(NamedTuple):
    pieces: CutZonotopes  # divided at their jumps
    values: TaylorModels  # on their factors, and then some more
    unbounded: Array
    maybe_undefined: Array  # it may be undefined
    errors: Array  # (values, pieces): due to curvature
    noise: Array  # likewise, due to the signals

    def take(self, chosen: Array) -> Linearised:
        return Linearised(
            self.pieces.take(chosen),
            self.values.take(chosen),
            self.unbounded[chosen],
            self.maybe_undefined[chosen],
            self.errors[:, chosen],
            self.noise[:, chosen],
        )

    def near(self, limits: Interval) -> Linearised:
        """Without the pieces whose intervals miss the limits."""
        both = meet(self.values.bounds, limits)
        missed = (both.lo > both.hi).any(axis=0)
        return self.take(np.flatnonzero(~missed)) if missed.any() else self

    def cut(self, limits: Interval, boxed: bool) -> CutZonotopes:
        """Each piece where its values are within the limits; all of it if they are unbounded."""
        pieces = self.pieces.boxed() if boxed else self.pieces
        values = lean(self.values, 1 + pieces.factors, own_columns=False)
        return pieces.within(values, meet(values.bounds, limits).unbounded_where(self.unbounded))

    @property
    def extents(self) -> Interval:
        """To guide the search: the values' bounds, but zero where there are none."""
        return zero_unless(~self.unbounded, self.values.bounds)

    def moved(self, boxed: bool) -> CutZonotopes | None:
        """Each piece's image; None if one has no bounds."""
        if self.unbounded.any():
            return None
        pieces = self.pieces.boxed() if boxed else self.pieces
        return pieces._replace(models=lean(self.values, 1 + pieces.factors, own_columns=True))


def _inputs(boxes: Interval, signals: Interval) -> TaylorModels:
    varies = signals.hi > signals.lo
    columns = np.where(varies, len(boxes.lo) + np.cumsum(varies), -1)
    return box_models(boxes.lo, boxes.hi).extended(signals.repeated(boxes.lo.shape[1]), columns)


def linearised(
    transition: Transition, step: int, pieces: CutZonotopes, signals: Interval
) -> Linearised:
    inputs, dim = _inputs(pieces.models.bounds, signals), len(pieces.models.remainder)
    found = enclose_cases(transition, step, inputs, Basis(dim, 0), np.ones(pieces.size, bool))
    if found.sources is not None and found.maybe_undefined.any():
        # Each case of such a piece would stay open, and be divided again after every halving.
        wanted = ~np.isin(np.arange(pieces.size), found.sources[found.maybe_undefined])
        found = enclose_cases(transition, step, inputs, Basis(dim, 0), wanted)
    local, unbounded, maybe_undefined = found.outputs, found.status.unbounded, found.maybe_undefined
    if found.sources is not None or found.status.empty.any():
        left = np.flatnonzero(~found.status.empty)
        pieces = pieces.take(left if found.sources is None else found.sources[left])
        local, unbounded, maybe_undefined = local.take(left), unbounded[left], maybe_undefined[left]
    unbounded = unbounded | ~(local.radius_past(0) <= HUGE).all(axis=0)
    if unbounded.any():
        local.coefficients[..., unbounded] = local.remainder[:, unbounded] = 0.0
        local = local._replace(bounds=local.bounds.unbounded_where(unbounded))
    errors = local.radius_past(inputs.coefficients.shape[1])
    noise = np.abs(local.coefficients[:, 1 + dim : inputs.coefficients.shape[1]]).sum(axis=1)
    floor = np.minimum(errors, _irreducible(transition, step, pieces, signals))
    values = composed(local, pieces.models)
    return Linearised(pieces, values, unbounded, maybe_undefined, errors - floor, noise + floor)


def _irreducible(
    transition: Transition, step: int, pieces: CutZonotopes, signals: Interval
) -> Array:
    """The errors at each piece's middle, which no halving lowers: those of a signal that enters
    through a curve, or varies within the step of a flow."""
    layout, middles = transition.layout, pieces.models.bounds.mid
    curved = {i - len(middles) for i in layout.curved_inputs} & set(
        np.flatnonzero(signals.hi > signals.lo)
    )
    if not (pieces.size and layout.nodes and (curved or not layout.is_formula)):
        return np.zeros((1, 1))
    inputs = _inputs(Interval.of(middles), signals)
    local, tape = transition.enclose(step, inputs, Basis(len(middles), 0))
    errors = local.radius_past(inputs.coefficients.shape[1])
    return np.where(tape.status.unbounded | ~np.isfinite(errors), 0.0, errors)


def halved(
    transition: Transition,
    step: int,
    pieces: CutZonotopes,
    signals: Interval,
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
    errors = local.radius_past(inputs.coefficients.shape[1])
    losses = np.nan_to_num(ratio(errors, np.tile(scales, 1 + len(axes))).max(axis=0), nan=np.inf)
    before, *after = np.where(tape.status.unbounded, np.inf, losses).reshape(-1, count)
    if not len(axes):
        return pieces.take(axes), np.zeros(count, dtype=bool)
    gains = np.nan_to_num(1 - np.array(after) / before, nan=0.0)
    # A jump, a pole or a saturated range shows no gain until it is left behind.
    curved = np.isin(axes, list(transition.layout.curved_inputs | transition.layout.guarded_inputs))
    widths = ratio(boxes.radius, boxes.magnitude.max(axis=1, keepdims=True))[axes]
    blind = 0.02 * ratio(widths, widths.max(axis=0)) * (curved[:, None] | ~curved.any())
    scores = np.where(widths > NARROWEST, np.maximum(gains, 0) + blind, 0.0)
    chosen = np.flatnonzero(helps := scores.max(axis=0) > 0)
    halves = pieces.take(np.tile(chosen, 2))
    bounds = boxes[:, chosen].halved(axes[scores.argmax(axis=0)][chosen])
    return halves._replace(models=halves.models._replace(bounds=bounds)), helps


def sliced(
    outputs: Transition,
    step: int,
    pieces: CutZonotopes,
    signals: Interval,
    limits: Interval,
) -> CutZonotopes:
    """Each box without the cells of a grid that intervals rule out. That is cheaper than an LP."""
    dim, count = pieces.models.remainder.shape
    read = frozenset().union(*outputs.layout.reads)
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
    kept = (~((values.lo > limits.hi) | (values.hi < limits.lo)).any(axis=0) | unsure).reshape(
        count, -1
    )
    bounds = Interval(
        lo[:dim].min(axis=2, where=kept, initial=np.inf),
        hi[:dim].max(axis=2, where=kept, initial=-np.inf),
    )
    return pieces._replace(models=pieces.models._replace(bounds=bounds)).take(
        np.flatnonzero(kept.any(axis=1))
    )


def unbounded_error(
    transition: Transition, step: int, pieces: CutZonotopes, signals: Interval
) -> DomainError:
    bounds = pieces.models.bounds
    tape = transition.enclose(step, _inputs(bounds, signals), Basis(len(bounds.lo), 0))[1]
    needs = (node := int(tape.status.domain_violation.max())) >= 0 and transition.requirement(
        step, node
    )
    cause = f": {needs.partition(', ')[2]}, and it comes too near to breaking that" if needs else ""
    return at_step(
        step + 1,
        f"the estimate has no finite bounds{cause}. Narrow the initial set, or measure more.",
    )


@quietly
def undefined_error(
    transition: Transition, step: int, pieces: CutZonotopes, signals: Interval
) -> DomainError | None:
    """If the step fails at the middle of some piece."""
    if not pieces.size:
        return None
    middles = _inputs(Interval.of(pieces.models.bounds.mid), Interval.of(signals.mid)).bounds
    try:
        transition.simulate(step, middles.mid)
    except DomainError as error:
        return error
    return None
