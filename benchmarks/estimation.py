"""State estimation on the ZETA toolbox's example: cost against particles, growth, tightness."""

from __future__ import annotations

import gc
import sys
import tracemalloc
from collections.abc import Iterator

import numpy as np
import sympy as sp

import symreach as sr
from benchmarks.measure import conclude, table, timed

x1, x2, w1, w2, v1, v2, y1, y2 = sp.symbols("x1 x2 w1 w2 v1 v2 y1 y2")
PUSH, NOISE = 0.5, 0.2  # the most of each w, and of each v
START, TRUTH = {x1: (5.0, 5.5), x2: (0.4, 0.9)}, (5.2, 0.65)
RATE = x1 * x2 / (4 + x1)
ROWS = {x1: 3 * x1 - x1**2 / 7 - 4 * RATE, x2: -2 * x2 + 3 * RATE}
SENSORS = {y1: x1 - sp.sin(x2 / 2), y2: (1 - x1) * x2}
STEPS, PARTICLES = 100, 100_000
FITTING = 10  # times as many particles, for the range that the bounds are compared with

SYSTEM = sr.System(
    {x1: ROWS[x1] + w1, x2: ROWS[x2] + w2},
    outputs={y1: SENSORS[y1] + v1, y2: SENSORS[y2] + v2},
    disturbances=dict.fromkeys((w1, w2), (-PUSH, PUSH)) | dict.fromkeys((v1, v2), (-NOISE, NOISE)),
)
move, sense = (sp.lambdify([x1, x2], list(own.values()), cse=True) for own in (ROWS, SENSORS))


def record(steps: int) -> np.ndarray:
    """The readings of one trajectory, (steps, outputs)."""
    random, state, readings = np.random.default_rng(0), np.array(TRUTH), []
    for _ in range(steps):
        readings.append(sense(*state) + random.uniform(-NOISE, NOISE, 2))
        state = move(*state) + random.uniform(-PUSH, PUSH, 2)
    return np.array(readings)


def observe(readings: np.ndarray) -> sr.Observer:
    observer = SYSTEM.observer(START)
    for reading in readings:
        observer.update(reading)
        observer.predict()
    if observer.conflict is not None:
        sys.exit(f"The data of a real trajectory gave a conflict at step {observer.conflict}.")
    return observer


def bootstrap(readings: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """A particle filter with systematic resampling. It yields each step's, all of which fit."""
    random = np.random.default_rng(1)
    particles = np.array([random.uniform(*span, count) for span in START.values()])
    for step, reading in enumerate(readings):
        weights = (np.abs(sense(*particles) - reading[:, None]) <= NOISE).all(axis=0).astype(float)
        if not (total := np.cumsum(weights))[-1]:
            sys.exit(f"The particle filter lost all of its {count} particles at step {step}.")
        places = (np.arange(count) + random.random()) * (total[-1] / count)
        yield (particles := particles[:, np.searchsorted(total, places)])
        particles = move(*particles) + random.uniform(-PUSH, PUSH, (2, count))


def held_kilobytes(readings: np.ndarray) -> float:
    """What is freed when the observer is dropped after these steps."""
    tracemalloc.start()
    try:
        observer = observe(readings)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        del observer
        gc.collect()
        return (held - tracemalloc.get_traced_memory()[0]) / 1e3
    finally:
        tracemalloc.stop()


def tightness(readings: np.ndarray) -> tuple[np.ndarray, int]:
    """How much wider than the particles each bound is, in %; and how many particles are lost."""
    tube, excess, lost = SYSTEM.estimate(START, readings), [], 0
    steps = zip(tube, *tube.bounds(), bootstrap(readings, FITTING * PARTICLES), strict=True)
    for estimate, lower, upper, particles in steps:
        excess.append(100 * ((upper - lower) / np.ptp(particles, axis=1) - 1))
        extreme = particles.T[[*particles.argmin(axis=1), *particles.argmax(axis=1)]]
        lost += int((~estimate.contains(np.vstack([extreme, particles.T[::100]]))).sum())
    return np.array(excess), lost


def main(steps: int = STEPS) -> None:
    long = record(10 * steps)
    short = long[:steps]
    (_, seconds, memory), (_, long_seconds, long_memory) = table(
        ["Steps", "Observer, seconds", "Observer, kB"],
        (
            (len(own), timed(lambda own=own: observe(own), 3)[0], held_kilobytes(own))
            for own in (short, long)
        ),
    )
    rival = timed(lambda: sum(1 for _ in bootstrap(short, PARTICLES)), 3)[0]
    excess, lost = tightness(short)
    table(
        ["Observer, ms a step", "Particles, ms a step", "Mean excess, %", "Greatest excess, %"],
        [(1e3 * seconds / steps, 1e3 * rival / steps, float(excess.mean()), float(excess.max()))],
    )
    conclude(
        {
            "Fitting particles outside the estimate": (lost, 0.0),
            "Mean excess over the particles' range, %": (excess.mean(), 10.0),
            f"Time of a step over that of {PARTICLES:,} particles": (seconds / rival, 1.0),
            f"Time of {len(long):,} steps over {steps}": (long_seconds / seconds, 12.0),
            f"Memory after {len(long):,} steps over {steps}": (long_memory / memory, 2.0),
        }
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
