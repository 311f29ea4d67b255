"""One sub-step of ẋ = A x + g(x, w) in one piece, by variation of constants:

    x(s) = exp(A s) x(0) + ∫ exp(A (s - σ)) g(x(σ), w(σ)) dσ.

Picard's test gives a box that holds the whole sub-step. Along it g is a Taylor polynomial in σ with
Lagrange's remainder (Moore, 1966; Nedialkov, Jackson and Corliss, 1999), and `exponential` has the
integrals. A varying w adds a deviation from the solution for which it is held.

A *box* is a matrix with the rows `LO` and `HI`. Only its first n entries count, for n states.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import EPS, HUGE, TINY
from symreach.arithmetic.scalars import greater, lesser, magnitude, middle, plus, radius, upward
from symreach.arithmetic.vectors import dot, norm
from symreach.common.arrays import Array
from symreach.jit import blas, inlined, reduction, routine
from symreach.jit.types import Matrix
from symreach.kernel.exponential import ABSOLUTE, ERROR, MID

LO, HI, REMAINDER = range(3)


class PieceModels(NamedTuple):
    """The Taylor models of one piece."""

    forms: Matrix  # the coefficients of each
    ends: Matrix  # a box, and the `REMAINDER`


@inlined
def widen(box: Array, i: int, lo: float, hi: float) -> None:
    """Adds an interval to one entry."""
    box[LO, i], box[HI, i] = plus((box[LO, i], box[HI, i]), (lo, hi))


@inlined
def as_model(lo: float, hi: float) -> tuple[float, float]:
    """A constant and a remainder."""
    return middle(lo, hi), radius(lo, hi)


@inlined
def add_interval(form: Array, remainder: float, lo: float, hi: float) -> float:
    """To a model, in place. It gives the new remainder."""
    shift, reach = as_model(lo, hi)
    form[0] += shift
    return upward(upward(remainder, reach), EPS * abs(form[0]))


@routine
def at_most(row: Array, vector: Array, count: int) -> float:
    """An upper bound on a dot product, where no entry is negative."""
    return dot(row, vector, count) * (1 + (count + 4) * EPS) + TINY


@reduction
def _image_sums(mid: Array, error: Array, gain: Array, box: Array) -> tuple[float, float]:
    """For a box given by middles, radii and magnitudes."""
    centre = reach = 0.0
    for j in range(len(mid)):
        centre += mid[j] * box[0, j]
        reach += abs(gain[j]) * box[1, j] + error[j] * box[2, j]
    return centre, reach


@routine
def add_image(out: Array, mid: Array, error: Array, gain: Array, box: Array, spare: Array) -> None:
    """Adds to `out` a matrix within `error` of `mid`, times a box. `spare` has three rows.

    `gain` is `mid`; or the `ABSOLUTE` integral, for any function of time within the box.
    """
    n = len(mid)
    rounding = (2 * n + 4) * EPS
    for j in range(n):
        lo, hi = box[LO, j], box[HI, j]
        spare[0, j], spare[2, j] = middle(lo, hi), magnitude(lo, hi)
        spare[1, j] = radius(lo, hi) + rounding * spare[2, j]
    for i in range(n):
        centre, reach = _image_sums(mid[i], error[i], gain[i], spare)
        reach = reach * (1 + rounding) + TINY
        lo, hi = plus((centre, centre), (-reach, reach))
        widen(out, i, lo, hi)


@routine
def map_models(
    matrices: Array, blocks: int, models: PieceModels, width: int, out: PieceModels, spare: Array
) -> None:
    """Some matrices side by side, times models with so many columns, plus anything in a box.

    `matrices` has the `MID` and the `ERROR` of each. The box is in `out`, which gets the result.
    """
    n = matrices.shape[2]
    rounding = (blocks * (n + 1) + width + 8) * EPS
    for k in range(blocks):
        blas.product(out.forms, matrices[MID, k], models.forms[k * n :], (n, n, width), k > 0)
    for i in range(n):
        lo, hi = out.ends[LO, i], out.ends[HI, i]
        out.forms[i, 0] += middle(lo, hi)
        out.ends[REMAINDER, i] = radius(lo, hi) + rounding * magnitude(lo, hi)
    box = spare[3:]
    for k in range(blocks):
        mid, error = matrices[MID, k], matrices[ERROR, k]
        for j in range(n):
            own = k * n + j
            box[LO, j], box[HI, j] = models.ends[LO, own], models.ends[HI, own]
            spare[2, j] = norm(models.forms[own], 0, width) + models.ends[REMAINDER, own]
            spare[0, j], spare[1, j] = 0.0, models.ends[REMAINDER, own] + rounding * spare[2, j]
        for i in range(n):
            out.ends[REMAINDER, i] += _image_sums(mid[i], error[i], mid[i], spare)[1]
        add_image(out.ends, mid, error, mid, box, spare)
    for i in range(n):
        out.ends[REMAINDER, i] = out.ends[REMAINDER, i] * (1 + rounding) + TINY
        spread = norm(out.forms[i], 1, width) + out.ends[REMAINDER, i]
        out.ends[LO, i] = greater(out.forms[i, 0] - spread, out.ends[LO, i])
        out.ends[HI, i] = lesser(out.forms[i, 0] + spread, out.ends[HI, i])


@routine
def map_blocks(
    matrices: Array, blocks: int, models: PieceModels, width: int, out: PieceModels, spare: Array
) -> None:
    """`map_models`, with no box added."""
    for i in range(matrices.shape[2]):
        out.ends[LO, i] = out.ends[HI, i] = 0.0
    map_models(matrices, blocks, models, width, out, spare)


@routine
def sweep(start: Array, drift: Array, g: Array, phi: Array, out: Array, spare: Array) -> bool:
    """Holds x(0) + ∫ exp(A (s - σ)) v(σ) dσ for each s up to the length, and v in drift + g.

    That is x(s), where `drift` holds A x(0). So if `g` holds over a box, and the result lies
    strictly within that box, then every solution stays in the result for as long as it is defined.
    It tells whether the result is bounded. `spare` has two rows.
    """
    n, is_bounded = phi.shape[2], True
    for j in range(n):
        lo, hi = plus((drift[LO, j], drift[HI, j]), (g[LO, j], g[HI, j]))
        spare[LO, j], spare[HI, j] = greater(-lo, 0.0), greater(hi, 0.0)
    for i in range(n):
        down = up = 0.0
        for j in range(n):
            total, signed = phi[ABSOLUTE, 1, i, j] + phi[ERROR, 1, i, j], phi[MID, 1, i, j]
            rising = 0.5 * (total + signed) + EPS * total
            falling = 0.5 * (total - signed) + EPS * total
            down += rising * spare[LO, j] + falling * spare[HI, j]
            up += rising * spare[HI, j] + falling * spare[LO, j]
        rounding = 1 + (2 * n + 4) * EPS
        out[LO, i], out[HI, i] = start[LO, i], start[HI, i]
        widen(out, i, -(down * rounding + TINY), up * rounding + TINY)
        is_bounded = is_bounded and magnitude(out[LO, i], out[HI, i]) <= HUGE
    return is_bounded


@routine
def inflate(box: Array, start: Array, n: int, out: Array) -> None:
    """A proposal for Picard's test, with room for the rates to grow."""
    for i in range(n):
        lo, hi = box[LO, i], box[HI, i]
        room = 0.25 * greater(hi - start[HI, i], start[LO, i] - lo)
        room += 64 * EPS * magnitude(lo, hi) + 1e-280
        out[LO, i], out[HI, i] = lo - room, hi + room


@routine
def is_strictly_within(inner: Array, outer: Array, n: int) -> bool:
    is_within = True
    for i in range(n):
        is_within = is_within and outer[LO, i] < inner[LO, i] and inner[HI, i] < outer[HI, i]
    return is_within


@routine
def add_remainder(
    at_start: Array,
    throughout: Array,
    orders: tuple[int, int],
    phi: Array,
    out: Array,
    spare: Array,
) -> None:
    """What the coefficients of g of the first to the last of these orders add. Each has a box.

    The last is Lagrange's term: g must have so many derivatives in time, the last almost
    everywhere. Its coefficient lies anywhere on the way, and the earlier ones at the start.
    """
    first, last = orders
    for k in range(first, last + 1):
        term = throughout[k] if k == last else at_start[k]
        add_image(out, phi[MID, k + 1], phi[ERROR, k + 1], phi[ABSOLUTE, k + 1], term, spare)


# For z = x - y, where y is the solution with w held, ż = A z + E (w - held) + e. The rows of a
# *deviation* are at least |e|, at least |E (w - held) + e|, and the part of |e| that is due to z.
DRIVE, TOTAL, FEEDBACK = range(3)


@routine
def put_deviation(
    E: Array, slopes: Array, radii: Array, phi: Array, out: Array, spare: Array
) -> bool:
    """By the mean value theorem. It tells whether there is a bound. `spare` has two rows.

    `slopes` bounds the size of those of the rest of g over the way: along the states, and then
    along the disturbances, of which E may have only the first. A bound on |z| that implies a
    smaller one cannot be reached.
    """
    n, count = E.shape
    bound, rates, is_bounded = spare[0], spare[1], True
    for i in range(n):
        linear = 0.0
        for j in range(count):
            linear += abs(E[i, j]) * radii[j]
        out[DRIVE, i], bound[i] = at_most(slopes[i, n:], radii, len(radii)), 0.0
        out[TOTAL, i] = (linear + out[DRIVE, i]) * (1 + (count + 6) * EPS) + TINY
    for rounds_left in range(n + 6, -1, -1):
        for i in range(n):
            out[FEEDBACK, i] = at_most(slopes[i], bound, n)
            rates[i] = out[TOTAL, i] + out[FEEDBACK, i]
        for i in range(n):
            implied = at_most(phi[ABSOLUTE, 1, i], rates, n)
            is_bounded = is_bounded and (rounds_left > 0 or implied < bound[i])
            bound[i] = 1.1 * implied
    for i in range(n):
        out[DRIVE, i] = (out[DRIVE, i] + out[FEEDBACK, i]) * (1 + EPS)
        out[TOTAL, i] = (out[TOTAL, i] + out[FEEDBACK, i]) * (1 + EPS)
        is_bounded = is_bounded and out[TOTAL, i] <= HUGE
    return is_bounded


@routine
def add_generators(models: PieceModels, width: int, generators: Array, radii: Array) -> int:
    """Those of `input_zonotope`, scaled by the radii, as new columns. It gives the new width."""
    parts, n, count = generators.shape
    for i in range(n):
        for part in range(parts):
            for j in range(count):
                models.forms[i, width + part * count + j] = generators[part, i, j] * radii[j]
        rounding = (parts * count + 4) * EPS
        reach = norm(models.forms[i], width, width + parts * count) * (1 + rounding) + TINY
        remainder = models.ends[REMAINDER, i] + rounding * reach + TINY
        models.ends[REMAINDER, i] = remainder * (1 + EPS)
        widen(models.ends, i, -reach, reach)
    return width + parts * count


@routine
def drop_columns(models: PieceModels, n: int, width: int, kept: int) -> None:
    """Those past the `kept` go into the remainder."""
    for i in range(n):
        rest = models.ends[REMAINDER, i] + norm(models.forms[i], kept, width)
        models.ends[REMAINDER, i] = rest * (1 + (width + 2) * EPS)


@routine
def around_instant(
    rate_lo: float, rate_hi: float, first: float, last: float
) -> tuple[float, float, float]:
    """A slope and a range with x(τ) ∈ x(middle) + slope · τ + range, for τ from first to last."""
    slope = middle(rate_lo, rate_hi)
    reach = radius(rate_lo, rate_hi) * radius(first, last) * (1 + 2 * EPS) + TINY
    shift = slope * middle(first, last)
    lo, hi = plus((-reach, reach), (-shift - EPS * abs(shift), -shift + EPS * abs(shift)))
    return slope, lo, hi


# Backward bounds. Each gives a constant, to be added with `upward`.


@routine
def transposed(phi: Array, k: int, j: int, direction: Array, size: float) -> tuple[float, float]:
    """The weight of direction · (matrix k) on term j, of at most this size; and a loss."""
    n, weight, spare, total = phi.shape[2], 0.0, 0.0, 0.0
    for i in range(n):
        term = direction[i] * phi[MID, k, i, j]
        weight, total = weight + term, total + abs(term)
        spare += abs(direction[i]) * phi[ERROR, k, i, j]
    return weight, (spare + (n + 4) * EPS * (total + spare) + TINY) * size + TINY


@routine
def generator_support(direction: Array, generators: Array, radii: Array) -> float:
    """An upper bound on direction · what `add_generators` adds."""
    (parts, n, count), total = generators.shape, 0.0
    rounding = (n + parts * count + 4) * EPS
    for part in range(parts):
        for j in range(count):
            along = size = 0.0
            for i in range(n):
                term = direction[i] * generators[part, i, j]
                along, size = along + term, size + abs(term)
            total += (abs(along) + rounding * size + TINY) * radii[j]
    return total * (1 + rounding) + TINY


@inlined
def accumulate(weights: Array, i: int, more: float, size: float) -> float:
    """Adds to the weight of a variable of at most this size. It gives what that may lose."""
    weights[i] += more
    return 2 * EPS * abs(weights[i]) * size + TINY if np.isfinite(size) else np.inf
