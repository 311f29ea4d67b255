"""Whether points lie on the graph of a pipeline, for many at once.

A point gives the inputs. Intervals through the stages can show it to be outside; Newton's method
on the places within the bands can show it to be inside.
"""

from __future__ import annotations

import numpy as np

from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.rounding import sum_error
from symreach.common.arrays import Array
from symreach.dynamics.compiled.cells import Cells
from symreach.dynamics.compiled.pipeline import Pipeline
from symreach.kernel.cells import cell_image
from symreach.kernel.tolerances import tolerance
from symreach.solve.membership import membership

NEWTON_STEPS = 5


class Pointwise:
    def __init__(self, pipeline: Pipeline, cells: list[Cells]) -> None:
        self.pipeline, self.cells = pipeline, cells
        shown, places = np.unique(pipeline.plain_inputs(pipeline.outputs), return_index=True)
        self.known, self._places = shown[shown >= 0], places[shown >= 0]
        free = np.ones(pipeline.size, dtype=bool)
        free[self.known] = False
        for stage in cells:
            free[stage.leaves] = stage.radii.any(axis=0)
        self._free, self._factor = free, np.cumsum(free) - 1
        self._slack = pipeline.slack(pipeline.outputs)

    def coordinates(self, inputs: Array) -> Array:
        """Where a point shows these inputs."""
        return self._places[np.searchsorted(self.known, inputs)]

    def around(self, points: Array) -> tuple[Array, Array]:
        """The known inputs, to within rounding, and within the pipeline's box."""
        low, high = self.pipeline.lower[self.known], self.pipeline.upper[self.known]
        given = points[..., self._places]
        slack = sum_error(4, np.abs(given))
        return np.clip(given - slack, low, high), np.clip(given + slack, low, high)

    @quietly
    def decide(self, points: Array) -> tuple[Array, Array]:
        """Which points are inside, and which are outside."""
        inside, outside = np.zeros((2, len(points)), dtype=bool)
        each = self.pipeline.size * (1 + self._free.sum()) + 200
        for part in np.array_split(np.arange(len(points)), 1 + len(points) * each // 3_000_000):
            reached = self._intervals(points[part])
            slack = self._slack + tolerance(
                np.maximum(reached.hi - reached.lo, 0), 4 * points[part]
            )
            outside[part] = ~(
                (reached.lo - slack <= points[part]) & (points[part] <= reached.hi + slack)
            ).all(axis=1)
            open_ = ~outside[part]
            inside[part[open_]] = self._witness(points[part[open_]], 4 * slack[open_])
        return inside, outside

    def _intervals(self, points: Array) -> Interval:
        pipeline, count = self.pipeline, len(points)
        low, high = np.zeros((2, pipeline.size, count))
        low[: pipeline.inputs] = pipeline.lower[:, None]
        high[: pipeline.inputs] = pipeline.upper[:, None]
        low[self.known], high[self.known] = (end.T for end in self.around(points))
        alive = np.ones(count, dtype=bool)
        for stage in self.cells:
            args = stage.args.enclose(Interval(low, high))
            lower, upper = args.lo.T - stage.slack, args.hi.T + stage.slack
            point, cell = stage.meeting(lower, upper)
            box = Interval(
                np.maximum(lower[point], stage.lower[cell]),
                np.minimum(upper[point], stage.upper[cell]),
            )
            maps = (stage.anchors, stage.centres, stage.slopes, stage.radii, stage.remainder)
            image = cell_image(box, *(part[cell] for part in maps))
            met, first = np.unique(point, return_index=True)
            alive &= np.isin(np.arange(count), met)
            if len(met):
                low[stage.leaves, met] = np.minimum.reduceat(image.lo, first).T
                high[stage.leaves, met] = np.maximum.reduceat(image.hi, first).T
        outputs = pipeline.outputs.enclose(Interval(low, high))
        return Interval(
            np.where(alive, outputs.lo, np.inf).T, np.where(alive, outputs.hi, -np.inf).T
        )

    def _witness(self, points: Array, slack: Array) -> Array:
        found, open_ = np.zeros(len(points), dtype=bool), np.arange(len(points))
        factors = np.zeros((len(points), self._free.sum()))
        for _ in range(NEWTON_STEPS):
            if not len(open_):
                break
            outputs, valid = self._evaluate(points[open_], factors)
            missing, jacobian = points[open_] - outputs[..., 0], outputs[..., 1:]
            found[open_] = valid & (np.abs(missing) <= slack[open_]).all(axis=1)
            stay = ~found[open_]
            open_, jacobian = open_[stay], jacobian[stay]
            wanted = missing[stay] + (jacobian @ factors[stay, :, None])[..., 0]
            factors = membership(jacobian, wanted, 0.25 * slack[open_]).factors
        return found

    def _evaluate(self, points: Array, factors: Array) -> tuple[Array, Array]:
        """Each output and its derivatives along the factors; and which points are on the mesh."""
        pipeline, count = self.pipeline, len(points)
        values = np.zeros((count, pipeline.size, 1 + factors.shape[1]))

        def add_noise(variables: Array, radii: Array) -> None:
            free = self._free[variables]
            columns = self._factor[variables[free]]
            values[:, variables[free], 0] += radii[..., free] * factors[:, columns]
            values[:, variables[free], 1 + columns] = radii[..., free]

        box = Interval(pipeline.lower, pipeline.upper)
        values[:, : pipeline.inputs, 0] = box.mid
        values[:, self.known, 0] = Interval(*self.around(points)).mid
        add_noise(np.arange(pipeline.inputs), box.radius)
        valid = np.ones(count, dtype=bool)
        for stage in self.cells:
            args = stage.args.weights @ values[:, stage.args.used]
            args[..., 0] += stage.args.constant
            at = np.clip(args[..., 0], stage.lower.min(axis=0), stage.upper.max(axis=0))
            point, cells = stage.meeting(at - stage.slack, at + stage.slack)
            cell = np.full(count, -1)
            cell[point] = cells
            valid &= (cell >= 0) & (np.abs(at - args[..., 0]) <= stage.slack).all(axis=1)
            args[..., 0] -= stage.anchors[cell]
            values[:, stage.leaves] = stage.slopes[cell] @ args
            values[:, stage.leaves, 0] += stage.centres[cell]
            add_noise(np.arange(stage.leaves.start, stage.leaves.stop), stage.radii[cell])
        outputs = pipeline.outputs.weights @ values[:, pipeline.outputs.used]
        outputs[..., 0] += pipeline.outputs.constant
        return outputs, valid
