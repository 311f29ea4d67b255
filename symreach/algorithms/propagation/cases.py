"""Guard splitting. The cases of some pieces are an array shaped (slots, 4, pieces).

A slot has a step, or -1 if it is unused; a node; and the least and greatest that it may be.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.dynamics.protocol import Modes, StepTape, Transition
from symreach.kernel.guards import Guard
from symreach.kernel.status import Status
from symreach.kernel.taylor import Basis, TaylorModels

OPEN_KINK = 1e-6  # of its argument's range: a kink that errs less is not split
MOST_JUMPS = 3  # at which `enclose_cases` divides one piece


def padded(cases: Array, slots: int) -> Array:
    spare = np.full((max(0, slots - len(cases)), *cases.shape[1:]), -1.0)
    return np.concatenate([cases, spare]) if len(spare) else cases


def split_cases(
    cases: Array, steps: Array, nodes: Array, below: Array, above: Array, is_above: Array
) -> Array:
    """With one side of a guard taken in each piece whose entry of `steps` is not -1."""
    chosen = np.flatnonzero(steps >= 0)
    if not len(chosen):
        return cases
    slots = (cases[:, 0, chosen] >= 0).sum(axis=0)
    cases = padded(cases, slots.max() + 1).copy()
    sides = np.where(is_above, above, -np.inf), np.where(is_above, np.inf, below)
    cases[slots, :, chosen] = np.column_stack([steps, nodes, *sides])[chosen]
    return cases


def modes_at(cases: Array, step: int) -> Modes | None:
    slots, pieces = np.nonzero(cases[:, 0] == step)
    return Modes(pieces, *cases[slots, 1:, pieces].T) if len(pieces) else None


def first_open(guards: Sequence[Guard], wanted: Array) -> Array:
    """For each piece a guard, or -1, and a place in it: the first open jump, else a kink."""
    chosen = np.full((2, len(wanted)), -1)
    for index, guard in sorted(enumerate(guards), key=lambda entry: not entry[1].is_jump):
        error = np.where(np.isfinite(guard.argument.spread), guard.error, 0.0)
        is_open = error > OPEN_KINK * guard.argument.radius * (not guard.is_jump)
        fresh = is_open.any(axis=0) & (chosen[0] < 0) & wanted
        chosen[0, fresh], chosen[1, fresh] = index, (error * is_open).argmax(axis=0)[fresh]
    return chosen


class Enclosed(NamedTuple):
    """One step of some cases, which together hold each piece that went in."""

    outputs: TaylorModels
    status: Status
    tape: StepTape  # of the pieces as they went in
    sources: Array | None = None  # the piece of each case; None if no piece was divided

    @staticmethod
    def of(outputs: TaylorModels, tape: StepTape) -> Enclosed:
        return Enclosed(outputs, tape.status, tape)

    @property
    def maybe_undefined(self) -> Array:
        return self.status.domain_violation >= 0


def enclose_cases(
    transition: Transition, step: int, inputs: TaylorModels, basis: Basis, wanted: Array
) -> Enclosed:
    """The `wanted` pieces are divided at their open jumps."""
    sources, cases, parts = np.arange(len(wanted)), np.zeros((0, 4, len(wanted))), []
    for splits in range(MOST_JUMPS + 1):
        outputs, tape = transition.enclose(step, inputs, basis, modes_at(cases, step))
        guards = [g for g in transition.guards(tape) if g.is_jump and splits < MOST_JUMPS]
        chosen = first_open(guards, wanted[sources] & ~tape.status.empty)
        if not splits and not (chosen[0] >= 0).any():
            return Enclosed.of(outputs, tape)
        done, parents = np.flatnonzero(chosen[0] < 0), np.flatnonzero(chosen[0] >= 0)
        parts.append((outputs.take(done), (tape.status, done), tape, sources[done]))
        if not len(parents):
            break
        both = np.tile(parents, 2)
        cases = both_cases(cases, step, guards, chosen, parents)
        inputs, sources = inputs.take(both), sources[both]
    models, statuses, tapes, owners = zip(*parts, strict=True)
    status = Status.of_parts(statuses)
    return Enclosed(TaylorModels.join(models), status, tapes[0], np.concatenate(owners))


def both_cases(
    cases: Array, step: int, guards: Sequence[Guard], chosen: Array, parents: Array
) -> Array:
    """Of the guard that `first_open` chose in each parent: all the lower cases, then the upper."""
    both, is_above = np.tile(parents, 2), np.repeat([False, True], len(parents))
    nodes, below, above = np.zeros((3, len(both)))
    for index in np.unique(chosen[0, parents]):
        guard, own = guards[index], chosen[0, both] == index
        at = chosen[1, both[own]], both[own]
        nodes[own], below[own], above[own] = guard.nodes[at[0]], guard.below[at], guard.above[at]
    return split_cases(cases[..., both], np.full(len(both), step), nodes, below, above, is_above)
