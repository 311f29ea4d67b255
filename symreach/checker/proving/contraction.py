"""Narrows a box of the start's variables by the linear conditions that every start meets."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate

import numpy as np

from ..arithmetic.intervals import Interval
from ..semantics.nodes import Node, written_out
from ..semantics.scope import Facts

PASSES = 3  # over all conditions, since each may help the others
Box = dict[Node, Interval]


def contracted(box: Box, facts: Facts, chosen: Callable[[Node, Interval], Interval]) -> Box:
    """If c + Σ w x lies in a range, each w x lies in that range less c and the other terms.

    `chosen` gives a variable's values within some limits, and notes the pieces that have none.
    """
    box, zero = dict(box), Interval(0.0, 0.0)
    rows = [(written_out(node), span.outer) for node, span in facts.items()]
    rows = [(form, span) for form, span in rows if form.terms.keys() <= box.keys()]
    for form, span in rows * PASSES:
        terms = [box[x] * Interval.of(-weight) for x, weight in form.terms.items()]
        before = list(accumulate(terms, initial=span - Interval.of(form.constant)))
        after = list(accumulate(reversed(terms), initial=zero))[::-1]
        for i, (x, weight) in enumerate(form.terms.items()):
            own = (before[i] + after[i + 1]) * Interval.of(1 / weight)
            lo, hi = np.maximum(own.lo, box[x].lo), np.minimum(own.hi, box[x].hi)
            box[x] = chosen(x, Interval(lo, hi))
    return box
