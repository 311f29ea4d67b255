"""A backward linear bound through many steps of one map, with any slopes for its kinks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from symreach.arithmetic.interval import Interval
from symreach.arithmetic.scalars import lesser, upward
from symreach.arithmetic.vectors import clear
from symreach.common.arrays import Array
from symreach.jit import routine
from symreach.jit.types import Matrices, Matrix, Vector
from symreach.kernel.evaluator import Recording
from symreach.kernel.majorants import bound_back, support, weigh
from symreach.kernel.tapes import Tape, tape_of_run
from symreach.program.code import Code


class Chain(NamedTuple):
    """The steps of one piece. The first `states` outputs of each are inputs of the next."""

    code: Code
    states: int
    tapes: Tape
    boxes: Matrices  # (steps, 2, inputs)
    largest: Vector

    @staticmethod
    def of(code: Code, states: int, steps: int) -> Chain:
        boxes = np.empty((steps, 2, code.inputs))
        return Chain(code, states, Tape.of(code, steps, 0), boxes, np.empty(steps))

    def put(self, step: int, recording: Recording, inputs: Interval) -> None:
        """The recording must hold for every trajectory, and the inputs be finite."""
        for own, given in zip(self.tapes[:3], recording.tape, strict=False):
            own[step * len(given) : (step + 1) * len(given)] = given
        self.boxes[step] = inputs.lo[:, 0], inputs.hi[:, 0]
        self.largest[step] = recording.findings["largest"][0]


@routine
def bound_through(
    chain: Chain, last: int, row: int, sign: float, near: Array, slopes: Array, weights: Matrix
) -> float:
    """Above sign · row at step `last`, for a row outside all branches.

    `slopes` and `weights` have a row, and `near` a column, for each step from that one back.
    """
    code, states, total, best = chain.code, chain.states, 0.0, np.inf
    slots = code.inputs + len(code.nodes)
    for back in range(last + 1):
        step, own = last - back, weights[back]
        tape, box = tape_of_run(chain.tapes, code, step), chain.boxes[step]
        clear(own, 0, len(own))
        size = 0.0 if back else weigh(tape, row, sign, own, slots)
        for i in range(states if back else 0):
            size += weigh(tape, code.outputs[i], weights[back - 1, i], own, slots)
        sizes = size, chain.largest[step]
        gain = bound_back(code, len(code.stages), tape, near, back, slopes[back], sizes, own)
        signals = support(own[states:], box[:, states:], code.inputs - states)
        total = upward(upward(total, gain), signals)
        found = upward(total, support(own, box, states))
        best = lesser(best, found) if abs(found) < np.inf else best
    return best
