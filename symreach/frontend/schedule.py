"""A program in floats, with its nodes grouped so that one NumPy call serves many of them."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from symreach.arrays import Array
from symreach.frontend.affine import Affine, Rows
from symreach.frontend.operations import Operation
from symreach.frontend.program import Program
from symreach.intervals import Interval

# An argument this far past a closed edge, relative to its terms, is taken to be on the edge:
# sqrt(1 - sin(x)**2 - cos(x)**2) is no error.
EDGE_SLACK = 1e-13


@dataclass(frozen=True)
class Group:
    """Nodes of one operation, none of which reads another."""

    operation: Operation
    variables: Array
    args: Rows  # every node's first argument, then every node's second, and so on
    active: Rows | None  # each node's branch indicator
    limits: Interval | None  # what each node's branch says of each argument
    unconditional: Array  # (nodes, 1): which nodes are in no branch

    def split(self, rows: Array) -> Array:
        """From a row per argument to (arity, nodes, ...)."""
        return rows.reshape(self.operation.arity, len(self.variables), *rows.shape[1:])

    def pull_back(self, adjoint: Array, weights: Array) -> None:
        """Add to the variables' adjoint, from (arity, nodes, count) weights on the arguments."""
        adjoint[self.args.used] += self.args.weights.T @ weights.reshape(len(self.args), -1)

    def edge_slack(self, magnitudes: Array) -> Array:
        terms = np.abs(self.args.weights) @ magnitudes + np.abs(self.args.constant)[:, None]
        return EDGE_SLACK * self.split(terms)[0]


class Evaluation(NamedTuple):
    """A program run at points, one column each."""

    outputs: Array
    values: Array  # of every variable
    args: list[Array]  # for each group, (arity, nodes, points)
    undefined: Array  # the first variable that is undefined at each point, or -1


def apply_rows(rows: Rows, values: Array) -> Array:
    return rows.weights @ values[rows.used] + rows.constant[:, None]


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
        self.outputs = Rows.of(program.outputs, self.size)

    def evaluate(self, inputs: Array) -> Evaluation:
        """The true function in floats. A node outside its branch is given the value 0."""
        values = np.empty((self.size, inputs.shape[1]))
        values[: self.inputs] = inputs
        undefined = np.full(inputs.shape[1], -1)
        all_args = []
        for group in self.groups:
            args = group.split(apply_rows(group.args, values))
            result = group.operation.value(*args)
            active = True if group.active is None else apply_rows(group.active, values) > 0.5
            if group.operation.is_partial:
                slack = group.edge_slack(np.abs(values[group.args.used]))
                points = [Interval(arg, arg) for arg in args]
                fails = group.operation.may_be_undefined(points, slack) & active
                if fails.any():
                    fresh = fails.any(axis=0) & (undefined < 0)
                    undefined[fresh] = group.variables[fails.argmax(axis=0)[fresh]]
            values[group.variables] = result if active is True else np.where(active, result, 0.0)
            all_args.append(args)
        return Evaluation(apply_rows(self.outputs, values), values, all_args, undefined)

    def pull_back(self, weights: Array) -> Array:
        """The variables' adjoint from weights on the outputs, before any group is passed."""
        adjoint = np.zeros((self.size, weights.shape[1]))
        adjoint[self.outputs.used] = self.outputs.weights.T @ weights
        return adjoint

    def locate(self, variable: int) -> tuple[int, int]:
        """The group of a node, and its place in that group."""
        for index, group in enumerate(self.groups):
            if variable in group.variables:
                return index, int(np.searchsorted(group.variables, variable))
        raise KeyError(variable)


def _group(program: Program, variables: list[int]) -> Group:
    nodes = [program.node(variable) for variable in variables]
    operation = nodes[0].operation
    pairs = [(node, node.args[i]) for i in range(operation.arity) for node in nodes]
    active = limits = None
    if any(node.branch for node in nodes):
        indicators = [node.branch.active if node.branch else Affine.number(1) for node in nodes]
        active = Rows.of(indicators, program.size)
        ends = np.array(
            [node.branch.limits(arg) if node.branch else (-np.inf, np.inf) for node, arg in pairs]
        )
        limits = Interval(ends[:, :1], ends[:, 1:])
    args = Rows.of([arg for _, arg in pairs], program.size)
    unconditional = np.array([[node.branch is None] for node in nodes])
    return Group(operation, np.array(variables), args, active, limits, unconditional)
