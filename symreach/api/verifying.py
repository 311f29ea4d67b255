"""Sets up the search behind `System.verify`, and builds its verdict."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from symreach.analyses.specification import Specification
from symreach.analyses.verify import Failure, verify
from symreach.api.equations import Equations
from symreach.api.exploring import Exploration, problem_of
from symreach.api.flows import ConditionWatch, flow_problem, numbered
from symreach.api.replay import Replay
from symreach.api.simulation import retraced
from symreach.api.starting import Start
from symreach.api.validated_run import ValidatedRun
from symreach.api.verdict import Areas, Counterexample, Verdict
from symreach.common.arrays import Array
from symreach.common.labelled import labelled
from symreach.common.ranges import name_of
from symreach.errors import DomainError, ModelError
from symreach.frontend.formulas import formula
from symreach.frontend.parser import Parser
from symreach.kernel.interval import quietly
from symreach.program.affine import Affine
from symreach.program.conditions import Condition, comparisons, holds
from symreach.program.schedule import Schedule
from symreach.propagate.extremes import Extremes
from symreach.propagate.problem import ReachProblem
from symreach.sets import HybridZonotope


def _signed(equations: Equations) -> list[Any]:
    """The states whose symbols carry an assumption about their sign."""
    return [x for x in equations.dynamics if x.is_nonnegative or x.is_nonpositive or x.is_nonzero]


def read_condition(equations: Equations, given: Any, what: str) -> Any:
    """From a condition, a list of them or None."""
    parts = given if isinstance(given, list | tuple) else [] if given is None else [given]
    for part in parts:
        if isinstance(part, Mapping | HybridZonotope):
            raise ModelError(f"{what} must be a condition, such as (x > 0) & (x < 1).")
        if isinstance(part, bool) or (_signed(equations) and part in (sp.true, sp.false)):
            raise ModelError(
                f"A condition in {what} was already {part} when it was passed. Write "
                "Eq(a, b) and Ne(a, b), not == and !=. SymPy also settles x > 0 by itself "
                "if x was declared positive: declare it only real."
            )
    parts = [formula(part, what) for part in parts]
    for part in parts:
        if not isinstance(part, sp.logic.boolalg.Boolean) or part.is_Symbol:
            raise ModelError(
                f"{part} in {what} is no condition. Compare it with something, as in x > 0."
            )
    return equations.typed(parts[0] if len(parts) == 1 else sp.And(*parts))


@dataclass(frozen=True)
class Question:
    equations: Equations
    safe: Any
    goal: Any

    @staticmethod
    def read(equations: Equations, safe: Any, goal: Any) -> Question:
        if safe is None and goal is None:
            raise ModelError("verify needs a condition: give safe=, goal= or both.")

        return Question(
            equations,
            read_condition(equations, safe, "safe"),
            read_condition(equations, goal, "goal"),
        )

    def answer(self, exploration: Exploration) -> Verdict:
        try:
            return self._search(exploration)
        except DomainError as error:
            # A trajectory often stops being defined just after it has stopped being safe.
            if error.step and self.safe is not sp.true:
                shorter = replace(exploration, steps=error.step - 1)
                try:
                    earlier = replace(self, goal=sp.true).answer(shorter)
                except DomainError:
                    raise error from None
                if earlier.status == "violated":
                    return earlier
            raise

    def posed(self, start: Start, steps: int) -> tuple[ReachProblem, Specification]:
        equations, n = self.equations, len(self.equations.carried)
        if equations.rates:
            return self._posed_of_flow(start, steps)
        read: list[Condition] = []

        def watch(parser: Parser) -> list[Affine]:
            """The same comparisons, in the same order, in each program."""
            read[:] = (
                parser.read_condition(self.safe, "safe"),
                parser.read_condition(self.goal, "goal"),
            )
            return _forms(*read)

        schedules = equations.watching([self.safe, self.goal], watch)
        problem = problem_of(equations, schedules, start.roots, steps)
        watched = {form: n + i for i, form in enumerate(_forms(*read))}
        return problem, Specification(read[0], read[1], watched, Extremes.none(problem))

    def _posed_of_flow(self, start: Start, steps: int) -> tuple[ReachProblem, Specification]:
        """Safety is watched all through a step, and the goal at the samples."""
        goal, safe = ConditionWatch(self.goal, "goal"), ConditionWatch(self.safe, "safe")
        watches = goal.watch, None if self.safe is sp.true else safe.watch
        problem = flow_problem(self.equations, watches, start.roots, steps)
        (met, kept), watched = numbered([goal.found, safe.found], problem.carried)
        return problem, Specification(kept, met, watched, Extremes.none(problem))

    def replay(
        self, problem: ReachProblem, wanted: Specification, start: Start
    ) -> Replay | ValidatedRun:
        if self.equations.rates:
            return ValidatedRun(self.equations, problem, wanted, start)
        return Replay(self.equations, self.safe, self.goal, start)

    def breach(self, failure: Failure) -> str:
        when = "" if failure.time is None else f"time {failure.time:.6g}, from "
        return f"a real trajectory breaks {self.safe} at {when}step {failure.step}."

    def _search(self, exploration: Exploration) -> Verdict:
        equations, steps = self.equations, exploration.steps
        problem, wanted = self.posed(exploration.start, steps)
        replay = self.replay(problem, wanted, exploration.start)
        answer = verify(problem, wanted, exploration.limits, replay, len(equations.dynamics))
        message, found = answer.reason or self.claim(steps), None
        if failure := answer.failure:
            found = self.counterexample(failure)
            message = self.breach(failure)
            if not failure.unsafe:
                message = f"a real trajectory never meets {self.goal} in {failure.step} steps."
        tube = exploration.tube(answer.sets, answer.bounds, {})
        return Verdict(answer.status, message, tube, found, answer.step, self.areas)

    @property
    def areas(self) -> Areas:
        conditions = {"safe": self.safe, "goal": self.goal}.items()
        return {name: self._area(c) for name, c in conditions if c is not sp.true}

    def claim(self, steps: int | None) -> str:
        """None stands for all time."""
        during, by = f"at every step from 0 to {steps}", f"by step {steps}"
        if self.equations.rates:
            during = f"at all times from step 0 to {steps}"
        if steps is None:
            during, by = "for ever", "at some step"
        claims = [f"{self.safe} holds {during}"] * (self.safe is not sp.true)
        if self.goal is not sp.true:
            claims.append(f"every trajectory meets {self.goal} {by}")
        claim = (", and ".join(claims) or "the condition always holds") + "."
        if signed := ", ".join(map(name_of, _signed(self.equations))):
            claim += (
                f" The sign declared for {signed} was not checked, and SymPy drops conditions"
                " that follow from it."
            )
        return claim

    def counterexample(self, failure: Failure) -> Counterexample:
        """It has signals and inputs at the last step too, if the conditions read a signal."""
        equations, names = self.equations, self.equations.signature
        last = bool(equations.behind([self.safe, self.goal]) & equations.signals.keys())
        rows = slice(len(failure.states) - 1 + last)
        pushes = (
            failure.signals[rows, len(names.free) :] if failure.pushes is None else failure.pushes
        )
        at_sample = float(failure.step * equations.dt) if equations.has_dt else None
        steps, path, readings = len(failure.states) - 1, None, None
        if equations.rates:
            values = _values(equations, failure.signals[:steps])
            free = dict(zip(names.free, values.T, strict=False))
            readings = labelled(values[:, len(names.free) :], names.disturbances)
            pushes = _as_read(equations, pushes, readings)
            given = free, pushes, failure.start[len(names.states) :], readings
            path = partial(retraced, equations, failure.states[0], given, steps)
        return Counterexample(
            labelled(failure.states, names.states),
            labelled(failure.inputs[rows], names.inputs),
            labelled(pushes, names.disturbances),
            labelled(failure.start[len(names.states) :], names.parameters),
            failure.step,
            names.states,
            labelled(failure.outputs, tuple(map(name_of, equations.outputs))),
            at_sample if failure.time is None else failure.time,
            readings,
            path,
        )

    def _area(self, condition: Any) -> tuple[set[str], Any]:
        """For a picture: in the states if they settle the condition, else in what it names."""
        equations = self.equations
        symbols, behind = equations.carried, equations.behind([condition])
        if behind & {equations.time, *equations.signals}:
            symbols = list(equations.reads(condition) - {equations.time, *equations.fixed})
        parser = equations.parser_of(symbols)
        equations.define(parser, [condition])
        read = parser.read_condition(condition, "the condition")
        program = parser.builder.finish(_forms(read))
        names = tuple(map(name_of, symbols))
        used = program.inputs_behind({v for form in program.outputs for v in form.terms})
        return {names[i] for i in used if i < len(names)}, partial(
            _holds, Schedule(program), read, names
        )


def _values(equations: Equations, places: Array) -> Array:
    """Of the signals at the samples, from where a search has put them."""
    values = places[:, : len(equations.signals)].copy()
    for i, signal in enumerate(equations.signals):
        if signal in equations.finite:
            values[:, i] = [float(equations.value_at(signal, place)) for place in places[:, i]]
    return values


def _as_read(equations: Equations, pushes: Array, readings: Array) -> Array:
    """Noise that only the controller passes on to the states is given as it was read."""
    in_rates = equations.behind(equations.rates.values(), equations.control)
    sampled = equations.behind([*equations.control, *equations.dynamics.values()])
    noise = [w in sampled and w not in in_rates for w in equations.disturbances]
    held = np.repeat(np.asarray(readings), len(pushes) // max(len(readings), 1), axis=0)
    return np.where(noise, held, pushes)


def _forms(*conditions: Condition) -> list[Affine]:
    return [comparison.form for condition in conditions for comparison in comparisons(condition)]


@quietly
def _holds(
    schedule: Schedule,
    condition: Condition,
    names: tuple[str, ...],
    values: dict[str, Array],
    steps: Array,
) -> Array:
    """At points with these values; what the condition does not read may be left out."""
    rows = [*(values.get(name, np.zeros(len(steps))) for name in names), steps]
    outputs = schedule.evaluate(np.array(rows[: schedule.inputs], dtype=float)).outputs
    watched = {form: i for i, form in enumerate(_forms(condition))}
    return np.broadcast_to(holds(condition, watched, outputs[None]), (1, len(steps)))[0]
