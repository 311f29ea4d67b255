"""How a search would like to split its regions. It is a guess, and no proof reads it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.propagation.initial import NARROWEST
from symreach.common.arrays import Array


class SplitAdvice(NamedTuple):
    """The last axis of each array is for some regions."""

    scores: Array  # (tracked choices, regions): how much of its looseness is due to each
    jumps: Array  # to split, as in `Splits`
    stray: Array  # how far its zonotopes stray from its true sets, against the tolerance

    @staticmethod
    def none(choices: int, count: int) -> SplitAdvice:
        return SplitAdvice(np.ones((choices, count)), np.full((3, count), -1.0), np.zeros(count))

    def take(self, chosen: Array) -> SplitAdvice:
        return SplitAdvice(*(array[..., chosen] for array in self))

    @property
    def has_jump(self) -> Array:
        return self.jumps[0] >= 0

    def can_split(self, regions: Regions) -> Array:
        widths = (regions.high - regions.low)[: len(self.scores)]
        return ((widths > NARROWEST) & (self.scores > 0)).any(axis=0) | self.has_jump


class AdviceTable:
    """The latest advice for each node of the tree of splits."""

    def __init__(self, choices: int, roots: int) -> None:
        self._all = SplitAdvice.none(choices, roots)

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self._all)

    def of(self, regions: Regions) -> SplitAdvice:
        return self._all.take(regions.nodes)

    def store(self, nodes: Array, advice: SplitAdvice) -> None:
        known = len(self._all.stray)
        if (missing := nodes.max(initial=-1) + 1 - known) > 0:
            more = SplitAdvice.none(len(advice.scores), max(missing, known // 4))
            self._all = SplitAdvice(*map(np.hstack, zip(self._all, more, strict=True)))
        for whole, part in zip(self._all, advice, strict=True):
            whole[..., nodes] = part
