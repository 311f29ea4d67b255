"""A reach problem that monitors the atoms of some requirements, and the monitor of each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.problem import ReachProblem
from symreach.dynamics.request import Request
from symreach.model.expressions import TRUE, Expr, normal_form, number, parts_of, substituted, tree
from symreach.model.monitors import MonitoredCondition
from symreach.model.problem import Problem, Requirement
from symreach.model.programs import parser_of
from symreach.model.requirements.monitor import Atom, ClockAtom, Monitor, StateAtom
from symreach.model.requirements.windows import divisions, in_steps, is_switch, readings

SWITCH = 2**100  # the slack of a comparison of the time, so that it is never the least


@dataclass(frozen=True, eq=False)
class Specification:
    """A flow's step is monitored at one instant that the search splits, unless it has `parts`."""

    problem: Problem
    posed: ReachProblem
    monitors: tuple[Monitor, ...]  # for each requirement
    parts: int

    @staticmethod
    def of(
        problem: Problem, roots: InitialSet, steps: int, fineness: int = 1, in_units: bool = False
    ) -> Specification:
        """It takes `fineness` times the fewest parts. `in_units`, each monitored value is the slack
        of a comparison as it was written, and no comparison guards another."""
        parts = fineness * divisions(problem)
        formulas = [in_steps(own.condition, problem) for own in problem.requirements]
        uses = [
            _Use(problem, *pair, parts) for pair in zip(problem.requirements, formulas, strict=True)
        ]
        shown = partial(_slacks, problem) if in_units else lambda atom: atom
        at_samples = [(use.what, shown(atom)) for use in uses for atom in use.at_samples]
        throughout = [(use.what, shown(atom)) for use in uses for atom in use.throughout]
        # With nothing to monitor, the last sample would not be read out and checked.
        request = Request(at_samples or [("goal", TRUE)], throughout, parts=parts)
        posed = ReachProblem.of(problem, roots, steps, request)
        sampled = iter(posed.dynamics.conditions)
        later = iter(posed.dynamics.conditions[len(request.at_samples) :])
        monitors = [use.monitor(sampled, later) for use in uses]
        return Specification(problem, posed, tuple(monitors), parts)


class _Use:
    """How the atoms of one requirement are monitored."""

    def __init__(self, problem: Problem, own: Requirement, formula: Expr, parts: int) -> None:
        self._formula, self._is_goal, self._parts = formula, own.kind == "goal", parts
        self.what = f"the requirement {own.name!r:.80}" if own.name else own.kind
        read = [item for item in readings(formula, not self._is_goal) if not item[0].is_temporal]
        clocks = {x: _clock(x, problem) for x, _ in read if parts}
        self._clocks = {x: own for x, own in clocks.items() if own and own.is_on_grid(parts)}
        atoms = dict.fromkeys(atom for atom, _ in read if atom not in self._clocks)
        is_between = problem.is_flow and formula is not TRUE
        self.throughout = [atom for atom in atoms if is_between and (atom, True) in read]
        self.at_samples = [atom for atom in atoms if parts or atom not in self.throughout]

    def monitor(
        self, sampled: Iterator[MonitoredCondition], later: Iterator[MonitoredCondition]
    ) -> Monitor:
        """It takes its own conditions, from those at the samples and those throughout."""
        first = {atom: next(sampled) for atom in self.at_samples}
        atoms: dict[Expr, Atom] = {atom: StateAtom(own) for atom, own in first.items()}
        for atom in self.throughout:
            parts = tuple(islice(later, self._parts))
            atoms[atom] = StateAtom(first[atom], parts) if parts else StateAtom(next(later))
        return Monitor.of(self._is_goal, self._formula, atoms | self._clocks, self._parts)


def _clock(atom: Expr, problem: Problem) -> ClockAtom | None:
    """If it only compares the time with constants."""
    if atom.variables - problem.fixed.keys() != {problem.time}:
        return None
    parser = parser_of(problem, [])
    condition = parser.read_condition(atom, "a condition")
    is_plain = not parser.builder.nodes and not any(p.head == "Constant" for p in parts_of(atom))
    return ClockAtom(condition) if is_plain else None


def _slacks(problem: Problem, atom: Expr) -> Expr:
    atom = normal_form(atom)
    switches = {
        part: tree(">", tree("Piecewise", number(SWITCH), part, number(-SWITCH), TRUE), number(0))
        for part in parts_of(atom, lambda part: not part.is_comparison)
        if part.is_comparison and is_switch(part, problem)
    }
    return tree("Slacks", substituted(atom, switches))
