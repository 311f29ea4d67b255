"""A program with cubic polynomials in place of its kinks and tables, so that it has derivatives.

Each polynomial brings inputs of its own: the two coordinates of its centre, then its coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symreach.program.affine import Affine
from symreach.program.builder import Builder
from symreach.program.operations import Kinked, Within
from symreach.program.program import Node, Program
from symreach.program.tables import Table

DEGREE = 3
# Of each term, in the first and the second argument. Those of one argument lead.
POWERS = np.array([(i, j) for j in range(DEGREE + 1) for i in range(DEGREE + 1 - j)])
TERMS = 1, DEGREE + 1, len(POWERS)  # by the number of arguments
CENTRE = 2  # inputs


class SmoothedProgram(NamedTuple):
    program: Program
    first_inputs: dict[int, int]  # of the polynomial for each variable that was replaced


def smoothable(program: Program, moving: int) -> list[int]:
    """The kinks and tables that read any of the first inputs, and whose ranges nothing relies on.

    A branch may have been given facts that hold of a kink, but not of a polynomial near it.
    """
    first, nodes = len(program.inputs), list(enumerate(program.nodes, len(program.inputs)))
    relied_on = program.behind({v for v, node in nodes if _assumes(node)})
    moves = [v < moving for v in range(first)]
    for _, node in nodes:
        moves.append(any(moves[source] for source in node.reads))
    return [v for v, node in nodes if moves[v] and v not in relied_on and _has_knots(node)]


def _assumes(node: Node) -> bool:
    is_unchecked = isinstance(node.operation, Within) and not node.operation.is_partial
    return node.branch is not None or is_unchecked


def _has_knots(node: Node) -> bool:
    operation = node.operation
    return isinstance(operation, Kinked) or (isinstance(operation, Table) and not operation.stepped)


def smoothed(program: Program, variables: Sequence[int]) -> SmoothedProgram:
    """With polynomials for these `smoothable` variables."""
    first_inputs, count = {}, len(program.inputs)
    for variable in variables:
        first_inputs[variable] = count
        count += CENTRE + TERMS[program.node(variable).operation.arity]
    builder = Builder([*program.inputs, *["coefficient"] * (count - len(program.inputs))])

    def polynomial(variable: int, node: Node) -> Affine | None:
        if variable not in first_inputs:
            return None
        builder.origin = node.origin
        return _horner(builder, node.args, first_inputs[variable])

    inputs = list(map(Affine.variable, range(len(program.inputs))))
    outputs = builder.graft(program, inputs, polynomial)
    return SmoothedProgram(builder.finish(outputs), first_inputs)


def _horner(builder: Builder, args: Sequence[Affine], first: int) -> Affine:
    offsets = [arg - Affine.variable(first + axis) for axis, arg in enumerate(args)]
    total = Affine.number(0)
    for j in range(DEGREE if len(args) == 2 else 0, -1, -1):
        row = Affine.number(0)
        for term in np.flatnonzero(POWERS[:, 1] == j)[::-1].tolist():
            row = builder.multiply(row, offsets[0]) + Affine.variable(first + CENTRE + term)
        total = builder.multiply(total, offsets[-1]) + row
    return total
