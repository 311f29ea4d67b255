"""Induction over cells: what follows for each cell from where its trajectories are proven to go.

A *value* is an upper bound that holds on all of a cell, and infinite where nothing is known. Each
cell has trajectories shaped (choices, cases, replies): its value is the least over the choices of
the greatest over the cases of the least over the replies. A trajectory's value is the least of its
own and of its links'. A *link* is a proof that it leads into some cells, after at least one step.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.kernel.subdivision import Subdivision


class Links(NamedTuple):
    """Each has the greatest of its floor and, over its edges, its cost plus that node's value."""

    trajectories: Array
    floors: Array
    costs: Array
    sources: Array  # for each edge, a link
    nodes: Array

    @staticmethod
    def none() -> Links:
        nothing = np.zeros(0, dtype=int)
        return Links(nothing, np.zeros(0), np.zeros(0), nothing, nothing)

    @staticmethod
    def join(parts: Sequence[Links], trajectories_before: Sequence[int]) -> Links:
        before = np.cumsum([0, *(len(part.trajectories) for part in parts)])
        moved = (
            part._replace(
                trajectories=part.trajectories + trajectories, sources=part.sources + links
            )
            for part, trajectories, links in zip(parts, trajectories_before, before, strict=False)
        )
        return Links(*map(np.concatenate, zip(Links.none(), *moved, strict=True)))

    def values(self, values: Array) -> Array:
        """From the greatest value under each node."""
        worst = np.full(len(self.trajectories), -np.inf)
        np.maximum.at(worst, self.sources, values[self.nodes])
        return np.maximum(self.floors, worst + self.costs)

    def take(self, kept: Array) -> Links:
        edges, number = kept[self.sources], np.cumsum(kept) - 1
        own = self.trajectories[kept], self.floors[kept], self.costs[kept]
        return Links(*own, number[self.sources[edges]], self.nodes[edges])


def by_choice(trajectories: Array) -> Array:
    """(cells, choices), from values shaped (cells, choices, cases, replies)."""
    return np.asarray(trajectories.min(axis=3).max(axis=2))


def _choices(trajectories: Array, links: Links, found: Array) -> Array:
    spend()
    trajectories = trajectories.copy()
    np.minimum.at(trajectories.reshape(-1), links.trajectories, found)
    return by_choice(trajectories)


def inductive(
    tree: Subdivision,
    values: Array,
    cells: Array,
    trajectories: Array,
    links: Links,
    settled: float,
    rounds: int,
) -> tuple[Array, Array]:
    """All values after some rounds of Bellman and Ford; and for these cells, the choice that
    lowered each, or -1. A value of `settled` or less is left as it is."""
    values, chosen, each = values.copy(), np.full(len(cells), -1), trajectories[:1].size
    for _ in range(rounds):
        choices = _choices(trajectories, links, links.values(tree.gathered(np.maximum, values)))
        best = choices.min(axis=1)
        if not (better := (best < values[cells]) & (values[cells] > settled)).any():
            break
        values[cells[better]], chosen[better] = best[better], choices[better].argmin(axis=1)
        links = links.take(values[cells[links.trajectories // each]] > settled)
    return values, chosen


def coinductive(
    tree: Subdivision, values: Array, cells: Array, trajectories: Array, links: Links, claim: float
) -> tuple[Array, Array]:
    """The same, for a claim that can fail only in finitely many steps, such as staying safe.

    It holds on the largest set of cells each of which has it once all of them are assumed to: the
    first step at which a trajectory failed would lie past another such step.
    """
    assumed, each = values.copy(), trajectories[:1].size
    hopeful = np.ones(len(cells), dtype=bool)
    assumed[cells] = claim
    while True:
        found = links.values(tree.gathered(np.maximum, assumed))
        choices = _choices(trajectories, links, found)
        if not (refuted := hopeful & ~(choices.min(axis=1) <= claim)).any():
            return assumed, np.where(hopeful & (values[cells] > claim), choices.argmin(axis=1), -1)
        hopeful &= ~refuted
        assumed[cells[refuted]] = values[cells[refuted]]
        links = links.take((found <= claim) & hopeful[links.trajectories // each])
