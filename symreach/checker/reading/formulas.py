"""The user's formulas, with their constants, tables and networks."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ..arithmetic.intervals import Array
from ..arithmetic.layers import ACTIVATIONS, Layer
from ..arithmetic.tables import Exact, Table
from .archive import expect

MOST_FORMULAS = 500_000
MOST_DEPTH = 400
MOST_WIDTH = 4096
MOST_SCORES = 256  # of an argmax or a softmax, whose work is their square
MOST_LAYERS = 2000
MOST_TABLE_VALUES = 250_000

COMPARISONS = ("<", "<=", "==", "!=", ">=", ">")
CONNECTIVES = ("And", "Or", "Not", "Xor", "Implies", "Equivalent", "ITE")
TEMPORAL = ("Always", "Eventually", "Until")  # of conditions, and then the ends of a window
CIRCULAR = ("sin", "cos", "tan", "cot", "sec", "csc")
OF_ONE = (
    *("exp", "log", "erf", "erfc", "sinc", "Abs", "sign", "floor", "ceiling", "frac"),
    *(f"{a}{name}{h}" for name in CIRCULAR for a in ("", "a") for h in ("", "h")),
)
# The fewest and the most arguments of each head.
ARITIES: dict[str, tuple[int, float]] = {
    **dict.fromkeys(("Variable", "Number", "Float", "Constant", "Undefined", "Refused"), (0, 0)),
    **dict.fromkeys((*OF_ONE, "Not", "Registered"), (1, 1)),
    **dict.fromkeys((*COMPARISONS, "Pow", "Mod", "atan2", "Heaviside", "Implies"), (2, 2)),
    **dict.fromkeys(("Add", "Mul", "Max", "Min", "Network"), (1, math.inf)),
    **dict.fromkeys(("Xor", "Equivalent"), (1, math.inf)),
    **dict.fromkeys(("Piecewise", "Entry"), (2, math.inf)),
    **dict.fromkeys(("And", "Or"), (0, math.inf)),
    "Argmax": (1, MOST_SCORES),
    "Table": (1, 2),
    **dict.fromkeys(("ITE", "Always", "Eventually"), (3, 3)),
    "Until": (4, 4),
}
# Of the layers without weights: the operands that each takes, or None for any number.
OPERANDS = {
    **dict.fromkeys(("exp", "log", "sin", "cos", "erf", "softplus", "abs", "power"), 1),
    "product": 2,
    **dict.fromkeys(("sum", "max", "min", "logsumexp", "argmax", "pick", "softmax", "log_softmax")),
}


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    number: int  # its place in the file
    head: str
    args: tuple[Formula, ...]
    data: Any
    depth: int
    is_temporal: bool  # whether it has a temporal operator

    @property
    def is_condition(self) -> bool:
        return self.head in (*COMPARISONS, *CONNECTIVES, *TEMPORAL)


@dataclass(frozen=True, eq=False)
class Combination:
    """A layer without weights: one function of each row of operands."""

    function: str
    operands: list[list[int]]
    exponent: float


@dataclass(frozen=True, eq=False)
class Network:
    """Result 0 is the input, and result k that of layer k. A layer reads some, end to end."""

    layers: list[Layer | Combination]
    reads: list[list[int]]
    widths: list[int]  # of each result


def whole(value: Any, least: float, most: float, what: str) -> int:
    expect(type(value) is int and least <= value <= most, f"{what} is not from {least} to {most}")
    return value


def listed(value: Any, what: str) -> list[Any]:
    expect(isinstance(value, list), f"{what} is not a list")
    return value


def text(value: Any) -> str:
    expect(isinstance(value, str), "a name is not text")
    return value


def fraction(value: Any) -> Fraction:
    expect(re.fullmatch("-?[0-9]{1,4000}(/[0-9]{1,4000})?", value), "a constant is no fraction")
    return Fraction(value)


def double(value: Any) -> float:
    expect(type(value) is float and math.isfinite(value), "a number is not a finite double")
    return value


def _doubles(values: Any, count: int) -> Array:
    expect(len(values) == count, "the sizes in a network do not fit")
    return np.array([double(value) for value in values])


def _exact(values: Any) -> tuple[Exact, ...]:
    entries = listed(values, "a row of a table")
    expect(len(entries) <= MOST_TABLE_VALUES, "a table is too large")
    return tuple(fraction(x) if isinstance(x, str) else double(x) for x in entries)


def _table(given: Any) -> Table:
    expect(len(given["axes"]) in (1, 2), "a table does not have one or two arguments")
    table = Table(tuple(map(_exact, given["axes"])), _exact(given["values"]), given["method"])
    expect(table.method in ("linear", "previous"), "a table has an unknown method")
    expect(len(table.values) == math.prod(map(len, table.axes)), "a table's sizes do not fit")
    for axis in table.axes:
        gaps = np.diff(np.array(axis, dtype=float))
        expect(len(gaps) and (gaps > 0).all(), "a table's points do not rise")
    expect(
        all(-1e150 <= x <= 1e150 for row in (*table.axes, table.values) for x in row),
        "a table is huge",
    )
    return table


def _layer(given: Any, inputs: int) -> tuple[Layer | Combination, int]:
    """Also its width."""
    name = given["function"]
    if "operands" in given:
        rows = [[whole(i, 0, inputs - 1, "an operand") for i in row] for row in given["operands"]]
        count = OPERANDS[name] or max(len(rows[0]), 1 + (name == "pick"))
        expect(all(len(row) == count for row in rows), "a layer has the wrong number of operands")
        expect(
            count <= MOST_SCORES or name in ("sum", "max", "min", "logsumexp", "pick"),
            "a layer compares too many scores",
        )
        width = len(rows) * (count if name.endswith("softmax") else 1)
        return Combination(name, rows, double(given["exponent"])), width
    expect(name in ACTIVATIONS, "a layer has an unknown activation")
    n = len(given["biases"])
    weights = _doubles(given["weights"], n * inputs).reshape(n, inputs)
    divisors = _doubles(given["divisors"], n) if "divisors" in given else np.ones(n)
    expect(divisors.all(), "a layer divides by zero")
    lower, upper = (
        np.array([far if x is None else double(x) for x in given.get(key, [None] * n)]).reshape(n)
        for key, far in (("lower", -math.inf), ("upper", math.inf))
    )
    biases, slope = _doubles(given["biases"], n), double(given.get("slope", 0.0))
    return Layer(weights, biases, divisors, name, slope, lower, upper), n


def _network(given: Any) -> Network:
    network = Network([], [], [whole(given["inputs"], 1, 16 * MOST_WIDTH, "a network's inputs")])
    whole(len(given["layers"]), 1, MOST_LAYERS, "the number of a network's layers")
    for k, own in enumerate(given["layers"]):
        reads = [whole(result, 0, k, "what a layer reads") for result in own["reads"]]
        inputs = sum(network.widths[result] for result in reads)
        layer, width = _layer(own, whole(inputs, 0, 16 * MOST_WIDTH, "the size of a layer's input"))
        network.layers.append(layer)
        network.reads.append(reads)
        network.widths.append(whole(width, 1, 16 * MOST_WIDTH, "the width of a layer"))
    return network


def _data(head: str, count: int, data: Any, tables: list[Table], networks: list[Network]) -> Any:
    match head:
        case "Variable" | "Registered":
            return text(data)
        case "Number":
            return fraction(data)
        case "Float":  # its value, and the decimal that it stands for as a time
            return fraction(data[0]), fraction(data[1])
        case "Constant":  # a name, or the text and the digits of any other irrational
            return data if data in ("pi", "E") else (text(data[0]), fraction(data[1]))
        case "Refused":
            return text(data[0]), text(data[1])
        case "Table":
            table = tables[whole(data, 0, len(tables) - 1, "the number of a table")]
            expect(len(table.axes) == count, "a table is given the wrong number of arguments")
            return table
        case "Network":
            network = networks[whole(data[0], 0, len(networks) - 1, "the number of a network")]
            expect(network.widths[0] == count, "a network is given the wrong number of inputs")
            return network, whole(data[1], 0, network.widths[-1] - 1, "the number of an output")
    return None


def read_formulas(document: Any) -> list[Formula]:
    """Each is [head, the numbers of its arguments, data], and reads only earlier ones."""
    rows = listed(document["formulas"], "formulas")
    expect(len(rows) <= MOST_FORMULAS, f"it has over {MOST_FORMULAS:,} formulas")
    tables = list(map(_table, listed(document["tables"], "tables")))
    networks = list(map(_network, listed(document["networks"], "networks")))
    formulas: list[Formula] = []
    for number, (head, places, data) in enumerate(rows):
        expect(head in ARITIES, f"formula {number} has an unknown head")
        args = tuple(formulas[whole(i, 0, number - 1, "an argument's number")] for i in places)
        fewest, most = ARITIES[head]
        kinds = [head in CONNECTIVES] * len(args)
        if head == "Piecewise":
            kinds = [False, True] * (len(args) // 2)
        if head in TEMPORAL:
            kinds = [True] * (len(args) - 2) + [False, False]
        is_typed = [arg.is_condition for arg in args] == kinds
        expect(fewest <= len(args) <= most and is_typed, f"formula {number} has wrong arguments")
        depth = 1 + max((arg.depth for arg in args), default=0)
        expect(depth <= MOST_DEPTH, f"a formula is nested over {MOST_DEPTH} deep")
        own = _data(head, len(args), data, tables, networks)
        if head in TEMPORAL:
            first, last = args[-2:]
            is_window = first.head == last.head == "Number" and 0 <= first.data <= last.data
            expect(is_window, f"formula {number} has no window")
        is_temporal = head in TEMPORAL or any(arg.is_temporal for arg in args)
        formulas.append(Formula(number, head, args, own, depth, is_temporal))
    return formulas
