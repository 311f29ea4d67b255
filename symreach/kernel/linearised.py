"""One sub-step of a stiff equation ẋ = f(x), linearised anew (after Althoff et al., CDC 2008).

For any matrix J, the move y = x - x(0) has ẏ = J y + F, where F = f(x(0) + y) - J y. While y stays
in a box, F lies in a Taylor model. The columns that x(0) has are constant in time; the others vary.
Nothing is differentiated in time, so a sub-step may be far longer than the fast modes.

A fast mode need not lie along an axis. So exp(J t) is applied to the model before a box is taken,
over parts of the time that double in length. Boxes and models are as in `substep`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import plus, upward
from symreach.arithmetic.vectors import clear, copy, norm
from symreach.common.arrays import Array
from symreach.jit import routine
from symreach.jit.types import Matrices, Matrix, Vector
from symreach.kernel import exponential
from symreach.kernel.exponential import ABSOLUTE, ERROR, MID, TERMS, Phi, PowerSeries
from symreach.kernel.substep import (
    HI,
    LO,
    REMAINDER,
    PieceModels,
    as_model,
    at_most,
    map_blocks,
    map_models,
    sweep,
)

WIDEST_UNIT = 2.0**30  # of a state, in balancing J
NEGLIGIBLE, LARGEST = 1e-60, 1e30  # entries of J, so that scaling them rounds nothing
BALANCING_ROUNDS = 3
PASSING, LASTING, VARYING = range(3)  # the rows of `LinearisedSubstep.errors`


class LinearisedSubstep(NamedTuple):
    J: Matrix
    forcing: PieceModels  # F
    moves: Matrix  # a box of y through the sub-step
    errors: Matrix  # bounds on what the varying part of F adds, and on exp(J h) times that
    phi: Phi
    # The rest is room.
    spare_phi: Phi
    powers: Matrices
    back: Matrix
    ones: Vector
    origin: Matrix
    blocks: Phi  # three matrices, each with its error
    terms: PieceModels  # what they multiply
    image: PieceModels
    spare: Matrix

    @staticmethod
    def of(n: int, columns: int) -> LinearisedSubstep:
        def models(count: int) -> PieceModels:
            return PieceModels(np.zeros((count, columns)), np.zeros((3, count)))

        return LinearisedSubstep(
            np.zeros((n, n)),
            models(n),
            np.zeros((2, n)),
            np.zeros((3, n)),
            np.zeros((3, 2, n, n)),
            np.zeros((3, 2, n, n)),
            np.zeros((3, TERMS, n * n)),
            np.ones((n, n)),
            np.ones(n * n),
            np.zeros((2, n)),
            np.zeros((2, 3, n, n)),
            models(3 * n),
            models(n),
            np.zeros((5, n)),
        )


@routine
def add_move(
    moves: Array,
    i: int,
    ends: tuple[float, float, float],
    form: Array,
    constant: int,
    own: LinearisedSubstep,
) -> tuple[float, float, float]:
    """Makes one state's `form` that of x(0) + y, and gives its new range and remainder.

    Its y, which lies in a box of `moves`, gets a column past the `constant` ones, and joins the
    `terms`.
    """
    row, move = 2 * len(own.J) + i, (moves[LO, i], moves[HI, i])
    y, known = own.terms.forms[row], own.terms.ends
    clear(y, 0, len(y))
    y[0], y[constant + i] = as_model(move[0], move[1])
    known[LO, row], known[HI, row], known[REMAINDER, row] = move[0], move[1], 0.0
    form[0], form[constant + i] = form[0] + y[0], y[constant + i]
    lo, hi = plus((ends[0], ends[1]), move)
    return lo, hi, upward(ends[2], EPS * abs(form[0]))


@routine
def put_forcing(linear: Array, width: int, own: LinearisedSubstep) -> None:
    """F = A x + g - J y, where the `terms` are x, g and y, and `linear` has A with its error.

    It first drops the entries of J that are too small or too large to be scaled.
    """
    J, blocks = own.J, own.blocks
    for i in range(len(J)):
        for j in range(len(J)):
            J[i, j] = J[i, j] if NEGLIGIBLE < abs(J[i, j]) < LARGEST else 0.0
            blocks[MID, 0, i, j], blocks[ERROR, 0, i, j] = (
                linear[MID, 0, i, j],
                linear[ERROR, 0, i, j],
            )
            blocks[MID, 1, i, j], blocks[MID, 2, i, j] = 1.0 * (i == j), -J[i, j]
            blocks[ERROR, 1, i, j] = blocks[ERROR, 2, i, j] = 0.0
    map_blocks(blocks, 3, own.terms, width, own.forcing, own.spare)


@routine
def _power_of_two(x: float, least: float, most: float) -> float:
    """The first from `least` on that is at least x, or else `most`."""
    while least < x and least < most:
        least *= 2
    return least


@routine
def _series_of(own: LinearisedSubstep) -> PowerSeries:
    """In units that balance J (Osborne, 1960)."""
    J, n, units, B = own.J, len(own.J), own.spare[0], own.spare_phi[0, 0]
    copy(units, own.ones, n)
    for _ in range(BALANCING_ROUNDS):
        for i in range(n):
            into = out = 0.1 * abs(J[i, i]) + 1.0
            for j in range(n):
                into += abs(J[i, j]) * units[j] / units[i] * (i != j)
                out += abs(J[j, i]) * units[i] / units[j] * (i != j)
            wanted = 0.7 * units[i] * np.sqrt(into / out)
            units[i] = _power_of_two(wanted, 1 / WIDEST_UNIT, WIDEST_UNIT)
    scale = 1.0
    for i in range(n):
        for j in range(n):
            own.back[i, j] = units[i] / units[j]
            B[i, j] = J[i, j] / own.back[i, j]
        scale = _power_of_two(norm(B[i], 0, n) * (1 + (n + 2) * EPS), scale, np.inf)
    exponential.put_powers(B, scale, 0, own.powers)
    return PowerSeries(scale, own.powers, own.ones, own.back)


@routine
def put_responses(length: float, widths: tuple[int, int], own: LinearisedSubstep) -> bool:
    """The `moves`, `errors` and `phi` of J and F. It tells whether they are bounded.

    Of the `widths`, the first counts F's constant columns, and the second all of them.
    """
    n, series, phi, errors = len(own.J), _series_of(own), own.phi, own.errors
    s, doublings = length, 0
    while series.scale * s > 1:
        s, doublings = 0.5 * s, doublings + 1
    exponential.put_phi(series, s, True, phi, own.spare_phi)
    for i in range(n):
        own.moves[LO, i] = own.moves[HI, i] = errors[PASSING, i] = 0.0
    is_bounded = _add_part(own.forcing, widths, own)  # from 0 to s
    for _ in range(doublings):
        map_blocks(phi, 1, own.forcing, widths[1], own.image, own.spare)
        is_bounded = _add_part(own.image, widths, own) and is_bounded  # from s to 2 s
        exponential.double(s, True, phi, own.spare_phi)
        s *= 2
    map_blocks(phi, 1, own.forcing, widths[1], own.image, own.spare)
    put_varying(own.image, widths, errors[VARYING])
    for i in range(n):
        errors[LASTING, i] = at_most(phi[ABSOLUTE, 1, i], errors[VARYING], n)
        is_bounded = is_bounded and errors[PASSING, i] + errors[LASTING, i] < np.inf
    return is_bounded


@routine
def put_varying(models: PieceModels, widths: tuple[int, int], out: Array) -> None:
    """A bound on the part of each model that varies in time."""
    for i in range(len(out)):
        size = norm(models.forms[i], widths[0], widths[1]) + models.ends[REMAINDER, i]
        out[i] = size * (1 + (widths[1] + 2) * EPS)


@routine
def _add_part(forcing: PieceModels, widths: tuple[int, int], own: LinearisedSubstep) -> bool:
    """What some forcing adds over the length of `phi`."""
    n, errors = len(own.J), own.errors
    put_varying(forcing, widths, errors[VARYING])
    for i in range(n):
        more = at_most(own.phi[ABSOLUTE, 1, i], errors[VARYING], n)
        errors[PASSING, i] = upward(errors[PASSING, i], more)
    return sweep(own.moves, own.origin, forcing.ends, own.phi, own.moves, own.spare)


@routine
def put_end(start: PieceModels, width: int, own: LinearisedSubstep) -> None:
    """The states at the end, in the `image`, with one more column for each.

    The varying part of F adds some v, which is (I - E) v + E v for E = exp(J h). The first lies in
    the fast modes, so as generators it soon dies out. A box of it would reach the slow ones.
    """
    n, phi, blocks, terms = len(own.J), own.phi, own.blocks, own.terms
    for i in range(n):
        constant, varying = n + i, 2 * n + i
        for row in (i, constant, varying):
            clear(terms.forms[row], 0, width + n)
        copy(terms.forms[i], start.forms[i], width)
        copy(terms.forms[constant], own.forcing.forms[i], width)
        terms.forms[varying, width + i] = own.errors[PASSING, i]
        for end in range(3):
            terms.ends[end, i] = start.ends[end, i]
        for row in (constant, varying):
            size = norm(terms.forms[row], 0, width + n) * (1 + (width + 2) * EPS) + TINY
            terms.ends[LO, row], terms.ends[HI, row], terms.ends[REMAINDER, row] = -size, size, 0.0
        for j in range(n):
            blocks[MID, 0, i, j], blocks[ERROR, 0, i, j] = 1.0 * (i == j), 0.0
            blocks[MID, 1, i, j], blocks[ERROR, 1, i, j] = phi[MID, 1, i, j], phi[ERROR, 1, i, j]
            blocks[MID, 2, i, j] = fast = (i == j) - phi[MID, 0, i, j]
            blocks[ERROR, 2, i, j] = upward(phi[ERROR, 0, i, j], EPS * abs(fast))
        own.image.ends[LO, i], own.image.ends[HI, i] = (
            -own.errors[LASTING, i],
            own.errors[LASTING, i],
        )
    map_models(blocks, 3, terms, width + n, own.image, own.spare)
