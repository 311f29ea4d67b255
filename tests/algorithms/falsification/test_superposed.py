"""What superposition says that an affine map attains, against its exact range in fractions."""

from fractions import Fraction
from itertools import product

import numpy as np
import pytest
import sympy as sp
from posing import posed

import symreach as sr
from symreach.algorithms.falsification.enclosures import SHARP
from symreach.algorithms.falsification.superposition import superposed
from symreach.arithmetic.interval import Interval, quietly
from symreach.common.budget import Deadline
from symreach.kernel.superposition import greatest

x, v, w, y, t = sp.symbols("x v w y t")
fractions = np.frompyfunc(Fraction, 1, 1)
SPRING = {x: x + v / 8, v: v + (w - x - v / 2) / 8}


def attained(system, start, steps):
    problem = posed(system, start, steps)
    return quietly(superposed)(problem, Deadline(None))


def exact_ranges(a, b, start, signals, drift, steps):
    """The least and the greatest of x⁺ = a·x + b·w + drift(step), each (steps + 1, states)."""
    a, b, start, signals = map(fractions, (a, b, start, signals))
    centre, own = start.sum(axis=1) / 2, np.diag((start[:, 1] - start[:, 0]) / 2)
    pulse, pushed = b * (signals[:, 1] - signals[:, 0]) / 2, 0
    centres, radii = [], []
    for step in range(steps + 1):
        centres.append(centre)
        radii.append(np.abs(own).sum(axis=1) + pushed)
        centre = a @ centre + b @ (signals.sum(axis=1) / 2) + drift(step)
        own, pushed, pulse = a @ own, pushed + np.abs(pulse).sum(axis=1), a @ pulse
    return np.array(centres) - radii, np.array(centres) + radii


@pytest.mark.parametrize("seed", range(20))
def test_the_greatest_sum_is_that_of_the_best_choice_or_a_rounding_less(seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=(5, 1, 4)) * 10.0 ** random.integers(-8, 8, 4 if seed % 2 else 1)
    values[0, :, 2:] = values[0, :, :1]
    found, exact = greatest(Interval.of(values), 1), fractions(values[:, 0])
    for step in range(5):
        changes = [exact[step, 1] - exact[step, 0]]
        changes += [exact[k, i] - exact[k, 0] for k in range(1, step + 1) for i in (2, 3)]
        sums = (np.dot(taken, changes) for taken in product((0, 1), repeat=len(changes)))
        best = exact[step, 0] + max(sums)
        assert best - 1e-13 * np.abs(values).max() < found[step, 0] <= best


def test_a_path_that_is_not_known_adds_nothing():
    known = np.array([[[1.0, 2.0, 1.0]], [[1.0, 3.0, 5.0]]])
    lost = np.array([[[False] * 3], [[False, False, True]]])
    assert greatest(Interval.of(known).unbounded_where(lost), 1)[:, 0] == pytest.approx([2, 3])
    assert greatest(Interval.of(known).unbounded_where(lost[..., ::-1]), 1)[1, 0] == -np.inf


@pytest.mark.parametrize("seed", range(12))
def test_an_affine_map_attains_its_exact_range_as_sharply_as_a_path_is_known(seed):
    random, n, m, steps = np.random.default_rng(seed), 1 + seed % 4, 1 + seed % 2, 40
    a, b = random.integers(-5, 6, (n, n)) / 8, random.normal(size=(n, m))
    start, signals = (np.sort(random.normal(size=(k, 2))) + 1e3 * (seed % 3) for k in (n, m))
    if seed % 5 == 0:
        start[0] = start[0, 0]
    states, pushes = sp.Matrix(sp.symbols(f"x:{n}")), sp.Matrix(sp.symbols(f"w:{m}"))
    rows = [own + t / 4 for own in sp.Matrix(a) * states + sp.Matrix(b) * pushes]
    ranges = dict(zip(pushes, map(tuple, signals), strict=True))
    system = sr.System(dict(zip(states, rows, strict=True)), disturbances=ranges, time=t, dt=1)
    found = attained(system, dict(zip(states, map(tuple, start), strict=True)), steps)
    low, high = exact_ranges(a, b, start, signals, lambda step: Fraction(step, 4), steps)
    slack = SHARP * (1 + np.maximum(-low, high).max(axis=1, keepdims=True))
    exact = np.stack([high, -low], axis=1)
    assert (found <= exact).all() and (found > exact - slack[:, None]).all()


@pytest.mark.parametrize(
    ("rows", "start"),
    [
        (SPRING | {x: sp.sin(x)}, {x: (0, 1), v: (0, 1)}),
        (SPRING | {x: x * w}, {x: (0, 1), v: (0, 1)}),
        (SPRING | {x: abs(x)}, {x: (0, 1), v: (0, 1)}),
        (SPRING, [{x: (0, 1), v: (0, 1)}, x + v <= 1]),
        (SPRING, {x: {0, 1}, v: (0, 1)}),
        (SPRING, sr.zonotope([[1, 1], [1, -1]], [0, 0])),
    ],
)
def test_it_claims_nothing_of_another_map_or_start(rows, start):
    assert attained(sr.System(rows, disturbances={w: (-1, 1)}), start, 5) is None


def test_a_long_tube_with_an_output_has_a_gap_no_less_than_the_true_one():
    system = sr.System(SPRING, disturbances={w: (-0.25, 0.5)}, outputs={y: x + w})
    tube = system.reach({x: (0.5, 1), v: (0, 0.25)}, 250, time_limit=None)
    a, b = [[1, 1 / 8], [-1 / 8, 15 / 16]], [[0], [1 / 8]]
    low, high = exact_ranges(a, b, [[0.5, 1], [0, 0.25]], [[-0.25, 0.5]], lambda _: 0, 250)
    lower, upper = map(fractions, tube.bounds())
    assert tube.converged and (lower <= low).all() and (high <= upper).all()
    true_gap = (upper - lower) - (high - low)
    assert (true_gap <= tube.gap * (1 + 1e-12)).all() and (tube.gap < true_gap + 1e-9).all()
    least, most = tube.bounds(y)
    assert np.allclose((most - least).ravel(), (high - low)[:, 0].astype(float) + 0.75, rtol=0.011)


def test_the_bounds_come_before_what_is_attained(monkeypatch):
    def too_slow(problem, deadline):
        deadline.expire()

    monkeypatch.setattr("symreach.algorithms.branch_and_bound.goals.tolerance.superposed", too_slow)
    system = sr.System(SPRING, disturbances={w: (-1, 1)})
    with pytest.warns(sr.LooseResultWarning):
        tube = system.reach({x: (0.5, 1), v: (0, 0.25)}, 250, time_limit=1e6)
    assert np.isfinite(tube.bounds()).all() and not tube.converged
