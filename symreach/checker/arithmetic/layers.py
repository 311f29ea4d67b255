"""The dense layers of a network, on vectors of models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .assumptions import ROUNDING, UNDERFLOW
from .functions import FUNCTIONS, applied
from .intervals import Array, Interval
from .models import Model, chord, combination, or_bounds

ACTIVATIONS = ("linear", "relu", "leaky_relu", "tanh", "sigmoid", "clip")
CACHED_ENTRIES = 2**19  # pieces go through the layers in groups whose arrays are about so large
SMALL = 2.0**-30  # of an entry's size: a smaller error is not worth a column


@dataclass(frozen=True, eq=False)
class Layer:
    """activation((weights @ x + biases) / divisors)."""

    weights: Array
    biases: Array
    divisors: Array
    activation: str
    slope: float  # of leaky_relu, below zero
    lower: Array  # the limits of clip, which may be infinite
    upper: Array


def through(layers: Sequence[Layer], x: Model, free: int) -> tuple[Model, Interval]:
    """The outputs of a chain of layers. Its errors become noise, in the columns from `free` on."""
    widths = [len(layer.biases) for layer in layers]
    group = max(1, CACHED_ENTRIES // ((free + sum(widths[:-2])) * max(widths)))
    found = []
    for first in range(0, len(x.error), group):
        y = x.take(slice(first, first + group))
        for layer in layers:
            y, bounds = _activated(layer, _affine(layer, y, max(free, len(y.terms))))
        found.append((y, bounds))
    width = max(len(y.terms) for y, _ in found)
    terms = np.concatenate([y.padded(width) for y, _ in found], axis=1)
    errors, lo, hi = map(np.vstack, zip(*((y.error, b.lo, b.hi) for y, b in found), strict=True))
    return Model(terms, errors, x.d), Interval(lo, hi)


def _affine(layer: Layer, x: Model, free: int) -> Model:
    """Each entry's error gets a column, so that it can cancel in later layers."""
    weights, biases = layer.weights.T / layer.divisors, layer.biases / layer.divisors
    (width, pieces, n), is_large = x.terms.shape, x.error > SMALL * x.size
    rows = np.flatnonzero(is_large.any(axis=0))
    terms = np.empty((free + len(rows), pieces, len(biases)))
    np.matmul(x.terms.reshape(-1, n), weights, out=terms[:width].reshape(-1, len(biases)))
    terms[0] += biases
    terms[width:free] = 0.0
    noise = np.where(is_large, x.error, 0.0)[:, rows].T
    np.multiply(noise[..., None], weights[rows, None], out=terms[free:])
    rounding = (n + 4) * ROUNDING
    error = (np.where(is_large, 0.0, x.error) + rounding * x.size) @ np.abs(weights)
    error += rounding * np.abs(biases) + UNDERFLOW * x.size.sum(axis=1, keepdims=True)
    return Model(terms, error, x.d)


def _activated(layer: Layer, x: Model) -> tuple[Model, Interval]:
    bounds = x.bounds
    match layer.activation:
        case "relu":
            return _at_least(x, bounds, 0.0)
        case "leaky_relu":  # slope x + (1 - slope) max(x, 0)
            (share, gap), rest = chord(bounds), 1 - layer.slope
            error = abs(rest) * gap / 2 + 4 * ROUNDING * (abs(layer.slope) + abs(rest)) * x.size
            y = combination([layer.slope + rest * share], [x], rest * gap / 2, error)
            return y, y.bounds
        case "clip":  # min(y, upper) = -max(-y, -upper)
            y, bounds = _at_least(x, bounds, layer.lower)
            y, bounds = _at_least(combination([-1.0], [y]), -bounds, -layer.upper)
            return combination([-1.0], [y]), -bounds
        case "tanh":
            y, bounds = applied(FUNCTIONS["tanh"], x, bounds)
            return or_bounds(y, bounds), bounds
        case "sigmoid":  # (1 + tanh(x / 2)) / 2
            y, bounds = applied(FUNCTIONS["tanh"], combination([0.5], [x]), bounds.divided(2.0))
            y = combination([0.5], [or_bounds(y, bounds)], 0.5)
            return y, (bounds + Interval(1.0, 1.0)).divided(2.0)
    return x, bounds


def _at_least(x: Model, bounds: Interval, limit: Array) -> tuple[Model, Interval]:
    """max(x, limit), by the rule of `models.maximum`."""
    is_limited = np.isfinite(limit)
    finite = np.where(is_limited, limit, 0.0)
    share, gap = chord(bounds - Interval(finite, finite) if finite.any() else bounds)
    share, gap = np.where(is_limited, share, 1.0), np.where(is_limited, gap, 0.0)
    error = gap / 2 + 2 * ROUNDING * (np.abs(finite) + gap)
    y = combination([share], [x], (1 - share) * finite + gap / 2, error)
    return y, bounds.maximum(Interval(limit, limit))
