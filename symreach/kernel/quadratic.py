"""The range of a Taylor model, nearly exact when it is nearly linear."""

from __future__ import annotations

from functools import cache
from typing import Annotated

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import clipped, greater, lesser
from symreach.arithmetic.vectors import norm
from symreach.common.arrays import Array
from symreach.jit import Record, compiled, inlined, routine
from symreach.jit.types import ArrayType, Matrices, Matrix
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.taylor import Basis, columns_up_to

FORM, CORNER, IS_FREE, FALL, BEND = range(5)  # the rows of the room for one polynomial


class FactorTerm(Record):
    """A nonlinear column that has some power of one factor."""

    column: int
    without: int  # the column of its other factors alone
    steepest: float  # the square of the power
    is_odd: bool


@cache
def factor_terms(basis: Basis) -> Array:
    """A row for each of the `squared` factors."""
    columns = basis.columns
    terms = [
        (column, columns[(*powers[:i], 0, *powers[i + 1 :])], powers[i] ** 2, powers[i] % 2)
        for i in range(basis.squared)
        for powers, column in columns.items()
        if powers[i] and column > basis.factors
    ]
    return np.array(terms, FactorTerm.dtype).reshape(basis.squared, -1 if terms else 0)


def model_ranges(coefficients: Array, rest: Array, basis: Basis) -> tuple[Interval, Array, Array]:
    """For polynomials (..., columns, pieces) with `rest` more either way: the range, and factors
    near each end."""
    *shape, width, pieces = coefficients.shape
    flat = coefficients.reshape(-1, *shape[-1:] or [1], width, pieces)
    peaks = np.empty((2, flat.shape[0] * flat.shape[1], pieces))
    places = np.empty((*peaks.shape, basis.factors))
    _peaks(flat, basis, factor_terms(basis), np.empty((5, basis.width)), peaks, places)
    top, bottom = peaks.reshape(2, *shape, pieces)
    top_at, bottom_at = places.reshape(2, *shape, pieces, basis.factors).swapaxes(-1, -2)
    rest = rest * (1 + 1e-12) + 4 * basis.width * EPS * np.maximum(np.abs(top), np.abs(bottom))
    return Interval(-bottom - rest, top + rest), top_at, bottom_at


def peak_within(
    coefficients: Array, rest: Array, basis: Basis, cuts: CutBoxes, pieces: Array
) -> tuple[Array, Array]:
    """For a polynomial in each row, over its piece's cut box: an upper bound, and where."""
    linear, factors = cuts.support(coefficients[:, basis.linear], pieces)
    others = np.abs(coefficients[:, basis.nonlinear]).sum(axis=1) + rest
    rounding = (basis.width + 4) * EPS * (np.abs(coefficients).sum(axis=1) + np.abs(linear))
    return coefficients[:, 0] + linear + others * (1 + 1e-12) + rounding, factors


@compiled
def _peaks(
    coefficients: Annotated[Array, ArrayType(float, 4, True)],
    basis: Basis,
    terms: Annotated[Array, ArrayType(FactorTerm, 2)],
    room: Matrix,
    peaks: Matrices,
    places: Annotated[Array, ArrayType(float, 4)],
) -> None:
    rows, outputs, _, pieces = coefficients.shape
    for row in range(rows):
        for piece in range(pieces):
            for own in range(2 * outputs):
                side, output = own % 2, own // 2
                for j in range(room.shape[1]):
                    room[FORM, j] = (1 - 2 * side) * coefficients[row, output, j, piece]
                peaks[side, row * outputs + output, piece] = peak(basis, terms, room)
                for j in range(basis.factors):
                    places[side, row * outputs + output, piece, j] = room[CORNER, j]


@routine
def peak(basis: Basis, terms: Array, room: Array) -> float:
    """An upper bound on the `FORM`, which it spoils. The `CORNER` gets factors near the best.

    Each factor along which it is monotone is fixed at its better end, which may make others so.
    """
    form, corner, is_free = room[FORM], room[CORNER], room[IS_FREE]
    first, constant, form[0] = 1 + basis.factors, form[0], 0.0
    size = norm(form, 1, len(form))
    if not basis.squared:
        _point_to_corner(basis, room)
        return constant + size
    for i in range(basis.factors):
        is_free[i] = 1.0
    i = failures = 0
    while failures < basis.squared:
        failures += 1
        if is_free[i] and is_monotone(form, 1 + i, terms[i]):
            corner[i], is_free[i], failures = -1.0 if form[1 + i] < 0 else 1.0, 0.0, 1
            fix(form, 1 + i, terms[i], corner[i])
        i = i + 1 if i + 1 < basis.squared else 0
    _point_to_corner(basis, room)
    higher = norm(form, columns_up_to(basis, 2), len(form))
    found = form[0] + norm(form, 1, first) + _quadratic_gain(basis, room) + higher
    return constant + lesser(found + (32 * len(form) * EPS * size + len(form) * TINY), size)


@inlined
def is_monotone(form: Array, column: int, terms: Array) -> bool:
    """Along the factor of this column, but for rounding. The slope of T(k) is at most k²."""
    slope = 0.0
    for term in terms:
        slope += abs(form[term.column]) * term.steepest
    return slope <= abs(form[column])


@inlined
def fix(form: Array, column: int, terms: Array, end: float) -> None:
    """Puts 1 or -1 for the factor of this column."""
    form[0], form[column] = form[0] + end * form[column], 0.0
    for term in terms:
        form[term.without] += form[term.column] * (end if term.is_odd else 1.0)
        form[term.column] = 0.0


@inlined
def _point_to_corner(basis: Basis, room: Array) -> None:
    for i in range(basis.factors):
        if not basis.squared or room[IS_FREE, i]:
            room[CORNER, i] = -1.0 if room[FORM, 1 + i] < 0 else 1.0


@inlined
def _quadratic_gain(basis: Basis, room: Array) -> float:
    """The most that the terms of second order add to the peak of the linear ones.

    From the corner, each cross term that gains is bounded by two squares, which leaves a parabola
    along each factor: moving δ in [0, 2] changes the value by at most bend · δ² - fall · δ.
    """
    form, corner, fall, bend = room[FORM], room[CORNER], room[FALL], room[BEND]
    column, gain = 1 + basis.factors, 0.0
    for i in range(basis.squared):
        fall[i], bend[i] = abs(form[1 + i]), 0.0
    for i in range(basis.squared):
        gain, fall[i] = gain + form[column], fall[i] + 4 * form[column]
        bend[i] += 2 * form[column]
        for j in range(i + 1, basis.squared if room[IS_FREE, i] else 0):
            cross = form[column + j - i] * corner[i] * corner[j]
            gain, fall[i], fall[j] = gain + cross, fall[i] + cross, fall[j] + cross
            bend[i] += 0.5 * greater(0.0, cross)
            bend[j] += 0.5 * greater(0.0, cross)
        column += basis.squared - i
    for i in range(basis.squared):
        move = 2.0 if 2 * bend[i] > fall[i] else 0.0
        if bend[i] < 0:
            move = clipped(fall[i] / (2 * bend[i] - TINY), 0.0, 2.0)
        gain, corner[i] = gain + move * (bend[i] * move - fall[i]), corner[i] * (1 - move)
    return lesser(gain, norm(form, 1 + basis.factors, column))
