"""Writes a program's `Code`, a stage at a time."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import Any

import numpy as np

from symreach.arithmetic.grids import TableGrid
from symreach.arithmetic.interval import Interval, quietly
from symreach.arithmetic.lookup import Lookup
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.program.affine import Affine
from symreach.program.code import Code, CodeArgument, CodeNode, CodeRow, CodeStage, CodeTerm, Kind
from symreach.program.functions import Angle, Multiply, VariablePower, exponent_of
from symreach.program.operations import (
    Clip,
    Floor,
    Gap,
    Kinked,
    Magnitude,
    Operation,
    Select,
    Sign,
    Slope,
    Smooth,
    UnitStep,
    Within,
)
from symreach.program.program import Node, Program
from symreach.program.registered import Registered, key_of
from symreach.program.tables import Index, Table, TableCell, TableSlope

SMALL = 2**24
WIDE_LAYER = 128  # terms on one stage's slots, from which they go to BLAS
SPARSE = 4  # entries for each term, from which they do not

KINDS: dict[type, Kind] = {
    Multiply: Kind.MULTIPLY,
    Clip: Kind.CLIP,
    Magnitude: Kind.MAGNITUDE,
    UnitStep: Kind.STEP,
    Sign: Kind.SIGN,
    Floor: Kind.FLOOR,
    Index: Kind.INDEX,
    Select: Kind.SELECT,
    Gap: Kind.GAP,
    Within: Kind.WITHIN,
    Table: Kind.TABLE,
    TableSlope: Kind.TABLE_SLOPE,
    TableCell: Kind.TABLE_CELL,
    Slope: Kind.SLOPE,
    VariablePower: Kind.VARIABLE_POWER,
    Angle: Kind.ANGLE,
    Registered: Kind.REGISTERED,
}


def kind_of(operation: Operation) -> Kind:
    if exponent := exponent_of(operation):
        return Kind.SQUARE if exponent == 2 else Kind.POWER
    own = [KINDS[base] for base in type(operation).__mro__ if base in KINDS]
    return own[0] if own else Kind.__members__.get(operation.name.upper(), Kind.REGISTERED)


class Lowering:
    """`forms` has the form of each row, and `variables` the variable of each slot."""

    def __init__(self, program: Program) -> None:
        self._program, inputs = program, len(program.inputs)
        self.forms: dict[Affine, int] = {}
        self.variables = list(range(inputs))
        self.stages: list[dict[str, Any]] = []
        self._slots = {variable: variable for variable in self.variables}
        self._layers = dict.fromkeys(self.variables, (0, inputs))  # each one's stage's slots
        self._rows: list[tuple[Any, ...]] = []
        self._terms: dict[str, list[Any]] = {"slot": [], "weight": [], "numerator": []}
        self._nodes: list[tuple[Any, ...]] = []
        self._arguments: list[tuple[int, float, float]] = []
        self._grids: dict[Lookup, tuple[int, tuple[Any, ...]]] = {}
        self._numbers: list[Array] = [np.zeros(0)]
        self._count = 0  # of the numbers

    def add_nodes(self, variables: Sequence[int]) -> None:
        spend()
        nodes = list(map(self._program.node, variables))
        forms = [arg for node in nodes for arg in node.args]
        forms += [node.branch.active for node in nodes if node.branch]
        stage = self._operation(nodes[0].operation)
        self.add_rows(forms, has_block=not Kind.STEP <= stage["kind"] <= Kind.INDEX)
        layer = len(self.variables), len(variables)
        for variable, node in zip(variables, nodes, strict=True):
            self._add_node(variable, node)
            self._layers[variable] = layer
        self.stages[-1] |= stage | {"past_node": len(self._nodes)}

    def add_rows(self, forms: Sequence[Affine], has_block: bool = True) -> None:
        """A stage with those that are new."""
        fresh = [form for form in dict.fromkeys(forms) if form not in self.forms]
        stage = {"first_row": len(self._rows), "past_row": len(self._rows) + len(fresh)}
        stage |= {"first_node": len(self._nodes), "past_node": len(self._nodes)}
        slot, size = self._wide_layer(fresh) if has_block else (0, 0)
        for form in fresh:
            self._add_row(form, range(slot, slot + size))
        if size:
            block = self._block(self._rows[stage["first_row"] :], slot, size)
            stage |= {"block": self._stored(block), "block_slot": slot, "block_size": size}
        self.stages.append(stage)

    def code(self) -> Code:
        names = CodeStage.dtype.names or ()
        stages = [tuple(stage.get(name, 0) for name in names) for stage in self.stages]
        return Code(
            len(self._program.inputs),
            max((len(form.terms) for form in self.forms), default=0),
            np.array(stages, CodeStage.dtype),
            np.array(self._rows, CodeRow.dtype),
            CodeTerm.array(len(self._terms["slot"]), **self._terms),
            np.array(self._nodes, CodeNode.dtype),
            np.array(self._arguments, CodeArgument.dtype),
            np.array([grid for _, grid in self._grids.values()], TableGrid.dtype),
            np.concatenate(self._numbers),
            np.array([self.forms[form] for form in self._program.outputs], dtype=np.int64),
        )

    def _wide_layer(self, forms: list[Affine]) -> tuple[int, int]:
        """The first slot and the size of the stage that they read most, if they read it densely."""
        if sum(len(form.terms) for form in forms) < WIDE_LAYER:
            return 0, 0
        reads = Counter(map(self._layers.__getitem__, chain.from_iterable(f.terms for f in forms)))
        (((slot, size), count),) = reads.most_common(1)
        return (slot, size) if count >= max(WIDE_LAYER, len(forms) * size / SPARSE) else (0, 0)

    def _add_row(self, form: Affine, block: range) -> None:
        weights, constant = form.floats
        slots, inside = list(map(self._slots.__getitem__, form.terms)), 0
        if block and slots and not (min(slots) in block and max(slots) in block):
            order = sorted(range(len(slots)), key=lambda i: slots[i] not in block)
            slots, weights = [slots[i] for i in order], [weights[i] for i in order]
            inside = sum(slot in block for slot in slots)
        elif block:
            inside = len(slots)
        scale, first = 1 if block or form.is_exact else _denominator(form), len(self._terms["slot"])
        self._terms["slot"] += slots
        self._terms["weight"] += weights
        self._terms["numerator"] += (
            [float(round(w * scale)) for w in weights] if scale > 1 else weights
        )
        is_plain = len(weights) == 1 and abs(weights[0]) == 1 and form.is_exact
        numerator = float(round(constant * scale)) if scale > 1 else constant
        places = first, first + inside, first + len(slots)
        self.forms[form] = len(self._rows)
        self._rows.append((*places, constant, is_plain, not form.constant, 0, numerator, scale))

    def _block(self, rows: list[tuple[Any, ...]], slot: int, size: int) -> Array:
        matrix = np.zeros((len(rows), size))
        for own, (first, past_block, *_) in zip(matrix, rows, strict=True):
            slots = np.array(self._terms["slot"][first:past_block], dtype=int)
            own[slots - slot] = self._terms["weight"][first:past_block]
        return matrix

    def _add_node(self, variable: int, node: Node) -> None:
        branch = node.branch
        active = self.forms[branch.active] if branch else -1
        reads_branch = isinstance(node.operation, Select) and _reads_branch(self._program, node)
        self._nodes.append((variable, len(self._arguments), active, _hole(node), reads_branch))
        for arg in node.args:
            limits = branch.limits(arg) if branch else (-math.inf, math.inf)
            self._arguments.append((self.forms[arg], *limits))
        self._slots[variable] = len(self.variables)
        self.variables.append(variable)

    def _stored(self, *arrays: Array) -> int:
        first = self._count
        self._numbers += [array.ravel() for array in arrays]
        self._count += sum(array.size for array in arrays)
        return first

    def _grid(self, lookup: Lookup) -> int:
        if lookup not in self._grids:
            axes = [*lookup.axes, np.zeros(1)][:2]
            shifts = [*lookup.shifts, *(np.zeros_like(axis) for axis in axes[len(lookup.shifts) :])]
            x, y = ((self._stored(*own), len(own[0])) for own in zip(axes, shifts, strict=True))
            grid = *x, *y, self._stored(lookup.values), lookup.slack, lookup.has_jumps
            self._grids[lookup] = len(self._grids), grid
        return self._grids[lookup][0]

    def _operation(self, operation: Operation) -> dict[str, Any]:
        domain, kind = operation.domain, kind_of(operation)
        stage: dict[str, Any] = {"kind": kind, "arity": operation.arity}
        stage |= {"is_partial": operation.is_partial}
        stage |= {"is_closed": domain.closed, "low": domain.low, "high": domain.high}
        stage |= {"pole": math.nan if domain.pole is None else domain.pole}
        stage |= {"period": domain.period or 0.0}
        if isinstance(operation, Kinked):
            stage |= {"low": operation.kinks[0], "high": operation.kinks[-1]}
        elif isinstance(operation, Registered):
            stage |= _smooth(operation, Interval(-math.inf, math.inf))
        elif isinstance(operation, Smooth):
            stage |= _smooth(operation, _all_values(operation))
        elif isinstance(operation, Slope):
            stage |= _smooth(operation.of, Interval(-math.inf, math.inf))
        elif isinstance(operation, Table):
            extent = operation.lookup.extent
            stage |= {"grid": self._grid(operation.lookup)}
            stage |= {"least": extent.lo, "greatest": extent.hi}
        elif isinstance(operation, TableSlope | TableCell):
            stage |= {"grid": self._grid(operation.table.lookup)}
            stage |= {"in_x": 0 in operation.axes, "in_y": 1 in operation.axes}
        elif isinstance(operation, Index):
            edges = self._stored(operation.edges.lo, operation.edges.hi)
            stage |= {"grid": self._grid(operation.ramp), "edges": edges}
        return stage


def _smooth(function: Smooth, values: Interval) -> dict[str, Any]:
    return {
        "function": kind_of(function),
        "key": key_of(function),
        "least": values.lo,
        "greatest": values.hi,
        "exponent": float(exponent_of(function)),
        "relative_error": function.relative_error,
        "absolute_error": function.absolute_error,
    }


@cache
@quietly
def _all_values(function: Smooth) -> Interval:
    domain = function.domain
    image = function.image(Interval(np.float64(domain.low), np.float64(domain.high)))
    return Interval(float(np.fmax(image.lo, -np.inf)), float(np.fmin(image.hi, np.inf)))


def _denominator(form: Affine) -> int:
    values = (form.constant, *form.terms.values())
    common = math.lcm(*(value.denominator for value in values))
    if common > SMALL:
        return 1
    weights, constant = form.floats
    return common if common * max(map(abs, (constant, *weights))) <= SMALL**2 else 1


def _hole(node: Node) -> float:
    domain = node.operation.domain
    edge = domain.low if not domain.closed else domain.pole if domain.period is None else None
    if edge is None or node.branch is None or not node.branch.excludes(node.args[0], edge):
        return math.nan
    return edge


def _reads_branch(program: Program, node: Node) -> bool:
    sources = (v for arg in node.args for v in arg.terms if not program.is_input(v))
    return any(program.node(v).branch not in (None, node.branch) for v in sources)
