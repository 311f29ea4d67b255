"""Estimates a system's state from measurements: one at a time, or from a whole log."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from symreach.algorithms.arguments import MOST_STEPS
from symreach.algorithms.estimation.estimate import hull
from symreach.algorithms.estimation.filter import Filter
from symreach.algorithms.estimation.loop import Filtering, quantity_bounds
from symreach.algorithms.estimation.sets import EstimatedSet
from symreach.algorithms.limits import Limits
from symreach.common.arrays import Array
from symreach.common.display import Summarised
from symreach.common.types import Values
from symreach.errors import ModelError
from symreach.model.logs import read_log
from symreach.model.problem import names_of
from symreach.model.records import finite, sample_of
from symreach.program.ranges import boxes
from symreach.results.circle import WrappedSets, wrapped_bounds, wrapped_set
from symreach.results.quantities import Quantities
from symreach.results.tube import Tube, conflict_text
from symreach.sets import Bounds, HybridZonotope
from symreach.sets.lazy import LazySet
from symreach.sets.unions import Unbounded


class Observer(Summarised):
    """The states that fit the data so far. `System.observer` makes one; it keeps no history.

    Examples
    --------
    >>> x, y, v = sp.symbols("x y v")
    >>> system = sr.System({x: x / 2}, outputs={y: x + v}, disturbances={v: (-1, 1)})
    >>> observer = system.observer({x: (0, 10)})
    >>> observer.update({y: 5}).bounds().upper.round(6).tolist(), observer.step
    ([6.0], 0)
    """

    def __init__(self, source: Filter) -> None:
        self._filter, self._filtering = source, Filtering(source)

    @property
    def step(self) -> int:
        """How many times `predict` has been called."""
        return self._filtering.step

    @property
    def conflict(self) -> int | None:
        """The first step at which no state fitted the data, or None. All later sets are empty."""
        return self._filtering.conflict

    @property
    def states(self) -> HybridZonotope:
        """The present estimate; outer."""
        names = self._filter.problem.signature.states
        found, problem = self._set(slice(len(names))), self._filter.problem
        if not problem.angles or self.conflict is not None:
            return HybridZonotope._of(found, names)
        box = Bounds(found.box.lo, found.box.hi)
        return HybridZonotope._of(wrapped_set(found, box, names, problem), names)

    @property
    def parameters(self) -> HybridZonotope:
        """The values of the uncertain parameters that fit the data so far; outer."""
        signature = self._filter.problem.signature
        if not signature.parameters:
            raise ModelError("This system has no parameter with a range.")
        rows = slice(len(signature.states), len(signature.augmented))
        return HybridZonotope._of(self._set(rows), signature.parameters)

    def _set(self, rows: slice) -> EstimatedSet:
        pieces = self._filtering.estimate.pieces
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
        readings = sample_of(measured, self._filter.outputs, "measured", "output")
        self._filtering.update(_readings(self._filter, readings), self._read(inputs))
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
        self._filtering.predict(self._read(inputs))
        return self.states

    def _read(self, inputs: Any) -> Array:
        free = self._filter.problem.signature.free
        values = finite(sample_of(inputs, free, "inputs", "free input"), free, "inputs")
        return np.where(np.isnan(values), self._filtering.inputs, values)

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        names = self._filter.problem.signature.augmented
        headline = f"Observer at step {self.step}"
        if self.conflict is not None:
            return f"{headline}: {conflict_text(self.conflict, self._filtering.faults)}", []
        box = self._set(slice(len(names))).box
        bounds = wrapped_bounds(Bounds(box.lo, box.hi), names, self._filter.problem)
        rows = [
            (name, f"{low:.6g}", f"{high:.6g}")
            for name, low, high in zip(names, *bounds, strict=True)
        ]
        return headline, [("", "lower", "upper"), *rows]


def _readings(source: Filter, values: Array) -> Array:
    """An infinite one can only be an outlier."""
    if source.estimation.outliers:
        return values
    return finite(values, source.outputs, "measured", ", or allow for it with outliers=")


def estimated(source: Filter, log: Any, inputs: Any, limits: Limits) -> tuple[Tube, str]:
    """The tube, and any warning."""
    problem = source.problem
    readings, known = read_log(log, inputs, problem, MOST_STEPS)
    readings, count = _readings(source, readings), len(readings)
    signals = [source.with_inputs(row, step) for step, row in enumerate(known)]
    filtering, n = Filtering(source), len(problem.states)
    steps, warning = filtering.run(readings, known, limits)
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
    compute = partial(quantity_bounds, source, steps, signals)
    bounds = Bounds(lower[:, :n], upper[:, :n])
    return Tube(
        WrappedSets(sets, bounds, problem) if problem.angles else sets,
        problem.signature.states,
        bounds=wrapped_bounds(bounds, problem.signature.states, problem),
        dt=problem.period if problem.has_dt else None,
        timed=problem.timed,
        quantities=Quantities(names, parameters, compute, outputs=names_of(problem.uncertain)),
        conflict=filtering.conflict,
        faults=filtering.faults,
    ), warning
