"""What all unions of explicit convex pieces share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Self

from symreach.common.arrays import Array
from symreach.common.budget import Deadline
from symreach.sets.clusters import cluster_labels
from symreach.sets.convex import Convex
from symreach.sets.derived import Derived, Lister
from symreach.sets.lazy import Cover, PieceLimitError, Query, too_many

BATCH_ENTRIES = 2_000_000  # of an array that is made in one call


class PieceUnion(Derived):
    """A union of `count` convex pieces.

    A subclass stores them, and says how to list them, where they lie and how to enclose a group.
    Every query follows from that; it overrides one only to answer for all pieces at once.
    """

    operands = ()

    @property
    @abstractmethod
    def count(self) -> int: ...

    @abstractmethod
    def _list(self) -> list[Convex]:
        """The pieces; those proven empty may be left out."""

    @abstractmethod
    def _places(self, deadline: Deadline) -> Array:
        """A point at or near each piece."""

    @abstractmethod
    def _enclosed(self, labels: Array, deadline: Deadline) -> Self:
        """One piece around all those whose places have the same label."""

    def combine(self, pieces_of: Lister, limit: int, query: Query) -> list[Convex]:
        if self.count > limit:
            raise too_many(limit)
        return self._list()

    def merged(self, most: int, deadline: Deadline | None = None) -> Self:
        """An outer union of at most this many pieces, each around a group of neighbours."""
        if not self.count:
            return self
        deadline = deadline or Deadline(None)
        return self._enclosed(cluster_labels(self._places(deadline), most), deadline)

    def cover(self, limit: int, query: Query) -> Cover:
        if self.count <= limit:
            return Cover(self.pieces(limit, query), True)
        try:
            return Cover(self.merged(limit, query.share(0.5).deadline)._list(), False)
        except PieceLimitError:
            return super().cover(limit, query)
