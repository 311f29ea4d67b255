"""A bounded response as a state that counts the steps of waiting.

"Whenever a, then b within T" is then a limit on that state. So it can be proven by the methods that
forget a trajectory's past: merging, and induction over cells.
"""

from __future__ import annotations

import math
from dataclasses import replace

from symreach.model.expressions import TRUE, Expr, auxiliary, every, number, some, tree
from symreach.model.problem import Problem, Requirement
from symreach.model.requirements.windows import in_steps, window_of


def with_counters(problem: Problem) -> Problem | None:
    """With more states, which start at 0, and plain requirements that imply the given ones.

    None unless each temporal one is a response in `safe`, of a map. They are the same requirements
    for all time. With a last step, these also speak of windows that pass it.
    """
    updates, requirements = dict(problem.updates), []
    for own in problem.requirements:
        formula, clauses = in_steps(own.condition, problem), []
        if formula.is_temporal and (own.kind == "goal" or problem.is_flow):
            return None
        for clause in formula.args if formula.head == "And" and formula.is_temporal else [formula]:
            if clause.is_temporal:
                waited = auxiliary(f"counter {len(updates) - len(problem.updates) + 1}")
                if (counted := _counted(clause, waited)) is None:
                    return None
                updates[waited], limit = counted
                # No later step would show a failure at the last one.
                clause = tree("<=", waited if math.isinf(problem.steps) else updates[waited], limit)
            clauses.append(clause)
        requirements.append(Requirement(own.kind, every(*clauses), own.written, own.name))
    return replace(problem, updates=updates, requirements=tuple(requirements))


def _counted(clause: Expr, waited: Expr) -> tuple[Expr, Expr] | None:
    """The next age of the oldest demand that is not met, and the most that this may be."""
    parts = clause.args if clause.head == "Or" else [clause]
    response, *others = (part for part in parts if part.is_temporal)
    if others or response.head not in ("Eventually", "Until"):
        return None
    (first, last), conditions = window_of(response), response.args[:-2]
    if first or any(part.is_temporal for part in conditions):
        return None
    is_idle = every(
        tree("<", waited, number(1) / 2), some(*(p for p in parts if p is not response))
    )
    cases = [number(0), conditions[-1], number(0), is_idle]
    if response.head == "Until":
        cases += [number(last + 1), tree("Not", conditions[0])]
    return tree("Piecewise", *cases, waited + 1, TRUE), number(last)
