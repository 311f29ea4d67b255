"""A network's layers as program nodes: one for each neuron, straight from the weights."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np

from symreach.model.networks import Combination, Layer, Network
from symreach.model.networks.layer import Wiring
from symreach.model.piecewise import Alternative, piecewise
from symreach.program import functions
from symreach.program.affine import Affine, NeuronSum
from symreach.program.builder import Builder, Limit
from symreach.program.conditions import TRUE, all_of, compare
from symreach.program.operations import UnitStep

ZERO, HALF = Fraction(0), Fraction(1, 2)
NeuronRows = list[list[Fraction]]  # for each neuron its weights, then its bias


def apply_network(
    builder: Builder, network: Network, values: list[Affine], remember: Any
) -> list[Affine]:
    """`remember(key, build)` keeps what has been built in the present branch."""
    if network._wiring.is_guarded:
        return network._wiring.on_demand(values, partial(_entry, builder, cache(_rows)), remember)
    merged, held = _merged(network._wiring), list[NeuronRows]()

    def apply(layer: Layer | Combination, values: list[Affine]) -> list[Affine]:
        if isinstance(layer, Combination):
            groups = ([values[place] for place in row] for row in layer.operands.tolist())
            return [y for group in groups for y in _combine(builder, layer, group)]
        if not held and layer not in merged and (sums := _float_sums(layer, values)):
            return [_activate(builder, layer, k, x, True) for k, x in enumerate(sums)]
        rows = _compose(_rows(layer), held.pop()) if held else _rows(layer)
        if layer in merged:
            held.append(rows)
            return values
        return [_activate(builder, layer, k, x) for k, x in enumerate(_sums(rows, values))]

    return network._wiring.run(list(values), apply)


def _entry(
    builder: Builder,
    rows_of: Callable[[Layer], NeuronRows],
    layer: Layer | Combination,
    place: int,
    read: Callable[[int], Affine],
) -> Affine:
    """Each option of a choice is built in a branch of its own."""
    if isinstance(layer, Layer):
        *weights, bias = rows_of(layer)[place]
        total = Affine.combine(((w, read(i)) for i, w in enumerate(weights) if w), bias)
        return _activate(builder, layer, place, total)
    operands, own = layer.operands_of(place)
    if layer.activation != "pick":
        return _combine(builder, layer, list(map(read, operands)))[own]
    index, options = read(operands[0]), [partial(read, i) for i in operands[1:]]
    node = builder.sole_node(index)
    if len(options) == 2 and node and isinstance(node.operation, UnitStep):
        is_set = compare(node.args[0], strict=True)
        return builder.choose(is_set if index.lead > 0 else ~is_set, options[1], options[0])
    below = [compare(k + HALF - index, strict=True) for k in range(len(options) - 1)]
    cases = zip([*below, TRUE], options, strict=True)
    return piecewise(
        builder, [Alternative(partial(all_of, [a]), b) for a, b in cases], builder.origin
    )


def _merged(wiring: Wiring) -> set[Layer | Combination]:
    """Dense linear layers that only the next one reads. Merging the two is faster on integers."""
    readers, layers = Counter(r for reads in wiring.reads for r in reads), wiring.layers
    return {
        layer
        for k, layer in enumerate(layers[:-1], 1)
        if layer.activation == "linear" and wiring.reads[k] == (k,) and readers[k] == 1
        if _is_dense(layer) and _is_dense(layers[k])
    }


def _is_dense(layer: Layer | Combination) -> bool:
    return isinstance(layer, Layer) and bool(np.count_nonzero(layer.weights) > layer.width)


def _float_sums(layer: Layer, values: list[Affine]) -> list[Affine]:
    """As after most activations, where each value is a power of two times a variable of its own,
    plus a float; or else nothing. Those of a sigmoid are halved."""
    if (
        layer.divisors is not None
        or not values
        or not all(len(x.terms) == 1 and x.is_exact for x in values)
    ):
        return []
    variables = np.array([next(iter(x.terms)) for x in values])
    scales, shifts = np.array([(*x.floats[0], x.floats[1]) for x in values]).T
    order, share = np.argsort(variables), 0.5 if layer.activation == "sigmoid" else 1.0
    with np.errstate(over="ignore"):
        weights, used = (layer.weights * scales * share)[:, order], layer.weights[:, order] != 0
    sizes = np.abs(weights[used])
    is_ordinary = ((sizes > 2.0**-400) & (sizes < 2.0**400)).all()
    if not (
        is_ordinary and np.diff(variables[order]).all() and (np.frexp(scales)[0] ** 2 == 0.25).all()
    ):
        return []
    biases = [Fraction(bias) for bias in layer.biases.tolist()]
    for shift in set(shifts.tolist()) - {0.0}:
        sums = map(_exact_sum, layer.weights[:, shifts == shift].tolist())
        biases = [bias + total * Fraction(shift) for bias, total in zip(biases, sums, strict=True)]
    return [
        NeuronSum(
            variables[order[own]].tolist(), row[own].tolist(), bias * HALF if share < 1 else bias
        )
        for row, own, bias in zip(weights, used, biases, strict=True)
    ]


def _exact_sum(numbers: list[float]) -> Fraction:
    """`fsum` rounds only once, and what that leaves is summed again."""
    total = ZERO
    while part := math.fsum(numbers):
        total += Fraction(part)
        numbers.append(-part)
    return total


def _sums(rows: NeuronRows, values: list[Affine]) -> list[Affine]:
    plain = [next(iter(x.terms)) for x in values if not x.constant and [*x.terms.values()] == [1]]
    if len(set(plain)) == len(values):  # nothing to multiply
        return [Affine(dict(zip(plain, row, strict=False)), row[-1]) for row in rows]
    return [
        Affine.combine(((w, x) for w, x in zip(row[:-1], values, strict=True) if w), row[-1])
        for row in rows
    ]


def _rows(layer: Layer) -> NeuronRows:
    numbers = np.column_stack([layer.weights, layer.biases])
    rows = [
        [Fraction(*w.as_integer_ratio()) if w else ZERO for w in row.tolist()] for row in numbers
    ]
    if layer.divisors is None:
        return rows
    divisors = map(Fraction, layer.divisors.tolist())
    return [[w and w / d for w in row] for row, d in zip(rows, divisors, strict=True)]


def _compose(outer: NeuronRows, inner: NeuronRows) -> NeuronRows:
    def on_integers(rows: NeuronRows) -> tuple[Any, int]:
        common = math.lcm(*{w.denominator for row in rows for w in row})
        scaled = [[w.numerator * (common // w.denominator) for w in row] for row in rows]
        return np.array(scaled, dtype=object), common

    one = [ZERO] * (len(inner[0]) - 1) + [Fraction(1)]  # what the outer biases multiply
    (a, p), (b, q) = on_integers(outer), on_integers([*inner, one])
    return [[Fraction(n, p * q) for n in row] for row in a @ b]


def _activate(
    builder: Builder, layer: Layer, neuron: int, x: Affine, is_halved: bool = False
) -> Affine:
    if layer.activation == "relu":
        return builder.clip(x, ZERO, math.inf)
    if layer.activation == "leaky_relu":
        slope = Fraction(layer.slope)
        return x * slope + builder.clip(x, ZERO, math.inf) * (1 - slope)
    if layer.activation == "tanh":
        return builder.apply(functions.tanh, x)
    if layer.activation == "sigmoid":
        return (builder.apply(functions.tanh, x if is_halved else x * HALF) + 1) * HALF
    if layer.limits is not None:
        return builder.clip(x, *(_limit(float(side[neuron])) for side in layer.limits))
    return x


def _limit(value: float) -> Limit:
    return value if math.isinf(value) else Fraction(value)


def _combine(builder: Builder, layer: Combination, group: list[Affine]) -> list[Affine]:
    match name := layer.activation:
        case "sum":
            return [Affine.combine((1, x) for x in group)]
        case "product":
            return [builder.multiply(*group)]
        case "max" | "min":
            return [builder.extreme(group, largest=name == "max")]
        case "abs":
            return [builder.magnitude(*group)]
        case "power":
            return [builder.power(group[0], Fraction(layer.exponent))]
        case "argmax":
            return [builder.argmax(group)]
        case "pick":
            return [_pick(builder, group[0], group[1:])]
        case "logsumexp":
            return [_log_sum_exp(builder, group)]
        case "softmax" | "log_softmax" if len(group) == 1:
            return [Affine.number(int(name == "softmax"))]
        case "softmax":
            return [builder.apply(functions.logistic, x) for x in _log_odds(builder, group, [])]
        case "log_softmax":
            return [-builder.apply(functions.softplus, -x) for x in _log_odds(builder, group, [])]
    return [builder.apply(functions.named(name), *group)]


def _pick(builder: Builder, index: Affine, options: list[Affine]) -> Affine:
    node = builder.sole_node(index)
    if len(options) == 2 and node and isinstance(node.operation, UnitStep):
        return builder.select(index, options[1], options[0])
    result = options[0]
    for k, option in enumerate(options[1:]):
        is_past = builder.indicator(compare(index - (k + HALF), strict=True))
        result = builder.select(is_past, option, result)
    return result


def _log_sum_exp(builder: Builder, group: list[Affine]) -> Affine:
    """By halves, with softplus, which cannot overflow."""
    if not (half := len(group) // 2):
        return group[0]
    a, b = _log_sum_exp(builder, group[:half]), _log_sum_exp(builder, group[half:])
    return a + builder.apply(functions.softplus, b - a)


def _log_odds(builder: Builder, group: list[Affine], outside: list[Affine]) -> list[Affine]:
    """Each entry less the log-sum-exp of all others. `outside` has that of those not in `group`."""
    if not (half := len(group) // 2):
        return [group[0] - outside[0]]
    odds = []
    for part, rest in ((group[:half], group[half:]), (group[half:], group[:half])):
        others = _log_sum_exp(builder, [*outside, _log_sum_exp(builder, rest)])
        odds += _log_odds(builder, part, [others])
    return odds
