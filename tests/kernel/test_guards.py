"""The two cases of a jump or a kink, and their half-spaces, against fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from model_runs import factors_at, on_boxes, random_boxes, schedule_of, x, y
from rationals import assert_just_above, exact, scattered

from symreach.arithmetic.interval import Interval
from symreach.kernel.guards import Guard, GuardArgument
from symreach.kernel.taylor import Basis
from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.operations import Clip, Floor, Magnitude, Sign, UnitStep
from symreach.program.schedule import Schedule
from symreach.program.tables import Index

X, Y = Affine.variable(0), Affine.variable(1)
BREAKS = (-2.0, -1.0, 0.25, 0.5, 3.0)
JUMPS = {
    "step": (UnitStep(), lambda t: int(t > 0)),
    "sign": (Sign(), lambda t: (t > 0) - (t < 0)),
    "floor": (Floor(), math.floor),
    "index": (Index(BREAKS), lambda t: sum(point <= t for point in BREAKS[1:])),
}


def guard_in(schedule, kind, lower, upper, limit=None):
    """Of the one group of this kind of operation, of which `limit` is assumed."""
    (group,) = (group for group in schedule.groups if isinstance(group.operation, kind))
    lower, upper = np.array(lower, dtype=float), np.array(upper, dtype=float)
    limits = np.tile([-np.inf, np.inf], (lower.shape[1], len(schedule.code.nodes), 1))
    if limit:
        limits[:, group.nodes] = np.array([limit.lo, limit.hi]).T
    return Guard.of(group, on_boxes(schedule, lower, upper, Basis(2, 0), limits)[1])


def applied(operation, *forms):
    builder = Builder(["x", "y"])
    return Schedule(builder.finish([builder.apply(operation, form) for form in forms]))


def over_ranges(operation, ranges, limit=None):
    """The guard of operation(x), with a piece for each range of x."""
    lower, upper = ([side, np.zeros(len(side))] for side in np.array(ranges).T)
    return guard_in(applied(operation, X), type(operation), lower, upper, limit)


def halfspace(guard, sign, edge, place=0, piece=0):
    weights, room = guard.halfspaces(*(np.array([v]) for v in (place, piece, sign, edge)))
    return weights[:, 0], room[0]


@pytest.mark.parametrize("name", JUMPS)
def test_the_cases_of_a_jump_share_out_its_values_on_either_side_of_the_edge(name):
    operation, function = JUMPS[name]
    grid = np.arange(-3, 4.1, 0.25)
    ranges = [(a, b) for a in grid.tolist() for b in grid.tolist() if function(a) < function(b)]
    guard = over_ranges(operation, ranges)
    assert guard.is_jump
    for (low, high), below, above, edge in zip(
        ranges, guard.below[0], guard.above[0], guard.edge[0], strict=True
    ):
        assert function(low) <= below < above <= function(high)  # so both cases are smaller
        assert abs(below + above - function(low) - function(high)) <= 1
        near = [edge, np.nextafter(edge, -np.inf), np.nextafter(edge, np.inf)]
        for t in np.r_[grid, near].tolist():
            assert (function(t) <= below and t <= edge) or (function(t) >= above and t >= edge)


def test_a_jump_is_split_below_its_greatest_value():
    lower, upper = [[0.5, -1.5, -0.5, 0.0], [0] * 4], [[1.5, -0.5, 1.5, 9.0], [0] * 4]
    assert guard_in(applied(Floor(), X), Floor, lower, upper).below.tolist() == [[0, -2, -1, 4]]


@pytest.mark.parametrize("start", [2.0**51, 2.0**52, 2.0**53 - 8, 2.0**53, 2.0**54, 1e30])
@pytest.mark.parametrize("sign", [1, -1])
def test_no_whole_number_falls_between_the_cases_of_a_huge_floor(start, sign):
    ranges = [sorted([sign * start, sign * (start + k * np.spacing(start))]) for k in range(2, 14)]
    guard = over_ranges(Floor(), ranges)
    for below, above, edge in zip(guard.below[0], guard.above[0], guard.edge[0], strict=True):
        assert int(above) - int(below) in (0, 1)
        # Cases that overlap have no edge between them.
        assert edge == above if above > below else np.isnan(edge)


def test_an_index_has_an_edge_only_where_its_point_is_a_float():
    index = Index((Fraction(0), Fraction(1, 3), Fraction(1, 2), Fraction(7, 10)))
    guard = over_ranges(index, [(0.3, 0.4), (0.4, 0.6), (0.6, 0.8)])
    assert (guard.below.tolist(), guard.above.tolist()) == ([[0, 1, 2]], [[1, 2, 3]])
    assert np.array_equal(guard.edge, [[np.nan, 0.5, np.nan]], equal_nan=True)
    weights, room = halfspace(guard, 1, guard.edge[0, 0])
    assert (weights.tolist(), room) == ([0, 0], np.inf)


@pytest.mark.parametrize(
    ("operation", "low", "high", "kink"),
    [
        (Magnitude(), -1, 2, 0),
        (Magnitude(), -1e-200, 1e-200, 0),
        (Clip(-1.0, 2.0), -3, 0, -1),
        (Clip(-1.0, 2.0), -3, 5, -1),
        (Clip(-1.0, 2.0), -1, 5, 2),  # a kink at the lower end would split nothing off
        (Clip(-1.0, 2.0), 0, 5, 2),
        (Clip(-1.0, 2.0), 3, 5, 2),
        (Clip(-np.inf, 2.0), -1e50, 5, 2),
        (Clip(0.5, np.inf), 0, 1e50, 0.5),
    ],
)
def test_a_kink_is_split_at_the_first_corner_past_the_lower_end(operation, low, high, kink):
    guard = over_ranges(operation, [(low, high)])
    assert not guard.is_jump
    assert guard.below.tolist() == guard.above.tolist() == guard.edge.tolist() == [[kink]]
    assert guard.assumed is None


@pytest.mark.parametrize(
    ("operation", "limit", "argument"),
    [
        (Floor(), (-1, 2), (-1, 3)),
        (Floor(), (-np.inf, 0), (-np.inf, 1)),
        (UnitStep(), (1, np.inf), (0, np.inf)),
        (UnitStep(), (-np.inf, 0), (-np.inf, 0)),
        (Sign(), (0, 0), (0, 0)),
        (Index(BREAKS), (1, 2), (-1, 0.5)),
        (Magnitude(), (0, np.inf), (0, np.inf)),
        (Clip(-1.0, 2.0), (-1, 2), (-1, 2)),
    ],
)
def test_what_was_assumed_is_given_as_a_range_of_the_argument(operation, limit, argument):
    given = Interval(*(np.full((1, 1), float(end)) for end in limit))
    assumed = over_ranges(operation, [(-5, 5)], given).assumed
    assert (assumed.lo[0, 0], assumed.hi[0, 0]) == argument


def test_a_case_is_split_again_within_what_it_assumed():
    limit = Interval(np.array([[-np.inf, 5]]), np.array([[1, np.inf]]))
    guard = over_ranges(Floor(), [(0, 6.5)] * 2, limit)
    assert guard.edge.tolist() == [[1, 6]]


@pytest.mark.parametrize("scale", [1e-120, 1e-9, 1, 1e60])
@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("operation", [Magnitude(), Sign()], ids=["kink", "jump"])
def test_an_affine_argument_is_cut_at_its_edge(operation, scale, offset):
    random, rows = np.random.default_rng(0), [(Fraction(1, 3), -2), (Fraction(-5), Fraction(1, 7))]
    lower, upper = ((end + offset) * scale for end in random_boxes(random, [1, 1, 0.1]))
    schedule = applied(operation, *(X * a + Y * b for a, b in rows))
    guard = guard_in(schedule, type(operation), lower, upper)
    assert guard.nodes.tolist() == [2, 3]
    for place, piece, side in np.ndindex(2, 3, 2):
        (a, b), low, high, sign = rows[place], lower[:, piece], upper[:, piece], 1 - 2 * side
        u, v = exact(low + (high - low) * random.uniform(0.3, 0.7, 2))
        edge = float(a * u + b * v)
        weights, room = halfspace(guard, sign, edge, place, piece)
        for past, is_kept in ((0, True), (-1e-6, True), (1e-6, False)):
            value = Fraction(edge) + Fraction(sign * past * scale)
            factors = factors_at([u, (value - a * u) / b], low, high)
            assert (exact(weights) @ factors <= Fraction(room)) == is_kept


@pytest.mark.parametrize("sign", [1, -1])
def test_a_curved_argument_keeps_its_side_and_loses_what_is_far_from_it(sign):
    lower, upper = np.array([0.5, 0.5]), np.array([1.5, 1.5])
    schedule = schedule_of([sp.Abs(x * y - 1)])
    guard = guard_in(schedule, Magnitude, lower[:, None], upper[:, None])
    weights, room = halfspace(guard, sign, guard.edge[0, 0])
    grid = [Fraction(k, 12) for k in range(6, 19)]
    for u in grid:
        for v in grid:
            is_kept = exact(weights) @ factors_at([u, v], lower, upper) <= Fraction(room)
            assert is_kept or sign * (u * v - 1) > 0
            assert not is_kept or sign * (u * v - 1) <= 0.51


@pytest.mark.parametrize("seed", range(10))
def test_the_room_covers_its_own_rounding(seed):
    """The evaluator's remainder would hide a fault here, so the argument's model is given."""
    random, count, schedule = np.random.default_rng(seed), 40, applied(Magnitude(), X)
    guard = guard_in(schedule, Magnitude, -np.ones((2, count)), np.ones((2, count)))
    values = scattered(random, 7, count) * 10.0 ** random.integers(-3, 3, (7, count))
    linear, centre, edges = values[:5], values[5], values[6]
    spread = np.abs(linear).sum(axis=0) * random.choice([1 + 1e-15, 2], count)
    guard = guard._replace(argument=GuardArgument(centre[None], linear[None], spread[None], None))
    signs = random.choice([-1, 1], count)
    weights, room = guard.halfspaces(np.zeros(count, dtype=int), np.arange(count), signs, edges)
    assert (weights == signs * linear).all()
    others = exact(spread) - abs(exact(linear)).sum(axis=0)
    true = signs * (exact(edges) - exact(centre)) + others
    assert_just_above(room, true, 1e-14 * (spread + np.abs(edges - centre)))


def test_a_node_of_a_branch_cuts_only_the_pieces_that_take_the_branch_everywhere():
    schedule = schedule_of([sp.Piecewise((sp.floor(sp.sqrt(x) + y), x > 0), (0, True))])
    guard = guard_in(schedule, Floor, [[1, -1, -2], [-3] * 3], [[2, 1, -1], [3] * 3])
    weights, room = guard.halfspaces(np.zeros(3, dtype=int), np.arange(3), np.ones(3), np.ones(3))
    assert weights[1, 0] == pytest.approx(3) and room[0] < 0
    assert not weights[:, 1:].any()
    assert room[1:].tolist() == [np.inf, np.inf]


def test_an_unbounded_argument_cuts_nothing():
    schedule = schedule_of([sp.sign(sp.exp(x) + y)])
    guard = guard_in(schedule, Sign, [[0, 0], [-3, -3]], [[1, 1000], [3, 3]])
    assert np.isfinite(halfspace(guard, -1, 0.0, piece=0)[1])
    weights, room = halfspace(guard, -1, 0.0, piece=1)
    assert (weights.tolist(), room) == ([0, 0], np.inf)
