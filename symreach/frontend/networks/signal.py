"""A tensor that depends on a network's input, and the layers that compute it.

Nothing here rounds. An operation joins the last layer only by filling a part of it that is still
empty, and otherwise starts a layer, so every number in a layer is one that the caller gave.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from symreach.common.arrays import Array
from symreach.frontend.networks.layer import MOST_WEIGHTS, MOST_WIDTH, Layer

Shape = tuple[int, ...]


class UnsupportedError(Exception):
    """Its text ends a sentence such as "The file has the operator Conv ..."."""


def _numbered(shape: Shape) -> Any:
    if (size := math.prod(shape)) > MOST_WIDTH:
        raise UnsupportedError(f"with {size:,} neurons, over the limit of {MOST_WIDTH:,}")
    if not size:
        raise ValueError(f"a tensor of shape {shape} is empty")
    return np.arange(size).reshape(shape)


@dataclass(frozen=True, eq=False)
class Signal:
    layers: tuple[Layer, ...]
    width: int  # of the last layer, or of the input
    places: Any  # for each entry of the tensor, which of those `width` values it is
    floating: bool = True

    @staticmethod
    def input(shape: Shape, floating: bool) -> Signal:
        return Signal((), math.prod(shape), _numbered(shape), floating)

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
        return x._with(x._is_linear() and x.layers[-1].divisors is None, divisors=divisors)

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

    def finished(self) -> list[Layer]:
        """Layers whose last has this tensor's entries as its outputs, in order."""
        return list(self._with(self._is_linear()).layers)

    def _is_linear(self) -> bool:
        return bool(self.layers) and self.layers[-1].activation == "linear"

    def _last_is_plain(self) -> bool:
        return self.layers[-1].divisors is None and not self.layers[-1].biases.any()

    def _broadcast(self, constant: Array) -> tuple[Signal, Array]:
        shape = np.broadcast_shapes(self.shape, np.shape(constant))
        x = self.rearranged(np.broadcast_to(self.places, shape))
        return x, np.broadcast_to(constant, shape).astype(float).ravel()

    def _scaled(self, gains: Any) -> Signal:
        gains = np.broadcast_to(gains, self.places.size).reshape(*self.shape, 1)
        return self._then(_numbered(self.shape), self.places[..., None], gains)

    def _then(self, neurons: Any, places: Any, entries: Array) -> Signal:
        """A new layer, in which each neuron sums entries × places along their last axis."""
        count = neurons.size * self.width + sum(layer.weights.size for layer in self.layers)
        if count > MOST_WEIGHTS:
            raise UnsupportedError(f"that takes the layers over {MOST_WEIGHTS:,} weights in all")
        weights = np.zeros((neurons.size, self.width))
        weights[neurons[..., None], places] = entries
        return Signal((*self.layers, Layer(weights, np.zeros(neurons.size))), neurons.size, neurons)

    def _with(self, in_last_layer: bool, **parts: Any) -> Signal:
        """Sets parts of the last layer or of a new one, with a neuron for each entry."""
        x = self if in_last_layer else self._scaled(1.0)
        last, order = x.layers[-1], x.places.ravel()
        if not np.array_equal(order, np.arange(x.width)):
            divisors = None if last.divisors is None else last.divisors[order]
            last = Layer(last.weights[order], last.biases[order], divisors=divisors)
        return Signal((*x.layers[:-1], replace(last, **parts)), order.size, _numbered(x.shape))
