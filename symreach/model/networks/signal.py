"""A tensor that depends on a network's input, and the layers that compute it.

Nothing here rounds. An operation joins the last layer only by filling a part of it that is still
empty, and otherwise starts a layer, so every number in a layer is one that the caller gave.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.model.networks.layer import MOST_WEIGHTS, MOST_WIDTH, Combination, Layer, Wiring

Shape = tuple[int, ...]


class UnsupportedError(Exception):
    """Its text ends a sentence such as "The file has the operator Conv ..."."""


def check_width(size: int) -> None:
    if size > MOST_WIDTH:
        raise UnsupportedError(f"with {size:,} neurons, over the limit of {MOST_WIDTH:,}")


def _numbered(shape: Shape) -> Any:
    check_width(size := math.prod(shape))
    if not size:
        raise ValueError(f"a tensor of shape {shape} is empty")
    return np.arange(size).reshape(shape)


class _WeightCount:
    """Counts the weights that are made for one network."""

    def __init__(self) -> None:
        self.spent = 0

    def spend(self, count: int) -> None:
        self.spent += count
        if self.spent > MOST_WEIGHTS:
            raise UnsupportedError(f"that takes the layers over {MOST_WEIGHTS:,} weights in all")


@dataclass(frozen=True, eq=False, repr=False)
class _LayerValues:
    """The values of a layer, or with no layer those of the input."""

    width: int
    layer: Any = None
    sources: tuple[_LayerValues, ...] = ()


@dataclass(frozen=True, eq=False)
class Signal:
    blocks: tuple[_LayerValues, ...]
    places: Any  # for each entry of the tensor, which value it is of the blocks laid end to end
    budget: _WeightCount
    floating: bool = True
    choices: int = 0  # if not 0, every entry is known to be in range(choices)

    @staticmethod
    def input(size: int) -> Signal:
        return Signal((_LayerValues(size),), _numbered((size,)), _WeightCount())

    @staticmethod
    def together(tensors: Sequence[Any]) -> list[Signal]:
        """The same tensors, of which some may be constants, as places in the same blocks."""
        first = next(x for x in tensors if isinstance(x, Signal))
        signals = [x if isinstance(x, Signal) else first._constant(x) for x in tensors]
        blocks = tuple(dict.fromkeys(block for x in signals for block in x.blocks))
        starts = dict(zip(blocks, np.cumsum([0, *(b.width for b in blocks)]), strict=False))
        floating = all(x.floating for x in signals)

        def moved(x: Signal) -> Signal:
            own = np.concatenate([starts[block] + np.arange(block.width) for block in x.blocks])
            return Signal(blocks, np.asarray(own[x.places]), first.budget, floating)

        return list(map(moved, signals))

    @staticmethod
    def stacked(tensors: Sequence[Any]) -> Signal:
        """Broadcast to one shape, and stacked along a new last axis."""
        shape = np.broadcast_shapes(*(x.shape for x in tensors))
        check_width(math.prod(shape))
        signals = Signal.together(tensors)
        signals[0].budget.spend(math.prod(shape) * len(signals))
        places = np.stack([np.broadcast_to(x.places, shape) for x in signals], axis=-1)
        return replace(signals[0], places=places)

    @property
    def width(self) -> int:
        return sum(block.width for block in self.blocks)

    @property
    def shape(self) -> Shape:
        return self.places.shape

    def rearranged(self, places: Any) -> Signal:
        _numbered(np.shape(places))
        return replace(self, places=np.asarray(places))

    def plus(self, shift: Array) -> Signal:
        x, shift = self._broadcast(shift)
        if not shift.any():
            return x
        return x._with(x._is_linear() and x._last_is_plain(), biases=shift)

    def over(self, divisors: Array) -> Signal:
        x, divisors = self._broadcast(divisors)
        if not divisors.all():
            raise UnsupportedError("that divides by zero")
        return x._with(x._is_linear() and x._last.divisors is None, divisors=divisors)

    def times(self, gains: Array) -> Signal:
        x, gains = self._broadcast(gains)
        return x if (gains == 1).all() else x._scaled(gains)

    def activated(self, activation: str, **settings: Any) -> Signal:
        return self._with(self._is_linear(), activation=activation, **settings)

    def product(self, matrix: Array, signal_first: bool) -> Signal:
        """As `np.matmul`, with its rules for vectors and for stacks of matrices."""
        x = self if len(np.unique(self.places)) == self.places.size else self._scaled(1.0)
        a, b = (x.places, matrix) if signal_first else (matrix, x.places)
        rows = a[..., None, :] if a.ndim > 1 and b.ndim > 1 else a
        columns = b.swapaxes(-1, -2) if b.ndim > 1 else b
        columns = columns[..., None, :, :] if a.ndim > 1 and b.ndim > 1 else columns
        if not a.ndim or not b.ndim or rows.shape[-1] != columns.shape[-1]:
            raise ValueError(f"shapes {a.shape} and {b.shape} cannot be multiplied")
        neurons = _numbered(np.broadcast_shapes(rows.shape, columns.shape)[:-1])
        places, entries = (rows, columns) if signal_first else (columns, rows)
        return x._then(neurons, places, entries)

    def combined(self, name: str, exponent: float = 1.0) -> Signal:
        """A `Combination` of the entries along the last axis."""
        layer = Combination(name, self.places.reshape(-1, self.shape[-1]), exponent)
        shape = self.shape if name.endswith("softmax") else self.shape[:-1]
        x = self._after(layer, self.blocks, shape)
        return replace(x, floating=False, choices=self.shape[-1]) if name == "argmax" else x

    def mapped(self, name: str, exponent: float = 1.0) -> Signal:
        """A `Combination` of each entry alone."""
        return self.rearranged(self.places[..., None]).combined(name, exponent)

    def finished(self, start: Signal) -> Wiring:
        """The layers from `start` on which this tensor depends; the last gives it in order."""
        is_whole = len(self.blocks) == 1 and self.blocks[0].layer and self._is_in_order()
        x = self if is_whole else self._with(self._is_linear())
        numbers, waiting, budget = {start.blocks[0]: 0}, [x.blocks[0]], _WeightCount()
        while waiting:
            if missing := [block for block in waiting[-1].sources if block not in numbers]:
                waiting += reversed(missing)
            else:
                numbers.setdefault(waiting.pop(), len(numbers))
        blocks = list(numbers)[1:]
        budget.spend(sum(b.layer.weights.size for b in blocks if isinstance(b.layer, Layer)))
        reads = tuple(tuple(numbers[source] for source in block.sources) for block in blocks)
        return Wiring(start.width, tuple(block.layer for block in blocks), reads)

    def _is_in_order(self) -> bool:
        return np.array_equal(self.places.ravel(), np.arange(self.width))

    def _is_linear(self) -> bool:
        return len(self.blocks) == 1 and getattr(self._last, "activation", "") == "linear"

    @property
    def _last(self) -> Layer:
        return self.blocks[0].layer

    def _last_is_plain(self) -> bool:
        return self._last.divisors is None and not self._last.biases.any()

    def _after(self, layer: Any, sources: tuple[_LayerValues, ...], shape: Shape) -> Signal:
        return Signal((_LayerValues(layer.width, layer, sources),), _numbered(shape), self.budget)

    def _constant(self, values: Any) -> Signal:
        check_width(values.size)
        layer = Layer(np.zeros((values.size, 0)), values.astype(float).ravel())
        return replace(self._after(layer, (), values.shape), floating=values.dtype.kind == "f")

    def _broadcast(self, constant: Array) -> tuple[Signal, Array]:
        shape = np.broadcast_shapes(self.shape, np.shape(constant))
        x = self.rearranged(np.broadcast_to(self.places, shape))
        return x, np.broadcast_to(constant, shape).astype(float).ravel()

    def _scaled(self, gains: Any) -> Signal:
        gains = np.broadcast_to(gains, self.places.size).reshape(*self.shape, 1)
        return self._then(_numbered(self.shape), self.places[..., None], gains)

    def _then(self, neurons: Any, places: Any, entries: Array) -> Signal:
        """A new layer, in which each neuron sums entries × places along their last axis."""
        self.budget.spend(neurons.size * self.width)
        weights = np.zeros((neurons.size, self.width))
        weights[neurons[..., None], places] = entries
        return self._after(Layer(weights, np.zeros(neurons.size)), self.blocks, neurons.shape)

    def _with(self, in_last_layer: bool, **parts: Any) -> Signal:
        """Sets parts of the last layer or of a new one, with a neuron for each entry."""
        x = self if in_last_layer else self._scaled(1.0)
        last, order = x._last, x.places.ravel()
        if not x._is_in_order():
            self.budget.spend(order.size * last.weights.shape[1])
            divisors = None if last.divisors is None else last.divisors[order]
            last = Layer(last.weights[order], last.biases[order], divisors=divisors)
        return x._after(replace(last, **parts), x.blocks[0].sources, x.shape)
