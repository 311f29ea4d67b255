"""A temporal requirement for all time, where the loop settles so that some of its atoms stay true.

The formula is verified up to some step. If those atoms make it true by themselves, what is left is
a plain requirement for all time, from the box of the states at that step.
"""

from __future__ import annotations

from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from symreach.algorithms.branch_and_bound.verify import Finding
from symreach.algorithms.falsification.evolution import starts
from symreach.algorithms.falsification.trajectories import simulate
from symreach.algorithms.initial_set.roots import roots_of
from symreach.algorithms.invariance.forever.posing import decide_forever
from symreach.algorithms.limits import LAST_GRACE, Limits
from symreach.algorithms.propagation.initial import InitialSet
from symreach.algorithms.propagation.specification import Specification
from symreach.algorithms.requirements.finite import decide
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.budget import OutOfBudgetError
from symreach.errors import DomainError
from symreach.model.expressions import TRUE, Expr, every
from symreach.model.problem import Problem, Requirement
from symreach.model.regions import Region
from symreach.model.requirements.windows import atoms_of, in_steps, steps_ahead
from symreach.program.ranges import ExtendedRange

TRANSIENTS = 64, 512  # steps, tried in turn
SAMPLES = 32  # trajectories, which show the atoms that may stay true


def holds_given(formula: Expr, atoms: Container[Expr]) -> bool:
    """Whether one that is `in_steps` is true at all times if these atoms are."""
    if not formula.is_temporal:
        return formula in atoms
    parts = [holds_given(part, atoms) for part in formula.args if part.is_condition]
    return parts[-1] if formula.head == "Release" else (any if formula.head == "Or" else all)(parts)


@quietly
def by_settling(problem: Problem, roots: InitialSet, limits: Limits) -> Finding | None:
    """Of one requirement in `safe`; None if this way does not decide it."""
    (requirement,) = problem.requirements
    formula = in_steps(requirement.condition, problem)
    with suppress(OutOfBudgetError), limits.enforced(LAST_GRACE):
        for transient in TRANSIENTS:
            atoms = _lasting(problem, atoms_of(formula), roots, transient, limits.seed)
            if not holds_given(formula, atoms):
                continue
            steps = transient + steps_ahead(requirement, problem)
            findings, _, bounds = decide(replace(problem, steps=steps), roots, limits)
            if findings[0].status != "verified":
                return findings[0] if findings[0].failure else None
            if _stays(problem.asking(safe=every(*atoms)), bounds[transient], limits):
                return findings[0]
    return None


def _lasting(
    problem: Problem, atoms: list[Expr], roots: InitialSet, first: int, seed: int
) -> list[Expr]:
    """Those that hold along some trajectories, over the second half of a transient and as long
    again. None do if the map jumps, since then a box of states keeps too little."""
    asked = problem.only(Requirement("goal", atom, atom) for atom in atoms)
    wanted, random = Specification.of(asked, roots, 3 * first // 2), np.random.default_rng(seed)
    posed = wanted.posed
    if posed.has_jumps and not problem.is_flow:
        return []
    chosen, shared = starts(posed, SAMPLES, random)
    signals = random.choice([-1.0, 1.0], (posed.choices - posed.shared, SAMPLES))
    with suppress(DomainError):  # the search that follows meets it again
        paths = simulate(posed, chosen, np.vstack([shared, signals])).paths[first // 2 :]
        return [x for x, own in zip(atoms, wanted.monitors, strict=True) if own.truths(paths).all()]
    return []


def _stays(problem: Problem, box: Interval, limits: Limits) -> bool:
    """The box holds states that no trajectory has, so a failure from it shows nothing."""
    if not np.isfinite(box.hi - box.lo).all():
        return False
    sides = tuple(
        (ExtendedRange(Fraction(a), Fraction(b)),) for a, b in zip(box.lo, box.hi, strict=True)
    )
    later = replace(problem, initial=Region(tuple(problem.states), sides, TRUE, "The later states"))
    with suppress(DomainError):
        return decide_forever(later, roots_of(later), limits).status == "verified"
    return False
