"""Enclosures of a small program's values and of its first two derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from operator import add
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.program.affine import Affine
from symreach.program.program import Program

Part = Interval | None  # None is an exact zero, which costs nothing


class Jet(NamedTuple):
    value: Interval
    gradient: Sequence[Part]
    hessian: Sequence[Part]  # the upper triangle, by rows


def pairs(count: int) -> list[tuple[int, int]]:
    """The order of a Hessian's entries."""
    return list(combinations_with_replacement(range(count), 2))


def enclose(program: Program, inputs: Sequence[Interval]) -> list[Interval]:
    """The outputs of a program that has no branches."""
    return [jet.value for jet in differentiate(program, [Jet(x, (), ()) for x in inputs])]


def differentiate(program: Program, inputs: Sequence[Jet]) -> list[Jet]:
    """The chain rule, in intervals, through a program that has no branches."""
    jets = list(inputs)
    for node in program.nodes:
        args = [_affine(form, jets) for form in node.args]
        values = [arg.value for arg in args]
        value = node.operation.enclose(*values)
        if not inputs[0].gradient:
            jets.append(Jet(value, (), ()))
            continue
        first, second = node.operation.derivatives(*values)
        axes = range(len(inputs[0].gradient))
        gradient = [
            _sum(_times(f, arg.gradient[i]) for f, arg in zip(first, args, strict=True))
            for i in axes
        ]
        hessian = []
        for entry, (i, j) in enumerate(pairs(len(axes))):
            parts = [_times(f, arg.hessian[entry]) for f, arg in zip(first, args, strict=True)]
            for curvature, (a, b) in zip(second, pairs(len(args)), strict=True):
                cross = _times(args[a].gradient[i], args[b].gradient[j])
                if a != b:
                    cross = _sum([cross, _times(args[b].gradient[i], args[a].gradient[j])])
                parts.append(_times(curvature, cross))
            hessian.append(_sum(parts))
        jets.append(Jet(value, gradient, hessian))
    return [_affine(form, jets) for form in program.outputs]


def _times(a: Part, b: Part) -> Part:
    if a is None or b is None:
        return None
    return a**2 if a is b else a * b


def _sum(parts: Iterable[Part]) -> Part:
    present = [part for part in parts if part is not None]
    return reduce(add, present) if present else None


def _affine(form: Affine, jets: Sequence[Jet]) -> Jet:
    terms = [(None if w == 1 else Interval.of(w), jets[v]) for v, w in form.terms.items()]

    def mix(parts: Iterable[Part]) -> Part:
        scaled = zip((weight for weight, _ in terms), parts, strict=True)
        return _sum(part if weight is None else _times(weight, part) for weight, part in scaled)

    value = mix(jet.value for _, jet in terms) or Interval.of(np.zeros_like(jets[0].value.lo))
    return Jet(
        value + form.constant if form.constant else value,
        [mix(jet.gradient[i] for _, jet in terms) for i in range(len(jets[0].gradient))],
        [mix(jet.hessian[i] for _, jet in terms) for i in range(len(jets[0].hessian))],
    )
