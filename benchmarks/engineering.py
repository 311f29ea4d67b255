"""Models as engineers write them, with time, tables and counters: `reach` to 1 %.

Each has its own simulator in NumPy, and the cost is against a million of its trajectories.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.interpolate import RegularGridInterpolator

import symreach as sr
from benchmarks.measure import conclude, table, timed

SAMPLES = 20_000
t, u, w = sp.symbols("t u w")


class Job(NamedTuple):
    system: Callable[[], sr.System]
    initial: dict[Any, tuple[float, float]]
    steps: int
    noise: float  # w is within this of zero
    step: Callable[..., tuple[Any, ...]]  # from the number of the step, w and the states

    def simulate(self, count: int) -> np.ndarray:
        random = np.random.default_rng(0)
        path = [[random.uniform(*span, count) for span in self.initial.values()]]
        for k in range(self.steps):
            path.append(self.step(k, random.uniform(-self.noise, self.noise, count), *path[-1]))
        return np.array(path).transpose(0, 2, 1)


def pi_loop() -> Job:
    """Back-calculation anti-windup. The reference steps at 1 s and ramps from 5 s."""
    x, i, r, v = sp.symbols("x i r v")
    laws = {
        r: sp.Piecewise((0, t < 1), (1, t < 5), (1 + 0.1 * (t - 5), True)),
        v: 2 * (r - x) + i,
        u: sr.saturate(v, -1.6, 1.6),
    }
    rates = {x: u - x + w, i: 3 * (r - x) + 2 * (u - v)}

    def step(k: int, w: Any, x: Any, i: Any) -> tuple[Any, ...]:
        r = 0 if k < 20 else 1 + 0.1 * max(0, k / 20 - 5)
        v = 2 * (r - x) + i
        u = np.clip(v, -1.6, 1.6)
        return x + 0.05 * (u - x + w), i + 0.05 * (3 * (r - x) + 2 * (u - v))

    options = {"control": laws, "disturbances": {w: (-0.02, 0.02)}, "time": t}
    initial = {x: (-0.2, 0.2), i: (-0.1, 0.1)}
    return Job(lambda: sr.System.discretize(rates, 0.05, **options), initial, 200, 0.02, step)


def battery() -> Job:
    """A cell with one RC pair, drained at an uncertain power through a 100-point voltage table."""
    charge, drop = sp.symbols("charge drop")
    levels = np.linspace(0, 1, 100)
    volts = 3.3 + 0.6 * levels + 0.3 * levels**4 - 0.5 * np.exp(-15 * levels)

    def system() -> sr.System:
        current = (7 + w) / (sr.interp(charge, levels, volts) - drop)
        rates = {charge: -current / 9000, drop: (0.03 * current - drop) / 60}
        return sr.System.discretize(rates, 15, disturbances={w: (-0.5, 0.5)})

    def step(k: int, w: Any, charge: Any, drop: Any) -> tuple[Any, ...]:
        current = (7 + w) / (np.interp(charge, levels, volts) - drop)
        return charge - 15 * current / 9000, drop + 15 * (0.03 * current - drop) / 60

    return Job(system, {charge: (0.85, 0.95), drop: (0, 0.01)}, 200, 0.5, step)


def engine() -> Job:
    """Speed control through a lagging throttle and a 16 × 16 torque map, under a varying load."""
    speed, throttle = sp.symbols("speed throttle")
    axes = np.linspace(80, 600, 16), np.linspace(0, 1, 16)
    torques = 180 * np.outer(1 - ((axes[0] - 350) / 450) ** 2, 1 - np.exp(-3 * axes[1]))
    lookup = RegularGridInterpolator(axes, torques)

    def system() -> sr.System:
        torque = sr.interp((speed, throttle), axes, torques)
        rates = {speed: (torque - 0.15 * speed - 50 + w) / 0.5, throttle: (u - throttle) / 0.2}
        law = {u: sr.saturate(0.3 + 0.004 * (300 - speed), 0, 1)}
        return sr.System.discretize(rates, 0.02, control=law, disturbances={w: (-3, 3)})

    def step(k: int, w: Any, speed: Any, throttle: Any) -> tuple[Any, ...]:
        rise = (lookup((speed, throttle)) - 0.15 * speed - 50 + w) / 0.5
        law = np.clip(0.3 + 0.004 * (300 - speed), 0, 1)
        return speed + 0.02 * rise, throttle + 0.02 * (law - throttle) / 0.2

    return Job(system, {speed: (180, 220), throttle: (0.2, 0.3)}, 100, 3, step)


def slow_controller() -> Job:
    """An inverted pendulum whose controller runs at every fifth step, and holds its torque."""
    x, v, held, count = sp.symbols("x v held count")
    law = sp.Piecewise((sr.saturate(-25 * x - 6 * v, -12, 12), sp.Eq(count, 0)), (held, True))
    rates, updates = {x: v, v: 9.81 * sp.sin(x) + u}, {held: u, count: sp.Mod(count + 1, 5)}

    def step(k: int, w: Any, x: Any, v: Any, held: Any, count: Any) -> tuple[Any, ...]:
        u = np.where(count == 0, np.clip(-25 * x - 6 * v, -12, 12), held)
        return x + 0.01 * v, v + 0.01 * (9.81 * np.sin(x) + u), u, (count + 1) % 5

    options = {"control": {u: law}, "updates": updates}
    initial = {x: (0.3, 0.6), v: (-0.2, 0.2), held: (0, 0), count: (0, 0)}
    return Job(lambda: sr.System.discretize(rates, 0.01, **options), initial, 150, 0, step)


JOBS = [pi_loop, battery, engine, slow_controller]


def row(make: Callable[[], Job]) -> list[Any]:
    job = make()
    simulating, paths = timed(lambda: job.simulate(SAMPLES), 3)
    seconds, tube = timed(lambda: job.system().reach(job.initial, job.steps), 3)
    lower, upper = (end[:, None] for end in tube.bounds())
    escapes = int((~((lower - 1e-10 <= paths) & (paths <= upper + 1e-10))).sum())
    cost = seconds / (simulating * 1e6 / SAMPLES)
    return [make.__name__, job.steps, escapes, tube.converged, seconds, cost]


def main() -> None:
    rows = table(["Job", "Steps", "Escapes", "Converged", "Seconds", "Cost"], map(row, JOBS))
    targets = {f"Cost of {r[0]}": (r[-1], 1.0) for r in rows}
    conclude(targets | {"Escapes or not converged": (sum(r[2] + (not r[3]) for r in rows), 0.0)})


if __name__ == "__main__":
    main()
