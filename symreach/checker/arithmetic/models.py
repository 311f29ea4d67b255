"""Taylor models of second order (Makino and Berz, 2003).

A model is a polynomial in *factors* that lie in [-1, 1], and an error. The contract: for each
trajectory of a piece there is one value of each factor at which *every* model is within its error
of the true value, if that is defined. A model that is not finite says nothing.

The columns of the polynomial are 1; the first d factors ξ; their products ξi ξj for i <= j, with
2 ξi² - 1 standing for ξi²; and any number of further factors, the *noise*, which enter linearly.
So every column but the first lies in [-1, 1]. Columns past a model's last are zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np

from .assumptions import MOST_TERMS, ROUNDING, SAFELY, UNDERFLOW
from .intervals import Array, Interval


def polynomial_width(d: int) -> int:
    """The columns before the noise."""
    return 1 + d + d * (d + 1) // 2


class Model:
    """`terms` is (columns, pieces), or (columns, pieces, entries) for a vector. `error` lacks the
    first axis. It may have been computed in floats, since it is widened here."""

    def __init__(self, terms: Array, error: Array, d: int = 0) -> None:
        if len(terms) > MOST_TERMS:
            raise MemoryError(f"a model has over {MOST_TERMS:,} terms")
        self.terms, self.error, self.d = terms, error * SAFELY + UNDERFLOW, d
        self._sizes: tuple[Array, Array, Array, Array] | None = None

    @staticmethod
    def of(bounds: Interval) -> Model:
        centre, radius = bounds.ball()
        return Model(centre[None], radius)

    @property
    def sizes(self) -> tuple[Array, Array, Array, Array]:
        """Of its constant; its linear part in ξ; all the rest, with the error; and the error."""
        if self._sizes is None:
            each, d, total = np.abs(self.terms), self.d, np.add.reduce
            linear, tail = total(each[1 : 1 + d]), total(each[1 + d :]) + self.error
            self._sizes = each[0].copy(), linear, tail, self.error
        return self._sizes

    @property
    def radius(self) -> Array:
        return (self.sizes[1] + self.sizes[2]) * SAFELY

    @property
    def size(self) -> Array:
        """The sum of the sizes of its terms and error, but for rounding."""
        constant, linear, tail, _ = self.sizes
        return constant + linear + tail

    @property
    def bounds(self) -> Interval:
        return Interval.around(self.terms[0], self.radius)

    def take(self, pieces: Array) -> Model:
        return Model(self.terms[:, pieces], self.error[pieces], self.d)

    def entry(self, index: int) -> Model:
        return Model(self.terms[..., index].copy(), self.error[..., index], self.d)

    def padded(self, width: int) -> Array:
        """Its terms, with at least so many columns."""
        if len(self.terms) >= width:
            return self.terms
        terms = np.zeros((width, *self.error.shape))
        terms[: len(self.terms)] = self.terms
        return terms

    def on_column(self, column: int, d: int) -> Model:
        """With its error as a factor, in a column that no other model uses."""
        terms = self.padded(max(column + 1, polynomial_width(d))).copy()
        terms[column] = self.error
        return Model(terms, np.zeros_like(self.error), d)


def vector(models: Sequence[Model]) -> Model:
    width = max(len(model.terms) for model in models)
    terms = np.stack([model.padded(width) for model in models], axis=-1)
    return Model(terms, np.stack([m.error for m in models], axis=-1), max(m.d for m in models))


def choose(mask: Array, a: Model, b: Model) -> Model:
    if mask.all() or not mask.any():
        return a if mask.all() else b
    width = max(len(a.terms), len(b.terms))
    terms = np.where(mask, a.padded(width), b.padded(width))
    return Model(terms, np.where(mask, a.error, b.error), max(a.d, b.d))


def combination(
    weights: Sequence[Array], models: Sequence[Model], constant: Array = 0.0, error: Array = 0.0
) -> Model:
    """constant + Σ weight × model ± error. Each weight, and the constant, may have been rounded."""
    pairs = sorted(zip(weights, models, strict=True), key=lambda pair: -len(pair[1].terms))
    terms, rounding = pairs[0][0] * pairs[0][1].terms, (len(models) + 2) * ROUNDING
    for weight, model in pairs[1:]:
        terms[: len(model.terms)] += weight * model.terms
    error = error + rounding * abs(constant)
    for weight, model in pairs:
        error = (
            error + abs(weight) * model.error + (abs(weight) * rounding + UNDERFLOW) * model.size
        )
    terms[0] += constant
    return Model(terms, error, max(model.d for model in models))


@cache
def _pairs(d: int) -> tuple[Array, Array, Array]:
    """The two factors of each second-order column, and the columns that are squares."""
    i, j = np.triu_indices(d)
    return i, j, np.flatnonzero(i == j)


def _add_second_order(terms: Array, matrix: Array) -> None:
    """Add Σ matrix[i, j] ξi ξj, in which ξ² is 1/2 + (2 ξ² - 1) / 2."""
    d = len(matrix)
    i, j, squares = _pairs(d)
    products = matrix[i, j] + matrix[j, i]
    products[squares] *= 0.25
    terms[1 + d : polynomial_width(d)] += products
    terms[0] += products[squares].sum(axis=0)


def sum_of_products(
    weights: Sequence[float], first: Sequence[Model], second: Sequence[Model]
) -> Model:
    """Σ weight × a × b, for weights of moderate size that may have been rounded.

    Write a = a0 + La + Ta, with La linear in ξ. All of a b is kept but La Tb + Ta (Lb + Tb).
    """
    models, count = [*first, *second], len(weights)
    d, width = max(m.d for m in models), max(len(m.terms) for m in models)
    both = np.array([m.padded(width) for m in models])
    scale = np.array(weights)[:, None]
    a, b = both[:count] * scale[:, None], both[count:]
    terms = np.einsum("kcp,kp->cp", a, b[:, 0])
    terms[1:] += np.einsum("kcp,kp->cp", b[:, 1:], a[:, 0])
    if d:
        _add_second_order(terms, np.einsum("kip,kjp->ijp", a[:, 1 : 1 + d], b[:, 1 : 1 + d]))

    centre, linear, tail, error = np.array([m.sizes for m in models]).swapaxes(0, 1)
    size, A, B = centre + linear + tail, slice(count), slice(count, None)
    left = centre[A] * error[B] + error[A] * centre[B]
    left += linear[A] * tail[B] + tail[A] * (linear[B] + tail[B])
    left += (2 * count + d + 8) * ROUNDING * (size[A] * size[B])
    return Model(terms, (np.abs(scale) * left).sum(axis=0), d)


def product(a: Model, b: Model) -> Model:
    return sum_of_products([1.0], [a], [b])


def parabola(x: Model, centre: Array, radius: Array, coefficients: Array, error: Array) -> Model:
    """c0 + c1 u + c2 u² ± error, for u = (x - centre) / radius, which is known to lie in [-1, 1].

    Write u = u0 + L + T, with L linear in ξ. Of (L + T)², the part 2 L T + T² is enclosed. Where
    that loses more than u² = 1/2 ± 1/2 does, the latter is taken.
    """
    (c0, c1, c2), d = coefficients, x.d
    u0, linear, tail = (x.terms[0] - centre) / radius, x.sizes[1] / radius, x.sizes[2] / radius
    lost = 2 * linear * tail + 0.5 * tail * tail
    is_curved = lost < 0.5
    bend = np.where(is_curved, c2, 0.0)
    slope = (c1 + 2 * bend * u0) / radius
    terms = x.terms * slope
    terms[0] = c0 + c1 * u0 + c2 * np.where(is_curved, u0 * u0 + 0.5 * tail * tail, 0.5)
    if d:
        unit = x.terms[1 : 1 + d] / radius
        _add_second_order(terms, (unit * bend)[:, None] * unit)

    reach = 1 + np.abs(u0) + linear + tail
    size = np.abs(c0) + (np.abs(c1) + 2 * np.abs(c2) * np.where(is_curved, reach, 1.0)) * reach
    error = error + np.abs(c2) * np.where(is_curved, lost, 0.5) + np.abs(slope) * x.error
    return Model(terms, error + (d + 16) * ROUNDING * size + UNDERFLOW * (x.radius + reach), d)


def square(x: Model, bounds: Interval) -> Model:
    centre, radius = bounds.ball()
    coefficients = centre * centre, 2 * centre * radius, radius * radius
    return parabola(x, centre, radius, coefficients, 0.0)  # whose margin covers their rounding


def maximum(a: Model, b: Model, difference: Interval) -> Model:
    """Given bounds on b - a. For any s in [0, 1], max(a, b) - (1 - s) a - s b is the greater of
    (1 - s) (b - a) and s (a - b)."""
    share, gap = chord(difference)
    return combination([1 - share, share], [a, b], gap / 2, gap / 2)


def chord(x: Interval) -> tuple[Array, Array]:
    """A slope s in [0, 1] and a gap, such that 0 <= max(x, 0) - s x <= gap."""
    up, down = np.maximum(x.hi, 0.0), np.maximum(-x.lo, 0.0)
    is_kinked = (up > 0) & (down > 0)
    slope = np.where(is_kinked, up / (up + down), down == 0)
    gap = np.maximum(up * (1 - slope), down * slope) * SAFELY + UNDERFLOW
    return slope, np.where(is_kinked, gap, 0.0)


def either(a: Model, b: Model) -> Model:
    """Of a value that is one of the two."""
    return combination([0.5, 0.5], [a, b], 0.0, combination([0.5, -0.5], [a, b]).size)


def or_bounds(model: Model, bounds: Interval) -> Model:
    """The model, except where its bounds alone say more."""
    plain = Model.of(bounds)
    # Neither factor is round, so that rounding never decides between the two.
    is_useful = (model.error <= 0.987 * plain.error) & (model.radius <= 8.13 * plain.error)
    return choose(is_useful & np.isfinite(model.size), model, plain)
