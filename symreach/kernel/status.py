"""What is known of each piece besides its numbers: whether it is empty, unbounded or undefined.

Enclosures hold only of the points at which the model is defined. So a piece in which no point is
left may be one whose points have all left a domain, and it must not be dropped. `exclude` is the
only way to become empty, and it sees to that.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.jit import Record, inlined


class PieceStatus(Record):
    """The `Status` of one piece, for compiled loops, with a few more facts about a run."""

    is_empty: bool
    is_unbounded: bool
    domain_violation: int
    first_overflow: int  # the first node that is unbounded, or -1
    columns: int  # that its models have come to
    largest: float  # of its inputs' magnitudes


@inlined
def reset(findings: PieceStatus) -> None:
    findings.is_empty = findings.is_unbounded = False
    findings.domain_violation = findings.first_overflow = -1


@inlined
def has_numbers(findings: PieceStatus) -> bool:
    return not (findings.is_empty or findings.is_unbounded)


@inlined
def is_defined(findings: PieceStatus) -> bool:
    return has_numbers(findings) and findings.domain_violation < 0


@inlined
def suspect(findings: PieceStatus, node: int) -> None:
    if is_defined(findings):
        findings.domain_violation = node


@inlined
def lose(findings: PieceStatus) -> None:
    findings.is_unbounded = not findings.is_empty


@inlined
def exclude(findings: PieceStatus) -> None:
    findings.is_empty = findings.is_empty or is_defined(findings)
    lose(findings)


class Status:
    """Findings go in the order of the computation. Its arrays are replaced, and never changed."""

    def __init__(self, count: int) -> None:
        self._empty = self._unbounded = np.zeros(count, dtype=bool)
        self._domain_violation = np.full(count, -1)

    @staticmethod
    def of(findings: Array) -> Status:
        status = Status.__new__(Status)
        status._empty, status._unbounded = findings["is_empty"], findings["is_unbounded"]
        status._domain_violation = findings["domain_violation"]
        return status

    @staticmethod
    def of_parts(parts: Sequence[tuple[Status, Array]]) -> Status:
        """Of the chosen pieces of each, one after another."""
        joined = Status(0)
        for name in vars(joined):
            setattr(joined, name, np.concatenate([vars(own)[name][at] for own, at in parts]))
        return joined

    @property
    def empty(self) -> Array:
        """Proven to hold no point, defined or not."""
        return self._empty

    @property
    def unbounded(self) -> Array:
        """Nothing is known of these, and none is empty."""
        return self._unbounded

    @property
    def domain_violation(self) -> Array:
        """The first node that may be undefined, or else that made the piece unbounded; or -1."""
        return self._domain_violation

    @property
    def has_numbers(self) -> Array:
        """Whether its enclosures hold, of the points that are defined."""
        return ~(self._empty | self._unbounded)

    @property
    def is_defined(self) -> Array:
        """Whether it has numbers, and they hold of every point."""
        return self.has_numbers & (self._domain_violation < 0)

    def suspect(self, nodes: Array) -> None:
        """These may be undefined; -1 for none."""
        self._domain_violation = np.where(self.is_defined, nodes, self._domain_violation)

    def lose(self, pieces: Array | np.bool_) -> None:
        self._unbounded = self._unbounded | pieces & ~self._empty

    def blame(self, nodes: Array | int) -> None:
        """For the pieces that are unbounded with no known cause."""
        self._domain_violation = np.where(
            self._unbounded & (self._domain_violation < 0), nodes, self._domain_violation
        )

    def exclude(self, pieces: Array | np.bool_) -> None:
        """No point of these is both defined and as assumed."""
        if pieces.any():
            self._empty = self._empty | pieces & self.is_defined
            self.lose(pieces)

    def follow(self, later: Status, first_node: int = 0) -> None:
        """With the findings of the next stage, which numbers its nodes from `first_node`."""
        if not later.is_defined.all():
            self.suspect(
                np.where(later.domain_violation < 0, -1, later.domain_violation + first_node)
            )
            self.lose(later.unbounded)
            self.exclude(later.empty)

    def settled(self, bounds: Interval) -> Interval:
        """The last bounds of a stage: infinite where it is unbounded, and crossed only if empty."""
        self.exclude((bounds.lo > bounds.hi).any(axis=0))
        return bounds.unbounded_where(self._unbounded) if self._unbounded.any() else bounds
