"""That every trajectory meets an obligation.

A cell says: a trajectory that is in my box at my step stays defined, is safe from `lead` steps on,
and if I have a rank, meets the goal. The start says the same with no lead. Each is split into
leaves. A leaf is followed to the last step; or to its landing, where it must lie in cells, and for
`lead` steps more, and then through any windows. A landing is at least one step on, so by induction
on time every cell is right about safety; and by induction on ranks, about the goal.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator

from ..reading.archive import UnprovenError, expect
from ..reading.proof import NO_GOAL, Cover
from ..semantics.dynamics import Dynamics
from .cells import CellIndex
from .multipliers import narrowed
from .sweep import ROOT, Course, Limits, Obligation, Quantity, Sweep, batch_size

MOST_SPLITS = 2000  # between a root and a leaf
Leaf = tuple[Limits, float]  # and the rank of its root


def quantity_of(dynamics: Dynamics, step: int, stage: int, number: int, jump: int) -> Quantity:
    """A variable, or one of a formula's jumps."""
    formulas = dynamics.claim.formulas
    if 0 <= number < len(formulas) and formulas[number] in dynamics.nodes:
        return Quantity(step, stage, dynamics.nodes[formulas[number]])
    if not 0 <= jump < len(jumps := dynamics.jumps.get(number, [])):
        raise UnprovenError("it splits a quantity that the claim does not have")
    return Quantity(step, stage, jumps[jump])


def _roots(owed: Obligation, cover: Cover) -> Iterator[tuple[bool, int, Leaf]]:
    """Whether each is the start, its step, and the whole of it."""
    yield True, 0, ({}, math.inf)
    cells = cover.cells
    for lo, hi, step, rank in zip(*(own.tolist() for own in cells[1:]), strict=True):
        if step > (owed.steps or 0):
            raise UnprovenError("a cell is past the last step")
        sides = zip(owed.roots(False), lo, hi, strict=True)
        yield False, step, ({Quantity(step, ROOT, x): (low, high) for x, low, high in sides}, rank)


def leaves(owed: Obligation, cover: Cover) -> Iterator[tuple[Course, Leaf]]:
    """Both sides of a split have its threshold, so the leaves of a whole tree cover its root."""
    quantities = [quantity_of(owed.dynamics, *row) for row in cover.quantities.tolist()]
    rows = zip(cover.trees.tolist(), cover.thresholds.tolist(), strict=True)
    for is_start, step, (whole, rank) in _roots(owed, cover):
        pending = [(whole, 0)]
        while pending:
            owed.dynamics.ops.pulse()
            limits, depth = pending.pop()
            expect(depth <= MOST_SPLITS, f"its splits are nested over {MOST_SPLITS} deep")
            if (row := next(rows, None)) is None:
                raise UnprovenError("its leaves do not cover all trajectories")
            (number, landing, level), threshold = row
            if number < 0:
                owes_goal = owed.has_goal and rank > NO_GOAL
                yield Course(is_start, step, landing, level, owes_goal), (limits, rank)
                continue
            quantity = quantities[number]
            lo, hi = limits.get(quantity, (-math.inf, math.inf))
            for half in ((max(lo, threshold), hi), (lo, min(hi, threshold))):
                pending.append((limits | {quantity: half}, depth + 1))
    if next(rows, None) is not None:
        raise UnprovenError("it has more leaves than its trees")


def check_cover(owed: Obligation, cover: Cover) -> None:
    if owed.steps is None and owed.dynamics.reads_time:
        raise UnprovenError("a claim about all time must not read the time")
    owed = narrowed(owed, cover.multipliers)
    index = CellIndex(cover.cells, len(owed.dynamics.carried))
    for course, _ in leaves(owed, cover):  # a fault in the trees is found before any work is done
        if owed.steps is None and not course.landing:
            raise UnprovenError("a leaf never lands")

    def check(course: Course, batch: list[Leaf]) -> None:
        sweep = Sweep(owed, cover.accuracy, cover.lead, course, [limits for limits, _ in batch])
        sweep.run()
        if sweep.failures:
            raise UnprovenError(f"a leaf is not proven: {sweep.fault}")
        step = 0 if owed.steps is None else course.first + course.landing
        for piece, (box, has_met) in sweep.landed.items():
            owed.dynamics.ops.pulse()
            if not index.holds(step, box, None if has_met else batch[piece][1]):
                raise UnprovenError("a leaf is not proven to land in cells that it can rely on")

    batches: dict[Course, list[Leaf]] = defaultdict(list)
    sizes = {is_start: batch_size(owed, cover.accuracy, is_start) for is_start in (True, False)}
    for course, leaf in leaves(owed, cover):
        batches[course].append(leaf)
        if len(batches[course]) == sizes[course.is_start]:
            check(course, batches.pop(course))
    for course, batch in batches.items():
        check(course, batch)
