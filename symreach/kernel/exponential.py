"""The response of ẋ = A x + g(t) to powers of t, with proven errors, by scaling and squaring.

For a length s they are E = exp(A s), and Γk = ∫ exp(A (s - σ)) σ^k dσ over [0, s]. Doubling uses
Γk(2s) = E Γk + Σ C(k, j) s^(k - j) Γj, so the cost grows only with the logarithm of ‖A‖ s.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.common.arrays import Array

SHORT = 1 / 64  # ‖A‖ s, from which the series is summed
TERMS = 10
UNBALANCED = 8  # times: the least fall of ‖A‖ for which the states are scaled
WIDEST = 2.0**200  # between the units of two states
LEFT_OUT = 1e-24  # at least Σ SHORT^j / j! over the other terms


class PhiFunctions(NamedTuple):
    """Each is shaped (lengths, orders + 2, n, n), for E, Γ0, Γ1 and so on."""

    mid: Array
    error: Array
    absolute: Array  # at least the same integral of the entries' magnitudes

    def take(self, chosen: Array | int) -> PhiFunctions:
        return PhiFunctions(*(part[chosen] for part in self))


def phi_functions(A: Array, lengths: Array, order: int) -> PhiFunctions:
    """Up to Γ of this order, for lengths from 0 to 1. `A` may be off by one rounding."""
    if (units := balancing_units(A)) is None:
        return _by_squaring(A, lengths, order)
    # Each response to D⁻¹ A D is D⁻¹ R D. Powers of two round nothing, unless they underflow.
    back = units[:, None] / units
    mid, error, absolute = _by_squaring(A / back, lengths, order)
    return PhiFunctions(mid * back, error * back + TINY, absolute * back + TINY)


def balancing_units(A: Array) -> Array | None:
    """Powers of two for the states, in which ‖A‖ is near the spectral radius of |A|.

    None if it is near already. The error grows with ‖A‖, so it would depend on the user's units.
    """
    sizes, units = np.abs(A), np.ones(len(A))
    norm = sizes.sum(axis=1).max()
    if norm <= UNBALANCED or not np.isfinite(norm):
        return None
    radius = max(np.abs(np.linalg.eigvals(sizes)).max(), 1.0)
    for _ in range(len(A) + 8):
        units = np.minimum(1 + sizes @ units / (2 * radius), WIDEST)
    units = np.ldexp(1.0, np.frexp(units)[1])
    balanced = sizes / (units[:, None] / units)
    is_exact = ((balanced > 1 / WIDEST**2) | (sizes == 0)).all()
    return units if is_exact and UNBALANCED * balanced.sum(axis=1).max() < norm else None


def _by_squaring(A: Array, lengths: Array, order: int) -> PhiFunctions:
    n, norm = len(A), np.abs(A).sum(axis=1).max() * (1 + (len(A) + 2) * EPS)
    doublings = max(0, math.ceil(math.log2(max(norm * lengths.max(), SHORT) / SHORT)))
    s = lengths / 2.0**doublings
    found, ranks = _series(A, s, order), np.arange(order + 1)
    binomials = np.array([[math.comb(k, j) for j in ranks] for k in ranks], dtype=float)
    rounding = (n + 2 * order + 12) * EPS
    for _ in range(doublings):
        shifts = np.zeros((len(s), order + 2, order + 2))
        shifts[:, 1:, 1:] = binomials * s[:, None, None] ** np.maximum(ranks[:, None] - ranks, 0)

        def doubled(first: Array, parts: Array, shifts: Array = shifts) -> Array:
            return first[:, :1] @ parts + (shifts @ parts.reshape(len(shifts), -1, n * n)).reshape(
                parts.shape
            )

        sizes = np.abs(found.mid)
        spread = (
            doubled(sizes + found.error, found.error + rounding * sizes)
            + found.error[:, :1] @ sizes
        )
        mid, error = doubled(found.mid, found.mid), spread * (1 + rounding) + TINY
        absolute = doubled(sizes + found.error, found.absolute) * (1 + rounding) + TINY
        found, s = PhiFunctions(mid, error, absolute), 2 * s
    return found


def _linked(A: Array) -> Array:
    """False where every power of A from the first on is zero."""
    linked = (A != 0).astype(float)
    for _ in range(len(A).bit_length()):
        linked = np.minimum(linked + linked @ linked, 1.0)
    return linked > 0


def _series(A: Array, s: Array, order: int) -> PhiFunctions:
    """Γk = Σ (A s)^j s^(k + 1) k! / (j + k + 1)!, where ‖A‖ s <= SHORT."""
    n, scaled = len(A), A * s[:, None, None]
    powers, sizes = ([np.broadcast_to(np.eye(n), scaled.shape)] for _ in range(2))
    for _ in range(TERMS - 1):
        powers.append(powers[-1] @ scaled)
        sizes.append(sizes[-1] @ np.abs(scaled))
    factorial = math.factorial
    weights = np.array(
        [
            [factorial(max(k, 0)) / factorial(j + k + 1) for j in range(TERMS)]
            for k in range(-1, order + 1)
        ]
    )
    scale = (s[:, None] ** np.arange(order + 2))[..., None, None]

    def summed(terms: Array) -> Array:
        return np.asarray(np.einsum("kj,jcab->ckab", weights, terms) * scale)

    roundings = (np.arange(TERMS) * (n + 3) + TERMS + order + 4)[:, None, None, None] * EPS
    error = summed(roundings * np.array(sizes)) + LEFT_OUT * scale * _linked(A) + TINY
    return PhiFunctions(summed(np.array(powers)), error, summed(np.abs(powers)) + error)
