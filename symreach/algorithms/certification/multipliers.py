"""Multipliers that bound the variables of a start which only its conditions limit."""

from __future__ import annotations

from fractions import Fraction
from itertools import product

import numpy as np

from symreach.algorithms.certification.witnesses import in_time, repaired
from symreach.checker.proving.multipliers import start_facts, subject_of
from symreach.checker.proving.sweep import Obligation
from symreach.checker.reading.proof import Multipliers
from symreach.checker.semantics.nodes import written_out


def multipliers_of(owed: Obligation) -> tuple[Multipliers, ...]:
    """An LP proposes each row, which is then mended in fractions so that the rest cancels."""
    variables, facts = owed.roots(is_start=True), start_facts(owed)
    unbounded = [x for x in variables if not np.isfinite(owed.ranges[x].outer.size).all()]
    if not unbounded:
        return ()
    from scipy import optimize  # slow to import

    numbers = {subject_of(owed, own.number): own.number for own in owed.dynamics.claim.formulas}
    limits = [  # each says that way × node >= end
        (node, way, limit.end)
        for node, span in facts.items()
        for way, limit in zip((1, -1), span, strict=True)
        if limit.is_finite and node in numbers and written_out(node).terms.keys() <= {*variables}
    ]
    weights = [
        {
            j: way * w
            for j, (node, way, _) in enumerate(limits)
            if (w := written_out(node).terms.get(x))
        }
        for x in variables
    ]
    matrix = [[float(row.get(j, 0)) for j in range(len(limits))] for row in weights]
    found = []
    for x, side in product(unbounded if limits else (), (1, -1)):
        wanted = [Fraction(side * (other is x)) for other in variables]
        ends = [-float(end) for *_, end in limits]
        best = optimize.linprog(ends, A_eq=matrix, b_eq=list(map(float, wanted)), options=in_time())
        if best.success:
            exact = repaired(list(weights), wanted, list(map(Fraction, best.x.tolist())), best.x)
            pairs = zip(limits, exact, strict=True)
            found.append(
                tuple((numbers[node], side * way * own) for (node, way, _), own in pairs if own)
            )
    return tuple(found)
