"""One layer of a network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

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

    def apply(self, x: Array, tanh: Any = np.tanh) -> Array:
        """To each row of `x`, which may hold floats or mpmath numbers."""
        y = x @ self.weights.T + self.biases
        if self.divisors is not None:
            y = y / self.divisors
        if self.activation in ("relu", "leaky_relu"):
            return np.where(y > 0, y, self.slope * y + 0.0)
        if self.activation == "tanh":
            return tanh(y)
        if self.activation == "sigmoid":
            return (tanh(y / 2) + 1) / 2
        return (
            y if self.limits is None else np.minimum(np.maximum(y, self.limits[0]), self.limits[1])
        )
