"""Divides a program into units, sharing a mesh wherever leaves have the same arguments."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.algorithms.hybrid_zonotope.leaves.fusion import Base, find_subtrees
from symreach.algorithms.hybrid_zonotope.leaves.units import Choice, Corners, Curves, Squares, Unit
from symreach.algorithms.hybrid_zonotope.meshes.tables import Tabulated
from symreach.arithmetic.interval import Interval
from symreach.program.affine import Affine
from symreach.program.functions import Multiply
from symreach.program.operations import Jump, Kinked, Select, Within
from symreach.program.program import Branch, Node, Origin, Program
from symreach.program.tables import Table, as_steps

# How subtrees of two directions are compiled: nested around univariate leaves wherever that is
# possible; on triangles unless they are products; always on triangles.
STRATEGIES = ("squares", "mixed", "delaunay")


class Plan:
    """`units` are in an order in which each reads only inputs and the slots of earlier ones."""

    def __init__(self, program: Program, strategy: str) -> None:
        self.program, self._strategy = program, strategy
        self._subtrees = find_subtrees(program, 1 if strategy == "squares" else 2)
        self._units: dict[Any, Unit] = {}
        self._forms: dict[Affine, Affine] = {}
        self._count = len(program.inputs)
        self.outputs = [self._resolve(form) for form in program.outputs]
        self.units = list(self._units.values())

    @property
    def outline(self) -> frozenset[Any]:
        """Equal for two plans that would build the same stages."""
        return frozenset(self._units)

    def _resolve(self, form: Affine) -> Affine:
        """The form over slots. Smooth terms of the same arguments are summed into one leaf."""
        if form in self._forms:
            return self._forms[form]
        parts: list[tuple[Fraction, Affine]] = []
        curves: dict[tuple[Base, Branch | None], dict[int, Fraction]] = defaultdict(dict)
        for variable, weight in form.terms.items():
            single = Affine.variable(variable)
            if self.program.is_input(variable):
                parts.append((weight, single))
            elif other := self._other(variable, self.program.node(variable)):
                parts.append((weight, other))
            else:
                curves[self._subtrees[variable].base, self.program.node(variable).branch][
                    variable
                ] = weight
        for (base, branch), terms in curves.items():
            base = base or (Affine.variable(0),)  # a function of constants is level along any
            total, unit = Affine(terms), self._unit(Curves, base, branch)
            unit.inner.update(*(self._subtrees[variable].inner for variable in terms))
            parts.append((total.lead, self._slot(unit, total.direction)))
        self._forms[form] = Affine.combine(parts, form.constant)
        return self._forms[form]

    def _other(self, variable: int, node: Node) -> Affine | None:
        """The value of a node that is no part of a curve."""
        node = as_steps(self.program, node)
        operation, single = node.operation, Affine.variable(variable)
        if isinstance(operation, Within):
            return self._resolve(node.args[0])
        if isinstance(operation, Select):
            return self._slot(self._unit(Choice, node.args, None), single)
        if isinstance(operation, Table):
            return self._slot(self._unit(Tabulated, node.args, node.branch, operation), single)
        if isinstance(operation, Kinked | Jump):
            return self._slot(self._unit(Corners, (node.args[0].direction,), node.branch), single)
        if (
            isinstance(operation, Multiply)
            and self._strategy != "delaunay"
            and len(self._subtrees[variable].base) == 2
        ):
            return self._slot(self._unit(Squares, node.args, node.branch), single)
        return None

    def _unit(self, kind: Any, sources: Base, branch: Branch | None, owner: Any = None) -> Any:
        key = kind, sources, branch, owner
        if key not in self._units:
            args = tuple(map(self._resolve, sources))
            active = self._resolve(branch.active) if branch else None
            self._units[key] = kind(self.program, args, sources, branch, active)
        return self._units[key]

    def _slot(self, unit: Unit, formula: Affine) -> Affine:
        if formula not in unit.slots:
            unit.slots[formula] = self._count
            self._count += 1
        return Affine.variable(unit.slots[formula])

    def probes(self) -> set[tuple[Affine, Branch | None]]:
        """The forms whose ranges the units need, each with the branch where it matters."""
        return {
            (form, unit.branch)
            for unit in self.units
            if not isinstance(unit, Choice)
            for form in unit.sources
        }

    def take_ranges(self, ranges: dict[tuple[Affine, Branch | None], tuple[float, float]]) -> None:
        for unit in self.units:
            ends = [ranges.get((form, unit.branch), (0.0, 1.0)) for form in unit.sources]
            unit.ranges = Interval(*np.array(ends).T)


def with_probes(program: Program, probes: list[tuple[Affine, Branch | None]]) -> Program:
    """With a node that does nothing for each probe, so that analysis finds its range."""
    nodes = (
        Node(Within(), (form,), branch, Origin(program.text(form), "", "the model"))
        for form, branch in probes
    )
    return replace(program, nodes=(*program.nodes, *nodes))
