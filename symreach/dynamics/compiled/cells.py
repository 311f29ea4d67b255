"""A stage of a pipeline as queries see it: on each cell, an affine map with an error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from symreach.common.arrays import Array, overlaps
from symreach.dynamics.compiled.pipeline import Pipeline, Stage
from symreach.kernel.cells import cell_offsets, cell_remainder, may_meet, vertex_radius
from symreach.program.affine import Rows

# These only steer the fit of slopes; the kernel bounds what any slopes leave.
NARROWEST = 1e-200  # along a narrower cell, a slope could overflow
SLIVER = 1e-10  # a triangle thinner than this, for its box, gets no slope across it


@dataclass(frozen=True)
class Cells:
    """Where normals @ args <= offsets, leaves = centres + slopes @ (args - anchors) ± radii.

    Each argument is known to within `slack`, and each leaf to within `remainder` more.
    """

    args: Rows
    slack: Array
    leaves: slice  # among the pipeline's variables
    lower: Array
    upper: Array
    normals: Array  # (cells, sides, arguments)
    offsets: Array
    anchors: Array
    centres: Array
    slopes: Array  # (cells, leaves, arguments)
    radii: Array
    remainder: Array
    is_whole: bool  # whether they are triangles that are known to fill their box

    def take(self, chosen: Array) -> Cells:
        names = "lower upper normals offsets anchors centres slopes radii remainder"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names.split()})

    def values(self, cells: Array | slice, points: Array) -> Array:
        """The middle of each cell's bands at a point, in floats."""
        rises = np.einsum("pla,pa->pl", self.slopes[cells], points - self.anchors[cells])
        return np.asarray(self.centres[cells] + rises)

    def meeting(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Pairs of a box of arguments, given as a row, and a cell that it may meet."""
        boxes, cells = overlaps(lower, upper, self.lower, self.upper)
        if self.normals.shape[1] <= 2:
            return boxes, cells
        meet = may_meet(self.normals[cells], self.offsets[cells], lower[boxes], upper[boxes])
        return boxes[meet], cells[meet]


def cells_of(pipeline: Pipeline) -> list[Cells]:
    firsts = np.cumsum([pipeline.inputs, *(stage.width for stage in pipeline.stages)])
    return [
        _cells(pipeline, stage, int(first))
        for stage, first in zip(pipeline.stages, firsts, strict=False)
    ]


def _cells(pipeline: Pipeline, stage: Stage, first: int) -> Cells:
    vertices, values = stage.vertices, stage.values + 0.5 * stage.thickness[:, None]
    lower, upper = vertices.min(axis=1), vertices.max(axis=1)
    # An input as it stands has no rounding of its own, and a vertex only that of its own size.
    # That keeps a mesh over many decades sharp at its small end.
    plain = pipeline.plain_inputs(stage.args) >= 0
    slack = pipeline.slack(stage.args) * ~plain
    rounding_radius = vertex_radius(lower, upper) * plain
    slopes = _fitted_slopes(vertices, values, slack + rounding_radius)
    normals = _normals(vertices, stage.gate)
    return Cells(
        args=stage.args,
        slack=slack,
        leaves=slice(first, first + stage.width),
        lower=lower - rounding_radius,
        upper=upper + rounding_radius,
        normals=normals,
        offsets=cell_offsets(vertices, normals, rounding_radius),
        anchors=vertices[:, 0],
        centres=values[:, 0],
        slopes=slopes,
        radii=0.5 * stage.thickness,
        remainder=cell_remainder(vertices, values, slopes, rounding_radius),
        is_whole=_fills_its_box(vertices),
    )


def _fills_its_box(vertices: Array) -> bool:
    """Whether each side of a triangle is shared with another, or lies on the box's edge.

    The triangles of a mesh do not overlap, so their union then has no other boundary.
    """
    if vertices.shape[1] != 3:
        return False
    points, numbers = np.unique(vertices.reshape(-1, 2), axis=0, return_inverse=True)
    corners = numbers.reshape(-1, 3)
    sides = np.sort(np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2), axis=1)
    sides, counts = np.unique(sides, axis=0, return_counts=True)
    ends = points[sides[counts != 2]]
    on_edge = (ends == points.min(axis=0)).all(axis=1) | (ends == points.max(axis=0)).all(axis=1)
    return bool(on_edge.any(axis=1).all())


def _fitted_slopes(vertices: Array, values: Array, noise: Array) -> Array:
    """By least squares. Across a cell no wider than its `noise`, a slope would mean nothing."""
    edges, rises = vertices[:, 1:] - vertices[:, :1], values[:, 1:] - values[:, :1]
    widths = np.ptp(vertices, axis=1)
    scale = np.divide(1.0, widths, out=np.zeros_like(widths), where=widths > 2 * noise + NARROWEST)
    slopes = np.linalg.pinv(edges * scale[:, None], rcond=SLIVER) @ rises * scale[..., None]
    return slopes.transpose(0, 2, 1)


def _normals(vertices: Array, gate: bool) -> Array:
    """Outward: those of each cell's box, then those of a triangle's sides."""
    count, corners, dim = vertices.shape
    axes = np.eye(dim)[:1] if gate else np.eye(dim)
    normals = np.broadcast_to(np.vstack([axes, -axes]), (count, 2 * len(axes), dim))
    if corners != 3:
        return normals
    sides = (np.roll(vertices, -1, axis=1) - vertices)[..., ::-1] * [1, -1]
    inward = (sides * (np.roll(vertices, -2, axis=1) - vertices)).sum(axis=2, keepdims=True) > 0
    return np.concatenate([normals, np.where(inward, -sides, sides)], axis=1)
