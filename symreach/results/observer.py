"""Estimates a system's state from measurements: one at a time, or from a whole record."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symreach.algorithms.branch_and_bound.options import DEFAULTS, Limits
from symreach.algorithms.estimation.estimate import hull, predicted, settled
from symreach.algorithms.estimation.filter import Filter, columns_of, sample_of, table_of
from symreach.algorithms.estimation.linearising import undefined_error
from symreach.algorithms.estimation.sets import EstimatedSet
from symreach.algorithms.progress import Progress
from symreach.arithmetic.interval import Interval
from symreach.common.arrays import Array
from symreach.common.budget import Deadline, OutOfBudgetError, enforced, spend
from symreach.common.display import Summarised
from symreach.common.step_index import warn_if_shifted
from symreach.common.types import Values
from symreach.errors import LooseResultWarning, ModelError
from symreach.kernel.constrained import CutZonotopes
from symreach.model.problem import names_of
from symreach.program.ranges import boxes
from symreach.results.model import step_count
from symreach.results.quantities import Quantities
from symreach.results.tube import Tube, conflict_text
from symreach.sets import Bounds, HybridZonotope
from symreach.sets.lazy import LazySet
from symreach.sets.unions import Unbounded

HURRIED_PIECES = 8  # once the time limit has passed


class Observer(Summarised):
    """The states that fit the data so far. `System.observer` makes one; it keeps no history.

    Attributes
    ----------
    step
        How many times `predict` has been called.
    conflict
        The first step at which no state fitted the data, or None. All sets from there are empty.

    Examples
    --------
    >>> x, y, v = sp.symbols("x y v")
    >>> system = sr.System({x: x / 2}, outputs={y: x + v}, disturbances={v: (-1, 1)})
    >>> observer = system.observer({x: (0, 10)})
    >>> observer.update({y: 5}).bounds().upper.round(6).tolist(), observer.step
    ([6.0], 0)
    """

    def __init__(self, source: Filter) -> None:
        self._filter, self._estimate, self._faults = source, source.start, tuple[str, ...]()
        self._inputs = np.full(len(source.problem.signature.free), np.nan)
        self._has_warned = False
        self.step = 0
        self.conflict: int | None = None

    @property
    def states(self) -> HybridZonotope:
        """The present estimate; outer."""
        names = self._filter.problem.signature.states
        return HybridZonotope._of(self._set(slice(len(names))), names)

    @property
    def parameters(self) -> HybridZonotope:
        """The values of the uncertain parameters that fit the data so far; outer."""
        signature = self._filter.problem.signature
        if not signature.parameters:
            raise ModelError("This system has no parameter with a range.")
        rows = slice(len(signature.states), len(signature.augmented))
        return HybridZonotope._of(self._set(rows), signature.parameters)

    def _set(self, rows: slice) -> EstimatedSet:
        pieces = self._estimate.pieces
        return EstimatedSet(
            pieces._replace(models=pieces.models.rows(rows)), self._filter.estimation.normals
        )

    def update(self, measured: Values, *, inputs: Values | None = None) -> HybridZonotope:
        """Keep the states that fit the measurements of the present step.

        Parameters
        ----------
        measured
            `{output: value}`, a row of a DataFrame, or a value for each output. One that is NaN or
            left out says nothing.
        inputs
            Likewise the free inputs of this step, if an output reads them. `predict` keeps them.

        Returns
        -------
        HybridZonotope
            Outer. It is empty if no state fits, and `conflict` is then set.

        Raises
        ------
        ModelError
            If a name is unknown or a value cannot be used. The observer is then as it was.

        Examples
        --------
        >>> x, y, v = sp.symbols("x y v")
        >>> system = sr.System({x: x}, outputs={y: x + v}, disturbances={v: (-1, 1)})
        >>> observer = system.observer({x: (0, 10)})
        >>> observer.update({y: 20}).is_empty(), observer.conflict
        (True, 0)
        """
        self._update(
            sample_of(measured, self._filter.outputs, "measured", "output"), self._read(inputs)
        )
        return self.states

    def predict(self, inputs: Values | None = None) -> HybridZonotope:
        """Go on to the next step.

        Parameters
        ----------
        inputs
            `{input: value}` for those with no law. One that is NaN or left out may be anywhere in
            its range.

        Returns
        -------
        HybridZonotope
            Outer: every state that the last estimate can step to.

        Raises
        ------
        ModelError
            If a name is unknown, or a value outside its range. The observer is then as it was.
        DomainError
            If the estimate has no finite bounds.

        Examples
        --------
        >>> x, y, u = sp.symbols("x y u")
        >>> system = sr.System({x: x + u}, outputs={y: x}, inputs={u: (-5, 5)})
        >>> system.observer({x: (0, 1)}).predict({u: 2}).bounds().upper.round(6).tolist()
        [3.0]
        """
        self._predict(self._read(inputs))
        return self.states

    def _read(self, inputs: Any) -> Array:
        values = sample_of(inputs, self._filter.problem.signature.free, "inputs", "free input")
        return np.where(np.isnan(values), self._inputs, values)

    def _update(self, readings: Array, inputs: Array) -> None:
        signals = self._filter.with_inputs(inputs, self.step)
        if self.conflict is None:
            self._estimate, self._faults = self._filter.update(
                self.step, self._estimate, signals, readings
            )
            self._note_conflict()
        self._inputs = inputs

    def _predict(self, inputs: Array) -> None:
        signals = self._filter.with_inputs(inputs, self.step)
        estimation, before = self._filter.estimation, self._estimate
        self._estimate = predicted(estimation, self.step, before, signals)
        if (
            self._estimate.maybe_undefined
            and not self._has_warned
            and (error := undefined_error(estimation.step, self.step, before.pieces, signals))
        ):
            self._has_warned, cause = True, str(error).partition(", but a real")[0]
            message = (
                f"{cause}, which fails within the estimate. It holds the trajectories that stay "
                "defined, and says nothing of the others."
            )
            warnings.warn(message, LooseResultWarning, stacklevel=3)
        self.step, self._inputs = self.step + 1, np.full_like(inputs, np.nan)
        self._note_conflict()

    def _note_conflict(self) -> None:
        if self.conflict is None and not self._estimate.pieces.size:
            self.conflict = self.step

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        names = self._filter.problem.signature.augmented
        headline = f"Observer at step {self.step}"
        if self.conflict is not None:
            return f"{headline}: {conflict_text(self.conflict, self._faults)}", []
        bounds = self._set(slice(len(names))).box
        rows = [
            (name, f"{low:.6g}", f"{high:.6g}")
            for name, low, high in zip(names, bounds.lo, bounds.hi, strict=True)
        ]
        return headline, [("", "lower", "upper"), *rows]


def estimated(source: Filter, measured: Any, inputs: Any, limits: Limits) -> tuple[Tube, str]:
    """The tube, and any warning."""
    problem, free = source.problem, source.problem.signature.free
    columns = columns_of(measured, source.outputs, "measured", "output", dt=problem.period)
    if not (count := max((len(values) for values in columns.values() if values.ndim), default=0)):
        raise ModelError(
            "measured needs a sequence of values for some output, one for each step from 0."
        )
    step_count(count - 1)
    readings = table_of(columns, source.outputs, [count], "measured")
    given = columns_of(inputs, free, "inputs", "free input", dt=problem.period)
    warn_if_shifted([measured, inputs], "measured and inputs")
    given = {name: np.full(count, x) if not x.ndim else x for name, x in given.items()}
    known = table_of(given, free, [count, count - 1], "inputs")
    signals = [source.with_inputs(row, step) for step, row in enumerate(known)]
    observer, n = Observer(source), len(problem.states)
    steps, warning = _filtered(observer, readings, known, limits)
    upper = np.full((count, len(problem.augmented)), np.inf)
    lower, uncertain = -upper, boxes(problem.uncertain.values())[0]
    lower[:, n:], upper[:, n:] = uncertain.lo, uncertain.hi
    sets: list[LazySet] = [Unbounded(lower[0, :n].copy(), upper[0, :n].copy())] * count
    for step, pieces in enumerate(steps):
        found = hull(pieces.models.bounds)[: len(problem.augmented)]
        lower[step], upper[step] = found.lo, found.hi
        states = pieces._replace(models=pieces.models.first(n))
        sets[step] = EstimatedSet(states, source.estimation.normals)
    parameters = {
        p.name: Bounds(*(np.full(count, end) for end in span.outer))
        for p, span in problem.parameters.items()
    }
    parameters |= {
        p.name: Bounds(lower[:, i], upper[:, i]) for i, p in enumerate(problem.uncertain, n)
    }
    names = names_of((*problem.outputs, *problem.control, *problem.parameters))
    compute = partial(_quantities, source, steps, signals)
    return Tube(
        sets,
        problem.signature.states,
        bounds=Bounds(lower[:, :n], upper[:, :n]),
        dt=problem.period if problem.has_dt else None,
        timed=problem.timed,
        quantities=Quantities(names, parameters, compute, outputs=names_of(problem.uncertain)),
        conflict=observer.conflict,
        faults=observer._faults,
    ), warning


def _filtered(
    observer: Observer, readings: Array, inputs: Array, limits: Limits
) -> tuple[list[CutZonotopes], str]:
    """The estimate at each step that the limits let it reach, and any warning."""
    source, count = observer._filter, len(readings)
    estimation, steps, crowded, warning = source.estimation, list[CutZonotopes](), list[int](), ""
    try:
        with Progress(limits.progress) as progress, limits.enforced(limits.options.last_grace):
            for step in range(count):
                if limits.deadline.passed and not warning and not estimation.is_affine:
                    warning = (
                        f"The time limit was reached at step {step}, and later sets are coarse. "
                        "They are sound. Raise time_limit, or loosen rtol."
                    )
                    hurried = replace(estimation, most_pieces=HURRIED_PIECES)
                    observer._filter = replace(source, estimation=hurried)
                spend()
                if step:
                    observer._predict(inputs[step - 1])
                observer._update(readings[step], inputs[step])
                observer._estimate = settled(estimation, observer._estimate)
                crowded += [step] * observer._estimate.loose
                steps.append(observer._estimate.pieces)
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


def _quantities(
    source: Filter,
    steps: Sequence[CutZonotopes],
    signals: Sequence[Interval],
    names: tuple[str, ...],
    time_limit: float | None,
) -> dict[str, Bounds]:
    upper = np.full((len(signals), len(names)), np.inf)
    lower, ranges = -upper, source.ranges(names, zip(steps, signals, strict=False))
    try:
        with enforced(Deadline(time_limit).later(DEFAULTS.grace)):
            for step, found in enumerate(ranges):
                lower[step], upper[step] = found.lo, found.hi
    except OutOfBudgetError:
        message = "The time limit was reached, and the later bounds are infinite. Raise time_limit."
        warnings.warn(message, LooseResultWarning, stacklevel=2)
    return {name: Bounds(lower[:, i], upper[:, i]) for i, name in enumerate(names)}
