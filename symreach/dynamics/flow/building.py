"""Builds the step of a system whose dynamics are a differential equation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.integrator import FLOORS, StepAccuracy
from symreach.dynamics.flow.step import Disturbance, Flow
from symreach.dynamics.map import Map
from symreach.errors import DomainError
from symreach.kernel.factors import Signals
from symreach.model.expressions import Expr, auxiliary, number
from symreach.model.parser import Parser
from symreach.model.problem import Problem, names_of
from symreach.model.programs import STEP, Monitored, Monitors, define, loop_parser, update
from symreach.model.runge_kutta import checked_outputs, moving_rates
from symreach.program.affine import Affine
from symreach.program.conditions import Condition
from symreach.program.program import Origin, Program
from symreach.program.ranges import Range, boxes
from symreach.program.schedule import Schedule

INSTANT = auxiliary("the time since the sample")  # as a share of a step
CLOCK = auxiliary("steps")
WHOLE_STEP = Range(Fraction(0), Fraction(1))
LAST_INSTANT = 1 - 2.0**-30  # of a real trajectory: at 1 the controller has already acted
TOTAL_ERROR = 0.002  # of a piece's size, that the integrator may add over all steps
LOST_SHARE = 100  # times as much of the error that it has; with signals the two look alike
PARTS_PER_RADIAN = 5  # that the plant turns in a step: how often a real disturbance may switch
MOST_PARTS = 64


class Roles(NamedTuple):
    """The symbols that a field reads, in the order of its inputs."""

    moving: list[Expr]
    held: list[Expr]
    disturbances: list[Expr]

    @staticmethod
    def of(problem: Problem, seen: Sequence[Expr] | None, constant: Sequence[Expr] = ()) -> Roles:
        """`seen` is what is watched between samples. The `constant` disturbances are held."""
        moving = [*problem.rates.values(), *problem.declared]
        read = problem.behind(
            [*moving, problem.length or number(1), *(seen or ())], problem.control
        )
        varying = [
            w for w in problem.disturbances if w in read and w not in constant and problem.varies(w)
        ]
        others = (*problem.augmented, *problem.signals, *problem.control)
        held = [s for s in others if s in read and s not in (*problem.rates, *varying, INSTANT)]
        timed = problem.time in problem.behind(moving, problem.control)
        return Roles(
            [*problem.rates, *[CLOCK] * timed], held + [INSTANT] * (seen is not None), varying
        )

    def parser(self, problem: Problem, *more: Expr) -> Parser:
        symbols = [*self.moving, *self.held, *self.disturbances, *more]
        return Parser(symbols, problem.fixed, problem.assumptions)


def rates_program(problem: Problem, roles: Roles) -> Program:
    """The change in one step's time."""
    parser = roles.parser(problem)
    parser.finds_kinks = True
    if problem.time is not None and CLOCK in roles.moving:
        parser.bound[problem.time] = parser.bound[CLOCK] * problem.dt
    length = Affine.number(problem.dt)
    if problem.length and not problem.has_dt:
        define(problem, parser, [problem.length])
        length = parser.read(problem.length, "dt")
    rates = []
    for i, (x, formula) in enumerate(moving_rates(problem).items()):
        rate = parser.read(formula, f"the rate of {x}")
        rates.append(parser.builder.multiply(length, rate))
        if x in problem.assumptions and problem.domain is None:  # which lies within them
            parser.builder.origin = Origin(x, x, "the solution")
            parser.checks.require_of_solution(i, rates[-1], problem.assumptions[x])
    for y, formula in checked_outputs(problem).items():
        parser.read(formula, f"the output {y}")
    return parser.builder.finish(rates + [Affine.number(1)] * (CLOCK in roles.moving))


def _sample(
    problem: Problem, roles: Roles, sampled: Monitors, seen: Sequence[Expr]
) -> tuple[tuple[Schedule, ...], list[Condition]]:
    """A step, and a last one that stands still and knows only the laws that are watched."""
    schedules = []
    for moves in (True, False):
        parser = loop_parser(problem, searched=True)
        monitored, conditions = Monitored.read(problem, parser, sampled)
        define(problem, parser, () if moves else seen)
        rows = [parser.bound[s] for s in problem.augmented]
        if moves:
            rows = update(problem, parser, checked=True, kept=problem.domain is None)
        if CLOCK in roles.moving:
            parser.bound[CLOCK] = parser.bound[STEP]
        known = parser.bound if moves else parser.bound | {INSTANT: Affine.number(0)}
        given = (*roles.moving[len(problem.rates) :], *roles.held)
        held = [known.get(symbol, Affine.number(0)) for symbol in given]
        schedules.append(Schedule(parser.builder.finish([*rows, *monitored, *held])))
    return tuple(schedules), conditions


def monitor_map(
    problem: Problem, roles: Roles, throughout: Monitors, whole: tuple[int, ...]
) -> tuple[Map, list[Condition]]:
    timed = problem.time is not None
    parser = roles.parser(problem, *[STEP] * timed)
    if problem.time is not None:
        parser.bound[problem.time] = (parser.bound[STEP] + parser.bound[INSTANT]) * problem.dt
    forms, conditions = Monitored.read(problem, parser, throughout)
    return Map((Schedule(parser.builder.finish(forms)),), -1, whole, timed), conditions


def with_instant(problem: Problem) -> Problem:
    return replace(problem, parameters=problem.parameters | {INSTANT: WHOLE_STEP})


def flow_of(
    problem: Problem,
    monitors: tuple[Monitors, Monitors | None],
    last: int,
    start_whole: list[int],
    constant: Sequence[Expr] = (),
) -> tuple[Flow, list[Condition]]:
    """It watches the first at the samples, and any second at an instant; see `with_instant`.

    Each disturbance that can vary is given one part; see `in_parts`.
    """
    (sampled, throughout), n = monitors, len(problem.rates)
    seen = [item for _, item in throughout] if throughout else None
    roles = Roles.of(problem, seen, constant)
    schedules, conditions = _sample(problem, roles, sampled, seen or [])
    sample = Map.of(schedules, last, [i for i in start_whole if i >= n], problem.time is not None)
    discrete = [problem.augmented[i] for i in sample.discrete]
    whole = tuple(i for i, s in enumerate(roles.held, len(roles.moving)) if s in discrete)
    field = VectorField(rates_program(problem, roles), len(roles.disturbances), whole)
    inputs = [*problem.augmented, *problem.signals]
    disturbances = tuple(_disturbance(problem, w, inputs.index(w)) for w in roles.disturbances)
    monitor, more = monitor_map(problem, roles, throughout, whole) if throughout else (None, [])
    accuracy = StepAccuracy(TOTAL_ERROR / min(max(last, 10), 200), FLOORS[1])
    dt = problem.period
    return Flow(
        sample, field, monitor, n, len(inputs), disturbances, accuracy, dt
    ), conditions + more


def _disturbance(problem: Problem, w: Expr, place: int) -> Disturbance:
    values = problem.finite.get(w)
    listed = values and boxes(Range(value, value) for value in values)[0]
    return Disturbance(
        np.array([place]),
        place,
        Interval(*map(np.float64, problem.disturbances[w].outer)),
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
    problem: Problem, monitors: tuple[Monitors, Monitors | None], start: InitialSet, steps: int
) -> tuple[ReachProblem, list[Condition]]:
    """With a second watch, the instant is the last carried value."""
    hull = Interval(start.outer.lo.min(axis=0), start.outer.hi.max(axis=0))
    widths = ratio(hull.radius, hull.magnitude)
    widths = np.where(hull.magnitude > 0, widths, widths.max())
    if monitors[1]:
        # Just at the sample, a disturbance is what the controller reads, and cannot differ from it.
        monitored = problem.behind((item for _, item in monitors[1]), problem.control)
        is_read = (
            monitored
            & problem.behind([*problem.control, *problem.updates.values()])
            & problem.disturbances.keys()
        )
        first = Fraction(1 - LAST_INSTANT if is_read else 0)
        problem, real = with_instant(problem), Range(first, Fraction(LAST_INSTANT))
        start = start.times(InitialSet.of_box(boxes([WHOLE_STEP])[0], boxes([real])[1]))
    flow, conditions = flow_of(problem, monitors, steps, start.whole)
    ranges = problem.search_ranges
    middle = np.r_[start.centres[0], boxes(ranges)[1].mid]
    lost = 0.0 if any(span.low < span.high for span in ranges) else LOST_SHARE * flow.accuracy.share
    clock = (0, flow.field.dim - flow.moving)
    widths, sizes = (np.pad(x[: flow.moving], clock)[:, None] for x in (widths, hull.magnitude))
    floors = np.clip(0.01 * flow.accuracy.share * widths, *FLOORS)
    flow = replace(flow, accuracy=StepAccuracy(flow.accuracy.share, floors, lost, sizes))
    flow, like = in_parts(flow, _parts(flow, middle))
    names, n = names_of((*problem.augmented, *problem.signals)), len(problem.augmented)
    signals = Signals(*boxes(ranges + [ranges[i - n] for i in like]))
    names += tuple(names[i] for i in like)
    return ReachProblem(flow, start, signals, steps + any(monitors), names), conditions
