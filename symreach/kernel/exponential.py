"""The response of ẋ = A x + g(t) to powers of t, with proven errors, by scaling and squaring.

For a length s they are E = exp(A s), and Γk = ∫ exp(A (s - σ)) σ^k dσ over [0, s]. Doubling uses
Γk(2s) = E Γk + Σ C(k, j) s^(k - j) Γj, so the cost grows only with the logarithm of ‖A‖ s.
"""

from __future__ import annotations

from typing import Annotated, NamedTuple

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.vectors import add_scaled
from symreach.common.arrays import Array
from symreach.jit import blas, compiled, routine
from symreach.jit.types import ArrayType, Matrices, Matrix, Vector

SHORT = 1 / 64  # ‖A‖ s, from which the series is summed
TERMS = 16
UNBALANCED = 8  # times: the least fall of ‖A‖ for which the states are scaled
WIDEST = 2.0**200  # between the units of two states
LEFT_OUT = 1e-40  # at least Σ SHORT^j / j! over the other terms
MID, ERROR, ABSOLUTE = range(3)

# Of one length: as `PhiFunctions`, in one array shaped (3, orders + 2, n, n).
Phi = Annotated[Array, ArrayType(float, 4)]


class PhiFunctions(NamedTuple):
    """Each is shaped (lengths, orders + 2, n, n), for E, Γ0, Γ1 and so on."""

    mid: Array
    error: Array
    absolute: Array  # at least the same integral of the entries' magnitudes

    def take(self, chosen: Array | int) -> PhiFunctions:
        return PhiFunctions(*(part[chosen] for part in self))


class PowerSeries(NamedTuple):
    """What all lengths share. It is of B = D⁻¹ A D / scale, in powers of two, with ‖B‖ <= 1."""

    scale: float
    powers: Matrices  # (3, TERMS, n · n): those of B, their errors in a sum, and their magnitudes
    linked: Vector  # 0 where every power from the first on is zero, else 1
    back: Matrix  # each response to D⁻¹ A D, times this entry by entry, is that to A

    @staticmethod
    def of(A: Array, order: int) -> PowerSeries:
        """For Γ up to this order. `A` may be off by one rounding."""
        n, units = len(A), balancing_units(A)
        back = np.ones((n, n)) if units is None else units[:, None] / units
        norm = np.abs(A / back).sum(axis=1).max(initial=0.0) * (1 + (n + 2) * EPS)
        scale = float(np.ldexp(1.0, np.frexp(max(norm, 1 / WIDEST))[1]))
        planes = np.empty((3, TERMS, n * n))
        _powers(np.ascontiguousarray(A / back), scale, order, planes)
        return PowerSeries(scale, planes, _linked(A).ravel(), back)


def phi_functions(series: PowerSeries, lengths: Array, order: int) -> PhiFunctions:
    """Up to Γ of this order, for lengths from 0 to 1."""
    n = len(series.back)
    found, spare = np.empty((len(lengths), 3, order + 2, n, n)), np.empty((3, order + 2, n, n))
    for length, own in zip(lengths.tolist(), found, strict=True):
        _one_length(series, length, own, spare)
    return PhiFunctions(*found.swapaxes(0, 1))


@compiled
def _one_length(series: PowerSeries, length: float, out: Phi, spare: Phi) -> None:
    put_phi(series, length, True, out, spare)


@compiled
def _powers(A: Matrix, scale: float, order: int, out: Matrices) -> None:
    put_powers(A, scale, order, out)


@routine
def put_powers(A: Array, scale: float, order: int, out: Array) -> None:
    """The `powers` of a `PowerSeries`, for B = A / scale."""
    n = len(A)
    for i in range(n):
        for j in range(n):
            out[MID, 0, i * n + j] = out[ERROR, 0, i * n + j] = 1.0 * (i == j)
            out[MID, 1, i * n + j], out[ERROR, 1, i * n + j] = A[i, j] / scale, abs(A[i, j]) / scale
    for plane in (MID, ERROR):  # the second has the powers of |B| at first
        own = out[plane].reshape(TERMS * n, n)
        for k in range(2, TERMS):
            blas.product(own[k * n :], own[(k - 1) * n :], own[n:], (n, n, n), False)
    for k in range(TERMS):
        rounding = (k * (n + 3) + TERMS + order + 4) * EPS
        for i in range(n * n):
            out[ERROR, k, i], out[ABSOLUTE, k, i] = rounding * out[ERROR, k, i], abs(out[MID, k, i])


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


def _linked(A: Array) -> Array:
    linked = (A != 0).astype(float)
    for _ in range(len(A).bit_length()):
        linked = np.minimum(linked + linked @ linked, 1.0)
    return linked


@routine
def put_phi(series: PowerSeries, length: float, proves: bool, out: Array, spare: Array) -> None:
    """Unless it `proves`, it gives only the `MID`, and sooner."""
    s, doublings, planes = length, 0, 3 if proves else 1
    while series.scale * s > (SHORT if proves else 0.5):
        s, doublings = 0.5 * s, doublings + 1
    _sum_series(series, s, planes, out)
    for _ in range(doublings):
        double(s, proves, out, spare)
        s *= 2
    # Powers of two round nothing, unless they underflow.
    back = series.back.reshape(-1)
    for plane in range(planes):
        for k in range(out.shape[1]):
            own = out[plane, k].reshape(-1)
            for i in range(len(back)):
                own[i] = own[i] * back[i] + (TINY if plane else 0.0)


@routine
def _sum_series(series: PowerSeries, s: float, planes: int, out: Array) -> None:
    """Γk = Σ (A s)^j s^(k + 1) k! / (j + k + 1)!, where ‖A‖ s <= SHORT."""
    size, power = len(series.linked), 1.0
    for k in range(out.shape[1]):  # of Γ(k - 1), where Γ(-1) is E
        for plane in range(planes):
            own, weight = out[plane, k].reshape(-1), power / max(k, 1)
            for i in range(size):
                own[i] = LEFT_OUT * power * series.linked[i] + TINY if plane == ERROR else 0.0
            if plane == ABSOLUTE:
                add_scaled(own, 2.0, out[ERROR, k].reshape(-1), size)
            for j in range(TERMS):
                add_scaled(own, weight, series.powers[plane, j], size)
                weight *= series.scale * s / (j + k + 1)
        power *= s


@routine
def double(s: float, proves: bool, phi: Array, spare: Array) -> None:
    """From the responses over `s` to those over twice that."""
    orders, n = phi.shape[1], phi.shape[2]
    rounding = (n + 2 * orders + 8) * EPS
    mid, error, absolute = phi[MID].reshape(-1), phi[ERROR].reshape(-1), phi[ABSOLUTE].reshape(-1)
    if proves:
        sizes, bound, found = spare[0].reshape(-1), spare[1].reshape(-1), spare[2].reshape(-1)
        for i in range(len(mid)):
            sizes[i], bound[i] = abs(mid[i]), abs(mid[i]) + error[i]
        _doubled(s, spare[1, 0], phi[ABSOLUTE], spare[2])
        for i in range(len(mid)):
            absolute[i] = found[i] * (1 + rounding) + TINY
        for k in range(orders):
            blas.product(spare[2, k], phi[ERROR, 0], spare[0, k], (n, n, n), False)
        for i in range(len(mid)):
            sizes[i], error[i] = error[i] + rounding * sizes[i], found[i]
        _doubled(s, spare[1, 0], spare[0], spare[2])
        for i in range(len(mid)):
            error[i] = (error[i] + found[i]) * (1 + rounding) + TINY
    _doubled(s, phi[MID, 0], phi[MID], spare[2])
    found = spare[2].reshape(-1)
    for i in range(len(mid)):
        mid[i] = found[i]


@routine
def _doubled(s: float, first: Array, parts: Array, out: Array) -> None:
    """The formula for doubling, with `first` for E."""
    n = len(first)
    for k in range(len(parts)):
        blas.product(out[k], first, parts[k], (n, n, n), False)
        binomial, power = 1, 1.0
        for j in range(k, 0, -1):
            add_scaled(out[k].reshape(-1), binomial * power, parts[j].reshape(-1), n * n)
            binomial, power = binomial * (j - 1) // (k - j + 1), power * s
