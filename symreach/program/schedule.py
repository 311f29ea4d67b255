"""A program in floats, with its nodes grouped so that one NumPy call serves many of them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EDGE_SLACK
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.program.affine import Affine, Rows
from symreach.program.operations import Operation
from symreach.program.program import Node, Program

SMALL = 2**24
SATURATED = 1e150  # stands for a value that overflows; a coefficient times this is still finite


@dataclass(frozen=True)
class Ratios(Rows):
    """Rows that know a small denominator, so that (c + 1) / 5 is exact where it is whole."""

    denominators: Array | None = None
    forms: tuple[Affine, ...] = ()

    @staticmethod
    def of(forms: Sequence[Affine], width: int) -> Ratios:
        rows = Rows.of(forms, width)
        scale = [
            1 if exact else _denominator(f) for exact, f in zip(rows.exact, forms, strict=True)
        ]
        denominators = np.array(scale, dtype=float)[:, None] if max(scale, default=1) > 1 else None
        return Ratios(rows.matrix, rows.constant, rows.exact, 0.0, denominators, tuple(forms))

    @cached_property
    def numerators(self) -> tuple[Array, Array]:
        weights, constant, scale = self.weights, self.constant[:, None], self.denominators
        if scale is None:
            return weights, constant
        return (
            np.where(scale > 1, np.rint(weights * scale), weights),
            np.where(scale > 1, np.rint(constant * scale), constant),
        )

    def at(self, values: Array) -> Array:
        """At points given as columns."""
        weights, constant = self.numerators
        sums = weights @ values[self.used] + constant
        return sums if self.denominators is None else sums / self.denominators


def _denominator(form: Affine) -> int:
    values = (form.constant, *form.terms.values())
    if max(value.denominator for value in values) > SMALL:
        return 1
    common = math.lcm(*(value.denominator for value in values))
    return common if common <= SMALL and common * max(map(abs, values)) <= SMALL**2 else 1


@dataclass(frozen=True)
class Group:
    """Nodes of one operation, none of which reads another."""

    operation: Operation
    variables: Array
    args: Ratios  # every node's first argument, then every node's second, and so on
    active: Ratios | None  # each node's branch indicator
    limits: Interval | None  # what each node's branch says of each argument
    unconditional: Array  # (nodes, 1): which nodes are in no branch
    reads_branch: Array  # (nodes, 1): which read a node of a branch other than their own
    holes: Array  # (nodes, 1): an open end or pole of the domain that the branch excludes, or NaN

    def split(self, rows: Array) -> Array:
        """From a row per argument to (arity, nodes, ...)."""
        return rows.reshape(self.operation.arity, len(self.variables), *rows.shape[1:])

    def edge_slack(self, magnitudes: Array) -> Array:
        terms = np.abs(self.args.weights) @ magnitudes + np.abs(self.args.constant)[:, None]
        return EDGE_SLACK * self.split(terms)[0]


class Evaluation(NamedTuple):
    """A program run at points, one column each."""

    outputs: Array
    values: Array  # of every variable
    args: list[Array]  # for each group, (arity, nodes, points)
    undefined: Array  # the first variable that is undefined at each point, or -1


class Schedule:
    def __init__(self, program: Program) -> None:
        self.program = program
        self.inputs, self.size = len(program.inputs), program.size
        depth = [0] * self.inputs
        members: dict[tuple[int, Operation], list[int]] = defaultdict(list)
        for variable, node in enumerate(program.nodes, self.inputs):
            depth.append(1 + max((depth[source] for source in node.reads), default=0))
            members[depth[-1], node.operation].append(variable)
        self.groups = [
            _group(program, variables)
            for _, variables in sorted(members.items(), key=lambda item: item[0][0])
        ]
        self.outputs = Ratios.of(program.outputs, self.size)

    @property
    def is_total(self) -> bool:
        return not any(group.operation.is_partial for group in self.groups)

    def evaluate(self, inputs: Array) -> Evaluation:
        """The true function in floats. A node outside its branch is given the value 0."""
        result = self._evaluate(inputs, saturate=False)
        # An infinite value would spoil every row of a block, also those with a weight of 0 on it.
        return result if np.isfinite(result.values).all() else self._evaluate(inputs, saturate=True)

    def _evaluate(self, inputs: Array, saturate: bool) -> Evaluation:
        spend()
        values = np.empty((self.size, inputs.shape[1]))
        values[: self.inputs] = inputs
        undefined = np.full(inputs.shape[1], -1)
        all_args = []
        for group in self.groups:
            args = group.split(group.args.at(values))
            result = group.operation.value(*args)
            if saturate:
                result = np.clip(result, -SATURATED, SATURATED)
            active = True if group.active is None else group.active.at(values) > 0.5
            if group.operation.is_partial:
                slack = group.edge_slack(np.abs(values[group.args.used]))
                points = [Interval(arg, arg) for arg in args]
                fails = group.operation.may_be_undefined(points, slack) & active
                if fails.any():
                    fresh = fails.any(axis=0) & (undefined < 0)
                    undefined[fresh] = group.variables[fails.argmax(axis=0)[fresh]]
            values[group.variables] = result if active is True else np.where(active, result, 0.0)
            all_args.append(args)
        return Evaluation(self.outputs.at(values), values, all_args, undefined)

    def reverse(self, direction: Array, slopes_of: Callable[[int, Group, Array], Array]) -> Array:
        """The reverse pass: from weights on the outputs to weights on the inputs, as columns.

        `slopes_of` turns the weights on a group's nodes into those on their arguments.
        """
        spend()
        adjoint = np.zeros((self.size, direction.shape[1]))
        adjoint[self.outputs.used] = self.outputs.weights.T @ direction
        for index in reversed(range(len(self.groups))):
            group = self.groups[index]
            slopes = slopes_of(index, group, adjoint[group.variables])
            adjoint[group.args.used] += group.args.weights.T @ slopes.reshape(len(group.args), -1)
        return adjoint[: self.inputs]

    def locate(self, variable: int) -> tuple[int, int]:
        """The group of a node, and its place in that group."""
        for index, group in enumerate(self.groups):
            if variable in group.variables:
                return index, int(np.searchsorted(group.variables, variable))
        raise KeyError(variable)


def _group(program: Program, variables: list[int]) -> Group:
    spend()
    nodes = [program.node(variable) for variable in variables]
    operation = nodes[0].operation
    pairs = [(node, node.args[i]) for i in range(operation.arity) for node in nodes]
    active = limits = None
    if any(node.branch for node in nodes):
        indicators = [node.branch.active if node.branch else Affine.number(1) for node in nodes]
        active = Ratios.of(indicators, program.size)
        ends = np.array(
            [node.branch.limits(arg) if node.branch else (-np.inf, np.inf) for node, arg in pairs]
        )
        limits = Interval(ends[:, :1], ends[:, 1:])
    args = Ratios.of([arg for _, arg in pairs], program.size)
    unconditional = np.array([[node.branch is None] for node in nodes])
    holes = np.array([[_hole(node)] for node in nodes])
    reads_branch = np.array([[_reads_branch(program, node)] for node in nodes])
    return Group(
        operation, np.array(variables), args, active, limits, unconditional, reads_branch, holes
    )


def _hole(node: Node) -> float:
    domain = node.operation.domain
    edge = domain.low if not domain.closed else domain.pole if domain.period is None else None
    if edge is None or node.branch is None or not node.branch.excludes(node.args[0], edge):
        return np.nan
    return edge


def _reads_branch(program: Program, node: Node) -> bool:
    sources = (v for arg in node.args for v in arg.terms if not program.is_input(v))
    return any(program.node(v).branch not in (None, node.branch) for v in sources)
