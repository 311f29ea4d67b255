"""Products, norms and inverses of traced arrays, written as `array_functions` describes."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import numpy as np
import sympy as sp

from symreach.model.derivatives import ONE, ZERO
from symreach.model.expressions import Expr, number
from symreach.model.tracing.array_functions import by_formulas, exact, reduced
from symreach.model.tracing.elementwise import add, divide, multiply, negative
from symreach.model.tracing.values import TracedNumber, has_formulas, lifted, objects, refuse

MOST_TRACED_ROWS = 6  # of a matrix that is inverted, whose minors double with each row
MOST_FIXED_ROWS = 30  # of one that is inverted in fractions
Places = tuple[int, ...]


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = lifted(exact(x))
    axes = tuple(range(x.ndim)) if axis is None else tuple(np.atleast_1d(axis).tolist())

    def over(ufunc: Any, entries: Any, own: Any = axes) -> Any:
        return lifted(reduced(ufunc, entries, own, keepdims=True))

    if ord is None or ord == {1: 2, 2: "fro"}.get(len(axes)):
        result = np.sqrt(over(np.add, x**2))
    elif len(axes) == 2 and ord in (1, math.inf):
        result = over(np.maximum, over(np.add, abs(x), axes[ord != 1]))
    elif len(axes) != 1 or ord == 0:
        refuse(f"The norm of order {ord} over {len(axes)} axes cannot be traced.")
    elif abs(ord) == math.inf:
        result = over(np.maximum if ord > 0 else np.minimum, abs(x))
    elif ord == 1:
        result = over(np.add, abs(x))
    else:
        result = by_formulas(lambda s: s ** (1 / Fraction(ord)), over(np.add, abs(x) ** ord))
    return result if keepdims else objects(result).squeeze(axes)


def _rows(matrix: Any) -> list[list[Expr]]:
    entries = exact(matrix)
    if entries.ndim != 2 or len(entries) != len(entries.T):
        refuse(f"Only one square matrix can be inverted, not an array of shape {entries.shape}.")
    if len(entries) > (most := MOST_TRACED_ROWS if has_formulas(matrix) else MOST_FIXED_ROWS):
        refuse(
            f"A matrix of {len(entries)} rows is too large to invert in formulas; the limit is "
            f"{most}. Invert its blocks, or if it is fixed, multiply by numpy.linalg.inv of it."
        )
    return [[x.formula for x in row] for row in entries]


def _minors(matrix: list[list[Expr]]) -> Callable[[Places, Places], Expr]:
    """By Laplace's expansion, which needs no pivot and so no branch."""

    @cache
    def minor(rows: Places, columns: Places) -> Expr:
        terms = []
        for k, column in enumerate(columns):
            term = multiply(matrix[rows[0]][column], minor(rows[1:], _without(columns, k)))
            terms.append(negative(term) if k % 2 else term)
        return reduce(add, terms, ZERO) if rows else ONE

    return minor


def _without(places: Places, k: int) -> Places:
    return places[:k] + places[k + 1 :]


def _determinant(a: Any) -> TracedNumber:
    places = tuple(range(len(matrix := _rows(a))))
    return TracedNumber(_minors(matrix)(places, places))


def _exact_inverse(matrix: list[list[Expr]]) -> Any:
    fixed = sp.Matrix([[sp.Rational(x.value) for x in row] for row in matrix])
    rows = fixed.inv(method="DM").tolist()
    return objects([[TracedNumber(number(Fraction(x.p, x.q))) for x in row] for row in rows])


def _solve(a: Any, b: Any) -> Any:
    """By Cramer's rule, which is undefined only where the matrix is singular."""
    matrix = _rows(a)
    if not has_formulas(a):
        return _exact_inverse(matrix) @ exact(b)
    minor, places = _minors(matrix), tuple(range(len(matrix)))

    def cofactor(i: int, j: int) -> TracedNumber:
        own = minor(_without(places, i), _without(places, j))
        return TracedNumber(negative(own) if (i + j) % 2 else own)

    adjugate = objects([[cofactor(i, j) for i in places] for j in places])
    return by_formulas(divide, adjugate @ exact(b), TracedNumber(minor(places, places)))


def _inverse(a: Any) -> Any:
    return _solve(a, np.eye(len(a)))


def _matrix_power(a: Any, n: int) -> Any:
    return np.linalg.matrix_power(_inverse(a) if n < 0 else exact(a), abs(n))


def _bilinear(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda a, b, *args, **kwargs: function(exact(a), exact(b), *args, **kwargs)


PRODUCTS = ("matmul", "dot", "vdot", "vecdot", "inner", "outer", "cross", "kron", "tensordot")
RULES: dict[str, Callable[..., Any]] = {
    **{name: _bilinear(getattr(np, name)) for name in PRODUCTS},
    "norm": _norm,
    "det": _determinant,
    "solve": _solve,
    "inv": _inverse,
    "matrix_power": _matrix_power,
}
