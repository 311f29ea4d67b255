"""The order in which a program's nodes run, in groups, and its values in floats."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.program import points
from symreach.program.lowering import Lowering
from symreach.program.operations import Operation
from symreach.program.program import Program


class Group(NamedTuple):
    """Nodes of one operation, none of which reads another."""

    operation: Operation
    variables: Array
    nodes: slice  # in the `Code`
    arguments: slice

    def split(self, arguments: Array) -> Array:
        """From an entry for each argument of the code, to its own as (arity, nodes, ...)."""
        shape = len(self.variables), self.operation.arity, *arguments.shape[1:]
        return arguments[self.arguments].reshape(shape).swapaxes(0, 1)


class Evaluation(NamedTuple):
    """A program run at points, one column each."""

    outputs: Array
    undefined: Array  # the first variable that is undefined at each point, or -1
    table: Array  # as `points` lays it out
    schedule: Schedule

    @property
    def values(self) -> Array:
        """Of every variable."""
        return self.table[self.schedule.slots]

    def args(self, group: Group) -> Array:
        """Shaped (arity, nodes, points)."""
        return self.table[self.schedule.size + group.split(self.schedule.code.arguments["row"])]

    def is_active(self, group: Group) -> Array:
        """Where each node's branch is taken."""
        rows = self.schedule.code.nodes["active"][group.nodes]
        return (rows < 0)[:, None] | (self.table[self.schedule.size + rows] > 0.5)


class Schedule:
    """The first `sections[i]` outputs need only the first `stages[i]` stages of the `code`."""

    def __init__(self, program: Program, sections: Sequence[int] = ()) -> None:
        self.program, self.sections = program, tuple(sections)
        self.inputs, self.size = len(program.inputs), program.size
        self.groups: list[Group] = []
        self.stages: list[int] = []
        lowering, depth = Lowering(program), [0] * self.inputs
        for node in program.nodes:
            depth.append(1 + max(map(depth.__getitem__, node.reads), default=0))
        for count in (*sections, None):
            outputs, known = program.outputs[:count], set(lowering.variables)
            read = {v for form in outputs for v in form.terms} if count else range(self.size)
            members: dict[tuple[int, Operation], list[int]] = defaultdict(list)
            for variable in sorted(program.behind(set(read), known) if count else {*read} - known):
                members[depth[variable], program.node(variable).operation].append(variable)
            for (_, operation), variables in sorted(members.items(), key=lambda item: item[0][0]):
                self._add_group(operation, variables)
                lowering.add_nodes(variables)
            lowering.add_rows(outputs)
            self.stages.append(len(lowering.stages))
        self.code, self.forms = lowering.code(), list(lowering.forms)

    def __reduce__(self) -> Any:
        return Schedule, (self.program, self.sections)

    def _add_group(self, operation: Operation, variables: list[int]) -> None:
        last = self.groups[-1] if self.groups else None
        node, argument = (last.nodes.stop, last.arguments.stop) if last else (0, 0)
        nodes = slice(node, node + len(variables))
        arguments = slice(argument, argument + operation.arity * len(variables))
        self.groups.append(Group(operation, np.array(variables), nodes, arguments))

    @property
    def is_total(self) -> bool:
        return not any(group.operation.is_partial for group in self.groups)

    @cached_property
    def slots(self) -> Array:
        """That of each variable."""
        return np.argsort(np.r_[: self.inputs, self.code.nodes["variable"]])

    @cached_property
    def _output_places(self) -> Array:
        return self.size + self.code.outputs

    def evaluate(
        self, inputs: Array, compiles: bool = True, clock: int | None = None
    ) -> Evaluation:
        """The true function in floats. A node outside its branch is given the value 0.

        With a `clock`, that is the last input.
        """
        spend()
        table = np.empty((self.size + len(self.forms), inputs.shape[1]))
        table[: self.inputs - (clock is not None)] = inputs
        if clock is not None:
            table[self.inputs - 1] = clock
        undefined = np.empty(inputs.shape[1], dtype=np.int64)
        (points.evaluate if compiles else points.evaluate.interpreted)(self.code, table, undefined)
        return Evaluation(table.take(self._output_places, axis=0), undefined, table, self)

    def gradient(
        self, at: Evaluation, directions: Array, columns: Array, compiles: bool = True
    ) -> Array:
        """Of each direction · outputs along the inputs, at these points."""
        spend()
        weights, found = np.empty(len(at.table) + 2), np.empty((self.inputs, len(columns)))
        run = points.gradients if compiles else points.gradients.interpreted
        run(self.code, at.table, columns, directions, weights, found)
        return found
