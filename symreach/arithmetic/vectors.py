"""The loops that vectorise. Each takes the first `count` entries of its vectors."""

from __future__ import annotations

from symreach.common.arrays import Array
from symreach.jit import inlined, reduction


@inlined
def clear(out: Array, first: int, past: int) -> None:
    for i in range(max(first, 0), past):
        out[i] = 0.0


@inlined
def copy(out: Array, x: Array, count: int) -> None:
    for i in range(count):
        out[i] = x[i]


@inlined
def set_scaled(out: Array, weight: float, x: Array, count: int) -> None:
    for i in range(count):
        out[i] = weight * x[i]


@reduction
def add_scaled(out: Array, weight: float, x: Array, count: int) -> None:
    for i in range(count):
        out[i] += weight * x[i]


@reduction
def set_combined(out: Array, a: float, x: Array, b: float, y: Array, count: int) -> None:
    for i in range(count):
        out[i] = a * x[i] + b * y[i]


@reduction
def norm(x: Array, first: int, past: int) -> float:
    """The sum of some entries' magnitudes."""
    total = 0.0
    for i in range(max(first, 0), past):
        total += abs(x[i])
    return total


@reduction
def norm_of_sum(a: float, x: Array, b: float, y: Array, count: int) -> float:
    """Of a · x + b · y, but for the first entry."""
    total = 0.0
    for i in range(1, count):
        total += abs(a * x[i] + b * y[i])
    return total


@reduction
def dot(x: Array, y: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += x[i] * y[i]
    return total
