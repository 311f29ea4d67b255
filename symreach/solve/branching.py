"""Chooses the binary to split on, by what splits on it have achieved so far."""

from __future__ import annotations

import numpy as np

from symreach.common.arrays import Array

MEMORY = 0.95  # the weight that a record keeps at each new split


class Branching:
    """A one-hot group keeps one record. What was never tried is taken to be good."""

    def __init__(self, width: int, groups: list[Array]) -> None:
        self._leader = np.arange(width)
        for group in groups:
            self._leader[group] = group[0]
        self._gains, self._trials = np.ones(width), np.ones(width)

    def choose(self, candidates: Array) -> int:
        """Of two with equal records, the one whose group has fewer candidates left."""
        leaders = self._leader[candidates]
        left = np.bincount(leaders)[leaders]
        return int(candidates[np.argmax(self._gains[leaders] / self._trials[leaders] / left**0.5)])

    def learn(self, variable: int, gain: float) -> None:
        """`gain` is 1 for a branch that was discarded, and 0 for one no better than its parent."""
        leader = self._leader[variable]
        self._gains[leader] = MEMORY * self._gains[leader] + gain
        self._trials[leader] = MEMORY * self._trials[leader] + 1
