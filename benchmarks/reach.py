"""`System.reach` with its defaults, beside the time to simulate a million trajectories."""

from __future__ import annotations

import _thread
import threading
import time
from dataclasses import replace
from typing import Any

import numpy as np

import symreach as sr
from benchmarks import problems
from benchmarks.measure import conclude, peak_megabytes, table, timed
from benchmarks.problems import Problem

SAMPLES = 20_000


def reach(problem: Problem, **options: Any) -> sr.Tube:
    tube = problem.system().reach(problem.initial, problem.steps, **options)
    tube.bounds()
    return tube


def row(make: Any) -> list[Any]:
    problem = make()
    choices = problem.draw(SAMPLES, seed=1)
    simulating, paths = timed(lambda: problem.simulate(*choices), 3)
    seconds, tube = timed(lambda: reach(problem), 3)
    lower, upper = tube.bounds()
    escapes = int((~((lower[:, None] - 1e-10 <= paths) & (paths <= upper[:, None] + 1e-10))).sum())
    attained = (upper - lower - tube.gap)[-1]
    excess = 100 * float(np.max(tube.gap[-1] / np.maximum(attained, 0.01 * attained.max())))
    cost = seconds / (simulating * 1e6 / SAMPLES)
    return [make.__name__, len(problem.dynamics), problem.steps, escapes, excess, seconds, cost]


def growth(count: int, steps: int) -> list[Any]:
    problem = problems.pendulum_chain(count, steps)
    seconds, tube = timed(lambda: reach(problem), 3)
    return [2 * count, steps, tube.converged, seconds, peak_megabytes(lambda: reach(problem))]


def delay_after_interrupt(problem: Problem, after: float, workers: int) -> float:
    alarm, began = threading.Timer(after, _thread.interrupt_main), time.perf_counter()
    alarm.start()
    try:
        reach(problem, rtol=1e-7, time_limit=60, workers=workers)
    except KeyboardInterrupt:
        return time.perf_counter() - began - after
    raise RuntimeError("The search ended before it could be interrupted.")


def main() -> None:
    heading = ["Problem", "States", "Steps", "Escapes", "Excess, %", "Seconds", "Cost"]
    known = table(heading, map(row, problems.FROM_THE_LITERATURE))
    further = table(heading, map(row, problems.FURTHER))
    table(
        ["States", "Steps", "Converged", "Seconds", "MB"],
        (growth(count, steps) for count, steps in [(2, 30), (2, 300), (20, 30)]),
    )
    hard = problems.quadrotor()
    alone, together = table(
        ["Workers", "Seconds"],
        ([n, timed(lambda n=n: reach(hard, rtol=0.0002, workers=n))[0]] for n in (1, 2)),
    )
    delays = [
        delay_after_interrupt(problem, after, workers)
        for problem in (replace(problems.lorenz(), steps=1000), hard, problems.lane_change())
        for after, workers in [(1.0, 1), (5.0, 1), (3.0, 2)]
    ]
    targets = {
        "escapes": (sum(r[3] for r in known + further), 0),
        "excess in %, at worst": (max(r[4] for r in known + further), 2),
        "mean cost, first table": (np.exp(np.mean(np.log([r[6] for r in known]))), 1),
        "mean cost, second table": (np.exp(np.mean(np.log([r[6] for r in further]))), 1),
        "time with two workers, over that with one": (together[1] / alone[1], 1 / 1.6),
        "seconds from Ctrl-C to the stop, at worst": (max(delays), 1),
    }
    conclude(targets)


if __name__ == "__main__":
    main()
