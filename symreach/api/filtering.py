"""Sets up the estimation behind `System.estimate` and `observer`, and reads their data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from symreach.analyses.estimate import Estimate, Estimation, initial_estimate, updated, watched
from symreach.api.equations import Equations, boxes
from symreach.api.flows import Watch, flow_of, in_parts
from symreach.api.starting import starting
from symreach.common.arrays import Array
from symreach.common.ranges import name_of
from symreach.errors import ModelError
from symreach.kernel.constrained import CutZonotopes
from symreach.kernel.interval import Interval
from symreach.program.schedule import Schedule
from symreach.propagate.initial import InitialSet
from symreach.steps.map import Map
from symreach.steps.protocol import Transition

MOST_SENSOR_MAPS = 256  # kept, one for each pattern of missing values
PIECES = 20  # over rtol: the most that an estimate may have
PIECE_BYTES = 200_000  # about what one takes while it is worked on


def _with_shared_noise(equations: Equations) -> tuple[Equations, list[Any]]:
    """A disturbance that both an output and the step read becomes a state, drawn anew each step.
    What a reading says of it then counts in the step too."""
    steps = [
        *equations.dynamics.values(),
        *(row for _, row in equations.stages),
        *equations.control,
    ]
    both = equations.behind(equations.outputs) & equations.behind(steps)
    both -= equations.behind(equations.rates.values(), equations.control)
    shared = [w for w in equations.disturbances if w in both and equations.varies(w)]
    fresh = {w: sp.Dummy(f"the next {name_of(w)}") for w in shared}
    disturbances = {fresh.get(w, w): span for w, span in equations.disturbances.items()}
    rows = equations.dynamics | {p: p for p in equations.uncertain} | fresh
    parameters = {p: equations.parameters[p] for p in equations.fixed}
    return replace(
        equations, dynamics=rows, disturbances=disturbances, parameters=parameters, finite={}
    ), shared


def _watching(equations: Equations, symbols: Sequence[Any], whole: tuple[int, ...]) -> Map:
    parser = equations.loop_parser(searched=False)
    equations.define(parser, symbols)
    program = parser.builder.finish([parser.bound[symbol] for symbol in symbols])
    return Map((Schedule(program),), -1, whole, equations.time is not None)


@dataclass(frozen=True, eq=False)
class Filter:
    """The carried values are the states, the uncertain parameters, and any shared noise."""

    equations: Equations  # as they were given
    carrying: Equations
    problem: Estimation
    start: Estimate
    signals: Interval
    sensors: dict[tuple[int, ...], Map] = field(default_factory=dict)

    @staticmethod
    def of(equations: Equations, initial: Any, rtol: float, memory: float) -> Filter:
        if not equations.outputs:
            raise ModelError(
                "This system has nothing to measure. Declare each sensor with its noise, as in "
                "outputs={y: x + v}, disturbances={v: (-0.1, 0.1)}."
            )
        roots, (carrying, shared) = (
            starting(equations, initial).roots,
            _with_shared_noise(equations),
        )
        if shared:
            roots = roots.times(
                InitialSet.of_box(*boxes(equations.disturbances[w] for w in shared))
            )
        step: Transition
        ranges, first = list(carrying.signals.values()), len(carrying.carried)
        if equations.rates:
            step, like = in_parts(flow_of(carrying, (Watch.of([]), None), -1, roots.whole), 1)
            ranges += [ranges[i - first] for i in like]
        else:
            step = Map.of(
                (carrying.closed_loop(searched=False),), -1, roots.whole, equations.time is not None
            )
        outputs = _watching(carrying, list(equations.outputs), step.layout.discrete)
        most = max(4, int(min(PIECES / rtol, memory / PIECE_BYTES)))
        problem = Estimation(step, outputs, rtol, most, len(carrying.signals))
        return Filter(equations, carrying, problem, initial_estimate(roots), boxes(ranges)[0])

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        return tuple(map(name_of, self._symbols))

    @cached_property
    def _symbols(self) -> list[Any]:
        """Of the outputs, in the order of an array's columns."""
        outputs = self.equations.outputs
        return [y for y in dict.fromkeys([*self.equations.output_order, *outputs]) if y in outputs]

    def _sensors(self, rows: Array) -> Map:
        """These outputs alone: one that was not measured need not even be defined."""
        key = tuple(rows.tolist())
        if key not in self.sensors:
            if len(self.sensors) >= MOST_SENSOR_MAPS:
                self.sensors.clear()
            symbols = [self._symbols[row] for row in key]
            self.sensors[key] = _watching(self.carrying, symbols, self.problem.step.layout.discrete)
        return self.sensors[key]

    def with_inputs(self, values: Array, step: int) -> Interval:
        """The signals' ranges, with each free input at its value unless that is NaN."""
        lo, hi, count = self.signals.lo.copy(), self.signals.hi.copy(), len(values)
        if (outside := (values < lo[:count]) | (values > hi[:count])).any():
            i = int(outside.argmax())
            raise ModelError(
                f"The input {self.equations.signature.free[i]} is {values[i]:g} at step {step}, "
                f"outside its declared range [{lo[i]:g}, {hi[i]:g}]."
            )
        known = np.flatnonzero(~np.isnan(values))
        lo[known] = hi[known] = values[known]
        return Interval(lo, hi)

    def update(
        self, step: int, estimate: Estimate, signals: Interval, readings: Array
    ) -> tuple[Estimate, tuple[str, ...]]:
        """Also the outputs at fault, if no state is left: those that alone leave none, else all."""

        def fitting(rows: Array) -> Estimate:
            values = Interval.of(readings[rows])
            return updated(self.problem, self._sensors(rows), step, estimate, signals, values)

        rows = np.flatnonzero(~np.isnan(readings))
        if not len(rows):
            return estimate, ()
        if (found := fitting(rows)).pieces.size:
            return found, ()
        alone = [row for row in rows if not fitting(np.array([row])).pieces.size]
        return found, tuple(self.outputs[row] for row in alone or rows)

    def ranges(
        self, names: Sequence[str], steps: Sequence[tuple[CutZonotopes, Interval]]
    ) -> Interval:
        """(steps, names), of outputs and laws."""
        symbols = {name_of(symbol): symbol for symbol in self.equations.definitions}
        watch = _watching(
            self.carrying, [symbols[name] for name in names], self.problem.step.layout.discrete
        )
        own = len(self.carrying.signals)
        found = [
            watched(watch, k, pieces, signals[:own]) for k, (pieces, signals) in enumerate(steps)
        ]
        return Interval(np.array([x.lo for x in found]), np.array([x.hi for x in found]))


def columns_of(
    given: Any, names: Sequence[str], what: str, kind: str, record: bool = False
) -> dict[str, Array]:
    """By name, from a mapping, a DataFrame or Series, or an array with a last axis for them."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) and hasattr(given, "columns"):
        pairs = [(key, given.iloc[:, i]) for i, key in enumerate(given.columns)]
    elif hasattr(given, "iloc") and record and name_of(given.name) in names:
        pairs = [(given.name, given)]
    elif isinstance(given, Mapping) or (
        hasattr(given, "iloc") and any(isinstance(key, str | sp.Basic) for key in given.index)
    ):
        pairs = list(given.items())
    else:
        array = _numbers(given, what)
        if len(names) == 1 and (array.shape[-1:] != (1,) or (record and array.ndim == 1)):
            array = array[..., None]
        if array.shape[-1:] != (len(names),):
            raise ModelError(
                f"{what} has shape {array.shape}, but its last axis must have an entry for each "
                f"{kind}: {', '.join(names) or 'there is none'}."
            )
        pairs = [(name, array[..., i]) for i, name in enumerate(names)]
    columns: dict[str, Array] = {}
    for key, values in pairs:
        name = name_of(key) if name_of(key) in names else name_of(key).strip("\ufeff \t")
        if name not in names:
            raise ModelError(
                f"{what} has {name!r:.80}, which is no {kind}. "
                f"It takes {', '.join(names) or 'none'}."
            )
        if name in columns:
            raise ModelError(f"{what} has {name} twice.")
        columns[name] = _numbers(values, f"{name} in {what}")
        if (infinite := np.isinf(columns[name])).any():
            where = f" at step {infinite.argmax()}" * bool(infinite.ndim)
            raise ModelError(f"{name} in {what} is infinite{where}. Write NaN for a missing value.")
    return columns


def _numbers(values: Any, what: str) -> Array:
    """None, pandas's NA and masked entries are NaN. Text and dates are refused, not parsed."""
    try:
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(x, str | bytes) for x in array.flat):
            entries = [
                np.nan if x is None or type(x).__name__ == "NAType" else float(x)
                for x in array.flat
            ]
            array = np.reshape(entries, array.shape)
        if array.dtype.kind not in "biuf":
            raise TypeError
        masked = values.mask if isinstance(values, np.ma.MaskedArray) else False
        return np.where(masked, np.nan, array.astype(float))
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be real numbers, not {values!r:.80}.") from None


def sample_of(given: Any, names: Sequence[str], what: str, kind: str) -> Array:
    """One value for each name; NaN for those that are not given."""
    columns = columns_of(given, names, what, kind)
    for name, values in columns.items():
        if values.size != 1:
            raise ModelError(f"{name} in {what} must be one number, but has shape {values.shape}.")
    return np.array([columns[name].item() if name in columns else np.nan for name in names])


def table_of(
    columns: dict[str, Array], names: Sequence[str], lengths: Sequence[int], what: str
) -> Array:
    """(the first of the `lengths`, names). A column may have any of them; the rest is NaN."""
    table = np.full((lengths[0], len(names)), np.nan)
    for name, values in columns.items():
        if values.ndim != 1 or len(values) not in lengths:
            has = f"{len(values)} values" if values.ndim == 1 else f"shape {values.shape}"
            raise ModelError(
                f"{name} in {what} has {has}, but needs {' or '.join(map(str, lengths))}: one for "
                "each step from 0, with NaN for a missing one."
            )
        table[: len(values), names.index(name)] = values
    return table
