"""A network's layers as program nodes: one for each neuron, straight from the weights."""

from __future__ import annotations

import math
from fractions import Fraction

from symreach.frontend import functions
from symreach.frontend.affine import Affine
from symreach.frontend.builder import Builder, Limit
from symreach.frontend.networks import Layer, Network

HALF = Fraction(1, 2)


def apply_network(builder: Builder, network: Network, values: list[Affine]) -> list[Affine]:
    for layer in network._layers:
        sums = [
            Affine.combine(
                ((Fraction(w), value) for w, value in zip(row, values, strict=True) if w),
                Fraction(bias),
            )
            for row, bias in zip(layer.weights.tolist(), layer.biases.tolist(), strict=True)
        ]
        if layer.divisors is not None:
            sums = [
                x * (1 / Fraction(d)) for x, d in zip(sums, layer.divisors.tolist(), strict=True)
            ]
        values = [_activate(builder, layer, neuron, x) for neuron, x in enumerate(sums)]
    return values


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
