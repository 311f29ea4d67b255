"""Backward bounds whose slopes at kinks are optimised (as in α-CROWN: Xu et al., 2021).

One side of an open kink is relaxed to two lines that meet at a vertex, and a bound may take any
slope between theirs. Its gradient is how far past the vertex the relaxed trajectory goes that
attains it. The kernel proves the bound for each choice; all else here only proposes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.rounding import HUGE
from symreach.arithmetic.scalars import clipped, lesser
from symreach.common.arrays import Array
from symreach.jit import compiled, inlined, routine
from symreach.jit.metering import charge
from symreach.jit.types import Indices, Matrices, Matrix, Vector
from symreach.kernel.chained import Chain, bound_through
from symreach.kernel.leaf_majorants import majorant
from symreach.kernel.majorants import guess_or_centres
from symreach.kernel.tapes import ArgumentRecord, Tape, tape_of_run
from symreach.program.code import Code, CodeStage, Kind
from symreach.program.points import kink_value

RATE, DECAY = 0.5, 0.8  # of the first move of a share, and of each later one


class SlopeSearch(NamedTuple):
    """For both signs of some rows. All is kept by the steps back from the last, so that a bound
    starts from what was best for the same one a step earlier."""

    rows: Indices
    shares: Matrices  # (bounds, steps, 2 · nodes): of the way from the first slope to the second
    near: Matrices  # (bounds, rows, steps)
    slopes: Matrix
    weights: Matrix
    values: Vector
    meter: Vector

    @staticmethod
    def of(code: Code, rows: Array, steps: int) -> SlopeSearch:
        sides, size = 2 * len(code.nodes), code.inputs + len(code.nodes) + len(code.rows)
        shares = np.full((2 * len(rows), steps, sides), 0.5)
        near = np.full((2 * len(rows), len(code.rows), steps), np.nan)
        room = np.empty((steps, sides)), np.empty((steps, size)), np.empty(size), np.zeros(1)
        return SlopeSearch(rows.astype(np.int64), shares, near, *room)

    def ranges(self, chain: Chain, last: int, wanted: Array, rounds: int) -> tuple[Array, Array]:
        """Of the rows at step `last`; infinite for those that are not `wanted`."""
        found = np.full(2 * len(self.rows), np.inf)
        _optimise(chain, self, last, np.flatnonzero(np.repeat(wanted, 2)), rounds, found)
        return -found[1::2], found[::2]


@compiled
def _optimise(
    chain: Chain, search: SlopeSearch, last: int, bounds: Indices, rounds: int, found: Vector
) -> None:
    for bound in bounds:
        row, sign, near = search.rows[bound // 2], 1.0 - 2 * (bound % 2), search.near[bound]
        for done in range(rounds):
            for back in range(last + 1):
                tape = tape_of_run(chain.tapes, chain.code, last - back)
                _put_slopes(chain.code, tape, search.shares[bound, back], search.slopes[back])
            own = bound_through(chain, last, row, sign, near, search.slopes, search.weights)
            found[bound] = lesser(found[bound], own)
            _follow(chain, search, last, bound, RATE * DECAY**done)
            charge(search.meter, 50.0 * (last + 1) * len(search.values))


@inlined
def _vertex(stage: CodeStage, x: ArgumentRecord, is_below: bool) -> float:
    return clipped(stage.low if is_below else stage.high, x.lo, x.hi)


@routine
def _put_slopes(code: Code, tape: Tape, shares: Array, slopes: Array) -> None:
    for stage in code.stages:
        is_kink = Kind.CLIP <= stage.kind <= Kind.MAGNITUDE
        for side in range(2 * stage.first_node, 2 * stage.past_node if is_kink else 0):
            x = tape.arguments[code.nodes[side // 2].first_argument]
            at = _vertex(stage, x, side % 2 == 1)
            low, middle, high = (
                kink_value(stage, x.lo),
                kink_value(stage, at),
                kink_value(stage, x.hi),
            )
            slopes[side] = (high - low) / (x.hi - x.lo + 1 / HUGE)
            if x.lo < at < x.hi and (stage.kind == Kind.CLIP or side % 2):
                first, second = (middle - low) / (at - x.lo), (high - middle) / (x.hi - at)
                slopes[side] = first + shares[side] * (second - first)


@routine
def _follow(chain: Chain, search: SlopeSearch, last: int, bound: int, rate: float) -> None:
    """Along the relaxed trajectory that attains the last bound, moves its slopes and tangents."""
    code, values, near = chain.code, search.values, search.near[bound]
    rows = values[code.inputs + len(code.nodes) :]
    for step in range(last + 1):
        back, tape = last - step, tape_of_run(chain.tapes, code, step)
        weights, shares = search.weights[back], search.shares[bound, back]
        for i in range(code.inputs):
            end = chain.boxes[step, 1 if weights[i] > 0 else 0, i]
            values[i] = rows[code.outputs[i]] if step and i < chain.states else end
        for stage in code.stages:
            for r in range(stage.first_row, stage.past_row):
                rows[r] = code.rows[r].constant
                for term in code.terms[code.rows[r].first : code.rows[r].past]:
                    rows[r] += term.weight * values[term.slot]
            for number in range(stage.first_node, stage.past_node):
                node, weight = tape.nodes[number], weights[code.inputs + number]
                first, side = code.nodes[number].first_argument, 2 * number + (weight < 0)
                past = first + stage.arity
                x, y = tape.arguments[max(first, past - 2)], tape.arguments[past - 1]
                at, sign = (near[x.row, back], near[y.row, back]), -1.0 if weight < 0 else 1.0
                at = guess_or_centres(at, x, y)
                slope = search.slopes[back, side]
                a, b, top = majorant(stage, code.grids, code.numbers, node, x, y, sign, at, slope)
                value = sign * (top + a * (rows[x.row] - x.centre) + b * (rows[y.row] - y.centre))
                values[code.inputs + number] = node.value if node.is_opaque else value
                if Kind.CLIP <= stage.kind <= Kind.MAGNITUDE and weight != 0:
                    move = (rows[x.row] - _vertex(stage, x, weight < 0)) / (x.radius + 1 / HUGE)
                    shares[side] = clipped(shares[side] + rate * clipped(move, -1.0, 1.0), 0.0, 1.0)
        for r in range(len(rows)):
            known = near[r, back]
            near[r, back] = known + rate * (rows[r] - known) if abs(known) < np.inf else rows[r]
