"""The parts that a program is compiled in. Each becomes one stage, two, or none."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from symreach.algorithms.hybrid_zonotope.assembly import Assembly
from symreach.algorithms.hybrid_zonotope.bands import Patch
from symreach.algorithms.hybrid_zonotope.leaves.fusion import leaf_program
from symreach.algorithms.hybrid_zonotope.meshes.curvature import (
    CurvatureEstimate,
    Response,
    estimate_curvature,
)
from symreach.algorithms.hybrid_zonotope.meshes.grading import Grading
from symreach.algorithms.hybrid_zonotope.meshes.grids import (
    MOST_CELLS,
    Mesh,
    TooFineError,
    adaptive_mesh,
    even_mesh,
)
from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import upper_bound
from symreach.common.arrays import Array
from symreach.errors import ModelError
from symreach.kernel.bands import product_change
from symreach.program.affine import Affine
from symreach.program.functions import SQUARE
from symreach.program.operations import Floor, Jump, Kinked
from symreach.program.program import Branch, Node, Origin, Program
from symreach.program.tables import Index, as_steps

NEAR_ZERO = 1e-100  # stands for zero where a tolerance is divided or shared out
PADDING = 1e-9  # of a factor's size, added to its radius so that a narrow one scales well
LEAST_RADIUS = 1e-60  # so that a factor which is always zero still has a scale


class Built(NamedTuple):
    """A unit's outputs, and the errors that it adds to each."""

    outputs: list[Affine]
    band: Array
    rounding: Array


@dataclass(eq=False)
class Unit(ABC):
    """Its outputs are numbered slots; `args` and `active` are forms over slots and inputs."""

    program: Program
    args: tuple[Affine, ...]
    sources: tuple[Affine, ...]  # the arguments, over the program's variables
    branch: Branch | None = None
    active: Affine | None = None
    slots: dict[Affine, int] = field(default_factory=dict)  # by formula, in the program's variables
    ranges: Interval = field(init=False)  # of the true arguments, where the branch is taken

    @property
    def is_dead(self) -> bool:
        return bool((self.ranges.lo > self.ranges.hi).any())

    @property
    def effort(self) -> Array:
        """For each output, cells times the root of the error that they leave; 0 if exact."""
        return np.zeros(len(self.slots))

    @property
    @abstractmethod
    def response(self) -> Response: ...

    @abstractmethod
    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built: ...

    def augmented(self, errors: Array) -> Array:
        """What errors in the arguments do to each output, away from jumps."""
        return self.response.change(errors) if errors.any() else np.zeros(len(self.slots))

    def expected_cells(self, allowed: Array) -> float:
        return 0.0

    def _stage(self, assembly: Assembly, args: Sequence[Affine], mesh: Mesh) -> Built:
        leaves, shifts, noise = assembly.add(args, mesh, *self.texts)
        return Built(leaves, mesh.thickness.max(axis=0), self.augmented(shifts) + noise)

    @property
    def texts(self) -> tuple[list[str], list[str]]:
        """Of the arguments and of the outputs."""
        return list(map(self.program.text, self.sources)), list(map(self.program.text, self.slots))


def _mesh(
    assembly: Assembly, leaf: Program, ranges: Interval, allowed: Array, grading: Grading | None
) -> Mesh:
    meshing = assembly.meshing
    if meshing.cells is None:
        patch = Patch.over(leaf, ranges)
        return adaptive_mesh(patch, allowed, meshing.uniform, assembly.cell_limit, grading)
    if (2 * meshing.cells**2 if len(leaf.inputs) == 2 else meshing.cells) > MOST_CELLS:
        raise TooFineError(np.inf)
    return even_mesh(Patch.over(leaf, ranges, meshing.cells), meshing.cells, meshing.uniform)


@dataclass(eq=False)
class Curves(Unit):
    """Smooth functions of the same one or two directions."""

    inner: set[int] = field(default_factory=set)

    @cached_property
    def leaf(self) -> Program:
        return leaf_program(self.program, self.sources, self.inner, list(self.slots))

    @cached_property
    def _curvature(self) -> CurvatureEstimate:
        return estimate_curvature(Patch.over(self.leaf, self.ranges))

    @property
    def effort(self) -> Array:
        return self._curvature.effort + NEAR_ZERO

    @property
    def response(self) -> Response:
        return self._curvature.response

    def expected_cells(self, allowed: Array) -> float:
        return self._curvature.cells_for(allowed)

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        mesh = _mesh(assembly, self.leaf, self.ranges, allowed, assembly.grading(*self.texts))
        return self._stage(assembly, args, mesh)


SQUARE_LEAF = Program(
    ("s",), (Node(SQUARE, (Affine.variable(0),), None, Origin("", "", "")),), (Affine.variable(1),)
)


@dataclass(eq=False)
class Squares(Unit):
    """A product, as a difference of two squares: N cells leave an error of 1 / N², not 1 / N."""

    @cached_property
    def _scales(self) -> tuple[list[Fraction], list[Fraction]]:
        radii = self.ranges.radius + PADDING * self.ranges.magnitude + LEAST_RADIUS
        return list(map(Fraction, self.ranges.mid.tolist())), list(map(Fraction, radii.tolist()))

    @property
    def _area(self) -> float:
        return float(math.prod(self._scales[1]))

    @property
    def effort(self) -> Array:
        return np.array([2 * math.sqrt(2 * self._area)])

    @property
    def response(self) -> Response:
        return Response.of_slopes(1.05 * self.ranges.magnitude[None, ::-1])

    def augmented(self, errors: Array) -> Array:
        return np.array([product_change(self.ranges.magnitude, errors)])

    def expected_cells(self, allowed: Array) -> float:
        return math.sqrt(2 * self._area / allowed[0])

    def _halves(self, forms: Sequence[Affine]) -> list[Affine]:
        a, b = (
            (form - mid) * (1 / (2 * r)) for form, mid, r in zip(forms, *self._scales, strict=True)
        )
        return [a + b, a - b]

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        (mid_a, mid_b), (radius_a, radius_b) = self._scales
        span, each = Interval(-np.ones(1), np.ones(1)), allowed / (2 * self._area)
        mesh, squares, thickness, rounding = None, [], np.zeros(1), np.zeros(1)
        for arg, source, word in zip(
            self._halves(args), self._halves(self.sources), ("sum", "difference"), strict=True
        ):
            texts = [self.program.text(source)], [f"square of the {word} in {self.texts[1][0]}"]
            if mesh is None or assembly.meshing.gradings:  # otherwise one mesh serves both
                mesh = _mesh(assembly, SQUARE_LEAF, span, each, assembly.grading(*texts))
            leaves, shift, noise = assembly.add([arg], mesh, *texts)
            squares += leaves
            thickness += mesh.thickness.max(axis=0)
            rounding += shift * (2 + shift) + noise
        product = (
            (squares[0] - squares[1]) * (radius_a * radius_b) + args[0] * mid_b + args[1] * mid_a
        )
        band = upper_bound(self._area * thickness, 4)
        return Built([product - mid_a * mid_b], band, self._area * rounding)


@dataclass(eq=False)
class Corners(Unit):
    """Kinks and jumps along one direction, meshed exactly. At a jump both sides are held."""

    @cached_property
    def _nodes(self) -> list[Node]:
        nodes = (self.program.node(next(iter(formula.terms))) for formula in self.slots)
        return [as_steps(self.program, node) for node in nodes]

    @property
    def has_jumps(self) -> bool:
        return any(isinstance(node.operation, Jump) for node in self._nodes)

    @property
    def response(self) -> Response:
        slopes = [
            [abs(float(n.args[0].lead)) * isinstance(n.operation, Kinked)] for n in self._nodes
        ]
        return Response.of_slopes(np.array(slopes))

    def _edges(self, node: Node, low: Fraction, high: Fraction) -> list[Fraction]:
        (arg,), levels = node.args, [Fraction(0)]
        if isinstance(node.operation, Kinked):
            levels = [Fraction(kink) for kink in node.operation.kinks if math.isfinite(kink)]
        elif isinstance(node.operation, Index):
            start, end = sorted(arg.lead * end + arg.constant for end in (low, high))
            levels = [Fraction(point) for point in node.operation.points if start <= point <= end]
            if len(levels) > MOST_CELLS:
                raise ModelError(
                    f"{node.origin.expression} in {node.origin.place} has {len(levels):,} points "
                    f"in the domain, and the limit is {MOST_CELLS:,}. Narrow it, or thin the table."
                )
        elif isinstance(node.operation, Floor):
            first, last = sorted(math.floor(arg.lead * end + arg.constant) for end in (low, high))
            if last - first > MOST_CELLS:
                raise ModelError(
                    f"{node.origin.expression} in {node.origin.place} jumps {last - first:,} times "
                    "over "
                    f"the domain, and the limit is {MOST_CELLS:,}. Narrow the domain."
                )
            levels = list(map(Fraction, range(first, last + 1)))
        return [(level - arg.constant) / arg.lead for level in levels]

    @staticmethod
    def _exact(node: Node, x: Fraction) -> Fraction:
        return node.operation.exact(node.args[0].lead * x + node.args[0].constant)

    def _jumps(self, node: Node, points: list[Fraction], own: list[int]) -> Array:
        """Entry 2i is at point i, and odd entries lie between. It changes only at `own`."""
        values = np.empty(2 * len(points) - 1)
        for i in own:
            values[2 * i] = self._exact(node, points[i])
        for i, j in pairwise(own):
            values[2 * i + 1 : 2 * j] = self._exact(node, (points[i] + points[j]) / 2)
        return values

    def _line(self, node: Node, low: Fraction, high: Fraction, x: Affine) -> Affine:
        """For a node that is affine from `low` to `high`."""
        first, last = self._exact(node, low), self._exact(node, high)
        return (x - low) * ((last - first) / (high - low or 1)) + first

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        low, high = Fraction(self.ranges.lo[0]), Fraction(self.ranges.hi[0])
        edges = [
            {low, high} | {edge for edge in self._edges(node, low, high) if low < edge < high}
            for node in self._nodes
        ]
        points = sorted(set().union(*edges))
        number = {point: i for i, point in enumerate(points)}
        # Cells are numbered as in `_jumps`, and `ends` has the two points of each.
        ends = (np.arange(2 * len(points) - 1)[:, None] + np.arange(2)) // 2
        values = np.empty((len(ends), 2, len(self._nodes)))
        for leaf, (node, own) in enumerate(zip(self._nodes, edges, strict=True)):
            if isinstance(node.operation, Jump):
                values[..., leaf] = self._jumps(node, points, sorted(number[e] for e in own))[
                    :, None
                ]
            else:
                values[..., leaf] = np.array([float(self._exact(node, x)) for x in points])[ends]
        # A point needs a cell of its own only if neither neighbour ends in its values.
        at_points, needed = values[::2, 0], np.ones(len(ends), dtype=bool)
        needed[:-1:2] &= (at_points[:-1] != values[1::2, 0]).any(axis=1)
        needed[2::2] &= (at_points[1:] != values[1::2, 1]).any(axis=1)
        if needed.sum() == 1:
            lines = [self._line(node, low, high, args[0]) for node in self._nodes]
            return Built(lines, *np.zeros((2, len(lines))))
        vertices = np.array(points, dtype=float)[ends[needed], None]
        mesh = Mesh(vertices, values[needed], np.zeros((len(vertices), len(self._nodes))))
        return self._stage(assembly, args, mesh)


@dataclass(eq=False)
class Choice(Unit):
    """One of two values, by a switch that is exactly 0 or 1."""

    @property
    def is_dead(self) -> bool:
        return False

    @property
    def response(self) -> Response:
        return Response.of_slopes(np.array([[0.0, 1.0, 1.0]]))

    def augmented(self, errors: Array) -> Array:
        """The switch's error is only rounding, which `Assembly.select` has counted."""
        return errors[1:].max(keepdims=True)

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        value, rounding = assembly.select(*args)
        return Built([value], np.zeros(1), np.array([rounding]))
