"""Which values of a program are always whole numbers, or whole multiples of a fraction."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence, Set
from fractions import Fraction

from symreach.program.affine import Affine
from symreach.program.functions import Multiply, exponent_of
from symreach.program.operations import Clip, Jump, Magnitude, Select, Within
from symreach.program.program import Node, Program

FINEST = 2**24  # a larger denominator is given up


class Lattices:
    """A value times its denominator is whole wherever its branch is taken; 0 stands for none."""

    def __init__(self, program: Program, whole_inputs: Set[int]) -> None:
        self._denominators = [int(i in whole_inputs) for i in range(len(program.inputs))]
        for node in program.nodes:
            found = self._of_node(node)
            self._denominators.append(found if found <= FINEST else 0)

    def of(self, form: Affine) -> int:
        if not all(map(self._denominators.__getitem__, form.terms)):
            return 0
        steps = (Fraction(w) / self._denominators[v] for v, w in form.terms.items())
        common = math.lcm(form.constant.denominator, *(step.denominator for step in steps))
        return common if common <= FINEST else 0

    def _of_node(self, node: Node) -> int:
        operation = node.operation
        if isinstance(operation, Jump):
            return 1
        args = list(map(self.of, node.args))
        if isinstance(operation, Select):
            return math.lcm(*args[1:])
        if isinstance(operation, Within):
            return args[0]
        if isinstance(operation, Clip | Magnitude):
            kinks = (Fraction(kink).denominator for kink in operation.kinks if math.isfinite(kink))
            return math.lcm(args[0], *kinks)
        if isinstance(operation, Multiply):
            return args[0] * args[1]
        power = exponent_of(operation)
        return args[0] ** int(power) if power.denominator == 1 and 0 < power < 64 else 0


def staying_whole(
    programs: Sequence[Program], start_whole: Iterable[int], always: Set[int]
) -> tuple[int, ...]:
    """The inputs that start whole, and that the output of the same number keeps so."""
    whole = set(start_whole)
    while whole:
        lattices = [(Lattices(program, whole | always), program) for program in programs]
        kept = {i for i in whole if all(found.of(p.outputs[i]) == 1 for found, p in lattices)}
        if kept == whole:
            break
        whole = kept
    return tuple(sorted(whole))
