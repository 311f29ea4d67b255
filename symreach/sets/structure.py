"""What a set remembers of how it was built, so that queries can avoid one big MILP."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

from symreach.arrays import Array
from symreach.deadline import Deadline

if TYPE_CHECKING:
    from symreach.sets.hybrid_zonotope import HybridZonotope


class Support(NamedTuple):
    """Proven upper bounds along some directions; -inf for an empty set."""

    values: Array
    tight: bool  # False when a limit left some of them above the true support


class Structure(ABC):
    """Another description of one set. A query that returns None is left to the matrices."""

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @abstractmethod
    def build(self) -> HybridZonotope:
        """The same set as plain matrices; called once, and only when they are needed."""

    def sizes(self) -> tuple[int, int, int] | None:
        """(ng, nb, nc) of `build()`, where they are known without building."""
        return None

    def support(self, directions: Array, deadline: Deadline) -> Support | None:
        """The support along each row of `directions`."""
        return None

    def contains(self, points: Array, deadline: Deadline) -> Array | None:
        """For each row of `points`, False only if it is proven to be outside."""
        return None

    def pieces(self, limit: int, deadline: Deadline) -> list[HybridZonotope] | None:
        """Convex sets whose union is the set; SolverError if there are more than `limit`."""
        return None

    def polygons(self, plane: Array, limit: int, deadline: Deadline) -> list[Array] | None:
        """Convex polygons, as (k, 2) vertices in order, that make up the image under the
        (2, dim) matrix `plane`. For pictures: past `limit`, fewer that cover it will do."""
        return None

    def pruned(self, deadline: Deadline) -> HybridZonotope | None:
        """The same set as plain matrices, without the cells that no point of it uses."""
        return None
