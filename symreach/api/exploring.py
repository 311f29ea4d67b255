"""Sets up the searches behind `System.reach` and `System.verify`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from symreach.analyses.specification import Specification
from symreach.analyses.verify import Failure, verify
from symreach.api.equations import Equations, boxes
from symreach.api.replay import Replay
from symreach.api.simulation import Sampler
from symreach.api.starting import starting
from symreach.api.tube import Tube
from symreach.api.verdict import Areas, Counterexample, Verdict
from symreach.common.arrays import Array
from symreach.common.labelled import labelled
from symreach.common.ranges import name_of
from symreach.errors import DomainError, ModelError
from symreach.frontend.formulas import formula
from symreach.kernel.factors import Signals
from symreach.kernel.interval import quietly
from symreach.program.affine import Affine
from symreach.program.conditions import Condition, comparisons
from symreach.program.schedule import Schedule
from symreach.propagate.extremes import Extremes
from symreach.propagate.initial import InitialSet
from symreach.propagate.problem import ReachProblem
from symreach.search.options import Limits
from symreach.sets import Bounds, HybridZonotope
from symreach.steps.map import Map


def problem_of(
    equations: Equations, schedules: tuple[Schedule, ...], start: InitialSet, steps: int
) -> ReachProblem:
    """Each schedule but the last adds a row before the first step."""
    extra, signals = len(schedules) - 1, Signals(*boxes(equations.signals.values()))
    return ReachProblem(Map(schedules), start, signals, steps + extra, 1 - extra)


def _signed(equations: Equations) -> list[Any]:
    """The states whose symbols carry an assumption about their sign."""
    return [x for x in equations.dynamics if x.is_nonnegative or x.is_nonpositive or x.is_nonzero]


@dataclass(frozen=True)
class Question:
    equations: Equations
    safe: Any
    goal: Any

    @staticmethod
    def read(equations: Equations, safe: Any, goal: Any) -> Question:
        if safe is None and goal is None:
            raise ModelError("verify needs a condition: give safe=, goal= or both.")

        def condition(given: Any, what: str) -> Any:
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
            return parts[0] if len(parts) == 1 else sp.And(*parts)

        return Question(equations, condition(safe, "safe"), condition(goal, "goal"))

    @property
    def _laws(self) -> list[Any]:
        """The controlled inputs that the conditions read, with those that these read."""
        read, laws = [self.safe, self.goal], list[Any]()
        for u, law in reversed(self.equations.control.items()):
            if any(expression.has(u) for expression in read):
                read, laws = [*read, law], [u, *laws]
        for signal in self.equations.signals:
            if any(expression.has(signal) for expression in read):
                raise ModelError(
                    f"The conditions depend on {name_of(signal)}, "
                    "which takes a new value at each step. "
                    "They may read states, parameters, and inputs whose law reads only those."
                )
        return laws

    def _schedules(
        self,
    ) -> tuple[tuple[Schedule, Schedule], Condition, Condition, dict[Affine, int]]:
        """One that watches, one that steps first; the conditions; each comparison's output."""
        equations = self.equations
        parser, n = equations.parser(), len(equations.carried)
        equations.apply_laws(parser, checked=False, only=self._laws)
        safe, goal = (
            parser.read_condition(self.safe, "safe"),
            parser.read_condition(self.goal, "goal"),
        )
        forms = list(
            dict.fromkeys(c.form for condition in (safe, goal) for c in comparisons(condition))
        )
        watching = parser.builder.finish([*map(Affine.variable, range(n)), *forms])
        parser = equations.parser()
        equations.apply_laws(parser, checked=True)
        stepping = parser.builder.finish(parser.builder.graft(watching, equations.update(parser)))
        return (
            (Schedule(watching), Schedule(stepping)),
            safe,
            goal,
            {form: n + i for i, form in enumerate(forms)},
        )

    def answer(self, initial: Any, steps: int, limits: Limits) -> Verdict:
        try:
            return self._search(initial, steps, limits)
        except DomainError as error:
            # A trajectory often stops being defined just after it has stopped being safe.
            if error.step and self.safe is not sp.true:
                try:
                    earlier = Question(self.equations, self.safe, sp.true).answer(
                        initial, error.step - 1, limits
                    )
                except DomainError:
                    raise error from None
                if earlier.status == "violated":
                    return earlier
            raise

    def _search(self, initial: Any, steps: int, limits: Limits) -> Verdict:
        equations = self.equations
        start, (schedules, safe, goal, watched) = starting(equations, initial), self._schedules()
        problem = problem_of(equations, schedules, start.roots, steps)
        wanted = Specification(safe, goal, watched, Extremes.none(problem))
        claims, areas, carried = [], Areas(), equations.signature.carried
        for name, given, condition, claim in (
            ("safe", self.safe, safe, f"{self.safe} holds at every step from 0 to {steps}"),
            ("goal", self.goal, goal, f"every trajectory meets {self.goal} by step {steps}"),
        ):
            if given is not sp.true:
                program = schedules[0].program
                read = {
                    v
                    for c in comparisons(condition)
                    for v in program.outputs[watched[c.form]].terms
                }
                areas[name] = (
                    {carried[i] for i in program.inputs_behind(read)},
                    partial(_holds, schedules[0], wanted, condition, carried),
                )
                claims.append(claim)
        again = Replay(equations, self.safe, self.goal, self._laws, start)
        claim = (", and ".join(claims) or "the condition always holds") + "."
        if signed := ", ".join(map(name_of, _signed(equations))):
            claim += (
                f" The sign declared for {signed} was not checked, and SymPy drops conditions"
                " that follow from it."
            )
        names = equations.signature.states
        answer = verify(problem, wanted, limits, again, len(names))
        bounds, simulator = (
            Bounds(answer.bounds.lo, answer.bounds.hi),
            Sampler(equations, start.states, steps),
        )
        tube, found = Tube(answer.sets, names, bounds=bounds, simulator=simulator), None
        if failure := answer.failure:
            found = self._counterexample(failure)
            claim = f"a real trajectory breaks {self.safe} at step {failure.step}."
            if not failure.unsafe:
                claim = f"a real trajectory never meets {self.goal} in {failure.step} steps."
        return Verdict(answer.status, answer.reason or claim, tube, found, answer.step, areas)

    def _counterexample(self, failure: Failure) -> Counterexample:
        names, steps = self.equations.signature, len(failure.signals)
        return Counterexample(
            labelled(failure.states, names.states),
            labelled(np.reshape(failure.inputs, (steps, len(names.inputs))), names.inputs),
            labelled(failure.signals[:, len(names.free) :], names.disturbances),
            labelled(failure.start[len(names.states) :], names.parameters),
            failure.step,
            names.states,
        )


@quietly
def _holds(
    watching: Schedule,
    wanted: Specification,
    condition: Condition,
    names: tuple[str, ...],
    values: dict[str, Array],
    steps: Array,
) -> Array:
    """At points with these values; what the condition does not read may be left out."""
    states = np.array([values.get(name, np.zeros(len(steps))) for name in names])
    inputs = np.pad(states, ((0, watching.inputs - len(states)), (0, 0)))
    return wanted.holds(condition, np.stack([watching.evaluate(inputs).outputs] * 2))[0]
