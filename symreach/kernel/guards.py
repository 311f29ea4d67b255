"""Cuts at guards: the jumps and kinks at which a piece can be split into cases."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS
from symreach.common.arrays import Array
from symreach.kernel.evaluator import Recording
from symreach.program.operations import Jump, Kinked
from symreach.program.schedule import Group
from symreach.program.tables import Index


class GuardArgument(NamedTuple):
    """What some guards read: centre + linear · ξ on the first factors, and other terms.

    Arrays are (nodes, pieces), but `linear` is (nodes, factors, pieces).
    """

    centre: Array
    linear: Array
    spread: Array  # the radius of all but the centre
    radius: Array  # of its range
    taken: Array | None = None  # where the whole piece takes the node's branch, if it has one


class Guard(NamedTuple):
    """One group of jumps or kinks over some pieces. Arrays are (nodes, pieces).

    Its two cases assume that a jump's value, or a kink's argument, is at most `below` or at least
    `above`. Between them they hold every point. Both have the argument on their side of `edge`.
    """

    nodes: Array
    is_jump: bool
    argument: GuardArgument
    error: Array  # what it costs to leave it open
    below: Array
    above: Array
    edge: Array
    assumed: Interval | None  # of the argument, by the cases that were taken already

    @staticmethod
    def of(group: Group, recording: Recording) -> Guard:
        operation, assumed = group.operation, None
        if recording.limits is not None:
            limits = recording.limits[:, group.nodes].T
            assumed = Interval(*limits) if np.isfinite(limits).any() else None
        nodes, x = recording.nodes[group.nodes], recording.arguments[group.arguments]
        read = recording.code.arguments["row"][group.arguments]
        rows, linear, error = recording.rows[read], recording.linear[read], nodes["error"]
        argument = GuardArgument(
            rows["centre"], linear, rows["spread"], x["radius"], nodes["is_taken"]
        )
        if isinstance(operation, Jump):
            # A whole number near the middle of the values, and below the greatest.
            below = np.floor(Interval(nodes["lo"], nodes["hi"]).mid - 0.25)
            above = upper_case(below)
            edge = operation.preimage(Interval(above, above)).lo
            if isinstance(operation, Index):  # an edge that is no float cuts nothing
                edge = np.where(operation.preimage(Interval(below, below)).hi == edge, edge, np.nan)
            assumed = assumed and operation.preimage(assumed)
            edge = np.where(above > below, edge, np.nan)
            return Guard(group.variables, True, argument, error, below, above, edge, assumed)
        assert isinstance(operation, Kinked)
        kinks = np.array(operation.kinks)
        edge = kinks.take(np.searchsorted(kinks, x["lo"], "right"), mode="clip")
        return Guard(group.variables, False, argument, error, edge, edge, edge, assumed)

    def halfspaces(
        self, places: Array, pieces: Array, signs: Array, edges: Array
    ) -> tuple[Array, Array]:
        """weights · ξ <= room, on the first factors, wherever sign · (argument - edge) <= 0.

        The weights are shaped (factors, count). The room is infinite unless the whole piece takes
        the node's branch, since elsewhere the argument's model stands for nothing.
        """
        argument = self.argument
        weights, centre = argument.linear[places, :, pieces].T, argument.centre[places, pieces]
        spread = argument.spread[places, pieces]
        room = signs * (edges - centre) + spread - np.abs(weights).sum(axis=0)
        room += (len(weights) + 8) * EPS * (spread + np.abs(edges - centre))
        holds = np.isfinite(room)
        if argument.taken is not None:
            holds &= argument.taken[places, pieces]
        return np.where(holds, signs * weights, 0.0), np.where(holds, room, np.inf)


def upper_case(below: Array) -> Array:
    """At most the next whole number. Where that is no float, the two cases overlap."""
    return np.where(np.abs(below) < 2.0**53, below + 1, below)
