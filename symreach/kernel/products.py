"""The product of two Taylor models, in the columns that their basis has for it.

Chebyshev's polynomials multiply as 2 · T(a) · T(b) = T(a + b) + T(|a - b|). Two columns whose
degrees sum to more than the basis has are not multiplied out, but bounded by their sizes.
"""

from __future__ import annotations

from functools import cache
from itertools import product

import numpy as np

from symreach.arithmetic.vectors import norm
from symreach.common.arrays import Array
from symreach.jit import Record, inlined
from symreach.kernel.taylor import Basis, columns_up_to

MOST_DEGREE = 8


class ProductTerm(Record):
    """The column `target` gains weight · (x[left] · y[right] + x[right] · y[left])."""

    left: int
    right: int
    target: int
    weight: float  # a power of two


@cache
def product_terms(basis: Basis) -> Array:
    """No target has more of them than the basis has columns, so each is one sum of a run."""
    if not 2 <= basis.degree <= MOST_DEGREE or not 0 <= basis.squared <= basis.factors:
        raise ValueError(f"{basis} is no basis")
    targets, terms = basis.columns, []
    columns = list(targets.items())[1:]
    for a, left in columns:
        for b, right in columns:
            if right > left or sum(a) + sum(b) > basis.degree:
                break
            parts = list(product(*({i + j, abs(i - j)} for i, j in zip(a, b, strict=True))))
            weight = (0.5 if left == right else 1.0) / len(parts)
            terms += [(left, right, targets[part], weight) for part in parts]
    return np.array(terms, ProductTerm.dtype)


@inlined
def add_product(scale: float, on_x: Array, on_y: Array, terms: Array, out: Array) -> None:
    """What is multiplied out of two models, without their constants."""
    for term in terms:
        i, j = np.uint64(term.left), np.uint64(term.right)
        both = (scale * on_x[i]) * on_y[j] + (scale * on_x[j]) * on_y[i]
        out[np.uint64(term.target)] += term.weight * both


@inlined
def left_out(
    basis: Basis, on_x: Array, on_y: Array, spreads: tuple[float, float], spare: Array
) -> tuple[float, float]:
    """The radius of the rest of that product, for models of these radii, but for a few roundings.

    Also the radius of the terms of x that are not multiplied out with one another.
    """
    (x_rest, y_rest), first, past = spreads, 1, 1 + basis.squared
    for degree in range(1, basis.degree):
        y_rest -= norm(on_y, first, past)
        spare[degree], spare[MOST_DEGREE + degree] = norm(on_x, first, past), y_rest
        first, past = columns_up_to(basis, degree), columns_up_to(basis, degree + 1)
    total, high = 0.0, x_rest
    for degree in range(1, basis.degree):
        total += spare[degree] * spare[MOST_DEGREE + basis.degree - degree]
        x_rest -= spare[degree]
        high = x_rest if 2 * degree <= basis.degree else high
    return total + x_rest * spreads[1], high
