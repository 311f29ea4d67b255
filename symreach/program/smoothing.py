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


def smoothable(program: Program, states: int, disturbances: int) -> list[int]:
    """The kinks and tables that read any of the states, and whose ranges nothing relies on.

    A branch may have been given facts that hold of a kink, but not of a polynomial near it. The
    states are the first inputs, and the disturbances the last. A kink that reads one of those is
    left too, since no sub-step is so short that a cubic fits it.
    """
    first, nodes = len(program.inputs), list(enumerate(program.nodes, len(program.inputs)))
    relied_on = program.behind({v for v, node in nodes if _assumes(node)})
    moves = [v < states for v in range(first)]
    is_disturbed = [v >= first - disturbances for v in range(first)]
    found = []
    for variable, node in nodes:
        moves.append(any(moves[source] for source in node.reads))
        is_disturbed.append(any(is_disturbed[source] for source in node.reads))
        is_kink = isinstance(node.operation, Kinked) and not is_disturbed[variable]
        is_table = isinstance(node.operation, Table) and not node.operation.stepped
        if (is_kink or is_table) and moves[variable] and variable not in relied_on:
            found.append(variable)
    return found


def _assumes(node: Node) -> bool:
    is_unchecked = isinstance(node.operation, Within) and not node.operation.is_partial
    return node.branch is not None or is_unchecked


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
