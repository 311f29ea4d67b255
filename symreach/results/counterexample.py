"""A real trajectory that breaks a claim."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from symreach.algorithms.falsification.replay.failure import Failure
from symreach.algorithms.simulation.simulate import retraced
from symreach.common.arrays import Array
from symreach.common.display import Summarised
from symreach.common.labelled import labelled
from symreach.model.angles import wrapped_floats
from symreach.model.problem import Problem, names_of


@dataclass(frozen=True, eq=False, repr=False)
class Counterexample(Summarised):
    """A real trajectory that breaks a claim, replayed on the system's own formulas.

    Each array also takes a symbol or a name as its last index.

    Attributes
    ----------
    states
        Shaped (steps + 1, states).
    inputs
        Shaped (steps, inputs), those with a law among them.
    disturbances
        Shaped (steps, disturbances). With `method="exact"` each step may have several rows, which
        are held over equal parts of it. If `safe` reads one, the verdict's message gives its value
        at the instant of the failure, which may differ.
    parameters
        The values of the uncertain parameters.
    step
        The first step that is not safe, from which any windows count; the last one given if the
        goal is never met.
    outputs
        Shaped (steps + 1, outputs).
    time
        At which it fails, if the system has a `dt`. With `method="exact"` that may be after `step`.
    readings
        With `method="exact"`, the disturbances as laws and updates read them at the samples, shaped
        (steps, disturbances); otherwise None. `System.simulate` needs them only for a disturbance
        that the rates read too.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> found = sr.System({x: x + 1}).verify({x: (0, 1)}, 2, safe=x < 2.5).counterexample
    >>> found.step, bool(found.states[found.step, x] >= 2.5)
    (2, True)
    """

    states: Array
    inputs: Array
    disturbances: Array
    parameters: Array
    step: int
    _names: tuple[str, ...]
    outputs: Array = field(default_factory=lambda: np.zeros((0, 0)))
    time: float | None = None
    readings: Array | None = None
    _retraced: Callable[[list[str]], Array] | None = None  # named values, also between samples

    def _summary(self) -> tuple[str, list[tuple[str, ...]]]:
        names = [*self._names]
        table = np.asarray(self.states)
        for more in (self.outputs, self.parameters):
            if more.size:
                names += getattr(more, "names", ())
                table = np.hstack([table, np.broadcast_to(more, (len(table), more.shape[-1]))])
        rows = [(str(k), *(f"{x:.9g}" for x in table[k])) for k in sorted({0, self.step})]
        when = f"step {self.step}"
        if self.time is not None:
            when = (
                f"time {self.time:.6g}, from {when}"
                if self._retraced
                else f"{when}, time {self.time:.6g}"
            )
        return f"Counterexample that fails at {when}", [("step", *names), *rows]


def counterexample_of(problem: Problem, failure: Failure) -> Counterexample:
    """It has signals and inputs at the last step too, if the conditions read a signal."""
    names = problem.signature
    last = bool(problem.behind(problem.conditions.values()) & problem.signals.keys())
    rows = slice(len(failure.states) - 1 + last)
    disturbances = (
        failure.signals[rows, len(names.free) :]
        if failure.disturbances is None
        else failure.disturbances
    )
    at_sample = float(failure.step * problem.dt) if problem.has_dt else None
    steps, path, readings = len(failure.states) - 1, None, None
    if problem.is_flow:
        values = _values(problem, failure.signals[:steps])
        free = dict(zip(names.free, values.T, strict=False))
        readings = labelled(values[:, len(names.free) :], names.disturbances)
        disturbances = _as_read(problem, disturbances, readings)
        given = free, disturbances, failure.start[len(names.states) :], readings
        path = partial(retraced, problem, failure.states[0], given, steps)
    return Counterexample(
        labelled(wrapped_floats(failure.states, names.states, problem), names.states),
        labelled(failure.inputs[rows], names.inputs),
        labelled(disturbances, names.disturbances),
        labelled(failure.start[len(names.states) :], names.parameters),
        failure.step,
        names.states,
        labelled(failure.outputs, names_of(problem.outputs)),
        at_sample if failure.time is None else failure.time,
        readings,
        path,
    )


def _values(problem: Problem, places: Array) -> Array:
    """Of the signals at the samples, from where a search has put them."""
    values = places[:, : len(problem.signals)].copy()
    for i, signal in enumerate(problem.signals):
        if signal in problem.finite:
            values[:, i] = [float(problem.value_at(signal, place)) for place in places[:, i]]
    return values


def _as_read(problem: Problem, disturbances: Array, readings: Array) -> Array:
    """Noise that only the controller passes on to the states is given as it was read."""
    in_rates = problem.behind(problem.rates.values(), problem.control)
    sampled = problem.behind([*problem.control, *problem.updates.values()])
    noise = [w in sampled and w not in in_rates for w in problem.disturbances]
    held = np.repeat(np.asarray(readings), len(disturbances) // max(len(readings), 1), axis=0)
    return np.where(noise, held, disturbances)
