"""Invariant sets and basins: what is left undecided, at what cost, and how that grows."""

from __future__ import annotations

import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks import problems
from benchmarks.measure import conclude, table, timed
from benchmarks.problems import Table, euler

x, y, z, u = sp.symbols("x y z u")
SECONDS = 300.0  # for each search, unless the command line gives another limit
SAMPLES, STEPS = 20_000, 2000  # of the simulations that check both sets
FILTERED, FILTERED_STEPS = 40, 100  # of those under the safety filter
GRID, GRID_STEPS = 1000, 200  # of the simulation that the cost is compared with
GROWTH_RTOL = 0.2


@dataclass
class Question:
    """`step` takes and gives a row for each state. With an input, it also takes that."""

    system: sr.System
    step: Callable[..., Any]
    domain: Table
    target: Table | None
    rtol: float
    safe: Any = None
    turns: tuple[float, ...] = ()  # inputs that the simulation tries to hold

    def ask(self, seconds: float) -> sr.Bracket:
        options = {
            "safe": self.safe,
            "rtol": self.rtol,
            "time_limit": seconds,
            "memory_limit": 2**32,
        }
        with warnings.catch_warnings(action="ignore", category=sr.LooseResultWarning):
            if self.target is None:
                return self.system.invariant(self.domain, **options)
            return self.system.basin(self.target, self.domain, **options)

    def allows(self, states: np.ndarray) -> np.ndarray:
        safe = True if self.safe is None else sp.lambdify(list(self.domain), self.safe)(*states)
        return within(self.domain, states) & safe

    def good(self, states: np.ndarray, *held: float) -> np.ndarray:
        """Whether each arrives, or lasts to the end if there is no target."""
        result, going = np.zeros(states.shape[1], dtype=bool), np.arange(states.shape[1])
        for _ in range(STEPS):
            kept = self.allows(states)
            if self.target is not None:
                result[going] = kept & within(self.target, states)
            kept &= ~result[going]
            if not len(going := going[kept]):
                break
            states = np.array(self.step(*states[:, kept], *held))
        result[going] = self.target is None
        return result


def ends(box: Table) -> np.ndarray:
    return np.array(list(box.values()), dtype=float).T[..., None]


def within(box: Table, states: np.ndarray) -> np.ndarray:
    low, high = ends(box)
    return ((low <= states) & (states <= high)).all(axis=0)


def closed_loop(rows: Table, law: Table, domain: Table, rtol: float) -> Question:
    """The basin of the box of radius 0.1."""
    step = sp.lambdify(list(rows), [row.xreplace(law) for row in rows.values()], cse=True)
    return Question(
        sr.System(rows, control=law), step, domain, dict.fromkeys(rows, (-0.1, 0.1)), rtol
    )


def pendulum_basin() -> Question:
    """The paper's, saturated at ±5."""
    rows, law = {x: x + 0.1 * y, y: sp.sin(x) + y + 0.1 * u}, -17.6 * x - 5.61 * y
    return closed_loop(
        rows, {u: sr.saturate(law, -5, 5)}, {x: (-math.pi, math.pi), y: (-8, 8)}, 0.02
    )


def pendulum_invariant() -> Question:
    return replace(pendulum_basin(), target=None)


def van_der_pol() -> Question:
    """In reversed time, so that the limit cycle is the edge of the basin."""
    rows = euler({x: -y, y: x + (x * x - 1) * y}, 0.05)
    return closed_loop(rows, {}, {x: (-3, 3), y: (-3, 3)}, 0.02)


def dubins_car() -> Question:
    """It cannot stop, and must stay in a yard and out of a disc."""
    heading = sp.Mod(z + 0.1 * u + sp.pi, 2 * sp.pi) - sp.pi
    rows = {x: x + 0.1 * sp.cos(z), y: y + 0.1 * sp.sin(z), z: heading}
    system, step = sr.System(rows, inputs={u: (-1, 1)}), sp.lambdify([*rows, u], [*rows.values()])
    domain = {x: (-4, 4), y: (-4, 4), z: (-3.15, 3.15)}
    return Question(system, step, domain, None, 0.1, x * x + y * y >= 1, (-1.0, 1.0))


def cart_pole() -> Question:
    problem = problems.cart_pole()
    domain = {s: (-r, r) for s, r in zip(problem.dynamics, (2.4, 3, 0.8, 3), strict=True)}
    return closed_loop(problem.dynamics, problem.control, domain, 0.3)


def ring(count: int) -> Question:
    """Cells that each run away past 1, and lean on the next one."""
    states = sp.symbols(f"x1:{count + 1}")
    pairs = zip(states, states[1:] + states[:1], strict=True)
    rows = euler({a: a**3 - a + 0.3 * (b - a) for a, b in pairs}, 0.2)
    return closed_loop(rows, {}, dict.fromkeys(states, (-1.5, 1.5)), GROWTH_RTOL)


PROBLEMS = [pendulum_basin, pendulum_invariant, van_der_pol, dubins_car, cart_pole]


def wrong_states(question: Question, found: sr.Bracket) -> tuple[int, int]:
    """Samples of the inner set that fail, and good ones that the outer set lacks."""
    random, (low, high) = np.random.default_rng(1), ends(question.domain)
    states = random.uniform(low, high, (len(low), SAMPLES))
    inner, outer = found.inner.contains(states.T), found.outer.contains(states.T)
    if not question.turns:
        good = question.good(states)
        return int((inner & ~good).sum()), int((good & ~outer).sum())

    def fails(state: np.ndarray) -> bool:
        wanted = random.choice([*question.turns, 0.0])
        for _ in range(FILTERED_STEPS):
            if state not in found.inner or not question.allows(state[:, None])[0]:
                return True
            state = np.array(question.step(*state, *found.inputs(state).nearest([wanted])))
        return False

    good = np.any([question.good(states[:, ~outer], turn) for turn in question.turns], axis=0)
    return sum(map(fails, states.T[inner][:FILTERED])), int(good.sum())


def grid_seconds(question: Question) -> float:
    axes = (np.linspace(*span, GRID) for span in question.domain.values())
    start = [axis.ravel() for axis in np.meshgrid(*axes)]

    def simulate() -> None:
        states = start
        with np.errstate(all="ignore"):
            for _ in range(GRID_STEPS):
                states = question.step(*states)

    return timed(simulate, 3)[0]


def row(name: str, question: Question, limit: float, compared: bool = False) -> list[Any]:
    seconds, found = timed(lambda: question.ask(limit), 3)
    figures = [name, len(question.domain), 100 * found.gap, *wrong_states(question, found), seconds]
    return [*figures, grid_seconds(question) if compared else ""]


def filter_calls() -> list[list[Any]]:
    """Milliseconds, along trajectories whose operator swings the input without looking."""
    rows, box = [], {x: (-0.6, 0.6), y: (-2, 2)}
    for name, gravity in (("cells", sp.sin(x)), ("polytope", x)):
        step = {x: x + 0.1 * y, y: y + gravity + 0.1 * u}
        found = sr.System(step, inputs={u: (-5, 5)}).invariant(box, rtol=0.1)
        move, times = sp.lambdify([x, y, u], list(step.values())), []
        for state in found.inner.sample(FILTERED, seed=0):
            for k in range(FILTERED_STEPS):
                began = time.perf_counter()
                (applied,) = found.inputs(state).nearest([5 * math.sin(k / 9)])
                times.append(1000 * (time.perf_counter() - began))
                state = np.array(move(*state, applied))
        rows.append([name, times[0], float(np.median(times)), float(np.mean(times))])
    return rows


def main(limit: float = SECONDS) -> None:
    heading = ["Problem", "States", "Undecided, %", "Inner but bad", "Good but outside", "Seconds"]
    asked = {make.__name__: make() for make in PROBLEMS}
    rows = table(
        [*heading, "Grid, seconds"],
        (row(name, own, limit, len(own.domain) == 2) for name, own in asked.items()),
    )
    growth = table(heading, (row("ring", ring(count), limit)[:-1] for count in range(1, 6)))
    calls = table(["Safety filter", "First call, ms", "Median", "Mean"], filter_calls())
    conclude(
        {"Wrong states": (sum(r[3] + r[4] for r in rows + growth), 0.0)}
        | {f"Undecided in {r[0]}, %": (r[2], 100 * asked[r[0]].rtol) for r in rows}
        | {f"Time of {r[0]} over the grid's": (r[5] / r[6], 1.0) for r in rows if r[1] == 2}
        | {f"First call of the filter on {r[0]} over the mean": (r[1] / r[3], 10.0) for r in calls}
    )


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
