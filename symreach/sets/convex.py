"""Convex pieces, in the small dense forms that piece-wise queries work on."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import ratio
from symreach.common.arrays import Array, axis_directions, within
from symreach.common.budget import Deadline
from symreach.kernel import supports, zonotopes
from symreach.kernel.polytopes import Polytopes, hull_vertices
from symreach.kernel.tolerances import CLOSE, ON_PLANE, ROW_SLACK, tolerance
from symreach.sets import matrices
from symreach.sets.hull import Hull, Oracle, hull_from_support
from symreach.sets.matrices import Matrices
from symreach.solve import LinearProgram, LinearSystem, Optimum
from symreach.solve.membership import membership

FEW_ROWS = 6


class Convex(ABC):
    @property
    @abstractmethod
    def section(self) -> ConstrainedZonotope: ...

    @property
    @abstractmethod
    def box(self) -> tuple[Array, Array]:
        """Limits that are quick to find, and need not be tight."""

    @abstractmethod
    def extreme(self, direction: Array) -> Optimum:
        """The support along `direction`, and a point of the set there."""

    def extremes(self, directions: Array) -> list[Optimum]:
        return list(map(self.extreme, directions))

    @abstractmethod
    def mapped(self, matrix: Array, offset: Any = 0.0) -> Convex: ...

    @abstractmethod
    def outline(self) -> Polytope:
        """In two dimensions: a polygon that is proven to hold the set, and barely more."""

    @property
    def compact(self) -> Convex:
        """The same set with a tight `box`, for when it is about to meet many others."""
        return self

    def _oracle(self) -> Oracle:
        return self.extreme

    def hull_by(self, deadline: Deadline) -> Hull:
        """SolverError if the deadline passes first."""
        if "_hull" not in vars(self):
            vars(self)["_hull"] = hull_from_support(self._oracle(), len(self.box[0]), deadline)
        return vars(self)["_hull"]

    @property
    def hull(self) -> Hull:
        return self.hull_by(Deadline(None))

    @property
    def vertices(self) -> Array:
        """In two dimensions, in order around the set."""
        return self.hull.vertices


@dataclass(frozen=True, eq=False)
class ConstrainedZonotope(Convex):
    """{centre + generators ξ : low <= rows ξ <= high}, with ξ in [-1, 1]."""

    centre: Array
    generators: Array
    rows: Array = field(default=None)  # type: ignore[arg-type]
    low: Array = field(default_factory=lambda: np.zeros(0))
    high: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if self.rows is None:
            object.__setattr__(self, "rows", np.zeros((0, self.generators.shape[1])))

    @staticmethod
    def of(part: Matrices) -> ConstrainedZonotope:
        """With any binaries relaxed."""
        low, high = part.b - part.row_slack, part.b + part.row_slack
        return ConstrainedZonotope(part.c, part.G.toarray(), part.A.toarray(), low, high)

    @staticmethod
    def between(lower: Array, upper: Array) -> ConstrainedZonotope:
        sides = Interval(lower, upper)
        radius = sides.radius
        return ConstrainedZonotope(sides.mid, np.diag(radius)[:, radius > 0])

    @staticmethod
    def spanned_by(points: Array) -> ConstrainedZonotope:
        """The convex hull of the rows of `points`."""
        return ConstrainedZonotope(*zonotopes.mixtures(points))

    @property
    def section(self) -> ConstrainedZonotope:
        return self

    @cached_property
    def size(self) -> Array:
        return np.abs(self.generators).sum(axis=1)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return zonotopes.bounding_box(self.centre, self.size, self.generators.shape[1])

    @cached_property
    def compact(self) -> Convex:
        dim = len(self.centre)
        if not len(self.rows):
            return self
        # Each intersection adds rows and factors; a polygon starts afresh.
        if dim == 2 and len(self.rows) > FEW_ROWS and len((outline := self.outline()).corners):
            return outline
        reach = np.array([end.bound for end in self.extremes(axis_directions(dim))])
        tight = replace(self)
        if np.isfinite(reach).all():
            vars(tight)["box"] = tuple(np.sort([-reach[dim:], reach[:dim]], axis=0))
        return tight

    def program(self) -> LinearProgram:
        ones = np.ones(self.generators.shape[1])
        return LinearProgram(LinearSystem(self.rows, self.low, self.high, -ones, ones))

    def extremes(self, directions: Array) -> list[Optimum]:
        """For several directions, from one solver that is then let go."""
        program = self.program() if len(self.rows) else None
        return [self._extreme(direction, program) for direction in directions]

    def extreme(self, direction: Array) -> Optimum:
        return self.extremes(direction[None])[0]

    def _extreme(self, direction: Array, program: LinearProgram | None) -> Optimum:
        weights = direction @ self.generators
        if program is None:
            bound, factors = float(np.abs(weights).sum()), np.sign(weights)
        else:
            bound, found = program.maximise(weights)
            if found is None:
                return Optimum(bound, None)
            factors = found
        rounding = zonotopes.image_error(direction, self.centre, self.size, len(weights))
        value = float(direction @ self.centre + bound + rounding)
        return Optimum(value, self.centre + self.generators @ factors)

    def _oracle(self) -> Oracle:
        return partial(self._extreme, program=self.program() if len(self.rows) else None)

    def outline(self) -> Polytope:
        normals = self.hull.normals if len(self.rows) else np.zeros((0, 2))
        limits = [optimum.bound for optimum in self.extremes(normals)]
        generators = self.generators[:, self.generators.any(axis=0)]
        halfplanes = zip(normals, limits, strict=True)
        return Polytope(*zonotopes.cut_zonogon(self.centre, generators, halfplanes))

    @cached_property
    def is_empty(self) -> bool:
        return len(self.rows) > 0 and self.extreme(np.zeros(len(self.centre))).point is None

    def contains(self, points: Array) -> Array:
        """False only where it is proven."""
        slack = tolerance(self.size, np.abs(points) + np.abs(self.centre))
        lower, upper = self.box
        found = within(points, lower - slack, upper + slack)
        open_ = np.flatnonzero(found)
        if len(open_) > 4:
            open_ = self._sieve(points, slack, found, open_)
        rows = np.vstack([self.rows, self.generators])
        for i in open_:
            offset = points[i] - self.centre
            low, high = np.r_[self.low, offset - slack[i]], np.r_[self.high, offset + slack[i]]
            found[i] = not replace(self, rows=rows, low=low, high=high).is_empty
        return found

    def _sieve(self, points: Array, slack: Array, found: Array, open_: Array) -> Array:
        """Settle most points in bulk, in `found`; return those that need a solver."""
        reach = np.abs(self.rows).sum(axis=1)
        low, high = np.maximum(self.low, -reach), np.minimum(self.high, reach)
        lifted = _block_diagonal(np.vstack([self.generators, self.rows]), np.zeros((0, len(low))))
        lifted[len(self.centre) :, self.generators.shape[1] :] = np.diag(0.5 * (high - low))
        if len(lifted) > 40:
            return open_
        undecided = []
        for part in np.array_split(open_, 1 + len(open_) * lifted.size // 2_000_000):
            rest = np.ones((len(part), 1))
            offsets = np.hstack([points[part] - self.centre, rest * 0.5 * (low + high)])
            spare = np.hstack([slack[part], rest * CLOSE * reach])
            answer = membership(np.broadcast_to(lifted, (len(part), *lifted.shape)), offsets, spare)
            found[part[answer.outside]] = False
            undecided.append(part[~(answer.inside | answer.outside)])
        return np.concatenate(undecided)

    def mapped(self, matrix: Array, offset: Any = 0.0) -> ConstrainedZonotope:
        return replace(
            self, centre=matrix @ self.centre + offset, generators=matrix @ self.generators
        )

    def cut(self, normals: Array, low: Any, high: Any) -> ConstrainedZonotope:
        """The part where low <= normals @ x <= high."""
        rows, low, high = zonotopes.slab_constraints(
            self.centre, self.generators, self.size, normals, low, high
        )
        if not len(rows):
            return self
        return replace(
            self,
            rows=np.vstack([self.rows, rows]),
            low=np.concatenate([self.low, low]),
            high=np.concatenate([self.high, high]),
        )

    def times(self, other: ConstrainedZonotope) -> ConstrainedZonotope:
        return ConstrainedZonotope(
            np.concatenate([self.centre, other.centre]),
            _block_diagonal(self.generators, other.generators),
            _block_diagonal(self.rows, other.rows),
            np.concatenate([self.low, other.low]),
            np.concatenate([self.high, other.high]),
        )

    def meet(self, other: ConstrainedZonotope, R: Array) -> ConstrainedZonotope:
        """{x in self : R x in other}."""
        if not len(other.rows) and (np.count_nonzero(other.generators, axis=0) <= 1).all():
            return self.cut(R, *other.box)
        both = self.times(other).cut(np.hstack([R, -np.eye(len(R))]), 0.0, 0.0)
        return both.mapped(np.eye(len(self.centre), len(both.centre)))

    def matrices(self) -> Matrices:
        reach = np.abs(self.rows).sum(axis=1)
        low, high = np.maximum(self.low, -reach), np.minimum(self.high, reach)
        if (low > high + ON_PLANE * reach).any():
            return matrices.empty(len(self.centre))
        slack = 0.5 * (high - low)
        slack[slack <= ROW_SLACK * reach] = 0.0
        whole = matrices.zonotope(self.generators, self.centre)
        whole = replace(whole, drift=tolerance(0 * self.size, self.centre))
        return whole.constrained(self.rows, 0.5 * (low + high), slack)


def _block_diagonal(first: Array, second: Array) -> Array:
    joined = np.zeros(np.add(first.shape, second.shape))
    joined[: len(first), : first.shape[1]], joined[len(first) :, first.shape[1] :] = first, second
    return joined


@dataclass(frozen=True, eq=False)
class Polytope(Convex):
    """The hull of the rows of `corners`, widened by `margin` along each axis.

    In the plane the corners go around it in order.
    """

    corners: Array
    margin: Array

    @staticmethod
    def around(points: Array, margin: Array) -> Polytope:
        """From points in any order."""
        if points.shape[1] != 2:
            return Polytope(points, margin)
        vertices, _ = hull_vertices(points, np.zeros(len(points), dtype=int))
        return Polytope(points[vertices], supports.hull_margin(points, margin))

    @property
    def dim(self) -> int:
        return self.corners.shape[1]

    @property
    def vertices(self) -> Array:
        return self.corners if self.dim == 2 else self.hull.vertices

    @cached_property
    def section(self) -> ConstrainedZonotope:
        core = ConstrainedZonotope.spanned_by(self.corners)
        both = core.times(ConstrainedZonotope.between(-self.margin, self.margin))
        return both.mapped(np.tile(np.eye(len(self.margin)), 2))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return self.corners.min(axis=0) - self.margin, self.corners.max(axis=0) + self.margin

    def holds(self, point: Array) -> bool:
        """False only where it is proven. The nearest mixture of corners mostly saves an LP."""
        from scipy.optimize import nnls

        offsets = (self.corners - point).T
        reach = np.abs(offsets).max(axis=1)
        scale = ratio(np.where(reach > self.margin, 1.0, 0.0), reach)
        system = np.vstack([offsets * scale[:, None], np.ones(len(self.corners))])
        with suppress(RuntimeError):  # which is how nnls gives up
            weights = nnls(system, np.eye(len(system))[-1])[0]
            miss = offsets @ weights / weights.sum()
            if (np.abs(miss) <= self.margin).all():
                return True
            away = (-miss * scale * scale)[None]
            least = -supports.vertex_support(point[None], 0 * point, -away)
            if supports.vertex_support(self.corners, self.margin, away) < least:
                return False
        return bool(self.section.contains(point[None])[0])

    def outline(self) -> Polytope:
        return self

    def extreme(self, direction: Array) -> Optimum:
        point = self.corners[np.argmax(self.corners @ direction)]
        spare = np.abs(direction) @ (self.margin + supports.vertex_error(self.corners))
        return Optimum(float(direction @ point + spare), point)

    def mapped(self, matrix: Array, offset: Any = 0.0) -> Convex:
        if self.dim != 2:
            image = supports.mapped_vertices(self.corners, self.margin, matrix, offset)
            return Polytope.around(*image)
        # An invertible map of the plane keeps the corners in order, so no new hull is needed.
        if len(matrix) == 1:
            top, bottom = (self.extreme(sign * matrix[0]).bound for sign in (1, -1))
            return ConstrainedZonotope.between(np.array([-bottom]), np.array([top])).mapped(
                np.eye(1), offset
            )
        if len(matrix) != 2 or matrix[0, 0] * matrix[1, 1] == matrix[0, 1] * matrix[1, 0]:
            return self.section.mapped(matrix, offset)
        return Polytope(self.corners @ matrix.T + offset, np.abs(matrix) @ self.margin)


def unstacked(shapes: Polytopes) -> list[Convex]:
    """From the bulk form, an object for each piece."""
    return list(map(Polytope, shapes.split(), shapes.margins))


def stacked_outlines(pieces: Iterable[Convex]) -> Polytopes:
    """In the plane: the outlines in bulk form, without the empty ones. Some may turn clockwise."""
    outlines = [piece.outline() for piece in pieces]
    outlines = [outline for outline in outlines if len(outline.corners)]
    return Polytopes(
        np.vstack([np.zeros((0, 2)), *(outline.corners for outline in outlines)]),
        np.array([len(outline.corners) for outline in outlines], dtype=int),
        np.reshape([outline.margin for outline in outlines], (-1, 2)),
    )
