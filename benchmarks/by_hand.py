"""The paper's example in the paper's own encoding, built with the set algebra alone."""

from __future__ import annotations

import numpy as np

import symreach as sr

GAIN = np.array([-17.60, -5.61])


def polyline(x: np.ndarray, y: np.ndarray) -> sr.HybridZonotope:
    cells = len(x) - 1
    return sr.sos([x, y], np.eye(cells + 1, cells) + np.eye(cells + 1, cells, -1))


def closed_loop() -> sr.HybridZonotope:
    """Φ̄, with 21 vertices for the sine and a band of 0.02."""
    grid = np.linspace(-4, 4, 21)
    sine = polyline(grid, np.sin(grid)) + sr.zonotope([[0], [0.02]], [0, 0])
    spread = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0.1, 0], [0, 0, 0]])
    P_a = spread @ sr.box([-4, -8, -20], [4, 8, 20]) + sr.zonotope(np.eye(5, 1, -4), np.zeros(5))
    P_b = P_a.intersect(sine, np.eye(5)[[0, 4]])
    psi = np.vstack([np.eye(4, 5), [0, 1, 0.1, 0, 1]]) @ P_b

    most = np.abs(GAIN) @ [4, 8]
    saturation = polyline(np.array([-most, -20, 20, most]), np.array([-20, -20, 20, 20]))
    theta = sr.box([-4, -8, -20], [4, 8, 20]).intersect(saturation, [[*GAIN, 0], [0, 0, 1]])
    return psi.intersect(theta, np.eye(3, 5)).project([0, 1, 3, 4])


def reachable_sets(steps: int) -> list[sr.HybridZonotope]:
    phi, sets = closed_loop(), [sr.zonotope(np.diag([np.pi, 0.1]), [0, 0])]
    for _ in range(steps):
        sets.append(phi.intersect(sets[-1], np.eye(2, 4)).project([2, 3]))
    return sets
