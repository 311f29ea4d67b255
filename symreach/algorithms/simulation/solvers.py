"""Solutions of a differential equation in floats. It shares nothing with the validated integrator.

Dormand and Prince's method of order 8 runs on SciPy's coefficients, with a step length for each
trajectory, so that one trajectory's kink does not hold up the others. SciPy's implicit methods
take those that it does not finish: the stiff ones, and those that end. Each state is measured
against a scale in its own unit, never against another state.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from symreach.algorithms.simulation.pulses import POINTS, PulseDetector
from symreach.algorithms.simulation.scales import Scaler
from symreach.common.arrays import Array
from symreach.program.schedule import Schedule

RTOL = 1e-11  # of a state, in one sub-step
ATOL = 1e-14  # of its scale: the greatest size that it has had, or that of its rate's terms
FADED = 1e-16  # of that greatest size, which counts unless it is stiff: a state may grow again
EDGE = 1e-9  # of its greatest size: a state no farther outside a domain is taken to be on its edge
ENDING = 1e-7  # of the span: a solution that stalls so soon before an edge has ended there
STALLED, STALLS = 1e-15, 20  # of the time so far: so many sub-steps so short get nowhere
MOST_EXPLICIT = 250  # sub-steps, besides those that a pulse asks for
MOST_TRIES = 5000
RESCALE = 8  # sub-steps, after which the scales are found again
SOON = 64  # sub-steps, over which a rate counts towards a scale
SHORT = 1e-4  # of the span: an implicit sub-step so short is not searched for a new pulse
VERY_STIFF = 1e6  # a decay rate in steps, from which Radau takes the place of LSODA
LAP, SLOW = 128, 0.01  # so many implicit sub-steps are slow if they cover less of the span
MOST_IMPLICIT = 200_000
LARGEST = 1e100
BISECTIONS = 40


class EndedError(Exception):
    """A solution ends after `time`: `node` is undefined at `inputs`, or it is -1."""

    def __init__(self, time: float, node: int, inputs: Array) -> None:
        self.time, self.node, self.inputs = time, node, inputs


class Solver:
    """`rates` reads the states and then held values. Each trajectory is a column."""

    def __init__(self, rates: Schedule, count: int) -> None:
        self._rates, self._stiff = rates, np.zeros(count, dtype=bool)
        self._lengths, self._sizes = np.ones(count), np.zeros((len(rates.program.outputs), count))
        self._pulses, self._scaler = PulseDetector(rates), Scaler(rates)

    def advance(self, start: Array, held: Array, span: float) -> Array:
        self._sizes = np.maximum(self._sizes, np.abs(start))
        states, finished = self._explicit(start, held, span)
        self._stiff = ~finished
        if len(rest := np.flatnonzero(~finished)):
            run = _ImplicitRun(self, held[:, rest], self._sizes[:, rest], span)
            states[:, rest] = run.end_from(start[:, rest])
        return states

    def _explicit(self, start: Array, held: Array, span: float) -> tuple[Array, Array]:
        from scipy.integrate import DOP853

        states, left, going = start.copy(), np.full(start.shape[1], span), ~self._stiff
        scales, effort = self._sizes.copy(), np.zeros(len(left), dtype=int)
        for tries in range(MOST_TRIES):
            if not len(own := np.flatnonzero(going & (effort < MOST_EXPLICIT))):
                break
            x, given, length = states[:, own], held[:, own], np.fmin(self._lengths, left)[own]
            if not tries % RESCALE:
                faded = FADED * self._sizes[:, own]
                soon = np.minimum(SOON * length, span)
                scales[:, own] = self._scaler.scales(x, given, faded, soon)[0]
            slopes, outside = np.zeros((len(DOP853.E5), *x.shape)), np.zeros(len(own), dtype=bool)
            for stage, weights in enumerate([*DOP853.A, DOP853.B]):
                end = x + length * np.tensordot(weights, slopes[:-1], 1)
                found = self._rates.evaluate(np.vstack([end, given]))
                slopes[stage], outside = found.outputs, outside | (found.undefined >= 0)
            size = np.maximum(np.abs(x), np.abs(end))
            allowed = RTOL * size + ATOL * scales[:, own]
            error = (length * np.abs(np.tensordot(DOP853.E5, slopes, 1)) / allowed).max(axis=0)
            error = np.where(outside | ~(size < LARGEST).all(axis=0), np.inf, error)
            taken, missed = error <= 1, np.zeros(len(own), dtype=bool)
            if taken.any():
                path = _hermite(x, end, length * slopes[0], length * slopes[-1])[..., taken]
                missed[taken] = self._pulses.suspects(
                    path, given[:, taken], allowed[:, taken], length[taken]
                )
            taken &= ~missed
            factor = np.fmin(np.fmax(0.9 * error ** (-1 / 6), 0.2), 5.0)
            longer = length * np.where(missed, 0.25, factor)
            last = taken & (length == left[own])
            self._lengths[own] = np.where(last, np.maximum(longer, self._lengths[own]), longer)
            states[:, own[taken]] = end[:, taken]
            left[own[taken]] -= length[taken]
            going[own[last]] = False
            effort[own] += np.where(missed, -1, 1)
        return states, left == 0


def _hermite(start: Array, end: Array, first: Array, last: Array) -> Array:
    """The cubic with these ends and slopes, at `POINTS`."""
    s, rise = POINTS[:, None], (end - start)[:, None]
    bend = (1 - s) * (first[:, None] - rise) - s * (last[:, None] - rise)
    return start[:, None] + s * rise + s * (1 - s) * bend


class _ImplicitRun:
    """Some trajectories as one system, whose Jacobian is banded."""

    def __init__(self, solver: Solver, held: Array, sizes: Array, span: float) -> None:
        self._rates, self._pulses, self._scaler = solver._rates, solver._pulses, solver._scaler
        self._held, self._span, self._length = held, span, span
        self._sizes = self._scales = self._first_scales = sizes
        self._n = len(sizes)
        self._tried: EndedError | None = None  # the last point outside a domain

    def _inputs(self, flat: Array) -> Array:
        return np.vstack([flat.reshape(-1, self._n).T, self._held])

    def _slopes(self, time: float, flat: Array) -> Array:
        found = self._rates.evaluate(at := self._inputs(flat))
        if found.undefined[worst := found.undefined.argmax()] >= 0:
            self._tried = EndedError(time, int(found.undefined[worst]), at[:, worst])
        return found.outputs.T.ravel()

    def _scales_at(self, flat: Array) -> tuple[Array, Array]:
        states = self._inputs(flat)[: self._n]
        soon = min(SOON * self._length, self._span)
        return self._scaler.scales(states, self._held, self._sizes, soon)

    def _solver(self, time: float, flat: Array, until: float) -> Any:
        from scipy import sparse
        from scipy.integrate import LSODA, Radau

        scales, decay = self._scales_at(flat)
        self._scales, n = np.maximum(self._scales, scales), self._n
        options: dict[str, Any] = {"rtol": RTOL, "atol": ATOL * self._scales.T.ravel()}
        if decay.max() <= VERY_STIFF:
            return LSODA(self._slopes, time, flat, until, lband=n - 1, uband=n - 1, **options)
        blocks = sparse.block_diag([np.ones((n, n))] * self._held.shape[1])
        return Radau(self._slopes, time, flat, until, jac_sparsity=blocks, **options)

    def end_from(self, start: Array) -> Array:
        solver = self._solver(0.0, start.T.ravel(), self._span)
        self._first_scales = self._scales
        if end := self._outside(0.0, solver.y):
            raise end
        stalls, suspected = 0, 0.0  # the time up to which there may be a pulse
        lap = last_stall = 0.0  # the times at which its pace was last taken, and it last stalled
        for tries in range(MOST_IMPLICIT):
            time, before = solver.t, solver.y.copy()
            with warnings.catch_warnings(action="ignore"):  # a failure is raised below
                solver.step()
            self._length = max(solver.t - time, STALLED * self._span)
            failed = solver.status == "failed" or not (np.abs(solver.y) < LARGEST).all()
            stalls = (stalls + 1) * (solver.t - time <= STALLED * time)
            stalled = failed or stalls >= STALLS
            is_due = stalled or not tries % RESCALE**2
            if is_due and (self._scales_at(before)[0] > RESCALE**2 * self._scales).any():
                solver = self._solver(time, before, solver.t_bound)
                continue
            tried = (solver.t if solver.t > time else solver.t_bound) - time
            if failed and tried > EDGE * self._span:
                solver = self._solver(time, before, time + tried / 16)
                continue
            if failed:
                break
            if tries % LAP == LAP - 1:
                is_slow, lap = solver.t - lap < SLOW * self._span, solver.t
                if is_slow and self._rests(solver.y):
                    solver = self._solver(time, before, solver.t_bound)
                    continue
            is_long = solver.t - time > SHORT * self._span
            if (is_long or time < suspected) and self._has_missed(solver, time):
                suspected = max(suspected, solver.t)
                solver = self._solver(time, before, time + (solver.t - time) / 4)
                continue
            if self._tried and (end := self._outside(solver.t, solver.y)):
                path = solver.dense_output()
                raise _first(lambda at, path=path: self._outside(at, path(at)), time, end)  # type: ignore[misc]
            if solver.status == "finished" and solver.t_bound == self._span:
                return self._inputs(solver.y)[: self._n]
            if solver.status == "finished":
                solver = self._solver(solver.t, solver.y, self._span)
            elif stalled and time - last_stall > ENDING * self._span:  # a steep front shrank it
                solver, stalls, last_stall = self._solver(time, before, solver.t_bound), 0, time
            elif stalled:
                break
        self._slopes(time, before + ENDING * self._span * np.nan_to_num(self._slopes(time, before)))
        if self._tried and abs(self._tried.time - time) <= ENDING * self._span:
            raise self._tried
        inputs = self._inputs(before)
        speeds = np.nan_to_num(np.abs(self._rates.evaluate(inputs).outputs), nan=np.inf)
        raise EndedError(time, -1, inputs[:, speeds.max(axis=0).argmax()])

    def _rests(self, flat: Array) -> bool:
        """Whether any states have come to rest at 0 and chatter there. Their tolerance grows."""
        room = EDGE * np.maximum(self._sizes, self._first_scales)
        is_near = np.abs(self._inputs(flat)[: self._n]) <= room
        resting = is_near & (ATOL * self._scales < room / LAP)
        self._scales = np.where(resting, RESCALE * self._scales, self._scales)
        return bool(resting.any())

    def _has_missed(self, solver: Any, time: float) -> bool:
        if not self._rates.groups or solver.t <= time:
            return False
        points = solver.dense_output()(time + POINTS * (solver.t - time))
        path = points.reshape(-1, self._n, len(POINTS)).transpose(1, 2, 0)
        tolerance = RTOL * np.abs(path).max(axis=1) + ATOL * self._scales
        lengths = np.full(path.shape[2], solver.t - time)
        return bool(self._pulses.suspects(path, self._held, tolerance, lengths).any())

    def _outside(self, time: float, flat: Array) -> EndedError | None:
        """A solution that comes to rest on an edge, as a tank that drains, is computed past it."""
        inputs, n = self._inputs(flat), self._n
        nodes = self._rates.evaluate(inputs).undefined
        room = EDGE * np.vstack([np.maximum(self._sizes, np.abs(inputs[:n])), 0 * self._held])
        for move in (*np.eye(n, len(inputs)), *-np.eye(n, len(inputs)), *_together(inputs, n)):
            if (nodes < 0).all():
                return None
            near = self._rates.evaluate(inputs + move[:, None] * room)
            nodes = np.where(near.undefined < 0, -1, nodes)
        worst = nodes.argmax()
        return EndedError(time, int(nodes[worst]), inputs[:, worst]) if nodes[worst] >= 0 else None


def _together(inputs: Array, n: int) -> tuple[Array, Array]:
    """Moves of all the states at once, for several that rest on their edges."""
    up = (np.arange(len(inputs)) < n).astype(float)
    return up, -up


def _first(ended: Callable[[float], EndedError | None], time: float, end: EndedError) -> EndedError:
    """By bisection, from a time before the end."""
    for _ in range(BISECTIONS):
        middle = (time + end.time) / 2
        if found := ended(middle):
            end = found
        else:
            time = middle
    return end
