"""Takes the steps of an estimation: one at a time, or through a whole record."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from symreach.algorithms.estimation.estimate import Estimate, predicted, settled
from symreach.algorithms.estimation.filter import Filter
from symreach.algorithms.estimation.linearising import undefined_error
from symreach.algorithms.estimation.outliers import Levels, on_each
from symreach.algorithms.limits import GRACE, LAST_GRACE, Limits
from symreach.algorithms.progress import Progress
from symreach.algorithms.workers import WorkerPool
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError, enforced, spend
from symreach.errors import LooseResultWarning
from symreach.kernel.constrained import CutZonotopes
from symreach.sets import Bounds


class Filtering:
    """`conflict` is the first step at which no state fitted the data, and `faults` the outputs that
    were to blame."""

    def __init__(self, source: Filter) -> None:
        self.filter, self.faults = source, tuple[str, ...]()
        self.levels: Levels = [source.start]
        self.inputs = np.full(len(source.problem.signature.free), np.nan)  # known of this step
        self.step, self._has_warned = 0, False
        self.conflict: int | None = None

    @property
    def estimate(self) -> Estimate:
        """The level that allows the most outliers, which holds the states of all the others."""
        return self.levels[-1]

    def update(self, readings: Array, inputs: Array, pool: WorkerPool | None = None) -> None:
        signals = self.filter.with_inputs(inputs, self.step)
        if self.conflict is None:
            self.levels, self.faults = self.filter.update(
                self.step, self.levels, signals, readings, pool
            )
            self._note_conflict()
        self.inputs = inputs

    def predict(self, inputs: Array, pool: WorkerPool | None = None) -> None:
        signals = self.filter.with_inputs(inputs, self.step)
        estimation, before = self.filter.estimation, self.estimate
        predict = partial(predicted, estimation, self.step, signals=signals)
        self.levels = on_each(predict, self.levels, pool)
        if (
            self.estimate.maybe_undefined
            and not self._has_warned
            and (error := undefined_error(estimation.step, self.step, before.pieces, signals))
        ):
            self._has_warned, cause = True, str(error).partition(", but a real")[0]
            message = (
                f"{cause}, which fails within the estimate. It holds the trajectories that stay "
                "defined, and says nothing of the others."
            )
            warnings.warn(message, LooseResultWarning, stacklevel=3)
        self.step, self.inputs = self.step + 1, np.full_like(inputs, np.nan)
        self._note_conflict()

    def _note_conflict(self) -> None:
        if self.conflict is None and not self.estimate.pieces.size:
            self.conflict, self.levels = self.step, [self.estimate]

    def run(self, readings: Array, inputs: Array, limits: Limits) -> tuple[list[CutZonotopes], str]:
        """The estimate at each step that the limits let it reach, and any warning."""
        estimation, count = self.filter.estimation, len(readings)
        steps, crowded, warning = list[CutZonotopes](), list[int](), ""
        can_hurry = estimation.outliers or not estimation.is_affine
        workers = (
            WorkerPool(limits.workers, limits.executor, limits.last_deadline)
            if estimation.outliers
            else nullcontext()
        )
        try:
            with (
                Progress(limits.progress) as progress,
                limits.enforced(LAST_GRACE),
                workers as pool,
            ):
                for step in range(count):
                    if limits.deadline.passed and not warning and can_hurry:
                        warning = (
                            f"The time limit was reached at step {step}, and later sets are "
                            "coarse. They are sound. Raise time_limit, or loosen rtol."
                        )
                        hurried = replace(estimation, most_pieces=estimation.options.hurried_pieces)
                        self.filter = replace(self.filter, estimation=hurried)
                    spend()
                    if step:
                        self.predict(inputs[step - 1], pool)
                    self.update(readings[step], inputs[step], pool)
                    self.levels = [*self.levels[:-1], settled(estimation, self.estimate)]
                    crowded += [step] * self.estimate.loose
                    steps.append(self.estimate.pieces)
                    progress.count(step + 1, count)
        except OutOfBudgetError as error:
            warning = (
                f"The {error.cause} limit was reached, and the bounds are infinite from step "
                f"{len(steps)} on. Raise {error.cause}_limit, or loosen rtol."
            )
        if 10 * len(crowded) > count and not warning:
            warning = (
                f"The estimate wanted more than its {estimation.most_pieces} pieces at "
                f"{len(crowded)} steps, from step {crowded[0]}. It is sound but may be wide. "
                "A smaller rtol allows more."
            )
        return steps, warning


def quantity_bounds(
    source: Filter,
    steps: Sequence[CutZonotopes],
    signals: Sequence[Interval],
    names: tuple[str, ...],
    time_limit: float | None,
) -> dict[str, Bounds]:
    """Of outputs and laws, over the estimates of these steps."""
    upper = np.full((len(signals), len(names)), np.inf)
    lower, ranges = -upper, source.ranges(names, zip(steps, signals, strict=False))
    try:
        with enforced(Deadline(time_limit).later(GRACE)):
            for step, found in enumerate(ranges):
                lower[step], upper[step] = found.lo, found.hi
    except OutOfBudgetError:
        message = "The time limit was reached, and the later bounds are infinite. Raise time_limit."
        warnings.warn(message, LooseResultWarning, stacklevel=2)
    return {name: Bounds(lower[:, i], upper[:, i]) for i, name in enumerate(names)}
