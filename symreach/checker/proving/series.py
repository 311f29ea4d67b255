"""Taylor coefficients of nodes along a curve, by the usual recurrences (Moore, 1966)."""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from ..arithmetic import models
from ..arithmetic.intervals import Array, Interval
from ..arithmetic.models import Model
from ..semantics.nodes import Node
from ..semantics.operations import Operations
from ..semantics.scope import NO_DOUBT, Scope

Seeds = Callable[[Node, int], Model | None]  # coefficient k >= 1 of a variable; None for zero


class Smoothness:
    """Which formula each node follows over a box, in which the `varying` variables move."""

    def __init__(self, ops: Operations, box: Scope, varying: Collection[Node]) -> None:
        self.ops, self.box, self._varying = ops, box, varying
        self._rough: dict[Node, Array] = {}
        self._branches: dict[Node, list[tuple[Array, Node]]] = {}

    def varies(self, node: Node) -> bool:
        return node in self._varying or any(self.ops.reads(node, x) for x in self._varying)

    def branches(self, node: Node) -> list[tuple[Array, Node]]:
        """Of max, abs and cases: the pieces in which it equals each argument all over the box."""
        if node not in self._branches:
            bounds, found = self.box.bounds, []
            if node.kind != "cases":
                a, b, difference = node.args
                found = [(bounds(difference).hi <= 0, a), (bounds(difference).lo >= 0, b)]
            else:
                is_open = np.ones(self.box.batch.pieces, dtype=bool)
                for condition, value in zip(node.args[:-1:2], node.args[1::2], strict=True):
                    found.append((is_open & self.box.holds(condition), value))
                    is_open = is_open & self.box.fails(condition)
                found.append((is_open, node.args[-1]))
            self._branches[node] = [(pieces, arg) for pieces, arg in found if pieces.any()]
        return self._branches[node]

    def is_rough(self, node: Node) -> Array:
        """The pieces in which it may not be smooth. The node must be defined all over the box."""
        if node not in self._rough:
            self._rough[node] = self._is_rough(node) if self.varies(node) else NO_DOUBT
        return self._rough[node]

    def _is_rough(self, node: Node) -> Array:
        found = NO_DOUBT
        match node.kind:
            case "variable" | "sum" | "product" | "square":
                for arg in node.args:
                    found = found | self.is_rough(arg)
                return found
            case "require" | "remainder":
                return self.is_rough(node.args[0])
            case "smooth":
                return self.is_rough(node.args[0]) | self.box.doubt(self.ops.derivative(node))
            case "max" | "abs" | "cases":
                for pieces, arg in self.branches(node):
                    found = found | (pieces & ~self.is_rough(arg))
                return ~found
            case "floor" | "entry":
                return self.box.bounds(node).lo < self.box.bounds(node).hi
        return np.True_


class Series:
    """Coefficient 0 of a node is its model in `scope`. The others hold where it is not rough."""

    def __init__(self, smoothness: Smoothness, scope: Scope, seeds: Seeds) -> None:
        self._smoothness, self._scope, self._seeds = smoothness, scope, seeds
        self._known: dict[tuple[Node, int], Model | None] = {}

    def coefficient(self, node: Node, k: int) -> Model | None:
        if (node, k) not in self._known:
            self._smoothness.ops.pulse()
            self._known[node, k] = self._coefficient(node, k) if k else self._scope.model(node)
        return self._known[node, k]

    def _coefficient(self, node: Node, k: int) -> Model | None:
        args = node.args
        match node.kind:
            case "variable":
                return self._seeds(node, k)
            case "sum":
                terms = zip(node.data.rounded, [self.coefficient(x, k) for x in args], strict=False)
                moving = [(weight, x) for weight, x in terms if x]
                return models.combination(*zip(*moving, strict=True)) if moving else None
            case "product":
                return self._convolution(args[0], args[1], [(1.0, j, k - j) for j in range(k + 1)])
            case "square":
                halves = [(2.0 if 2 * j < k else 1.0, j, k - j) for j in range(k // 2 + 1)]
                return self._convolution(args[0], args[0], halves)
            case "smooth":  # y' = f'(x) x'
                slope = self._smoothness.ops.derivative(node)
                return self._convolution(
                    args[0], slope, [(j / k, j, k - j) for j in range(1, k + 1)]
                )
            case "require" | "remainder":
                return self.coefficient(args[0], k)
            case "max" | "abs" | "cases" if self._smoothness.varies(node):
                found = zero = Model.of(Interval(0.0, 0.0).repeated(self._scope.batch.pieces))
                for pieces, arg in self._smoothness.branches(node):
                    found = models.choose(pieces, self.coefficient(arg, k) or zero, found)
                return found
        return None

    def _convolution(self, a: Node, b: Node, terms: list[tuple[float, int, int]]) -> Model | None:
        """Σ weight × a_i × b_j."""
        found = []
        for weight, i, j in terms:
            if (x := self.coefficient(a, i)) and (y := self.coefficient(b, j)):
                found.append((weight, x, y))
        return models.sum_of_products(*zip(*found, strict=True)) if found else None
