"""An initial set that is given by a condition: boxes, each cut by the condition's linear bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.initial import InitialSet, cut_zonotope
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import ratio, upper_bound
from symreach.common.arrays import Array
from symreach.dynamics.map import Map
from symreach.kernel.factors import or_whole
from symreach.kernel.taylor import Basis, box_models
from symreach.model.monitors import MonitoredCondition
from symreach.program.conditions import Condition
from symreach.program.program import Program
from symreach.program.schedule import Schedule

FINE = 5e-4  # of the set's radius: how far a cut may lie from the boundary
MOST_BOXES, FEWEST_BOXES = 4096, 16
MOST_ENTRIES = 2**18  # of all their generators, so there are fewer in many dimensions
MOST_HALVINGS = 40  # of each side
TRIES = 32  # points of each box, in the search for one that meets the condition
TRIED_ENTRIES = 256  # of those points together, so fewer are tried in many dimensions
SOLVED = 32  # boxes in which LPs look for one, if those all fail
# Shares of the way to an anchor, tried in turn for a point that is not proven to be in the set.
RETREATS = 0.5 ** np.r_[44:14:-6, 12:0:-1]


@dataclass(frozen=True, eq=False)
class ConditionedBox:
    """The points of a box where a condition holds. The program gives each comparison's form."""

    outer: Interval
    inner: Interval
    condition: MonitoredCondition
    forms: Map

    @staticmethod
    def of(
        outer: Interval, inner: Interval, condition: Condition, program: Program
    ) -> ConditionedBox:
        return ConditionedBox(
            outer, inner, MonitoredCondition.of(condition, 0), Map(Schedule(program))
        )

    def near(self, points: Array) -> tuple[Interval, Array]:
        """For columns: boxes that each hold a point of the part's box, and which are proven."""
        points = np.clip(points, self.inner.lo[:, None], self.inner.hi[:, None])
        boxes = or_whole(Interval.of(points), self.outer[:, None])
        values, failed = self.forms.enclose_boxes(0, boxes)
        return boxes, self.condition.holds(values.lo) & ~failed

    @property
    def has_jumps(self) -> bool:
        return bool(self.forms.layout.guarded_inputs)

    @property
    def curved(self) -> list[int]:
        """The coordinates along which a smaller box has better cuts."""
        program = self.forms.schedule.program
        read = {
            variable
            for part in self.condition.conjuncts
            for output in part.outputs
            for variable in program.outputs[output].terms
            if not (part.is_comparison and program.is_input(variable))
        }
        return list(program.inputs_behind(read))


@dataclass(frozen=True, eq=False)
class Anchors:
    """For each root: its part, and a box that holds a point which is proven to be in the set."""

    parts: Sequence[ConditionedBox]
    owners: Array
    boxes: Interval  # a row for each root

    def picked(self, roots: Array) -> Anchors:
        return replace(self, owners=self.owners[roots], boxes=self.boxes[roots])

    @quietly
    def real(self, roots: Array, points: Array) -> Interval:
        """Boxes that each hold a point of the set, as near to these columns as is found."""
        anchors = self.boxes[roots]
        lower, upper = anchors.lo.T.copy(), anchors.hi.T.copy()
        for owner in np.unique(self.owners[roots]):
            left = np.flatnonzero(self.owners[roots] == owner)
            for shares in (np.zeros(1), RETREATS):
                if not len(left):
                    break
                start = points[: len(lower), left, None]
                tried = start + shares * (lower[:, left, None] - start)
                boxes, proven = self.parts[owner].near(tried.reshape(len(lower), -1))
                found = (proven := proven.reshape(len(left), -1)).any(axis=1)
                best = (np.arange(len(left)) * len(shares) + proven.argmax(axis=1))[found]
                lower[:, left[found]], upper[:, left[found]] = boxes.lo[:, best], boxes.hi[:, best]
                left = left[~found]
        return Interval(lower, upper)


class _Cuts(NamedTuple):
    """Of some boxes, along the first axis."""

    lower: Array
    upper: Array
    centres: Array
    radii: Array
    normals: Array
    offsets: Array
    errors: Array  # for each cut, how far off it may be, in the units of its form
    uncut: Array  # whether some condition is open and gives no cut


def _cuts(part: ConditionedBox, lower: Array, upper: Array) -> _Cuts:
    """For boxes given as rows. Those that are proven to miss the part are left out."""
    n, wide = lower.shape[1], upper > lower
    start = box_models(lower.T, upper.T)
    models, tape = part.forms.enclose(0, start, Basis(n, 0))
    known, parts = tape.status.is_defined, part.condition.conjuncts
    rows = [c.outputs[0] for c in parts if c.is_comparison]
    error = upper_bound(models.radius_past(1 + n)[rows], models.coefficients.shape[1])
    cutting = (known & (models.bounds.lo[rows] < 0)).T
    normals = -models.coefficients[rows, 1 : 1 + n].transpose(2, 0, 1) * wide[:, None]
    offsets = (Interval.of(models.coefficients[rows, 0]) + error).hi.T
    uncut = ~known
    for other in (c for c in parts if not c.is_comparison):
        uncut = uncut | ~other.holds(models.bounds.lo)
    kept = ~(known & ~part.condition.holds(models.bounds.hi))
    arrays = (
        lower,
        upper,
        np.where(wide, start.bounds.mid.T, lower),
        start.bounds.radius.T * wide,
        np.where(cutting[..., None], normals, 0.0),
        np.where(cutting, offsets, 1.0),
        np.where(cutting, error.T, 0.0),
        uncut,
    )
    return _Cuts(*(array[kept] for array in arrays))


def _paved(part: ConditionedBox, budget: int) -> _Cuts:
    cuts, curved = _cuts(part, part.outer.lo[None], part.outer.hi[None]), part.curved
    for _ in range(MOST_HALVINGS * len(curved)):
        if not 0 < len(cuts.lower) < budget:
            break
        size = cuts.upper.max(axis=0) - cuts.lower.min(axis=0)
        widths = np.nan_to_num((cuts.upper - cuts.lower) / size)
        slopes = np.nan_to_num(np.abs(cuts.normals) / widths[:, None]).sum(axis=2)
        off = np.where(cuts.errors > 0, cuts.errors / slopes, 0.0).max(axis=1, initial=0.0)
        off = np.fmin(np.where(cuts.uncut, np.inf, off), widths[:, curved].max(axis=1))
        worst = np.argsort(-off)[: min(np.count_nonzero(off > FINE), budget - len(off))]
        if not len(worst):
            break
        boxes, others = Interval(cuts.lower.T, cuts.upper.T), np.delete(np.arange(len(off)), worst)
        halves = boxes[:, worst].halved(np.array(curved)[widths[worst][:, curved].argmax(axis=1)])
        lower = np.hstack([boxes.lo[:, others], halves.lo])
        upper = np.hstack([boxes.hi[:, others], halves.hi])
        cuts = _cuts(part, lower.T, upper.T)
    return cuts


def _hubs(part: ConditionedBox, cuts: _Cuts) -> tuple[Array, Interval, Array]:
    """For each box: the factors of a point well within its cuts, the point, and if it is proven."""
    count, n = cuts.centres.shape
    tries = int(np.clip(TRIED_ENTRIES // n, 3, TRIES))
    factors = np.repeat(np.random.default_rng(0).uniform(-1, 1, (1, tries, n)), count, axis=0)
    # In many dimensions a ball fills only the corner of a box that is nearest to its middle.
    inwards = ratio(part.outer.mid - cuts.centres, cuts.radii)
    factors[:, 0], factors[:, 1] = 0.0, np.clip(inwards, FINE - 1, 1 - FINE)
    for solve in (False, True):
        for i in range(min(count, SOLVED) * solve):  # a thin set slips between random points
            piece = cut_zonotope(np.zeros(n), np.eye(n), cuts.normals[i], cuts.offsets[i])
            ends = piece.extremes(np.vstack([np.eye(n), -np.eye(n), -cuts.normals[i]]))
            if corners := [end.point for end in ends if end.point is not None]:
                factors[i, 0] = np.mean(corners, axis=0)
        points = cuts.centres[:, None] + cuts.radii[:, None] * factors
        boxes, proven = part.near(points.reshape(-1, n).T)
        if (proven := proven.reshape(count, tries)).any():
            break
    room = cuts.offsets[:, None] - factors @ cuts.normals.transpose(0, 2, 1)
    depth = (room / np.abs(cuts.normals).sum(axis=2)[:, None]).min(axis=2, initial=np.inf)
    depth = np.clip(np.minimum(depth, 1 - np.abs(factors).max(axis=2)), -1, 1)
    best = np.arange(count), (depth + 3 * proven).argmax(axis=1)
    chosen = boxes[:, best[0] * tries + best[1]]
    return factors[best], Interval(chosen.lo.T, chosen.hi.T), proven[best]


@quietly
def paving(parts: Sequence[ConditionedBox]) -> InitialSet | None:
    """Roots that hold the union of the parts; None if no point of it can be proven to be one."""
    dim = max((len(part.outer.lo) for part in parts), default=1)
    boxes = min(max(MOST_ENTRIES // dim**2, FEWEST_BOXES), MOST_BOXES)
    paved = [(part, _paved(part, boxes // len(parts))) for part in parts]
    paved = [(part, cuts) for part, cuts in paved if len(cuts.lower)]
    hubs = [_hubs(*pair) for pair in paved]
    if not any(proven.any() for *_, proven in hubs):
        return None
    most = max(cuts.offsets.shape[1] for _, cuts in paved)
    padded = (
        cuts._replace(
            normals=np.pad(
                cuts.normals, ((0, 0), (0, gap := most - cuts.offsets.shape[1]), (0, 0))
            ),
            offsets=np.pad(cuts.offsets, ((0, 0), (0, gap)), constant_values=1.0),
        )[:6]
        for _, cuts in paved
    )
    lower, upper, centres, radii, normals, offsets = map(np.concatenate, zip(*padded, strict=True))
    factors, low, high, proven = map(
        np.concatenate, zip(*((f, box.lo, box.hi, p) for f, box, p in hubs), strict=True)
    )
    owners = np.repeat(np.arange(len(paved)), [len(cuts.lower) for _, cuts in paved])
    unit = np.nan_to_num(centres / (upper.max(axis=0) - lower.min(axis=0)), posinf=0, neginf=0)
    nearest, good = np.arange(len(proven)), np.flatnonzero(proven)
    for root in np.flatnonzero(~proven):
        distances = np.abs(unit[good] - unit[root]).sum(axis=1)
        nearest[root] = good[np.lexsort([distances, owners[good] != owners[root]])[0]]
    moving, outer = np.flatnonzero(radii.any(axis=0)), Interval(lower, upper)
    return InitialSet(
        centres,
        (radii[:, None] * np.eye(lower.shape[1]))[..., moving],
        normals[..., moving],
        offsets,
        factors[:, moving],
        outer,
        outer,
        np.zeros(lower.shape[1]),
        Anchors([part for part, _ in paved], owners, Interval(low[nearest], high[nearest])),
    )
