"""Cuts at guards: the jumps and kinks at which a piece can be split into cases."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS
from symreach.common.arrays import Array
from symreach.kernel.evaluator import NodeRecord
from symreach.program.operations import Jump, Kinked
from symreach.program.schedule import Group
from symreach.program.tables import Index


class Guard(NamedTuple):
    """One group of jumps or kinks over some pieces. Arrays are (nodes, pieces).

    Its two cases assume that a jump's value, or a kink's argument, is at most `below` or at least
    `above`. Between them they hold every point. Both have the argument on their side of `edge`.
    """

    nodes: Array
    is_jump: bool
    record: NodeRecord
    below: Array
    above: Array
    edge: Array
    assumed: Interval | None  # of the argument, by the cases that were taken already

    @staticmethod
    def of(group: Group, record: NodeRecord) -> Guard:
        operation, assumed = group.operation, record.limit
        if isinstance(operation, Jump):
            below = jump_split(record)
            above = np.where(below + 1 > below, below + 1, below)  # past 2**53 the cases overlap
            edge = operation.preimage(Interval(above, above)).lo
            if isinstance(operation, Index):  # an edge that is no float cuts nothing
                edge = np.where(operation.preimage(Interval(below, below)).hi == edge, edge, np.nan)
            assumed = assumed and operation.preimage(assumed)
            edge = np.where(above > below, edge, np.nan)
            return Guard(group.variables, True, record, below, above, edge, assumed)
        assert isinstance(operation, Kinked)
        kinks = np.array(operation.kinks)
        edge = kinks.take(np.searchsorted(kinks, record.model.args.lo[0], "right"), mode="clip")
        return Guard(group.variables, False, record, edge, edge, edge, assumed)

    def halfspaces(
        self, places: Array, pieces: Array, signs: Array, edges: Array
    ) -> tuple[Array, Array]:
        """weights · ξ <= room, on the first factors, wherever sign · (argument - edge) <= 0.

        The weights are shaped (factors, count). The room is infinite unless the whole piece takes
        the node's branch, since elsewhere the argument's model stands for nothing.
        """
        record = self.record
        weights, centre = record.linear[0, places, :, pieces].T, record.centre[0, places, pieces]
        spread = record.spread[0, places, pieces]
        room = signs * (edges - centre) + spread - np.abs(weights).sum(axis=0)
        room += (len(weights) + 8) * EPS * (spread + np.abs(edges - centre))
        holds = np.isfinite(room)
        if record.ranges.taken is not None:
            holds &= record.ranges.taken[places, pieces]
        return np.where(holds, signs * weights, 0.0), np.where(holds, room, np.inf)


def jump_split(record: NodeRecord) -> Array:
    """A whole number near the middle of each jump's values, and below the greatest."""
    return np.floor(record.model.image.mid - 0.25)
