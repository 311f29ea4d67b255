"""The layers of a network, and how they are wired."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import mpmath
import numpy as np

from symreach.common.arrays import Array

MOST_FILE_BYTES = 64 * 2**20  # with an ONNX file's external data
MOST_WIDTH = 4096
MOST_WEIGHTS = 2**26  # an operation on each of n entries counts as n × n


@dataclass(frozen=True, eq=False)
class Layer:
    """activation((weights @ x + biases) / divisors)."""

    weights: Array
    biases: Array
    activation: str = "linear"  # or relu, leaky_relu, tanh, sigmoid, clip
    limits: tuple[Array, Array] | None = None  # of clip
    slope: float = 0.0  # of leaky_relu, below zero
    divisors: Array | None = None  # apart from the weights, since a quotient would be rounded

    @property
    def width(self) -> int:
        return len(self.biases)

    def fingerprint(self) -> Iterator[bytes]:
        yield repr((self.activation, self.slope, self.weights.shape)).encode()
        yield from (array.tobytes() for array in (self.weights, self.biases, *(self.limits or ())))
        if self.divisors is not None:
            yield b"/" + self.divisors.tobytes()

    def apply(self, x: Array) -> Array:
        """To each row of `x`, which may hold floats or mpmath numbers."""
        y = _product(x, self.weights) + self.biases
        if self.divisors is not None:
            y = y / self.divisors
        if self.activation in ("relu", "leaky_relu"):
            return np.where(y > 0, y, self.slope * y + 0.0)
        if self.activation == "tanh":
            return _elementary("tanh", y)
        if self.activation == "sigmoid":
            return (_elementary("tanh", y / 2) + 1) / 2
        return (
            y if self.limits is None else np.minimum(np.maximum(y, self.limits[0]), self.limits[1])
        )


@dataclass(frozen=True, eq=False)
class Combination:
    """A layer without weights: one function, of each row of operands.

    Of one operand: exp, log, sin, cos, erf, softplus, abs, power. Of two: product. Of any number:
    sum, max, min, logsumexp, argmax (the first greatest), pick (the first operand numbers one of
    the rest), and softmax and log_softmax, which alone give a value for each operand.
    """

    activation: str
    operands: Any  # rows of places in what the layer reads
    exponent: float = 1.0  # of power

    @property
    def width(self) -> int:
        return self.operands.size if self.activation.endswith("softmax") else len(self.operands)

    def fingerprint(self) -> Iterator[bytes]:
        yield repr((self.activation, self.exponent, self.operands.shape)).encode()
        yield self.operands.astype(np.int64).tobytes()

    def operands_of(self, place: int) -> tuple[list[int], int]:
        """For one of its values: the operands, and which of their results it is."""
        row, own = divmod(place, self.width // len(self.operands))
        return self.operands[row].tolist(), own

    def apply(self, x: Array) -> Array:
        """To each row of `x`, which may hold floats or mpmath numbers."""
        return self._of(x[..., self.operands]).reshape(*x.shape[:-1], self.width)

    def _of(self, x: Array) -> Array:
        match self.activation:
            case "sum" | "max" | "min":
                return getattr(x, self.activation)(axis=-1)
            case "product":
                return x.prod(axis=-1)
            case "abs":
                return abs(x)
            case "power":
                return x**self.exponent
            case "softplus":
                return np.maximum(x, 0) + _elementary("log1p", _elementary("exp", -abs(x)))
            case "argmax":
                return x.argmax(axis=-1).astype(x.dtype)
            case "pick":
                return np.take_along_axis(x, x[..., :1].astype(int) + 1, axis=-1)
            case "softmax" | "log_softmax" | "logsumexp":
                top = x.max(axis=-1, keepdims=True)  # taken out, so that nothing overflows
                shares = _elementary("exp", x - top)
                total = shares.sum(axis=-1, keepdims=True)
                if self.activation == "softmax":
                    return shares / total
                excess = _elementary("log", total)
                return top + excess if self.activation == "logsumexp" else x - top - excess
        return _elementary(self.activation, x)


def _product(x: Array, weights: Array) -> Array:
    """x @ weights.T, in which a weight of 0 ignores a value that is undefined."""
    if x.dtype == object or np.isfinite(x).all():
        return x @ weights.T
    finite = np.isfinite(x)
    spoilt = ~finite @ (weights != 0).T
    return np.where(spoilt, x @ weights.T, np.where(finite, x, 0.0) @ weights.T)


def _elementary(name: str, x: Array) -> Array:
    if x.dtype == object:
        return np.frompyfunc(getattr(mpmath, name), 1, 1)(x)
    if name == "erf":
        from scipy.special import erf  # slow to import

        return erf(x)
    return getattr(np, name)(x)


# One value of a layer, from its place and a way to get each value that the layer reads.
Entry = Callable[[Layer | Combination, int, Callable[[int], Any]], Any]


@dataclass(frozen=True, eq=False)
class Wiring:
    """Layers in running order. Result 0 is the input, k is layer k's, and the last the output."""

    n_inputs: int
    layers: tuple[Layer | Combination, ...]
    reads: tuple[tuple[int, ...], ...]  # for each layer, the results that it takes end to end

    @staticmethod
    def chain(layers: list[Layer]) -> Wiring:
        reads = tuple((k,) for k in range(len(layers)))
        return Wiring(layers[0].weights.shape[1], tuple(layers), reads)

    @cached_property
    def last_reader(self) -> dict[int, int]:
        return {result: k for k, reads in enumerate(self.reads, 1) for result in reads}

    def run(self, inputs: Any, apply: Callable[[Any, Any], Any]) -> Any:
        """`apply(layer, values)` gives a layer's values. These are arrays, or else lists."""
        results, last_reader = {0: inputs}, self.last_reader
        for k, (layer, reads) in enumerate(zip(self.layers, self.reads, strict=True), 1):
            if reads == (k - 1,) and last_reader[k - 1] == k:  # a chain, which is most common
                results[k] = apply(layer, results.pop(k - 1))
                continue
            parts = [results.pop(r) if last_reader[r] == k else results[r] for r in reads]
            if len(parts) == 1:
                values = parts[0]
            elif isinstance(inputs, list):
                values = [value for part in parts for value in part]
            else:
                values = np.concatenate([inputs[..., :0], *parts], axis=-1)
            results[k] = apply(layer, values)
        return results[len(self.layers)]

    def evaluate(self, inputs: Array) -> Array:
        with np.errstate(all="ignore" if self.is_guarded else None):
            return self.run(inputs, lambda layer, values: layer.apply(values))

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is a chain of linear and ReLU layers, and divides by nothing."""
        return all(
            isinstance(layer, Layer)
            and layer.activation in ("linear", "relu")
            and layer.divisors is None
            and reads == (k,)
            for k, (layer, reads) in enumerate(zip(self.layers, self.reads, strict=True))
        )

    @cached_property
    def is_guarded(self) -> bool:
        """Whether it picks among values that may be undefined, so that only those picked count."""
        kinds = {layer.activation for layer in self.layers}
        return "pick" in kinds and bool(kinds & {"log", "power"})

    def on_demand(self, inputs: list[Any], entry: Entry, remember: Any) -> list[Any]:
        """The outputs, from only the values they need, which `remember(key, compute)` keeps."""
        widths = [self.n_inputs, *(layer.width for layer in self.layers)]

        def value(result: int, place: int) -> Any:
            def read(position: int) -> Any:
                for source in self.reads[result - 1]:
                    if position < widths[source]:
                        return value(source, position)
                    position -= widths[source]
                raise IndexError(position)

            if not result:
                return inputs[place]
            return remember((result, place), lambda: entry(self.layers[result - 1], place, read))

        return [value(len(self.layers), place) for place in range(widths[-1])]
