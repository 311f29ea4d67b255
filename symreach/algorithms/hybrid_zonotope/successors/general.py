"""Carries convex pieces through a pipeline in any dimension, with a small LP at each cut."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import islice, product

import numpy as np

from symreach.algorithms.hybrid_zonotope.successors.engine import Engine, Front
from symreach.arithmetic.rounding import upper_bound
from symreach.arithmetic.rows import mapped_remainder
from symreach.common.arrays import Array, axis_directions
from symreach.common.budget import Deadline
from symreach.dynamics.compiled.cells import NARROWEST, Cells
from symreach.kernel.cells import covering_map, map_rounding, passed_on
from symreach.program.affine import Rows
from symreach.sets.convex import ConstrainedZonotope, Convex
from symreach.sets.geometry import enclosure
from symreach.sets.lazy import Answer, in_pieces, out_of_time, support_of_pieces, too_many

MOST_ENTRIES = 25_000_000  # of all pieces' forms within one step
NEGLIGIBLE = 1e-12  # of each output's size: a free factor that moves none by more is boxed
FIT_CUTOFF = 1e-6  # a fit over several cells has no slope along a direction this thin


@dataclass(frozen=True, eq=False)
class GeneralFront(Front):
    sections: list[ConstrainedZonotope]
    exact: bool = True
    used: list[Array] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.sections)

    def pieces(self) -> list[Convex]:
        return list(self.sections)

    def support(self, directions: Array) -> Answer:
        return Answer(support_of_pieces(self.pieces(), directions), self.exact or not len(self))

    def contains(self, points: Array) -> Array:
        return in_pieces(self.pieces(), points)


@dataclass(frozen=True)
class _Piece:
    """A piece within a step, over all of the pipeline's variables, each to within `remainder`."""

    variables: ConstrainedZonotope
    remainder: Array

    def forms(self, rows: Rows, slack: Array) -> tuple[ConstrainedZonotope, Array]:
        whole, weights = self.variables, rows.weights
        centre, generators = whole.centre[rows.used], whole.generators[rows.used]
        remainder = slack + mapped_remainder(
            weights, rows.rounding, centre, generators, self.remainder[rows.used]
        )
        return ConstrainedZonotope(
            weights @ centre + rows.constant,
            weights @ generators,
            whole.rows,
            whole.low,
            whole.high,
        ), remainder

    def with_leaves(
        self,
        leaves: slice,
        args: ConstrainedZonotope,
        slopes: Array,
        centres: Array,
        radii: Array,
        remainder: Array,
    ) -> _Piece:
        """leaves = centres + slopes @ args ± radii. Each variable owns a column at the end."""
        centre = self.variables.centre.copy()
        generators = self.variables.generators.copy()
        remainders = self.remainder.copy()
        centre[leaves] = centres + slopes @ args.centre
        generators[leaves] = slopes @ args.generators
        own = np.arange(leaves.start, leaves.stop)
        generators[own, own - len(centre)] = radii
        remainders[leaves] = remainder + map_rounding(
            centres, slopes, np.abs(args.centre) + args.size
        )
        return _Piece(
            ConstrainedZonotope(centre, generators, args.rows, args.low, args.high), remainders
        )


class General(Engine):
    budgets = (1, 64, 1024, 16_384)

    def start(self, pieces: list[Convex], exact: bool) -> Front:
        return GeneralFront([piece.section for piece in pieces], exact)

    def advance(self, front: GeneralFront, budget: int, thin: bool, deadline: Deadline) -> Front:
        sections, exact = front.sections, front.exact
        random = np.random.default_rng(0)
        if (len(sections) > max(1, budget // 2) and not exact) or len(sections) > budget:
            keep, exact = max(1, budget // 4), False
            if thin:
                sections = [sections[i] for i in random.permutation(len(sections))[:keep]]
            else:
                sections = enclosure(list(sections), keep, len(self.state_inputs), deadline)
        parts, used = list(map(self._enter, sections)), []
        for cells in self.cells:
            crossed: list[_Piece] = []
            used.append(np.zeros(len(cells.lower), dtype=bool))
            for done, part in enumerate(parts):
                if deadline.passed:
                    raise out_of_time()
                if len(crossed) * part.variables.generators.size > MOST_ENTRIES:
                    raise too_many(len(crossed))
                args, remainder = part.forms(cells.args, cells.slack)
                met, low, high = _cells_met(cells, args, remainder)
                used[-1][met] = True
                room = max(1, budget - len(crossed) - (len(parts) - done - 1))
                if len(met) > room and not thin:
                    crossed.append(_relaxed(part, cells, args, remainder, met, low, high))
                else:
                    chosen = met if len(met) <= room else random.permutation(met)
                    children = filter(
                        None,
                        (
                            _in_cell(part, cells, args, remainder, cell, low, high)
                            for cell in chosen
                        ),
                    )
                    crossed += islice(children, room)
                exact &= len(met) <= room
            parts = crossed
        return GeneralFront(list(map(self._leave, parts)), exact, list(map(np.flatnonzero, used)))

    def _enter(self, piece: ConstrainedZonotope) -> _Piece:
        size, width = self.pipeline.size, piece.generators.shape[1]
        centre, generators = np.zeros(size), np.zeros((size, width + size))
        centre[self.state_inputs] = piece.centre
        generators[self.state_inputs, :width] = piece.generators
        centre[self.signals] = self.signal_box.mid
        generators[self.signals, width + self.signals] = self.signal_box.radius
        rows = np.hstack([piece.rows, np.zeros((len(piece.rows), size))])
        return _Piece(
            ConstrainedZonotope(centre, generators, rows, piece.low, piece.high), np.zeros(size)
        )

    def _leave(self, part: _Piece) -> ConstrainedZonotope:
        outputs, remainder = part.forms(self.pipeline.outputs, self.output_slack)
        generators, rows = outputs.generators, outputs.rows
        # Factors that no cut holds, and that move one output or barely any, share one column each.
        tiny = (np.abs(generators) <= NEGLIGIBLE * outputs.size[:, None]).all(axis=0)
        loose = ~rows.any(axis=0) & (tiny | (np.count_nonzero(generators, axis=0) <= 1))
        sides = upper_bound(
            remainder + np.abs(generators[:, loose]).sum(axis=1), generators.shape[1]
        )
        rows = np.hstack([rows[:, ~loose], np.zeros((len(rows), len(sides)))])
        return replace(
            outputs, generators=np.hstack([generators[:, ~loose], np.diag(sides)]), rows=rows
        )


def _cells_met(
    cells: Cells, args: ConstrainedZonotope, remainder: Array
) -> tuple[Array, Array, Array]:
    """The cells that the arguments may lie in, and the arguments' box."""
    low, high = args.box[0] - remainder, args.box[1] + remainder
    met = cells.meeting(low[None], high[None])[1]
    if len(args.rows) and (len(met) > 1 or not _holds(cells, met, low, high)):
        dim = len(low)
        ends = np.array([optimum.bound for optimum in args.extremes(axis_directions(dim))])
        if (ends == -np.inf).any():
            return met[:0], low, high
        low = np.maximum(low, -ends[dim:] - remainder)
        high = np.minimum(high, ends[:dim] + remainder)
        met = cells.meeting(low[None], high[None])[1]
    return met, low, high


def _holds(cells: Cells, chosen: Array, low: Array, high: Array) -> bool:
    normals = cells.normals[chosen]
    return bool(
        ((normals * np.where(normals > 0, high, low)).sum(axis=-1) <= cells.offsets[chosen]).all()
    )


def _in_cell(
    part: _Piece,
    cells: Cells,
    args: ConstrainedZonotope,
    remainder: Array,
    cell: Array,
    low: Array,
    high: Array,
) -> _Piece | None:
    normals, slopes = cells.normals[cell], cells.slopes[cell]
    limits = cells.offsets[cell] + np.abs(normals) @ remainder
    cuts = (normals * np.where(normals > 0, high, low)).sum(axis=1) > limits
    if cuts.any():
        args = args.cut(normals[cuts], -np.inf, limits[cuts])
        # Along one axis, a convex piece meets every cell between its two ends.
        if len(normals) > 2 and args.is_empty:
            return None
    anchor = cells.anchors[cell]
    remainder = cells.remainder[cell] + passed_on(slopes, anchor, remainder)
    return part.with_leaves(
        cells.leaves,
        args,
        slopes,
        cells.centres[cell] - slopes @ anchor,
        cells.radii[cell],
        remainder,
    )


def _relaxed(
    part: _Piece,
    cells: Cells,
    args: ConstrainedZonotope,
    remainder: Array,
    met: Array,
    low: Array,
    high: Array,
) -> _Piece:
    """One affine map, with an error that covers all the cells met."""
    dim = len(low)
    ends = np.maximum(cells.lower[met], low)[:, None], np.minimum(cells.upper[met], high)[:, None]
    corners = np.where(np.array(list(product([True, False], repeat=dim))), *ends)
    values = cells.centres[met, None] + (corners - cells.anchors[met, None]) @ cells.slopes[
        met
    ].transpose(0, 2, 1)
    points = corners.reshape(-1, dim)
    middle, scale = points.mean(axis=0), np.ptp(points, axis=0) + 1e3 * remainder + NARROWEST
    flat = values.reshape(len(points), -1)
    slopes = (
        np.linalg.lstsq((points - middle) / scale, flat - flat.mean(axis=0), rcond=FIT_CUTOFF)[0].T
        / scale
    )
    centres, radii, rounding = covering_map(
        corners, values, cells.radii[met] + 2 * cells.remainder[met], slopes, remainder
    )
    args = args.cut(np.eye(dim), points.min(axis=0) - remainder, points.max(axis=0) + remainder)
    return part.with_leaves(cells.leaves, args, slopes, centres, radii, rounding)
