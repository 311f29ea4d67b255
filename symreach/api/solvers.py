"""Solutions of a differential equation in floats. It shares nothing with the validated integrator.

Dormand and Prince's method of order 8 runs on SciPy's coefficients, with a step length for each
trajectory, so that one trajectory's kink does not hold up the others. SciPy's LSODA takes those
that it does not finish: the stiff ones, and those that end.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from symreach.common.arrays import Array
from symreach.program.schedule import Schedule

RTOL = 1e-11  # of a state, in one sub-step
ATOL = 1e-14  # of the greatest size that a trajectory has had
LEAST_SIZE = 1e-100  # so that no tolerance underflows
EDGE = 1e-9  # of that size: a state no farther outside a domain is taken to be on its edge
STALLED = 1e-15  # of the time so far: a sub-step so short gets nowhere
MOST_EXPLICIT = 250  # sub-steps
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
        self._lengths, self._sizes = np.ones(count), np.zeros(count)

    def advance(self, start: Array, held: Array, span: float) -> Array:
        self._sizes = np.maximum(self._sizes, np.abs(start).max(axis=0))
        states, finished = self._explicit(start, held, span)
        self._stiff = ~finished
        if len(rest := np.flatnonzero(~finished)):
            sizes = np.where(self._sizes[rest] > 0, self._sizes[rest], 1.0)
            states[:, rest] = self._implicit(
                start[:, rest], held[:, rest], span, np.maximum(sizes, LEAST_SIZE)
            )
        return states

    def _explicit(self, start: Array, held: Array, span: float) -> tuple[Array, Array]:
        from scipy.integrate import DOP853

        states, left, going = start.copy(), np.full(start.shape[1], span), ~self._stiff
        for _ in range(MOST_EXPLICIT):
            if not len(own := np.flatnonzero(going)):
                break
            x, given, length = states[:, own], held[:, own], np.fmin(self._lengths, left)[own]
            slopes, outside = np.zeros((len(DOP853.E5), *x.shape)), np.zeros(len(own), dtype=bool)
            for stage, weights in enumerate([*DOP853.A, DOP853.B]):
                end = x + length * np.tensordot(weights, slopes[:-1], 1)
                found = self._rates.evaluate(np.vstack([end, given]))
                slopes[stage], outside = found.outputs, outside | (found.undefined >= 0)
            size = np.maximum(np.abs(x), np.abs(end))
            allowed = RTOL * size + ATOL * np.maximum(self._sizes[own], LEAST_SIZE)
            error = (length * np.abs(np.tensordot(DOP853.E5, slopes, 1)) / allowed).max(axis=0)
            error = np.where(outside | ~(size < LARGEST).all(axis=0), np.inf, error)
            taken = error <= 1
            longer = length * np.fmin(np.fmax(0.9 * error ** (-1 / 6), 0.2), 5.0)
            last = taken & (length == left[own])
            self._lengths[own] = np.where(last, np.maximum(longer, self._lengths[own]), longer)
            states[:, own[taken]] = end[:, taken]
            left[own[taken]] -= length[taken]
            going[own[last]] = False
        return states, left == 0

    def _implicit(self, start: Array, held: Array, span: float, sizes: Array) -> Array:
        """As one system, whose Jacobian is banded."""
        from scipy.integrate import LSODA

        n, tried = len(start), list[EndedError]()

        def inputs(flat: Array) -> Array:
            return np.vstack([flat.reshape(-1, n).T, held])

        def rates(time: float, flat: Array) -> Array:
            found = self._rates.evaluate(at := inputs(flat))
            if found.undefined[worst := found.undefined.argmax()] >= 0:
                tried[:] = [EndedError(time, int(found.undefined[worst]), at[:, worst])]
            return found.outputs.T.ravel()

        def ended(time: float, flat: Array) -> EndedError | None:
            return self._outside(time, inputs(flat), n, sizes)

        if end := ended(0.0, start.T.ravel()):
            raise end
        options = {"rtol": RTOL, "atol": np.repeat(ATOL * sizes, n), "lband": n - 1, "uband": n - 1}
        solver = LSODA(rates, 0.0, start.T.ravel(), span, **options)
        for _ in range(MOST_IMPLICIT):
            time, before = solver.t, inputs(solver.y)
            with warnings.catch_warnings(action="ignore"):  # a failure is raised below
                solver.step()
            if solver.status == "failed" or not (np.abs(solver.y) < LARGEST).all():
                break
            if tried and (end := ended(solver.t, solver.y)):
                path = solver.dense_output()
                raise _first(lambda at, path=path: ended(at, path(at)), time, end)  # type: ignore[misc]
            if solver.status == "finished":
                return inputs(solver.y)[:n]
            if solver.t - time <= STALLED * time:
                break
        if tried and abs(tried[0].time - time) <= EDGE * span:
            raise tried[0]
        speeds = np.nan_to_num(np.abs(self._rates.evaluate(before).outputs), nan=np.inf)
        raise EndedError(time, -1, before[:, speeds.max(axis=0).argmax()])

    def _outside(self, time: float, inputs: Array, n: int, sizes: Array) -> EndedError | None:
        """A solution that comes to rest on an edge, as a tank that drains, is computed past it."""
        nodes = self._rates.evaluate(inputs).undefined
        for move in (*np.eye(n, len(inputs)), *-np.eye(n, len(inputs)), *_together(inputs, n)):
            if (nodes < 0).all():
                return None
            near = self._rates.evaluate(inputs + move.reshape(len(inputs), -1) * EDGE * sizes)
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
