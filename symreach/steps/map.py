"""A step that is a formula: x⁺ = f(x, w)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.errors import DomainError
from symreach.kernel import majorants
from symreach.kernel.evaluator import Evaluator, Tape
from symreach.kernel.guards import Guard, jump_split
from symreach.kernel.interval import Interval
from symreach.kernel.rounding import ratio
from symreach.kernel.taylor import Basis, TaylorModels
from symreach.program.operations import Jump, Kinked, Operation, Select, Within
from symreach.program.schedule import Group, Schedule
from symreach.steps.protocol import ErrorSource, Layout, Modes, Poles, StepTape, Trace

NUDGE = 1e-7  # of an argument, for slopes by differences, which only steer the search
LEAST_NUDGE = 1e-11  # for an argument near zero


@dataclass(frozen=True, eq=False)
class Map:
    """One schedule for each step. The last serves all remaining steps, and gives step 1 first."""

    schedules: tuple[Schedule, ...]
    discrete: tuple[int, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _evaluators(self) -> list[Evaluator]:
        return list(map(Evaluator, self.schedules))

    def _evaluator(self, step: int) -> Evaluator:
        return self._evaluators[min(step, len(self.schedules) - 1)]

    def _schedule(self, step: int) -> Schedule:
        return self.schedules[min(step, len(self.schedules) - 1)]

    @cached_property
    def layout(self) -> Layout:
        last = self.schedules[-1]

        def behind(kind: Any, wanted: bool) -> frozenset[int]:
            groups = (g for g in last.groups if isinstance(g.operation, kind) == wanted)
            return frozenset(
                last.program.inputs_behind({int(v) for g in groups for v in g.variables})
            )

        sizes = len(last.outputs), last.size, last.size - last.inputs, len(last.groups)
        curved = behind(Jump | Kinked | Select | Within, False)
        return Layout(*sizes, curved, behind(Jump, True), self.discrete)

    def enclose(
        self, step: int, models: TaylorModels, basis: Basis, modes: Modes | None = None
    ) -> tuple[TaylorModels, StepTape]:
        groups, count = self._schedule(step).groups, models.remainder.shape[1]
        limits = [_limit(group, modes, count) for group in groups] if modes else None
        outputs, tape = self._evaluator(step).on_models(models, basis, limits)
        trouble = _first_trouble(groups, tape)
        return outputs, StepTape(step, models.bounds, tape.empty, tape.unbounded, trouble, tape)

    def enclose_boxes(self, step: int, inputs: Interval) -> tuple[Interval, Array]:
        return self._evaluator(step).on_intervals(inputs)

    def pull_back(
        self, tape: StepTape, direction: Array, pieces: Array, hint: Trace, guides: Array
    ) -> majorants.AffineBound:
        near = [args.take(guides, axis=-1) for args in hint.details.args]
        schedule, pick = self._schedule(tape.step), partial(_pick, pieces)
        return majorants.pull_back(schedule, tape.details, direction, pick, near)

    def guards(self, tape: StepTape) -> Sequence[Guard]:
        pairs = zip(self._schedule(tape.step).groups, tape.details.records, strict=True)
        return [Guard.of(*pair) for pair in pairs if isinstance(pair[0].operation, Jump | Kinked)]

    def simulate(self, step: int, inputs: Array) -> Trace:
        result = self._schedule(step).evaluate(inputs)
        if result.undefined.max(initial=-1) >= 0:
            at = int(result.undefined.argmax())
            raise self.undefined(step, int(result.undefined[at]), inputs[:, at], "breaks that")
        return Trace(step, inputs, result.outputs, result)

    def gradient(self, trace: Trace, direction: Array, columns: Array) -> Array:
        def slopes_of(index: int, group: Group, own: Array) -> Array:
            return _slopes(group.operation, trace.details.args[index].take(columns, axis=-1)) * own

        return self._schedule(trace.step).reverse(direction, slopes_of)

    def error_sources(
        self, tape: StepTape, direction: Array, pieces: Array
    ) -> tuple[Array, list[ErrorSource]]:
        sources, pick = [], partial(_pick, pieces)

        def slopes_of(index: int, group: Group, own: Array) -> Array:
            record = tape.details.records[index]
            slopes, error = pick(record.model.slopes), pick(record.error)
            if isinstance(group.operation, Select):  # an open switch costs the whole error
                slopes = np.concatenate([np.abs(slopes[:1]) + 2 * error, slopes[1:]])
            shares = np.einsum(
                "anfp,anp->fnp",
                np.abs(pick(record.linear)),
                ratio(1 / len(slopes), pick(record.spread)),
            )
            split = pick(jump_split(record)) if isinstance(group.operation, Jump) else None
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
        return found.complaint() if found.operation.is_partial else None

    def undefined(self, step: int, node: int, inputs: Array, how: str) -> DomainError:
        program = self._schedule(step).program
        behind = program.inputs_behind({node})
        where = ", ".join(f"{program.inputs[i]} = {inputs[i]:.6g}" for i in behind)
        is_law = type(program.node(node).operation) is Within
        remedy = "saturate the law" if is_law else "guard the term with Piecewise or Max"
        return at_step(
            step + 2 - len(self.schedules),
            f"{program.node(node).complaint()}, but a real trajectory {how}"
            f"{', once it has come to ' * bool(where)}{where}. Narrow the initial set or the "
            f"signals, or {remedy}.",
        )


def at_step(step: int, what: str) -> DomainError:
    error = DomainError(f"At step {step}, {what}")
    error.step = step
    return error


def _pick(pieces: Array, array: Array) -> Array:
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


def _first_trouble(groups: list[Group], tape: Tape) -> Array:
    first, any_unbounded = np.full(len(tape.empty), -1), tape.unbounded.any()
    for group, record in zip(groups, tape.records, strict=True):
        trouble = record.ranges.may_be_undefined
        if any_unbounded:
            overflows = record.ranges.unbounded & tape.unbounded
            trouble = overflows if trouble is None else trouble | overflows
        if trouble is not None and (fresh := trouble.any(axis=0) & (first < 0)).any():
            first[fresh] = group.variables[trouble.argmax(axis=0)[fresh]]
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
