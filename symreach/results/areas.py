"""Where a condition holds, for the picture of a verdict."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import quietly
from symreach.common.arrays import Array
from symreach.model.expressions import TRUE, Expr, every
from symreach.model.monitors import MonitoredCondition
from symreach.model.problem import Problem, names_of
from symreach.model.programs import monitored, parser_of
from symreach.model.requirements.windows import atoms_of, in_steps
from symreach.program.schedule import Schedule


class Area(NamedTuple):
    kind: str  # "safe", "goal", or "atom" for a part of a temporal condition
    reads: set[str]  # the names of what it depends on, that of time among them
    schedule: Schedule
    condition: MonitoredCondition
    inputs: tuple[str, ...]

    @quietly
    def holds(self, values: dict[str, Array], steps: Array) -> Array:
        """At points with these values; what it does not read may be left out."""
        rows = [*(values.get(name, np.zeros(len(steps))) for name in self.inputs), steps]
        found = self.schedule.evaluate(np.array(rows[: self.schedule.inputs], dtype=float))
        return self.condition.holds(found.outputs)


def areas(problem: Problem, as_written: bool = False) -> list[Area]:
    """Each is in the states if they settle it; if not, or `as_written`, in what it names."""
    plain = [own for own in problem.requirements if not own.written.is_temporal]
    found = [("safe", every(*(own.written for own in plain if own.kind == "safe")))]
    found += [("goal", own.written) for own in plain if own.kind == "goal"]
    for own in (own for own in problem.requirements if own not in plain):
        found += [("atom", atom) for atom in atoms_of(in_steps(own.written, problem))]
    return [_area(problem, kind, own, as_written) for kind, own in found if own is not TRUE]


def _area(problem: Problem, kind: str, condition: Expr, as_written: bool) -> Area:
    symbols = problem.augmented
    if as_written or problem.behind([condition]) & {problem.time, *problem.signals}:
        symbols = sorted(condition.variables - {problem.time, *problem.fixed}, key=str)
    parser = parser_of(problem, symbols)
    forms, (read,) = monitored(_undeclared(problem), parser, [("the condition", condition)])
    program, names = parser.builder.finish(forms), names_of(symbols)
    used = program.inputs_behind({v for form in program.outputs for v in form.terms})
    reads = {names[i] if i < len(names) else str(problem.time) for i in used}
    return Area(kind, reads, Schedule(program), read, names)


def _undeclared(problem: Problem) -> Problem:
    """A picture checks no assumption, whose check would read what it does not show."""
    return replace(problem, assumptions={})
