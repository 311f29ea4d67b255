"""Builds the step of a system whose dynamics are a differential equation."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symreach.api.equations import Equations, boxes
from symreach.common.arrays import Array
from symreach.common.ranges import name_of
from symreach.errors import DomainError
from symreach.frontend.parser import Parser
from symreach.kernel.factors import Signals
from symreach.kernel.interval import Interval, quietly
from symreach.kernel.rounding import ratio
from symreach.program.affine import Affine
from symreach.program.conditions import TRUE, Comparison, Condition, Junction, comparisons, fold
from symreach.program.program import Program
from symreach.program.ranges import Range
from symreach.program.schedule import Schedule
from symreach.propagate.initial import InitialSet
from symreach.propagate.problem import ReachProblem
from symreach.steps.field import VectorField
from symreach.steps.flow import Disturbance, Flow
from symreach.steps.integrator import Accuracy
from symreach.steps.map import Map

INSTANT = sp.Dummy("the time since the sample")  # as a share of a step
CLOCK = sp.Dummy("steps")
LAST_INSTANT = 1 - 2.0**-30  # of a real trajectory: at 1 the controller has already acted
TOTAL_ERROR = 0.005  # of a piece's size, that the integrator may add over all steps
LOST_SHARE = 100  # times as much of the error that it has; with signals the two look alike
FLOORS = 1e-9, 1e-7  # of the states' size, for each step: from a point, and from a wide set
PARTS_PER_RADIAN = 5  # that the plant turns in a step: how often a real disturbance may switch
MOST_PARTS = 64


class Watch(NamedTuple):
    """Some expressions, and what to read of them from a parser that knows their symbols."""

    expressions: Sequence[Any]
    read: Callable[[Parser], list[Affine]]

    @staticmethod
    def of(symbols: Sequence[Any]) -> Watch:
        return Watch(symbols, lambda parser: [parser.bound[symbol] for symbol in symbols])


class ConditionWatch:
    """Watches the comparisons of a condition, and keeps the last reading of it."""

    def __init__(self, condition: Any, what: str) -> None:
        self._condition, self._what = condition, what
        self.watch = Watch([condition], self._read)
        self.found: Condition = TRUE

    def _read(self, parser: Parser) -> list[Affine]:
        self.found = parser.read_condition(self._condition, self._what)
        return [comparison.form for comparison in comparisons(self.found)]


def numbered(
    conditions: Sequence[Condition], first: int
) -> tuple[list[Condition], dict[Affine, int]]:
    """Conditions of different programs, on the outputs that watch them, from the `first` on."""
    numbers = count(first)
    found = [
        fold(
            condition,
            lambda comparison: Comparison(Affine.variable(next(numbers)), comparison.strict),
            lambda parts: Junction(True, tuple(parts)),
            lambda parts: Junction(False, tuple(parts)),
        )
        for condition in conditions
    ]
    return found, {Affine.variable(i): i for i in range(first, next(numbers))}


class Roles(NamedTuple):
    """The symbols that a field reads, in the order of its inputs."""

    moving: list[Any]
    held: list[Any]
    disturbances: list[Any]

    @staticmethod
    def of(equations: Equations, seen: Sequence[Any] | None, constant: Sequence[Any] = ()) -> Roles:
        """`seen` is what is watched between samples. The `constant` disturbances are held."""
        read = equations.behind(
            [*equations.rates.values(), equations.length, *(seen or ())], equations.control
        )
        pushed = [
            w
            for w in equations.disturbances
            if w in read and w not in constant and equations.varies(w)
        ]
        others = (*equations.carried, *equations.signals, *equations.control)
        held = [s for s in others if s in read and s not in (*equations.rates, *pushed, INSTANT)]
        timed = equations.time in equations.behind(equations.rates.values(), equations.control)
        return Roles(
            [*equations.rates, *[CLOCK] * timed], held + [INSTANT] * (seen is not None), pushed
        )

    def parser(self, equations: Equations, *more: Any) -> Parser:
        return Parser([*self.moving, *self.held, *self.disturbances, *more], equations.fixed)


def rates_program(equations: Equations, roles: Roles) -> Program:
    """The change in one step's time."""
    parser = roles.parser(equations)
    parser.finds_kinks = True
    if CLOCK in roles.moving:
        parser.bound[equations.time] = parser.bound[CLOCK] * equations.dt
    length = (
        Affine.number(equations.dt) if equations.has_dt else parser.read(equations.length, "dt")
    )
    rates = [parser.read(rate, f"the rate of {name_of(x)}") for x, rate in equations.rates.items()]
    rates = [parser.builder.multiply(length, rate) for rate in rates]
    return parser.builder.finish(rates + [Affine.number(1)] * (CLOCK in roles.moving))


def _sample(
    equations: Equations, roles: Roles, sampled: Watch, seen: Sequence[Any]
) -> tuple[Schedule, ...]:
    """A step, and a last one that stands still and knows only the laws that are watched."""
    schedules = []
    for moves in (True, False):
        parser = equations.loop_parser(searched=True)
        equations.define(parser, [*sampled.expressions, *(() if moves else seen)])
        watched, kept = sampled.read(parser), [parser.bound[s] for s in equations.carried]
        rows = equations.update(parser, checked=True) if moves else kept
        if CLOCK in roles.moving:
            parser.bound[CLOCK] = parser.bound[equations.time] * (1 / equations.dt)
        known = parser.bound if moves else parser.bound | {INSTANT: Affine.number(0)}
        given = (*roles.moving[len(equations.rates) :], *roles.held)
        held = [known.get(symbol, Affine.number(0)) for symbol in given]
        schedules.append(Schedule(parser.builder.finish([*rows, *watched, *held])))
    return tuple(schedules)


def watch_map(equations: Equations, roles: Roles, throughout: Watch, whole: tuple[int, ...]) -> Map:
    timed = equations.time is not None
    parser = roles.parser(equations, *[sp.Dummy("step")] * timed)
    if timed:
        steps = Affine.variable(len(parser.builder.inputs) - 1) + parser.bound[INSTANT]
        parser.bound[equations.time] = steps * equations.dt
    equations.define(parser, throughout.expressions)
    return Map((Schedule(parser.builder.finish(throughout.read(parser))),), -1, whole, timed)


def flow_of(
    equations: Equations,
    watches: tuple[Watch, Watch | None],
    last: int,
    start_whole: list[int],
    constant: Sequence[Any] = (),
) -> Flow:
    """It watches the first at the samples, and any second at `INSTANT`, which must be declared.

    Each disturbance that can vary is given one part; see `in_parts`.
    """
    (sampled, throughout), n = watches, len(equations.rates)
    seen = list(throughout.expressions) if throughout else None
    roles = Roles.of(equations, seen, constant)
    schedules = _sample(equations, roles, sampled, seen or [])
    sample = Map.of(schedules, last, [i for i in start_whole if i >= n], equations.time is not None)
    discrete = [equations.carried[i] for i in sample.discrete]
    whole = tuple(i for i, s in enumerate(roles.held, len(roles.moving)) if s in discrete)
    field = VectorField(rates_program(equations, roles), len(roles.disturbances), whole)
    inputs = [*equations.carried, *equations.signals]
    disturbances = [_disturbance(equations, w, inputs.index(w)) for w in roles.disturbances]
    watch = throughout and watch_map(equations, roles, throughout, whole)
    accuracy = Accuracy(TOTAL_ERROR / min(max(last, 10), 200), FLOORS[1])
    dt = float(equations.dt) if equations.has_dt else math.nan
    return Flow(sample, field, watch, n, len(inputs), tuple(disturbances), accuracy, dt)


def _disturbance(equations: Equations, w: Any, place: int) -> Disturbance:
    values = equations.finite.get(w)
    listed = values and boxes(Range(value, value) for value in values)[0]
    return Disturbance(
        np.array([place]),
        Interval(*map(np.float64, equations.disturbances[w].outer)),
        listed or None,
    )


def in_parts(flow: Flow, parts: int) -> tuple[Flow, list[int]]:
    """With signals for so many parts of each disturbance; and the input that each new one is like.

    What the controller reads of a disturbance at the sample is a signal apart.
    """
    read = frozenset().union(
        *flow.sample.layout.reads,
        flow.sample.layout.curved_inputs,
        flow.sample.layout.guarded_inputs,
    )
    like, disturbances = list[int](), []
    for own in flow.disturbances:
        (place,) = own.inputs.tolist()
        kept = [place] * (place not in read)
        fresh = flow.inputs + len(like) + np.arange(parts - len(kept))
        like += [place] * len(fresh)
        disturbances.append(own._replace(inputs=np.r_[kept, fresh].astype(int)))
    return replace(flow, inputs=flow.inputs + len(like), disturbances=tuple(disturbances)), like


@quietly
def _parts(flow: Flow, inputs: Array) -> int:
    """From how fast the plant turns at one state."""
    if not flow.disturbances:
        return 1
    try:
        speeds = np.linalg.eigvals(flow.jacobian(inputs))
    except (DomainError, np.linalg.LinAlgError):
        speeds = np.linalg.eigvals(flow.field.A)
    turn = np.abs(speeds.imag).max() + min(np.abs(speeds.real).max(), 0.15)
    return int(2 ** math.ceil(math.log2(min(max(PARTS_PER_RADIAN * turn, 1), MOST_PARTS))))


def flow_problem(
    equations: Equations, watches: tuple[Watch, Watch | None], start: InitialSet, steps: int
) -> ReachProblem:
    """With a second watch, the instant is the last carried value."""
    width = ratio(start.outer.radius.max(), start.outer.magnitude.max())
    if watches[1]:
        instants = Range(Fraction(0), Fraction(1))
        equations = replace(equations, parameters=equations.parameters | {INSTANT: instants})
        real = instants._replace(high=Fraction(LAST_INSTANT))
        start = start.times(InitialSet.of_box(boxes([instants])[0], boxes([real])[1]))
    flow, ranges = flow_of(equations, watches, steps, start.whole), equations.search_ranges
    middle = np.r_[start.centres[0], boxes(ranges)[1].mid]
    lost = 0.0 if any(span.low < span.high for span in ranges) else LOST_SHARE * flow.accuracy.share
    floor = float(np.clip(flow.accuracy.share * width, *FLOORS))
    flow = replace(flow, accuracy=Accuracy(flow.accuracy.share, floor, lost))
    flow, like = in_parts(flow, _parts(flow, middle))
    names, n = [*map(name_of, (*equations.carried, *equations.signals))], len(equations.carried)
    signals = Signals(*boxes(ranges + [ranges[i - n] for i in like]))
    watching = bool(watches[0].expressions or watches[1])
    return ReachProblem(flow, start, signals, steps + watching, (*names, *(names[i] for i in like)))
