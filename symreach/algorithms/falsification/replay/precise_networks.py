"""Networks at a point, in the narrow intervals of `precise`."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from mpmath import libmp

from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.model.networks import Combination, Layer, Network

Number = Any  # as in `precise`, which imports this module
ZERO, HALF, ONE = Fraction(0), Fraction(1, 2), Fraction(1)
SYMPY_NAMES = {"sum": "Add", "product": "Mul", "max": "Max", "min": "Min", "abs": "Abs"}


class _GridBox(NamedTuple):
    """Whole numbers, which Python multiplies far faster than mpmath's floats; times 2^exponent."""

    lo: Array
    hi: Array
    exponent: int


class PreciseNetworks:
    def __init__(self, arithmetic: Any) -> None:
        self._in = arithmetic
        self._weights: dict[int, tuple[Any, Any, int]] = {}

    def outputs(self, network: Network, values: list[Number]) -> list[Number]:
        if network._wiring.is_plain:
            box = self._on_grid(values)
            for layer in network._wiring.layers:
                assert isinstance(layer, Layer)
                box = self._plain_layer(layer, box)
            return self._numbers(box)
        if not network._wiring.is_guarded:
            return network._wiring.run(values, self._layer)
        known: dict[Any, Number] = {}

        def remember(key: Any, compute: Callable[[], Number]) -> Number:
            return known[key] if key in known else known.setdefault(key, compute())

        return network._wiring.on_demand(values, self._entry, remember)

    def _entry(
        self, layer: Layer | Combination, place: int, read: Callable[[int], Number]
    ) -> Number:
        """One value of a layer, from only those that it needs."""
        if isinstance(layer, Layer):
            weights = enumerate(layer.weights[place].tolist())
            terms = (self._in.multiply(Fraction(w), read(i)) for i, w in weights if w)
            total = self._in.apply("Add", Fraction(layer.biases[place]), *terms)
            if layer.divisors is not None:
                total = self._in.multiply(total, 1 / Fraction(layer.divisors[place]))
            return self._activate(layer, place, total)
        operands, own = layer.operands_of(place)
        if layer.activation == "pick":
            return self._in.hull([read(i) for i in self._picked(read(operands[0]), operands[1:])])
        return self._combine(layer, list(map(read, operands)))[own]

    def _picked(self, index: Number, options: list[Any]) -> list[Any]:
        sides = (self._in.signs(self._in.subtract(index, Fraction(k))) for k in range(len(options)))
        return [x for x, (low, high) in zip(options, sides, strict=True) if low <= 0 <= high]

    def _layer(self, layer: Layer | Combination, values: list[Number]) -> list[Number]:
        spend()
        if isinstance(layer, Combination):
            groups = ([values[place] for place in row] for row in layer.operands.tolist())
            return [y for group in groups for y in self._combine(layer, group)]
        sums = self._numbers(self._affine(layer, self._on_grid(values)))
        if layer.divisors is not None:
            inverses = (1 / Fraction(divisor) for divisor in layer.divisors.tolist())
            sums = list(map(self._in.multiply, sums, inverses))
        return [self._activate(layer, neuron, x) for neuron, x in enumerate(sums)]

    def _plain_layer(self, layer: Layer, box: _GridBox) -> _GridBox:
        spend()
        lo, hi, exponent = self._affine(layer, box)
        if layer.activation == "relu":
            lo, hi = np.maximum(lo, 0), np.maximum(hi, 0)
        # As in `_on_grid`, the 1 that the next biases multiply counts among the values.
        longest = max(hi.max(), -lo.min(), 1 << max(-exponent, 0)).bit_length()
        drop = max(longest - self._in.bits, 0)
        return _GridBox(lo >> drop, -(-hi >> drop), exponent + drop)

    def _on_grid(self, values: list[Number]) -> _GridBox:
        spans = [self._in.span(x) for x in (*values, ONE)]
        grid = max(end[2] + end[3] for span in spans for end in span) - self._in.bits
        lo, hi = (
            [libmp.to_int(libmp.mpf_shift(span[side], -grid), way) for span in spans[:-1]]
            for side, way in enumerate("fc")
        )
        return _GridBox(np.array(lo, dtype=object), np.array(hi, dtype=object), grid)

    def _numbers(self, box: _GridBox) -> list[Number]:
        ends = ([libmp.from_man_exp(end, box.exponent) for end in own] for own in box[:2])
        return list(map(self._in.between, *ends))

    def _affine(self, layer: Layer, box: _GridBox) -> _GridBox:
        if id(layer) not in self._weights:
            table = np.column_stack([layer.weights, layer.biases])
            mantissas, exponents = np.frexp(table)
            least = int(exponents[table != 0].min(initial=0))
            shifts = np.maximum(exponents - least, 0).astype(object)
            whole = np.ldexp(mantissas, 53).astype(np.int64).astype(object) << shifts
            self._weights[id(layer)] = whole, np.abs(whole), least - 53
        weights, sizes, exponent = self._weights[id(layer)]
        one = (1 << -box.exponent,) * 2 if box.exponent <= 0 else (0, 1)
        lo, hi = np.array([[*box.lo, one[0]], [*box.hi, one[1]]], dtype=object)
        middles, radii = weights @ (lo + hi), sizes @ (hi - lo)
        return _GridBox(middles - radii, middles + radii, exponent + box.exponent - 1)

    def _activate(self, layer: Layer, neuron: int, x: Number) -> Number:
        apply, add, multiply = self._in.apply, self._in.add, self._in.multiply
        if layer.activation == "relu":
            return apply("Max", x, ZERO)
        if layer.activation == "leaky_relu":
            leak = multiply(Fraction(layer.slope), apply("Min", x, ZERO))
            return add(apply("Max", x, ZERO), leak)
        if layer.activation == "tanh":
            return apply("tanh", x)
        if layer.activation == "sigmoid":
            return add(HALF, multiply(HALF, apply("tanh", multiply(HALF, x))))
        for limit, name in zip(layer.limits or (), ("Max", "Min"), strict=False):
            x = apply(name, x, Fraction(float(limit[neuron]))) if np.isfinite(limit[neuron]) else x
        return x

    def _combine(self, layer: Combination, group: list[Number]) -> list[Number]:
        apply, subtract, signs = self._in.apply, self._in.subtract, self._in.signs
        match name := layer.activation:
            case "power":
                return [apply("Pow", group[0], Fraction(layer.exponent))]
            case "softplus":
                return [self._log_sum_exp([ZERO, *group])]
            case "logsumexp":
                return [self._log_sum_exp(group)]
            case "softmax" | "log_softmax":
                whole = self._log_sum_exp(group)
                logs = [subtract(x, whole) for x in group]
                return [apply("exp", x) for x in logs] if name == "softmax" else logs
            case "argmax":
                possible = [
                    Fraction(k)
                    for k, x in enumerate(group)
                    if all(signs(subtract(x, earlier))[1] > 0 for earlier in group[:k])
                    and all(signs(subtract(x, later))[1] >= 0 for later in group[k + 1 :])
                ]
                return [self._in.hull(possible)]
            case "pick":
                return [self._in.hull(self._picked(group[0], group[1:]))]
        return [apply(SYMPY_NAMES.get(name, name), *group)]

    def _log_sum_exp(self, group: list[Number]) -> Number:
        apply = self._in.apply
        top = apply("Max", *group)
        shares = (apply("exp", self._in.subtract(x, top)) for x in group)
        return self._in.add(top, apply("log", apply("Add", *shares)))
