"""Runs trials in batches, here or on workers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from symreach.algorithms.certification.subjects import Subject
from symreach.algorithms.certification.trials import Report, Trial, WatchedSweep
from symreach.algorithms.workers import WorkerPool
from symreach.checker.check import arithmetic
from symreach.checker.proving.sweep import Course, batch_size, footprint
from symreach.checker.reading.proof import Accuracy
from symreach.common.budget import Deadline, OutOfBudgetError, spend

TRIAL_WORK = 8  # substeps of a piece that cost as much as setting it up


class _Task(NamedTuple):
    subject: Subject
    accuracy: Accuracy
    lead: int
    trials: list[Trial]


def _run(task: _Task, _: Deadline) -> tuple[list[Report], int]:
    each = footprint(task.subject.owed, task.accuracy, task.trials[0].course.is_start)
    spend(8 * each * len(task.trials))
    with arithmetic():
        sweep = WatchedSweep(*task)
        sweep.run()
    return sweep.reports, sweep.work


@dataclass
class Bench:
    """Where trials are run. `work` counts pieces times substeps, and never the clock."""

    subject: Subject
    accuracy: Accuracy
    lead: int
    pool: WorkerPool
    work: int = 0

    def size(self, is_start: bool) -> int:
        return batch_size(self.subject.owed, self.accuracy, is_start)

    def run(self, trials: Sequence[Trial]) -> list[Report]:
        groups: dict[Course, list[int]] = defaultdict(list)
        for i, trial in enumerate(trials):
            groups[trial.course].append(i)
        batches = [
            part.tolist()
            for course, own in groups.items()
            for part in np.array_split(
                own, math.ceil(Fraction(len(own), self.size(course.is_start)))
            )
        ]
        tasks = [
            _Task(self.subject, self.accuracy, self.lead, [trials[i] for i in own])
            for own in batches
        ]
        reports: dict[int, Report] = {}
        for batch, found in zip(batches, self.pool.run(_run, tasks), strict=True):
            if found is None:
                raise OutOfBudgetError("time")
            reports |= dict(zip(batch, found[0], strict=True))
            self.work += found[1] + TRIAL_WORK * len(batch)
        return [reports[i] for i in range(len(trials))]
