"""Backward linear bounds (as in CROWN: Zhang et al., 2018), and tightening by a cutoff.

A Taylor model must allow each leaf's error on both sides. One bound needs only one side, and there
the leaf can be replaced by its tangent at the worst trajectory known, which loses nothing on it.
Each column is one direction in one piece.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.rounding import EPS, TINY
from symreach.arithmetic.scalars import Pair, greater, magnitude
from symreach.arithmetic.vectors import clear
from symreach.common.arrays import Array
from symreach.common.budget import spend
from symreach.jit import compiled, inlined, routine
from symreach.jit.types import IndicesView, Matrix, MatrixView, Vector, VectorView
from symreach.kernel.cut_boxes import CutBoxes
from symreach.kernel.evaluator import Recording
from symreach.kernel.leaf_majorants import majorant
from symreach.kernel.tapes import ArgumentRecord, Tape, tape_of_run
from symreach.kernel.taylor import TaylorModels
from symreach.program.code import Code
from symreach.program.points import spread_rows

Pick = Callable[[Array], Array]  # from an array over the pieces to one over the columns


class AffineBound(NamedTuple):
    """The objective is at most constant + weights · variables."""

    weights: Array
    constant: Array

    def plus(self, constant: Array) -> AffineBound:
        total = self.constant + constant
        return AffineBound(self.weights, total + 2 * EPS * np.abs(total))

    def over(self, box: Interval) -> Array:
        """An upper bound, where the variables lie in a finite box."""
        terms = np.maximum(self.weights * box.lo, self.weights * box.hi)
        size = np.abs(terms).sum(axis=0) + np.abs(self.constant)
        return self.constant + terms.sum(axis=0) + (len(terms) + 2) * (EPS * size + TINY)

    def without(self, box: Interval) -> AffineBound:
        """With the last variables, which lie in `box`, taken into the constant."""
        kept = len(self.weights) - len(box.lo)
        return AffineBound(
            self.weights[:kept], AffineBound(self.weights[kept:], self.constant).over(box)
        )

    def through(self, models: TaylorModels, factors: int, pick: Pick) -> AffineBound:
        """On the first factors of the variables' Taylor models, which have no other terms."""
        coefficients = pick(models.coefficients[:, : 1 + factors])
        along = (self.weights[:, None] * coefficients).sum(axis=0)
        rounding = (len(coefficients) + factors + 2) * EPS * np.abs(coefficients).sum(axis=1)
        spare = (np.abs(self.weights) * (pick(models.remainder) + rounding)).sum(axis=0)
        return AffineBound(along[1:], self.constant).plus(along[0] + spare + TINY)

    def over_factors(self, cuts: CutBoxes | None = None, pieces: Array | None = None) -> Array:
        """An upper bound, where the variables are factors in [-1, 1], within any cuts."""
        if cuts is None or pieces is None:
            ones = np.ones_like(self.weights)
            return self.over(Interval(-ones, ones))
        weights = np.pad(self.weights, ((0, cuts.factors - len(self.weights)), (0, 0)))
        return self.plus(cuts.support(weights.T, pieces)[0]).constant


def pull_back(
    recording: Recording, directions: Array, pieces: Array, near: Array, guides: Array
) -> AffineBound:
    """Bounds on direction · outputs, in the inputs, at each point for which the recording holds.

    `near` has values of the rows, and each bound is tight at its column among the `guides`.
    """
    spend()
    code = recording.code
    weights = np.empty(code.inputs + len(code.nodes) + len(code.rows))
    found, largest = np.empty((code.inputs + 1, len(pieces))), recording.findings["largest"]
    _pull_back(code, recording.tape, largest, directions, pieces, near, guides, weights, found)
    return AffineBound(found[:-1], found[-1])


@compiled
def _pull_back(
    code: Code,
    tapes: Tape,
    largest: VectorView,
    directions: MatrixView,
    pieces: IndicesView,
    near: MatrixView,
    guides: IndicesView,
    weights: Vector,
    found: Matrix,
) -> None:
    slots = code.inputs + len(code.nodes)
    for column in range(len(pieces)):
        clear(weights, 0, len(weights))
        tape, size = tape_of_run(tapes, code, pieces[column]), 0.0
        for i in range(len(code.outputs)):
            size += weigh(tape, code.outputs[i], directions[i, column], weights, slots)
        sizes = size, largest[pieces[column]]
        guide, stages = guides[column], len(code.stages)
        constant = bound_back(code, stages, tape, near, guide, weights[:0], sizes, weights)
        for i in range(code.inputs):
            found[i, column] = weights[i]
        found[code.inputs, column] = constant


@inlined
def weigh(tape: Tape, row: int, weight: float, weights: Array, slots: int) -> float:
    """Adds to a row's weight. It gives the magnitude of the terms that this makes."""
    weights[slots + row] += weight
    return abs(weight) * tape.rows[row].size if weight else 0.0


@routine
def support(direction: Array, box: Array, count: int) -> float:
    """An upper bound on direction · box, for a finite box with a row for each end."""
    total = size = 0.0
    for i in range(count):
        term = greater(direction[i] * box[0, i], direction[i] * box[1, i])
        total, size = total + term, size + abs(term)
    return total + (count + 2) * (EPS * size + TINY)


@inlined
def guess_or_centres(guess: Pair, x: ArgumentRecord, y: ArgumentRecord) -> Pair:
    """Where a majorant is to be tight: at the guess of the arguments, unless that has a NaN."""
    return guess if guess[0] == guess[0] and guess[1] == guess[1] else (x.centre, y.centre)


@routine
def bound_back(
    code: Code,
    stages: int,
    tape: Tape,
    near: Array,
    guide: int,
    slopes: Array,
    sizes: Pair,
    weights: Array,
) -> float:
    """From `weights` on rows to those on the inputs, as in `points.reverse`, and a constant.

    `sizes` has what `weigh` gave, and the largest magnitude of an input. With no `guide`, which is
    -1, or where `near` is NaN, it is tight at the centres. `slopes` is empty, or proposes two for
    each node: for a positive weight, and a negative one. Weight reaches a node of a branch only
    through a choice that is decided, so each majorant is used only where its branch is taken.
    """
    slots, gain, (size, largest) = code.inputs + len(code.nodes), 0.0, sizes
    for s in range(stages - 1, -1, -1):
        stage = code.stages[s]
        for number in range(stage.first_node, stage.past_node):
            node, weight = tape.nodes[number], weights[code.inputs + number]
            height = magnitude(node.lo, node.hi)
            largest = greater(largest, height + abs(weight))
            if weight == 0:
                continue
            size += abs(weight) * (height + node.error)
            if node.is_opaque:
                gain += np.inf if node.is_unbounded else greater(weight * node.lo, weight * node.hi)
                continue
            first = code.nodes[number].first_argument
            past = first + stage.arity
            x, y = tape.arguments[max(first, past - 2)], tape.arguments[past - 1]
            at = (x.centre, y.centre) if guide < 0 else (near[x.row, guide], near[y.row, guide])
            at = guess_or_centres(at, x, y)
            given = slopes[2 * number + (weight < 0)] if len(slopes) else np.nan
            a, b, constant = majorant(
                stage, code.grids, code.numbers, node, x, y, weight, at, given
            )
            gain, size = gain + constant, size + abs(constant)
            for k in range(first, past):
                own = tape.arguments[k]
                slope = a if k == max(first, past - 2) else b if k > first else weight * own.slope
                gain -= slope * own.centre
                size += 2 * weigh(tape, own.row, slope, weights, slots) + abs(slope * own.centre)
                largest = greater(largest, tape.rows[own.row].size)
        for r in range(stage.first_row, stage.past_row):
            gain += weights[slots + r] * code.rows[r].constant
        spread_rows(code, stage, weights)
    # A product that underflows may yet be multiplied by a weight, an argument or a variable.
    sums = 2 * (len(code.rows) + len(code.arguments) + len(code.outputs)) + 32
    return gain + sums * (EPS * size + TINY * (1 + largest))


def choices_past(
    cutoff: Array, bound: Array, slopes: Array, box: Interval, error: Array
) -> Interval:
    """The part of a box where an affine function that peaks at `bound` can pass `cutoff`.

    No choice can be farther from its best end than the whole excess would pay for. The slopes must
    be good to nine digits, and each choice to `error`.
    """
    excess = bound - cutoff + 8 * EPS * (np.abs(bound) + np.abs(cutoff))
    reach = np.maximum(excess, 0.0) / np.abs(slopes) * (1 + 1e-9) + error
    return Interval(
        np.where(slopes > 0, np.fmax(box.lo, box.hi - reach), box.lo),
        np.where(slopes < 0, np.fmin(box.hi, box.lo + reach), box.hi),
    )
