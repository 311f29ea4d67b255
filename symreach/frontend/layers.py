"""A network's layers as program nodes: one for each neuron, straight from the weights."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from symreach.frontend.networks import Layer, Network
from symreach.program import functions
from symreach.program.affine import Affine
from symreach.program.builder import Builder, Limit

ZERO, HALF = Fraction(0), Fraction(1, 2)
Rows = list[list[Fraction]]  # for each neuron its weights, then its bias


def apply_network(builder: Builder, network: Network, values: list[Affine]) -> list[Affine]:
    for layer, rows in _exact_layers(network):
        sums = [
            Affine.combine(
                ((w, value) for w, value in zip(row[:-1], values, strict=True) if w), row[-1]
            )
            for row in rows
        ]
        values = [_activate(builder, layer, neuron, x) for neuron, x in enumerate(sums)]
    return values


def _exact_layers(network: Network) -> Iterator[tuple[Layer, Rows]]:
    """A dense linear layer is merged into a dense one after it, which is faster on integers."""
    layers, earlier = network._layers, None
    for layer, after in zip(layers, (*layers[1:], None), strict=True):
        rows = _rows(layer) if earlier is None else _compose(_rows(layer), earlier)
        if layer.activation == "linear" and after and _is_dense(layer) and _is_dense(after):
            earlier = rows
        else:
            earlier = None
            yield layer, rows


def _is_dense(layer: Layer) -> bool:
    return bool(np.count_nonzero(layer.weights) > len(layer.biases))


def _rows(layer: Layer) -> Rows:
    numbers = np.column_stack([layer.weights, layer.biases])
    rows = [[Fraction(w) if w else ZERO for w in row.tolist()] for row in numbers]
    if layer.divisors is None:
        return rows
    divisors = map(Fraction, layer.divisors.tolist())
    return [[w and w / d for w in row] for row, d in zip(rows, divisors, strict=True)]


def _compose(outer: Rows, inner: Rows) -> Rows:
    def on_integers(rows: Rows) -> tuple[Any, int]:
        common = math.lcm(*{w.denominator for row in rows for w in row})
        scaled = [[w.numerator * (common // w.denominator) for w in row] for row in rows]
        return np.array(scaled, dtype=object), common

    one = [ZERO] * (len(inner[0]) - 1) + [Fraction(1)]  # what the outer biases multiply
    (a, p), (b, q) = on_integers(outer), on_integers([*inner, one])
    return [[Fraction(n, p * q) for n in row] for row in a @ b]


def _activate(builder: Builder, layer: Layer, neuron: int, x: Affine) -> Affine:
    if layer.activation == "relu":
        return builder.clip(x, Fraction(0), math.inf)
    if layer.activation == "leaky_relu":
        slope = Fraction(layer.slope)
        return x * slope + builder.clip(x, Fraction(0), math.inf) * (1 - slope)
    if layer.activation == "tanh":
        return builder.apply(functions.tanh, x)
    if layer.activation == "sigmoid":
        return (builder.apply(functions.tanh, x * HALF) + 1) * HALF
    if layer.limits is not None:
        return builder.clip(x, *(_limit(float(side[neuron])) for side in layer.limits))
    return x


def _limit(value: float) -> Limit:
    return value if math.isinf(value) else Fraction(value)
