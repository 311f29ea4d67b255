"""A step that is a formula: x⁺ = f(x, w)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.dynamics.protocol import (
    ErrorSource,
    Layout,
    Modes,
    Poles,
    StepTape,
    Trace,
    Transition,
    at_step,
    nudge,
)
from symreach.dynamics.request import Dynamics, Request
from symreach.errors import DomainError
from symreach.kernel import majorants
from symreach.kernel.evaluator import Evaluator, Tape
from symreach.kernel.factors import Signals
from symreach.kernel.guards import Guard, jump_split
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, stacked
from symreach.model.assumptions import Declared
from symreach.model.monitors import MonitoredCondition
from symreach.model.problem import Problem, names_of
from symreach.model.programs import readout_program, step_program
from symreach.program.lattices import staying_whole
from symreach.program.operations import Jump, Kinked, Operation, Select, Within
from symreach.program.program import Program
from symreach.program.ranges import boxes
from symreach.program.schedule import Group, Schedule

REMEDIES: dict[type, str] = {Within: "saturate the law", Declared: "declare the symbol only real"}


@dataclass(frozen=True, eq=False)
class Map(Transition, PickledByFields):
    """The first `states` outputs are the next augmented state. With `timed`, the schedule has one
    more input: the number of the step."""

    schedule: Schedule
    states: int = 0
    discrete: tuple[int, ...] = ()
    timed: bool = False

    @staticmethod
    def of(problem: Problem, program: Program, start_whole: Sequence[int] = ()) -> Map:
        """A step of a problem, which starts with these states at whole numbers."""
        timed = problem.time is not None
        clock = {len(program.inputs) - 1} if timed else set()
        discrete = staying_whole([program], list(start_whole), clock)
        return Map(Schedule(program), len(problem.augmented), discrete, timed)

    @staticmethod
    def readout(problem: Problem, program: Program, discrete: tuple[int, ...] = ()) -> Map:
        return Map(Schedule(program), 0, discrete, problem.time is not None)

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.schedule, {*self.discrete, *[self.schedule.inputs - 1] * self.timed})

    def _clock(self, step: int, count: int) -> Interval:
        return Interval.of(np.full((int(self.timed), count), step))

    @cached_property
    def layout(self) -> Layout:
        schedule, program = self.schedule, self.schedule.program

        def behind(kind: Any, wanted: bool) -> frozenset[int]:
            groups = (g for g in schedule.groups if isinstance(g.operation, kind) == wanted)
            return frozenset(program.inputs_behind({int(v) for g in groups for v in g.variables}))

        return Layout(
            states=self.states,
            outputs=len(program.outputs),
            variables=schedule.size,
            nodes=len(program.nodes),
            depth=len(schedule.groups),
            curved_inputs=behind(Jump | Kinked | Select | Within, False),
            reads=tuple(frozenset(program.inputs_behind(set(f.terms))) for f in program.outputs),
            guarded_inputs=behind(Jump, True),
            discrete=self.discrete,
            is_total=schedule.is_total,
            is_affine=not program.nodes,
        )

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        groups, count = self.schedule.groups, models.remainder.shape[1]
        limits = [_limit(group, modes, count) for group in groups] if modes else None
        inputs = models.with_ranges(self._clock(step, count)) if self.timed else models
        outputs, tape = self._evaluator.on_models(inputs, basis, limits)
        if tape.status.unbounded.any():
            tape.status.blame(_first_overflow(groups, tape))
        return outputs, StepTape(
            step, models.bounds, outputs.bounds, tape.status, tape, tape.nbytes
        )

    def enclose_boxes(self, step: int, inputs: Interval) -> tuple[Interval, Array]:
        return self._evaluator.on_intervals(stacked(inputs, self._clock(step, inputs.lo.shape[1])))

    def ranges(self, inputs: Interval) -> tuple[Interval, Status]:
        """As `Evaluator.ranges`, of a map that does not read the step."""
        return self._evaluator.ranges(inputs)

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> majorants.AffineBound:
        near = [args.take(guides, axis=-1) for args in hint.details.args]
        bound = majorants.pull_back(
            self.schedule, tape.details, direction, partial(pick, pieces), near
        )
        return bound.without(self._clock(tape.step, len(pieces))) if self.timed else bound

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        pairs = zip(self.schedule.groups, tape.details.records, strict=True)
        return [Guard.of(*pair) for pair in pairs if isinstance(pair[0].operation, Jump | Kinked)]

    def simulate(self, step: int, inputs: Array) -> Trace:
        timed = np.vstack([inputs, self._clock(step, inputs.shape[1]).lo]) if self.timed else inputs
        result = self.schedule.evaluate(timed)
        if result.undefined.max(initial=-1) >= 0:
            at = int(result.undefined.argmax())
            raise self.undefined(step, int(result.undefined[at]), inputs[:, at], "breaks that")
        return Trace(step, inputs, result.outputs, result, 3 * result.values.nbytes)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        def slopes_of(index: int, group: Group, own: Array) -> Array:
            return _slopes(group.operation, trace.details.args[index].take(columns, axis=-1)) * own

        return self.schedule.reverse(direction, slopes_of)

    def error_sources(
        self, tape: StepTape, direction: Array, pieces: Array
    ) -> tuple[Array, list[ErrorSource]]:
        sources = []

        def slopes_of(index: int, group: Group, own: Array) -> Array:
            record = tape.details.records[index]
            slopes, error = pick(pieces, record.model.slopes), pick(pieces, record.error)
            if isinstance(group.operation, Select):  # an open switch costs the whole error
                slopes = np.concatenate([np.abs(slopes[:1]) + 2 * error, slopes[1:]])
            shares = np.einsum(
                "anfp,anp->fnp",
                np.abs(pick(pieces, record.linear)),
                ratio(1 / len(slopes), pick(pieces, record.spread)),
            )
            split = pick(pieces, jump_split(record)) if isinstance(group.operation, Jump) else None
            sources.append(ErrorSource(group.variables, np.abs(own) * error, shares, split))
            return slopes * own

        return self.schedule.reverse(direction, slopes_of), sources

    def poles(self, trace: Trace) -> Poles:
        parts = [super().poles(trace)]
        for group, args in zip(self.schedule.groups, trace.details.args, strict=True):
            if (domain := group.operation.domain).pole is not None:
                past = args[0] - domain.pole
                sides = np.floor(past / domain.period) if domain.period else np.sign(past)
                if group.active is not None:
                    sides = np.where(group.active.at(trace.details.values) > 0.5, sides, np.nan)
                parts.append(Poles(group.variables, args[0], sides))
        return Poles(*map(np.concatenate, zip(*parts, strict=True)))

    def requirement(self, step: int, node: int) -> str | None:
        found = self.schedule.program.node(node)
        needs = f"At step {self._number(step, node)}, {found.complaint()}"
        return needs if found.operation.is_partial else None

    def describe(self, step: int, node: int) -> str:
        origin = self.schedule.program.node(node).origin
        return f"{origin.expression!s:.100} in {origin.place} at step {step}"

    def _number(self, step: int, node: int) -> int:
        """Of the step that a node helps to make, or at which it is monitored."""
        place = self.schedule.program.node(node).origin.place
        return step + (self.states > 0 and place.startswith(("the update", "the control law")))

    def undefined(self, step: int, node: int, inputs: Array, how: str) -> DomainError:
        program = self.schedule.program
        behind = [i for i in program.inputs_behind({node}) if i < len(inputs)]
        where = ", ".join(f"{program.inputs[i]} = {inputs[i]:.6g}" for i in behind)
        remedy = REMEDIES.get(
            type(program.node(node).operation), "guard the term with Piecewise or Max"
        )
        return at_step(
            self._number(step, node),
            f"{program.node(node).complaint()}, but a real trajectory {how}"
            f"{', once it has come to ' * bool(where)}{where}. Narrow the states or the "
            f"signals, or {remedy}.",
        )


def pick(pieces: Array, array: Array) -> Array:
    return array if array.shape[-1] == 1 else array.take(pieces, axis=-1)


def _limit(group: Group, modes: Modes, count: int) -> Interval | None:
    places = np.minimum(np.searchsorted(group.variables, modes.nodes), len(group.variables) - 1)
    if not (own := group.variables[places] == modes.nodes).any():
        return None
    upper = np.full((len(group.variables), count), np.inf)
    limit, at = Interval(-upper, upper), (places[own], modes.pieces[own])
    np.maximum.at(limit.lo, at, modes.least[own])
    np.minimum.at(limit.hi, at, modes.greatest[own])
    return limit


def _first_overflow(groups: list[Group], tape: Tape) -> Array:
    first = np.full(len(tape.status.unbounded), -1)
    for group, record in zip(groups, tape.records, strict=True):
        overflows = record.ranges.unbounded
        if (fresh := overflows.any(axis=0) & (first < 0)).any():
            first[fresh] = group.variables[overflows.argmax(axis=0)[fresh]]
    return first


def _slopes(operation: Operation, args: Array) -> Array:
    if isinstance(operation, Select):
        return np.stack([0 * args[0], args[0] > 0.5, args[0] <= 0.5])
    if isinstance(operation, Jump | Within):
        return np.full_like(args, isinstance(operation, Within))
    slopes, here = np.empty_like(args), operation.value(*args)
    for axis, x in enumerate(args):
        move = nudge(x)
        slopes[axis] = (operation.value(*args[:axis], x + move, *args[axis + 1 :]) - here) / move
    return slopes if np.isfinite(slopes).all() else np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def map_dynamics(problem: Problem, request: Request) -> Dynamics:
    """Nothing happens between the samples of a map, so all is monitored at them."""
    monitors, searched = [*request.at_samples, *request.throughout], request.searched
    program, conditions = request.parsed, list[MonitoredCondition]()
    if program is None or monitors:
        program, conditions = step_program(problem, monitors, searched=searched)
    step, readout = Map.of(problem, program, request.start_whole), None
    if monitors and request.reads_out:
        last = readout_program(problem, monitors, searched=searched)
        readout = Map.readout(problem, last, step.discrete)
    ranges = problem.search_ranges if searched else problem.signals.values()
    return Dynamics(step, readout, conditions, Signals(*boxes(ranges)), names_of(problem.signals))
