"""Matrices of linear flows, and their responses by quadrature."""

import numpy as np
from scipy.linalg import expm

from symreach.kernel.exponential import PowerSeries, phi_functions

MATRICES = {
    "zero": [[0, 0], [0, 0]],
    "chain": [[0, 1], [0, 0]],
    "slow": [[0.001, -0.003], [0.007, 0.002]],
    "turning": [[0, 7], [-7, 0]],
    "growing": [[3, 1], [0.5, 2]],
    "stiff": [[-1e6, 1e6], [0, -1]],
    "skewed": [[-1, 1e3], [-1e-2, -2]],
}
MILD = ["zero", "chain", "turning", "growing", "skewed"]
GRID = 4000


def matrix(name):
    return np.array(MATRICES[name], dtype=float)


def over(A, length, order=3):
    return phi_functions(PowerSeries.of(A, order), np.array([length]), order).take(0)


def kernel(A, length):
    """The middles σ of a fine grid, and exp(A (length - σ)) dσ at each."""
    h, values = length / GRID, []
    now, move = expm(A * h / 2) * h, expm(A * h)
    for _ in range(GRID):
        values.append(now)
        now = move @ now
    return (np.arange(GRID) + 0.5) * h, np.array(values[::-1])


def column(*values):
    return np.array(values, dtype=float)[:, None]
