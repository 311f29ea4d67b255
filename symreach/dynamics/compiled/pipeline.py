"""A compiled program: a chain of meshed leaves, each tied to affine forms of earlier values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rows import row_slack
from symreach.common.arrays import Array
from symreach.program.affine import Rows
from symreach.sets.matrices import above, csr, diagonal, selector, zeros


@dataclass(frozen=True, eq=False)
class Stage:
    """Leaves on one mesh. In a cell each lies between the interpolant of its `values` and that
    plus its `thickness`."""

    args: Rows
    vertices: Array  # (cells, corners, arguments)
    values: Array  # (cells, corners, leaves)
    thickness: Array  # (cells, leaves)
    arguments: tuple[str, ...]
    expressions: tuple[str, ...]
    gate: bool = False  # its cells are told apart by an argument that is 0 or 1 already

    @property
    def width(self) -> int:
        return self.values.shape[2]

    @property
    def binaries(self) -> int:
        """With one for each cell; two cells share theirs."""
        cells = len(self.vertices)
        return 0 if self.gate else cells - (cells <= 2)

    @property
    def texts(self) -> tuple[str, ...]:
        return (*self.arguments, *self.expressions)

    @cached_property
    def extent(self) -> tuple[Array, Array]:
        """The least and the greatest value of each leaf."""
        return self.values.min(axis=(0, 1)), (self.values.max(axis=1) + self.thickness).max(axis=0)

    def only(self, cells: Array) -> Stage:
        return replace(
            self,
            vertices=self.vertices[cells],
            values=self.values[cells],
            thickness=self.thickness[cells],
        )


@dataclass(frozen=True, eq=False)
class Pipeline:
    """Variables are numbered: the inputs, which lie in a box, then each stage's leaves.

    Every true evaluation meets each row to within `slack` of that row.
    """

    lower: Array
    upper: Array
    stages: tuple[Stage, ...]
    outputs: Rows
    encoding: str = "sos"  # of its cells, in the matrices that it is lifted to

    @staticmethod
    def fence(box: Interval) -> Pipeline:
        """It hands on the inputs that lie in the box, and no others."""
        n = len(box.lo)
        same = Pipeline(box.lo, box.hi, (), Rows(selector(range(n), n), np.zeros(n)))
        return same.limiting(range(n), box.lo, box.hi)

    @property
    def inputs(self) -> int:
        return len(self.lower)

    @property
    def size(self) -> int:
        return self.outputs.matrix.shape[1]

    @cached_property
    def magnitudes(self) -> Array:
        ends = [(self.lower, self.upper), *(stage.extent for stage in self.stages)]
        return np.concatenate([np.maximum(-low, high) for low, high in ends])

    def slack(self, rows: Rows, magnitudes: Array | None = None) -> Array:
        """Covers the rounding of the row, of the meshes' vertices and of the sums over them."""
        sizes = (self.magnitudes if magnitudes is None else magnitudes)[rows.used]
        terms = np.abs(rows.weights) @ sizes + np.abs(rows.constant)
        return row_slack(np.diff(rows.matrix.indptr), terms) + rows.error

    def plain_inputs(self, rows: Rows) -> Array:
        """For each row, the input that it is as it stands, or -1."""
        matrix, found = rows.matrix, np.full(len(rows), -1)
        single = np.flatnonzero(
            (np.diff(matrix.indptr) == 1) & (rows.constant == 0) & (rows.errors == 0)
        )
        weights = matrix.data[matrix.indptr[single]]
        variables = matrix.indices[matrix.indptr[single]]
        found[single] = np.where((weights == 1) & (variables < self.inputs), variables, -1)
        return found

    def with_inputs_shown(self, inputs: Sequence[int]) -> Pipeline:
        """With these inputs in front of the outputs."""
        matrix = above([selector(inputs, self.size), self.outputs.matrix])
        constant, error = (
            np.r_[np.zeros(len(inputs)), x] for x in (self.outputs.constant, self.outputs.errors)
        )
        return replace(self, outputs=Rows(matrix, constant, error=error))

    def showing(self, outputs: Sequence[int]) -> Pipeline:
        """With only these outputs, in this order."""
        rows, old = np.array(outputs, dtype=int), self.outputs
        return replace(
            self, outputs=Rows(old.matrix[rows], old.constant[rows], error=old.errors[rows])
        )

    def limiting(self, outputs: Sequence[int], lower: Array, upper: Array) -> Pipeline:
        """Without the evaluations in which these outputs leave these ranges."""
        limits = (
            Stage(
                self.showing([i]).outputs,
                np.array([[[low], [high]]]),
                np.zeros((1, 2, 0)),
                np.zeros((1, 0)),
                ("",),
                (),
            )
            for i, low, high in zip(outputs, lower, upper, strict=True)
        )
        return replace(self, stages=(*self.stages, *limits))

    def then(self, second: Pipeline) -> Pipeline:
        """`second`, fed with the outputs of this one."""
        extra = second.size - second.inputs
        feed = diagonal([self.outputs.matrix, selector(range(extra), extra)])
        shift = np.r_[self.outputs.constant, np.zeros(extra)]
        sizes = np.r_[
            np.abs(self.outputs.matrix) @ self.magnitudes + np.abs(self.outputs.constant),
            second.magnitudes[second.inputs :],
        ]
        errors = np.r_[
            self.slack(self.outputs) * (self.plain_inputs(self.outputs) < 0), np.zeros(extra)
        ]

        def fed(rows: Rows) -> Rows:
            lost = second.slack(rows, sizes) + abs(rows.matrix) @ errors
            return Rows(
                csr(rows.matrix @ feed),
                rows.matrix @ shift + rows.constant,
                error=lost + rows.error,
            )

        def widened(rows: Rows) -> Rows:
            return replace(rows, matrix=diagonal([rows.matrix, zeros(0, extra)]))

        stages = [replace(stage, args=widened(stage.args)) for stage in self.stages]
        stages += [replace(stage, args=fed(stage.args)) for stage in second.stages]
        return replace(self, stages=tuple(stages), outputs=fed(second.outputs))
