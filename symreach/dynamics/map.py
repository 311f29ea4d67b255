"""A step that is a formula: x⁺ = f(x, w)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array
from symreach.dynamics.protocol import ErrorSource, Layout, Modes, Poles, StepTape, Trace
from symreach.errors import DomainError
from symreach.kernel import majorants
from symreach.kernel.evaluator import Evaluator, Tape
from symreach.kernel.guards import Guard, jump_split
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels, stacked
from symreach.model.assumptions import Declared
from symreach.program.lattices import staying_whole
from symreach.program.operations import Jump, Kinked, Operation, Select, Within
from symreach.program.schedule import Group, Schedule

NUDGE = 1e-7  # of an argument, for slopes by differences, which only steer the search
LEAST_NUDGE = 1e-11  # for an argument near zero
REMEDIES: dict[type, str] = {Within: "saturate the law", Declared: "declare the symbol only real"}


@dataclass(frozen=True, eq=False)
class Map:
    """If there is a second schedule, it serves step `last`. With `timed`, each has one more input:
    the number of the step."""

    schedules: tuple[Schedule, ...]
    last: int
    discrete: tuple[int, ...] = ()
    timed: bool = False

    @staticmethod
    def of(schedules: tuple[Schedule, ...], last: int, start_whole: list[int], timed: bool) -> Map:
        clock = {schedules[0].inputs - 1} if timed else set()
        discrete = staying_whole([schedules[0].program], start_whole, clock)
        return Map(schedules, last, discrete, timed)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def ending_at(self, last: int) -> Map:
        return self if last == self.last else replace(self, last=last)

    @cached_property
    def _evaluators(self) -> list[Evaluator]:
        whole = {*self.discrete, *[self.schedules[0].inputs - 1] * self.timed}
        return [Evaluator(schedule, whole) for schedule in self.schedules]

    def _evaluator(self, step: int) -> Evaluator:
        return self._evaluators[-1 if step == self.last else 0]

    def _schedule(self, step: int) -> Schedule:
        return self.schedules[-1 if step == self.last else 0]

    def _clock(self, step: int, count: int) -> Interval:
        return Interval.of(np.full((int(self.timed), count), step))

    @cached_property
    def layout(self) -> Layout:
        main = self.schedules[0]

        def behind(kind: Any, wanted: bool) -> frozenset[int]:
            groups = (g for g in main.groups if isinstance(g.operation, kind) == wanted)
            return frozenset(
                main.program.inputs_behind({int(v) for g in groups for v in g.variables})
            )

        sizes = len(main.outputs), main.size, main.size - main.inputs, len(main.groups)
        curved = behind(Jump | Kinked | Select | Within, False)
        reads = (frozenset(main.program.inputs_behind(set(f.terms))) for f in main.program.outputs)
        total = all(schedule.is_total for schedule in self.schedules)
        return Layout(*sizes, curved, behind(Jump, True), self.discrete, tuple(reads), True, total)

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        groups, count = self._schedule(step).groups, models.remainder.shape[1]
        limits = [_limit(group, modes, count) for group in groups] if modes else None
        inputs = models.extended(self._clock(step, count), np.full(1, -1)) if self.timed else models
        outputs, tape = self._evaluator(step).on_models(inputs, basis, limits)
        if tape.status.unbounded.any():
            tape.status.blame(_first_overflow(groups, tape))
        return outputs, StepTape(step, models.bounds, tape.status, tape, tape.nbytes)

    def enclose_boxes(self, step: int, inputs: Interval) -> tuple[Interval, Array]:
        return self._evaluator(step).on_intervals(
            stacked(inputs, self._clock(step, inputs.lo.shape[1]))
        )

    def ranges(self, inputs: Interval) -> tuple[Interval, Status]:
        """As `Evaluator.ranges`, of a map that does not read the step."""
        return self._evaluators[0].ranges(inputs)

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> majorants.AffineBound:
        near = [args.take(guides, axis=-1) for args in hint.details.args]
        schedule, own = self._schedule(tape.step), partial(pick, pieces)
        bound = majorants.pull_back(schedule, tape.details, direction, own, near)
        return bound.without(self._clock(tape.step, len(pieces))) if self.timed else bound

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        pairs = zip(self._schedule(tape.step).groups, tape.details.records, strict=True)
        return [Guard.of(*pair) for pair in pairs if isinstance(pair[0].operation, Jump | Kinked)]

    def simulate(self, step: int, inputs: Array) -> Trace:
        timed = np.vstack([inputs, self._clock(step, inputs.shape[1]).lo]) if self.timed else inputs
        result = self._schedule(step).evaluate(timed)
        if result.undefined.max(initial=-1) >= 0:
            at = int(result.undefined.argmax())
            raise self.undefined(step, int(result.undefined[at]), inputs[:, at], "breaks that")
        return Trace(step, inputs, result.outputs, result, 3 * result.values.nbytes)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        def slopes_of(index: int, group: Group, own: Array) -> Array:
            return _slopes(group.operation, trace.details.args[index].take(columns, axis=-1)) * own

        return self._schedule(trace.step).reverse(direction, slopes_of)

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

        return self._schedule(tape.step).reverse(direction, slopes_of), sources

    def poles(self, trace: Trace) -> Poles:
        nothing = np.zeros((0, trace.inputs.shape[1]))
        parts = [(np.zeros(0, dtype=int), nothing, nothing)]
        for group, args in zip(self._schedule(trace.step).groups, trace.details.args, strict=True):
            if (domain := group.operation.domain).pole is not None:
                past = args[0] - domain.pole
                sides = np.floor(past / domain.period) if domain.period else np.sign(past)
                if group.active is not None:
                    sides = np.where(group.active.at(trace.details.values) > 0.5, sides, np.nan)
                parts.append((group.variables, args[0], sides))
        return Poles(*map(np.concatenate, zip(*parts, strict=True)))

    def requirement(self, step: int, node: int) -> str | None:
        found = self._schedule(step).program.node(node)
        needs = f"At step {self._number(step, node)}, {found.complaint()}"
        return needs if found.operation.is_partial else None

    def describe(self, step: int, node: int) -> str:
        origin = self._schedule(step).program.node(node).origin
        return f"{origin.expression!s:.100} in {origin.place} at step {step}"

    def _number(self, step: int, node: int) -> int:
        """Of the step that a node helps to make, or that it watches."""
        place = self._schedule(step).program.node(node).origin.place
        monitors = step == self.last and len(self.schedules) > 1
        return step + (not monitors and place.startswith(("the update", "the control law")))

    def undefined(self, step: int, node: int, inputs: Array, how: str) -> DomainError:
        program = self._schedule(step).program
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


def at_step(step: int, what: str) -> DomainError:
    error = DomainError(f"At step {step}, {what}")
    error.step = step
    return error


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
        move = NUDGE * np.abs(x) + LEAST_NUDGE
        slopes[axis] = (operation.value(*args[:axis], x + move, *args[axis + 1 :]) - here) / move
    return slopes if np.isfinite(slopes).all() else np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
