"""Collects stages into a pipeline, keeping a range for every variable on the way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from symreach.arrays import EPS, Array
from symreach.compiler.meshes import MOST_CELLS, Mesh
from symreach.compiler.stage import Pipeline, Stage
from symreach.frontend.affine import Affine, Rows


@dataclass(frozen=True)
class Grid:
    """How leaves are meshed."""

    cells: int | None  # along each axis; None to follow the tolerance
    uniform: bool
    binaries: float = np.inf  # give up past this many in all


class Assembly:
    """Forms here are over the pipeline's variables."""

    def __init__(self, lower: Array, upper: Array, grid: Grid) -> None:
        self.grid, self.binaries = grid, 0
        self._box = lower, upper
        self._ranges = list(zip(lower.tolist(), upper.tolist(), strict=True))
        self._stages: list[
            tuple[Sequence[Affine], Mesh, tuple[str, ...], tuple[str, ...], bool]
        ] = []
        self._gates: dict[tuple[Affine, Affine], Affine] = {}

    @property
    def cell_limit(self) -> int:
        """For the next mesh."""
        return int(np.clip(self.grid.binaries - self.binaries, 2, MOST_CELLS))

    def add(
        self,
        args: Sequence[Affine],
        mesh: Mesh,
        arguments: Sequence[str],
        expressions: Sequence[str],
        gate: bool = False,
    ) -> list[Affine]:
        """A stage; returns its leaves."""
        first = len(self._ranges)
        low, high = (
            mesh.values.min(axis=(0, 1)),
            (mesh.values.max(axis=1) + mesh.thickness).max(axis=0),
        )
        self._ranges += zip(low.tolist(), high.tolist(), strict=True)
        self._stages.append((args, mesh, tuple(arguments), tuple(expressions), gate))
        self.binaries += 0 if gate else len(mesh.vertices) - (len(mesh.vertices) <= 2)
        return [Affine.variable(index) for index in range(first, len(self._ranges))]

    def _range(self, form: Affine) -> tuple[float, float]:
        ends = np.array([self._ranges[v] for v in form.terms]) * np.array(
            [[float(w)] for w in form.terms.values()]
        )
        constant = float(form.constant)
        rounding = (len(ends) + 16) * EPS * (np.abs(ends).sum() + abs(constant))
        return constant + ends.min(axis=1).sum() - rounding, constant + ends.max(
            axis=1
        ).sum() + rounding

    def select(self, switch: Affine, on: Affine, off: Affine) -> Affine:
        """off + switch · (on - off), exactly and with no binary, as the hull of two segments."""
        difference = on - off
        if switch.is_constant:
            return on if switch.constant > Fraction(1, 2) else off
        if difference.is_constant:
            return off + switch * difference.constant
        if (switch, difference) not in self._gates:
            low, high = self._range(difference)
            vertices = np.array([[[0.0, low], [0.0, high]], [[1.0, low], [1.0, high]]])
            mesh = Mesh(vertices, vertices[..., :1] * vertices[..., 1:], np.zeros((2, 1)))
            (self._gates[switch, difference],) = self.add(
                [switch, difference], mesh, ["", ""], [""], gate=True
            )
        return off + self._gates[switch, difference]

    def finish(self, outputs: Sequence[Affine]) -> Pipeline:
        size = len(self._ranges)
        stages = (Stage(Rows.of(args, size), *mesh, *rest) for args, mesh, *rest in self._stages)  # type: ignore[arg-type]
        return Pipeline(*self._box, tuple(stages), Rows.of(outputs, size))
