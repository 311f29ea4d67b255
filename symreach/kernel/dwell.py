"""How long a trajectory can stay on a strict side of a jump, in exact arithmetic.

Under dry friction, each side swings about a point that lies on the guard. That point takes the
other case, but no enclosure in floats can shed it, and it would stay for ever.

If the guard's argument g follows g(2) = a · g(1) - b · g(0) while it stays positive, then
g(k) = p · g(1) + q · g(0). Once neither p nor q is positive, g(k) is not.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

from symreach.program.affine import Affine
from symreach.program.operations import Select, Sign, UnitStep
from symreach.program.program import Program

LONGEST = 1000  # steps, past which the fractions grow too long
MOST_NODES = 200


class Dwell(NamedTuple):
    jump: int  # its variable
    value: int
    steps: int  # the most in a row at which it can have that value


def dwells(program: Program, states: int) -> Iterator[Dwell]:
    """The first so many outputs are the next values of the first inputs."""
    nodes = program.nodes if len(program.nodes) <= MOST_NODES else ()
    for jump, node in enumerate(nodes, len(program.inputs)):
        if isinstance(node.operation, Sign | UnitStep) and not node.branch:
            for value in (1, -1) if isinstance(node.operation, Sign) else (1,):
                forms = _forms_given(program, states, jump, value)
                step = {i: _written_out(program.outputs[i], forms) for i in range(states)}
                first = _written_out(node.args[0] * value, forms)
                second = first and _written_out(first, step)
                third = second and _written_out(second, step)
                if first and second and third and (steps := _longest(first, second, third)):
                    yield Dwell(jump, value, steps)


def _forms_given(program: Program, states: int, jump: int, value: int) -> dict[int, Affine | None]:
    """Each variable that is affine in the states, where the jump has this value."""
    forms: dict[int, Affine | None] = {i: Affine.variable(i) for i in range(states)}
    for variable, node in enumerate(program.nodes, len(program.inputs)):
        if variable == jump:
            forms[variable] = Affine.number(value)
        elif isinstance(node.operation, Select) and not node.branch:
            switch = _written_out(node.args[0], forms)
            if switch and switch.is_constant:
                forms[variable] = _written_out(node.args[1 if switch.constant else 2], forms)
    return forms


def _written_out(form: Affine, forms: dict[int, Affine | None]) -> Affine | None:
    """None unless all that it reads has a form. A fraction of another type stands for an
    irrational number, of which it has only some digits."""
    parts = [(weight, own) for v, weight in form.terms.items() if (own := forms.get(v))]
    is_exact = all(type(number) is Fraction for number in (form.constant, *form.terms.values()))
    if not is_exact or len(parts) < len(form.terms):
        return None
    return Affine.combine(parts, form.constant)


def _longest(first: Affine, second: Affine, third: Affine) -> int:
    """The least k for which g(k) is proven not to be positive, from g(0), g(1) and g(2); or 0."""
    for i, j in combinations({*first.terms, *second.terms}, 2):
        (g0, h0), (g1, h1), (g2, h2) = (
            [form.terms.get(v, Fraction(0)) for v in (i, j)] for form in (first, second, third)
        )
        if determinant := g1 * h0 - g0 * h1:
            a, b = (g2 * h0 - g0 * h2) / determinant, (g2 * h1 - g1 * h2) / determinant
            break
    else:
        return 0
    if second * a - first * b != third or not a * a < 4 * b < 100:
        return 0
    if math.atan2(math.sqrt(4 * b - a * a), a) * LONGEST < math.pi:
        return 0
    p, q = a, -b
    for steps in range(2, LONGEST + 3):
        if p <= 0 and q <= 0:
            return steps
        p, q = a * p + q, -b * p
    return 0
