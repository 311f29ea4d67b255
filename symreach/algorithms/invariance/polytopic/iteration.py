"""Invariant and controllable polytopes of an affine system.

The iterations are the classical ones (Blanchini and Miani, Set-Theoretic Methods in Control), in
whole numbers. Where they only converge, the inner set is that of a system with a little more
disturbance (Rungger and Tabuada, "Computing robust controlled invariant sets of linear systems").
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symreach.algorithms.invariance.polytopic.pruning import (
    ExhaustedError,
    Polyhedron,
    WorkLimit,
    met,
    no_point,
    pruned,
    shadow,
)
from symreach.algorithms.limits import GRACE
from symreach.common.arrays import axis_directions
from symreach.common.budget import Deadline
from symreach.kernel.halfspaces import AffineMap, Floats, Row, moved, row_of, sides, solution
from symreach.program.ranges import Range
from symreach.sets.lazy import LazySet
from symreach.sets.polyhedra import Halfspaces, PolytopicPolicy, cut_box, deepest, nothing

NONE = Fraction(0)
MARGIN = Fraction(1, 2**30)  # the added disturbance, in a box a few times as wide as the domain
WIDE_MARGIN = Fraction(1, 2**10)  # it ends an iteration much sooner
# Irrational data come as their leading 200 bits. Each limit and each step is then moved by this
# share of its terms, outwards for the outer set and inwards for the inner one.
LEEWAY = Fraction(1, 2**120)
CLOSE_GAP = 1e-4  # up to this undecided share, the answer counts as exact
POINT = 1e-7  # an outer set no wider than this is a point but for the tolerance of its iteration
MOST_STEPS = 1000
WORK = 30_000  # for one iteration, in small LPs
FEW_STATES = 4  # with more, a subdivision is hopeless: work harder, and return whatever is found
MORE_WORK = 4

TIME_SHARE = 0.5  # with few states, the rest is left for a subdivision


class Polytopic(NamedTuple):
    inner: LazySet
    outer: LazySet
    halfspaces: Halfspaces | None  # of `inner`; None if that is empty or not close to `outer`
    gap: float
    policy: PolytopicPolicy | None


class Limit(NamedTuple):
    """A half-space on the states, parameters, free inputs and disturbances, in that order."""

    row: Row
    strict: bool = False


@dataclass(frozen=True, eq=False)
class AffineQuestion:
    """There are uncertain parameters or free inputs, but not both."""

    states: list[Range]
    parameters: list[Range]
    inputs: list[Range]
    disturbances: list[Range]
    update: Any  # rationals: a row for each state and parameter, with the constant last
    safe: list[Limit]
    target: list[Limit] | None  # it reads no input and no disturbance
    steps: float
    required: list[Limit]  # no answer is given unless `safe` implies these
    is_rational: bool = True


class _Iterates(NamedTuple):
    """Sets of states and parameters. The last is the result, and the others lead to the target."""

    layers: list[list[Row]]
    exact: bool = False
    settled: bool = False  # whether the last step moved no plane by more than half a margin


def _diagonal(values: Sequence[Any], rows: int, first: int = 0) -> Any:
    """A column for each value, which stands in the rows from `first` on."""
    matrix = np.zeros((rows, len(values)), dtype=object)
    for i, value in enumerate(values):
        matrix[first + i, i] = value
    return matrix


def _middles(ranges: Sequence[Range]) -> tuple[list[Fraction], list[Fraction]]:
    return [(r.low + r.high) / 2 for r in ranges], [(r.high - r.low) / 2 for r in ranges]


class _ScaledSystem:
    """The question in coordinates z = (x - centre) / scale, where every range is within ±3/4."""

    def __init__(self, question: AffineQuestion, deadline: Deadline) -> None:
        self.question, self.deadline = question, deadline
        self._leeway = NONE if question.is_rational else LEEWAY
        self.ranges = [*question.states, *question.parameters, *question.inputs]
        self.n, self.width = len(question.states), len(self.ranges)
        self.dim = self.n + len(question.parameters)
        self.lower, self.upper = np.array([r.outer for r in self.ranges]).T
        self.centre = 0.5 * (self.lower + self.upper)
        widths = self.upper - self.lower
        self.scale = np.ldexp(1.0, np.frexp(np.where(widths > 0, 1.5 * widths, 1.0))[1])
        centre, scale = (np.array([*map(Fraction, v)]) for v in (self.centre, self.scale))
        middles, radii = _middles(question.disturbances)
        count = self.width + len(radii)
        self.frame = AffineMap(
            _diagonal([*scale], count),
            np.array([*centre, *middles]),
            _diagonal(radii, count, self.width),
        )
        linear = (question.update / scale[: self.dim, None])[:, :-1]
        constant = question.update[:, -1]
        self.update = AffineMap(
            linear[:, : self.width] * scale,
            linear @ self.frame.offset + ((constant - centre[: self.dim]) / scale[: self.dim]),
            linear @ self.frame.noise,
        )
        self.local = [
            Range((r.low - c) / s, (r.high - c) / s)
            for r, c, s in zip(self.ranges, centre, scale, strict=True)
        ]

    def budget(self) -> WorkLimit:
        return WorkLimit(WORK * (MORE_WORK if self.n > FEW_STATES else 1), self.deadline)

    def rows(self, limits: Sequence[Limit], inward: bool) -> list[Row]:
        """For every disturbance. A strict limit is moved inward, or else closed."""
        rows = [limit.row for limit in limits]
        if not self.question.is_rational:
            sizes = [max(map(abs, span)) for span in (*self.ranges, *self.question.disturbances)]
            moves = (np.abs(np.array(row, dtype=object)) @ [*sizes, 1] * LEEWAY for row in rows)
            rows = [
                row_of([*row[:-1], row[-1] + (-move if inward else move)])
                for row, move in zip(rows, moves, strict=True)
            ]
        rows = self.frame.preimages(rows)
        return [
            row_of(moved((*row[:-1], row[-1] - (not any(row))), -MARGIN, self.width))
            if inward and limit.strict
            else row
            for row, limit in zip(rows, limits, strict=True)
        ]

    def allowed(self, inward: bool) -> list[Row]:
        """On states, parameters and inputs."""
        # More values of a parameter are on the safe side for both sets.
        shrinks = (inward and not self.n <= i < self.dim for i in range(self.width))
        moves = (-self._leeway if own else self._leeway for own in shrinks)
        pairs = zip(self.local, moves, strict=True)
        ends = (end + move for r, move in pairs for end in (r.high, -r.low))
        axes = sides(self.width, range(self.width))
        box = [row_of([*side[:-1], end]) for side, end in zip(axes, ends, strict=True)]
        return box + self.rows(self.question.safe, inward)

    def step(self, margin: Fraction) -> AffineMap:
        noise = np.hstack([self.update.noise, _diagonal([margin] * self.n, self.dim)])
        if margin:
            return replace(self.update, noise=noise)
        terms = np.abs(np.column_stack([self.update.matrix, self.update.offset, self.update.noise]))
        return replace(self.update, leeway=self._leeway and LEEWAY * (1 + math.ceil(terms.sum())))

    def projected(self, rows: Sequence[Row], budget: WorkLimit) -> list[Row]:
        return shadow(rows, self.width, self.dim, budget)

    def lifted(self, rows: Sequence[Row]) -> list[Row]:
        return [(*row[:-1], *[0] * (self.width - self.dim), row[-1]) for row in rows]

    def invariant(self, margin: Fraction, inward: bool) -> _Iterates:
        """Each iterate holds the largest invariant set under this much more disturbance.

        If the run has settled, the last one is invariant under half as much: a point that is a
        margin inside one iterate is half a margin inside the next.
        """
        budget, step, allowed = self.budget(), self.step(margin), self.allowed(inward)
        rows = [(*r[: self.dim], r[-1]) for r in allowed if not any(r[self.dim : -1])]
        fresh, seen = rows, set(rows)
        with suppress(ExhaustedError):
            for _ in range(MOST_STEPS):
                if self.question.inputs:
                    lifted = [*self.lifted(rows), *allowed, *step.preimages(rows)]
                    found = self.projected(lifted, budget)
                else:
                    found = step.preimages(fresh)
                polyhedron = Polyhedron(rows, self.dim, budget)
                if polyhedron.is_empty:
                    return _Iterates([no_point(self.dim)], True, True)
                cuts = polyhedron.cuts(row for row in dict.fromkeys(found) if row not in seen)
                seen.update(found)
                fresh = list(cuts)
                rows = met(rows, fresh, self.dim, budget) if self.question.inputs else rows + fresh
                near = [moved(row, (margin or MARGIN) / 2, self.n) for row in cuts]
                if (np.array([*cuts.values()]) <= Floats.of(near, self.dim).low).all():
                    return _Iterates([rows], not cuts, True)
        return _Iterates([rows])

    def controllable(self, margin: Fraction, inward: bool) -> _Iterates:
        """The states that can be brought into the target in 0, 1, 2... steps exactly.

        The run is exact only if the first is in the second, so that each is in the next.
        """
        budget, step, allowed = self.budget(), self.step(margin), self.allowed(inward)
        target, steps = self.rows(self.question.target or [], inward), self.question.steps
        box = sides(self.dim, range(self.dim))
        layers: list[list[Row]] = []
        with suppress(ExhaustedError):
            layers.append(met([], self.projected(allowed + target, budget), self.dim, budget))
            while len(layers) <= min(steps, MOST_STEPS):
                found = self.projected(allowed + step.preimages(layers[-1] + box), budget)
                rows = met([], found, self.dim, budget)
                must_nest = len(layers) == 1 and not inward
                if must_nest and not Polyhedron(layers[0], self.dim, budget).implies(rows):
                    return _Iterates([])
                polyhedron, last = Polyhedron(rows, self.dim, budget), layers[-1]
                layers.append(rows)
                if polyhedron.implies(last):
                    return _Iterates(layers, True, True)
                near = (moved(row, MARGIN / 2, self.n) for row in last)
                if steps > MOST_STEPS and polyhedron.implies(near):
                    return _Iterates(layers, False, True)
        return _Iterates(layers, len(layers) > steps, len(layers) > steps)

    def equilibrium(self) -> _Iterates | None:
        """An invariant point of a closed loop that nothing disturbs."""
        if self.width > self.n or self.update.noise.any():
            return None
        lines = _diagonal([1] * self.n, self.n) - self.update.matrix
        if (point := solution(np.column_stack([lines, self.update.offset]).tolist())) is None:
            return None
        if any(np.dot(row[:-1], np.array(point)) > row[-1] for row in self.allowed(True)):
            return None
        axes = (side[:-1] for side in sides(self.n, range(self.n)))
        return _Iterates([[row_of([*a, np.dot(a, np.array(point))]) for a in axes]], True, True)

    @cached_property
    def _parameters(self) -> AffineMap:
        middles, radii = _middles(self.local[self.n : self.dim])
        offset = np.array([*[NONE] * self.n, *middles])
        return AffineMap(
            _diagonal([1] * self.n, self.dim), offset, _diagonal(radii, self.dim, self.n)
        )

    def states(self, run: _Iterates, inward: bool) -> list[Row]:
        """Those that are in the result with every value of the parameters."""
        rows = replace(self._parameters, leeway=self._leeway * (not inward)).preimages(
            run.layers[-1]
        )
        try:
            return pruned(rows, self.n, WorkLimit(math.inf, self.deadline))
        except ExhaustedError:
            return rows

    def halfspaces(self, rows: Sequence[Row], dim: int, inward: bool) -> Halfspaces:
        return Floats.of(rows, dim).in_frame(self.centre[:dim], self.scale[:dim], inward)

    def policy(self, run: _Iterates, margin: Fraction) -> PolytopicPolicy:
        """It aims a little inside each set, so that rounding cannot add up over the steps."""
        limits = self.rows(self.question.safe, True)
        goals = [run.layers[0], *run.layers[:-1]]
        # Nothing says that a target can be kept with room to spare.
        rooms = [margin / 4 * (self.question.target is None), *[margin / 4] * len(goals[1:])]
        moves = [
            [row for row in limits + self.step(room).preimages(goal) if any(row[self.n : -1])]
            for goal, room in zip(goals, rooms, strict=True)
        ]
        lower, upper = np.array([r.inner for r in self.question.inputs]).T
        return PolytopicPolicy(
            tuple(self.halfspaces(rows, self.n, True) for rows in run.layers),
            tuple(self.halfspaces(rows, self.width, True) for rows in moves),
            (self.upper - self.lower)[: self.n],
            lower,
            upper,
        )

    def gap(self, inner: list[Row], outer: list[Row]) -> float:
        """From how much `inner` must be enlarged about its centre to hold `outer`."""
        if inner == outer:
            return 0.0
        if inner == no_point(self.n):
            return 1.0
        (H, h, _), ones = Floats.of(inner, self.n), np.ones(self.n)
        centre, depth = deepest(-ones, ones, (H, h))
        try:
            polyhedron = Polyhedron(outer, self.n, WorkLimit(math.inf, self.deadline))
            if depth <= 0:
                ends = [polyhedron.support(d)[0] - d @ centre for d in axis_directions(self.n)]
                return float(max(ends) > POINT)
            reach = np.array([polyhedron.support(normal)[0] for normal in H])
        except ExhaustedError:
            return 1.0
        return 1 - float(((reach - H @ centre) / (h - H @ centre)).max(initial=1.0)) ** -self.n

    def as_set(self, rows: list[Row], inward: bool) -> tuple[LazySet, Halfspaces | None]:
        if rows == no_point(self.n):
            return nothing(self.n), None
        halfspaces = self.halfspaces(rows, self.n, inward)
        return cut_box(self.lower[: self.n], self.upper[: self.n], halfspaces), halfspaces


class _Inner(NamedTuple):
    gap: float
    rows: list[Row]
    run: _Iterates
    margin: Fraction


def solve(question: AffineQuestion, deadline: Deadline) -> Polytopic | None:
    """None if a subdivision is likely to do better, or the answer may not be one polytope."""
    if len(question.states) <= FEW_STATES:
        deadline = deadline.share(TIME_SHARE)
    system = _ScaledSystem(question, deadline)
    work = WorkLimit(math.inf, deadline.later(GRACE))
    try:
        required, allowed = system.rows(question.required, True), system.allowed(False)
        if required and not Polyhedron(allowed, system.width, work).implies(required):
            return None
    except ExhaustedError:
        return None
    iterate = system.invariant if question.target is None else system.controllable
    first = iterate(NONE, False)
    if question.target is not None and not first.exact and len(first.layers) < 2:
        return None
    if not first.settled and system.n <= FEW_STATES:
        return None
    # A target that can be kept is reached only from states that can stay for ever.
    whole = first if first.exact or question.target is None else system.invariant(NONE, False)
    outer = system.states(whole, False)
    best = _inner(system, first, outer)
    if best.gap > CLOSE_GAP and system.n <= FEW_STATES:
        return None
    inner, halfspaces = system.as_set(best.rows, True)
    policy = system.policy(best.run, best.margin) if question.inputs else None
    exact = halfspaces if best.gap <= CLOSE_GAP else None
    return Polytopic(inner, system.as_set(outer, False)[0], exact, best.gap, policy)


def _inner(system: _ScaledSystem, first: _Iterates, outer: list[Row]) -> _Inner:
    """The first inner set that is close to the outer one, or else the closest."""
    question, empty = system.question, no_point(system.n)
    is_basin = question.target is not None
    iterate = system.controllable if is_basin else system.invariant
    strict = any(limit.strict for limit in [*question.safe, *(question.target or [])])
    # A margin gives a policy room for rounding. Without one, flat sets and neutral modes survive.
    margins = [MARGIN, NONE] if question.inputs else [NONE, MARGIN]
    if not first.settled:
        margins = [NONE, WIDE_MARGIN]
    best = _Inner(float(outer != empty), empty, _Iterates([no_point(system.dim)]), NONE)
    for margin in [*margins, None] if question.is_rational else filter(None, margins):
        if best.gap <= CLOSE_GAP:
            break
        if margin is None:
            run = None if is_basin else system.equilibrium()
        else:
            run = iterate(margin, True) if margin or (strict and first.settled) else first
        if run is None or not run.layers or (run is first and strict):
            continue
        if is_basin or run.exact or (margin and run.settled):
            rows = outer if run is first and run.exact else system.states(run, True)
            gap = system.gap(rows, outer)
            if gap < best.gap or best.rows == empty:
                best = _Inner(gap, rows, run, margin or NONE)
    return best
