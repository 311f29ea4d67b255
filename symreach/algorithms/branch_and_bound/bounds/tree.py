"""The tree of splits: how each region of a search came from a root.

The roots are its first nodes. A node that is neither split nor a region was proven empty.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from symreach.algorithms.branch_and_bound.bounds.regions import Regions
from symreach.algorithms.propagation.cases import split_cases
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array, ragged_range
from symreach.kernel.guards import upper_case


class Splits(NamedTuple):
    """Of some nodes, along the last axis. Whatever they are, the children cover their parent.

    Each tracked choice is cut into equal `parts`, and then any jump into its two cases. The
    children of one parent follow one another, with the first choice changing fastest.
    """

    parents: Array
    low: Array  # (tracked choices, parents): the box that was cut, as its half-spaces had left it
    high: Array
    parts: Array
    jumps: Array  # (3, parents): a step, or -1; a node; its greatest value in the lower case
    first_child: int

    @property
    def counts(self) -> Array:
        """Of each parent's children."""
        return _counts(self.parts, self.jumps)

    def children_of(self, regions: Regions) -> tuple[Regions, Array]:
        """From the parents. Each keeps its parent's bounds; also the index of that parent."""
        box, cases, parent = children(regions.box, regions.cases, self.parts, self.jumps)
        nodes = self.first_child + np.arange(len(parent))
        return replace(regions[parent], nodes=nodes, low=box.lo, high=box.hi, cases=cases), parent


def _counts(parts: Array, jumps: Array) -> Array:
    return np.asarray(parts.prod(axis=0) * (1 + (jumps[0] >= 0)))


def children(
    box: Interval, cases: Array, parts: Array, jumps: Array
) -> tuple[Interval, Array, Array]:
    """The choices and the cases of each child, as in `Splits`, and the index of its parent."""
    parent, place = ragged_range(_counts(parts, jumps))
    box = Interval(box.lo.take(parent, axis=1), box.hi.take(parent, axis=1))
    for choice in np.flatnonzero((parts > 1).any(axis=1)):
        count, low, high = parts[choice, parent], box.lo[choice], box.hi[choice]
        (place, index), width = np.divmod(place, count), high - low
        high[:] = np.where(index + 1 == count, high, low + width * ((index + 1) / count))
        low += width * (index / count)
    step, node, below = jumps[:, parent]
    cases = split_cases(cases[..., parent], step, node, below, upper_case(below), place > 0)
    return box, cases, parent


@dataclass
class SplitTree:
    size: int  # in nodes
    splits: list[Splits] = field(default_factory=list)
    nbytes: int = 0

    def proposed(self, regions: Regions, parts: Array, jumps: Array) -> Splits:
        """Splits of these regions, to be added next."""
        box = regions.box[: len(parts)]
        return Splits(regions.nodes, box.lo.copy(), box.hi.copy(), parts, jumps, self.size)

    def add(self, splits: Splits) -> None:
        assert splits.first_child == self.size
        self.splits.append(splits)
        self.size += int(splits.counts.sum())
        self.nbytes += sum(array.nbytes for array in splits if isinstance(array, np.ndarray))
