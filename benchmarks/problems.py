"""Reachability problems, each with a simulator in plain NumPy that shares no code with symreach."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from sympy import cos, exp, sin, sqrt, tan

import symreach as sr

Table = dict[Any, Any]


@dataclass
class Problem:
    dynamics: Table
    initial: Table
    steps: int
    control: Table = field(default_factory=dict)
    inputs: Table = field(default_factory=dict)
    disturbances: Table = field(default_factory=dict)
    parameters: Table = field(default_factory=dict)

    def system(self) -> sr.System:
        return sr.System(
            self.dynamics,
            control=self.control,
            inputs=self.inputs,
            disturbances=self.disturbances,
            parameters=self.parameters,
        )

    @cached_property
    def _update(self) -> Any:
        rows = [row.xreplace(self.control) for row in self.dynamics.values()]
        return sp.lambdify(
            [*self.dynamics, *self.inputs, *self.disturbances, *self.parameters], rows, cse=True
        )

    def draw(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Initial states and each step's other values; half of them at the ends of their ranges."""
        random = np.random.default_rng(seed)

        def within(ranges: Any, *shape: int) -> np.ndarray:
            low, high = np.array(list(ranges), dtype=float).reshape(-1, 2).T[..., None]
            share = random.random((*shape, len(low), count))
            share[..., ::2] = share[..., ::2].round()
            return low + share * (high - low)

        signals = within([*self.inputs.values(), *self.disturbances.values()], self.steps)
        constants = np.repeat(within(self.parameters.values(), 1), self.steps, axis=0)
        return within(self.initial[x] for x in self.dynamics), np.concatenate(
            [signals, constants], axis=1
        )

    def simulate(self, start: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Shaped (steps + 1, count, states)."""
        path = [start]
        for values in others:
            path.append(np.array(np.broadcast_arrays(*self._update(*path[-1], *values))))
        return np.array(path).transpose(0, 2, 1)


def euler(rates: Table, dt: float) -> Table:
    return {x: x + dt * rate for x, rate in rates.items()}


def around(symbols: Any, centres: Any, radius: float) -> Table:
    return {x: (c - radius, c + radius) for x, c in zip(symbols, centres, strict=True)}


x, y, z, v, u, w, theta, omega = sp.symbols("x y z v u w theta omega", real=True)


def pendulum() -> Problem:
    """Siefert, Bird, Koeln, Jain and Pangborn, ACC 2023."""
    law = {u: sr.saturate(-17.60 * x - 5.61 * v, -20, 20)}
    return Problem(
        {x: x + 0.1 * v, v: sin(x) + v + 0.1 * u}, {x: (-np.pi, np.pi), v: (-0.1, 0.1)}, 12, law
    )


def reactor() -> Problem:
    """Bravo, Alamo and Camacho, Automatica 2006, with the numbers of CORA's example."""
    C, T, w1, w2 = sp.symbols("C T w1 w2", real=True)
    reaction, cooling = 0.015 * 7.2e10 * exp(-8750 / (T + 350)) * (C + 0.5), 5e4 / 23900
    heat = (
        (T + 350) * (0.9925 - 0.0075 * cooling) + 0.015 * (350 + cooling * u) + 5e4 / 239 * reaction
    )
    dynamics = {
        C: (0.9925 * (C + 0.5) - reaction + 0.015) / 1.0075 + 0.015 * w1 - 0.5,
        T: heat / (1.0075 + 0.0075 * cooling) + 0.015 * w2 - 350,
    }
    law, noise = {u: 300 - 3 * C - 6.9 * T}, {w1: (-0.1, 0.1), w2: (-2, 2)}
    return Problem(dynamics, {C: (-0.155, -0.145), T: (-48, -42)}, 10, law, disturbances=noise)


def tanks() -> Problem:
    """Althoff, Stursberg and Buss, CDC 2008, with the numbers of CORA's discrete-time test."""
    h = sp.symbols("h1:7", real=True)
    flow = [np.sqrt(2 * 9.81) * sqrt(level) for level in h]
    rates = [w + 0.1 + 0.01 * (4 - h[5]) - 0.015 * flow[0], flow[0] - flow[1]]
    rates += [0.015 * (flow[i - 1] - flow[i]) for i in range(2, 6)]
    start = around(h, (2, 4, 4, 2, 10, 4), 0.2)
    return Problem(
        euler(dict(zip(h, rates, strict=True)), 0.5), start, 200, disturbances={w: (-0.005, 0.005)}
    )


def unicycle() -> Problem:
    """With the numbers of ZonoOpt's nonlinear example."""
    dynamics = euler({x: v * cos(theta), y: v * sin(theta), theta: omega}, 0.1)
    return Problem(
        dynamics, around(dynamics, (0, 0, 0), 0.01), 20, inputs={v: (1, 2), omega: (-0.1, 0.1)}
    )


def henon() -> Problem:
    """Hénon 1976."""
    return Problem({x: 1 - 1.4 * x**2 + y, y: 0.3 * x}, {x: (-0.5, 0.5), y: (-0.1, 0.1)}, 8)


def van_der_pol() -> Problem:
    return Problem(
        euler({x: y, y: (1 - x**2) * y - x}, 0.05), {x: (1.25, 1.55), y: (2.35, 2.45)}, 130
    )


def two_equilibria() -> Problem:
    """Bird, Pangborn, Jain and Koeln, Automatica 2023."""
    left, right = (
        (0.75 * x + 0.25 * y - 0.25, 0.75 * y - 0.25 * x - 0.25),
        (0.75 * x - 0.25 * y + 0.25, 0.25 * x + 0.75 * y - 0.25),
    )
    dynamics = {
        s: sp.Piecewise((a, x <= 0), (b, True)) for s, a, b in zip((x, y), left, right, strict=True)
    }
    return Problem(dynamics, {x: (-1.6, -1.0), y: (2.2, 2.8)}, 15)


def cart_pole() -> Problem:
    """Barto, Sutton and Anderson 1983, under a saturated gain."""
    push = (u + 0.05 * omega**2 * sin(theta)) / 1.1
    swing = (9.8 * sin(theta) - cos(theta) * push) / (
        0.5 * (sp.Rational(4, 3) - 0.1 * cos(theta) ** 2 / 1.1)
    )
    dynamics = euler(
        {x: v, v: push - 0.05 * swing * cos(theta) / 1.1, theta: omega, omega: swing}, 0.02
    )
    law = {u: sr.saturate(0.9 * x + 2.1 * v + 30.6 * theta + 7.8 * omega, -10, 10)}
    return Problem(dynamics, around(dynamics, (0, 0, 0, 0), 0.05) | {theta: (0.15, 0.3)}, 50, law)


def quadrotor() -> Problem:
    """The twelve states of the ARCH-COMP nonlinear category, after Beard 2008."""
    states = _, _, height, a, b, c, roll, pitch, yaw, p, q, r = sp.symbols("x1:13", real=True)
    thrust, t1, t2 = sp.symbols("F t1 t2", real=True)
    turn = sp.rot_ccw_axis3(yaw) * sp.rot_ccw_axis2(pitch) * sp.rot_ccw_axis1(roll)
    north, east, down = turn * sp.Matrix([a, b, c])
    spin = sin(roll) * q + cos(roll) * r
    rates = [
        north,
        east,
        -down,
        r * b - q * c - 9.81 * sin(pitch),
        p * c - r * a + 9.81 * cos(pitch) * sin(roll),
    ]
    rates += [q * a - p * b + 9.81 * cos(pitch) * cos(roll) - thrust / 1.4]
    rates += [p + tan(pitch) * spin, cos(roll) * q - sin(roll) * r, spin / cos(pitch)]
    rates += [(t1 - 0.05 * q * r) / 0.054, (t2 + 0.05 * p * r) / 0.054, 0]
    law = {thrust: 1.4 * 9.81 - 10 * (height - 1) + 3 * c, t1: -roll - p, t2: -pitch - q}
    start = {s: (-k, k) for s, k in zip(states, [0.4] * 6 + [0.05] * 2 + [0] * 4, strict=True)}
    return Problem(euler(dict(zip(states, rates, strict=True)), 0.05), start, 100, law)


def dry_friction() -> Problem:
    """A mass on a spring, with Coulomb friction that changes sign as it swings."""
    return Problem(
        euler({x: v, v: -2 * x - 0.3 * sp.sign(v) - 0.1 * v}, 0.05),
        {x: (1.4, 1.6), v: (-0.1, 0.1)},
        80,
    )


def shaken_friction() -> Problem:
    """A pendulum with smooth friction and drag, under a disturbing torque."""
    dynamics = euler({x: v, v: -4 * sin(x) - 0.3 * sp.tanh(5 * v) - 0.1 * v * abs(v) + w}, 0.05)
    return Problem(dynamics, {x: (0.9, 1.1), v: (-0.1, 0.1)}, 60, disturbances={w: (-0.1, 0.1)})


def lane_change() -> Problem:
    """A bicycle model with saturated steering, in a side wind."""
    dynamics = euler(
        {x: v * cos(theta), y: v * sin(theta) + w, theta: v * tan(u) / 2.7, v: 0.5 * (10 - v)}, 0.05
    )
    law = {u: sr.saturate(-0.2 * y - 1.2 * theta, -0.3, 0.3)}
    start = {x: (0, 0.2), y: (2.5, 3.5), theta: (-0.05, 0.05), v: (7, 8)}
    return Problem(dynamics, start, 60, law, disturbances={w: (-0.1, 0.1)})


def epidemic() -> Problem:
    """SIR, with rates of infection and recovery that may change at every step."""
    beta, gamma = sp.symbols("beta gamma", real=True)
    dynamics = euler({x: -beta * x * y, y: beta * x * y - gamma * y, z: gamma * y}, 0.5)
    start = {x: (0.79, 0.81), y: (0.19, 0.21), z: (0, 0)}
    return Problem(dynamics, start, 60, disturbances={beta: (0.32, 0.36), gamma: (0.09, 0.11)})


def predator_prey() -> Problem:
    """Lotka and Volterra's model, with two rates that are unknown but constant."""
    a, b = sp.symbols("a b", real=True)
    dynamics = euler({x: a * x - x * y, y: x * y - b * y}, 0.05)
    return Problem(
        dynamics, {x: (1.4, 1.6), y: (0.9, 1.1)}, 120, parameters={a: (0.95, 1.05), b: (0.9, 1.1)}
    )


def lorenz() -> Problem:
    """Lorenz 1963."""
    dynamics = euler({x: 10 * (y - x), y: x * (28 - z) - y, z: x * y - 8 * z / 3}, 0.01)
    return Problem(dynamics, around(dynamics, (15, 15, 36), 0.5), 100)


def enzymes() -> Problem:
    """Laub and Loomis's seven states, as in the ARCH-COMP nonlinear category."""
    s = a, b, c, d, e, f, g = sp.symbols("x1:8", real=True)
    rates = [
        1.4 * c - 0.9 * a,
        2.5 * e - 1.5 * b,
        0.6 * g - 0.8 * b * c,
        2 - 1.3 * c * d,
        0.7 * a - d * e,
        0.3 * a - 3.1 * f,
        1.8 * f - 1.5 * b * g,
    ]
    return Problem(
        euler(dict(zip(s, rates, strict=True)), 0.1),
        around(s, (1.2, 1.05, 1.5, 2.4, 1, 0.1, 0.45), 0.1),
        100,
    )


def pendulum_chain(count: int, steps: int = 30) -> Problem:
    """Damped pendulums, each coupled to its neighbours through the sine of their difference."""
    angles, speeds = sp.symbols(f"q:{count}", real=True), sp.symbols(f"v:{count}", real=True)
    rates = dict(zip(angles, speeds, strict=True))
    for i, (angle, speed) in enumerate(zip(angles, speeds, strict=True)):
        pull = sum(sin(angles[j] - angle) for j in (i - 1, i + 1) if 0 <= j < count)
        rates[speed] = -sin(angle) - 0.5 * speed + 0.3 * pull
    return Problem(euler(rates, 0.1), around(rates, [0.5] * count + [0] * count, 0.05), steps)


FROM_THE_LITERATURE = (
    pendulum,
    reactor,
    tanks,
    unicycle,
    henon,
    van_der_pol,
    two_equilibria,
    cart_pole,
    quadrotor,
)
FURTHER = (dry_friction, shaken_friction, lane_change, epidemic, predator_prey, lorenz, enzymes)
