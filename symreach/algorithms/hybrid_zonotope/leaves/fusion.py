"""Finds the subtrees that depend on only one or two affine forms, so that each is one leaf."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from symreach.program.affine import Affine
from symreach.program.operations import Jump, Kinked, Select, Within
from symreach.program.program import Node, Program
from symreach.program.tables import Table

MOST_INNER = 16  # nodes in one leaf; interval bounds loosen as more are fused

Base = tuple[Affine, ...]


class Subtree(NamedTuple):
    base: Base  # the directions that it is a function of
    inner: frozenset[int]  # its nodes, the root among them
    kinked: bool


def coordinates(form: Affine, base: Base) -> list[Fraction] | None:
    """The weights that make the terms of `form` from those of `base`, if there are any."""
    if not form.terms:
        return [Fraction(0)] * len(base)
    if len(base) < 2:
        return [form.lead / base[0].lead] if base and form.direction == base[0].direction else None
    first, second = base
    pivot = next(iter(first.terms))

    def reduced(other: Affine) -> tuple[Fraction, Affine]:
        share = other.terms.get(pivot, Fraction(0)) / first.lead
        return share, Affine((other - first * share).terms)

    (own, rest), (shared, across) = reduced(form), reduced(second)
    weights = coordinates(rest, (across,))
    return weights and [own - weights[0] * shared, weights[0]]


def span(forms: Iterable[Affine], most: int) -> Base | None:
    """Directions among `forms` that span them all, if `most` or fewer do."""
    base: Base = ()
    for form in forms:
        if coordinates(form, base) is None:
            if len(base) == most:
                return None
            base = (*base, form.direction)
    return tuple(sorted(base, key=lambda form: list(form.terms.items())))


def find_subtrees(program: Program, most: int) -> dict[int, Subtree]:
    """For each smooth or kinked node, the largest subtree under it of at most `most` directions."""
    found: dict[int, Subtree] = {}
    for variable, node in enumerate(program.nodes, len(program.inputs)):
        if not isinstance(node.operation, Jump | Select | Table | Within):
            kinked = isinstance(node.operation, Kinked)
            alone = Subtree(span(node.args, 2) or (), frozenset([variable]), kinked)
            found[variable] = _fused(program, node, alone, found, most) or alone
    return found


def _fused(
    program: Program, node: Node, alone: Subtree, found: dict[int, Subtree], most: int
) -> Subtree | None:
    if node.branch and node.operation.is_partial:
        return None  # its guard may leave a hole in the range of an inner argument
    below = [
        v
        for arg in node.args
        for v in arg.terms
        if v in found and program.node(v).branch in (None, node.branch)
    ]
    if not 0 < len(below) <= MOST_INNER:
        return None
    for taken in (below, [v for v in below if not found[v].kinked]):
        inner = alone.inner.union(*(found[v].inner for v in taken))
        kinked = alone.kinked or any(found[v].kinked for v in taken)
        rests = [_without(arg, taken) for arg in node.args]
        # A kink is exact on a mesh of its own, but no triangle follows it.
        base = span([*(d for v in taken for d in found[v].base), *rests], 1 if kinked else most)
        apart = not any(inner & form.terms.keys() for form in (*(base or ()), *rests))
        if base and apart and len(inner) <= MOST_INNER:
            return Subtree(base, inner, kinked)
    return None


def _without(form: Affine, variables: Iterable[int]) -> Affine:
    dropped = set(variables)
    return Affine({v: w for v, w in form.terms.items() if v not in dropped}, form.constant)


def leaf_program(
    program: Program, base: Base, inner: Iterable[int], outputs: Sequence[Affine]
) -> Program:
    """The nodes `inner` alone, as functions of `base`."""
    number = {variable: i for i, variable in enumerate(sorted(inner), len(base))}

    def local(form: Affine) -> Affine:
        weights = coordinates(_without(form, number), base)
        assert weights is not None
        terms = {number[v]: w for v, w in form.terms.items() if v in number}
        return Affine(dict(enumerate(weights)) | terms, form.constant)

    nodes = [
        replace(node, args=tuple(map(local, node.args)), branch=None)
        for node in map(program.node, number)
    ]
    return Program(tuple(map(program.text, base)), tuple(nodes), tuple(map(local, outputs)))
