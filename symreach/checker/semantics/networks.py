"""A network in the primitives. Dense layers stay matrices, and the others become formulas."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

from ..arithmetic.layers import Layer
from ..reading.formulas import Combination, Network
from .nodes import Form, constant, of
from .operations import HALF, ZERO, Operations


def outputs(ops: Operations, network: Network, inputs: Sequence[Form]) -> list[Form]:
    readers = Counter(result for reads in network.reads for result in reads)
    results, chain = [list(inputs)], list[Layer]()
    for k, (layer, reads) in enumerate(zip(network.layers, network.reads, strict=True), 1):
        if not chain:
            values = [value for result in reads for value in results[result]]
        if isinstance(layer, Combination):
            rows = ([values[place] for place in row] for row in layer.operands)
            results.append([y for row in rows for y in _combined(ops, layer, row)])
        elif not values or (not chain and _must_ignore(layer, values)):
            results.append([_neuron(ops, layer, i, values) for i in range(len(layer.biases))])
        elif _goes_on(network, k) and readers[k] == 1:
            chain.append(layer)
            results.append([])  # only the next layer reads it
        else:
            vector = ops.node("layers", *map(ops.sum, values), data=(*chain, layer))
            results.append([of(ops.node("row", vector, data=i)) for i in range(len(layer.biases))])
            chain = []
    return results[-1]


def _goes_on(network: Network, k: int) -> bool:
    """Whether a dense layer follows layer k, and reads just that."""
    return network.reads[k : k + 1] == [[k]] and isinstance(network.layers[k], Layer)


def _must_ignore(layer: Layer, values: Sequence[Form]) -> bool:
    """A weight of 0 ignores a value that is undefined, which a matrix of models would not."""
    is_partial = [any(node.is_partial for node in value.terms) for value in values]
    return not layer.weights[:, is_partial].all()


def _neuron(ops: Operations, layer: Layer, i: int, values: Sequence[Form]) -> Form:
    terms = (x * Fraction(w) for x, w in zip(values, layer.weights[i].tolist(), strict=True) if w)
    x = ops.bounded(
        (Form.total(terms) + Fraction(layer.biases[i])) * (1 / Fraction(layer.divisors[i]))
    )
    match layer.activation:
        case "relu":
            return ops.maximum(x, ZERO)
        case "leaky_relu":
            return x * Fraction(layer.slope) + ops.maximum(x, ZERO) * (1 - Fraction(layer.slope))
        case "tanh":
            return ops.function("tanh", x)
        case "sigmoid":
            return (ops.function("tanh", x * HALF) + 1) * HALF
        case "clip":
            for limit, is_lower in ((layer.lower[i], True), (layer.upper[i], False)):
                if math.isfinite(limit):
                    x = ops.extreme([x, constant(Fraction(limit))], is_greatest=is_lower)
    return x


def _combined(ops: Operations, layer: Combination, row: list[Form]) -> list[Form]:
    def log_sum_exp(values: list[Form]) -> Form:
        return ops.function("log", Form.total(ops.function("exp", x) for x in values))

    match name := layer.function:
        case "sum":
            return [Form.total(row)]
        case "product":
            return [ops.product(*row)]
        case "max" | "min":
            return [ops.extreme(row, name == "max")]
        case "power":
            return [ops.power(row[0], constant(Fraction(layer.exponent)))]
        case "softplus":
            return [log_sum_exp([ZERO, *row])]
        case "logsumexp":
            return [log_sum_exp([x - row[0] for x in row]) + row[0]]
        case "softmax" | "log_softmax":
            logs = [-log_sum_exp([other - x for other in row]) for x in row]
            return [ops.function("exp", x) for x in logs] if name == "softmax" else logs
        case "argmax":
            return [ops.argmax(row)]
        case "pick":
            return [ops.entry(row[0], row[1:])]
    return [ops.function("Abs" if name == "abs" else name, row[0])]
