"""Builds the step of a system whose dynamics are a differential equation."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.dynamics.flow.disturbances import Disturbance
from symreach.dynamics.flow.field import VectorField
from symreach.dynamics.flow.in_parts import InParts
from symreach.dynamics.flow.programs import (
    Roles,
    monitor_program,
    monitored_at_sample,
    rates_program,
    sample_program,
)
from symreach.dynamics.flow.step import Flow
from symreach.dynamics.flow.step_size import FLOORS, StepAccuracy
from symreach.dynamics.flow.throughout import Throughout
from symreach.dynamics.map import Map
from symreach.dynamics.protocol import Transition
from symreach.dynamics.request import Dynamics, Request
from symreach.errors import DomainError
from symreach.kernel.factors import Signals
from symreach.model.expressions import Expr
from symreach.model.monitors import MonitoredCondition, Monitors
from symreach.model.problem import Problem, names_of
from symreach.model.programs import loop_parser, monitored
from symreach.program.affine import Affine
from symreach.program.ranges import Range, boxes

LAST_INSTANT = 1 - 2.0**-30  # of a real trajectory: at 1 the controller has already acted
TOTAL_ERROR = 0.002  # of a piece's size, that the integrator may add over all steps
SMOOTH_SHARE = 0.03  # of that, where the Taylor models lose so little that it would show
SMOOTH_ORDER, FEW_NODES = 8, 12  # in time there, for rates whose series stay short
LOST_SHARE = 100  # times as much of the error that it has; with signals the two look alike
PARTS_PER_RADIAN = 5  # that the plant turns in a step: how often a real disturbance may switch
MOST_PARTS = 64


def _disturbance(problem: Problem, w: Expr, place: int) -> Disturbance:
    values = problem.finite.get(w)
    listed = values and boxes(Range(value, value) for value in values)[0]
    return Disturbance(
        np.array([place]),
        place,
        Interval(*map(np.float64, problem.disturbances[w].outer)),
        listed or None,
    )


def flow_dynamics(problem: Problem, request: Request) -> Dynamics:
    roles = Roles.of(problem, [item for _, item in request.throughout], request.constant)
    flow, conditions = _flow(problem, roles, request)
    if request.all_instants and flow.monitor and not conditions[-1].outputs:  # it is a constant
        plain = flow_dynamics(problem, replace(request, throughout=()))
        return replace(plain, conditions=[*plain.conditions, conditions[-1]])
    ranges, names, dim = problem.search_ranges, names_of(problem.signals), len(problem.augmented)
    parts = 1
    if request.start is not None:
        flow = _tuned(flow, request.start, any(span.low < span.high for span in ranges))
        parts = _parts(flow, np.r_[request.start.mid, boxes(ranges)[1].mid])
    if request.separate_readings:
        flow, copied = _in_parts(flow, parts)
        ranges += [ranges[i - dim] for i in copied]
        names += tuple(names[i - dim] for i in copied)
    step: Transition = flow
    instant = _instants(problem, request.throughout) if flow.monitor else None
    if request.all_instants and flow.monitor:
        step = throughout = Throughout(flow, conditions[-1])
        instant, conditions = None, [*conditions[:-1], throughout.in_all_parts]
    elif request.parts and flow.monitor:
        step = divided = InParts(flow, request.parts, request.throughout[0][1].is_condition)
        first, shifts = -len(request.throughout), divided.monitored * np.arange(request.parts)
        each = [own.shifted(by) for own in conditions[first:] for by in shifts.tolist()]
        instant, conditions = None, [*conditions[:first], *each]
    readout = None
    if request.reads_out and (request.at_samples or request.throughout):
        readout = _readout(problem, roles, request, flow, instant is not None)
    by_signal = {own.sampled - dim: own.inputs - dim for own in flow.disturbances}
    return Dynamics(step, readout, conditions, Signals(*boxes(ranges)), names, instant, by_signal)


def flow_of(problem: Problem) -> Flow:
    """The plain step: nothing is monitored, and each disturbance has one signal."""
    return _flow(problem, Roles.of(problem), Request())[0]


def _flow(
    problem: Problem, roles: Roles, request: Request
) -> tuple[Flow, list[MonitoredCondition]]:
    moving, inputs = len(problem.rates), [*problem.augmented, *problem.signals]
    program, conditions = sample_program(problem, roles, request.at_samples)
    sample = Map.of(problem, program, [i for i in request.start_whole if i >= moving])
    discrete = [problem.augmented[i] for i in sample.discrete]
    whole = tuple(i for i, s in enumerate(roles.held, len(roles.moving)) if s in discrete)
    field = VectorField(rates_program(problem, roles), len(roles.disturbances), whole)
    monitor = None
    if request.throughout:
        first = sample.layout.outputs - len(roles.held) - (field.dim - moving)
        program, more = monitor_program(problem, roles, request.throughout, first)
        monitor, conditions = Map.readout(problem, program, whole), conditions + more
    disturbances = tuple(_disturbance(problem, w, inputs.index(w)) for w in roles.disturbances)
    accuracy = StepAccuracy(TOTAL_ERROR / min(max(request.steps, 10), 200), FLOORS[1])
    flow = Flow(sample, field, monitor, moving, len(inputs), disturbances, accuracy, problem.period)
    return flow, conditions


def _readout(
    problem: Problem, roles: Roles, request: Request, flow: Flow, has_instant: bool
) -> Map:
    """No time passes, so a disturbance is what the controller reads of it, and the instant is 0."""
    unread = flow.inputs - len(problem.augmented) - len(problem.signals) + has_instant
    parser = loop_parser(problem, searched=True, unread=unread)
    forms, _ = monitored(problem, parser, request.at_samples)
    if flow.monitor and has_instant:
        program = flow.monitor.schedule.program
        forms += monitored_at_sample(problem, roles, parser, request.throughout, program)
    elif flow.monitor:  # the last sample has no parts
        forms += [Affine.number(0)] * (request.parts * flow.monitor.layout.outputs)
    return Map.readout(problem, parser.builder.finish(forms), flow.layout.discrete)


def _instants(problem: Problem, monitors: Monitors) -> Signals:
    """Bounds hold of all instants. A real trajectory is not monitored at the next sample, where the
    controller has acted; nor at this one, if a disturbance must then be what the law read."""
    seen = problem.behind((item for _, item in monitors), problem.control)
    read = problem.behind([*problem.control, *problem.updates.values()])
    first = 1 - LAST_INSTANT if seen & read & problem.disturbances.keys() else 0.0
    whole, real = Interval(np.zeros(1), np.ones(1)), Interval(*np.array([[first], [LAST_INSTANT]]))
    return Signals(whole, real)


def _tuned(flow: Flow, start: Interval, has_signals: bool) -> Flow:
    """With an accuracy that suits the size and the width of each state at the start."""
    widths = ratio(start.radius, start.magnitude)
    widths = np.where(start.magnitude > 0, widths, widths.max())
    clock, share = (0, flow.field.dim - flow.moving), flow.accuracy.share
    widths, sizes = (np.pad(x[: flow.moving], clock)[:, None] for x in (widths, start.magnitude))
    floors = np.clip(0.01 * share * widths, *FLOORS)
    lost = 0.0 if has_signals else LOST_SHARE * share
    if flow.is_smooth and not has_signals:
        share *= SMOOTH_SHARE
        if len(flow.field.rates.nodes) <= FEW_NODES:
            flow = replace(flow, field=replace(flow.field, order=SMOOTH_ORDER))
    return replace(flow, accuracy=StepAccuracy(share, floors, lost, sizes))


def _in_parts(flow: Flow, parts: int) -> tuple[Flow, list[int]]:
    """With signals for so many parts of each disturbance; and the input that each new one copies.

    What the controller reads of a disturbance at the sample is a signal apart.
    """
    layout = flow.sample.layout
    read = frozenset().union(*layout.reads, layout.curved_inputs, layout.guarded_inputs)
    copied, disturbances = list[int](), []
    for own in flow.disturbances:
        kept = [own.sampled] * (own.sampled not in read)
        fresh = flow.inputs + len(copied) + np.arange(parts - len(kept))
        copied += [own.sampled] * len(fresh)
        disturbances.append(own._replace(inputs=np.r_[kept, fresh].astype(int)))
    return replace(flow, inputs=flow.inputs + len(copied), disturbances=tuple(disturbances)), copied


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
