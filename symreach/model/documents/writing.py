"""Writes a problem's trees as they are. Nothing is simplified or rounded."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.checker.reading.archive import MOST_TEXT_BYTES
from symreach.checker.reading.claim import VERSION
from symreach.common.arrays import Array
from symreach.errors import FormatError
from symreach.model.assumptions import Assumption
from symreach.model.expressions import (
    TRUE,
    Expr,
    as_tree,
    auxiliary,
    every,
    number,
    parts_of,
    tree,
)
from symreach.model.networks import Combination, Layer, Network
from symreach.model.problem import Problem
from symreach.model.regions import Region
from symreach.model.table_data import TableData
from symreach.program.ranges import ExtendedRange, Range
from symreach.sets import HybridZonotope

Document = dict[str, Any]


def _table(table: TableData) -> Document:
    def row(numbers: Iterable[Any]) -> list[Any]:
        return [x if isinstance(x, float) else str(Fraction(x)) for x in numbers]

    return {"method": table.method, "axes": list(map(row, table.axes)), "values": row(table.values)}


def _floats(array: Any) -> list[float]:
    return np.asarray(array, dtype=float).ravel().tolist()


def _layer(layer: Layer | Combination, reads: tuple[int, ...]) -> Document:
    own: Document = {"function": layer.activation, "reads": list(map(int, reads))}
    if isinstance(layer, Combination):
        return own | {"operands": layer.operands.tolist(), "exponent": float(layer.exponent)}
    own |= {"weights": _floats(layer.weights), "biases": _floats(layer.biases)}
    if layer.divisors is not None:
        own["divisors"] = _floats(layer.divisors)
    if layer.slope:
        own["slope"] = float(layer.slope)
    for key, limits in zip(("lower", "upper"), layer.limits or (), strict=False):
        own[key] = [x if math.isfinite(x) else None for x in _floats(limits)]
    return own


def _network(network: Network) -> Document:
    wiring = network._wiring
    return {"inputs": wiring.n_inputs, "layers": list(map(_layer, wiring.layers, wiring.reads))}


def assumption_row(assumption: Assumption) -> list[Any]:
    return [sorted(assumption.signs), assumption.lattice and list(assumption.lattice)]


class Writer:
    """Numbers each distinct formula after its arguments."""

    def __init__(self) -> None:
        self._numbers: dict[Expr, int] = {}
        self._tables: dict[TableData, int] = {}
        self._networks: dict[str, tuple[int, Network]] = {}

    def formula(self, whole: Expr | Fraction | None) -> int | None:
        if whole is None:
            return None
        for part in parts_of(root := as_tree(whole), lambda part: part not in self._numbers):
            self._numbers.setdefault(part, len(self._numbers))
        return self._numbers[root]

    def rows(self, rows: Mapping[Expr, Expr]) -> list[Any]:
        return [[self.formula(x), self.formula(row)] for x, row in rows.items()]

    def ranges(self, own: Iterable[Range | ExtendedRange]) -> list[Any]:
        return [[self.formula(r.low), self.formula(r.high), r.open_low, r.open_high] for r in own]

    def system(self, problem: Problem) -> Document:
        def choices(given: Mapping[Expr, Range | None]) -> list[Any]:
            values = {x: [Range(v, v) for v in problem.finite.get(x, ())] for x in given}
            own = {x: values[x] or ([span] if span else []) for x, span in given.items()}
            return [[self.formula(x), self.ranges(ranges)] for x, ranges in own.items()]

        assumptions = problem.assumptions.items()
        return {
            "method": problem.method,
            "substeps": problem.substeps,
            "length": self.formula(problem.length),
            "time": self.formula(problem.time),
            "dt": self.formula(problem.dt),
            **{key: self.rows(getattr(problem, key)) for key in ("rates", "updates")},
            **{key: self.rows(getattr(problem, key)) for key in ("control", "outputs")},
            **{key: choices(getattr(problem, key)) for key in ("inputs", "disturbances")},
            "parameters": choices(problem.parameters),
            "assumptions": [[self.formula(x), assumption_row(own)] for x, own in assumptions],
        }

    def start(self, region: Region, states: Mapping[Expr, Expr]) -> Document:
        sides = zip(region.variables, region.sides, strict=True)
        return {
            "ranges": [[self.formula(x), self.ranges(own)] for x, own in sides],
            "condition": self.formula(region.condition),
            "states": self.rows(states),
        }

    def question(self, problem: Problem) -> Document:
        rows = [[own.kind, self.formula(own.condition), own.name] for own in problem.requirements]
        return {
            "steps": None if math.isinf(problem.steps) else int(problem.steps),
            "requirements": rows,
        }

    def _data(self, part: Expr) -> Any:
        data = part.data
        match part.head:
            case "Variable":
                return part.name
            case "Number":
                return str(Fraction(data))
            case "Float" | "Constant" | "Refused" if not isinstance(data, str):
                return list(map(str, data))
            case "Registered":
                return data[0].name
            case "Table":
                return self._tables.setdefault(data, len(self._tables))
            case "Network":
                entry = self._networks.setdefault(data[0]._digest, (len(self._networks), data[0]))
                return [entry[0], int(data[1])]
        return data

    def text(self, document: Document) -> Array:
        """The document with all the formulas that it names, as UTF-8 bytes."""
        numbers = self._numbers
        formulas = [[p.head, [numbers[arg] for arg in p.args], self._data(p)] for p in numbers]
        whole = document | {"formulas": formulas, "tables": list(map(_table, self._tables))}
        whole["networks"] = [_network(network) for _, network in self._networks.values()]
        return text_of(whole)


def text_of(document: Document) -> Array:
    text = json.dumps(document, separators=(",", ":"), allow_nan=False).encode()
    if len(text) > MOST_TEXT_BYTES:
        raise FormatError(
            f"The formulas, tables and networks take {len(text) >> 20} MiB as text, and the limit "
            f"is {MOST_TEXT_BYTES >> 20} MiB."
        )
    return np.frombuffer(text, dtype=np.uint8)


def _by_factors(states: HybridZonotope, problem: Problem) -> tuple[Region, dict[Expr, Expr]]:
    """The ranges and the constraints of a set's factors, and each state in terms of them."""
    prefix, one = "factor", Fraction(1)
    taken = (*problem.signature.variables, *(y.name for y in problem.outputs), str(problem.time))
    while any(name.startswith(prefix) for name in taken):
        prefix += "_"
    factors = [auxiliary(f"{prefix}{i}") for i in range(states.ng + states.nb)]

    def sums(continuous: Any, binary: Any, constants: Array) -> list[Expr]:
        terms = [[number(Fraction(x))] for x in constants.tolist()]
        for matrix, first in ((continuous.tocoo(), 0), (binary.tocoo(), states.ng)):
            for i, j, weight in zip(matrix.row, matrix.col, matrix.data.tolist(), strict=True):
                terms[i].append(number(Fraction(weight)) * factors[first + j])
        return [tree("Add", *own) for own in terms]

    # Taken exactly, a row that has been rounded could empty a piece, and so weaken the claim.
    slacks = states._structure.matrices.row_slack.tolist()
    rows = zip(sums(states.Ac, states.Ab, -states.b), slacks, strict=True)
    constraints = [
        tree(sign, row, number(Fraction(way * slack)))
        for row, slack in rows
        for sign, way in ((">=", -1), ("<=", 1))
    ]
    sides: list[tuple[ExtendedRange, ...]] = [(ExtendedRange(-one, one),)] * states.ng
    sides += [(ExtendedRange(-one, -one), ExtendedRange(one, one))] * states.nb
    region = Region(tuple(factors), tuple(sides), every(TRUE, *constraints), "The initial set")
    return region, dict(zip(problem.states, sums(states.Gc, states.Gb, states.c), strict=True))


def claim_text(problem: Problem, verdict: str) -> Array:
    """The entry `claim` of a certificate."""
    writer, initial = Writer(), problem.initial
    assert initial is not None
    if math.isinf(problem.steps):  # nothing reads the time then, so its assumption bears on nothing
        kept = {x: own for x, own in problem.assumptions.items() if x is not problem.time}
        problem = replace(problem, assumptions=kept)
    document = {"format": "symreach claim", "version": VERSION, "verdict": verdict}
    document["system"] = writer.system(problem)
    if isinstance(initial, Region):
        document["start"] = writer.start(initial, {x: x for x in problem.states})
    else:
        document["start"] = writer.start(*_by_factors(initial, problem))
    return writer.text(document | writer.question(problem))
