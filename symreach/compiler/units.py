"""The parts that a program is compiled in. Each becomes one stage, two, or none."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import pairwise

import numpy as np

from symreach.arrays import Array
from symreach.compiler.assembly import Assembly
from symreach.compiler.bands import Patch
from symreach.compiler.fusion import leaf_program
from symreach.compiler.local import SQUARE
from symreach.compiler.meshes import MOST_CELLS, Mesh, TooFineError, adaptive_mesh, even_mesh
from symreach.compiler.survey import Response, Survey, survey
from symreach.errors import ModelError
from symreach.frontend.affine import Affine
from symreach.frontend.operations import Floor, Jump, Kinked
from symreach.frontend.program import Branch, Node, Origin, Program
from symreach.intervals import Interval

Built = tuple[list[Affine], Array]  # each output, and the error that the unit adds to it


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

    def carried(self, errors: Array) -> Array:
        """What errors in the arguments do to each output, away from jumps."""
        return self.response.change(errors) if errors.any() else np.zeros(len(self.slots))

    def expected_cells(self, allowed: Array) -> float:
        return 0.0

    @property
    def texts(self) -> tuple[list[str], list[str]]:
        """Of the arguments and of the outputs."""
        return list(map(self.program.text, self.sources)), list(map(self.program.text, self.slots))


def _mesh(assembly: Assembly, leaf: Program, ranges: Interval, allowed: Array) -> Mesh:
    grid = assembly.grid
    if grid.cells is None:
        return adaptive_mesh(Patch.over(leaf, ranges), allowed, grid.uniform, assembly.cell_limit)
    if (2 * grid.cells**2 if len(leaf.inputs) == 2 else grid.cells) > MOST_CELLS:
        raise TooFineError(np.inf)
    return even_mesh(Patch.over(leaf, ranges, grid.cells), grid.cells, grid.uniform)


@dataclass(eq=False)
class Curves(Unit):
    """Smooth functions of the same one or two directions."""

    inner: set[int] = field(default_factory=set)

    @cached_property
    def leaf(self) -> Program:
        return leaf_program(self.program, self.sources, self.inner, list(self.slots))

    @cached_property
    def _survey(self) -> Survey:
        return survey(Patch.over(self.leaf, self.ranges))

    @property
    def effort(self) -> Array:
        return self._survey.effort + 1e-100

    @property
    def response(self) -> Response:
        return self._survey.response

    def expected_cells(self, allowed: Array) -> float:
        return self._survey.cells_for(allowed)

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        mesh = _mesh(assembly, self.leaf, self.ranges, allowed)
        return assembly.add(args, mesh, *self.texts), mesh.thickness.max(axis=0)


SQUARE_LEAF = Program(
    ("s",), (Node(SQUARE, (Affine.variable(0),), None, Origin("", "", "")),), (Affine.variable(1),)
)


@dataclass(eq=False)
class Squares(Unit):
    """A product, as a difference of two squares: N cells leave an error of 1 / N², not 1 / N."""

    @cached_property
    def _scales(self) -> tuple[list[Fraction], list[Fraction]]:
        radii = self.ranges.radius + 1e-9 * self.ranges.magnitude + 1e-60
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

    def carried(self, errors: Array) -> Array:
        return np.array([(self.ranges.magnitude[::-1] @ errors + errors.prod()) * (1 + 1e-12)])

    def expected_cells(self, allowed: Array) -> float:
        return math.sqrt(2 * self._area / allowed[0])

    def _halves(self, forms: Sequence[Affine]) -> list[Affine]:
        a, b = (
            (form - mid) * (1 / (2 * r)) for form, mid, r in zip(forms, *self._scales, strict=True)
        )
        return [a + b, a - b]

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        (mid_a, mid_b), (radius_a, radius_b) = self._scales
        mesh = _mesh(
            assembly, SQUARE_LEAF, Interval(-np.ones(1), np.ones(1)), allowed / (2 * self._area)
        )
        squares = []
        for arg, source, word in zip(
            self._halves(args), self._halves(self.sources), ("sum", "difference"), strict=True
        ):
            text = f"square of the {word} in {self.texts[1][0]}"
            squares += assembly.add([arg], mesh, [self.program.text(source)], [text])
        product = (
            (squares[0] - squares[1]) * (radius_a * radius_b) + args[0] * mid_b + args[1] * mid_a
        )
        return [product - mid_a * mid_b], 2 * self._area * mesh.thickness.max(axis=0) * (1 + 1e-12)


@dataclass(eq=False)
class Corners(Unit):
    """Kinks and jumps along one direction, meshed exactly. At a jump both sides are held."""

    @cached_property
    def _nodes(self) -> list[Node]:
        return [self.program.node(next(iter(formula.terms))) for formula in self.slots]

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

    def _values(self, x: Fraction, side: Fraction) -> list[Fraction]:
        """At `x`, with the jumps taken at `side`."""
        values = []
        for node in self._nodes:
            at = side if isinstance(node.operation, Jump) else x
            values.append(node.operation.exact(node.args[0].lead * at + node.args[0].constant))
        return values

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        low, high = Fraction(self.ranges.lo[0]), Fraction(self.ranges.hi[0])
        edges = {edge for node in self._nodes for edge in self._edges(node, low, high)}
        points = sorted({low, high} | {edge for edge in edges if low < edge < high})
        cells = {
            (a, b): [self._values(x, (a + b) / 2) for x in (a, b)] for a, b in pairwise(points)
        }
        held = {
            (x, *value)
            for ends, values in cells.items()
            for x, value in zip(ends, values, strict=True)
        }
        for x in points:
            if (x, *(value := self._values(x, x))) not in held:
                cells[x, x] = [value, value]
        no_error = np.zeros(len(self.slots))
        if len(cells) == 1:
            ((first, last),) = cells.values()
            slopes = [(b - a) / (high - low or 1) for a, b in zip(first, last, strict=True)]
            return [
                (args[0] - low) * slope + a for slope, a in zip(slopes, first, strict=True)
            ], no_error
        order = sorted(cells)
        values = np.array([cells[ends] for ends in order], dtype=float)
        mesh = Mesh(np.array(order, dtype=float)[..., None], values, np.zeros_like(values[:, 0]))
        return assembly.add(args, mesh, *self.texts), no_error


@dataclass(eq=False)
class Choice(Unit):
    """One of two values, by a switch that is exactly 0 or 1."""

    @property
    def is_dead(self) -> bool:
        return False

    @property
    def response(self) -> Response:
        return Response.of_slopes(np.array([[0.0, 1.0, 1.0]]))

    def carried(self, errors: Array) -> Array:
        return errors[1:].max(keepdims=True)

    def build(self, assembly: Assembly, args: Sequence[Affine], allowed: Array) -> Built:
        return [assembly.select(*args)], np.zeros(1)
