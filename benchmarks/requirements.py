"""Named requirements against the hardest alone, `safe_parameters` against a grid of verdicts, and a
bounded response against a counter that is built by hand."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks.measure import conclude, table, timed

speed, torque, total, u, load, kp, ki = sp.symbols("speed torque total u load kp ki")
heat, on, loss, waited = sp.symbols("heat on loss waited")
DT, STEPS, GRID, REPEATS = 0.1, 80, 30, 5
START = {speed: (-0.05, 0.05), torque: 0, total: 0}
GAINS = {kp: (0.5, 6), ki: (0.2, 6)}
ERROR = 1 - speed
SAFE = {
    "overshoot": speed <= 1.25,
    "effort": abs(torque) <= 2.6,
    "no reversal": speed >= -0.1,
    "recovery": sp.Implies(abs(ERROR) > 0.2, sr.eventually(abs(ERROR) <= 0.2, 2)),
}
GOAL = {"settling": sr.always(abs(ERROR) <= 0.05, 3)}
LOOPS = {"a map": ("euler", 0), "a disturbed map": ("euler", 0.02), "a flow": ("exact", 0)}


def pi_loop(kind: str, gains: dict[Any, Any]) -> sr.System:
    """A motor with a lagging, saturated drive and quadratic drag."""
    method, size = LOOPS[kind]
    return sr.System.discretize(
        {speed: torque - 0.8 * speed - 0.2 * speed**2 + load, torque: 5 * (u - torque)},
        DT,
        method=method,
        updates={total: total + DT * ERROR},
        control={u: sr.saturate(kp * ERROR + ki * total, -3, 3)},
        disturbances={load: (-size, size)},
        parameters=gains,
    )


def named_row(kind: str) -> list[Any]:
    system = pi_loop(kind, {kp: (2.3, 2.5), ki: (1.9, 2.1)})
    alone = [{"safe": {name: own}} for name, own in SAFE.items()] + [{"goal": GOAL}]
    row: list[Any] = [kind]
    for reads_margins in (False, True):

        def seconds(asked: dict[str, Any], reads_margins: bool = reads_margins) -> float:
            def work() -> None:
                verdict = system.verify(START, STEPS, **asked)
                assert verdict.status == "verified", verdict.message
                assert not reads_margins or verdict.margin > 0

            return timed(work, REPEATS)[0]

        hardest, together = max(map(seconds, alone)), seconds({"safe": SAFE, "goal": GOAL})
        row += [hardest, together, together / hardest]
    return row


def region_row(kind: str) -> list[Any]:
    system = pi_loop(kind, GAINS)
    asked: dict[str, Any] = {"safe": SAFE, "goal": GOAL, "time_limit": None}
    ours, found = timed(lambda: system.safe_parameters(START, STEPS, [kp, ki], **asked))
    points = list(itertools.product(*(np.linspace(*ends, GRID) for ends in GAINS.values())))

    def grid() -> list[str]:
        loops = (pi_loop(kind, dict(zip(GAINS, point, strict=True))) for point in points)
        settling = {"safe": list(SAFE.values()), "goal": GOAL["settling"], "time_limit": 1}
        return [loop.verify(START, STEPS, **settling).status for loop in loops]

    theirs, statuses = timed(grid)
    wrong = found.inner.contains(points) & (np.array(statuses) == "violated")
    wrong |= ~found.outer.contains(points) & (np.array(statuses) == "verified")
    return [kind, 100 * found.gap, ours, theirs, ours / theirs, int(wrong.sum())]


def responses() -> Iterator[tuple[str, dict[Any, Any], dict[str, Any], Any, Any, Any, int]]:
    """Each with its rows, their roles, a start, a demand, what meets it, and the steps allowed."""
    switch = sp.Piecewise((1, heat < 19), (0, heat > 21), (on, True))
    rows = {heat: heat + 0.05 * (10 - heat) + on + loss, on: switch}
    roles: dict[str, Any] = {"disturbances": {loss: (-0.05, 0.05)}}
    yield "a thermostat", rows, roles, {heat: (15, 16), on: 0}, heat < 19, heat > 20, 16
    drive = sr.saturate(2.4 * ERROR + 2 * total, -3, 3)
    rows = {speed: speed + DT * (drive - speed + load), total: total + DT * ERROR}
    roles, start = {"disturbances": {load: (-0.1, 0.1)}}, {speed: (-0.05, 0.05), total: 0}
    yield "a PI loop", rows, roles, start, abs(ERROR) > 0.2, abs(ERROR) <= 0.1, 14


def response_rows() -> Iterator[list[Any]]:
    for name, rows, roles, start, demand, answer, wait in responses():
        counter = sp.Piecewise((0, answer), (waited + 1, demand | (waited > 0.5)), (0, True))
        by_hand, plain = sr.System(rows | {waited: counter}, **roles), sr.System(rows, **roles)
        response = sp.Implies(demand, sr.eventually(answer, wait))
        for steps in (100, math.inf):
            times = []
            for system, first, safe in (
                (by_hand, start | {waited: 0}, waited <= wait),
                (plain, start, response),
            ):
                work = partial(system.verify, first, steps, safe=safe)
                seconds, verdict = timed(work, REPEATS)
                assert verdict.status == "verified", verdict.message
                times.append(seconds)
            yield [name, steps, *times, times[1] / times[0]]


def main() -> None:
    for kind in LOOPS:  # so that no compiling is timed
        pi_loop(kind, GAINS).safe_parameters(START, 40, [kp, ki], safe=SAFE, rtol=0.9)
    costs = ["Hardest alone, s", "All five, s", "Ratio"]
    named = table(
        ["PI loop", *costs, "With margins: hardest", "All five", "Ratio"], map(named_row, LOOPS)
    )
    waits = table(["System", "Steps", "Counter, s", "Response, s", "Ratio"], response_rows())
    header = ["PI loop", "Undecided, %", "Seconds", "Grid, s", "Ratio", "Disagreements"]
    regions = table(header, map(region_row, LOOPS))
    conclude(
        {
            "five requirements over the hardest": (max(max(row[3::3]) for row in named), 2),
            "a response over its counter": (max(row[-1] for row in waits), 2),
            "gains undecided, %": (max(row[1] for row in regions), 2),
            "safe_parameters over the grid": (max(row[4] for row in regions), 1),
            "disagreements with the grid": (sum(row[5] for row in regions), 0),
        }
    )


if __name__ == "__main__":
    main()
