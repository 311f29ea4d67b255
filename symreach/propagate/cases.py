"""Guard splitting. The cases of some pieces are an array shaped (slots, 4, pieces).

A slot has a step, or -1 if it is unused; a node; and the least and greatest that it may be.
"""

from __future__ import annotations

import numpy as np

from symreach.common.arrays import Array
from symreach.steps.protocol import Modes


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
