"""A stage as the piece-wise queries see it: on each cell, an affine map with an error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from symreach.common.arrays import Array, overlaps
from symreach.compiler.stage import Pipeline, Stage
from symreach.kernel.rounding import EPS
from symreach.program.affine import Rows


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

    def meeting(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Pairs of a box of arguments, given as a row, and a cell that it may meet."""
        boxes, cells = overlaps(lower, upper, self.lower, self.upper)
        if self.normals.shape[1] <= 2:
            return boxes, cells
        normals = self.normals[cells]
        least = (normals * np.where(normals > 0, lower[boxes, None], upper[boxes, None])).sum(
            axis=2
        )
        meet = (least <= self.offsets[cells]).all(axis=1)
        return boxes[meet], cells[meet]


def cells_of(pipeline: Pipeline) -> list[Cells]:
    firsts = np.cumsum([pipeline.inputs, *(stage.width for stage in pipeline.stages)])
    return [
        _cells(pipeline, stage, int(first))
        for stage, first in zip(pipeline.stages, firsts, strict=False)
    ]


def _cells(pipeline: Pipeline, stage: Stage, first: int) -> Cells:
    vertices, values = stage.vertices, stage.values + 0.5 * stage.thickness[:, None]
    count, corners, dim = vertices.shape
    lower, upper = vertices.min(axis=1), vertices.max(axis=1)
    # An input as it stands has no rounding of its own, and a vertex only that of its own size.
    # That keeps a mesh over many decades sharp at its small end.
    plain = pipeline.plain_inputs(stage.args) >= 0
    slack = pipeline.slack(stage.args) * ~plain
    rounding_radius = 4 * EPS * (np.abs(lower.min(axis=0)) + np.maximum(-lower, upper)) * plain
    anchors, centres = vertices[:, 0], values[:, 0]
    edges, rises = vertices[:, 1:] - anchors[:, None], values[:, 1:] - centres[:, None]
    # Across a cell no wider than rounding, a slope would be noise.
    inverse = np.divide(
        1.0,
        upper - lower,
        out=np.zeros_like(lower),
        where=upper - lower > 2 * (slack + rounding_radius) + 1e-200,
    )
    slopes = (
        np.linalg.pinv(edges * inverse[:, None], rcond=1e-10) @ rises * inverse[..., None]
    ).transpose(0, 2, 1)
    missed = np.abs(rises - edges @ slopes.transpose(0, 2, 1)).max(axis=1)
    remainder = missed + 16 * EPS * (
        np.abs(values).max(axis=1) + (np.abs(slopes) * (upper - lower)[:, None]).sum(axis=2)
    )
    axes = np.eye(dim)[:1] if stage.gate else np.eye(dim)
    normals = np.broadcast_to(np.vstack([axes, -axes]), (count, 2 * len(axes), dim))
    if corners == 3:
        sides = (np.roll(vertices, -1, axis=1) - vertices)[..., ::-1] * [1, -1]
        inward = (sides * (np.roll(vertices, -2, axis=1) - vertices)).sum(axis=2, keepdims=True) > 0
        normals = np.concatenate([normals, np.where(inward, -sides, sides)], axis=1)
    offsets = (normals @ vertices.transpose(0, 2, 1)).max(axis=2)
    offsets = offsets + 8 * EPS * (np.abs(normals) * np.maximum(-lower, upper)[:, None]).sum(axis=2)
    offsets += (np.abs(normals) * rounding_radius[:, None]).sum(axis=2)
    remainder += (np.abs(slopes) * rounding_radius[:, None]).sum(axis=2)
    lower, upper = lower - rounding_radius, upper + rounding_radius
    leaves = slice(first, first + stage.width)
    radii = 0.5 * stage.thickness
    return Cells(
        stage.args,
        slack,
        leaves,
        lower,
        upper,
        normals,
        offsets,
        anchors,
        centres,
        slopes,
        radii,
        remainder,
    )
