"""Collects stages into a pipeline, keeping a range for every variable on the way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from symreach.algorithms.hybrid_zonotope.meshes.grading import Grading, Gradings
from symreach.algorithms.hybrid_zonotope.meshes.grids import MOST_CELLS, Mesh
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rows import enclose_sum, lift_error, lifted_sizes, row_slack
from symreach.common.arrays import Array
from symreach.dynamics.compiled.pipeline import Pipeline, Stage
from symreach.program.affine import Affine, Rows


@dataclass(frozen=True)
class Meshing:
    """How leaves are meshed."""

    cells: int | None  # along each axis; None to follow the tolerance
    uniform: bool
    binaries: float = np.inf  # give up past this many in all
    gradings: Gradings = field(default_factory=dict)


class Added(NamedTuple):
    """A stage's leaves, and what rounding does to it."""

    leaves: list[Affine]
    shifts: Array  # how far each argument may be off
    noise: Array  # how far each leaf may be off besides


class Assembly:
    """Forms here are over the pipeline's variables, and over choices, which have negative numbers.

    A choice stands for a form whose range is far less than its terms suggest.
    """

    def __init__(self, lower: Array, upper: Array, meshing: Meshing) -> None:
        self.meshing, self.binaries = meshing, 0
        self._box = lower, upper
        self._ranges = dict(enumerate(zip(lower.tolist(), upper.tolist(), strict=True)))
        self._sizes: list[float] = np.maximum(-lower, upper).tolist()  # as the lift sees them
        self._choices: list[Affine] = []
        self._drifts: dict[int, float] = {}  # how far a whole-numbered value may be off
        self._stages: list[
            tuple[Sequence[Affine], Mesh, tuple[str, ...], tuple[str, ...], bool]
        ] = []
        self._gates: dict[tuple[Affine, Affine], tuple[Affine, float]] = {}

    @property
    def cell_limit(self) -> int:
        """For the next mesh."""
        return int(np.clip(self.meshing.binaries - self.binaries, 2, MOST_CELLS))

    def grading(self, arguments: Sequence[str], expressions: Sequence[str]) -> Grading | None:
        return self.meshing.gradings.get((*arguments, *expressions))

    def add(
        self,
        args: Sequence[Affine],
        mesh: Mesh,
        arguments: Sequence[str],
        expressions: Sequence[str],
        gate: bool = False,
    ) -> Added:
        first, args = len(self._sizes), list(map(self._expanded, args))
        low = mesh.values.min(axis=(0, 1))
        high = (mesh.values.max(axis=1) + mesh.thickness).max(axis=0)
        self._ranges.update(enumerate(zip(low.tolist(), high.tolist(), strict=True), first))
        sizes = lifted_sizes(mesh.values) + mesh.thickness.max(axis=0)
        self._sizes += sizes.tolist()
        self._stages.append((args, mesh, tuple(arguments), tuple(expressions), gate))
        self.binaries += 0 if gate else len(mesh.vertices) - (len(mesh.vertices) <= 2)
        shifts = np.array(list(map(self.rounding, args)))
        shifts += 2 * lift_error(lifted_sizes(mesh.vertices))
        leaves = [Affine.variable(index) for index in range(first, len(self._sizes))]
        noise = lift_error(sizes)
        self._drifts.update(enumerate(noise.tolist(), first))
        return Added(leaves, shifts, noise)

    def _expanded(self, form: Affine) -> Affine:
        if min(form.terms, default=0) >= 0:
            return form
        return form.substitute(lambda v: self._choices[~v] if v < 0 else Affine.variable(v))

    def rounding(self, form: Affine) -> float:
        """How far a point of the set can be off this row: its slack, and the error that covers."""
        form = self._expanded(form)
        if (
            not form.constant
            and list(form.terms.values()) == [1]
            and max(form.terms) < len(self._box[0])
        ):
            return 0.0  # an input as it stands
        terms = sum(abs(float(weight)) * self._sizes[v] for v, weight in form.terms.items())
        return 2 * float(row_slack(len(form.terms), terms + abs(float(form.constant))))

    def _range(self, form: Affine) -> Interval:
        """The better of what the choices say and what the variables behind them do."""
        a, b = map(self._sum_of_ranges, (form, self._expanded(form)))
        return Interval(max(a.lo, b.lo), min(a.hi, b.hi))

    def _sum_of_ranges(self, form: Affine) -> Interval:
        weights = np.array(list(map(float, form.terms.values())))
        ranges = np.array([self._ranges[v] for v in form.terms]).reshape(-1, 2)
        return enclose_sum(weights, float(form.constant), ranges)

    def select(self, switch: Affine, on: Affine, off: Affine) -> tuple[Affine, float]:
        """off + switch · (on - off), as the hull of two segments with no binary; its rounding."""
        slip = self._drift(switch) * float(self._range(on - off).magnitude)
        switch, difference = self._expanded(switch), self._expanded(on - off)
        if switch.is_constant:
            return (on if switch.constant > Fraction(1, 2) else off), 0.0
        if difference.is_constant:
            change, rounding = switch * difference.constant, 0.0
        else:
            if (switch, difference) not in self._gates:
                self._gates[switch, difference] = self._gate(switch, on - off)
            change, rounding = self._gates[switch, difference]
        choice, span = ~len(self._choices), self._range(on).hull(self._range(off))
        self._choices.append(self._expanded(off) + change)
        self._ranges[choice] = float(span.lo), float(span.hi)
        self._drifts[choice] = max(self._drift(on), self._drift(off)) + rounding + slip
        return Affine.variable(choice), rounding + slip

    def _drift(self, form: Affine) -> float:
        return sum(abs(float(w)) * self._drifts.get(v, 0.0) for v, w in form.terms.items())

    def _gate(self, switch: Affine, value: Affine) -> tuple[Affine, float]:
        span = self._range(value)
        vertices = np.array([[[side, span.lo], [side, span.hi]] for side in (0.0, 1.0)])
        mesh = Mesh(vertices, vertices[..., :1] * vertices[..., 1:], np.zeros((2, 1)))
        added = self.add([switch, value], mesh, ["", ""], [""], gate=True)
        slopes = np.array([span.magnitude, 1.0])
        return added.leaves[0], float(added.shifts @ slopes + added.noise[0])

    def finish(self, outputs: Sequence[Affine]) -> Pipeline:
        size = len(self._sizes)
        stages = (Stage(Rows.of(args, size), *mesh, *rest) for args, mesh, *rest in self._stages)  # type: ignore[arg-type]
        return Pipeline(
            *self._box, tuple(stages), Rows.of(list(map(self._expanded, outputs)), size)
        )
