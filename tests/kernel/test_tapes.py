"""The records of several runs, in one tape."""

import numpy as np
from model_runs import FORMULAS, on_boxes, random_boxes, schedule_of

from symreach.kernel.tapes import tape_of_run
from symreach.kernel.taylor import Basis


def test_a_piece_has_the_same_records_alone_as_among_others():
    schedule = schedule_of(FORMULAS["branching"] + FORMULAS["kinked"])
    lower, upper = random_boxes(np.random.default_rng(0), [2, 0.1, 1, 0])
    together = on_boxes(schedule, lower, upper, Basis(2, 1))[1]
    assert together.nbytes == sum(part.nbytes for part in together.tape)
    for piece in range(4):
        alone = on_boxes(schedule, lower[:, [piece]], upper[:, [piece]], Basis(2, 1))[1].tape
        for own, among in zip(alone, tape_of_run(together.tape, schedule.code, piece), strict=True):
            assert own.tolist() == among[: len(own)].tolist()
