"""A step that is a formula: x⁺ = f(x, w)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.pickling import PickledByFields
from symreach.dynamics.protocol import (
    Layout,
    Modes,
    Poles,
    StepTape,
    Trace,
    Transition,
    at_step,
)
from symreach.dynamics.request import Dynamics, Request
from symreach.errors import DomainError
from symreach.kernel import attribution, majorants
from symreach.kernel.attribution import Losses
from symreach.kernel.dwell import Dwell, dwells
from symreach.kernel.evaluator import Evaluator
from symreach.kernel.factors import Signals
from symreach.kernel.guards import Guard
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, stacked
from symreach.model.assumptions import Declared
from symreach.model.monitors import MonitoredCondition
from symreach.model.problem import Problem, names_of
from symreach.model.programs import readout_program, step_program
from symreach.program.functions import Multiply, exponent_of
from symreach.program.lattices import staying_whole
from symreach.program.operations import Jump, Kinked, Select, Smooth, Within
from symreach.program.program import Program
from symreach.program.ranges import boxes
from symreach.program.schedule import Schedule

FEW_TERMS = 1000  # that Python gets through in milliseconds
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
    def evaluator(self) -> Evaluator:
        return Evaluator(self.schedule, {*self.discrete, *[self.schedule.inputs - 1] * self.timed})

    def _clock(self, step: int, count: int) -> Interval:
        return Interval.of(np.full((int(self.timed), count), step))

    def with_clock(self, step: int, inputs: Interval) -> Interval:
        """All the inputs of the program."""
        return stacked(inputs, self._clock(step, inputs.lo.shape[1]))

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
            affine_inputs=_affine_inputs(program),
            discrete=self.discrete,
            is_total=schedule.is_total,
            is_affine=not program.nodes,
            is_smooth=_is_mostly_products(program),
        )

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        count = models.remainder.shape[1]
        limits = _limits(self.schedule, modes, count) if modes else None
        clock = step if self.timed else None
        outputs, tape = self.evaluator.on_models(models, basis, limits, clock=clock)
        if tape.status.unbounded.any():
            tape.status.blame(tape.findings["first_overflow"])
        return outputs, StepTape(
            step, models.bounds, outputs.bounds, tape.status, tape, tape.nbytes
        )

    def enclose_boxes(self, step: int, inputs: Interval) -> tuple[Interval, Array]:
        return self.evaluator.on_intervals(self.with_clock(step, inputs))

    def ranges(self, inputs: Interval) -> tuple[Interval, Status]:
        """As `Evaluator.ranges`, of a map that does not read the step."""
        return self.evaluator.ranges(inputs)

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> majorants.AffineBound:
        near = hint.details.table[self.schedule.size :]
        bound = majorants.pull_back(tape.details, direction, pieces, near, guides)
        return bound.without(self._clock(tape.step, len(pieces))) if self.timed else bound

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        groups = (g for g in self.schedule.groups if isinstance(g.operation, Jump | Kinked))
        return [Guard.of(group, tape.details) for group in groups]

    @cached_property
    def _dwells(self) -> Array:
        found = list(dwells(self.schedule.program, self.states))
        return np.array(found, dtype=int).reshape(-1, len(Dwell._fields)).T

    @property
    def longest_dwells(self) -> Array:
        return np.asarray(self._dwells[2])

    def dwelling(self, tape: StepTape) -> Array:
        jumps, values, _ = self._dwells
        nodes = tape.details.nodes[self.schedule.slots[jumps] - self.schedule.inputs]
        is_taken = (nodes["lo"] == values[:, None]) & (nodes["hi"] == values[:, None])
        return np.asarray(is_taken & tape.status.has_numbers)

    def simulate(self, step: int, inputs: Array) -> Trace:
        result = self.schedule.evaluate(inputs, clock=step if self.timed else None)
        if not self.layout.is_total and result.undefined.max(initial=-1) >= 0:
            at = int(result.undefined.argmax())
            raise self.undefined(step, int(result.undefined[at]), inputs[:, at], "breaks that")
        return Trace(step, inputs, result.outputs, result, result.table.nbytes)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        return self.schedule.gradient(trace.details, direction, columns)

    def slopes(self, trace: Trace) -> Array:
        """A small map is interpreted, so that a search with no ascents compiles no gradients."""
        count = len(trace.outputs)
        compiles = count * len(self.schedule.code.terms) > FEW_TERMS
        return self.schedule.gradient(trace.details, np.eye(count), np.zeros(count, int), compiles)

    def losses(self, tape: StepTape, direction: Array, pieces: Array, suspects: Array) -> Losses:
        return attribution.losses(tape.details, direction, pieces, suspects)

    def poles(self, trace: Trace) -> Poles:
        parts = [super().poles(trace)]
        for group in self.schedule.groups:
            if (domain := group.operation.domain).pole is not None:
                x = trace.details.args(group)[0]
                past = x - domain.pole
                sides = np.floor(past / domain.period) if domain.period else np.sign(past)
                sides = np.where(trace.details.is_active(group), sides, np.nan)
                parts.append(Poles(group.variables, x, sides))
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


def _affine_inputs(program: Program) -> frozenset[int]:
    """Those that no node reads but a product, and that through only one of its arguments."""
    behind, others = [1 << i for i in range(len(program.inputs))], 0  # sets of inputs, as bits
    for node in program.nodes:
        behind.append(reduce(or_, map(behind.__getitem__, node.reads), 0))
        if isinstance(node.operation, Multiply) and not node.branch:
            x, y = (reduce(or_, map(behind.__getitem__, arg.terms), 0) for arg in node.args)
            others |= x & y
        else:
            others |= behind[-1]
    return frozenset(i for i in range(len(program.inputs)) if not others >> i & 1)


def _is_mostly_products(program: Program) -> bool:
    """The other functions are parabolas at any degree, so they must be few, and smooth."""
    operations = [node.operation for node in program.nodes]
    others = [own for own in operations if not (isinstance(own, Multiply) or exponent_of(own) == 2)]
    is_smooth = all(isinstance(own, Smooth | Within) for own in others)
    return is_smooth and 2 * sum(isinstance(own, Smooth) for own in others) <= len(operations)


def _limits(schedule: Schedule, modes: Modes, count: int) -> Array:
    """As `Evaluator.on_models` takes them."""
    limits = np.empty((count, len(schedule.code.nodes), 2))
    limits[...] = -np.inf, np.inf
    at = modes.pieces, schedule.slots[modes.nodes.astype(int)] - schedule.inputs
    np.maximum.at(limits[..., 0], at, modes.least)
    np.minimum.at(limits[..., 1], at, modes.greatest)
    return limits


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
